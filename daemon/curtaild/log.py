"""Logging: JSON for journald and files, plain lines for a terminal."""

import logging
import sys
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

import structlog

from curtaild.journal import with_priority
from curtaild.parsing.errors import printable
from curtaild.parsing.settings import Settings

log = structlog.get_logger()
_COLOURS = {"warning": "\x1b[33m", "error": "\x1b[31m", "critical": "\x1b[31m"}


def _line(_logger: object, _level: str, entry: Mapping[str, Any]) -> str:
    about = entry.get("event_id") or entry.get("topic")
    text = printable(f"{datetime.now():%H:%M:%S} {entry['level']:7} {f'[{about}] ' if about else ''}{entry['message']}")
    if sys.stderr.isatty() and entry["level"] in _COLOURS:
        text = f"{_COLOURS[entry['level']]}{text}\x1b[0m"
    return text + ("\n" + entry["exception"] if "exception" in entry else "")


class Log(Settings):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"
    """`auto`: text on a terminal, and JSON elsewhere."""


class _Stderr:
    """A log that cannot be written, as on a full disk, must not stop dispatch."""

    def __init__(self, *_: object) -> None:
        pass

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass

    debug = info = warning = error = critical = msg


class _Libraries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.warning(record.getMessage()[:500], library=record.name)


def configure_logging(settings: Log) -> None:
    readable = settings.format == "text" or (settings.format == "auto" and sys.stderr.isatty())
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.EventRenamer("message"),
            _line if readable else structlog.processors.JSONRenderer(),
            lambda _logger, level, text: with_priority(level, str(text)),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(settings.level),
        logger_factory=_Stderr,
    )
    logging.basicConfig(level=logging.ERROR, handlers=[_Libraries(logging.ERROR)], force=True)
    for chatty in ("mqtt", "amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
