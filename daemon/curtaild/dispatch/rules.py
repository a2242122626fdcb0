"""Who may be called for an event now, from when and until when. Every command passes through here."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.calendar import DAY, MINUTE
from curtaild.dispatch.lead import helpful_lead_s
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.usage import at_limit, left_this_year_s
from curtaild.programme.events import Event
from curtaild.programme.fleet import EVERY_DAY
from curtaild.programme.ineligibility import ELIGIBLE, Ineligibility

# With another event straight after, `until` runs over by this, so that a customer who goes on serving
# does not restore its load for the moment that the next command takes to arrive.
HANDOVER_S = 60
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Access:
    """One entry for each customer of the fleet."""

    option: Ints  # what it does for this event, or OFF
    start: Ints  # when a command sent now could take effect
    until: Ints
    ineligibility: Ints  # ELIGIBLE if it may be given a strategy
    locked: Bools  # serving this event, and within its minimum on time
    borrowed: Bools  # serving an event that this one outranks

    @property
    def eligible(self) -> Bools:
        return np.asarray(self.ineligibility == ELIGIBLE)

    def barred_by(self, *causes: Ineligibility) -> Bools:
        return np.isin(self.ineligibility, causes)


def access(portfolio: Portfolio, event: Event, *, foresee: bool = False) -> Access:
    """`foresee` is for an offer or a preview: it counts on those who will have finished another event by then."""
    fleet, now, size = portfolio.fleet, portfolio.now, len(portfolio.fleet)
    rule, own = fleet.rule, event.spells[event.spells["open"]]
    serving, option = np.zeros(size, bool), np.full(size, OFF)
    serving[own["customer"]] = True
    option[own["customer"]] = fleet.option_of(own["customer"], own["strategy"])
    notice_s, min_on_s = rule("notice_s"), rule("min_on_s")
    start = np.maximum(event.begins, now + notice_s).astype(np.int64)
    locked = np.zeros(size, bool)
    locked[own["customer"]] = (own["start"] <= now) & (now < own["start"] + np.maximum(min_on_s[own["customer"]], 1))
    soonest = _with_lead(portfolio, event, start, foresee) if now < event.begins else start
    start = soonest.copy()
    start[own["customer"]] = np.maximum(own["start"], now)

    if (soonest[own["customer"]] < own["start"]).any():
        # The event was brought forward. Those who wait for their start come sooner, if their rules allow that.
        sooner = np.minimum(start, soonest)
        allowed = _access(portfolio, event, sooner, option, locked, serving & (sooner == start), foresee).eligible
        start = np.where(allowed, sooner, start)
    return _access(portfolio, event, start, option, locked, serving, foresee)


def _with_lead(portfolio: Portfolio, event: Event, start: Ints, foresee: bool) -> Ints:
    """`start`, brought forward for those whose rules allow that, and who would serve no less of the event for it."""
    if not any(terms.lead_s for terms in portfolio.fleet.terms):
        return start
    earliest = portfolio.now + portfolio.fleet.rule("notice_s")
    early = np.minimum(start, np.maximum(event.begins - helpful_lead_s(portfolio), earliest)).astype(np.int64)
    for other in portfolio.book.open():
        if other is not event and other.begins < event.begins and other.priority <= event.priority:
            needed = other.addressed(portfolio.fleet)  # a lead is optional, and must take nobody from that one
            early[needed] = np.clip(other.end, early[needed], start[needed])
    off, nobody = np.full(len(start), OFF), np.zeros(len(start), bool)
    plain, led = (_access(portfolio, event, own, off, nobody, nobody, foresee) for own in (start, early))
    cut_short = led.until < np.minimum(plain.until, event.end)
    return np.where(plain.eligible & led.eligible & ~cut_short, early, start)


def _access(
    portfolio: Portfolio, event: Event, start: Ints, option: Ints, locked: Bools, serving: Bools, foresee: bool
) -> Access:
    fleet, now, size, rule = portfolio.fleet, portfolio.now, len(portfolio.fleet), portfolio.fleet.rule
    notice_s, min_on_s = rule("notice_s"), rule("min_on_s")
    past = _Past(portfolio, event, start, foresee)
    limits = {
        Ineligibility.YEAR_LIMIT: start + left_this_year_s(portfolio, start),
        Ineligibility.LONGEST_CALL: start + rule("max_call_s") - past.call_s,
        Ineligibility.UNAVAILABLE: available_until(portfolio, start, event.end),
        Ineligibility.BLACKOUT: next_blackout(portfolio, start),
    }
    until = np.minimum.reduce([_release_time(portfolio, event), *limits.values()]).astype(np.int64)
    shortest = np.minimum(np.maximum(start + min_on_s, np.maximum(start, event.begins) + 1), event.end)
    member = np.zeros(size, bool)
    member[event.addressed(fleet)] = True
    new = ~serving & ~past.in_event
    causes = {
        Ineligibility.NOT_ENROLLED: ~fleet.enrolled | (serving & (option == OFF)),
        Ineligibility.OTHER_GROUP: ~member,
        Ineligibility.EXCLUDED: _among(portfolio.controls.excluded, size),
        Ineligibility.OPTED_OUT: _among(event.progress.opted_out, size),
        Ineligibility.BUSY: past.busy | (past.borrowed & ((start > now) | (start < event.begins))),
        Ineligibility.DAY_LIMIT: ~serving & at_limit(portfolio, event, start, "day"),
        Ineligibility.MONTH_LIMIT: ~serving & at_limit(portfolio, event, start, "month"),
        **{cause: limit < shortest for cause, limit in limits.items()},
        # A deeper strategy needs notice too, and one command cannot say "this now, and that later".
        Ineligibility.NOTICE: (start >= event.end) | (serving & (notice_s > 0)),
        Ineligibility.REST: ~serving & (start < past.other_end + rule("rest_s")) & (new | (past.other_end >= past.end)),
        Ineligibility.MIN_OFF: ~serving & ~past.borrowed & (start < past.end + rule("min_off_s")),
    }
    ineligibility = np.select(list(causes.values()), [int(cause) for cause in causes], ELIGIBLE)
    return Access(option, start, until, ineligibility, locked, past.borrowed)


def _among(customers: set[int], size: int) -> Bools:
    mask = np.zeros(size, bool)
    mask[list(customers)] = True
    return mask


class _Past:
    """What each customer's other spells mean for a command that starts at `start`."""

    def __init__(self, portfolio: Portfolio, event: Event, start: Ints, foresee: bool) -> None:
        fleet, now, size = portfolio.fleet, portfolio.now, len(start)
        self.busy, self.borrowed, self.in_event = np.zeros((3, size), bool)
        self.end, self.other_end = np.full((2, size), -np.inf)
        self.call_s = np.zeros(size)
        min_on_s = fleet.rule("min_on_s")
        reach_s = max(max(rules.rest_s, rules.min_off_s) for rules in fleet.terms) + 1
        for other in portfolio.book.near(now - reach_s, np.inf):
            spells = other.spells[other.spells["open"] | (other.spells["end"] > other.spells["start"])]
            if other is event:
                spells = spells[spells["start"] <= now]  # a call that has not begun is no past
            customers, current = spells["customer"], spells[spells["open"]]
            ends = np.where(spells["open"], now, spells["end"]).astype(float)
            if foresee and other is not event:
                done = spells["open"] & (np.minimum(spells["end"], other.end) <= start[customers])
                ends[done], current = spells["end"][done], spells[spells["open"] & ~done]
                handed_over = done & (start[customers] == other.end)
                np.maximum.at(self.end, customers[~handed_over], ends[~handed_over])
            else:
                np.maximum.at(self.end, customers, ends)
            if other is event:
                self.in_event[customers] = True
                continue
            np.maximum.at(self.other_end, customers, ends)
            settled = now >= current["start"] + np.maximum(min_on_s[current["customer"]], 1)
            yields = (settled & (event.priority < other.priority)) | (not other.is_open)
            self.borrowed[current["customer"]], self.busy[current["customer"]] = yields, ~yields
        if any(rules.max_call_s < np.inf for rules in fleet.terms):
            self.call_s = self._time_on_call(portfolio, event, start)

    @staticmethod
    def _time_on_call(portfolio: Portfolio, event: Event, start: Ints) -> Floats:
        """Time served for this event, or without a break for any events, whichever is longer."""
        own, now = event.spells, portfolio.now
        in_event = np.bincount(own["customer"], (np.minimum(own["end"], now) - own["start"]).clip(0), len(start))
        longest_s = max(rules.max_call_s for rules in portfolio.fleet.terms if rules.max_call_s < np.inf)
        spells, since = portfolio.book.spells(now - longest_s - 1, now), start.copy()
        while True:  # walk back through spells that follow each other without a break
            own_since = since[spells["customer"]]
            joins = (spells["start"] < own_since) & (spells["end"] >= own_since)
            if not joins.any():
                break
            since[spells["customer"][joins]] = spells["start"][joins]
        longer: Floats = np.maximum(in_event, start - since)
        return longer


def followed(portfolio: Portfolio, event: Event) -> bool:
    return any(other is not event and other.begins == event.end for other in portfolio.book.open())


def _release_time(portfolio: Portfolio, event: Event) -> Floats:
    size = len(portfolio.fleet)
    if followed(portfolio, event):
        return np.full(size, float(event.end + HANDOVER_S))
    # The golden ratio spreads any set of customers evenly, and the event's end shifts who waits longest.
    turn = ((np.arange(size) + event.end // MINUTE) * _GOLDEN) % 1
    return event.end + np.floor(turn * portfolio.policy.stagger_s)


def available_until(portfolio: Portfolio, start: Ints, end: int) -> Floats:
    """When each customer's available hours end, counting from `start`."""
    fleet, until = portfolio.fleet, np.full(len(start), np.inf)
    limited = [
        (number, rules)
        for number, rules in enumerate(fleet.terms)
        if rules.available_days != EVERY_DAY or (rules.available_to_s - rules.available_from_s) % DAY
    ]
    if not limited or start.min() >= end:
        return until
    minutes = np.arange(start.min() // MINUTE, end // MINUTE + 32) * MINUTE
    days, seconds = portfolio.calendar.wall(minutes)
    for number, rules in limited:
        length_s = (rules.available_to_s - rules.available_from_s) % DAY or DAY
        in_hours = (seconds - rules.available_from_s) % DAY < length_s
        weekday = (days - 1) % 7
        on_day = int(rules.available_days) & (1 << weekday) != 0
        closed = np.append(minutes[~(in_hours & on_day)], np.inf)
        members = np.flatnonzero(fleet.terms_of == number)
        until[members] = closed[np.searchsorted(closed, start[members] - MINUTE, side="right")]
    return until


def next_blackout(portfolio: Portfolio, start: Ints) -> Floats:
    """When the first blackout that is not over at `start` begins."""
    fleet, calendar, begins = portfolio.fleet, portfolio.calendar, np.full(len(start), np.inf)
    long_over = (calendar.day(portfolio.now) - 1) * DAY
    for number, rules in enumerate(fleet.terms):
        coming = [span for span in rules.blackouts if span[1] > long_over]
        if not coming:
            continue
        members = np.flatnonzero(fleet.terms_of == number)
        for span in coming:
            first, last = (calendar.at(*divmod(wall_s, DAY)) for wall_s in span)
            begins[members] = np.where(start[members] < last, np.minimum(begins[members], first), begins[members])
    return begins
