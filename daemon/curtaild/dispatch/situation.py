"""What each option of each customer is worth to an event, over the next few hours."""

from functools import cached_property

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints, distinct
from curtaild.calendar import MINUTE
from curtaild.dispatch.observation import Observation
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.rules import Access
from curtaild.estimation.forecast import Forecast
from curtaild.metering.series import regrid
from curtaild.programme.events import Event
from curtaild.programme.ineligibility import Ineligibility
from curtaild.settlement import delivery
from curtaild.settlement.baseline import ADJUSTMENT_LEAD_S

ON_TARGET = 0.05  # of the target: nearer than this needs no explaining
_SHORTLIST = 10_000
_HORIZON = (1, 2, 3, 5, 9, 17)  # the ends of the steps planned for, in intervals from the last boundary
_SHORTEST_STEP_S = 5 * MINUTE  # finer intervals are planned for in groups, so that a ramp does not fill the horizon
_MOST_STARTS = 4


def _horizon(portfolio: Portfolio, event: Event, first: int) -> Ints:
    """The steps to plan for. A step in the goal is left to a later look, unless a command given now must outlast it."""
    calendar = portfolio.calendar
    step_s = calendar.interval_s * calendar.count(_SHORTEST_STEP_S)
    boundary = calendar.start(calendar.slot(first))
    grid = np.unique(np.clip(boundary + step_s * np.arange(_HORIZON[-1] + 1), first, event.end))
    goal_kw = event.terms.goal_kw(grid)
    held = grid[:-1] < first + portfolio.fleet.rule("min_on_s").mean()
    steps = np.flatnonzero(~np.isclose(goal_kw, goal_kw[0], rtol=0.1) & ~held)
    end = grid[steps[0] if len(steps) else -1]
    return np.unique([first, *np.minimum(boundary + step_s * np.array(_HORIZON), end)])


def _edges(portfolio: Portfolio, event: Event, starts: Ints) -> tuple[Ints, int]:
    """The steps from the present, and the first that a command can reach. `starts` are of all who serve or could.

    A step ends wherever many of them start, or it would show their reduction spread over time before that.
    """
    first = max(portfolio.now, event.begins)
    times, counts = np.unique(starts[starts < event.end], return_counts=True)
    reachable = max(first, int(times[0])) if len(times) else first
    planned = _horizon(portfolio, event, reachable)
    common = times[np.argsort(-counts, kind="stable")[:_MOST_STARTS]]
    edges = np.unique([first, *planned, *common[(common > reachable) & (common < planned[-1])]])
    return edges, int(reachable > first)


def _calling_step(edges: Ints, starts: Ints, first_step: int) -> int:
    """The first step that a call reaches, for most of those who could be called. Notice makes it a later one."""
    if not len(starts):
        return first_step
    step = int(np.searchsorted(edges, np.median(starts), side="right")) - 1
    return min(max(step, first_step), len(edges) - 2)


def shortlist(portfolio: Portfolio, event: Event, access: Access) -> Ints | None:
    """In a large fleet: those serving, and enough of the largest others to choose well from. None for everyone."""
    fleet, serving = portfolio.fleet, np.flatnonzero(access.option != OFF)
    idle = np.flatnonzero((access.eligible) & (access.option == OFF))
    if len(idle) <= _SHORTLIST or event.is_cap or portfolio.policy.fair or portfolio.policy.settle_portfolio:
        return None
    size_kw = portfolio.deepest_kw(idle)
    order = np.lexsort((-size_kw, fleet.rule("tier")[idle]))
    enough_kw = float(event.terms.goal_kw(_horizon(portfolio, event, max(portfolio.now, event.begins))).max()) * (
        1 if len(serving) else 3
    )
    count = max(int(np.searchsorted(size_kw[order].cumsum(), enough_kw)), _SHORTLIST)
    return np.concatenate([serving, idle[order[:count]]]) if count < len(idle) else None


class Situation:
    def __init__(self, portfolio: Portfolio, event: Event, access: Access, candidates: Ints | None = None) -> None:
        self.portfolio, self.event = portfolio, event
        calendar, now = portfolio.calendar, portfolio.now
        members, counted = (event.addressed(portfolio.fleet), delivery.counted_customers(portfolio, event))
        self.customers = customers = distinct(
            np.concatenate([members if candidates is None else candidates, counted]).astype(int)
        )
        self.option, self.locked = access.option[customers], access.locked[customers]
        self.borrowed, self.ineligibility = access.borrowed[customers], access.ineligibility[customers]
        unlisted = access.eligible
        self.eligible, unlisted[customers] = unlisted[customers], False
        self.unlisted = np.flatnonzero(unlisted)
        self.outside = access.barred_by(Ineligibility.OTHER_GROUP)[customers]
        records = portfolio.experience.records[customers]
        self.non_responders = records["misses_in_a_row"] >= portfolio.policy.rest_after_misses
        self.resting = self.non_responders & (now < records["updated"] + portfolio.policy.rest_for_s)

        self.start, self.notice_s = access.start[customers], portfolio.fleet.rule("notice_s")[customers]
        self.edges, self.first_step = _edges(portfolio, event, self.start[self.eligible | (self.option != OFF)])
        edges, self.step_s = self.edges, calendar.interval_s * calendar.count(_SHORTEST_STEP_S)
        self.calling_step = _calling_step(edges, self.start[self.eligible & (self.option == OFF)], self.first_step)
        self.near = slice(self.first_step, self.calling_step + 2)  # the steps that this look must get right
        self.steady_step = min(self.first_step + 1, len(edges) - 2)  # the one before it is still ramping
        observed = Observation(portfolio, event, customers, now)
        self.estimate = observed.estimate
        self.forecast = forecast = observed.forecast(edges, access)

        # What settlement credits a customer with, beyond what a command causes: the baseline's error.
        self.counts = delivery.shares(portfolio, event, edges[:2], customers)[0] > 0
        error_kw = np.zeros_like(forecast.load_kw)
        self.target_kw = self.goal_kw = event.terms.goal_kw(edges)
        self.allowed_under_kw = ON_TARGET * float(self.target_kw[0])
        if event.is_cap:
            self.counts = np.isin(customers, members)
            self.load_kw = np.nansum(forecast.load_kw[:, self.counts], 1, dtype=float)
            self.target_kw = self._needed_under_cap(forecast)
            # The target has a margin. Only what goes beyond that takes the load over the limit.
            self.allowed_under_kw = float(self.target_kw[0] - (self.load_kw[0] - self.goal_kw[0]))
        elif now >= min(event.begins, event.start - ADJUSTMENT_LEAD_S):  # until then the adjustment is not known
            slots = calendar.slots(edges[0], edges[-1])
            baseline_kw = regrid(
                delivery.baselines(portfolio, event, slots, customers).kw, calendar.edges(slots), edges
            )
            error_kw = np.nan_to_num(baseline_kw - forecast.load_kw)
        self.settled_kw = self.credited(forecast.shed_kw + error_kw)
        # The readings of a customer that has left the file are refused, so nothing more is credited to it.
        self.settled_kw[:, :, ~portfolio.fleet.enrolled[customers]] = 0

    @cached_property
    def calls_are_slow(self) -> bool:
        """Most of those who could be called need a step's notice or more."""
        idle = self.eligible & (self.option == OFF)
        return bool(idle.any() and np.median(self.notice_s[idle]) >= self.step_s)

    @cached_property
    def first_start(self) -> int:
        """Of the event's calls or, with none yet, of those that it could make."""
        starts = self.event.spells["start"] if len(self.event.spells) else self.start[self.eligible]
        return int(starts.min(initial=self.event.end))

    @cached_property
    def first_correction(self) -> float:
        """Until then an excess stays too: nothing has been measured, or nobody may be released."""
        min_on_s = float(self.portfolio.fleet.rule("min_on_s")[self.customers].mean())
        return self.first_start + max(self.step_s, min_on_s)

    def expected_kw(self, options: Ints) -> Floats:
        """Settled delivery in each step, under a plan."""
        return np.asarray(self.settled_kw[options, :, np.arange(len(options))].sum(0, dtype=float))

    def _needed_under_cap(self, forecast: Forecast) -> Floats:
        """Aim below the limit by the load's own uncertainty, since only an excess does harm."""
        margin_kw = np.sqrt(forecast.fresh_variance_kw2[OFF][:, self.counts].sum(1, dtype=float))
        needed: Floats = (self.load_kw + margin_kw - self.goal_kw).clip(0) * (1 + self.portfolio.policy.deadband)
        return needed

    def credited(self, values: Floats) -> Floats:
        """Options x steps x customers, with nothing for an "off" that settlement does not count."""
        values = np.nan_to_num(values)
        values[OFF] *= self.counts
        return values

    def ineligibility_with_turns(self) -> Ints:
        waiting = np.where(self.resting, Ineligibility.NON_RESPONDER, Ineligibility.LATER_TIER)
        return np.where(self.eligible & ~self.callable(), waiting, self.ineligibility)

    def callable(self) -> Bools:
        """Those whom the rules allow, less the rested and the later tiers for as long as others suffice."""
        allowed, serving = self.eligible, self.option != OFF
        turn = np.where(self.resting, np.inf, self.portfolio.fleet.rule("tier")[self.customers])
        most_kw = np.nan_to_num(np.fmax.reduce(self.forecast.shed_kw[:OFF, self.near], 0)) * (allowed | serving)
        for last in np.unique(turn[allowed]).tolist():
            if (most_kw[:, (turn <= last) | serving].sum(1) >= self.target_kw[self.near]).all():
                return np.asarray(allowed & ((turn <= last) | serving))
        return np.asarray(allowed)
