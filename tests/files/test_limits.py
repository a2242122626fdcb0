"""Files past the limits are refused, in little memory."""

import gzip
import io
import resource
import subprocess
import zipfile

import openpyxl
import pytest

from curtaild.files import limits
from harness.site import CURTAILD

HEAD = b"customer,timestamp,kw\n"


def workbook_with(sheet):
    openpyxl.Workbook().save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, sheet if "sheet1" in name else old.read(name))
    return out.getvalue()


TOO_MUCH = {
    "a line has over": lambda: gzip.compress(HEAD) + gzip.compress(b"x" * (1 << 20)) * 900,
    "unpacks to over": lambda: gzip.compress(HEAD) + gzip.compress(b"c1,1784131200,1\n" * 65536) * 1100,
    "columns, and the limit": lambda: b"time" + b",x" * limits.MOST_COLUMNS,
    "nested over": lambda: gzip.compress(b"<a>" * 20_000_000, 1),
    "an XML element has over": lambda: gzip.compress(b"<a>") + gzip.compress(b"x" * (1 << 20)) * 900,
    "a sheet has over": lambda: workbook_with('<worksheet><sheetData><row r="2000000000"/></sheetData></worksheet>'),
}


@pytest.mark.parametrize("words", TOO_MUCH)
def test_it_is_refused_under_a_memory_cap(offline, words):
    ran = subprocess.run(
        [*CURTAILD, "import", "readings", offline.write("file", TOO_MUCH[words]()), "--config", offline.config],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (ran.returncode, words in ran.stderr) == (65, True), ran.stderr


def test_thousands_of_columns(offline):
    names = [f"site {n}" for n in range(5000)]
    rows = [["time", *names], *([f"2026-07-15 12:{minute}", *map(str, range(5000))] for minute in ("00", "15"))]
    offline.cli("import", "readings", offline.write("file", "\n".join(map(",".join, rows))), "--unit", "kW")
    assert offline.exported()["site 4999", "2026-07-15T12:15:00+00:00"] == 4999
