"""Reading meter files, beside Python's csv module; and how long a daemon's commit waits for a large import."""

import csv
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

from curtaild.calendar import Calendar
from curtaild.files.meters.metered import ImportOptions
from curtaild.files.meters.reader import read_meter_file
from curtaild.store.database import FILE_NAME

START = 1784073600
UTC = ZoneInfo("UTC")


def wide(path, customers, rows):
    with path.open("w") as file:
        file.write("time," + ",".join(f"c{n} (kW)" for n in range(customers)) + "\n")
        for row in range(rows):
            file.write(f"{START + 900 * row}," + ",".join(str((n + row) % 7) for n in range(customers)) + "\n")
    return path


def long(path, customers, rows):
    with path.open("w") as file:
        file.write("customer,timestamp,kw\n")
        for n in range(customers):
            file.writelines(f"c{n},{START + 900 * row},{(n + row) % 7}.25\n" for row in range(rows))
    return path


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def split_with_csv(path):
    with path.open(newline="") as file:
        return [float(cell) for row in csv.reader(file) for cell in row if cell[0].isdigit()]


def compare(name, path, values):
    own = seconds(lambda: read_meter_file(path, Calendar(UTC), ImportOptions(UTC)))
    peer = seconds(lambda: split_with_csv(path))
    print(f"| {name} | {own:.1f} | {1e6 * own / values:.1f} | {own / peer:.0f} |", flush=True)


def longest_wait_s(folder, path):
    """Of a writer that commits every 20 ms, as a busy daemon does."""
    (folder / "curtaild.toml").write_text('timezone = "UTC"\ncustomers = "customers.csv"\n')
    (folder / "customers.csv").write_text("customer,strategy,expected_kw\nc0,off,1\n")
    command, longest = [sys.executable, "-m", "curtaild", "import", "readings"], 0.0
    subprocess.run([*command, wide(folder / "first.csv", 2, 2)], cwd=folder, check=True, capture_output=True)
    with (
        closing(sqlite3.connect(folder / "state" / FILE_NAME, timeout=60, isolation_level=None)) as writer,
        subprocess.Popen([*command, path], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process,
    ):
        while process.poll() is None:
            longest = max(longest, seconds(lambda: writer.executescript("BEGIN IMMEDIATE; COMMIT")))
            time.sleep(0.02)
    assert process.returncode == 0
    return longest


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("| file | seconds | µs for each value | times the csv module |\n|---|---|---|---|")
        for customers in (1000, 10_000, 100_000):
            compare(f"{customers:,} columns, 4 rows", wide(folder / "file.csv", customers, 4), 4 * customers)
        compare("Long, 2 million rows", long(folder / "file.csv", 200, 10_000), 2_000_000)
        waited_s = longest_wait_s(folder, wide(folder / "file.csv", 1000, 15_000))
        print(f"\nBeside an import of 15 million values, a commit waited at most {waited_s:.2f} s.")
