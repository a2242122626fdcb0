"""From a file's rows to interval means, keeping their energy."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR, Calendar
from curtaild.files.meters.metered import Metered
from curtaild.metering import series
from curtaild.parsing.times import EARLIEST, LATEST

_LONGEST_STEP_S = 2 * HOUR
_STEADY_RUN = 8  # so many equal spacings in a row are a step of their own, and not gaps
_MOST_KW = 1e12


@dataclass
class Resampler:
    metered: Metered
    calendar: Calendar
    step_s: int | None
    steps: Counter[float] = field(default_factory=Counter)
    oddities: Counter[str] = field(default_factory=Counter)

    def customer(self, channels: list[Ints]) -> tuple[Ints, Floats]:
        """Slots and their mean kW, from the rows of each of one customer's channels."""
        slots, kw = (np.concatenate(column) for column in zip(*map(self._channel, channels), strict=True))
        slots, which = np.unique(slots, return_inverse=True)
        return slots, np.bincount(which, kw, len(slots)).astype(float)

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

    def _channel(self, rows: Ints) -> tuple[Ints, Floats]:
        metered, remarks, calendar = self.metered, self.metered.remarks, self.calendar
        start = self._starts(rows)
        sane = (start >= EARLIEST) & (start < LATEST) & (np.abs(metered.value[rows]) < _MOST_KW)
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
        counted = last | skipped | (np.roll(skipped, 1) & ~np.roll(last, 1))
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
            if (clashes := np.flatnonzero(~counted & differs)).size:
                remarks.leave_out(
                    "replaced by a later row for the same time",
                    len(clashes),
                    calendar.local(start[clashes[0]]).isoformat(),
                )
        value, start = np.bincount(moment, value * counted).astype(float), start[last]

        stated = np.full(len(start), np.nan) if metered.seconds is None else metered.seconds[rows][last]
        seconds = self._lengths(start, stated)
        fine = seconds <= _LONGEST_STEP_S
        remarks.leave_out("longer than two hours, too coarse for a baseline", int((~fine).sum()))
        start, value, seconds = (start[fine] - seconds[fine] * metered.stamped_at_end, value[fine], seconds[fine])
        self.steps.update(dict(zip(*(each.tolist() for each in np.unique(seconds, return_counts=True)), strict=True)))
        kw = value * HOUR / seconds if metered.is_energy else value

        span, slots, begins, ends = series.cut(start, start + seconds, -calendar.shift_s, calendar.interval_s)
        slots, which = np.unique(slots, return_inverse=True)
        covered = np.bincount(which, ends - begins, len(slots))
        means = np.bincount(which, (ends - begins) * kw[span], len(slots)) / covered
        known = covered >= calendar.interval_s / 2
        self.oddities["intervals are only partly covered, and have the mean of that part"] += int(
            (known & (covered < 0.99 * calendar.interval_s)).sum()
        )
        remarks.leave_out("in an interval of which less than half is covered", int((~known[which]).sum()))
        return slots[known], means[known]
