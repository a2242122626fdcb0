"""From a file's rows to interval means, keeping their energy."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR, Calendar
from curtaild.files.meters.cumulative import counts_up, energy_between
from curtaild.files.meters.metered import Metered
from curtaild.metering import series
from curtaild.parsing.errors import BadInput
from curtaild.parsing.times import EARLIEST, LATEST

_LONGEST_STEP_S = 2 * HOUR
_STEADY_RUN = 8  # so many equal spacings in a row are a step of their own, and not gaps
_MOST_KW = 1e12
_NEARLY_ALWAYS = 0.8
_MOST_REPLACED = 0.2  # of the rows


class _Rows(NamedTuple):
    """One channel's, in order of time and one for each time."""

    start: Floats
    value: Floats
    seconds: Floats  # NaN where the file does not say


class _Spread(NamedTuple):
    """How rows fall on the grid. The columns of a wide table share one."""

    slots: Ints
    row: Ints  # by piece of a row,
    slot: Ints  # its place in `slots`, or one beyond,
    weight: Floats  # and what it adds to that mean
    steps: Counter[float]
    too_long: int
    partly_covered: int
    too_little: int


@dataclass
class Resampler:
    name: str
    metered: Metered
    calendar: Calendar
    step_s: int | None
    repeats: str | None
    steps: Counter[float] = field(default_factory=Counter)
    oddities: Counter[str] = field(default_factory=Counter)
    registers: int = 0
    _last: tuple[bytes, _Spread] | None = None

    def customer(self, channels: list[tuple[int, Ints]]) -> tuple[Ints, Floats]:
        """Slots and their mean kW, from the number and the rows of each of one customer's channels."""
        ordered = [self._ordered(rows) for _, rows in channels]
        are_registers, signs = self._are_registers(ordered), self.metered.signs
        parts = []
        for (number, _), rows in zip(channels, ordered, strict=True):
            slots, kw = self._means(rows, is_register=are_registers)
            parts.append((slots, kw if signs is None else kw * signs[number]))
        return parts[0] if len(parts) == 1 else self._added(parts)

    def _are_registers(self, channels: list[_Rows]) -> bool:
        """One that counts up speaks for those beside it, which may stand still."""
        metered = self.metered
        if metered.is_register is not None or metered.signs is None:
            found = bool(metered.is_register)
        else:
            rising = [counts_up(own.value) for own in channels]
            found = any(rising) and (metered.is_energy or max(len(own.value) for own in channels) > _STEADY_RUN**2)
            wavering = any(
                (np.diff(own.value) < 0).mean() > 0.1
                for own, rises in zip(channels, rising, strict=True)
                if found and not rises and len(own.value) > 1
            )
            if found and (wavering or not metered.is_energy):
                raise BadInput(
                    f"{self.name}: "
                    + ("only some of the values" if wavering else f"the values are in {metered.unit}, but")
                    + " count up like a register",
                    try_with=[["--no-register"], ["--register", "--unit", "kWh"]],
                )
        self.registers += found
        return found

    def _added(self, parts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
        """A channel that nearly always has a value is missed where it has none. A sparse one is 0 there."""
        slots, kw = (np.concatenate(column) for column in zip(*parts, strict=True))
        slots, which = np.unique(slots, return_inverse=True)
        whole = np.ones(len(slots), bool)
        for own, _ in parts:
            present = np.isin(slots, own)
            if len(own) >= _NEARLY_ALWAYS * len(slots):
                whole &= present
        self.oddities["intervals lack one of the channels that add up, and are gaps"] += int((~whole).sum())
        return slots[whole], np.bincount(which, kw, len(slots)).astype(float)[whole]

    def _starts(self, rows: Ints) -> Floats:
        """Of two rows with one local time in the repeated hour, the later in time order is the second pass."""
        metered, start = self.metered, self.metered.start[rows]
        if metered.later is None:
            return start
        twice = np.flatnonzero(metered.later[rows] > start)
        falling = (np.diff(start) < 0).sum() > (np.diff(start) > 0).sum()
        seen: set[float] = set()
        for row in (twice[::-1] if falling else twice).tolist():
            if start[row] in seen:
                start[row] = metered.later[rows[row]]
                self.oddities["lie in the second pass of a repeated hour, and were placed there"] += 1
            seen.add(start[row])
        return start

    def _lengths(self, start: Floats, stated: Floats) -> Floats:
        """Each row's seconds. `start` is sorted and distinct."""
        gaps = np.diff(start)
        spacings, counts = np.unique(gaps[gaps <= _LONGEST_STEP_S], return_counts=True)
        if not len(gaps) or (not len(counts) and not self.metered.is_energy):
            usual = float(self.calendar.interval_s)
        else:
            usual = spacings[counts.argmax()] if counts.max(initial=0) * 4 > counts.sum() else float(np.median(gaps))
        lengths = np.full(len(start), self.step_s or usual, float)
        if len(gaps) and not self.step_s:
            run = np.cumsum(np.diff(gaps, prepend=0) != 0)
            steady = (np.bincount(run)[run] >= _STEADY_RUN) & (gaps <= HOUR)
            lengths[1:][steady] = gaps[steady]
            if not self.metered.stamped_at_end:
                lengths[:-1][steady] = gaps[steady]
        # Around a clock change, a stated end is an hour off.
        believed = (stated > 0) & (np.abs(stated - lengths) != HOUR)
        lengths = np.where(believed, stated, lengths)
        room = np.insert(gaps, 0, np.inf) if self.metered.stamped_at_end else np.append(gaps, np.inf)
        return np.asarray(np.minimum(lengths, room))

    def _ordered(self, rows: Ints) -> _Rows:
        metered, remarks, calendar = self.metered, self.metered.remarks, self.calendar
        start, value = self._starts(rows), metered.value[rows]
        sane = (start >= EARLIEST) & (start < LATEST) & (np.abs(value) < _MOST_KW)
        if metered.skipped is None and metered.seconds is not None and sane.all() and (start[1:] > start[:-1]).all():
            return _Rows(start, value, metered.seconds[rows])
        remarks.leave_out("an impossible time or value", int((~sane).sum()))
        order = np.flatnonzero(sane)[np.argsort(start[sane], kind="stable")]
        rows, start = rows[order], start[order]
        value = metered.value[rows]
        skipped = np.zeros(len(rows), bool) if metered.skipped is None else metered.skipped[rows]
        self.oddities["are stamped in an hour that the clock skipped; their energy went to the hour after"] += int(
            skipped.sum()
        )

        last = np.diff(start, append=np.inf) > 0
        moment: Ints = np.cumsum(last) - last
        counted = last | skipped | (np.roll(skipped, 1) & ~np.roll(last, 1)) | (self.repeats == "add")
        if not counted.all():
            # On the day the clock changes, downloads repeat stamps for energy that really was used.
            for row in np.flatnonzero(~counted).tolist():
                day = calendar.day(start[row])
                if (
                    metered.is_energy
                    and len(calendar.day_table(day)[0]) != calendar.per_day
                    and value[row] != value[row + 1]
                ):
                    counted[row] = True
                    self.oddities["repeat a time on a clock-change day; their energy was added"] += 1
            differs = value != value[last][moment]
            remarks.leave_out("repeated", int((~counted & ~differs).sum()))
            clashes = np.flatnonzero(~counted & differs)
            if self.repeats is None and len(clashes) > max(_MOST_REPLACED * len(rows), 3):
                raise BadInput(
                    f"{self.name}: {len(clashes):,} rows share a time with another and differ in value, the first at "
                    f"{calendar.local(start[clashes[0]]).isoformat()}: name the columns of the time with --time, "
                    "or say whether such rows are corrections or parts",
                    try_with=[["--repeats", "last"], ["--repeats", "add"]],
                )
            if len(clashes):
                remarks.leave_out(
                    "replaced by a later row for the same time",
                    len(clashes),
                    calendar.local(start[clashes[0]]).isoformat(),
                )
        value, start = np.bincount(moment, value * counted).astype(float), start[last]

        stated = np.full(len(start), np.nan) if metered.seconds is None else metered.seconds[rows][last]
        return _Rows(start, value, stated)

    def _means(self, rows: _Rows, *, is_register: bool) -> tuple[Ints, Floats]:
        remarks, (start, value, stated) = self.metered.remarks, rows
        if is_register:
            start, stated, value = energy_between(start, value, remarks)
        key = start.tobytes() + stated.tobytes() + bytes(is_register)
        if self._last is None or self._last[0] != key:
            self._last = key, self._spread(start, stated, is_register=is_register)
        spread = self._last[1]
        self.steps.update(spread.steps)
        remarks.leave_out("longer than two hours, too coarse for a baseline", spread.too_long)
        remarks.leave_out("in an interval of which less than half is covered", spread.too_little)
        self.oddities["intervals are only partly covered, and have the mean of that part"] += spread.partly_covered
        return spread.slots, np.bincount(spread.slot, spread.weight * value[spread.row], len(spread.slots) + 1)[:-1]

    def _spread(self, start: Floats, stated: Floats, *, is_register: bool) -> _Spread:
        metered, calendar = self.metered, self.calendar
        seconds = stated if is_register else self._lengths(start, stated)
        if metered.on_change and len(start) > 1:
            seconds = np.append(np.diff(start), seconds[-1]).clip(None, _LONGEST_STEP_S)
        fine = np.flatnonzero(seconds <= _LONGEST_STEP_S)
        start, seconds = start[fine] - seconds[fine] * (metered.stamped_at_end and not is_register), seconds[fine]
        span, slots, begins, ends = series.cut(start, start + seconds, -calendar.shift_s, calendar.interval_s)
        slots, which = np.unique(slots, return_inverse=True)
        covered = np.bincount(which, ends - begins, len(slots))
        known = covered >= calendar.interval_s / 2
        return _Spread(
            slots=slots[known],
            row=fine[span],
            slot=np.where(known, known.cumsum() - 1, known.sum())[which],
            weight=(ends - begins) / covered[which] * (HOUR / seconds[span] if metered.is_energy else 1),
            steps=Counter(dict(zip(*(each.tolist() for each in np.unique(seconds, return_counts=True)), strict=True))),
            too_long=len(stated) - len(fine),
            partly_covered=int((known & (covered < 0.99 * calendar.interval_s)).sum()),
            too_little=int((~known[which]).sum()),
        )
