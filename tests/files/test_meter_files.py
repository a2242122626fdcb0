"""`import readings`, on small files made here in the shapes that real ones have."""

import gzip
import io
from datetime import datetime

import openpyxl
import pytest

NEW_YORK = "America/New_York"
CLEAN = (
    "customer,timestamp,kw\n007,2026-07-15T12:00:00-04:00,1.5\n"
    "007,2026-07-15T12:15:00-04:00,-2\nCafé,2026-07-15T12:00:00-04:00,1200.25\n"
)
EXPECTED = {
    ("007", "2026-07-15T12:00:00-04:00"): 1.5,
    ("007", "2026-07-15T12:15:00-04:00"): -2,
    ("Café", "2026-07-15T12:00:00-04:00"): 1200.25,
}


@pytest.fixture
def bring(offline):
    offline.configure(zone=NEW_YORK)

    def run(content, *options):
        return offline.cli("import", "readings", offline.write("file", content), *options)

    return run


def workbook():
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Load")
    for row in (["Site load"], [], ["Customer", "Timestamp", "kW"]):
        sheet.append(row)
    for (customer, stamp), kw in EXPECTED.items():
        sheet.append([customer, datetime.fromisoformat(stamp).replace(tzinfo=None), kw])
    book.save(out)
    return out.getvalue()


def dated(noon, quarter_past):
    return CLEAN.replace("2026-07-15T12:00:00-04:00", noon).replace("2026-07-15T12:15:00-04:00", quarter_past)


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "xlsx": workbook(),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "a stray byte": "Zürich Genève ".encode() + b"No\xebl\n" + CLEAN.encode(),
    "a split unit": CLEAN.replace(",kw", ",Load (k W)"),
    "code page": CLEAN.encode("cp1252"),
    "decimal comma": "\ufeffsep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "title, case and empty rows": "Load report\n\n"
    + CLEAN.replace("customer,timestamp,kw", " Customer , TimeStamp , KW ,").replace("\n", "\n,,\n"),
    "US dates": dated("7/15/26 12:00 PM", "7/15/26 12:15 PM"),
    "German dates": dated("15.07.2026 12:00", "15.07.2026 12:15"),
    "month names": dated('"Wed, July 15, 2026 12:00"', "15-Jul-2026 12:15 EDT"),
    "epoch": dated("1784131200", "1784132100000"),
    "spreadsheet days": dated("46218.5", "46218.5104166667"),
    "energy at the end": (
        "site,interval end,Wh\n007,2026-07-15 12:15,375\n007,2026-07-15 12:30,-500\nCafé,2026-07-15 12:15,300062.5\n"
    ),
    "wide": "time,007 (kW),Café (kW)\n2026-07-15 12:00,1.5,1200.25\n2026-07-15 12:15,-2,\n",
}


@pytest.mark.parametrize("shape", SAME)
def test_the_same_readings_in_any_dress(offline, bring, shape):
    ran = bring(SAME[shape])
    assert offline.exported() == EXPECTED, ran


def kw_of(offline):
    return list(offline.exported().values())


def test_a_row_for_each_day(offline, bring):
    hours = ",".join(f"{hour:02}:00" for hour in range(1, 25))
    bring(f"meter,date,{hours}\nm,2026-07-15,{','.join(map(str, range(24)))}\n", "--unit", "kwh")
    assert kw_of(offline) == [hour for hour in range(24) for _ in range(4)]
    assert min(offline.exported())[1] == "2026-07-15T00:00:00-04:00"


@pytest.mark.parametrize("minutes", [1, 5, 10, 30, 60])
def test_any_step_keeps_its_energy(offline, bring, minutes):
    bring(
        "timestamp,kwh\n" + "".join(f"{1784131200 + 60 * m},{m % 7}\n" for m in range(0, 240, minutes)),
        "--customer",
        "c1",
    )
    assert sum(kw_of(offline)) / 4 == pytest.approx(sum(m % 7 for m in range(0, 240, minutes)))


PGE = "Name,A PERSON,,\nAccount Number,1,,\n,,,\nTYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES\n"


def pge(day, *clocks):
    return PGE + "".join(
        f"Electric usage,{day},{clock}:00,{clock}:59,{n + 2},1,$0.10 ,\n" for n, clock in enumerate(clocks)
    )


def test_the_repeated_hour_and_the_skipped_hour_keep_their_energy(offline, bring):
    assert "second pass of a repeated hour" in bring(pge("11/1/26", 0, 1, 1, 2), "--customer", "a").out
    assert kw_of(offline)[::4] == [1, 2, 3, 4]
    assert "hour that the clock skipped" in bring(pge("3/8/26", 0, 1, 2, 3, 4), "--customer", "b").out
    assert kw_of(offline)[16::4] == [1, 2, 3 + 4, 5]


SCE = """Energy Usage Information,,
Start date: 2026-07-15 00:00:00  for 1 days,,
Data for period starting: 2026-07-15 00:00:00  for 24 hours,,
Energy  Delivered time period,Usage Delivered(Real energy in kilowatt-hours),Reading quality
2026-07-15 00:00:00\u00a0to 2026-07-15 00:15:00,0.5,
2026-07-15 00:15:00\u00a0to 2026-07-15 00:30:00,0.25,
 ,,
Data for period starting: 2026-07-15 00:00:00  for 24 hours,,
Energy  Received time period,Usage Received(Real energy in kilowatt-hours),Reading quality
2026-07-15 00:00:00\u00a0to 2026-07-15 00:15:00,0,
2026-07-15 00:15:00\u00a0to 2026-07-15 00:30:00,1,
"""
SDGE = """Meter Number,1,,
Reading Start,2/1/26 0:00,,
UOM,kWh,,
Meter Number,Date,Start Time,Duration,Consumption,Generation,Net
01,2/1/26,12:00 AM,15,0.5,0,0.5
01,2/1/26,12:15 AM,15,0.25,1,-0.75
"""
UTILITY_API = """meter_uid,utility,interval_start,interval_end,interval_kWh,fwd_kWh,net_kWh,rev_kWh,interval_timezone
1,X,2/1/26 0:15,2/1/26 0:30,-0.75,0.25,-0.75,1,US/Pacific
1,X,2/1/26 0:00,2/1/26 0:15,0.5,0.5,0.5,0,US/Pacific
"""


def nem12(suffix, unit, *values):
    return (
        f"200,NMI1,E1B1Q1,1,{suffix},N1,M1,{unit},15,\n"
        f"300,20260715,{','.join(map(str, [*values, *[9] * 94]))},V,,,,\n400,3,96,N,,\n"
    )


def green_button(*series, kind=0, uom=72):
    def entry(own, body, related=""):
        return (
            f'<entry><link rel="self" href="{own}"/><link rel="related" '
            f'href="{related}"/><content>{body}</content></entry>'
        )

    entries = [
        entry("UsagePoint/7", f"<UsagePoint><ServiceCategory><kind>{kind}</kind></ServiceCategory></UsagePoint>")
    ]
    for flow, *values in series:
        about = f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>1</powerOfTenMultiplier><uom>{uom}</uom>"
        period = "<timePeriod><duration>900</duration><start>{}</start></timePeriod>"
        readings = "".join(
            f"<IntervalReading>{period.format(1784131200 + 900 * n)}<value>{v}</value></IntervalReading>"
            for n, v in enumerate(values)
        )
        entries.insert(1, entry(f"ReadingType/{flow}", f"<ReadingType>{about}</ReadingType>"))
        entries += [entry(f"UsagePoint/7/MeterReading/{flow}", "<MeterReading/>", f"ReadingType/{flow}")]
        entries.insert(
            1, entry(f"UsagePoint/7/MeterReading/{flow}/IntervalBlock/1", f"<IntervalBlock>{readings}</IntervalBlock>")
        )
    return f'<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'


@pytest.mark.parametrize(
    ("content", "first"),
    [
        (SCE, "2026-07-15T00:00:00-04:00"),
        (SDGE, "2026-02-01T00:00:00-05:00"),
        (UTILITY_API, "2026-02-01T03:00:00-05:00"),
        (
            "100,NEM12,1,a,b\n"
            + nem12("E1", "Wh", 500, 250)
            + nem12("B1", "KWH", 0, 1)
            + nem12("Q1", "kVArh", 7, 7)
            + "900\n",
            "2026-07-14T10:00:00-04:00",
        ),
        (green_button((1, 50, 25), (19, 0, 100)), "2026-07-15T12:00:00-04:00"),
        (green_button((1, 50, 25), (4, 50, -75)), "2026-07-15T12:00:00-04:00"),
    ],
    ids=["SCE", "SDG&E", "UtilityAPI", "NEM12", "Green Button", "Green Button with a net series"],
)
def test_downloads_give_import_less_export(offline, bring, content, first):
    ran = bring(content, "--customer", "c1")
    assert (kw_of(offline), min(offline.exported())) == ([2, -3], ("c1", first)), ran


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            dated("01/02/2026 12:00", "01/02/2026 12:15"),
            "line 2: '01/02/2026 12:00' may have the day or the month first: set --date-order",
        ),
        (CLEAN.replace(",kw", ",value"), "set --unit"),
        ('customer,timestamp,kw\na,2026-07-15 12:00,"1,250"\n', "set --decimal"),
        ("timestamp,kw\n2026-07-15 12:00,1\n", "give --customer"),
        (CLEAN.replace("007", "a/b"), "cannot be part of a topic"),
        (CLEAN.replace("2026", "year"), "too much of the file cannot be read"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("", "the file is empty"),
        ("date,kwh,meter\n2026-07-15,9,a\n2026-07-16,9,a\n", "too coarse"),
        (
            PGE.replace("IMPORT (kWh),EXPORT (kWh)", "USAGE (therms)") + "Natural gas usage,1/1/26,0:00,23:59,2,,\n",
            "only electricity",
        ),
        (green_button((1, 5), kind=1, uom=169), "holds gas readings"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><feed>&a;</feed>', "not readable"),
        ("100,NEM12,1\n200,N,E1,1,E1,N1,M,kWh,30,\n300,20260715,1,2,A\n900\n", "line 3"),
    ],
    ids=range(13),
)
def test_a_refusal_names_the_cause_and_stores_nothing(offline, bring, content, words):
    ran = bring(content)
    assert (ran.code, words in ran.err, offline.exported()) == (65, True, {}), ran


def test_the_summary_a_dry_run_and_a_repeat(offline, bring):
    content = CLEAN + "".join(
        f"007,2026-07-15T{clock}:00-04:00,{kw}\n"
        for clock, kw in (("12:30", 1), ("12:45", "n/a"), ("13:00", 1), ("13:00", 1))
    )
    summary = bring(content, "--dry-run").out
    for words in (
        "2 (007, Café)",
        "12:00 to 2026-07-15 13:15",
        "15 min",
        "1, of 1 intervals",
        "line 6: 'n/a'",
        "1: repeated",
        "not in the customers file",
    ):
        assert words in summary
    assert not (offline.folder / "state").exists()
    assert [bring(content).out.splitlines()[-1] for _ in range(2)] == ["Stored.", "All of it was stored already."]


def test_an_export_is_safe_in_a_spreadsheet_and_reads_back_the_same(offline, bring):
    bring(CLEAN.replace("007", '"=1,2"'))
    exported = offline.cli("export", "readings").out
    assert '\n"\'=1,2",' in exported
    assert "stored already" in bring(exported).out
