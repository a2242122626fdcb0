"""OpenADR 2.0b, against openleadr's own VTN."""

import asyncio
import re
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from openleadr import OpenADRServer, hooks, objects
from openleadr.service import OptService
from openleadr.utils import certificate_fingerprint

from curtaild.mqtt.embedded import free_port
from harness.timing import NOON, at

HOUR = timedelta(hours=1)
KILOWATTS = objects.Measurement("powerReal", "RealPower", "W", scale="k", power_attributes=objects.PowerAttributes())


class Utility:
    def __init__(self, site, server):
        self.site, self.server, self.replies = site, server, {}
        self.registrations, self.telemetry, self.heard = [], [], []
        server.add_handler("on_create_party_registration", self.register)
        server.add_handler("on_register_report", self.choose_report)

    def register(self, info):
        self.registrations.append(info)
        return "ven-1", "registration-1"

    def choose_report(
        self, ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        if (resource_id, measurement) == ("c1", "RealPower"):
            return self.telemetry.extend, min_sampling_interval
        return None

    async def hear(self, message_type, content):
        self.heard.append((message_type, content))

    def modify(self, event, level):
        event.event_signals[0].intervals[0].signal_payload = level
        event.event_descriptor.modification_number += 1
        self.server.events_updated["ven-1"] = True

    def add(self, name, signal="simple", kind="level", value=1, test=False, hours_ahead=0):
        start = datetime.now(UTC).replace(microsecond=0) + hours_ahead * HOUR
        about = objects.EventDescriptor(name, 0, "http://context", "far", test_event=test, created_date_time=start)
        own = objects.EventSignal(
            [objects.Interval(start, HOUR, value)],
            signal,
            kind,
            "s",
            measurement=None if kind == "level" else KILOWATTS,
        )
        event = objects.Event(
            about, [own], targets=[objects.Target(ven_id="ven-1")], active_period=objects.ActivePeriod(start, HOUR)
        )
        self.server.add_raw_event(
            "ven-1", event, lambda ven_id, event_id, opt_type: self.replies.update({event_id: opt_type})
        )
        return event

    def status(self, name):
        return self.site.probe.status(f"openadr2-{name}")

    async def until(self, condition):
        await asyncio.to_thread(self.site.wait, condition)


@pytest.fixture
async def utility(site):
    """With client certificates and signatures, which each side checks."""
    authority, port, folder = trustme.CA(key_type=trustme.KeyType.RSA), free_port(), site.folder
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name, subject in (("vtn", "127.0.0.1"), ("ven", "ven")):
        issued = authority.issue_cert(subject, key_type=trustme.KeyType.RSA)
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    ours, theirs = (certificate_fingerprint((folder / f"{name}.pem").read_text()) for name in ("ven", "vtn"))
    tls = {"http_cert": folder / "vtn.pem", "http_key": folder / "vtn.key", "http_ca_file": folder / "ca.pem"}
    server = OpenADRServer(
        "VTN",
        cert=folder / "vtn.pem",
        key=folder / "vtn.key",
        http_host="127.0.0.1",
        http_port=port,
        show_fingerprint=False,
        ven_lookup=lambda ven_id: {"ven_id": ven_id, "fingerprint": ours, "registration_id": "registration-1"},
        **tls,
    )
    opts = OptService("VTN")  # the library has this service, but does not serve it
    opts._create_message = server.services["event_service"]._create_message
    opts.ven_lookup = server.services["event_service"].ven_lookup
    server.app.router.add_post("/OpenADR2/Simple/2.0b/EiOpt", opts.handler)
    own = Utility(site, server)
    hooks.register("before_handle", hear := own.hear)
    await server.run()
    files = f'ca_file = "ca.pem"\ncert_file = "ven.pem"\nkey_file = "ven.key"\nvtn_fingerprint = "{theirs}"'
    url = f"https://127.0.0.1:{port}/OpenADR2/Simple/2.0b"
    more = "sign_messages = true\nlevels_kw = [0, 40, 80]\npoll_seconds = 0.1\nreport_delay_seconds = 0"
    own.table = f'[openadr2]\nurl = "{url}"\n{files}\n{more}'
    yield own
    site.kill()
    hooks.HOOKS["before_handle"].remove(hear)
    await server.stop()


async def test_a_whole_onboarding(utility):
    """On the external clock, set to the present, so that a quarter-hour of telemetry need not be waited for."""
    site, now = utility.site, int((datetime.now(UTC) - NOON).total_seconds()) // 60 + 1
    boundary = now // 15 * 15

    def restart():
        site.kill()
        site.start().tick(site.minute or now)

    def state(name):
        return utility.status(name).get("state"), utility.status(name).get("target_kw")

    site.configure(utility.table)
    await asyncio.to_thread(restart)
    await utility.until(lambda: any(name == "oadrCreatedReport" for name, _ in utility.heard))
    later = utility.add("later", hours_ahead=3)
    await utility.until(lambda: utility.replies == {"later": "optIn"} and state("later") == ("scheduled", 40))
    utility.modify(later, 2)
    await utility.until(lambda: state("later") == ("scheduled", 80))
    utility.server.cancel_event("ven-1", "later")
    await utility.until(lambda: state("later")[0] == "cancelled")

    running = utility.add("now")
    await utility.until(lambda: utility.replies.get("now") == "optIn" and site.probe.curtailed())
    await asyncio.to_thread(restart)
    site.minute = boundary
    await asyncio.to_thread(site.play, boundary + 15)
    await utility.until(lambda: utility.telemetry)
    assert utility.telemetry == [(NOON + timedelta(minutes=boundary), site.exported()["c1", at(boundary)])]
    utility.modify(running, 2)
    await utility.until(lambda: state("now") == ("active", 80))
    for order in ("pause", "resume"):
        assert (await asyncio.to_thread(site.cli, order)).code == 0
    await utility.until(
        lambda: [own["opt_type"] for name, own in utility.heard if name == "oadrCreateOpt"] == ["optOut", "optIn"]
    )
    utility.server.cancel_event("ven-1", "now")
    await utility.until(lambda: state("now")[0] == "cancelled" and not site.probe.curtailed())
    (registration,) = utility.registrations
    assert registration["xml_signature"] is True


async def test_messages_signed_by_another_are_not_obeyed(utility):
    utility.site.configure(re.sub('vtn_fingerprint = "..', 'vtn_fingerprint = "zz', utility.table), clock="system")
    utility.add("e")
    await asyncio.to_thread(utility.site.start)
    await utility.until(lambda: "its signature is not accepted" in utility.site.log())
    assert not utility.status("e")


async def test_load_dispatch_tests_prices_a_vtn_that_goes_away_and_implied_cancellation(utility):
    utility.site.configure(utility.table, clock="system")
    await asyncio.to_thread(utility.site.start)
    utility.add("delta", "LOAD_DISPATCH", "delta", -35.0)
    utility.add("cap", "LOAD_DISPATCH", "setpoint", 900.0)
    utility.add("test", test=True)
    utility.add("price", "ELECTRICITY_PRICE", "priceMultiplier", 2.0)
    await utility.until(lambda: len(utility.replies) == 4 and utility.status("cap") and utility.status("delta"))
    assert utility.replies == {"delta": "optIn", "cap": "optIn", "test": "optIn", "price": "optOut"}
    assert (utility.status("delta")["target_kw"], utility.status("cap")["limit_kw"]) == (35, 900)
    assert not utility.status("test")

    await utility.server.stop()
    await utility.until(lambda: "Events in force go on" in utility.site.log())
    assert utility.status("delta")["state"] == "active"
    utility.server.events["ven-1"].clear()
    await utility.server.run()
    await utility.until(lambda: utility.status("delta")["state"] == utility.status("cap")["state"] == "cancelled")
