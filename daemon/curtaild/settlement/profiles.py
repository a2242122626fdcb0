"""Each day's baselines and usual loads, worked out from past days and kept for a while.

The cache is a pure function of the history and the days called, so a restart changes no result.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records
from curtaild.estimation.usual_load import learn_usual_load
from curtaild.metering import series
from curtaild.metering.history import BLOCK, LoadHistory, split_blocks
from curtaild.metering.readings import MEAN
from curtaild.metering.screening import believable
from curtaild.settlement.baseline import BaselineRule, average_days

_SPARE_DAYS = 2  # stand in for gaps in the newer days
_LEAST_DAYS = 8  # to see how the load varies, even where the baseline takes fewer
_CACHED_DAYS = 4
_AT_ONCE = 250  # customers: their working arrays then fit in the processor's cache


class Curve(Protocol):
    """Positions x customers, in memory or on a shelf. Reading it may raise Unshelved."""

    def __getitem__(self, positions: Ints, /) -> Floats: ...


class Unshelved(Exception):
    """A profile has gone from its shelf."""


@dataclass(frozen=True)
class Profile:
    """One block of customers on one kind of day."""

    baseline_kw: Curve
    load_kw: Curve
    drift_kw: Curve
    jitter_kw: Curve
    noise_share: Floats
    lowest_kw: Floats
    highest_kw: Floats
    highest_usual_kw: Floats
    floor_kw: Floats  # a typical day's lowest load
    daytime_kw: Floats
    exports: Bools
    days_used: Ints  # customers last; 0 pads
    like_days: Bools  # False where the baseline fell back on days of the other kind


class Shelf(Protocol):
    """Keeps profiles out of memory, and over a restart. A `fingerprint` covers all that one was worked out from."""

    def get(self, block: int, name: str, fingerprint: str) -> Profile | None: ...

    def put(self, block: int, name: str, fingerprint: str, profile: Profile) -> Profile: ...


class _Key(NamedTuple):
    block: int
    before_day: int
    working: bool
    ranked_by: tuple[int, ...]


class Profiles:
    def __init__(
        self, history: LoadHistory, rule: BaselineRule, called_on: Callable[[int], Bools], deepest_kw: Floats
    ) -> None:
        self._deepest_kw = deepest_kw
        self.history, self.calendar, self.rule, self._called_on = history, history.calendar, rule, called_on
        self.today = 0
        self.shelf: Shelf | None = None
        self._cache: OrderedDict[_Key, Profile] = OrderedDict()

    def _key(self, block: int, day: int, ranked_by: tuple[int, ...] = ()) -> _Key:
        ranking = ranked_by if self.rule.ranks_days else ()
        return _Key(block, min(day, self.today), self.calendar.is_working(day), ranking)

    def get(self, block: int, day: int, ranked_by: tuple[int, ...] = ()) -> Profile:
        key = self._key(block, day, ranked_by)
        if key not in self._cache:
            self._cache[key] = self._from_shelf(key, self.shelf) if self.shelf else self._build(key)
            while len(self._cache) > _CACHED_DAYS * len(self.history.blocks):
                self._cache.popitem(last=False)
        self._cache.move_to_end(key)
        return self._cache[key]

    def _from_shelf(self, key: _Key, shelf: Shelf) -> Profile:
        days = range(key.before_day - self.rule.lookback_days, key.before_day)
        slots = self.calendar.slots(self.calendar.midnight(days.start), self.calendar.midnight(days.stop))
        digest = hashlib.sha256(self.history.fingerprint(key.block, slots))
        about = key, self.rule, self.calendar.zone.key, slots, list(map(self.calendar.is_working, days))
        digest.update(repr(about).encode())
        for day in days:
            digest.update(self._called_on(day)[key.block * BLOCK :][:BLOCK].tobytes())
        name = f"{key.before_day}-{key.working:d}-{hashlib.sha256(repr(key.ranked_by).encode()).hexdigest()[:8]}"
        place = key.block, name, digest.hexdigest()[:32]
        return shelf.get(*place) or shelf.put(*place, self._build(key))

    def _curve(self, name: str, positions: Ints, block: int, day: int, ranked_by: tuple[int, ...]) -> Floats:
        try:
            curve: Floats = getattr(self.get(block, day, ranked_by), name)[positions]
        except Unshelved:
            del self._cache[self._key(block, day, ranked_by)]
            curve = getattr(self.get(block, day, ranked_by), name)[positions]
        return curve

    def cached(self, block: int, day: int) -> Profile | None:
        return self._cache.get(self._key(block, day))

    def inherit(self, other: "Profiles") -> None:
        """Keep what was worked out under the same rule, for the blocks that have not grown."""
        self._cache |= {
            key: own for key, own in other._cache.items() if len(own.exports) == self.history.width(key.block)
        }

    def forget(self, touched: dict[int, range] | None = None) -> None:
        """Drop what rests on the `touched` slots of each block, or everything."""
        first_day = {b: self.calendar.day(self.calendar.start(s.start)) for b, s in (touched or {}).items()}
        if touched is None or min(first_day.values(), default=self.today) < self.today:
            for key in list(self._cache):
                if touched is None or first_day.get(key.block, key.before_day) < key.before_day:
                    del self._cache[key]

    def curves(
        self, names: Iterable[str], slots: range, customers: Ints, ranked_by: tuple[int, ...] = ()
    ) -> list[Floats]:
        """The named curves, each slots x `customers`, which are sorted."""
        days, positions = self.calendar.locate(slots)
        result = {name: np.empty((len(slots), len(customers)), np.float32) for name in names}
        blocks = split_blocks(customers)
        for day in np.unique(days).tolist():
            rows = np.flatnonzero(days == day)
            for block, place, columns in blocks:
                for name, curve in result.items():
                    own = self._curve(name, positions[rows], block, day, ranked_by)
                    curve[rows[0] : rows[-1] + 1, place] = own[:, columns]
        return list(result.values())

    def figures(self, name: str, day: int, customers: Ints, ranked_by: tuple[int, ...] = ()) -> np.ndarray:
        """One of the profile's figures, for `customers`, which are sorted."""
        parts = [getattr(self.get(b, day, ranked_by), name)[..., columns] for b, _, columns in split_blocks(customers)]
        return np.concatenate(parts, axis=-1) if parts else np.empty(0)

    def metered(self, slots: range, customers: Ints, day: int) -> Floats:
        """The stored means, less those that cannot be believed on `day`."""
        return self.screened(self.history.read(slots, customers), customers, day)

    def screened(self, kw: Floats, customers: Ints, day: int) -> Floats:
        low, high, floor = (self.figures(name, day, customers) for name in ("lowest_kw", "highest_kw", "floor_kw"))
        # Exactly 0 kW, from a customer that cannot shed half of its lowest load, is a dead or frozen meter.
        kw[(kw < low) | (kw > high) | ((kw == 0) & (floor > 2 * self._deepest_kw[customers]))] = np.nan
        return kw

    def fit_for_baseline(self, kw: Floats, customers: Ints, day: int) -> Floats:
        return np.where(kw > self.figures("highest_usual_kw", day, customers), np.nan, kw)

    def count_spikes(self, readings: Records) -> None:
        """Count the means that `screened` will leave out, where today's limits are at hand."""
        means = readings[(readings["kind"] == MEAN) & (readings["channels"] == 1)]
        blocks, columns = np.divmod(means["customer"], BLOCK)
        limits = np.full((2, len(self.history.blocks), BLOCK), np.array([-np.inf, np.inf])[:, None, None])
        for block in np.flatnonzero(np.bincount(blocks)).tolist():
            if profile := self.cached(block, self.today):
                limits[:, block, : len(profile.lowest_kw)] = profile.lowest_kw, profile.highest_kw
        low, high = limits[:, blocks, columns]
        self.history.faults["spike"] += int(((means["value"] < low) | (means["value"] > high)).sum())

    def _build(self, key: _Key) -> Profile:
        depth = max(*self.rule.days(True), *self.rule.days(False), _LEAST_DAYS) + _SPARE_DAYS
        days_kw = np.full((depth, self.calendar.per_day, self.history.width(key.block)), np.nan, np.float32)
        days = np.zeros((depth, days_kw.shape[2]), np.int32)
        self._gather(key, days_kw, days, np.ones(days.shape[1], bool))
        like_days = days[0] > 0
        self._gather(key._replace(working=not key.working), days_kw, days, ~like_days)

        parts = [
            vars(self._summarise(key, days_kw[:, :, part].copy(), days[:, part], like_days[part]))
            for part in (slice(first, first + _AT_ONCE) for first in range(0, len(like_days), _AT_ONCE))
        ]
        return Profile(**{name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]})

    def _summarise(self, key: _Key, days_kw: Floats, days: Ints, like_days: Bools) -> Profile:
        keep, of = self.rule.days(key.working)
        limits = believable(days_kw)
        days_kw[(days_kw < limits.lowest_kw) | (days_kw > limits.highest_usual_kw)] = np.nan
        for index, kw in enumerate(days_kw):
            days_kw[index] = series.bridge(kw, self.calendar.interval_s)
        baseline_kw, used = average_days(days_kw, keep, of, key.ranked_by)
        usual = learn_usual_load(days_kw, self.calendar.interval_s)
        per_hour = self.calendar.per_day // 24
        return Profile(
            baseline_kw,
            usual.load_kw,
            usual.drift_kw,
            usual.jitter_kw,
            usual.noise_share,
            *limits,
            floor_kw=series.known_mean(np.fmin.reduce(days_kw, 1)),
            daytime_kw=series.known_mean(usual.load_kw[8 * per_hour : 20 * per_hour]),
            exports=np.fmin.reduce(usual.load_kw, 0) < 0,
            days_used=days * used,
            like_days=like_days,
        )

    def _gather(self, key: _Key, days_kw: Floats, days: Ints, wanted: Bools) -> None:
        """Stack the `wanted` customers' latest days of the key's kind on which they were not called."""
        found = np.where(wanted, 0, len(days))
        for day in range(key.before_day - 1, key.before_day - 1 - self.rule.lookback_days, -1):
            if (found == len(days)).all():
                return
            if self.calendar.is_working(day) != key.working:
                continue
            lacking = (found < len(days)) & ~self._called_on(day)[key.block * BLOCK :][: len(found)]
            if not lacking.any():
                continue
            slots, rows = self.calendar.day_table(day)
            kw = self.history.read_block(key.block, slots)[rows]
            kw[rows < 0] = np.nan
            lacking &= ~np.isnan(kw).all(0)
            for depth in np.unique(found[lacking]).tolist():
                np.copyto(days_kw[depth], kw, where=lacking & (found == depth))
            days[found[lacking], lacking] = day
            found += lacking
