"""Meters that speak their own formats. The payloads have each device's shape, with values made up here."""

import subprocess

import pytest

from curtaild.devices.settings import presets
from harness.engine import Driver
from harness.site import CURTAILD
from harness.timing import NOON, T0, at

GLOW = {"electricitymeter": {"timestamp": at(0), "power": {"value": 1.5, "units": "kW"}}}
CASES = {
    "tasmota": ("", [("tele/c1/SENSOR", {"Time": "1970-01-01T00:00:09", "ENERGY": {"Power": [500, 250, 750]}})]),
    "shelly-em": ('devices = { shellyem-1 = "c1" }', [("shellies/shellyem-1/emeter/0/power", 1500.0)]),
    "shelly-3em": ("", [(f"shellies/c1/emeter/{n}/power", w) for n, w in enumerate((1000, 900, -400))]),
    "shelly-gen2": (
        "",
        [("c1/events/rpc", {"params": {"ts": T0 + 0.4, key: {"total_act_power": 1500}}}) for key in ("em:0", "wifi")],
    ),
    "shelly-gen2-status": ("", [("c1/status/em:0", {"id": 0, "total_act_power": 1500})]),
    "zigbee2mqtt": (
        'devices = { "boiler plug" = "c1" }',
        [("zigbee2mqtt/boiler plug", {"power": 1500, "last_seen": T0 * 1000}), ("zigbee2mqtt/door", {"contact": True})],
    ),
    "dsmr-reader": (
        'customer = "c1"',
        [
            (
                "dsmr/json",
                {
                    "timestamp": at(0),
                    "electricity_currently_delivered": "1.750",
                    "electricity_currently_returned": "0.250",
                },
            )
        ],
    ),
    "rtlamr2mqtt": (
        'energy_unit = "kWh"',
        [("rtlamr/c1/state", {"reading": kwh, "lastseen": at(m)}) for m, kwh in ((0, "0100.000"), (15, "0100.375"))],
    ),
    "glow": ("", [("glow/c1/SENSOR/electricitymeter", GLOW)]),
    "amsreader": ('topic = "ams/#"\ncustomer = "c1"', [("ams/list2", {"t": T0, "data": {"P": 1600, "PO": 100}})]),
    "esphome": ("", [("c1/sensor/power/state", b"1500.0")]),
}


class Heard:
    """An engine with one source. Each step is a minute on the external clock, and its messages."""

    def __init__(self, site, source, *steps, zone="UTC"):
        site.configure(f"[[sources]]\n{source}", zone=zone)
        with Driver(site) as driver:
            for minute, messages in steps:
                driver.step(("dr/clock", {"time": at(minute)}), *messages)
            driver.engine.commit(checkpoint=True)
        self.faults = +driver.engine.vitals().meter_faults
        self.refused = [refusal["reason"] for refusal in driver.payloads("dr/rejected")]
        self.kw = {stamp[11:16]: kw for (_, stamp), kw in site.exported().items()}


@pytest.mark.parametrize("preset", presets("sources"))
def test_presets(offline, preset):
    extra, messages = CASES[preset]
    heard = Heard(offline, f'preset = "{preset}"\n{extra}', (0, messages))
    assert (heard.kw, heard.refused) == ({"12:00": 1.5}, [])


BARE = 'topic = "m/{device}"\npower = "."\npower_unit = "kW"\n'
TIMED = 'topic = "m/{device}"\npower = "p"\npower_unit = "kW"\ntime = "t"\n'


@pytest.mark.parametrize(
    "payload", [b"nan", b"NaN", b"unavailable", b"None", b"null", b"true", b"inf", b"-8388.608", b"\xff"]
)
def test_an_error_marker_is_no_reading(offline, payload):
    heard = Heard(offline, BARE + "error_values = [-8388.608]", (0, [("m/c1", payload)]))
    assert (heard.kw, heard.faults) == ({}, {"error_marker": 1})


def test_a_retained_or_cached_value_is_not_taken_for_a_new_one(offline):
    heard = Heard(
        offline, BARE + "skip_repeats = true", (0, [("m/c1", 9, True)]), (15, [("m/c1", 4)]), (60, [("m/c1", 4)])
    )
    assert (heard.kw, heard.faults) == ({"12:15": 4}, {"stale_value": 2})


def test_a_retained_value_with_a_time_goes_where_it_belongs(offline):
    assert Heard(offline, TIMED, (60, [("m/c1", {"p": 2, "t": at(0)}, True)])).kw == {"12:00": 2}


@pytest.mark.parametrize("stamp", [1.61, "1970-01-01T00:00:05", at(365 * 1440), "soon"])
def test_a_wrong_clock_gives_way_to_the_time_of_arrival(offline, stamp):
    heard = Heard(offline, TIMED, (0, [("m/c1", {"p": 2, "t": stamp})]))
    assert (offline.exported(), heard.faults) == ({("c1", at(0)): 2}, {"wrong_clock": 1})


def test_a_local_time_in_the_repeated_hour_is_the_one_nearest_to_now(offline):
    first = (NOON.replace(month=10, day=25, hour=0, minute=30) - NOON).total_seconds() / 60
    Heard(
        offline,
        TIMED + 'timezone = "Europe/Berlin"',
        *((first + 60 * n, [("m/c1", {"p": n, "t": "2026-10-25T02:30:00"})]) for n in (0, 1)),
    )
    assert offline.exported() == {("c1", at(first)): 0, ("c1", at(first + 60)): 1}


def test_a_meter_that_reports_on_change_holds_its_value_once_it_is_heard_again(offline):
    heard = Heard(offline, BARE + "on_change = true", (0, [("m/c1", 8)]), (50, [("m/c1", 2)]), (120, []))
    assert heard.kw == {"12:00": 8, "12:15": 8, "12:30": 8, "12:45": 4}


def test_several_meters_add_up_only_while_all_are_heard(offline):
    source = BARE + (
        'devices = { a = "c1", b = "c1" }\n[[sources]]\ntopic = "pv"\n'
        'customer = "c1"\npower = "."\npower_unit = "W"\nscale = -1'
    )
    heard = Heard(offline, source, (0, [("m/a", 1), ("m/b", 2), ("pv", 5000)]), (30, [("m/a", 1), ("pv", 0)]))
    assert heard.kw == {"12:00": -2}


def test_registers_for_import_and_export(offline):
    source = 'topic = "m/{device}"\nenergy = ["t1", "t2"]\nexport_energy = "out"\nenergy_unit = "Wh"'
    steps = (0, [("m/c1", {"t1": 9000, "t2": 500, "out": 0})]), (15, [("m/c1", {"t1": 9100, "t2": 650, "out": 1000})])
    assert Heard(offline, source, *steps).kw == {"12:00": -3}


def test_a_stated_spike_is_counted_and_becomes_no_reduction(site):
    site.run_half_an_hour(target_kw=1000)
    site.meter(45)
    site.probe.send("dr/meters/c6", {"time": at(45), "seconds": 900, "kw": -32000})
    site.tick(45)
    assert site.probe.status("e1")["delivered_kw"] == 150


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ('preset = "tasmoda"', "there are tasmota"),
        ('topic = "m/{device}"\npower = "."', "power_unit is required"),
        ('preset = "dsmr-reader"', "give customer"),
        ('preset = "tasmota"\ncustomer = "c1"', "would mix devices"),
        ('preset = "dsmr-reader"\ncustomer = "nobody"', "not in the customers file"),
        ('preset = "tasmota"\ntopic = "a/#/b"', "line 11: sources[0].topic"),
    ],
)
def test_check_names_a_faulty_source(offline, source, words):
    offline.configure(f"[[sources]]\n{source}")
    ran = offline.cli("check")
    assert (ran.code, words in ran.err) == (78, True), ran.err


def test_the_daemon_and_listen_read_a_source_side_by_side(site):
    site.configure('[[sources]]\npreset = "esphome"', clock="system")
    site.start()
    with subprocess.Popen(
        [*CURTAILD, "listen", "--config", site.config, "--count", "3", "--seconds", "20"],
        stdout=subprocess.PIPE,
        text=True,
    ) as listen:
        assert "Listening" in listen.stdout.readline()
        for device, payload in (("c1", b"2500"), ("c1", b"nan"), ("\u00e9", b"1")):
            site.probe.send(f"{device}/sensor/power/state", payload)
        lines = listen.communicate(timeout=30)[0]
    assert all(
        words in lines for words in ("c1: 2.5 kW at", "refused: 'nan' is not a reading", "not in the customers file")
    )
    assert list(site.wait(site.exported).values()) == [2.5]
    assert site.probe.on("dr/status/daemon") == [{"state": "online"}]


def test_nothing_is_held_across_an_outage(offline):
    steps = (0, [("m/c1", 1)]), (20, [("m/c1", b"unavailable")]), (90, [("m/c1", 5)])
    assert Heard(offline, BARE + "on_change = true", *steps).kw == {"12:00": 1, "13:30": 5}


def test_two_sources_do_not_overwrite_one_customer(offline):
    heard = Heard(offline, BARE + "[[sources]]\n" + BARE.replace("m/", "n/"), (0, [("m/c1", 5), ("n/c1", 0.1)]))
    assert (heard.kw, "list it under devices" in heard.refused[0]) == ({"12:00": 5}, True)


def test_a_message_without_export_does_not_cancel_the_export(offline):
    steps = [(n, [("ams", {"data": {"P": 0} | ({} if n % 4 else {"PO": 4000})})]) for n in range(15)]
    assert Heard(offline, 'preset = "amsreader"\ntopic = "ams"\ncustomer = "c1"', *steps).kw == {"12:00": -4}
