"""Priorities for the lines that go to systemd's journal (sd-daemon(3))."""

import os
from functools import cache

_PRIORITIES = {"critical": 2, "error": 3, "exception": 3, "warning": 4, "info": 6, "debug": 7}


@cache
def _writes_to_journal() -> bool:
    """The variable is inherited by children whose output goes elsewhere, so it is held against the stream."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def with_priority(level: str, text: str) -> str:
    if not _writes_to_journal():
        return text
    return "\n".join(f"<{_PRIORITIES[level]}>{line}" for line in text.split("\n"))
