"""Past events and customers, as people keep them."""

import os
import subprocess

import pytest

from harness.site import CURTAILD

EVENTS = [
    "Customer Name,strategy,start,end\nc1,off,2026-07-01 13:00,2026-07-01 15:00",
    "Site,Start Time,End Time\nc1,2026-07-01 13:00,2026-07-01 15:00",
    "Customer ID,Event Date,Event Start,Event End\nc1,2026-07-01,1:00 PM,3:00 PM",
    "customer,Start Date,Start Time,End Date,End Time\nc1,2026-07-01,13:00,2026-07-01,15:00",
    "customer,start,end\nc1,2026-07-01 13:00,15:00",
    "customer,start,end,timezone\nc1,2026-07-01 09:00,2026-07-01 11:00,America/New_York",
    "Customer Name,Site ID,Start,End,Status\nAcme,c1,2026-07-01 13:00,15:00,Done\n"
    "Acme,c2,2026-07-01 13:00,15:00,Opted out",
    "Kunde;Datum;von;bis\nc1;01.07.2026;13:00;15:00",
]


@pytest.mark.parametrize("content", EVENTS)
def test_an_event_for_one_customer(offline, content):
    ran = offline.cli("import", "events", offline.write("file", content))
    assert ran.out.splitlines()[1].split()[1:] == ["2026-07-01", "13:00", "2026-07-01", "15:00", "1"], ran


def test_an_event_never_falls_to_everyone_through_a_heading_that_is_not_understood(offline):
    file = offline.write("file", "Who,start,end\nc1,2026-07-01 13:00,2026-07-01 15:00")
    ran = offline.cli("import", "events", file)
    assert (ran.code, "--customer-column Who" in ran.err) == (65, True)
    assert offline.cli("import", "events", file, "--customer-column", "Who").out.splitlines()[1].endswith(" 1")
    assert offline.cli("import", "events", file, "--everyone").out.splitlines()[1].endswith(" 6")


@pytest.mark.parametrize(
    "header", ["Customer ID,Strategy,Expected kW,Site Name", "Site,Action,Load Reduction (kW),name"]
)
def test_customers(offline, header):
    offline.write("customers.csv", f"{header}\nlib,lights,35,Main Library\n")
    view = offline.cli("explain", "lib", "--json").json()
    assert (view["name"], view["strategies"][0]["claim_kw"]) == ("Main Library", 35)


@pytest.mark.parametrize(("twin", "words"), [("CAFÉ", "only in case"), ("Cafe\u0301", "only in Unicode form")])
def test_check_warns_of_ids_that_look_alike(offline, twin, words):
    offline.write("customers.csv", f"customer,strategy,expected_kw\nCafé,a,1\n{twin},a,1\n")
    assert words in offline.cli("check").err


def test_an_accent_in_an_ascii_locale(offline):
    file = offline.write("file", "customer,strategy,kw_1\nCafé,on,5\n")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ran = subprocess.run([*CURTAILD, "plan", file, "--target-kw", "5"], env=ascii_only, capture_output=True, text=True)
    assert (ran.returncode, "Caf" in ran.stdout) == (0, True)
