"""The real engine and store through a stormy day, under a configuration that the seed draws too.

To replay a failure: `pytest "tests/service/test_fault_simulation.py::test_seed[17]"` with CURTAILD_SEEDS above it.
"""

import os
import tempfile
from pathlib import Path

import pytest

from curtaild.log import Log, configure_logging
from tests.service.simulated import checks
from tests.service.simulated.day import Day

SEEDS = int(os.environ.get("CURTAILD_SEEDS", "200"))
FOUND_FAULTS = {776, 1292, 1438, 1719, 3176, 10946, 11710}  # in longer runs


def play(seed, crashes, store_url=None):
    configure_logging(Log(level="error"))
    # Memory, where there is some to use: a crash here is an exception, so syncing a disk proves nothing.
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        return Day(seed, Path(folder), crashes, checks.check_status, store_url).run()


@pytest.mark.parametrize("seed", sorted({*range(SEEDS), *FOUND_FAULTS}))
def test_seed(seed):
    day = play(seed, crashes=0.06)
    for name in day.premises:
        checks.check_rules(day, name)
    for event in day.statuses:
        checks.check_settlement(day, event)
    checks.check_no_pile_up(day)
    checks.check_capacity(day)
    if seed % 20 == 0:
        calm = play(seed, crashes=0)
        assert (day.commands, day.statuses) == (calm.commands, calm.statuses)


@pytest.mark.parametrize("seed", range(6))
def test_postgres_decides_as_sqlite_does(seed, postgres_url):
    there, here = play(seed, 0.06, postgres_url), play(seed, 0.06)
    assert (there.commands, there.statuses, there.reports) == (here.commands, here.statuses, here.reports)
