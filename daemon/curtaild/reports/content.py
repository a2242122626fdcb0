"""What a report says."""

from dataclasses import dataclass
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.dispatch.portfolio import Portfolio
from curtaild.metering.series import overlap
from curtaild.parsing.numbers import figure, figures
from curtaild.parsing.times import iso
from curtaild.programme.events import Event
from curtaild.programme.spells import locate
from curtaild.programme.words import counted, kw
from curtaild.selection.paper import sustainability
from curtaild.settlement import delivery
from curtaild.settlement.cap import CapRecord, judge_cap
from curtaild.settlement.delivery import REBOUND_S

Report = dict[str, Any]
_OF_PARTS = "each portfolio's own"


@dataclass(frozen=True)
class Facts:
    """Copied out of the dispatcher's state, so that the long work of writing it up can be done elsewhere."""

    head: Report
    zone: ZoneInfo
    result: delivery.Settlement
    edges: Ints
    during: int  # how many of the intervals are the event's; the rest show its rebound
    target_kw: Floats  # for all the event's intervals; NaN where no target is known
    names: list[tuple[str, str]]
    days: Ints
    like_days: Bools
    closing_kwh: float | None
    is_open: bool
    paused: Bools  # the intervals in which the event was put off
    cap: CapRecord | None
    calls: list[list[Report]]  # by customer
    asked_kw: Floats  # intervals x customers
    claimed_kwh: Floats  # by customer, for the time that it was called
    final: Report | None = None  # where the settlement has been made so


def gather(portfolio: Portfolio, event: Event) -> Facts:
    calendar, fleet, rule = portfolio.calendar, portfolio.fleet, portfolio.policy.baseline
    result, slots, day = (
        delivery.settle(portfolio, event, REBOUND_S),
        calendar.slots(event.start, event.end),
        calendar.day(event.start),
    )
    keep, of = rule.days(calendar.is_working(day))
    head = {
        "event": event.id,
        "state": event.state,
        **{
            name: iso(moment, calendar.zone)
            for name, moment in (("start", event.start), ("end", event.end), ("as_of", portfolio.now))
        },
        "timezone": calendar.zone.key,
        "baseline_method": f"{keep}-in-{of}" if keep == of else f"high-{keep}-of-{of}",
        "adjustment": rule.adjustment,
        "settlement": "portfolio" if portfolio.policy.settle_portfolio else "called",
    }
    if event.progress.parts is not None:
        head |= {"baseline_method": _OF_PARTS, "adjustment": _OF_PARTS, "settlement": "portfolios"}
    ranking = delivery.ranked_by(portfolio, event)
    days, like_days = (
        portfolio.profiles.figures(name, day, result.customers, ranking) for name in ("days_used", "like_days")
    )
    target_kw = delivery.targets_kw(portfolio, event, slots) if event.trigger else np.full(len(slots), np.nan)
    names = [(fleet.ids.names[customer], fleet.names.get(customer, "")) for customer in result.customers.tolist()]
    during = min(len(slots), len(result.slots))
    return Facts(
        head,
        calendar.zone,
        result,
        calendar.edges(result.slots),
        during,
        target_kw,
        names,
        days if event.progress.parts is None else days * 0,
        like_days | (event.progress.parts is not None) if len(like_days) else like_days,
        event.progress.closing_kwh,
        event.is_open,
        event.terms.paused(calendar.edges(result.slots)),
        judge_cap(portfolio, event) if event.is_cap else None,
        *_calls(portfolio, event, result),
    )


def _calls(
    portfolio: Portfolio, event: Event, result: delivery.Settlement
) -> tuple[list[list[Report]], Floats, Floats]:
    """What each was asked for and when, the mean of that in each interval, and what it claims for that time."""
    calendar, names, (spells, places) = (
        portfolio.calendar,
        portfolio.fleet.strategies.names,
        locate(result.customers, event.served),
    )
    calls: list[list[Report]] = [[] for _ in result.customers]
    for place, (strategy, told, start, end, expected_kw) in zip(
        places.tolist(), spells[["strategy", "told", "start", "end", "expected_kw"]].tolist(), strict=True
    ):
        times = {name: iso(moment, calendar.zone) for name, moment in (("told", told), ("start", start), ("end", end))}
        asked_kw = figure(expected_kw) if event.trigger else None
        calls[place].append({"strategy": names[strategy] if strategy != OFF else "", **times, "asked_kw": asked_kw})
    on = overlap(
        calendar.edges(result.slots), np.maximum(spells["start"], event.start), np.minimum(spells["end"], event.end)
    )
    by_interval_kw = np.zeros((len(result.customers), len(result.slots)))
    np.add.at(by_interval_kw, places, (on * spells["expected_kw"]).T)
    is_known = event.trigger is not None and event.progress.parts is None
    options = portfolio.fleet.option_of(spells["customer"], spells["strategy"])
    claims_kw = np.where(options == OFF, np.nan, portfolio.fleet.claims_kw[spells["customer"], options])
    claimed_kwh = np.bincount(places, on.sum(0) * result.hours * claims_kw, len(result.customers))
    unknown = 0 if is_known else np.nan
    return calls, by_interval_kw.T + unknown, claimed_kwh + unknown


def _share(part: float, whole: float) -> float | None:
    return round(float(part / whole), 4) + 0.0 if whole > 0 else None


def write_up(facts: Facts) -> Report:
    result, during, hours = facts.result, facts.during, facts.result.hours
    reduction_kw, baseline_kw, metered_kw = (
        result.reduction_kw,
        result.total(result.baselines.kw),
        result.total(result.metered_kw),
    )
    delivered_kw, target_kw = reduction_kw.sum(1), facts.target_kw[:during]
    delivered_kwh, rebound_kwh = delivered_kw[:during].sum() * hours, -delivered_kw[during:].sum() * hours
    asked = target_kw > 0
    miss = np.abs(delivered_kw[:during] - target_kw)[asked] / target_kw[asked]
    if cap := facts.cap:
        judged = (cap.hours > 0) & ((cap.excess_kw > 0) | (cap.silent == 0))
        miss = cap.excess_kw[judged] / np.maximum(np.abs(cap.limit_kw[judged]), 1e-9)
    counts, estimated, unmeasured = result.share > 0, result.estimated & (result.share > 0), result.unmeasured
    starts = [iso(edge, facts.zone) for edge in facts.edges[:-1].tolist()]
    totals: Report = {
        "target_kwh": figure(facts.target_kw.sum() * hours),
        "delivered_kwh": figure(delivered_kwh),
        "baseline_kwh": figure(baseline_kw[:during].sum() * hours),
        "metered_kwh": figure(metered_kw[:during].sum() * hours),
        "reduction_share": _share(delivered_kwh, baseline_kw[:during].sum() * hours),
        "within": {f"{band}%": _share((miss <= band / 100).sum(), len(miss)) for band in (5, 10, 20)},
        "sustainability_kw": figure(sustainability(delivered_kw[:during])),
        "rebound": {
            "hours": (len(delivered_kw) - during) * hours,
            "kwh": figure(rebound_kwh),
            "peak_kw": figure((-delivered_kw[during:]).max(initial=0)),
            "share_of_delivered": _share(rebound_kwh, delivered_kwh),
            "share_of_baseline": _share(rebound_kwh, baseline_kw[during:].sum() * hours),
        },
    }
    columns = {
        "start": starts,
        "phase": np.where(facts.paused[:during], "put off", "event").tolist() + ["rebound"] * (len(starts) - during),
        "target_kw": figures(target_kw) + [None] * (len(starts) - during),
        "baseline_kw": figures(baseline_kw),
        "metered_kw": figures(metered_kw),
        "delivered_kw": figures(delivered_kw),
        "customers": counts.sum(1).tolist(),
        "estimated": estimated.sum(1).tolist(),
        "unmeasured": unmeasured.sum(1).tolist(),
    }
    if cap:
        after = [None] * (len(starts) - during)
        totals["cap"] = _cap_totals(cap)
        columns["limit_kw"], columns["load_kw"] = figures(cap.limit_kw) + after, figures(cap.load_kw) + after
        columns["excess_kw"] = figures(np.where(np.isnan(cap.load_kw), np.nan, cap.excess_kw)) + after
    quality = np.select([~counts, unmeasured, estimated], ["not counted", "unmeasured", "estimated"], "measured")
    customers = [
        _customer(facts, column, reduction_kw[:, column], quality[:, column].tolist())
        for column in range(len(facts.names))
    ]
    notes = _notes(facts, float(delivered_kwh), int(estimated[:during].sum()))
    intervals = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return facts.head | totals | notes | {"intervals": intervals, "customers": customers}


def _cap_totals(cap: CapRecord) -> Report:
    return {
        "peak_kw": None if cap.peak_kw is None else figure(cap.peak_kw),
        "intervals": cap.intervals,
        "intervals_over": cap.intervals_over,
        "intervals_unproven": cap.intervals_unproven,
        "kwh_over": figure(cap.kwh_over),
        "summary": cap.in_words(),
    }


def interval_columns(report: Report) -> list[str]:
    """For the table and the page."""
    asked = ["limit_kw", "load_kw", "excess_kw"] if "cap" in report else ["target_kw"]
    return ["phase", *asked, "baseline_kw", "metered_kw", "delivered_kw", "customers", "estimated", "unmeasured"]


def _customer(facts: Facts, column: int, reduction_kw: Floats, quality: list[str]) -> Report:
    result, baselines = facts.result, facts.result.baselines
    basis = "like days" if facts.like_days[column] else "days of the other kind"
    basis = _OF_PARTS if facts.head["baseline_method"] == _OF_PARTS else basis
    return {
        "customer": facts.names[column][0],
        "name": facts.names[column][1],
        "delivered_kwh": figure(reduction_kw[: facts.during].sum() * result.hours),
        "asked_kwh": figure(facts.asked_kw[:, column].sum() * result.hours),
        "claimed_kwh": figure(facts.claimed_kwh[column]),
        "calls": facts.calls[column],
        "baseline_basis": "the load before the event" if baselines.flat[column] else basis,
        "baseline_days": [date.fromordinal(day).isoformat() for day in facts.days[:, column].tolist() if day],
        "adjustment_factor": round(float(baselines.factor[column]), 6),
        "adjustment_kw": figure(baselines.offset_kw[column]),
        "baseline_kw": figures(baselines.kw[:, column]),
        "metered_kw": figures(result.metered_kw[:, column]),
        "delivered_kw": figures(reduction_kw),
        "asked_kw": figures(facts.asked_kw[:, column]),
        "quality": quality,
    }


def _notes(facts: Facts, delivered_kwh: float, estimated: int) -> Report:
    silent, without_baseline = (
        int(each[: facts.during].sum()) for each in (facts.result.silent, facts.result.without_baseline)
    )
    closing_kwh, fallbacks = facts.closing_kwh, int((facts.result.baselines.flat | ~facts.like_days.astype(bool)).sum())
    late = closing_kwh is not None and abs(closing_kwh - delivered_kwh) > 0.001 + 1e-6 * abs(delivered_kwh)
    notes = {
        "The event is not over, so these figures are provisional.": facts.is_open,
        f"Updated by late readings, or changed settings: delivery stood at "
        f"{kw(closing_kwh or 0, 'kWh')} when the event ended.": late,
        f"{counted(estimated, 'value')} estimated, along a straight "
        f"line between the readings on either side.": estimated,
        f"{counted(silent, 'value')} unmeasured, and counted as no reduction. Late readings will update this.": silent,
        f"{counted(without_baseline, 'value')} with a reading but no baseline, and counted as "
        f"no reduction. Importing history will update this.": without_baseline,
        f"{counted(fallbacks)} with too little history for the usual baseline.": fallbacks,
    }
    return {"updated_by_late_readings": late, "notes": [note for note, applies in notes.items() if applies]}


def headline(report: Report) -> list[tuple[str, str]]:
    """The totals in words, for the table and the page."""

    def percent(share: float | None) -> str:
        return "n/a" if share is None else f"{share:z.1%}"

    rebound, cap = report["rebound"], report.get("cap")
    target_kwh = None if cap else report["target_kwh"]
    asked = f", {report['delivered_kwh'] / target_kwh:.1%} of the {kw(target_kwh, 'kWh')} asked" if target_kwh else ""
    within = ", ".join(f"{percent(share)} within {band}" for band, share in report["within"].items())
    whose = {"portfolio": "the whole portfolio", "portfolios": "the portfolios' own settlements"}.get(
        report["settlement"], "the customers called"
    )
    lines = {
        "Cap": cap["summary"] if cap else "",
        "Delivered": kw(report["delivered_kwh"], "kWh") + asked,
        "Reduction": f"{percent(report['reduction_share'])} of a baseline of {kw(report['baseline_kwh'], 'kWh')}",
        "Intervals": within if target_kwh else "",
        "Sustainability S": f"{kw(report['sustainability_kw'])} (how unevenly it delivered; 0 is flat)",
        "Rebound": (
            f"{kw(rebound['kwh'], 'kWh')} in the {rebound['hours']:g} h after, peaking at {kw(rebound['peak_kw'])}: "
            f"{percent(rebound['share_of_delivered'])} of delivery, "
            f"{percent(rebound['share_of_baseline'])} of the baseline"
        )
        if rebound["hours"]
        else "not measured yet",
        "Baseline": f"{report['baseline_method']}, adjustment: {report['adjustment']}; settled on {whose}",
    }
    return [(name, words) for name, words in lines.items() if words]


def adjustment_of(report: Report, customer: Report) -> str:
    return {"ratio": f"x {customer['adjustment_factor']:.3f}", "additive": f"{customer['adjustment_kw']:+,.1f} kW"}.get(
        report["adjustment"], "none"
    )


def calls_in_words(customer: Report) -> str:
    def in_words(call: Report) -> str:
        asked = "" if call["asked_kw"] is None else f", {kw(call['asked_kw'])}"
        return f"{call['strategy']}{asked}, {call['start'][11:16]} to {call['end'][11:16]} (told {call['told'][11:16]})"

    return "; ".join(map(in_words, customer["calls"]))
