"""Whatever a parser is fed, it gives a result or a refusal: never another exception."""

import contextlib
import json
from contextlib import closing
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from curtaild.calendar import Calendar
from curtaild.config.checks import read_setup
from curtaild.config.file import load_config
from curtaild.files.meters.metered import ImportOptions
from curtaild.files.meters.reader import read_meter_file
from curtaild.files.past_events import EventOptions, read_past_events
from curtaild.files.vectors import read_vectors
from curtaild.log import Log, configure_logging
from curtaild.mqtt.links import Message
from curtaild.parsing import typed
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput
from curtaild.service.engine import Engine
from harness.site import ROOT, Site
from harness.timing import T0, at
from tests.files import test_meter_files as samples

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ZONE = ZoneInfo("America/New_York")
SPLINTERS = [b",", b";", b"\n", b'"', b"\x00", b"\xff", b"-", b"9" * 30, b"1e308", b"nan", b"0", b"[", b"/", b":", b""]


@st.composite
def mangled(draw, *originals):
    data = draw(st.sampled_from([each if isinstance(each, bytes) else each.encode() for each in originals]))
    for _ in range(draw(st.integers(1, 4))):
        place = draw(st.integers(0, len(data)))
        data = data[:place] + draw(st.sampled_from(SPLINTERS)) + data[place + draw(st.sampled_from([0, 1, 1, 4, 30])) :]
    return data


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("parsers"), None)


NEM12 = "100,NEM12,1\n" + samples.nem12("E1", "Wh", 1, 2) + "900\n"
READINGS = (
    *samples.SAME.values(),
    samples.SCE,
    samples.SDGE,
    samples.UTILITY_API,
    samples.pge("11/1/26", 0, 1, 1),
    NEM12,
)


@settings(max_examples=400)
@given(content=mangled(*READINGS, samples.green_button((1, 5, 6))))
def test_meter_files(shared_site, content):
    with contextlib.suppress(BadInput):
        assert read_meter_file(
            shared_site.write("file", content), Calendar(ZONE), ImportOptions(ZONE, unnamed="m")
        ).series


@given(content=mangled("customer,strategy,kw_1,kw_2\na,x,1,2\nb,x,3.5,4\n"))
def test_vectors(shared_site, content):
    with contextlib.suppress(BadInput):
        assert read_vectors(shared_site.write("file", content), Dialect()).kw.ndim == 3


@given(content=mangled(f"customer,strategy,start,end\na,x,{at(0)},{at(60)}\nb,x,15.7.2026 12:00,15.7.2026 14:00\n"))
def test_past_events(shared_site, content):
    with contextlib.suppress(BadInput):
        assert read_past_events(shared_site.write("file", content), EventOptions(ZONE, Dialect()))[0]


@settings(max_examples=150)
@given(mangled((ROOT / "config/curtaild.toml").read_bytes()), mangled((ROOT / "config/customers.csv").read_bytes()))
def test_configuration_and_customers(shared_site, configuration, customers):
    with contextlib.suppress(BadInput):
        assert load_config(shared_site.write("other.toml", configuration)).policy()
    shared_site.write("customers.csv", customers)
    with contextlib.suppress(BadInput):
        assert load_config(shared_site.config).read_customers().customers


@given(mangled("tomorrow 2pm", "in 1h30", "2026-07-15 14:00", "1,200 kW"))
def test_typed_input(text):
    for read in (typed.duration_s, typed.power_kw, lambda *both: typed.moment(*both, T0, ZONE)):
        with contextlib.suppress(BadInput):
            assert isinstance(read(text.decode(errors="replace"), "here"), int | float)


NUMBERS = st.sampled_from([0, 1, -1, 5e-324, 1e-9, 0.5, 40, 900, 86400, 999_999, 1e8, 1e15, 1e308, 2**70])
TIMES = st.sampled_from(
    [at(m) for m in (-9e6, -600, -0.01, 0, 0.02, 7, 15, 60, 10_000, 9e6)] + ["0001-01-01T00:00:00+14:00"]
)
JUNK = st.recursive(
    st.none() | st.booleans() | NUMBERS | st.text(max_size=3), lambda inner: st.lists(inner, max_size=3)
)
GOALS = NUMBERS | st.lists(NUMBERS | st.none(), max_size=4)
FIELDS = {"time": TIMES, "kw": NUMBERS, "seconds": NUMBERS, "kwh_total": NUMBERS}
EVENT = st.builds(
    lambda fields, kind, goal: fields | {kind: goal},
    st.fixed_dictionaries(
        {"id": st.sampled_from("ab"), "end": TIMES},
        optional={"start": TIMES, "revision": st.integers(0, 3), "cancelled": st.booleans(), "group": JUNK},
    ),
    st.sampled_from(["target_kw", "target_kw", "target_kwh", "limit_kw"]),
    GOALS,
)
MESSAGES = st.one_of(
    st.tuples(st.just("dr/meters/c6"), st.fixed_dictionaries({}, optional=FIELDS)),
    st.tuples(
        st.just("dr/meters"),
        st.lists(st.fixed_dictionaries({"customer": st.just("c5") | JUNK}, optional=FIELDS) | JUNK, max_size=3),
    ),
    st.tuples(st.just("dr/events"), EVENT),
    st.tuples(st.just("dr/events"), EVENT),
    st.tuples(st.just("dr/clock"), st.fixed_dictionaries({"time": TIMES}, optional={"tick": JUNK})),
    st.tuples(
        st.just("dr/replies/c6"),
        st.fixed_dictionaries({"event": st.sampled_from("ab") | JUNK, "reply": st.just("opt_out")}),
    ),
    st.tuples(st.just("m/c4"), st.fixed_dictionaries({}, optional={"p": JUNK, "e": JUNK, "t": TIMES | JUNK})),
    st.tuples(st.sampled_from(["dr/events", "dr/meters", "dr/clock", "dr/replies", "m/c4"]), JUNK),
)


@settings(max_examples=150)
@given(st.lists(MESSAGES, min_size=5, max_size=25))
def test_messages(tmp_path_factory, messages):
    configure_logging(Log(level="error"))
    site = Site(tmp_path_factory.mktemp("messages"), None)
    site.configure(
        '[[sources]]\ntopic = "m/{device}"\npower = "p"\npower_unit = "W"\n'
        'energy = "e"\nenergy_unit = "MWh"\ntime = "t"'
    )
    with closing(Engine(*read_setup(site.config), lambda: T0)) as engine:
        script = [
            ("dr/clock", {"time": at(0)}),
            *messages,
            ("dr/clock", {"time": at(20)}),
            ("dr/clock", {"time": at(200)}),
        ]
        engine.step([Message(topic, json.dumps(payload).encode()) for topic, payload in script])
        assert engine.take_output().urgent[-1].topic == "dr/status/clock"
