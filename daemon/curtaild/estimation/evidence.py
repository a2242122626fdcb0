"""What the estimator is given about some customers at one moment. They are numbered by their place, from 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.calendar import MINUTE
from curtaild.estimation.candidates import Strategies
from curtaild.estimation.experience import FleetExperience, TrackRecord
from curtaild.estimation.response import Reference
from curtaild.estimation.usual_load import UsualLoad
from curtaild.metering.series import known_mean

_LEAST_CHANGES = 5  # between minutes, to tell a fast meter's noise from


@dataclass(frozen=True)
class Readings:
    """Metered load y over the last hours: whole intervals and, where any meter is fast, the latest minutes."""

    edges: Ints
    kw: Floats  # NaN where there is no reading
    interval_s: int
    minute_noise_kw: Floats  # by customer: the median change between minutes, or 0
    last_interval: slice  # the steps that are the minutes of the last whole interval, if it is split
    slow: Bools  # by customer: those minutes only repeat the interval's mean

    @classmethod
    def of_intervals(cls, edges: Ints, kw: Floats, interval_s: int) -> "Readings":
        customers = kw.shape[1]
        return cls(edges, kw, interval_s, np.zeros(customers, np.float32), slice(0), np.zeros(customers, bool))

    def with_minutes(self, minutes_kw: Floats) -> "Readings":
        """`minutes_kw` runs from the start of the last interval to the present, and takes its place."""
        per_interval, earlier = self.interval_s // MINUTE, len(self.kw) - 1
        noise_kw = _median_change(minutes_kw)
        slow = np.asarray(np.isnan(minutes_kw[:per_interval]).all(0))
        kw = np.vstack([self.kw[:earlier], minutes_kw])
        last_interval = slice(earlier, earlier + per_interval)
        kw[last_interval, slow] = self.kw[-1, slow]
        minute_edges = self.edges[earlier] + MINUTE * np.arange(len(minutes_kw) + 1)
        edges = np.concatenate([self.edges[:earlier], minute_edges])
        return Readings(edges, kw, self.interval_s, noise_kw, last_interval, slow)

    def merged(self, steps: int, per_step: int) -> "Readings":
        """With the first `steps * per_step` intervals merged into `steps`. One needs half of its readings."""
        merged = steps * per_step
        parts_kw = self.kw[:merged].reshape(steps, per_step, self.kw.shape[1])
        means_kw = np.where(np.isnan(parts_kw).mean(1) > 0.5, np.nan, known_mean(parts_kw, 1))
        edges = np.concatenate([self.edges[:merged:per_step], self.edges[merged:]])
        return Readings.of_intervals(edges, np.vstack([means_kw, self.kw[merged:]]), self.interval_s)

    @property
    def noise_factor(self) -> Floats:
        """Steps x 1: how much noisier a step's mean is than a whole interval's."""
        return np.sqrt(self.interval_s / np.diff(self.edges)).astype(np.float32)[:, None]


def _median_change(minutes_kw: Floats) -> Floats:
    if len(minutes_kw) <= _LEAST_CHANGES:
        return np.zeros(minutes_kw.shape[1], np.float32)
    changes_kw = np.sort(np.abs(np.diff(minutes_kw, axis=0)), axis=0)  # NaN sorts last
    known = (~np.isnan(changes_kw)).sum(0)
    return np.where(known >= _LEAST_CHANGES, changes_kw[known // 2, np.arange(len(known))], 0)


@dataclass(frozen=True)
class Spells:
    """Times under a curtail command, sorted by customer and start."""

    called: Ints  # the places of the customers that have any
    caller: Ints  # by spell: whose it is, as an index into `called`
    option: Ints  # OFF for a strategy that the customer no longer has
    start: Ints
    end: Ints
    expected_kw: Floats  # as the command said
    drawn_kwh: Floats  # from a battery, by earlier spells of the same event


@dataclass(frozen=True)
class Evidence:
    now: int
    readings: Readings
    usual: UsualLoad  # in the readings' steps
    spells: Spells
    strategies: Strategies
    reference: Reference
    record: TrackRecord
    fleet: FleetExperience

    @cached_property
    def in_play(self) -> Ints:
        """By customer: its latest option or, if it has not been called, its deepest."""
        options, spells = np.nan_to_num(self.strategies.claims_kw).argmax(1), self.spells
        latest = (np.diff(spells.caller, append=-1) != 0) & (spells.option != OFF)
        options[spells.called[spells.caller[latest]]] = spells.option[latest]
        return np.asarray(options)

    def of_called(self, by_option: Floats) -> Floats:
        """From customers x options, each called customer's entry for the option in play."""
        return np.asarray(by_option[self.spells.called, self.in_play[self.spells.called]])

    @property
    def kinds_called(self) -> Ints:
        return np.asarray(self.strategies.kinds[self.spells.called, self.in_play[self.spells.called]])
