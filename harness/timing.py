"""The day on which tests are set, and waiting."""

import time
from datetime import UTC, datetime, timedelta

NOON = datetime(2026, 7, 15, 12, tzinfo=UTC)  # a Wednesday
T0 = int(NOON.timestamp())


def at(minutes, origin=NOON):
    return (origin + timedelta(minutes=minutes)).isoformat()


def from_now(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def wait_for(condition, what="the condition", seconds=40):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.005)
    return result
