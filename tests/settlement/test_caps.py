"""A cap is judged on the metered load."""

from harness.engine import Driver
from harness.timing import at


def run_cap(site, load_kw):
    """Six customers who cannot be called, under 1,300 kW for two hours. `load_kw` gives c1's by interval."""
    site.configure("[rules]\nmax_events_per_day = 0")
    site.import_history()
    statuses = []
    with Driver(site) as driver:
        driver.tick(0)
        driver.step(("dr/events", {"id": "cap", "start": at(0), "end": at(120), "limit_kw": 1300}))
        for step, kw in enumerate(load_kw, 1):
            own = dict.fromkeys(site.customers, 200) | {"c1": kw}
            readings = [{"customer": name, "time": at(15 * step), "seconds": 900, "kw": own[name]} for name in own]
            driver.step(("dr/meters", [each for each in readings if each["kw"] is not None]))
            driver.tick(15 * step)
            statuses.append(driver.payloads("events/cap")[-1])
    return statuses


def test_load_over_the_cap_shows_whoever_drew_it(offline):
    *running, over = run_cap(offline, [200] + [1300] * 7)
    assert [status["shortfall_kw"] for status in running] == [0] + [1000] * 6
    assert "1,000 kW over the limit" in running[-1]["reason"]
    expected = {"peak_kw": 2300, "intervals_over": 7, "kwh_over": 1750}
    assert over | expected | {"shortfall_kw": 875} == over
    report = offline.cli("report", "cap", "--json").json()
    assert report["cap"] | expected == report["cap"]
    assert report["within"]["5%"] == 1 / 8
    assert [each["excess_kw"] for each in report["intervals"]] == [0] + [1000] * 7
    for form in ("table", "html"):
        assert "over the limit in 7 of 8 intervals, by 1,750 kWh" in offline.cli("report", "cap", "--format", form).out


def test_a_cap_is_not_proven_while_a_meter_is_missing(offline):
    over = run_cap(offline, [200, 200] + [None] * 6)[-1]
    assert (over["intervals_over"], over["intervals_unproven"], over["silent_meters"]) == (0, 6, 1)
    assert "stayed under" not in over["reason"]
