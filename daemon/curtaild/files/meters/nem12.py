"""NEM12, the Australian market's interval data. Its days are in market time, UTC+10, all year."""

from datetime import datetime
from itertools import chain
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from curtaild.arrays import Floats
from curtaild.files.meters.metered import ImportOptions, Metered, Remarks
from curtaild.files.tables import Table
from curtaild.parsing import times
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.units import TO_KILO, UNITS

_MARKET_TIME = ZoneInfo("Etc/GMT-10")
_SIGNS = {"E": 1, "B": -1}  # the suffix's letter: to the site, and from it


class _Day(NamedTuple):
    channel: int
    date: str
    line: int
    step_s: int
    kwh: Floats


def is_header(row: list[str]) -> bool:
    """The 100 record or, as some retailers leave that out, the first 200 record."""
    opening = len(row) > 1 and row[0] == "100" and row[1].upper() in ("NEM12", "NEM13")
    return opening or (len(row) > 8 and row[0] == "200" and row[8].isdecimal() and row[4][:1].isalpha())


def read_nem12(table: Table, options: ImportOptions) -> Metered:
    if table.header[1].upper() == "NEM13":
        raise BadInput(f"{table.name}: NEM13 holds accumulated reads; ask the retailer for interval data (NEM12)")
    remarks, zone = Remarks(notes=table.notes), options.file_zone or _MARKET_TIME
    channels: dict[tuple[str, str], int] = {}
    days: list[_Day] = []
    channel, scale, step_s, unused, ended, latest = -1, 0.0, 0, "", False, None
    for line, row in chain([(table.header_line, table.header)], table.rows):
        row = [cell.strip() for cell in row]
        record = row[0] if row else ""
        try:
            if record == "200":
                nmi, suffix, unit, step_s = (row[1], row[4].upper(), UNITS.get(row[7].lower(), ""), int(row[8]) * 60)
                sign = _SIGNS.get(suffix[0]) if unit.endswith("h") and 0 < step_s <= 3600 else None
                unused = "" if sign else f"channel {suffix} ({row[7] or 'no unit'}) is not real energy"
                channel, scale = (channels.setdefault((nmi, suffix), len(channels)), (sign or 0) * TO_KILO.get(unit, 0))
            elif record == "300" and unused:
                remarks.leave_out(unused, 1, f"line {line}")
                latest = None
            elif record == "300":
                count = 86400 // step_s
                quality = "".join(row[2 + count : 3 + count]).upper() or "A"
                if len(row) < 2 + count or not quality[0].isalpha():
                    raise ValueError
                latest = table.numbers.read(row[2 : 2 + count], [line] * count) * (
                    np.nan if quality[0] == "N" else scale
                )
                days.append(_Day(channel, row[1], line, step_s, latest))
            elif record == "400" and latest is not None and row[3].upper().startswith("N"):
                latest[int(row[1]) - 1 : int(row[2])] = np.nan
            ended = record == "900" or (ended and record not in ("200", "300"))
        except (IndexError, ValueError, ZeroDivisionError):
            raise BadInput(
                f"{table.at(line)}: this {record} record is incomplete, or does not fit its 200 record"
            ) from None
        if line % 1000 == 0:
            table.tick()
    if not ended:
        remarks.notes.append("the closing 900 record is missing, so the file may be cut short")

    dates = times.parse_all([day.date for day in days], [table.at(day.line) for day in days], options.dialect, "dmy")
    columns: list[list[Floats]] = [[np.empty(0)] for _ in range(4)]
    for (channel, text, line, step, kwh), midnight in zip(days, dates, strict=True):
        if midnight is None or midnight < datetime(2000, 1, 1, tzinfo=midnight.tzinfo):
            raise BadInput(f"{table.at(line)}: {quoted(text)} is not a date from 2000 on")
        known = np.flatnonzero(~np.isnan(kwh))
        remarks.leave_out("marked null, or not a number", len(kwh) - len(known), f"line {line}")
        starts = midnight.replace(tzinfo=zone).timestamp() + step * known
        for column, part in zip(
            columns, (np.full(len(known), channel), starts, kwh[known], np.full(len(known), step)), strict=True
        ):
            column.append(part)
    numbers, start, value, seconds = map(np.concatenate, columns)
    name = "UTC+10, market time" if zone is _MARKET_TIME else zone.key
    return Metered(
        "NEM12", "kWh", name, [nmi for nmi, _ in channels], numbers.astype(int), start, value, remarks, seconds
    )
