"""A month's final settlements by customer, with what each is to be paid. It reckons in decimals, so all adds up."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from html import escape
from itertools import groupby
from typing import Any, NamedTuple

from curtaild.dispatch.portfolio import Portfolio
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import as_cell
from curtaild.programme.fleet import Fleet
from curtaild.programme.words import counted
from curtaild.reports.content import Report
from curtaild.reports.finals import exact, listed, rate_of
from curtaild.reports.html import page, table
from curtaild.reports.settings import Payments
from curtaild.store.records import Store

_WATT_HOUR = Decimal("0.001")


class Line(NamedTuple):
    """One customer in one event, or a sum of such."""

    customer: str
    name: str
    event: str
    start: str
    claimed_kwh: Decimal | None
    asked_kwh: Decimal | None
    delivered_kwh: Decimal
    performance_percent: Decimal | None
    unmeasured_intervals: int
    rate_per_kwh: Decimal | None
    payment: Decimal | None
    currency: str


@dataclass(frozen=True)
class Statement:
    month: str
    currency: str
    lines: list[Line]
    notes: list[str]

    def by_customer(self) -> list[tuple[Line, list[Line]]]:
        groups = (list(own) for _, own in groupby(self.lines, lambda line: line.customer))
        return [(_summed(own)._replace(customer=own[0].customer, name=own[-1].name), own) for own in groups]

    @property
    def total(self) -> Line:
        return _summed(self.lines)


def _percent(delivered_kwh: Decimal, claimed_kwh: Decimal | None) -> Decimal | None:
    return (100 * delivered_kwh / claimed_kwh).quantize(Decimal("0.1")) if claimed_kwh else None


def _sum_if_all_known(values: list[Decimal | None]) -> Decimal | None:
    known = [value for value in values if value is not None]
    return sum(known, Decimal()) if len(known) == len(values) else None


def _summed(lines: list[Line]) -> Line:
    claimed_kwh = _sum_if_all_known([own.claimed_kwh for own in lines])
    asked_kwh = _sum_if_all_known([own.asked_kwh for own in lines])
    delivered_kwh, currencies = sum((own.delivered_kwh for own in lines), Decimal()), {own.currency for own in lines}
    return Line(
        customer="",
        name="",
        event=str(len({own.event for own in lines})),
        start="",
        claimed_kwh=claimed_kwh,
        asked_kwh=asked_kwh,
        delivered_kwh=delivered_kwh,
        performance_percent=_percent(delivered_kwh, claimed_kwh),
        unmeasured_intervals=sum(own.unmeasured_intervals for own in lines),
        rate_per_kwh=None,
        payment=_sum_if_all_known([own.payment for own in lines]) if len(currencies) < 2 else None,
        currency=min(currencies) if len(currencies) == 1 else "",
    )


def _line(report: Report, customer: Report, payments: Payments) -> Line:
    """A customer whose load rose owes nothing for that event."""
    claimed_kwh, asked_kwh = (
        None if customer[key] is None else exact(customer[key]).quantize(_WATT_HOUR)
        for key in ("claimed_kwh", "asked_kwh")
    )
    rate = payments.rate_per_kwh
    delivered_kwh, payment = exact(customer["delivered_kwh"]).quantize(_WATT_HOUR), None
    if rate is not None:
        payment = (max(delivered_kwh, Decimal()) * exact(rate)).quantize(
            Decimal(10) ** -payments.decimals, ROUND_HALF_UP
        )
    during = sum(own["phase"] != "rebound" for own in report["intervals"])
    return Line(
        customer=customer["customer"],
        name=customer["name"],
        event=report["event"],
        start=report["start"],
        claimed_kwh=claimed_kwh,
        asked_kwh=asked_kwh,
        delivered_kwh=delivered_kwh,
        performance_percent=_percent(delivered_kwh, claimed_kwh),
        unmeasured_intervals=customer["quality"][:during].count("unmeasured"),
        rate_per_kwh=None if rate is None else exact(rate),
        payment=payment,
        currency=payments.currency,
    )


def of_month(portfolio: Portfolio, store: Store, month: str, payments: Payments) -> Statement:
    """An event belongs to the month in which it starts."""
    if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month, re.ASCII):
        raise BadInput(f"{quoted(month)} is not a month such as 2027-07")
    events = portfolio.book.events.values()
    events_then = [event for event in events if f"{portfolio.calendar.local(event.start):%Y-%m}" == month]
    not_final = [
        event.id
        for event in events_then
        if event.id not in portfolio.finals and (event.is_open or event.progress.parts or len(event.served))
    ]

    finals = filter(None, (store.final_report(event.id) for event in events_then))
    return _draw_up(month, finals, not_final, portfolio.fleet, payments)


def _draw_up(
    month: str,
    finals: Iterable[Report],
    not_final: list[str],
    fleet: Fleet,
    payments: Payments,
) -> Statement:
    """The terms are those at which a settlement was made final or, if it had no rate then, the present ones."""
    lines, at_present_rate = [], set[str]()
    for report in finals:
        then = {key: report["final"][key] for key in ("currency", "decimals")}
        for own in report["customers"]:
            if own["rate_per_kwh"] is not None:
                lines.append(_line(report, own, Payments(rate_per_kwh=own["rate_per_kwh"], **then)))
                continue
            rate = rate_of(fleet, own["customer"], payments)
            lines.append(_line(report, own, payments.model_copy(update={"rate_per_kwh": rate})))
            at_present_rate |= set() if rate is None else {own["customer"]}
    notes = [
        f"Event {event} is left out, since its settlement is not final: `curtaild finalise`." for event in not_final
    ]
    if at_present_rate:
        notes.append(
            f"The present rate is used for {listed(sorted(at_present_rate))}, with none when it was made final."
        )
    currencies = {line.currency for line in lines} or {payments.currency}
    if len(currencies) > 1:
        notes.append("The payments are in several currencies, and those are not added up.")
    if unpaid := {line.customer for line in lines if line.payment is None}:
        notes.append(
            f"There is no rate_per_kwh for {counted(len(unpaid))}, such as {min(unpaid)}, so no payment is shown."
        )
    return Statement(
        month,
        min(currencies) if len(currencies) == 1 else "",
        sorted(lines, key=lambda line: (line.customer, line.start, line.event)),
        notes,
    )


def as_csv(statement: Statement) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(Line._fields)
    for line in statement.lines:
        writer.writerow(as_cell(cell) if isinstance(cell, str) else _plain(cell) for cell in line)
    return out.getvalue()


def _plain(cell: object) -> object:
    return f"{cell:f}" if isinstance(cell, Decimal) else cell


def as_json(statement: Statement) -> dict[str, Any]:
    """Amounts are text, so that no reader rounds them."""

    def plain(line: Line, *left_out: str) -> dict[str, Any]:
        return {name: _plain(cell) for name, cell in line._asdict().items() if name not in left_out}

    of_one_event = "event", "start", "rate_per_kwh"
    customers = [
        plain(total, *of_one_event) | {"events": [plain(line, "customer", "name") for line in lines]}
        for total, lines in statement.by_customer()
    ]
    head = {"month": statement.month, "currency": statement.currency, "notes": statement.notes}
    return head | plain(statement.total, "customer", "name", "currency", *of_one_event) | {"customers": customers}


def summary(statement: Statement) -> tuple[list[str], list[tuple[object, ...]]]:
    """A header and rows: each customer, and last all of them."""
    totals = [*(total for total, _ in statement.by_customer()), statement.total._replace(customer="All")]
    header = [
        "customer",
        "name",
        "events",
        "claimed kWh",
        "delivered kWh",
        "performance %",
        f"payment {statement.currency}".strip(),
    ]
    return header, [
        (own.customer, own.name, own.event, own.claimed_kwh, own.delivered_kwh, own.performance_percent, own.payment)
        for own in totals
    ]


def as_html(statement: Statement) -> str:
    body = [
        "<p class=soft>From final settlements. Performance is what was delivered, as a share of the claim.</p>",
        *(f"<p><strong>Note:</strong> {escape(note)}</p>" for note in statement.notes),
        table(*summary(statement), range(3, 7)),
    ]
    header = (
        "event",
        "start",
        "claimed kWh",
        "asked kWh",
        "delivered kWh",
        "performance %",
        "unmeasured intervals",
        "rate",
        "payment",
    )
    for total, lines in statement.by_customer():
        body.append(f"<h2>{escape(f'{total.name} ({total.customer})' if total.name else total.customer)}</h2>")
        body.append(
            table(header, ((own.event, own.start[:16].replace("T", " "), *own[4:-1]) for own in lines), range(2, 9))
        )
    return page(f"Statement for {statement.month}", body)
