"""An event's status."""

from dataclasses import replace

import numpy as np

from curtaild.arrays import Ints
from curtaild.calendar import HOUR
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.reasons import NO_CHANGE
from curtaild.programme.events import Event
from curtaild.programme.messages import CapStatus, Items, Status
from curtaild.programme.words import counted, kw
from curtaild.settlement import delivery
from curtaild.settlement.cap import CapRecord, judge_cap

_ROUNDING_KWH = 0.0005
_NOTABLE = 0.1  # of the target


def status_of(portfolio: Portfolio, event: Event, result: delivery.Settlement) -> Status:
    status = _while_open(event, result) if event.is_open else _once_over(portfolio, event, result)
    record = judge_cap(portfolio, event) if event.is_cap else None
    if event.progress.parts is not None:
        status = _with_counts_of_parts(event, status)
    if record:
        status = _under_cap(event, status, record)
    if event.trigger and event.trigger.itemised:
        whole = result if event.is_open else delivery.settle(portfolio, event, delivery.REBOUND_S)
        status = replace(status, items=_items(portfolio, event, whole, record))
    return status


def _items(portfolio: Portfolio, event: Event, result: delivery.Settlement, record: CapRecord | None) -> Items:
    cached = event.cached
    return Items(
        start=portfolio.calendar.start(result.slots.start),
        interval_s=portfolio.calendar.interval_s,
        baseline_kw=tuple(map(_rounded, result.total(result.baselines.kw))),
        metered_kw=tuple(map(_rounded, result.total(result.metered_kw))),
        load_kw=tuple(None if np.isnan(kw) else _rounded(kw) for kw in record.load_kw) if record else (),
        silent=tuple(record.silent.tolist()) if record else (),
        is_short=cached.shortfall_kw > 0,
        spare_kw=None if cached.spare_kw is None else _rounded(cached.spare_kw),
        free_load_kw=None if cached.free_load_kw is None else _rounded(cached.free_load_kw),
    )


def _with_counts_of_parts(event: Event, status: Status) -> Status:
    """Customers are counted, and not the portfolios that they are in."""
    told = [part.status for part in (event.progress.parts or {}).values() if part.status]
    earlier = [own for part in (event.progress.parts or {}).values() for own in part.earlier.values()]
    reason, silent = status.reason, sum(own.silent_meters for own in told)
    if silent and not event.is_open:
        reason += f" Missing readings of {counted(silent)} count as no reduction."
    return replace(
        status,
        reason=reason,
        customers=sum(own.customers for own in told),
        customers_called=sum(own.customers_called for own in (*told, *earlier)),
        silent_meters=silent + status.silent_meters,
        without_baseline=sum(own.without_baseline for own in told),
    )


def unsettled_status(event: Event) -> Status:
    """For when settling has failed: the state is true, and the figures are the last that were known."""
    reason = f"{event.cached.reason} The figures could not be brought up to date; the daemon's health says why."
    last = event.cached.status or Status(event.state, "")
    called = len(event.customers_called)
    customers = int(event.spells["open"].sum()) if event.is_open else called
    return replace(last, state=event.state, reason=reason, customers=customers, customers_called=called)


def _latest(missing: Ints, out_of: Ints) -> int:
    """The newest interval or, if its readings are still on their way, the one before."""
    on_their_way = len(missing) > 1 and missing[-1] > missing[-2] + out_of[-1] / 2
    return -2 if on_their_way else -1


def _while_open(event: Event, result: delivery.Settlement) -> Status:
    cached, delivered_kw = event.cached, result.reduction_kw.sum(1)
    status = Status(
        state=event.state,
        reason=cached.reason,
        target_kw=_rounded(cached.needed_kw),
        expected_kw=_rounded(cached.expected_kw),
        delivered_kwh=_rounded(delivered_kw.sum() * result.hours),
        shortfall_kw=_rounded(cached.shortfall_kw),
        customers=int(event.spells["open"].sum()),
        customers_called=len(event.customers_called),
    )
    if not len(delivered_kw):
        return status
    latest = _latest(result.unmeasured.sum(1), (result.share > 0).sum(1))
    status = replace(
        status,
        delivered_kw=_rounded(delivered_kw[latest]),
        silent_meters=int(result.silent[latest].sum()),
        without_baseline=int(result.without_baseline[latest].sum()),
    )
    disagrees = abs(status.delivered_kw - status.target_kw) > _NOTABLE * status.target_kw
    if cached.reason.endswith(NO_CHANGE) and disagrees and not event.is_cap:
        measured = f"The latest interval measured {kw(status.delivered_kw)}"
        if unmeasured := status.silent_meters + status.without_baseline:
            measured += f", with {counted(unmeasured)} unmeasured"
        return replace(status, reason=f"{cached.reason.removesuffix(NO_CHANGE)} from here on. {measured}.")
    return status


def _under_cap(event: Event, status: Status, record: CapRecord) -> Status:
    peak_kw = None if record.peak_kw is None else _rounded(record.peak_kw)
    cap = CapStatus(peak_kw, record.intervals_over, record.intervals_unproven, _rounded(record.kwh_over))
    status = replace(status, cap=cap)
    if not record.intervals:
        return status if event.is_open else replace(status, reason=event.cached.reason, shortfall_kw=0.0)
    if not event.is_open:
        return replace(
            status,
            reason=f"{event.cached.reason} {record.in_words()}",
            shortfall_kw=_rounded(record.kwh_over / record.hours.sum()),
            silent_meters=int(record.silent[record.hours > 0].max()),
        )
    latest = _latest(record.silent, np.array([record.members]))
    excess_kw, status = _rounded(record.excess_kw[latest]), replace(status, silent_meters=int(record.silent[latest]))
    if not excess_kw or event.state != "active":
        return status
    # What was measured goes before what is expected.
    plan = status.reason.replace(NO_CHANGE, " from here on.")
    measured = f"The latest interval was {kw(excess_kw)} over the limit."
    return replace(status, reason=f"{measured} {plan}", shortfall_kw=excess_kw)


def _once_over(portfolio: Portfolio, event: Event, result: delivery.Settlement) -> Status:
    hours = event.terms.running_s / HOUR
    if hours <= 0:
        in_lead = len(event.customers_called)
        return Status(
            event.state,
            event.cached.reason,
            _rounded(event.cached.needed_kw),
            customers=in_lead,
            customers_called=in_lead,
        )
    slots = portfolio.calendar.slots(event.start, event.end)
    target_kwh = float(delivery.targets_kw(portfolio, event, slots).sum() * result.hours)
    delivered_kwh = float(result.reduction_kw.sum(1).sum() * result.hours)
    present_kwh, final = delivered_kwh, portfolio.finals.get(event.id)
    delivered_kwh = final.delivered_kwh if final else present_kwh
    called, unheard = len(event.customers_called), int(result.silent.any(0).sum())
    without_baseline = int(result.without_baseline.any(0).sum())
    reason = f"{event.cached.reason} Delivered {kw(delivered_kwh, 'kWh')} of the {kw(target_kwh, 'kWh')} asked."
    if final:
        differs = abs(present_kwh - delivered_kwh) > _ROUNDING_KWH * (1 + len(result.customers))
        reason += " That is final" + (f"; it would now come to {kw(present_kwh, 'kWh')}." if differs else ".")
    elif unheard:
        whose = counted(unheard) if event.progress.parts is None else counted(unheard, "portfolio")
        reason += f" Missing readings of {whose} count as no reduction."
    if without_baseline and not final:
        reason += f" With no baseline, nothing is credited to {counted(without_baseline)}."
    return Status(
        state=event.state,
        reason=reason,
        target_kw=_rounded(target_kwh / hours),
        delivered_kw=_rounded(delivered_kwh / hours),
        delivered_kwh=_rounded(delivered_kwh),
        shortfall_kw=_rounded(max(target_kwh - delivered_kwh, 0) / hours),
        customers=called,
        customers_called=called,
        silent_meters=unheard,
        without_baseline=without_baseline,
    )


def _rounded(figure: float) -> float:
    return round(float(figure), 3) or 0.0  # never -0.0
