"""What must hold of SQLite and of PostgreSQL alike, and moving a state between them."""

import math
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest

from curtaild.config.file import load_config
from curtaild.service import state
from curtaild.store import copying, database, postgres_schema
from curtaild.store.records import Store
from harness.engine import Driver
from harness.postgres import query
from harness.site import LOAD_KW, Site
from harness.timing import at


def play(driver, start, end):
    for minute in range(start + 15, end + 1, 15):
        portfolio = driver.engine.portfolio
        serving = portfolio.book.spells(portfolio.now, portfolio.now + 1)
        shed_kw = dict(serving[["customer", "expected_kw"]].tolist())
        readings = [
            {"customer": name, "time": at(minute), "seconds": 900, "kw": LOAD_KW - shed_kw.get(number, 0)}
            for name, number in portfolio.fleet.numbers.items()
        ]
        driver.step(("dr/meters", readings), ("dr/meters/c1", {"time": at(minute - 7), "kw": 150}))
        driver.tick(minute)


def mid_event(site):
    """One event has been learned from, and another is running."""
    site.import_history()
    with Driver(site) as driver:
        driver.tick(0)
        for name, start in (("first", 0), ("sécond", 150)):
            driver.step(("dr/events", {"id": name, "start": at(start), "end": at(start + 60), "target_kw": 80}))
        play(driver, 0, 180)


def carried_on(site):
    with Driver(site) as driver:
        play(driver, 180, 300)
        commands = driver.payloads("commands")
    reports = [site.cli("report", name, "--json").json() for name in ("first", "sécond")]
    return commands, reports, site.exported(), site.cli("explain", "c6", "--json").json()


def site_in(folder, store_url=None):
    folder.mkdir()
    return Site(folder, None, store_url)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    mid_event(site := site_in(tmp_path_factory.mktemp("plain") / "site"))
    return carried_on(site)


def test_both_have_the_same_format_and_all_is_copied():
    with closing(database.empty("")) as empty:
        tables = {name for (name,) in empty.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    assert (len(database.MIGRATIONS), tables) == (postgres_schema.FORMAT, set(copying._TABLES))


def test_the_same_inputs_give_the_same_results(tmp_path, postgres_url, expected):
    mid_event(site := site_in(tmp_path / "site", postgres_url))
    assert carried_on(site) == expected
    assert not (site.folder / "state" / "curtaild.db").exists()


def test_a_state_moves_there_and_back_and_carries_on(tmp_path, postgres_url, expected):
    mid_event(first := site_in(tmp_path / "first"))
    first.store_url = postgres_url
    first.configure()
    assert "migrate --to postgres" in first.cli("check").err
    assert "verified" in first.cli("migrate", "--to", "postgres").out
    assert "never overwritten" in first.cli("migrate", "--to", "postgres").err
    second = site_in(tmp_path / "second", postgres_url)
    assert second.cli("migrate", "--to", "sqlite").code == 0
    second.store_url = None
    second.configure()
    assert carried_on(second) == expected
    assert "restored from a backup" in str(carried_on(first))  # or its seq would be behind the copy's


def test_a_backup_is_restored_to_either_and_outbids_all_commands(tmp_path, postgres, store_url, expected):
    mid_event(first := site_in(tmp_path / "first", store_url))
    assert first.cli("backup", tmp_path / "copy.db").code == 0
    second = site_in(tmp_path / "second", None if store_url else postgres.url(postgres.new_database()))
    assert second.cli("restore", tmp_path / "copy.db").code == 0
    assert "never overwritten" in second.cli("restore", tmp_path / "copy.db").err
    commands, reports, *_ = carried_on(second)
    assert reports == expected[1]
    assert min(each["seq"] for each in commands) > max(each["seq"] for each in expected[0])


def test_a_write_that_fails_leaves_nothing_and_a_reader_sees_one_moment(tmp_path, store_url):
    place = load_config(Site(tmp_path, None, store_url).config).place()
    with closing(Store(place)) as one, closing(Store(place)) as other:
        with pytest.raises(ZeroDivisionError), one.writing():
            one.put("a", "key", 1 / 1)
            one.put("a", "next", 1 / 0)
        with other.reading():
            assert other.all("a") == {}
            with one.writing():
                one.put("a", "'; --%s?", {"text": "\0\U0001f600", "largest": 2**62, "pi": math.pi})
            assert other.all("a") == {}
        with other.reading():
            assert other.all("a") == {"'; --%s?": {"text": "\0\U0001f600", "largest": 2**62, "pi": math.pi}}


def test_old_events_leave_memory_and_come_back_when_asked_for(tmp_path, store_url, expected):
    mid_event(site := site_in(tmp_path / "site", store_url))
    carried_on(site)
    with Driver(site) as driver:
        event = driver.engine.portfolio.book.events["first"]
        called = len(event.customers_called)
        driver.tick(3 * 1440)
        driver.tick(3 * 1440 + 60)
        assert (len(event.progress.spells), event.progress.members) == (0, None)
        driver.step(("dr/meters/c6", {"time": at(30), "seconds": 900, "kw": 0.5}))
        driver.tick(3 * 1440 + 75)
        assert len(event.customers_called) == called > 0
    assert site.cli("report", "first", "--json").json()["delivered_kwh"] == event.cached.status.delivered_kwh


def test_events_calls_decisions_and_settlements_can_be_read_with_sql(tmp_path, postgres_url):
    mid_event(site := site_in(tmp_path / "site", postgres_url))
    report = site.cli("report", "first", "--json").json()
    assert query(postgres_url, "SELECT event, state, delivered_kwh FROM event_log ORDER BY starts")[0] == (
        "first",
        "completed",
        report["delivered_kwh"],
    )
    settled = query(postgres_url, "SELECT customer, delivered_kwh::float8 FROM settlement_log WHERE event = 'first'")
    assert dict(settled) == {own["customer"]: own["delivered_kwh"] for own in report["customers"]}
    calls = query(postgres_url, "SELECT customer, strategy, starts, expected_kw::float8 FROM call_log WHERE in_force")
    with Driver(site) as driver:
        commands = {
            each.topic[12:]: own
            for each, own in zip(
                [each for each in driver.published if "commands" in each.topic],
                driver.payloads("commands"),
                strict=True,
            )
        }
    assert {name: (strategy, start.timestamp(), kw) for name, strategy, start, kw in calls} == {
        name: (own["strategy"], datetime.fromisoformat(own["start"]).timestamp(), own["expected_kw"])
        for name, own in commands.items()
        if own["action"] == "curtail"
    }
    assert ("first", "selected") in query(postgres_url, "SELECT event, kind FROM decision_log")


def test_another_timeline_counts_as_a_restore(tmp_path, postgres_url):
    mid_event(site := site_in(tmp_path / "site", postgres_url))
    query(postgres_url, """UPDATE documents SET body = '"00000000"' WHERE key = 'lineage'""")
    with Driver(site) as driver:
        assert len(driver.payloads("commands")) >= 6
        assert min(each["seq"] for each in driver.payloads("commands")) > 10**12


def test_shelved_profiles_are_used_again_only_while_they_are_right(tmp_path, store_url, monkeypatch):
    monkeypatch.setattr(state, "_SHELVED_FROM", 1)
    site = Site(tmp_path, None, store_url)
    site.import_history()

    def baseline_kw(driver):
        with driver.engine.current() as portfolio:
            slot = portfolio.calendar.slot(portfolio.now)
            return portfolio.profiles.curves(["baseline_kw"], range(slot, slot + 1), np.array([0]))[0].item()

    def shelved():
        return {file: file.stat().st_mtime_ns for file in (tmp_path / "state/cache/0").iterdir()}

    with Driver(site) as driver:
        driver.tick(0)
        before = shelved()
        driver.restart()
        assert (baseline_kw(driver), shelved()) == (LOAD_KW, before)
        driver.step(("dr/meters/c1", {"time": at(15 - 2 * 1440), "seconds": 900, "kw": LOAD_KW + 30}))
        for _ in range(2):  # from the journal, and then from the tiles
            driver.restart()
            assert baseline_kw(driver) == LOAD_KW + 10
        for file in shelved():
            file.write_bytes(file.read_bytes()[:500])
        assert baseline_kw(driver) == LOAD_KW + 10


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('url = "postgresql://me:secret@db/x"', "the password stays out of url"),
        ('url = "mysql://db/x"', "should start with postgresql://"),
    ],
)
def test_a_bad_url_is_named_and_never_shown(offline, table, words):
    offline.configure(f"[store]\n{table}")
    ran = offline.cli("check")
    assert (ran.code, words in ran.err, "secret" in ran.err) == (78, True, False)
