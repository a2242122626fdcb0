"""ISO 8601 durations, as both versions write them."""

import re

from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.parsing.errors import quoted
from curtaild.triggers.openadr.timeline import FOREVER

_DURATION = re.compile(
    r"(?:(-)|\+)?P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?"
)
_PART_S = (365 * DAY, 30 * DAY, 7 * DAY, DAY, HOUR, MINUTE, 1)


def duration_s(text: str) -> int:
    if not (match := _DURATION.fullmatch(text.upper())) or not any(match.groups()[1:]):
        raise ValueError(f"{quoted(text)} is not an ISO 8601 duration")
    seconds = sum(float(part or 0) * unit for part, unit in zip(match.groups()[1:], _PART_S, strict=True))
    return (-1 if match[1] else 1) * (FOREVER if seconds > 100 * _PART_S[0] else round(seconds))
