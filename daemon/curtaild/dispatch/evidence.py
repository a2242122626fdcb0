"""Gather what is known about some customers at one moment, in the form the estimator takes."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import HOUR, MINUTE
from curtaild.dispatch.portfolio import Portfolio
from curtaild.estimation.drift import Scales
from curtaild.estimation.response import Calls, Traits, overlap
from curtaild.estimation.usual import UNKNOWN_JITTER, UNKNOWN_SPREAD
from curtaild.metering.series import first_known, known_mean
from curtaild.programme.events import Event
from curtaild.settlement.delivery import load_before, locate

_BEFORE_CALLS_S = 3 * HOUR
_LONGEST_WINDOW_S = 10 * HOUR
_MOST_INTERVALS = 96
_MOST_SHED = 0.95  # of the load
_LEAST_NOISE = 0.002  # of the load


@dataclass(frozen=True)
class Usual:
    """The usual load and how it strays, steps x customers. The load is NaN where nothing is known."""

    load_kw: Floats
    scales: Scales


@dataclass(frozen=True)
class Estimates:
    """What each customer is good for at its reference load, before anything is seen of today."""

    kw: Floats  # customers x options, if it answers; NaN for an option that it lacks
    standing: Floats  # customers x options: `kw` over claim, beside the fleet's
    relative_variance: Floats  # of its mean
    shows: Floats


class Evidence:
    def __init__(self, portfolio: Portfolio, event: Event, customers: Ints, moment: int) -> None:
        self.portfolio, self.event, self.customers, self.moment = portfolio, event, customers, moment
        calendar, profiles = portfolio.calendar, portfolio.profiles
        self.day = calendar.day(max(moment, event.start))
        self.noise_share = profiles.figures("noise_share", self.day, customers)
        self.flat_kw = np.full(len(customers), np.nan, np.float32)
        hours = calendar.slots(event.start, max(min(event.end, event.start + 24 * HOUR), event.start + 1))
        (usual_kw,) = profiles.curves(["load_kw"], hours, customers)
        new = np.isnan(usual_kw).any(0)
        self.flat_kw[new] = load_before(portfolio, event, customers[new])

        # A claim is taken to hold at the load of the first hours it is used for, or by day if that is more.
        typical_kw = np.fmax(
            first_known(known_mean(usual_kw), self.flat_kw), profiles.figures("daytime_kw", self.day, customers)
        )
        settled_kw = portfolio.experience.records["reference_kw"][customers]
        self.reference_kw = np.where(settled_kw > 0, settled_kw, typical_kw).astype(np.float32)
        # Behind solar panels the meter does not show how much load there is to shed.
        self.follows = ~profiles.figures("exports", self.day, customers).astype(bool) & (self.reference_kw >= 0)

        recent = portfolio.book.spells(moment - _BEFORE_CALLS_S, moment)
        first_call = min(int(recent["start"].min(initial=moment)), max(event.start, moment - _LONGEST_WINDOW_S))
        longest_s = min(_LONGEST_WINDOW_S, _MOST_INTERVALS * calendar.interval_s)
        self.slots = range(calendar.slot(max(first_call - _BEFORE_CALLS_S, moment - longest_s)), calendar.slot(moment))
        self._read_meters()

        spells, place = locate(customers, portfolio.book.spells(self.edges[0] - HOUR, np.inf))
        order = np.lexsort((spells["start"], place))
        self.spells = spells[order]
        self.called, self.caller = np.unique(place[order], return_inverse=True)
        self.spell_option = portfolio.fleet.option_of(self.spells["customer"], self.spells["strategy"])

    def _read_meters(self) -> None:
        """Interval means and, where meters are fast, the minutes since the last interval began."""
        portfolio, calendar = self.portfolio, self.portfolio.calendar
        self.edges = calendar.edges(self.slots)
        self.metered_kw = portfolio.profiles.metered(self.slots, self.customers, self.day)
        self.minute_noise_kw = np.zeros(len(self.customers), np.float32)
        self.coarse, self.last_interval = np.zeros(len(self.customers), bool), slice(0)
        count, per_interval = int(self.moment - self.edges[-2]) // MINUTE, calendar.interval_s // MINUTE
        minutes = portfolio.history.minutes(self.slots[-1], count, self.customers)
        if minutes is None:
            return
        minutes = portfolio.profiles.screened(minutes, self.customers, self.day)
        changes = np.sort(np.abs(np.diff(minutes, axis=0)), axis=0)
        known = (~np.isnan(changes)).sum(0)
        self.minute_noise_kw = np.where(known >= 5, changes[known // 2, np.arange(len(known))], 0)
        self.coarse = np.asarray(np.isnan(minutes[:per_interval]).all(0))
        minutes[:per_interval, self.coarse] = self.metered_kw[-1, self.coarse]
        self.last_interval = slice(len(self.slots) - 1, len(self.slots) - 1 + per_interval)
        self.metered_kw = np.vstack([self.metered_kw[:-1], minutes])
        self.edges = np.concatenate([self.edges[:-2], self.edges[-2] + MINUTE * np.arange(count + 1)])

    def usual(self, edges: Ints, *, as_measured: bool = False) -> Usual:
        """Means over the steps between `edges`. Measured over less than an interval, load is noisier."""
        calendar = self.portfolio.calendar
        slots = calendar.slots(edges[0], edges[-1])
        load, drift, jitter = self.portfolio.profiles.curves(
            ["load_kw", "drift_kw", "jitter_kw"], slots, self.customers
        )
        new = np.isnan(load)
        if new.any():
            flat = np.broadcast_to(self.flat_kw, load.shape)[new]
            size = np.nan_to_num(np.abs(flat))
            load[new], drift[new], jitter[new] = flat, UNKNOWN_SPREAD * size, UNKNOWN_JITTER * size
        load, drift, jitter = (self.averaged(curve, slots, edges) for curve in (load, drift, jitter))
        noise = jitter * np.sqrt(self.noise_share) + _LEAST_NOISE * np.nan_to_num(np.abs(load)) + 1e-4
        if as_measured:
            brevity = np.sqrt(calendar.interval_s / np.diff(edges)).astype(np.float32)[:, None]
            noise = np.maximum(noise * brevity, self.minute_noise_kw * (brevity > 1))
        return Usual(load, Scales(drift, jitter * np.sqrt(1 - self.noise_share), noise))

    def averaged(self, kw: Floats, slots: range, edges: Ints) -> Floats:
        """From intervals to the steps between `edges`."""
        grid = self.portfolio.calendar.edges(slots)
        if np.array_equal(grid, edges):
            return kw
        shares, unknown = overlap(edges, grid[:-1], grid[1:]), np.isnan(kw)
        if not unknown.any():
            return shares @ kw
        return np.where(shares @ unknown > 0, np.nan, shares @ np.nan_to_num(kw))

    def estimates(self, traits: Traits) -> Estimates:
        experience, moment = self.portfolio.experience, self.moment
        standing, variance = experience.standing(self.customers, moment, traits)
        kw = self.portfolio.fleet.claims_kw[self.customers] * standing * experience.fleet.factor
        kw = np.minimum(kw, np.where(self.follows, _MOST_SHED * self.reference_kw, np.inf)[:, None])
        return Estimates(kw.astype(np.float32), standing, variance, experience.shows(self.customers, moment, traits))

    def calls(self, estimates: Estimates) -> Calls:
        """The spells, for the customers at the places `called`."""
        kw = np.where(self.spell_option == OFF, 0, estimates.kw[self.called[self.caller], self.spell_option])
        return Calls(self.caller, self.spells["start"], self.spells["end"], kw)

    def load_following(self, traits: Traits) -> Floats:
        """By customer: how much more of an estimate is shed for each kW of load above the reference."""
        slope = traits.load_following / np.maximum(self.reference_kw, 1e-6)
        return np.where(self.follows, slope, 0).astype(np.float32)

    def level(self, traits: Traits, load_kw: Floats, among: Ints | slice = slice(None)) -> Floats:
        """The share of an estimate that can be shed at this load."""
        above_kw = np.nan_to_num(load_kw - self.reference_kw[among])
        level: Floats = (1 + self.load_following(traits)[among] * above_kw).clip(0, 3)
        return level
