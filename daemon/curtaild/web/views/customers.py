"""Customers: what each is good for, and why it was or was not called."""

import math

import numpy as np

from curtaild.arrays import OFF, Ints
from curtaild.calendar import DAY, HOUR, Hours
from curtaild.dispatch import rules
from curtaild.dispatch.observation import Observation
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.usage import events_served, served_this_year_s
from curtaild.kinds import Kind
from curtaild.metering.trust import trust_in
from curtaild.mqtt.outgoing import command_payload
from curtaild.parsing.numbers import figure
from curtaild.parsing.times import iso
from curtaild.programme.events import Event
from curtaild.programme.ineligibility import ELIGIBLE, Ineligibility
from curtaild.settlement.accuracy import baseline_accuracy
from curtaild.store.records import Store
from curtaild.web.views.common import View, find_event, refuse_if_parent
from curtaild.web.views.load import calls_of

PAGE = 50
_LATEST_CALLS = 30
_FRESHNESS_S = 2 * DAY


def event_in_focus(portfolio: Portfolio, name: str | None) -> Event | None:
    """The one named, or else the one running, or the next, or the last."""
    if name:
        return find_event(portfolio, name)
    events = [event for event in portfolio.book.events.values() if event.trigger]
    coming = [event for event in events if event.is_open]
    return (
        min(coming, key=lambda e: (e.state != "active", e.start))
        if coming
        else max(events, key=lambda e: e.end, default=None)
    )


def page(portfolio: Portfolio, search: str, number: int, event: Event | None) -> View:
    fleet, words = portfolio.fleet, search.casefold().strip()
    found = fleet.members(None)
    if words:
        by_id = [own for name, own in fleet.numbers.items() if words in name.casefold()]
        by_name = [own for own, name in fleet.names.items() if words in name.casefold()]
        by_group = [members for group, members in fleet.groups.items() if group.casefold() == words]
        found = np.unique(np.concatenate([by_id, by_name, *by_group]).astype(int))
    pages = max(math.ceil(len(found) / PAGE), 1)
    number = min(number, pages)
    shown = found[(number - 1) * PAGE : number * PAGE]
    head = {"total": len(found), "page": number, "pages": pages, "event": event and event.id}
    return head | {"customers": _rows(portfolio, shown, event) if len(shown) else []}


def _rows(portfolio: Portfolio, customers: Ints, event: Event | None) -> list[View]:
    refuse_if_parent(portfolio, "their customers")
    fleet, calendar, now = portfolio.fleet, portfolio.calendar, portfolio.now
    hours = event if event and event.is_open else Event.supposed(now, now + HOUR)
    today = Observation(portfolio, hours, customers, now).estimate
    estimates, strategies = today.prior, today.evidence.strategies
    spread = np.sqrt(estimates.relative_variance + portfolio.experience.fleet.factor_variance_of(strategies.kinds))
    slots = calendar.slots(now - _FRESHNESS_S, now + 1)
    heard = ~np.isnan(portfolio.history.read(slots, customers))
    last = np.minimum(calendar.start(slots.stop) - heard[::-1].argmax(0) * calendar.interval_s, now)
    left_s = fleet.rule("max_per_year_s") - served_this_year_s(portfolio)
    events_left = fleet.rule("max_events_per_month") - events_served(portfolio, now, "month")
    reasons, meters = _reasons(portfolio, customers, event), _meters(portfolio, customers)
    return [
        {
            "customer": fleet.ids.names[customer],
            "name": fleet.names.get(customer, ""),
            "excluded": customer in portfolio.controls.excluded,
            "strategies": [
                {
                    "strategy": fleet.strategies.names[strategy],
                    "claim_kw": figure(fleet.claims_kw[customer, option]),
                    "estimate_kw": figure(estimates.kw[row, option]),
                    "uncertainty_kw": figure(estimates.kw[row, option] * spread[row, option]),
                    "kind": Kind(strategies.kinds[row, option]).word,
                    "kind_stated": not strategies.unstated[row, option],
                    "energy_kwh": figure(strategies.energy_kwh[row, option]),
                }
                for option, strategy in enumerate(fleet.options[customer].tolist())
                if strategy != OFF
            ],
            "reliability": figure(estimates.shows[row, today.evidence.in_play[row]]),
            "calls_measured": round(float(portfolio.experience.records["calls"][customer])),
            "calls_answered": round(float(portfolio.experience.records["shows"][customer])),
            "last_reading": iso(int(last[row]), calendar.zone) if heard[:, row].any() else None,
            "meter": meters[row],
            "hours_left_this_year": figure(max(left_s[customer], 0) / HOUR),
            "events_left_this_month": figure(max(events_left[customer], 0)),
            "why": reasons[row],
        }
        for row, customer in enumerate(customers.tolist())
    ]


def _meters(portfolio: Portfolio, customers: Ints) -> list[View]:
    calendar, history = portfolio.calendar, portfolio.history
    slots = range(calendar.slot(portfolio.now - DAY), calendar.slot(portfolio.now) + 1)
    points, stored_kw = history.raw_points(slots, customers), history.read(slots, customers, disputed=True)
    profiles, day = portfolio.profiles, calendar.day(portfolio.now)
    believed_kw = profiles.fit_for_baseline(profiles.metered(slots, customers, day), customers, day)
    found = (
        trust_in(
            points[points["customer"] == customer],
            stored_kw[:, n],
            believed_kw[:, n],
            calendar.interval_s,
            history.max_gap_s,
        )
        for n, customer in enumerate(customers.tolist())
    )
    return [
        {"trust": own.level, "measured": figure(own.measured_share), "faults": own.faults, "why": own.reason}
        for own in found
    ]


def _reasons(portfolio: Portfolio, customers: Ints, event: Event | None) -> list[str]:
    if event is None:
        return ["There has been no event yet."] * len(customers)

    def of(customer: int, ineligibility: Ints | None) -> int | None:
        return None if ineligibility is None or customer >= len(ineligibility) else int(ineligibility[customer])

    at_present = rules.access(portfolio, event).ineligibility if event.is_open else None
    at_start = event.recall().ineligibility_at_start
    return [_reason(portfolio, event, each, of(each, at_present), of(each, at_start)) for each in customers.tolist()]


def _reason(portfolio: Portfolio, event: Event, customer: int, at_present: int | None, at_start: int | None) -> str:
    spells, local = event.served[event.served["customer"] == customer], portfolio.calendar.local
    opted_out = customer in event.progress.opted_out
    if len(spells):
        since, until = (f"{local(moment):%H:%M}" for moment in (spells["start"][0], spells["end"][-1]))
        cause = "in the first plan" if spells["told"][0] == event.spells["told"].min() else "in a re-selection"
        if spells["open"][-1]:
            return (
                f"Called {cause}, from {since}; on "
                f"{portfolio.fleet.strategies.names[spells['strategy'][-1]]} until {until}."
            )
        ending = " when it opted out" if opted_out else " before the end" if spells["end"][-1] < event.end else ""
        return f"Called {cause}, from {since}; released at {until}{ending}."
    if opted_out:
        return f"Not called: {Ineligibility.OPTED_OUT.words}."
    for why in (at_present, at_start):
        if why is not None and why != ELIGIBLE:
            return f"Not called: {Ineligibility(why).words}."
    if at_start is None:
        return "Available; no plan has been made yet." if event.is_open else "Not called: no plan included it."
    return "Not called: available, but others hold the target with fewer calls or less noise."


def explain(portfolio: Portfolio, store: Store, customer: int, event: Event | None) -> View:
    calendar, own = portfolio.calendar, np.array([customer])
    hours = Hours(13 * HOUR, 17 * HOUR)
    if event and event.end > event.start:
        _, seconds = calendar.wall(np.array([event.start, event.end]))
        hours = Hours(*seconds.tolist())
    accuracy, command = baseline_accuracy(portfolio, own, hours), store.command(customer)
    return _rows(portfolio, own, event)[0] | {
        "event": event and event.id,
        "groups": [group for group, members in portfolio.fleet.groups.items() if customer in members],
        "baseline_rrmse": figure(accuracy.rrmse[0]),
        "baseline_bias": figure(accuracy.bias[0]),
        "command": command and command_payload(command, calendar.zone),
        "calls": calls_of(portfolio, customer, _LATEST_CALLS),
    }
