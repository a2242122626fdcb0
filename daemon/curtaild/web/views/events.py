"""The fleet's standing, and events."""

from dataclasses import asdict, replace

import numpy as np

from curtaild.arrays import OFF
from curtaild.devices.relays import ON_RECORD, unconfirmed_restores
from curtaild.dispatch import planner, rules
from curtaild.dispatch.delegation import children_of, weight_kw
from curtaild.dispatch.division import shares_of
from curtaild.dispatch.observation import Observation
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.series import known_mean
from curtaild.mqtt.outgoing import status_payload
from curtaild.parsing.numbers import figure, figures
from curtaild.parsing.times import iso
from curtaild.programme.events import Event, Progress
from curtaild.programme.messages import Decision, Refused, Status, Trigger
from curtaild.programme.terms import terms_of
from curtaild.programme.words import counted
from curtaild.reports.fixed_set import fixed_set
from curtaild.settlement import delivery
from curtaild.settlement.cap import judge_cap
from curtaild.store.records import Store
from curtaild.web.views.common import View

PAGE = 50
_MOST_DECISIONS = 500
_UNSEEN = "not measured yet"


def summary(portfolio: Portfolio, event: Event) -> View:
    zone = portfolio.calendar.zone
    # An imported event has no status: nothing is published for it.
    known = {"id": event.id, "state": event.state, "start": iso(event.start, zone), "end": iso(event.end, zone)}
    fields = (
        dict(status_payload(event, zone))
        if event.cached.status
        else known | {"reason": event.cached.reason, "customers_called": len(event.customers_called)}
    )
    return fields | {
        "priority": event.trigger and event.trigger.priority,
        "group": event.group,
        "only_customers": event.named_customers,
        "final": event.id in portfolio.finals,
        "asked": _as_asked(portfolio, event),
    }


def _as_asked(portfolio: Portfolio, event: Event) -> View | None:
    """What a form for revising it starts from. `kw` is None where the goal changes over time."""
    if not event.is_open or event.trigger is None:
        return None
    goals = event.trigger.target_kw or event.trigger.limit_kw or ()
    return {"kw": goals[0] if len(goals) == 1 else None, "begins": iso(event.begins, portfolio.calendar.zone)}


def listing(portfolio: Portfolio, page: int = 1, size: int = PAGE) -> list[View]:
    """Running events first, then coming ones, then the past from the latest back."""

    def order(event: Event) -> tuple[int, int]:
        return {"active": (0, event.start), "scheduled": (1, event.start)}.get(event.state, (2, -event.start))

    return [
        summary(portfolio, event)
        for event in sorted(portfolio.book.events.values(), key=order)[(page - 1) * size : page * size]
    ]


def decisions(portfolio: Portfolio, found: list[Decision]) -> list[View]:
    return [asdict(decision) | {"time": iso(decision.time, portfolio.calendar.zone)} for decision in found]


def overview(portfolio: Portfolio, store: Store) -> View:
    return {
        "now": iso(portfolio.now, portfolio.calendar.zone) if portfolio.has_time else None,
        "timezone": portfolio.calendar.zone.key,
        "mode": portfolio.controls.mode,
        "unconfirmed_restores": [
            {"customer": own.customer, "relay": own.relay, "since": iso(own.since, portfolio.calendar.zone)}
            for own in unconfirmed_restores(store.all(ON_RECORD), portfolio.now)
        ],
        "customers": len(portfolio.fleet.numbers),
        "excluded": len(portfolio.controls.excluded),
        "groups": sorted(portfolio.fleet.groups)[:200],
        "events": listing(portfolio, size=max(len(portfolio.book.open()) + 5, 10)),
        "decisions": decisions(portfolio, store.decisions(None, 10)),
    }


def detail(portfolio: Portfolio, store: Store, event: Event, rows: int = PAGE) -> View:
    calendar = portfolio.calendar
    slots, result = calendar.slots(event.start, event.end), delivery.settle(portfolio, event)
    heard = ((result.share > 0) & ~result.unmeasured).any(1) | ~(result.share > 0).any(1)
    measured = {
        "delivered_kw": result.reduction_kw.sum(1),
        "baseline_kw": result.total(result.baselines.kw),
        "metered_kw": result.total(result.metered_kw),
    }
    series = {
        name: figures(np.where(heard, kw, np.nan)) + [None] * (len(slots) - len(kw)) for name, kw in measured.items()
    }
    fixed = fixed_set(result.baselines.kw, result.metered_kw)
    sums = {"set_baseline_kw": fixed.baseline_kw, "set_metered_kw": fixed.metered_kw}
    series |= {name: figures(kw) + [None] * (len(slots) - len(kw)) for name, kw in sums.items()}
    if event.is_cap:
        total_kw = judge_cap(portfolio, event).load_kw
        series["portfolio_kw"] = figures(total_kw) + [None] * (len(slots) - len(total_kw))
        series["limit_kw"] = figures(event.terms.goal_kw(calendar.edges(slots)))
    return summary(portfolio, event) | {
        "intervals": {
            "edges": [iso(edge, calendar.zone) for edge in calendar.edges(slots).tolist()],
            "target_kw": figures(delivery.targets_kw(portfolio, event, slots))
            if event.trigger
            else [None] * len(slots),
            **series,
        },
        "fixed_set": fixed.customers,
        "decisions": decisions(portfolio, store.decisions(event.id, _MOST_DECISIONS)),
        **_performers(portfolio, event, result, rows),
    }


def _portfolios(portfolio: Portfolio, event: Event) -> View:
    rows = []
    for number, part in (event.progress.parts or {}).items():
        status, child = part.status, (portfolio.children or {}).get(number)
        is_silent = status is None or (event.is_open and not (child and child.online))
        rows.append(
            {
                "customer": portfolio.fleet.ids.names[number],
                "name": portfolio.fleet.names.get(number, ""),
                "strategy": counted(status.customers) if status else "",
                "expected_kw": status and status.target_kw,
                "delivered_kw": status and status.delivered_kw,
                "verdict": "silent" if is_silent else _verdict_on_part(status),
            }
        )
    return {"performers": rows, "failing": sum(row["verdict"] in ("silent", "weak") for row in rows)}


def _verdict_on_part(status: Status | None) -> str:
    if status and status.shortfall_kw:
        return "weak"
    return "on course" if status and status.items and status.items.metered_kw else _UNSEEN


def _preview_of_parent(portfolio: Portfolio, trial: Event) -> View:
    children = children_of(portfolio)
    online = [number for number in trial.addressed(portfolio.fleet).tolist() if children[number].online]
    first = max(portfolio.now, trial.begins)
    target_kw = float(trial.terms.goal_kw(np.array([first, first + 1]))[0])
    if trial.is_cap:
        target_kw = max(sum(children[number].load_kw or 0 for number in online) - target_kw, 0)
    most_kw = np.array([children[number].expected_kw for number in online])
    shares = shares_of(target_kw, np.array([weight_kw(children[number]) for number in online]), most_kw, most_kw)
    shortfall_kw = max(target_kw - float(most_kw.sum()), 0)
    fleet = portfolio.fleet
    return {
        "start": iso(trial.begins, portfolio.calendar.zone),
        "end": iso(trial.end, portfolio.calendar.zone),
        "target_kw": figure(target_kw),
        "shortfall_kw": figure(shortfall_kw),
        "reason": "the portfolios that are online offer no more" if shortfall_kw else "",
        "customers": len(online),
        "selected": [
            {"customer": fleet.ids.names[n], "name": fleet.names.get(n, ""), "strategy": "", "expected_kw": figure(kw)}
            for n, kw in zip(online, shares * target_kw, strict=True)
        ],
    }


def _performers(portfolio: Portfolio, event: Event, result: delivery.Settlement, most: int) -> View:
    """Those who serve now, or all who served once it is over; the furthest behind first."""
    if event.progress.parts is not None:
        return _portfolios(portfolio, event)
    spells = event.spells[event.spells["open"]] if event.is_open else event.served[::-1]
    customers, latest = np.unique(spells["customer"], return_index=True)
    if not len(customers):
        return {"performers": [], "failing": 0}
    spells, columns = spells[latest], np.isin(result.customers, customers)
    expected_kw, delivered_kw = spells["expected_kw"].astype(float), np.full(len(customers), np.nan)
    own = np.isin(customers, result.customers)
    reduction_kw = (result.baselines.kw - result.metered_kw)[:, columns]
    on = delivery.time_on(event, portfolio.calendar.edges(result.slots), customers[own]) > 0.99
    if event.is_open:
        today = Observation(portfolio, event, customers, portfolio.now).estimate
        strength = today.strength.mean[np.arange(len(customers)), today.evidence.in_play]
        share = np.where(today.strength.answering < 0.3, 0, strength)
        if len(on):
            delivered_kw[own] = np.where(on[-1], reduction_kw[-1], np.nan)
        recent = today.evidence.readings.edges[1:] > portfolio.now - 2 * portfolio.calendar.interval_s
        silent = np.isnan(today.evidence.readings.kw[recent]).all(0)
        no_baseline = np.isnan(today.evidence.usual.load_kw[-1])
        under_way = today.evidence.readings.edges[:-1, None] >= spells["start"]
        unseen = ~(under_way & ~np.isnan(today.evidence.readings.kw)).any(0)
    else:
        delivered_kw[own] = known_mean(np.where(on, reduction_kw, np.nan))
        share = np.nan_to_num(delivered_kw / np.maximum(expected_kw, 1e-9), nan=1)
        silent, no_baseline, unseen = own.copy(), own.copy(), np.isnan(delivered_kw)
        silent[own] = np.isnan(result.metered_kw[:, columns]).all(0)
        no_baseline[own] = np.isnan(reduction_kw).all(0)
    verdicts = np.select(
        [silent, no_baseline, share < 0.15, unseen, share < 0.55],
        ["silent", "no baseline", "not responding", _UNSEEN, "weak"],
        good := "on course" if event.is_open else "delivered",
    )
    behind_kw = np.where(silent | no_baseline, 0.3, 1 - share) * expected_kw
    fleet, is_behind = portfolio.fleet, ~np.isin(verdicts, (good, _UNSEEN))
    rows = [
        {
            "customer": fleet.ids.names[customers[row]],
            "name": fleet.names.get(customers[row], ""),
            "strategy": fleet.strategies.names[spells["strategy"][row]] if spells["strategy"][row] != OFF else "",
            "expected_kw": figure(expected_kw[row]),
            "delivered_kw": figure(delivered_kw[row]),
            "verdict": str(verdicts[row]),
        }
        for row in np.lexsort((-behind_kw, ~is_behind))[:most].tolist()
    ]
    return {"performers": rows, "failing": int(is_behind.sum())}


def preview(portfolio: Portfolio, trigger: Trigger, most: int = PAGE) -> View:
    """Who would be called, on what is known now. It changes nothing."""
    events, known = portfolio.book.events, portfolio.book.events.get(trigger.id)
    if known and not known.is_open:
        raise Refused(f"event {trigger.id!r} is {known.state}, and cannot be revised")
    terms = terms_of(trigger, known.terms if known else None, portfolio.now, portfolio.calendar)
    trial = Event(trigger.id, terms, replace(known.progress, replanned_at=None) if known else Progress())
    if portfolio.children is not None:
        return _preview_of_parent(portfolio, trial)
    portfolio.book.events = events | {trial.id: trial}
    try:
        review = planner.review(portfolio, trial, rules.access(portfolio, trial, foresee=True), preview=True)
    finally:
        portfolio.book.events = events
    fleet, called = portfolio.fleet, np.flatnonzero(review.after != OFF)
    rows = [
        {
            "customer": fleet.ids.names[customer],
            "name": fleet.names.get(customer, ""),
            "strategy": fleet.strategies.names[fleet.options[customer, review.after[row]]],
            "expected_kw": figure(review.promised_kw[row]),
        }
        for row in called[np.argsort(-review.promised_kw[called], kind="stable")[:most]].tolist()
        for customer in [review.customers[row]]
    ]
    return {
        "start": iso(trial.begins, portfolio.calendar.zone),
        "end": iso(trial.end, portfolio.calendar.zone),
        "target_kw": figure(review.target_kw),
        "shortfall_kw": figure(review.shortfall_kw),
        "reason": review.cause if review.shortfall_kw or trial.is_test else "",
        "customers": len(called),
        "selected": rows,
    }
