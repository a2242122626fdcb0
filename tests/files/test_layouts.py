"""Tables in many shapes, made up here. Each holds the same two half hours: 2 kW, and then 3 kW of export."""

import io
import shlex
import zipfile
from datetime import UTC, datetime

import pytest

from harness.site import cli

A, B, C = (f"2026-07-15 {clock}" for clock in ("00:00", "00:30", "01:00"))
EXPECTED = {
    ("c1", f"2026-07-15T00:{minute}:00+00:00"): kw for minute, kw in (("00", 2), ("15", 2), ("30", -3), ("45", -3))
}
PLAIN = f"time,kw\n{A},2\n{B},-3\n"


def zipped(**members):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return out.getvalue()


def by_kind(heading, inward, outward):
    return f"time,{heading},kwh\n{A},{inward},1\n{A},{outward},0\n{B},{inward},0\n{B},{outward},1.5\n"


READ = {
    "registers": f"time,Import kWh,Export kWh\n{A},9000,70\n{B},9001,70\n{C},9001,71.5\n".replace(
        "Import", "Cumulative Import"
    ),
    "power beside a register": f"time,Power (kW),Cumulative (kWh)\n{A},2,9000\n{B},-3,9001\n",
    "generation": f"time,Consumption (kWh),Generated (kWh)\n{A},1,0\n{B},0.5,2\n",
    "all four flows": f"time,Produced kW,Consumed kW,To Grid kW,From Grid kW\n{A},1,3,0,2\n{B},7,4,3,0\n",
    "tariffs": f"time,Import T1 kWh,Import T2 kWh,Export T1 kWh,L1 max W\n{A},0.5,0.5,0,9\n{B},0,0,1.5,9\n",
    "phases and their total": f"time,L1 kW,L2 kW,Total kW,Voltage\n{A},1,1,2,230\n{B},-1,-2,-3,230\n",
    "directions in rows": by_kind("direction", "Delivered", "Received"),
    "one direction in each row": f"time,flow,kw\n{A},import,2\n{B},export,3\n",
    "Dutch": by_kind("Register", "Afname Dag", "Injectie Dag").replace("time", "Tijdstip"),
    "two meters": f"site,meter,time,kw\nx,A1001,{A},1\nx,A1002,{A},1\nx,A1001,{B},-1\nx,A1002,{B},-2\n",
    "reactive rows": f"time,unit,value\n{A},kWh,1\n{A},kVArh,9\n{B},kWh,-1.5\n{B},kVArh,9\n",
    "units in cells": f"Time,Power\n{A},2000 W\n{B},-3 kW\n",
    "a zone in the heading": "Time (Europe/Paris),kW\n2026-07-15 02:00,2\n2026-07-15 02:30,-3\n",
    "a zone in a column": "time,tz,kW\n2026-07-14 20:00,EDT,2\n2026-07-14 19:30,EST,-3\n",
    "periods": "Date,Period,kWh\n15/07/2026,1,1\n15/07/2026,2,-1.5\n15/07/2026,48,\n",
    "periods from a data frame": "Date,Period,kWh\n46218,1.0,1\n46218,2.0,-1.5\n46218,48.0,\n",
    "numbered columns": "Date,"
    + ",".join(f"HH{n:02}" for n in range(1, 49))
    + "\n".join(["", "15/07/2026,1 kWh,-1.5 kWh"]),
    "ranges": "Datum;Uhrzeit;Wert (kW)\n15.07.2026;00:00-00:30;2,0\n15.07.2026;00:30-01:00;-3,0\n",
    "year, month and day": "Year,Month,Day,Time,kW\n2026,7,15,0:00,2\n2026,7,15,0:30,-3\n",
    "hour, minute and AM": "Date,Hour,Minute,AM/PM,kW\n2026-07-15,12,0,AM,2\n2026-07-15,12,30,AM,-3\n",
    "a row of units": f"time,Energy\n[dd.MM.yyyy],[Wh]\n{A},1000\n{B},-1500\n",
    "a forecast and a limit": f"time,Load Forecast (kW),Actual Load (kW),export_limit_kw\n{A},9,2,5\n{B},9,-3,5\n",
    "a spelled-out unit": f"time,Energy (kW-hr)\n{A},1\n{B},-1.5\n",
    "day and night": f"time,Day kWh,Night kWh\n{A},0,1\n{B},-1.5,0\n",
    "a marker": f"{PLAIN}{C},-9999\n",
    "a tariff called solar": f"site,tariff,time,kw\nx,Solar,{A},2\nx,Solar,{B},-3\n",
    "an unnamed index": PLAIN.replace("time", ""),
    "no header": f"{A},2 kW\n{B},-3 kW\n",
    "nanoseconds": "name,time,kw\npower,1784073600000000000,2\npower,1784075400000000000,-3\n",
    "Enedis": f"PRM;Date de debut;Unite\n1;15/07/2026;W\nHorodate;Valeur\n{B};2000\n{C};-3000\n",
    "Eloverblik": "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Kvalitet\n"
    "5;15-07-2026 00:00:00;15-07-2026 00:30:00;1,0;KWH;Målt\n"
    "5;15-07-2026 00:30:00;15-07-2026 01:00:00;-1,5;KWH;Målt\n",
    "Elhub": f"Fra,Til,KWH 30 Forbruk\n{A},{B},1\n{B},{C},-1.5\n",
    "Fingrid": "Mittauspisteen tunnus;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;Määrä\n"
    f"6;PT30M;kWh;BN01;{A};1,0\n6;PT30M;kWh;BN02;{B};1,5\n",
    "E-REDES": "Data;Hora;Consumo registado (kW)\n2026/07/15;00:30;2\n2026/07/15;01:00;-3\n",
    "Octopus": f"Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End\n1,30,{A},{B}\n-1.5,0,{B},{C}\n",
    "a column for each time": f"entity_id,type,unit,{A},{B},{C}\n"
    "a,grid_consumption,kWh,1,0,\nb,grid_return,kWh,0,1.5,\nc,solar_production,kWh,1,4,\n",
    "zip": zipped(a_csv=PLAIN, readme_txt="Notes"),
    "Duke Energy": "<entry><content><IntervalBlock><interval><unitOfMeasure>kWH</unitOfMeasure>"
    "<secondsPerInterval>1800</secondsPerInterval></interval>"
    + "".join(
        f"<IntervalReading><start>{1784073600 + s}</start><value>{v}</value></IntervalReading>"
        for s, v in ((0, 1), (1800, -1.5))
    )
    + "</IntervalBlock></content></entry>",
}


@pytest.fixture
def bring(offline):
    return lambda content, *options: offline.cli("import", "readings", offline.write("file", content), *options)


@pytest.mark.parametrize("shape", READ)
def test_it_is_read(offline, bring, shape):
    ran = bring(READ[shape], "--customer", "c1")
    assert offline.exported() == EXPECTED, ran


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (f"time,feeder,kw\n{A},x,2\n{A},y,7\n{B},x,-3\n{B},y,7\n", "differ in 'feeder'"),
        (by_kind("kind", "Haus", "Export"), "not clear which are load"),
        (f"time,Load kW,Demand kW\n{A},2,9\n{B},-3,9\n", "which column holds the load"),
        (f"time,Import kW,Solar kW\n{A},2,9\n{B},-3,9\n", "already part of"),
        (f"seen,saved,kw\n{A},{C},2\n{B},{C},-3\n", "holds the time"),
        (PLAIN.replace("kw\n", "kw\n" + f"{A},8\n{B},8\n" * 2), "corrections or parts"),
        (f"time,Bezug (kW),Lieferung (kW)\n{A},2,0\n{B},-3,1\n", "which column holds the load"),
        (f"time,kw,Multiplier\n{A},0.5,4\n{B},-0.75,4\n", "--scale"),
        (by_kind("Direction", "I", "X"), "say which is export"),
        (PLAIN.replace("kw", "value"), "power or energy"),
        (zipped(a_csv=PLAIN, b_csv=PLAIN), "--member"),
    ],
    ids=range(11),
)
def test_a_refusal_prints_a_command_that_works(offline, bring, content, words):
    ran = bring(content, "--customer", "c1")
    assert (ran.code, words in ran.err, offline.exported()) == (65, True, {}), ran
    assert cli(*shlex.split(ran.err.split("try: curtaild")[1].splitlines()[0])).code == 0
    assert offline.exported() == EXPECTED


def test_options_read_any_table(offline, bring):
    content = f"q,r,s,t,u,v\n{A},c1,x,1,1,0\n{A},c1,y,9,9,9\n{B},c1,x,0,0,3\n"
    bring(content, *shlex.split("--time q --customer-column 2 --where s=x --value t --value u --export v --unit kW"))
    assert offline.exported() == EXPECTED


def test_parquet(offline, bring):
    pyarrow, out = pytest.importorskip("pyarrow"), io.BytesIO()
    stamps = [datetime.fromisoformat(stamp).replace(tzinfo=UTC) for stamp in (A, B)]
    pytest.importorskip("pyarrow.parquet").write_table(pyarrow.table({"time": stamps, "kw": [2.0, -3.0]}), out)
    bring(out.getvalue(), "--customer", "c1")
    assert offline.exported() == EXPECTED


def hourly(header, row):
    return header + "\n" + "".join(row(hour) + "\n" for hour in range(24))


@pytest.mark.parametrize(
    "content",
    [
        hourly("Date,Hour,kWh", lambda h: f"2026-07-15,{h + 1},{h % 5}"),
        hourly("Date,Hour,kWh", lambda h: f"2026-07-15,{h},{h % 5}"),
        hourly("Date,Time,kWh", lambda h: f"2026-07-15,{h + 1}:00,{h % 5}"),
        hourly("Date,End Time,kWh", lambda h: f"2026-07-15,{(h + 1) % 24:02}:00,{h % 5}"),
        hourly("Date,Time,kWh", lambda h: f"2026-07-15,{100 * h},{h % 5}"),
        hourly("time,kWh", lambda h: f"2026-07-15 {h}:00,{7000 + sum(n % 5 for n in range(h))}")
        + "2026-07-16 0:00,7046\n",
    ],
    ids=["hours from 1", "hours from 0", "to 24:00", "to 00:00", "HHMM", "a register"],
)
def test_a_day_of_hours(offline, bring, content):
    bring(content, "--customer", "c1")
    assert list(offline.exported().values())[::4] == [hour % 5 for hour in range(24)]
    assert min(offline.exported())[1] == "2026-07-15T00:00:00+00:00"


@pytest.mark.parametrize(("day", "periods"), [("2026-03-29", 46), ("2026-10-25", 50)])
def test_periods_count_from_midnight_when_the_clock_changes(offline, bring, day, periods):
    offline.configure(zone="Europe/London")
    bring("Date,Period,kW\n" + "".join(f"{day},{n + 1},{n % 7}\n" for n in range(periods)), "--customer", "c1")
    assert list(offline.exported().values())[::2] == [n % 7 for n in range(periods)]


def test_a_wide_table_keeps_every_site_and_lists_what_it_leaves_out(offline, bring):
    ran = bring(f"time,Power Plant,Unit 4,Price Center,Outside Temp,Total\n{A},1,2,3,30,6\n", "--unit", "kW")
    assert {name: kw for (name, _), kw in offline.exported().items()} == {
        "Power Plant": 1,
        "Unit 4": 2,
        "Price Center": 3,
    }
    assert "'Outside Temp': no electric load" in ran.out
    assert "'Total': a total" in ran.out


def test_a_meter_that_is_missing_from_a_sum_leaves_a_gap(offline, bring):
    bring(hourly("time,L1 kW,L2 kW", lambda h: f"2026-07-15 {h}:00,1,{'' if h == 5 else 1}"), "--customer", "c1")
    assert list(offline.exported().values()) == [2] * 92


@pytest.mark.parametrize(("kw", "words"), [(5000, "max_kw"), (0.1, "claims to shed"), (3, "in what is stored")])
def test_what_defies_common_sense_is_stored_only_by_force(offline, bring, kw, words):
    offline.write("customers.csv", "customer,strategy,expected_kw,max_kw\nc1,off,30,900\n")
    bring(hourly("time,kw", lambda h: f"2026-07-14 {h}:00,100"), "--customer", "c1")
    content = hourly("time,kw", lambda h: f"2026-07-15 {h}:00,{kw}")
    ran = bring(content, "--customer", "c1")
    assert (ran.code, words in ran.err, len(offline.exported())) == (65, True, 96), ran
    bring(content, "--customer", "c1", "--force")
    assert len(offline.exported()) == 192


def test_ids_that_look_alike_are_pointed_out(bring):
    assert "differ only in case" in bring(f"site,time,kw\nc1,{A},1\nC1,{B},1\n").out
