"""`curtaild init`, and the tutorial that goes on from it."""

import os
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from harness.site import cli

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


@pytest.fixture
def history(tmp_path, monkeypatch):
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    rows = (
        f"{today - timedelta(hours=n):%FT%TZ},{200 + n % 24},{100 + 60 * (n // 24 % 3)},0\n"
        for n in range(35 * 24, 0, -1)
    )
    (tmp_path / "history.csv").write_text("Time,Library (kW),Gym (kW),=Shed (kW)\n" + "".join(rows))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_tutorials_commands_work(history):
    script = "\n".join(re.findall(r"```sh\n(.*?)```", TUTORIAL.read_text(), re.DOTALL))
    waits = "while curtaild status | grep -q 'NOT RUNNING\\|NO CONNECTION'; do sleep 0.3; kill -0 %1; done"
    script = f"trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{script.replace('sleep 5', waits)}"
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    ran = subprocess.run(["bash", "-e", "-c", script], env=environment, capture_output=True, text=True, timeout=120)
    assert ran.returncode == 0, ran.stderr
    for words in ("nine of ten", "first  active", "cancelled"):
        assert words in ran.stdout


def test_init_guesses_claims_rates_each_site_and_overwrites_nothing(history):
    ran = cli("init", "history.csv", "--timezone", "UTC", "--hours", "00:00-24:00")
    assert re.search(r"Library +35 +223.0 +211.5 +0% +32.0 +good", ran.out), ran
    assert re.search(r"=Shed .* no load then", ran.out)
    written = {name: (history / name).read_text() for name in ("curtaild.toml", "customers.csv")}
    assert "Library,shed,32,a guess" in written["customers.csv"]
    assert "\n'=Shed," in written["customers.csv"]
    assert cli("check", "--config", "curtaild.toml").err == ""
    again = cli("init", "history.csv", "--timezone", "Asia/Tokyo")
    assert (again.code, "overwrites nothing" in again.err) == (65, True)
    assert written == {name: (history / name).read_text() for name in written}


def test_a_refused_file_leaves_nothing(history):
    (history / "history.csv").write_text("time,value\n2026-07-15 12:00,1\n")
    ran = cli("init", "history.csv", "--timezone", "UTC")
    assert "try: curtaild init history.csv --timezone UTC --unit kWh" in ran.err
    assert os.listdir(history) == ["history.csv"]
