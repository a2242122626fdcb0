"""The command line against a running daemon, and settlement."""

import csv
import io

import pytest

from harness.timing import at

HOSTILE = '=cmd|<img src=x onerror="alert(1)">'


def test_dispatch_revise_explain_pause_and_cancel_without_http(site):
    site.import_history()
    assert "NOT RUNNING" in site.cli("status").out
    assert site.cli("dispatch", "--kw", 5, "--for", "1h").code == 69
    site.start().tick(0)
    words = ("dispatch", "--kw", "0.08MW", "--at", "12:15", "--for", "2h")
    assert "would call" in site.cli(*words, "--dry-run").out
    assert site.cli("status", "--json").json()["events"] == []
    result = site.cli(*words, "--json").json()
    site.tick(15)  # with no new reading, which could change the choice
    assert {row["customer"] for row in result["selected"]} == set(site.probe.curtailed())

    assert "Revised" in site.cli("dispatch", "--id", result["id"], "--until", "3pm").out
    (event,) = site.cli("status", "--json").json()["events"]
    assert (event["start"], event["end"], event["target_kw"], event["revision"]) == (at(15), at(180), 80, 1)
    called, idle = max(site.probe.curtailed()), min(set(site.customers) - set(site.probe.curtailed()))
    assert "Called in the first plan" in site.cli("explain", called).out
    assert "Not called: available" in site.cli("explain", idle).out
    site.cli("exclude", idle)
    assert site.cli("explain", idle, "--json").json()["why"] == "Not called: excluded by an operator."

    site.cli("pause", "--release")
    site.wait(lambda: not site.probe.curtailed())
    site.kill()
    assert "everyone released" in site.start().cli("status").out
    assert site.cli("resume", "--json").json() == {"mode": "running"}
    site.wait(site.probe.curtailed)
    assert "no open event 'typo'" in site.cli("cancel", "typo").err
    site.cli("cancel")
    site.wait(lambda: not site.probe.curtailed())
    assert site.log().count("at a terminal as") == 6


def test_the_control_socket_works_in_a_deep_folder(site):
    site.config.write_text(site.config.read_text().replace('"state"', f'"{"deep/" * 30}state"'))
    assert site.start().cli("status", "--json").json()["daemon"]["ok"]


def test_a_report_marks_estimates_and_says_when_late_readings_changed_it(site):
    site.enrol({"a": {"all": 40}})
    site.import_history()
    site.start().tick(0)
    site.trigger(end=60, target_kw=40)
    site.tick(0)

    def meter(**by_minute):
        for minute, kw in by_minute.items():
            site.probe.send("dr/meters/a", {"time": at(int(minute[1:])), "seconds": 900, "kw": kw})

    meter(m15=160, m45=166)
    site.tick(60)
    early = site.cli("report", "e1", "--json").json()
    assert early["customers"][0]["quality"] == ["measured", "estimated", "measured", "unmeasured"]
    assert (early["delivered_kwh"], early["updated_by_late_readings"]) == ((40 + 37 + 34) / 4, False)
    meter(m60=160, m75=220, m90=210)
    site.tick(90)
    late = site.cli("report", "2026-07-15", "--json").json()
    assert late["delivered_kwh"] == site.probe.status("e1")["delivered_kwh"] == 151 / 4
    assert late["within"] == {"5%": 0.5, "10%": 0.75, "20%": 1}
    assert late["sustainability_kw"] == (3 + 3 + 6) / 4 + 6 + 3
    assert (late["rebound"]["kwh"], late["rebound"]["peak_kw"]) == (7.5, 20)
    assert late["customers"][0]["baseline_days"] == ["2026-07-14", "2026-07-13", "2026-07-10"]
    assert "Updated by late readings" in site.cli("report", "e1").out


@pytest.fixture
def past(offline):
    """An imported event, of a customer with a hostile name."""
    with (offline.folder / "customers.csv").open("w") as file:
        csv.writer(file).writerows([("customer", "strategy", "expected_kw", "name"), ("<b>", "all", 30, HOSTILE)])
    rows = [f"<b>,{at(15 * n)},{88 if 0 <= n < 8 else 110 if -48 <= n < 0 else 100}\n" for n in range(-96 * 3, 20)]
    offline.cli("import", "readings", offline.write("r.csv", "customer,timestamp,kw\n" + "".join(rows)))
    offline.cli("import", "events", offline.write("e.csv", f"event,start,end\n@past,{at(0)},{at(120)}\n"))
    return offline


def test_an_imported_event_is_settled(past):
    report = past.cli("report", "@past", "--json").json()
    assert (report["reduction_share"], report["customers"][0]["adjustment_factor"], report["target_kwh"]) == (
        0.2,
        1.1,
        None,
    )
    assert "the latest are @past" in past.cli("report", "other").err


def test_names_stay_text_in_a_spreadsheet_and_a_page(past):
    row = next(csv.DictReader(io.StringIO(past.cli("report", "@past", "--format", "csv").out)))
    assert (row["event"], row["name"], float(row["delivered_kw"])) == ("'@past", "'" + HOSTILE, 22)
    past.cli("report", "@past", "-o", past.folder / "report.html")
    page = (past.folder / "report.html").read_text()
    assert page.count("<svg") == 4  # each chart, wide and for a phone
    assert not any(markup in page for markup in ("<img", "<b>", "<script", "http://", "https://"))
