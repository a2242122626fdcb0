"""Final settlements, and the month's statement that is drawn up from them."""

import csv
import io
from decimal import Decimal

import pytest

from harness.engine import Driver
from harness.site import Site
from harness.timing import at

ROWS = "=a,all,50,Hall <1>,0.335\nb,all,40,,\nc,all,30,,0\n"
SHED_KW = {"=a": 47.1234, "b": 41.0007, "c": -3.3}


@pytest.fixture
def site(tmp_path, store_url):
    own = Site(tmp_path, None, store_url)
    own.configure('[payments]\ncurrency = "USD"')
    own.write("customers.csv", "customer,strategy,expected_kw,name,rate_per_kwh\n" + ROWS)
    own.customers = SHED_KW
    own.import_history()
    with Driver(own) as driver:
        for name, start in (("first", 0), ("second", 1440), ("third", 2880)):
            driver.tick(start)
            driver.step(("dr/events", {"id": name, "start": at(start), "end": at(start + 60), "target_kw": 500}))
            for minute in range(start + 15, start + 61, 15):
                driver.step(("dr/meters", [reading(customer, minute, 200 - kw) for customer, kw in SHED_KW.items()]))
                assert "until its last interval is over" in own.cli("finalise", name).err
                driver.tick(minute)
    return own


def reading(customer, minute, kw):
    return {"customer": customer, "time": at(minute), "seconds": 900, "kw": kw}


def test_a_report_says_what_each_was_asked_for_and_when(site):
    (call,) = (own := site.cli("report", "first", "--json").json()["customers"][0])["calls"]
    assert call == {"strategy": "all", "told": at(0), "start": at(0), "end": at(60), "asked_kw": 50}
    assert (own["asked_kwh"], own["asked_kw"][:5]) == (50, [50, 50, 50, 50, 0])
    assert "all, 50.0 kW, 12:00 to 13:00 (told 12:00)" in site.cli("report", "first").out


def test_late_readings_and_changed_settings_only_show_as_a_difference(site):
    with Driver(site) as driver:
        assert site.cli("finalise", "first").code == 0
        assert "has been final since" in site.cli("finalise", "first").err
        before = site.cli("report", "first", "--json").json()
        driver.step(("dr/meters", [reading("b", 30, 199)]))
        driver.tick(3000)
        status = driver.payloads("events/first")[-1]
    site.configure('[baseline]\nadjustment = "additive"\nsettlement = "portfolio"')
    after = site.cli("report", "first", "--json").json()
    assert (before["difference"]["delivered_kwh"], after["difference"]["customers"]) == (
        0,
        {"b": pytest.approx(-10, abs=0.002)},
    )
    assert {key for key in after if after[key] != before[key]} == {"difference", "notes"}
    assert (status["delivered_kwh"], "That is final; it would now come to" in status["reason"]) == (
        before["delivered_kwh"],
        True,
    )
    assert "made the settlement final" in str(site.cli("status", "--json").json()["decisions"])


def test_a_statement_adds_up_exactly_and_says_what_it_leaves_out(site):
    for name in ("first", "second"):
        site.cli("finalise", name)
    final_kwh = sum(
        Decimal(str(site.cli("report", name, "--json").json()["delivered_kwh"])) for name in ("first", "second")
    )
    ran = site.cli("statement", "2026-07", "--json")
    assert "third is left out" in ran.err
    assert (ran.json()["payment"], "no rate_per_kwh for 1 customer" in ran.err) == (None, True)

    site.configure('[payments]\nrate_per_kwh = 0.1\ncurrency = "USD"')
    site.write("customers.csv", "customer,strategy,expected_kw,name,rate_per_kwh\n" + ROWS.replace("0.335", "9"))
    rows = list(csv.DictReader(io.StringIO(site.cli("statement", "2026-07", "--format", "csv").out)))
    total = site.cli("statement", "2026-07", "--json").json()
    assert sum(Decimal(row["delivered_kwh"]) for row in rows) == Decimal(total["delivered_kwh"]) == final_kwh
    assert sum(Decimal(row["payment"]) for row in rows) == Decimal(total["payment"])
    assert [
        (row["customer"], row["delivered_kwh"], row["performance_percent"], row["payment"]) for row in rows[::2]
    ] == [
        ("'=a", "47.123", "94.2", "15.79"),
        ("b", "41.001", "102.5", "4.10"),
        ("c", "-3.300", "-11.0", "0.00"),
    ]
    assert "Hall &lt;1&gt;" in site.cli("statement", "2026-07", "--format", "html").out
    assert "All" in site.cli("statement", "2026-08").out
    assert "is not a month" in site.cli("statement", "July").err


def test_final_payments_stand_and_performance_is_against_the_claim(site):
    site.write("customers.csv", "customer,strategy,expected_kw,name,rate_per_kwh\n=a,all,50,,0.335\nc,all,30,,1\n")
    site.configure('[payments]\nrate_per_kwh = 0.1\ncurrency = "USD"')
    assert "No rate is known for b, no longer in" in site.cli("finalise", "third").err
    site.configure('[payments]\nrate_per_kwh = 7\ncurrency = "EUR"\ndecimals = 0')
    own, gone, _ = csv.DictReader(io.StringIO(site.cli("statement", "2026-07", "--format", "csv").out))
    assert (own["payment"], own["currency"], own["performance_percent"], gone["payment"]) == (
        "15.79",
        "USD",
        "94.2",
        "",
    )
    assert (own["claimed_kwh"], own["asked_kwh"] != "50.000") == ("50.000", True)
