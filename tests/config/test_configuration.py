"""`check`, the configuration and the customers file."""

from datetime import date
from zoneinfo import ZoneInfo

import pytest

from curtaild.config.file import load_config
from curtaild.parsing import typed
from curtaild.parsing.errors import BadInput
from harness.timing import T0, at


def test_check_names_every_fault_with_its_place(offline):
    offline.config.write_text(
        'timezone = "Mars"\ncustomers = "customers.csv"\n\n[mqtt]\nport = 0\n'
        'prefix = "a/#"\n[baseline]\nmethod = "best"\n'
    )
    offline.write(
        "customers.csv",
        "customer,strategy,expected_kw,rest_hours\na,x,1,1\na,x,2,\nb+,x,1,\nc,x,-1,\nd,x,1,-4\na,y,1,2\n",
    )
    ran = offline.cli("check")
    places = [line.removeprefix(f"error: {offline.folder}/").split(": ")[0] for line in ran.err.splitlines()]
    assert ran.code == 78
    assert places == [f"curtaild.toml, line {n}" for n in (1, 5, 6, 8)] + [
        f"customers.csv, line {n}" for n in range(3, 8)
    ]


def test_a_misspelt_rule_is_a_fault_and_a_column_of_notes_is_not(offline):
    offline.write("customers.csv", "customer,strategy,expected_kw,phone,max_call_minute\na,x,1,,\n")
    assert "did you mean max_call_minutes" in offline.cli("check").err
    offline.write("customers.csv", "customer,strategy,expected_kw,phone\na,x,1,\n")
    assert offline.cli("check").code == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_saved_on_windows(offline, encoding):
    text = '# Zürich\r\ntimezone = "Europe/Zurich"\r\ncustomers = "data\\new\\customers.csv"\r\n'
    assert (
        load_config(offline.write("w.toml", text.encode(encoding))).customers
        == offline.folder / "data/new/customers.csv"
    )


def test_a_customers_own_rules_override_the_defaults(offline):
    offline.configure('[rules]\nnotice_minutes = 10\navailable_days = "weekdays"')
    content = (
        "Fleet 2026\nCustomer;Strategy;Expected kW;Available hours;Rest hours;Group\n"
        "007;x;1,5;10pm - 6;0,5;a|b\n007;y;2;;;\n"
    )
    offline.write("customers.csv", content)
    customer = load_config(offline.config).read_customers().customers["007"]
    assert (customer.claims_kw, customer.groups) == ({"x": 1.5, "y": 2}, ("a", "b"))
    rules = customer.rules
    assert (rules.notice_s, rules.available_days, rules.rest_s) == (600, 31, 1800)
    assert (rules.available_from_s, rules.available_to_s) == (22 * 3600, 6 * 3600)


def test_holidays_by_country(offline):
    offline.configure('[baseline]\ncountry = "CA-QC"\nholidays = [2026-06-23]')
    calendar = load_config(offline.config).calendar()
    assert [calendar.is_working(date(2026, 6, day).toordinal()) for day in (22, 23, 24)] == [True, False, False]


def test_the_interval_cannot_change_under_stored_readings(offline):
    offline.import_history(days=1)
    offline.configure(top="interval_minutes = 5")
    assert "holds 15-minute intervals" in offline.cli("export", "readings").err


def test_past_events_leave_the_baseline_and_teach_the_estimates(offline):
    rows = [f"c6,{at(15 * n)},{170 if -96 <= n < -88 else 200}\n" for n in range(-96 * 7, 0)]
    offline.cli("import", "readings", offline.write("r.csv", "customer,timestamp,kw\n" + "".join(rows)))
    offline.enrol({"c6": {"deep": 60}})
    before_kw = offline.cli("capacity", "--at", "now", "--json").json()["expected_kw"]
    events = offline.write("e.csv", f"customer,strategy,start,end\nc6,deep,{at(-1440)},{at(-1320)}\n")
    assert "past-2026-07-14T1200" in offline.cli("import", "events", events).out
    assert "Stored 0 of 1" in offline.cli("import", "events", events).out
    assert offline.cli("capacity", "--at", "now", "--json").json()["expected_kw"] < 0.9 * before_kw


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("now", 0),
        ("14:00", 120),
        ("2 PM", 120),
        ("11:55", -5),
        ("9:00", 21 * 60),
        ("tomorrow 14:00", 26 * 60),
        ("in 1h30", 90),
        ("2026-07-15 13:00+01:00", 0),
    ],
)
def test_times_as_people_type_them(text, minutes):
    assert typed.moment(text, "--at", T0, ZoneInfo("UTC")) == T0 + 60 * minutes


def test_lengths_and_powers_as_people_type_them():
    assert {typed.duration_s(text, "") for text in ("90m", "1h30", "1.5 hours", "1:30", "1h 30min")} == {5400}
    assert {typed.power_kw(text, "") for text in ("1200", "1,200", "1.2MW", "1200 kW")} == {1200}
    with pytest.raises(BadInput, match="such as 2h"):
        typed.duration_s("2", "--for")
