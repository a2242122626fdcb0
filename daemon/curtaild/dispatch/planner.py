"""One look at an event: is delivery on course and, if not, who should do what instead?"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.dispatch import rules, settlement
from curtaild.dispatch.events import Event
from curtaild.dispatch.evidence import Evidence
from curtaild.dispatch.outlook import Forecast, Outlook
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.rules import Access, Bar
from curtaild.estimation.calendar import HOUR
from curtaild.selection.plan import Tradeoff, choose

_HORIZON = (1, 2, 3, 5, 9, 17)  # the ends of the steps planned for, in intervals from the last boundary
_FORGIVEN = 0.025  # of the event's energy
_RETRIED_SHARE = 0.15  # of the target
T = {
    "tau": 1.3,
    "floor": 0.01,
    "true": 0.5,
    "trues": 0.2,
    "truev": 0.03,
    "call": 0.042,
    "few": 3.0,
    "change": 0.28,
    "later": 0.3,
    "loadv": 0.12,
    "explore": 0.06,
    "off": 0.15,
    "hedge": 0.0,
    "corr": 0.06,
    "vw": 1.6,
}


@dataclass(frozen=True)
class Review:
    """Arrays have an entry for each of `customers`."""

    customers: Ints
    before: Ints  # options, or OFF
    after: Ints
    promised_kw: Floats  # under `after`
    target_kw: float
    before_kw: float  # expected delivery
    after_kw: float
    shortfall_kw: float
    shortfall_reason: str
    failing: Ints  # customers under a command that seem not to answer, the largest loss first


def _horizon(portfolio: Portfolio, event: Event) -> Ints:
    """The steps to plan for. A step in the goal is left to a later look, unless a command given now must outlast it."""
    calendar, first = portfolio.calendar, max(portfolio.now, event.begins)
    boundary = calendar.start(calendar.slot(first))
    grid = np.unique(np.clip(boundary + calendar.interval_s * np.arange(_HORIZON[-1] + 1), first, event.end))
    goal_kw = event.goal_kw(grid)
    held = grid[:-1] < first + portfolio.fleet.rule("min_on_s").mean()
    steps = np.flatnonzero(~np.isclose(goal_kw, goal_kw[0], rtol=0.1) & ~held)
    end = grid[steps[0] if len(steps) else -1]
    return np.unique([first, *np.minimum(boundary + calendar.interval_s * np.array(_HORIZON), end)])


class Situation:
    """Every option's worth to an event, over the next few hours."""

    def __init__(self, portfolio: Portfolio, event: Event, access: Access) -> None:
        self.portfolio, self.event = portfolio, event
        calendar, now = portfolio.calendar, portfolio.now
        members, counted = (portfolio.fleet.members(event.group), settlement.counted_customers(portfolio, event))
        self.customers = customers = np.union1d(members, counted).astype(int)
        self.option, self.locked, self.borrowed = (
            each[customers] for each in (access.option, access.locked, access.borrowed)
        )
        self.bar, self.start = access.bar[customers], access.start[customers]
        self.outside = access.barred_by(Bar.OTHER_GROUP)[customers]
        records = portfolio.experience.records[customers]
        self.non_responders = records["misses_in_a_row"] >= portfolio.policy.rest_after_misses
        self.resting = self.non_responders & (now < records["updated"] + portfolio.policy.rest_for_s)

        self.edges = edges = _horizon(portfolio, event)
        evidence = Evidence(portfolio, event, customers, now)
        self.outlook = Outlook(evidence, portfolio.experience.fleet.traits)
        self.forecast = forecast = self.outlook.forecast(edges, self.start, access.until[customers], self.option)

        # What settlement credits a customer with, beyond what a command causes: the baseline's error.
        self.counts = settlement.shares(portfolio, event, edges[:2], customers)[0] > 0
        self.error_kw = np.zeros_like(forecast.load_kw)
        self.target_kw = event.goal_kw(edges)
        if event.is_cap:
            self.counts = np.isin(customers, members)
            self.target_kw = self._needed_under_cap(forecast)
        elif now >= event.begins:
            slots = calendar.slots(edges[0], edges[-1])
            baseline_kw = evidence.averaged(settlement.baselines(portfolio, event, slots, customers).kw, slots, edges)
            self.error_kw = np.nan_to_num(baseline_kw - forecast.load_kw)

    def _needed_under_cap(self, forecast: Forecast) -> Floats:
        """Aim below the limit by the load's own uncertainty, since only an excess does harm."""
        load_kw = np.nansum(forecast.load_kw[:, self.counts], 1, dtype=float)
        margin_kw = np.sqrt(forecast.fresh_variance_kw2[-1][:, self.counts].sum(1, dtype=float))
        needed: Floats = (load_kw + margin_kw - self.target_kw).clip(0) * (1 + self.portfolio.policy.deadband)
        return needed

    def credited(self, values: Floats) -> Floats:
        """Options x steps x customers, with nothing for an "off" that settlement does not count."""
        values = np.nan_to_num(values)
        values[-1] *= self.counts
        return values

    def callable(self) -> Bools:
        """Those whom the rules allow, less the rested and the later tiers for as long as others suffice."""
        allowed, serving = self.bar == OFF, self.option != OFF
        turn = np.where(self.resting, np.inf, self.portfolio.fleet.rule("tier")[self.customers])
        most_kw = np.nan_to_num(np.fmax.reduce(self.forecast.shed_kw[:-1, :2], 0)) * (allowed | serving)
        for last in np.unique(turn[allowed]).tolist():
            if (most_kw[:, (turn <= last) | serving].sum(1) >= self.target_kw[:2]).all():
                return np.asarray(allowed & ((turn <= last) | serving))
        return np.asarray(allowed)


def review(portfolio: Portfolio, event: Event, access: Access, delivered_short_kwh: float = 0.0) -> Review:
    policy, now = portfolio.policy, portfolio.now
    view = Situation(portfolio, event, access)
    forecast, before, edges = view.forecast, view.option, view.edges
    if not len(view.customers):
        target = float(view.target_kw[0])
        return Review(view.customers, before, before, np.empty(0), target, 0, 0, target, _why_short(view), before)

    band_kw = policy.make_up * view.target_kw
    # A small debt is not worth the tracking that it would cost.
    forgiven_kwh = _FORGIVEN * view.target_kw[0] * (event.end - event.start) / HOUR
    owed_kwh = delivered_short_kwh - np.clip(delivered_short_kwh, -forgiven_kwh, forgiven_kwh)
    aim_kw = view.target_kw + np.clip(owed_kwh * HOUR / max(event.end - now, 1), -band_kw, band_kw)
    weights = _weights(edges, portfolio.calendar.interval_s)
    if not (before != OFF).any():
        aim_kw = aim_kw * (1 - T["hedge"])
    settled_kw = view.credited(forecast.shed_kw + view.error_kw)
    rows = np.arange(len(before))
    before_kw = settled_kw[before, :, rows].sum(0, dtype=float)

    leaving = (before != OFF) & ~view.locked & (view.outside | (not aim_kw[0] > 0))
    running = np.where(leaving, OFF, before)
    off_course = np.abs(before_kw - aim_kw)[:2] @ weights[:2] > policy.deadband * aim_kw[:2] @ weights[:2]
    after = running
    if (
        aim_kw[0] > 0
        and (off_course or leaving.any())
        and (policy.reselect or not len(event.spells) or now <= event.begins)
    ):
        after = _select(view, settled_kw, aim_kw, weights, running, leaving)
    if now < event.begins:
        # Only those who need their notice now are told now.
        next_chance = portfolio.calendar.start(portfolio.calendar.slot(now) + 1)
        notice_s = portfolio.fleet.rule("notice_s")[view.customers]
        after = np.where((notice_s > 0) & (next_chance + notice_s > event.begins), after, before)

    after_kw = settled_kw[after, :, rows].sum(0, dtype=float)
    steady = min(1, len(after_kw) - 1)  # the first step is still ramping
    missing_kw = float(min((view.target_kw - after_kw)[[0, steady]]))
    shortfall_kw = missing_kw if missing_kw > 2 * policy.deadband * view.target_kw[0] and now >= event.begins else 0.0
    lost_kw = np.where(before != OFF, forecast.promised_kw[rows, before] * (view.outlook.answering < 0.3), 0)
    return Review(
        view.customers,
        before,
        after,
        forecast.promised_kw[rows, after],
        float(view.target_kw[0]),
        float(before_kw[0]),
        float(after_kw[0]),
        shortfall_kw,
        _why_short(view, after, shortfall_kw) if shortfall_kw else "",
        view.customers[np.argsort(-lost_kw, kind="stable")[: int((lost_kw > 0).sum())]],
    )


def _weights(edges: Ints, interval_s: int) -> Floats:
    """The near future counts most, because later errors can still be corrected."""
    ahead = (edges - edges[0]) / interval_s
    weights = -np.diff(np.exp(-ahead / T["tau"])) + T["floor"] * np.diff(ahead)
    share: Floats = weights / weights.sum()
    return share


def _select(
    view: Situation, settled_kw: Floats, aim_kw: Floats, weights: Floats, running: Ints, leaving: Bools
) -> Ints:
    forecast, policy = view.forecast, view.portfolio.policy
    # A strength is soon known from the meter, so it matters less in later steps.
    lasting = np.where(view.edges[:-1] - view.edges[0] < 2 * view.portfolio.calendar.interval_s, 1, T["later"])
    variance: Floats = forecast.response_variance_kw2 * lasting.astype(np.float32)[:, None]
    variance += (1 - T["loadv"]) * forecast.fresh_variance_kw2 + T["loadv"] * forecast.load_variance_kw2
    variance = view.credited(variance) * T["vw"]

    # One more column holds what the commands really cause, so that a baseline's error is not bought as a reduction.
    lengths = np.diff(view.edges) / (view.edges[-1] - view.edges[0])
    spread = ((weights + lengths) / 2).astype(np.float32)
    caused_kw = view.credited(spread[None] @ forecast.shed_kw)
    doubt_kw2 = T["truev"] * view.credited(spread[None] @ (forecast.response_variance_kw2 + forecast.load_variance_kw2))
    kw = np.concatenate([settled_kw, caused_kw], 1).transpose(2, 0, 1)
    variance = np.concatenate([variance, doubt_kw2], 1).transpose(2, 0, 1)
    # What fades or drops out later is topped up later, and not overshot now.
    traits, middles = view.outlook.traits, (view.edges[1:] + view.edges[:-1]) / 2
    aim_kw = aim_kw * np.exp((traits.fade_per_hour + traits.drop_out_per_hour) * (middles[0] - middles) / HOUR)
    target_kw = np.append(aim_kw, spread @ aim_kw)

    rows, may_change = np.arange(len(running)), view.callable() & ~leaving
    offered = ~np.isnan(forecast.promised_kw) & may_change[:, None]
    offered[rows[running != OFF], running[running != OFF]] = True
    tradeoff = Tradeoff(
        np.append(weights, T["true"]),
        variance - variance[:, -1:],
        variance[:, -1].sum(0, dtype=float) + np.append(0 * weights, (T["trues"] * target_kw[-1]) ** 2),
        _costs(view, caused_kw[:-1, 0].T * offered, float(target_kw[-1]), running)
        + T["corr"] * view.credited(spread[None] @ np.sqrt(forecast.load_variance_kw2))[:, 0].T,
    )
    vectors = np.where(offered[:, :, None], kw[:, :-1] - kw[:, -1:], np.nan)
    remaining_kw = target_kw - kw[:, -1].sum(0, dtype=float)
    return choose(vectors, remaining_kw, running, ~view.locked, policy.method, tradeoff, refine=policy.refine)


def _costs(view: Situation, caused_kw: Floats, target_kw: float, running: Ints) -> Floats:
    """The price of each option, in kW of expected error. It scales with the size of a customer that is needed."""
    portfolio, policy = view.portfolio, view.portfolio.policy
    largest = np.sort(caused_kw.max(1))[::-1]
    largest = largest[largest > 0]
    needed = min(int(np.searchsorted(largest.cumsum(), target_kw)) + 1, max(len(largest), 1))
    size_kw = min(target_kw, float(largest.sum()) or target_kw) / needed
    call_kw = policy.call_cost * size_kw * T["call"] * needed / (needed + T["few"])

    records = portfolio.experience.records[view.customers]
    first_call = 1 - T["explore"] / (1 + records["calls"])  # a little-known customer is worth a try
    if policy.fair:
        served_s = rules.served_this_year_s(portfolio)[view.customers]
        first_call = first_call * (0.5 + 4 * served_s / (served_s.max() + HOUR))
    called = np.isin(view.customers, view.event.spells["customer"])
    joining = np.where(called, 0, first_call) + 10 * view.borrowed
    cost = np.empty((len(running), caused_kw.shape[1] + 1))
    cost[:, :-1], cost[:, -1] = (T["change"] + joining)[:, None], T["change"]
    cost[np.arange(len(running)), running] = 0
    # Nobody should stay curtailed for nothing, however little a release would gain.
    cost[:, :-1] += T["off"]
    cost *= call_kw
    if not len(view.event.spells):
        # Those whose rest is over are tried again, the smallest first, as long as little rides on them.
        sizes_kw = caused_kw.max(1)
        due = np.flatnonzero(view.non_responders & ~view.resting & (sizes_kw > 0))
        due = due[np.argsort(sizes_kw[due], kind="stable")]
        due = due[sizes_kw[due].cumsum() <= _RETRIED_SHARE * target_kw]
        cost[due, -1] += 3 * call_kw + sizes_kw[due]
    return cost


def _why_short(view: Situation, after: Ints | None = None, shortfall_kw: float = 0.0) -> str:
    group = view.event.group
    if after is None:
        return f"no customer is in group {group!r}" if group else "no customer is enrolled"
    idle = after == OFF
    barred = Counter(rules.BARS[bar].value for bar in view.bar[idle & (view.bar != OFF) & ~view.outside].tolist())
    others = ", ".join(f"{count:,} {'is' if count == 1 else 'are'} {words}" for words, count in barred.most_common(3))
    shed_kw = view.forecast.shed_kw[:, min(1, len(view.edges) - 2)]
    spare_kw = np.nan_to_num(np.fmax.reduce(shed_kw, 0) - shed_kw[after, np.arange(len(after))]) * (view.bar == OFF)
    if not view.portfolio.policy.reselect:
        cause = "re-selection is turned off"
    elif spare_kw[~view.locked].sum() >= shortfall_kw:
        cause = "no other choice of customers is expected to come closer"
    elif spare_kw.sum() >= shortfall_kw:
        cause = "customers that could shed more are within their minimum on time"
    else:
        cause = "the available customers cannot shed more"
    return (
        f"{cause} ({others.replace(' is opted', ' has opted').replace(' are opted', ' have opted')})"
        if others
        else cause
    )
