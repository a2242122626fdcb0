"""Everything that a device says is held against its readings."""

import json

import pytest

from curtaild.mqtt.links import CaughtUp, Connected, Link
from harness.engine import Driver
from harness.timing import T0, at
from tests.devices.test_sources import BARE, TIMED, Heard


def tasmota(minute, watts, **more):
    return minute, [("tele/c1/SENSOR", {"ENERGY": {"Power": watts, **more}})]


def shelly(minute, watts=None, wh=None):
    switch = ({} if watts is None else {"apower": watts}) | ({} if wh is None else {"aenergy": {"total": wh}})
    return minute, [("c1/events/rpc", {"params": {"ts": T0 + 60 * minute, "switch:0": switch}})]


def zigbee(minute, **said):
    return minute, [("zigbee2mqtt/c1", said | {"linkquality": minute})]


def case(name, source, steps, *kw):
    return pytest.param(source if "=" in source else f'preset = "{source}"', steps, kw, id=name)


OFF = ("stat/c1/RESULT", {"POWER": "OFF"})
BOTH = 'preset = "zigbee2mqtt"\npower = "power"\nenergy = "energy"\nenergy_unit = "kWh"'
PHASES = 'topic = "m/{device}"\npower = ["a", "b"]\npower_unit = "kW"'


@pytest.mark.parametrize(
    ("source", "steps", "expected"),
    [
        case("0 W at 0 V", "tasmota", [tasmota(0, 2000, Voltage=230), tasmota(15, 0, Voltage=0)], 2, None),
        case("0 V behind an open relay", "tasmota", [(0, [OFF]), tasmota(0, 0, Voltage=0)], 0),
        case(
            "a phase stops answering",
            "tasmota",
            [tasmota(0, [900, 100], Voltage=[230, 231]), tasmota(15, [0, 100], Voltage=[0, 231])],
            1,
            None,
        ),
        case("a phase that was never wired", "tasmota", [tasmota(0, [0, 500], Voltage=[0, 231])], 0.5),
        case(
            "power stuck while the counter runs",
            "tasmota",
            [tasmota(m, 0, Total=round(7.001 + m / 30, 3)) for m in range(0, 31, 5)],
            None,
            None,
        ),
        case(
            "power while off",
            "zigbee2mqtt",
            [zigbee(0, power=2000, state="ON"), zigbee(15, power=2000, state="OFF")],
            2,
            None,
        ),
        case(
            "the power follows the state",
            "zigbee2mqtt",
            [zigbee(0, power=2000, state="OFF"), zigbee(0.1, power=0, state="OFF")],
            0,
        ),
        case(
            "power with no current",
            "zigbee2mqtt",
            [zigbee(0, power=2000, current=9), zigbee(15, power=2000, current=0)],
            2,
            None,
        ),
        case("a plug that never gives a current", "zigbee2mqtt", [zigbee(0, power=2000, current=0)], 2),
        case(
            "a gateway repeats an offline device",
            "zigbee2mqtt",
            [
                zigbee(0, power=0),
                (15, [("zigbee2mqtt/c1/availability", {"state": "offline"})]),
                zigbee(30, power=0),
                zigbee(45, power=1000),
            ],
            0,
            None,
            None,
            1,
        ),
        case(
            "a frozen count beside power",
            BOTH,
            [zigbee(m, power=2000, energy=round(5.001 + min(m, 30) / 30, 3)) for m in range(0, 61, 5)],
            2,
            2,
            None,
            None,
        ),
        case(
            "offline, with a literal topic",
            'preset = "shelly-gen2"\ntopic = "c1/events/rpc"\ncustomer = "c1"',
            [shelly(0, 0), (1, [("c1/online", False)]), shelly(45, 2000)],
            None,
            None,
            None,
            2,
        ),
        case(
            "a gateway that restarts revives no device",
            "zigbee2mqtt",
            [
                zigbee(0, power=0),
                (14, [("zigbee2mqtt/c1/availability", b"offline")]),
                (20, [("zigbee2mqtt/bridge/state", word) for word in (b"offline", b"online")]),
                zigbee(21, power=0),
            ],
            0,
            None,
        ),
        case(
            "a meter that sleeps",
            "esphome",
            [(m, [("c1/sensor/power/state", 2000), ("c1/status", b"offline")]) for m in (0, 15)],
            2,
            2,
        ),
        case(
            "one channel at 0 V", 'preset = "tasmota"\npower = "ENERGY.Power.0"', [tasmota(0, [0, 0], Voltage=0)], None
        ),
        case(
            "off by its topic, with power and a still counter",
            "tasmota",
            [(0, [OFF]), *(tasmota(m, 2000, Total=7.5) for m in (0, 15))],
            None,
            None,
        ),
        case(
            "a clamp beside a relay",
            "zigbee2mqtt",
            [zigbee(m, power=2000 + m % 2, current=8.7, state="OFF") for m in range(16)],
            2,
            2,
        ),
        case(
            "a voltage that is always 0",
            "zigbee2mqtt",
            [zigbee(0, power=2000, voltage=0), zigbee(15, power=0, voltage=0)],
            2,
            0,
        ),
        case(
            "another component's relay",
            "shelly-gen2",
            [
                (
                    0,
                    [
                        ("c1/events/rpc", {"params": own})
                        for own in ({"em1:0": {"act_power": 2000}}, {"switch:0": {"output": False}})
                    ],
                )
            ],
            2,
        ),
        case("a null beside a value", BOTH, [zigbee(0, power=2000, energy=None)], 2),
        case(
            "heard throughout", "shelly-gen2", [shelly(0, 0), *(shelly(m, wh=9) for m in range(5, 46, 5))], 0, 0, 0, 0
        ),
        case(
            "offline", "shelly-gen2", [shelly(0, 0), (1, [("c1/online", False)]), shelly(45, 2000)], None, None, None, 2
        ),
        case(
            "unheard, and the counter ran",
            "shelly-gen2",
            [shelly(0, 0, 9001), shelly(45, 2000, 10302)],
            None,
            None,
            None,
            2,
        ),
        case(
            "unheard, and the counter agrees", "shelly-gen2", [shelly(0, 0, 9001), shelly(45, 2000, 9001)], 0, 0, 0, 2
        ),
        case(
            "channels in separate messages",
            PHASES,
            [(0, [("m/c1", {"a": 1}), ("m/c1", {"b": 2})]), (30, [("m/c1", {"a": 1})])],
            3,
            None,
            None,
        ),
        case("a slash", BARE + 'devices = { "garage/heater" = "c1" }', [(0, [("m/garage/heater", 2)])], 2),
        case("odd keys", BARE.replace('"."', """'[""]["a.b|c"].w'"""), [(0, [("m/c1", {"": {"a.b|c": {"w": 2}}})])], 2),
        case("a number in brackets", TIMED, [(0, [("m/c1", {"p": "[2]"})])], 2),
        case("all ones", BARE, [(0, [("m/c1", 65535)])], None),
    ],
)
def test_what_is_stored(offline, source, steps, expected):
    stored = Heard(offline, source, *steps).kw
    found = [stored.get(at(15 * n)[11:16]) for n in range(len(expected))]
    assert tuple(kw and round(kw, 1) for kw in found) == expected


@pytest.mark.parametrize(("resumed", "wh", "expected"), [(True, None, 4), (False, None, 2), (False, 9001, 4)])
def test_a_held_value_outlasts_a_restart_if_nothing_can_have_been_missed_or_the_counter_agrees(
    offline, resumed, wh, expected
):
    offline.configure('[[sources]]\npreset = "shelly-gen2"')
    with Driver(offline) as driver:
        driver.step(("dr/clock", {"time": at(0)}), *shelly(0, 0, wh)[1])
        driver.restart()
        driver.step(Connected(Link.CONTROL, T0, resumed), ("dr/clock", {"time": at(45)}), *shelly(45, 0, wh)[1])
    assert len(offline.exported()) == expected


def stored_after(site, source, stamps_and_arrivals):
    site.configure(f"[[sources]]\n{source}", clock="system")
    with Driver(site) as driver:
        for stamp, arrival in stamps_and_arrivals:
            driver.wall_s = T0 + arrival
            driver.step(CaughtUp(Link.CONTROL, driver.wall_s), ("m/c1", {"p": 2, "t": T0 + stamp}))
    return [stamp[11:16] for _, stamp in site.exported()]


def test_a_clock_that_is_an_hour_behind_gives_way_and_its_first_readings_are_taken_back(offline):
    assert stored_after(offline, TIMED, [(n - 3600, n) for n in range(5)]) == ["12:00"]


def test_a_backlog_keeps_its_times(offline):
    assert stored_after(offline, TIMED, [(60 * n - 3600, n) for n in range(20)]) == ["11:00", "11:15"]


def test_a_source_that_is_known_to_be_delayed_keeps_its_times(offline):
    assert stored_after(offline, TIMED + "delayed = true", [(n - 3600, n) for n in range(5)]) == ["11:00"]


def delivered_kwh(site, source, steps, start, end, history=()):
    site.configure(f"[[sources]]\n{source}")
    with Driver(site) as driver:
        driver.step(("dr/meters", list(history)))
        for minute, messages in steps:
            driver.step(("dr/clock", {"time": at(minute)}), *messages)
            if minute == start:
                driver.step(("dr/events", {"id": "e", "start": at(start), "end": at(end), "target_kw": 500}))
        return driver.payloads("status/events/e")[-1]["delivered_kwh"]


def test_a_disputed_interval_is_not_bridged_into_a_reduction(offline):
    steps = [(m, [OFF]) if m in (60, 105) else (m, [("stat/c1/RESULT", {"POWER": "ON"})]) for m in range(0, 136, 15)]
    for minute, messages in steps:
        messages += tasmota(minute, 0 if 60 <= minute < 120 else 2000, Voltage=0 if 60 <= minute < 120 else 230)[1]
    assert delivered_kwh(offline, 'preset = "tasmota"', steps, 60, 120) == 1


def test_one_hour_of_65_kw_in_a_small_house_stays_out_of_its_baseline(offline):
    kw = {hour: 5 if hour % 24 == 6 else 1 for hour in range(-24 * 9, 1)} | {-23: 65}
    history = [{"customer": "c1", "time": at(60 * hour), "seconds": 3600, "kw": own} for hour, own in kw.items()]
    steps = [(minute, [("m/c1", 1)]) for minute in range(0, 76, 15)]
    assert delivered_kwh(offline, BARE, steps, 0, 60, history) == 0


def test_explain_says_how_far_a_meter_is_trusted_and_why(offline):
    steps = [tasmota(m, 2000 * (m < 60), Voltage=230 * (m < 60)) for m in range(0, 91, 15)]
    Heard(offline, 'preset = "tasmota"', *steps, (91, [("tele/c2/SENSOR", {"ENERGY": {"Power": 5}})]))
    assert "partly trusted: 4 of its last 7 intervals were measured; it shows 0 V" in offline.cli("explain", "c1").out
    levels = [json.loads(offline.cli("explain", name, "--json").out)["meter"]["trust"] for name in ("c2", "c3")]
    assert levels == ["trusted", "not heard"]


def test_a_clock_that_has_stopped_gives_way(offline):
    offline.configure(f"[[sources]]\n{TIMED}", clock="system")
    with Driver(offline) as driver:
        for minute in range(45):
            driver.wall_s = T0 + 60 * minute
            driver.step(CaughtUp(Link.CONTROL, driver.wall_s), ("m/c1", {"p": 2 * (minute < 30), "t": T0, "n": minute}))
    assert list(offline.exported().values()) == [2, 2, 0]
