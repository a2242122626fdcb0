"""OpenADR 2.0b, against openleadr's own VTN."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from openleadr import OpenADRServer, objects

from curtaild.mqtt.embedded import free_port

HOUR = timedelta(hours=1)
KILOWATTS = objects.Measurement("powerReal", "RealPower", "W", scale="k", power_attributes=objects.PowerAttributes())


class Utility:
    def __init__(self, site, server):
        self.site, self.server, self.replies = site, server, {}

    def add(self, name, signal="simple", kind="level", value=1, test=False):
        start = datetime.now(UTC).replace(microsecond=0)
        about = objects.EventDescriptor(name, 0, "http://context", "active", test_event=test, created_date_time=start)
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
    """With client certificates, which the VTN checks."""
    authority, port, folder = trustme.CA(key_type=trustme.KeyType.RSA), free_port(), site.folder
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name, subject in (("vtn", "127.0.0.1"), ("ven", "ven")):
        issued = authority.issue_cert(subject)
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    tls = {"http_cert": folder / "vtn.pem", "http_key": folder / "vtn.key", "http_ca_file": folder / "ca.pem"}
    server = OpenADRServer(
        "VTN", http_host="127.0.0.1", http_port=port, show_fingerprint=False, verify_message_signatures=False, **tls
    )
    server.add_handler("on_create_party_registration", lambda info: info["fingerprint"] and ("ven-1", "registration-1"))
    await server.run()
    files = 'ca_file = "ca.pem"\ncert_file = "ven.pem"\nkey_file = "ven.key"'
    url = f"https://127.0.0.1:{port}/OpenADR2/Simple/2.0b"
    site.configure(f'[openadr2]\nurl = "{url}"\n{files}\nlevels_kw = [0, 40, 80]\npoll_seconds = 0.1', clock="system")
    await asyncio.to_thread(site.start)
    yield Utility(site, server)
    site.kill()
    await server.stop()


async def test_an_event_is_opted_into_modified_and_cancelled(utility):
    event = utility.add("e")
    await utility.until(lambda: utility.replies == {"e": "optIn"} and utility.site.probe.curtailed())
    await utility.until(lambda: utility.status("e").get("target_kw") == 40)
    event.event_signals[0].intervals[0].signal_payload = 2
    event.event_descriptor.modification_number += 1
    utility.server.events_updated["ven-1"] = True
    await utility.until(lambda: utility.status("e")["target_kw"] == 80)
    utility.server.cancel_event("ven-1", "e")
    await utility.until(lambda: utility.status("e")["state"] == "cancelled" and not utility.site.probe.curtailed())


async def test_load_dispatch_tests_prices_a_vtn_that_goes_away_and_implied_cancellation(utility):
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
