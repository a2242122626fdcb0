"""What an event delivered: adjusted baseline less metered load, each kWh counted once."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records
from curtaild.calendar import HOUR
from curtaild.metering import series
from curtaild.metering.series import overlap
from curtaild.programme.events import Event, members_of
from curtaild.programme.spells import locate
from curtaild.settlement import baseline
from curtaild.settlement.ledger import Ledger

REBOUND_S = 2 * HOUR
_EARLIER_EVENTS_S = 3 * 24 * HOUR
_BEHIND_ANY_RUNNING_S = 1e12


@dataclass(frozen=True)
class Baselines:
    kw: Floats  # slots x customers; NaN for a customer with no reading to go on
    factor: Floats
    offset_kw: Floats
    flat: Bools  # no past day covers these hours, so the load just before the event stands in


def ranked_by(ledger: Ledger, event: Event) -> tuple[int, ...]:
    """The positions by which high-X-of-Y ranks days: the hours that were asked for."""
    if not ledger.profiles.rule.ranks_days:
        return ()
    end = event.trigger.end if event.trigger else event.end
    return tuple(np.unique(ledger.calendar.locate(ledger.calendar.slots(event.start, end))[1]).tolist())


def bridged(ledger: Ledger, slots: range, customers: Ints, day: int) -> tuple[Floats, Bools]:
    """Metered load with short gaps bridged, and where they were. A gap that the meter's messages caused is not."""
    margin = ledger.calendar.count(series.BRIDGED_S)
    wide = ledger.profiles.history.read(range(slots.start - margin, slots.stop + margin), customers, disputed=True)
    disputed = wide == series.DISPUTED
    wide = ledger.profiles.screened(series.undisputed(wide), customers, day)
    kw = series.bridge(wide, ledger.calendar.interval_s, disputed)[margin:-margin]
    return kw, np.isnan(wide[margin:-margin]) & ~np.isnan(kw)


def _undisturbed_until(ledger: Ledger, event: Event, customers: Ints, lead_s: int) -> Ints:
    """The slot at which a window before the event ends: before each customer was told, of this event
    or of an earlier one that would fall within the window."""
    end = np.full(len(customers), event.start - lead_s)
    for other in [event, *reversed(ledger.book.near(event.start - _EARLIER_EVENTS_S, event.start))]:
        spells, place = locate(customers, other.served)
        if other is not event:
            disturbs = (spells["start"] < end[place]) & (spells["end"] + HOUR > end[place] - baseline.ADJUSTMENT_S)
            spells, place = locate(customers, spells[np.isin(place, place[disturbs])])
        np.minimum.at(end, place, np.minimum(spells["told"], other.start - lead_s))
    slots: Ints = (end + ledger.calendar.shift_s) // ledger.calendar.interval_s
    return slots


def baselines(ledger: Ledger, event: Event, slots: range, customers: Ints) -> Baselines:
    calendar, profiles, ranking = ledger.calendar, ledger.profiles, ranked_by(ledger, event)
    day, length = calendar.day(event.start), calendar.count(baseline.ADJUSTMENT_S)
    (kw,) = profiles.curves(["baseline_kw"], slots, customers, ranking)
    factor, offset_kw = np.ones(len(customers)), np.zeros(len(customers))
    ends = _undisturbed_until(ledger, event, customers, baseline.ADJUSTMENT_LEAD_S)
    for end in np.unique(ends).tolist():
        window, group = range(end - length, end), np.flatnonzero(ends == end)
        (plain,) = profiles.curves(["baseline_kw"], window, customers[group], ranking)
        (metered, _), edges = bridged(ledger, window, customers[group], day), calendar.edges(window)
        # After days on end of calls there is no undisturbed window, and so no adjustment.
        _, disturbed = locate(customers[group], ledger.book.spells(edges[0], edges[-1]))
        metered = profiles.fit_for_baseline(metered, customers[group], day)
        metered[:, disturbed] = np.nan
        factor[group], offset_kw[group] = baseline.adjustment(ledger.profiles.rule, plain, metered)
    kw = kw * factor.astype(np.float32) + offset_kw.astype(np.float32)

    flat = np.asarray(np.isnan(kw).any(0))
    if flat.any():
        kw[:, flat] = series.first_known(kw[:, flat], load_before(ledger, event, customers[flat])[None])
    return Baselines(kw, factor, offset_kw, flat)


def load_before(ledger: Ledger, event: Event, customers: Ints) -> Floats:
    """Mean load in the hour before the event or, with no reading then, in the four hours before."""
    calendar, level = ledger.calendar, np.empty(len(customers), np.float32)
    ends, hour = _undisturbed_until(ledger, event, customers, 0), calendar.count(HOUR)
    for end in np.unique(ends).tolist():
        group, day = customers[ends == end], calendar.day(event.start)
        kw = ledger.profiles.fit_for_baseline(
            ledger.profiles.metered(range(end - 4 * hour, end), group, day), group, day
        )
        level[ends == end] = series.first_known(series.known_mean(kw[-hour:]), series.known_mean(kw))
    return level


def counted_customers(ledger: Ledger, event: Event) -> Ints:
    called = event.customers_called
    whole = ledger.settles_whole_fleet and event.end > event.start
    return np.union1d(called, members_of(event, ledger.fleet)) if whole else called


def time_on(event: Event, edges: Ints, customers: Ints, since: float = -np.inf, until: float = np.inf) -> Floats:
    """The share of each step that each customer spent under the event's commands: steps x customers."""
    spells, place = locate(customers, event.served)
    time = np.zeros((len(customers), len(edges) - 1), np.float32)
    start, end = np.maximum(spells["start"], since), np.minimum(spells["end"], min(event.end, until))
    np.add.at(time, place, overlap(edges, start, end).T)
    return time.T


def _time_in_lead(event: Event, edges: Ints, customers: Ints) -> Floats:
    """The part of `time_on` that lies before the event, or where it was put off."""
    idle = [(-np.inf, event.start), *((pause.since, pause.until) for pause in event.terms.pauses)]
    time = np.zeros((len(edges) - 1, len(customers)), np.float32)
    for since, until in idle:
        if until > edges[0]:
            time += time_on(event, edges, customers, since, until)
    return time


def shares(ledger: Ledger, event: Event, edges: Ints, customers: Ints) -> Floats:
    """How much of each customer's reduction in each step is this event's: steps x customers.

    A step goes to the events that commanded the customer in it, by time. Failing that it goes to the
    running event that commanded it last, or under portfolio settlement to the one that ranks first.
    Time in a lead goes to none.
    """
    steps, size = len(edges) - 1, len(customers)
    rivals = [other for other in ledger.book.near(edges[0], edges[-1]) if other is not event]
    own_time, all_time = np.zeros((2, steps, size), np.float32)
    latest, mine = np.full((steps, size), -np.inf), np.zeros((steps, size), bool)
    for order, other in enumerate(sorted([event, *rivals], key=lambda each: each.rank)):
        # Steps after the event's own end show its rebound, if no running event has a claim on them.
        running = (edges[1:] > other.start) & (edges[:-1] < other.end) & (other.end > other.start)
        running &= ~other.terms.paused(edges)
        spells, place = locate(customers, other.served)
        time, since = time_on(other, edges, customers), np.full((size, steps), -np.inf)
        if ledger.settles_whole_fleet:
            # Being a member is a weaker claim than any command, and weaker for each step down in rank.
            since[np.isin(customers, members_of(other, ledger.fleet))] = -1.0 - order
        np.maximum.at(since, place, np.where(spells["start"][:, None] < edges[1:], spells["start"][:, None], -np.inf))
        once_over = since.T - _BEHIND_ANY_RUNNING_S if other is event else -np.inf
        claim = np.where(running[:, None], since.T, once_over)
        mine = np.where(claim > latest, other is event, mine)
        latest = np.maximum(latest, claim)
        all_time += time
        if other is event:
            own_time = time - _time_in_lead(event, edges, customers)
    mine[event.terms.paused(edges)] = False
    return np.where(all_time > 0, own_time / np.maximum(all_time, 1e-12), mine).astype(np.float32)


@dataclass(frozen=True)
class Settlement:
    """Slots x customers."""

    slots: range
    hours: float  # of one interval
    customers: Ints
    baselines: Baselines
    metered_kw: Floats
    estimated: Bools
    share: Floats

    @property
    def unmeasured(self) -> Bools:
        missing: Bools = (self.share > 0) & np.isnan(self.baselines.kw - self.metered_kw)
        return missing

    @property
    def silent(self) -> Bools:
        """Unmeasured for want of a reading."""
        return np.asarray((self.share > 0) & np.isnan(self.metered_kw))

    @property
    def without_baseline(self) -> Bools:
        """Unmeasured although its meter was heard."""
        return np.asarray(self.unmeasured & ~self.silent)

    @property
    def reduction_kw(self) -> Floats:
        """What was not measured counts as nothing."""
        return np.asarray(np.nan_to_num(self.baselines.kw - self.metered_kw).astype(float) * self.share)

    def by_customer(self) -> Records:
        rows = np.zeros(len(self.customers), [("customer", int), ("delivered_wh", np.int64), ("unmeasured", int)])
        rows["customer"], rows["unmeasured"] = self.customers, self.unmeasured.sum(0)
        rows["delivered_wh"] = np.round(self.reduction_kw.sum(0) * self.hours * 1000)
        return rows

    def total(self, kw: Floats) -> Floats:
        """A sum by interval, over the customers that count and were measured."""
        total: Floats = (np.where(self.unmeasured, 0, np.nan_to_num(kw)) * self.share).sum(1, dtype=float)
        return total


def slots_over(ledger: Ledger, event: Event, after_s: int = 0) -> range:
    """The intervals of the event, and of `after_s` more, that are over."""
    whole = ledger.calendar.slots(event.start, event.end + after_s if event.end > event.start else event.start)
    return range(whole.start, max(whole.start, min(whole.stop, ledger.calendar.slot(ledger.now))))


def settle(ledger: Ledger, event: Event, after_s: int = 0, only: Ints | None = None) -> Settlement:
    if event.progress.parts is not None:
        return _settle_parts(ledger, event, slots_over(ledger, event, after_s))
    calendar, customers, slots = ledger.calendar, counted_customers(ledger, event), slots_over(ledger, event, after_s)
    if only is not None:
        customers = np.intersect1d(customers, only)
    if not len(slots):
        customers = customers[:0]
    metered_kw, estimated = bridged(ledger, slots, customers, calendar.day(event.start))
    share = shares(ledger, event, calendar.edges(slots), customers)
    own = baselines(ledger, event, slots, customers)
    return Settlement(slots, calendar.interval_s / HOUR, customers, own, metered_kw, estimated, share)


def told_by_parts(ledger: Ledger, event: Event, slots: range, series: str) -> tuple[Ints, Floats]:
    """The portfolios that have a part in a parent's event, and one of their series: NaN where it has not come."""
    parts = {number: part for number, part in sorted((event.progress.parts or {}).items()) if part.sent or part.earlier}
    values, adds_up = np.full((len(slots), len(parts)), np.nan), series in ("baseline_kw", "metered_kw")
    for column, part in enumerate(parts.values()):
        for turn, status in enumerate(part.statuses):
            if not (items := status.items) or items.interval_s != ledger.calendar.interval_s:
                continue
            own, told = np.array(getattr(items, series), float), np.full(len(slots), np.nan)
            rows = np.array(slots, int) - ledger.calendar.slot(items.start)
            known = (rows >= 0) & (rows < len(own))
            told[known] = own[rows[known]]
            if adds_up:
                # Nobody was called before its event began, or after all its rebound where it was cancelled.
                told[(rows < 0) | ((rows >= len(own)) & (status.state == "cancelled") & (not part.cancelled))] = 0
                values[:, column] = told + (np.nan_to_num(values[:, column]) if turn else 0)
            else:
                values[known, column] = told[known]
    return np.array(list(parts), int), values


def _settle_parts(ledger: Ledger, event: Event, slots: range) -> Settlement:
    """Each portfolio has settled its own customers."""
    portfolios, baseline_kw = told_by_parts(ledger, event, slots, "baseline_kw")
    _, metered_kw = told_by_parts(ledger, event, slots, "metered_kw")
    own = Baselines(baseline_kw, np.ones(len(portfolios)), np.zeros(len(portfolios)), np.zeros(len(portfolios), bool))
    nothing = np.zeros(metered_kw.shape, bool)
    return Settlement(slots, ledger.calendar.interval_s / HOUR, portfolios, own, metered_kw, nothing, ~nothing * 1.0)


def targets_kw(ledger: Ledger, event: Event, slots: range) -> Floats:
    """The reduction asked in each interval. Under a cap: how far the group's baseline stands above it."""
    goal = event.terms.goal_kw(ledger.calendar.edges(slots))
    if not event.is_cap:
        return goal
    if event.progress.parts is None:
        usual = np.nansum(baselines(ledger, event, slots, members_of(event, ledger.fleet)).kw, 1, dtype=float)
    else:
        _, load_kw = told_by_parts(ledger, event, slots, "load_kw")
        usual = np.nansum(load_kw, 1) + _settle_parts(ledger, event, slots).reduction_kw.sum(1)
    above: Floats = (usual - goal).clip(0)
    return above
