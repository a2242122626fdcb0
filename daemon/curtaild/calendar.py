"""The interval grid and the portfolio's days.

Time is epoch seconds. A slot numbers an interval since the epoch, a day is a local date's ordinal,
and a position numbers an interval by the wall clock within its day.
"""

import math
from collections.abc import Container
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from curtaild.arrays import Ints

MINUTE = 60
HOUR = 3600
DAY = 86400
_EPOCH_DAY = date(1970, 1, 1).toordinal()


PeriodLength = Literal["day", "month", "year"]


class Period(NamedTuple):
    start: int
    end: int


class Hours(NamedTuple):
    """Seconds into the day, by the wall clock. They may run over midnight."""

    from_s: int
    to_s: int


class Calendar:
    def __init__(self, zone: ZoneInfo, interval_s: int = 900, holidays: Container[date] = ()) -> None:
        self.zone, self.interval_s, self.holidays = zone, interval_s, holidays
        self.per_day = DAY // interval_s
        # Hourly intervals in India start on the local hour. A fixed date keeps stored slots stable.
        self.shift_s = self._offset_s(1_600_000_000) % interval_s
        self._located = lru_cache(maxsize=16)(self._locate)
        self._day_table = lru_cache(maxsize=512)(self._build_day_table)

    def _offset_s(self, moment: float) -> int:
        offset = self.local(moment).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def local(self, moment: float) -> datetime:
        return datetime.fromtimestamp(moment, self.zone)

    def slot(self, moment: float) -> int:
        return int((moment + self.shift_s) // self.interval_s)

    def slots(self, start: float, end: float) -> range:
        """Every slot that [start, end) touches."""
        first = self.slot(start)
        return range(first, self.count(end + self.shift_s) if end > start else first)

    def start(self, slot: int) -> int:
        return slot * self.interval_s - self.shift_s

    def edges(self, slots: range) -> Ints:
        return np.arange(slots.start, slots.stop + 1) * self.interval_s - self.shift_s

    def count(self, seconds: float) -> int:
        """How many intervals it takes to cover `seconds`."""
        return math.ceil(seconds / self.interval_s)

    def day(self, moment: float) -> int:
        return self.local(moment).toordinal()

    def at(self, day: int, wall_s: int) -> int:
        return int((datetime.combine(date.fromordinal(day), time(), self.zone) + timedelta(seconds=wall_s)).timestamp())

    def window(self, day: int, hours: Hours) -> Period:
        """Those hours, beginning on `day`."""
        last_day = day if hours.to_s > hours.from_s else day + 1
        return Period(self.at(day, hours.from_s), self.at(last_day, hours.to_s))

    def midnight(self, day: int) -> int:
        return self.at(day, 0)

    def period(self, moment: int, length: PeriodLength) -> Period:
        """The local day, month or year in which `moment` lies."""
        today = self.local(moment).date()
        if length == "day":
            first, following = today, today + timedelta(days=1)
        elif length == "month":
            first = today.replace(day=1)
            following = (first + timedelta(days=31)).replace(day=1)
        else:
            first, following = date(today.year, 1, 1), date(today.year + 1, 1, 1)
        return Period(self.midnight(first.toordinal()), self.midnight(following.toordinal()))

    def is_working(self, day: int) -> bool:
        when = date.fromordinal(day)
        return when.weekday() < 5 and when not in self.holidays

    def wall(self, moments: Ints) -> tuple[Ints, Ints]:
        """The local day of each moment, and its seconds by the wall clock."""
        quarters, which = np.unique(moments // 900, return_inverse=True)
        offsets = np.array([self._offset_s(quarter * 900) for quarter in quarters.tolist()], int)
        days, seconds = np.divmod(moments + offsets[which], DAY)
        return days + _EPOCH_DAY, seconds

    def locate(self, slots: range) -> tuple[Ints, Ints]:
        """The day and position of each slot. The arrays are shared."""
        return self._located(slots)

    def _locate(self, slots: range) -> tuple[Ints, Ints]:
        days, seconds = self.wall(self.edges(slots)[:-1])
        return days, seconds // self.interval_s

    def day_table(self, day: int) -> tuple[range, Ints]:
        """A day's slots, and which of them stands at each position (-1 in a skipped hour)."""
        return self._day_table(day)

    def _build_day_table(self, day: int) -> tuple[range, Ints]:
        slots = range(self.slot(self.midnight(day)), self.slot(self.midnight(day + 1)))
        positions, first = np.unique(self.locate(slots)[1], return_index=True)
        rows = np.full(self.per_day, -1)
        rows[positions] = first
        return slots, rows
