"""Everything that a program may have been written against, one name to a line.

At a release, `.venv/bin/python -m tests.release.surface` adds what is new to surface.txt.
"""

import dataclasses
import inspect
import json
import re
import tempfile
import tomllib
import typing
import urllib.request
from importlib.resources import files
from pathlib import Path

import typer.main

import curtaild
from curtaild.cli.app import app
from curtaild.mqtt.embedded import free_port
from harness.broker import Broker
from harness.site import ROOT, Site, cli
from harness.timing import at

RELEASED = Path(__file__).with_name("surface.txt")
CUSTOMER_COLUMNS = {
    "name": "Boiler house", "group": "east", "max_kw": 5000, "relay": "tasmota", "relay_device": "plug",
    "relay_channel": 1, "min_on_minutes": 5, "min_off_minutes": 5, "notice_minutes": 5, "available_hours": "8-18",
    "available_days": "mon-fri", "max_call_minutes": 60, "max_events_per_day": 1, "max_events_per_month": 4,
    "max_hours_per_year": 40, "rest_hours": 1, "tier": 2,
}  # fmt: skip


def python_names():
    for name in curtaild.__all__:
        yield f"python {name}"
    for place, parameter in enumerate(inspect.signature(curtaild.select).parameters.values()):
        by_keyword = parameter.kind is parameter.KEYWORD_ONLY
        yield (
            f"python select({parameter.name}={parameter.default})"
            if by_keyword
            else f"python select {place}: {parameter.name}"
        )
    for name in {field.name for field in dataclasses.fields(curtaild.Plan)} | set(dir(curtaild.Plan)):
        if not name.startswith("_"):
            yield f"python Plan.{name}"


def commands(command=None, words="curtaild"):
    command = command or typer.main.get_command(app)
    yield f"command {words}"
    for parameter in command.params:
        for option in (*parameter.opts, *parameter.secondary_opts):
            yield f"command {words} {option}"
        for choice in typing.get_args(parameter.type_descriptor.annotation):
            if isinstance(choice, str):
                yield f"command {words} {parameter.opts[0]} {choice}"
        if parameter.envvar:
            yield f"environment {parameter.envvar}"
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{words} {name}")


def schema_fields(schema, place, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for choice in schema.get("enum", ()):
        yield f"{place} = {choice}"
    for name, below in schema.get("properties", {}).items():
        yield f"{place}.{name}"
        yield from schema_fields(below, f"{place}.{name}", definitions)
    for below in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(below, dict):
            yield from schema_fields(below, place, definitions)


def schemas():
    """The configuration's keys and the payloads' fields. Another test holds the schemas to the models."""
    for path in (ROOT / "docs" / "schemas").glob("*.json"):
        schema = json.loads(path.read_text())
        yield from schema_fields(schema, f"schema {path.stem}", schema.get("$defs", {}))


def presets():
    (path,) = Path(str(files("curtaild"))).rglob("presets.toml")
    for kind, named in tomllib.loads(path.read_text()).items():
        yield from (f"preset {kind}.{name}" for name in named)


def fields(value, place):
    yield place
    if isinstance(value, dict):
        for name, below in value.items():
            yield from fields(below, f"{place}.{name}")
    elif isinstance(value, list):
        for below in value:
            yield from fields(below, place)


def customer_columns(site):
    header, row = ",".join(CUSTOMER_COLUMNS), ",".join(map(str, CUSTOMER_COLUMNS.values()))
    site.write("customers.csv", f"customer,strategy,expected_kw,{header}\nboiler,off,5,{row}\n")
    ran = site.cli("check")
    assert ran.code == 0, ran.err
    yield from (f"customers column {name}" for name in CUSTOMER_COLUMNS if f"'{name}' is not used" not in ran.err)


def topics(site):
    """A topic that comes in is one on which nonsense is refused."""
    for topic in ("dr/meters", "dr/meters/c1", "dr/events", "dr/replies/c1", "dr/clock"):
        site.probe.send(topic, b"nonsense")
    site.tick(site.minute)
    for refusal in site.probe.on("dr/rejected"):
        yield f"topic in {refusal['topic']}"
    for topic, payload in site.probe.heard:
        yield from fields(payload, "topic out " + re.sub(r"c\d$", "c1", topic))


def routes(port):
    def ask(path, body=None):
        request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", body and json.dumps(body).encode())
        request.add_header("Authorization", "Bearer token")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return answer.read().decode()

    form = {"kw": "20", "at": "in 3h", "for": "1h", "priority": 1, "id": "e2"}
    for path, body in (
        ("/api/preview", form),
        ("/api/events", {"id": "e2", "start": at(200), "end": at(260), "target_kw": 20}),
        ("/api/customers/c1/exclusion", {"excluded": False}),
        ("/api/mode", {"mode": "running"}),
    ):
        yield from fields(json.loads(ask(path, body)), f"route POST {path}")
    for path in (
        *("/healthz", "/api/status", "/api/events?page=1", "/api/events/e1", "/api/events/cap"),
        *("/api/events/e1/report?format=json", "/api/customers?q=c&page=1&event=e1", "/api/customers/c6?event=e1"),
        "/api/capacity?at=now&for=1h",
    ):
        yield from fields(json.loads(ask(path)), f"route GET {path}")
    for column in ask("/api/events/e1/report?format=csv").splitlines()[0].split(","):
        yield f"report column {column}"
    for path in ("/", "/api/events/e1/report?format=html"):
        if "<html" in ask(path):
            yield f"route GET {path}"
    for name in re.findall(r"^curtaild_\S+", ask("/metrics"), re.MULTILINE):
        yield f"metric {name}"


def printed(site):
    vectors = site.write("vectors.csv", "customer,strategy,kw_1\na,off,5\n")
    yield from fields(cli("plan", vectors, "--target-kw", 5, "--json").json(), "json plan")
    for words in (
        *(["status"], ["explain", "c6"], ["report", "e1"], ["capacity"], ["baselines"], ["backtest", "--events", "1"]),
        *(["dispatch", "--kw", "5", "--for", "1h"], ["pause"], ["resume"], ["exclude", "c1"], ["cancel", "e1"]),
    ):
        yield from fields(site.cli(*words, "--json").json(), f"json {words[0]}")
    yield f"export readings {site.cli('export', 'readings').out.splitlines()[0]}"


def running_daemon(site):
    port = free_port()
    site.write("token", "token")
    site.configure(f'[http]\nport = {port}\ntoken_file = "token"')
    site.import_history(days=8)
    site.start().tick(0)
    site.trigger()
    site.probe.send("dr/events", {"id": "cap", "start": at(0), "end": at(120), "limit_kw": 5000})
    site.tick(0)
    site.play(30)
    yield from topics(site)
    yield from routes(port)
    yield from printed(site)
    yield from customer_columns(site)


def surface(site):
    return {*python_names(), *commands(), *schemas(), *presets(), *running_daemon(site)}


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker, Site(Path(folder), broker) as own:
        RELEASED.write_text("".join(f"{line}\n" for line in sorted(surface(own) | released())))
