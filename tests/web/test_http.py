"""The HTTP API: what it gives, and to whom."""

import http.client
import json
import re
import socket

from prometheus_client.parser import text_string_to_metric_families

from curtaild.mqtt.embedded import free_port
from harness.site import ROOT
from harness.timing import at

TOKEN = "a-long-token"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
TRIGGER = {"id": "é 1", "start": at(0), "end": at(120), "target_kw": 80}


def serve(site, settings='token_file = "token"'):
    site.port = free_port()
    site.write("token", TOKEN)
    site.configure(f"[http]\nport = {site.port}\n{settings}")
    site.import_history()
    site.start().tick(0)

    def ask(path, body=None, headers=()):
        connection = http.client.HTTPConnection("127.0.0.1", site.port, timeout=30)
        connection.request("GET" if body is None else "POST", path, body and json.dumps(body), dict(headers))
        reply = connection.getresponse()
        content = reply.read().decode()
        connection.close()
        return reply.status, json.loads(content) if "json" in reply.headers["Content-Type"] else content

    return ask


def test_an_event_is_posted_watched_and_settled(site):
    ask = serve(site)
    assert ask("/api/events") == (200, [])
    assert ask("/api/events", TRIGGER, BEARER) == (200, {"id": "é 1", "state": "active", "changed": True})
    site.tick(0)
    site.play(60, failing={failing := max(site.probe.curtailed())})
    assert [event["id"] for event in ask("/api/events")[1]] == ["é 1"]
    event = ask("/api/events/%C3%A9%201")[1]
    assert event["intervals"]["delivered_kw"][3:5] == [site.probe.status("é 1")["delivered_kw"], None]
    assert (event["performers"][0]["customer"], event["performers"][0]["verdict"]) == (failing, "not responding")
    assert "over HTTP from 127.0.0.1" in event["decisions"][1]["reason"]
    assert ask("/api/events/%C3%A9%201/report?format=csv")[1].startswith("event,customer")
    assert [row["customer"] for row in ask("/api/customers?q=C2")[1]["customers"]] == ["c2"]
    assert ask("/api/capacity?at=15:00&for=1h")[1]["start"] == at(180)
    for path, body, status in [
        ("/api/events", TRIGGER | {"target_kw": 1}, 409),
        ("/api/events", {"id": "x"}, 400),
        ("/api/events", {"id": "x" * 300_000}, 413),
        ("/api/events/none", None, 404),
        ("/api/customers?page=-1", None, 400),
        ("/api/preview", {"kw": "lots", "for": "1h"}, 400),
        ("/api/status", {"a": 1}, 405),
        ("/../server.py", None, 404),
    ]:
        assert ask(path, body, BEARER)[0] == status


def test_writes_need_the_token_and_other_sites_get_nothing(site):
    ask = serve(site)
    assert [ask("/api/events", TRIGGER, headers)[0] for headers in ({}, {"Authorization": "Bearer wrong"})] == [
        401,
        401,
    ]
    for headers in ({"Origin": "http://evil.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
        assert [ask("/api/events", body, headers | BEARER)[0] for body in (None, TRIGGER)] == [403, 403]
    for headers in ({"Host": f"rebound.example:{site.port}"}, {"X-Forwarded-For": "192.0.2.1"}):
        assert [ask("/api/events", None, headers | more)[0] for more in ({}, BEARER)] == [401, 200]
    assert ask("/api/events") == (200, [])
    assert TOKEN not in site.log()


def test_with_no_token_set_every_write_is_refused(site):
    ask = serve(site, "")
    assert {ask("/api/events", TRIGGER, headers)[0] for headers in ({}, {"Authorization": "Bearer "}, BEARER)} == {403}


def test_beyond_loopback_a_token_is_required_and_reads_need_it(offline, monkeypatch):
    from aiohttp.test_utils import make_mocked_request

    from curtaild.web.server import _Site
    from curtaild.web.settings import Http

    offline.configure('[http]\nhost = "0.0.0.0"')
    assert "beyond loopback needs" in offline.cli("check").err
    monkeypatch.setenv("TOKEN", TOKEN)
    guard = _Site(None, Http(host="0.0.0.0", token_env="TOKEN"))
    assert guard.refusal(make_mocked_request("GET", "/metrics", {"Host": "localhost"})).status == 401
    assert guard.refusal(make_mocked_request("GET", "/metrics", {"Host": "localhost"} | BEARER)) is None


def test_health_follows_the_broker_and_every_alert_uses_a_real_metric(site):
    ask = serve(site)
    site.trigger(target_kw=1000)
    site.probe.send("dr/meters/c1", {"time": at(0), "seconds": 900, "kw": 32000})
    site.tick(1)
    samples = [sample for family in text_string_to_metric_families(ask("/metrics")[1]) for sample in family.samples]
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert (values["curtaild_target_kw",], values["curtaild_meter_faults_total", "spike"]) == (1000, 1)
    assert values["curtaild_shortfall_kw",] > 700
    assert set(re.findall(r"curtaild_\w+", (ROOT / "config/alerts.yml").read_text())) <= {key[0] for key in values}
    assert {label for sample in samples for label in sample.labels} == {"kind"}
    assert ask("/healthz")[0] == 200
    site.broker.stop()
    site.wait(lambda: ask("/healthz")[0] == 503)


def test_clients_that_never_finish_delay_no_dispatch(site):
    serve(site)
    clients = [socket.create_connection(("127.0.0.1", site.port)) for _ in range(60)]
    half_sent = (
        f"POST /api/events HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 99\r\n\r\n{{"
    )
    for number, client in enumerate(clients):
        client.sendall(
            (half_sent if number % 2 else "GET /api/customers HTTP/1.1\r\nHost: localhost\r\n\r\n" * 50).encode()
        )
    site.trigger()
    assert site.wait(site.probe.curtailed)
    site.process.terminate()
    assert site.process.wait(20) == 0
    for client in clients:
        client.close()


def test_named_tokens_say_who_acted_and_a_viewer_changes_nothing(site):
    named = ""
    for name, role in (("night shift", "operator"), ("auditor", "viewer")):
        site.write(role, f"{role}-token")
        named += f'[[http.tokens]]\nname = "{name}"\nrole = "{role}"\ntoken_file = "{role}"\n'
    ask = serve(site, f'token_file = "token"\n{named}')
    operator, viewer = (
        {"Authorization": f"Bearer {role}-token", "Host": "elsewhere"} for role in ("operator", "viewer")
    )
    assert ask("/api/events", TRIGGER, viewer)[0] == 403
    assert ask("/api/events", None, viewer) == (200, [])
    assert ask("/api/events", TRIGGER, operator)[0] == ask("/api/mode", {"mode": "paused"}, BEARER)[0] == 200
    assert [own["reason"] for own in ask("/api/status")[1]["decisions"] if own["kind"] == "operator"] == [
        "An operator dispatched the event, as night shift over HTTP from 127.0.0.1.",
        "An operator paused dispatch, over HTTP from 127.0.0.1.",
    ]


def test_the_load_has_gaps_and_an_events_curve_is_of_one_set_of_customers(site):
    ask = serve(site)
    site.trigger(target_kw=60)
    site.tick(0)
    site.play(60, failing=set(site.probe.curtailed()))
    site.tick(90)
    load = ask("/api/load?hours=2")[1]
    assert load["metered_kw"][:3] + load["metered_kw"][6:9] == [1200, 1200, 1200, None, None, None]
    assert set(load["baseline_kw"]) == {1200}
    assert ask("/api/load?customer=c1&hours=2")[1]["metered_kw"][0] == 200
    intervals = ask("/api/events/e1")[1]["intervals"]
    assert len(set(intervals["baseline_kw"][:4])) > 1
    assert len(set(intervals["set_baseline_kw"][:4])) == 1
