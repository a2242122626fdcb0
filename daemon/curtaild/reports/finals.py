"""A settlement that has been made final. It is stored whole, and what comes later is only shown beside it."""

from decimal import Decimal

import numpy as np

from curtaild.dispatch.portfolio import Portfolio
from curtaild.parsing.errors import quoted
from curtaild.parsing.times import iso
from curtaild.programme.events import Event
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Decision, Final, Refused
from curtaild.programme.words import kw
from curtaild.reports import content
from curtaild.reports.content import Report
from curtaild.reports.settings import Payments
from curtaild.store.encoding import SETTLED_LAYOUT
from curtaild.store.records import Store


def exact(figure: float) -> Decimal:
    """As it is printed."""
    return Decimal(str(figure))


def _customers_kwh(report: Report) -> dict[str, Decimal]:
    return {own["customer"]: exact(own["delivered_kwh"]) for own in report["customers"]}


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def rate_of(fleet: Fleet, customer: str, payments: Payments) -> float | None:
    """One that has left the file may have had a rate of its own."""
    return fleet.rates.get(fleet.numbers[customer], payments.rate_per_kwh) if customer in fleet.numbers else None


def frozen(portfolio: Portfolio, event: Event, payments: Payments, origin: str) -> Report:
    """The report as it stands, with each customer's rate. Raises Refused."""
    calendar, fleet, name = portfolio.calendar, portfolio.fleet, quoted(event.id)
    if known := portfolio.finals.get(event.id):
        raise Refused(f"the settlement of {name} has been final since {iso(known.made, calendar.zone)}")
    if event.is_open or calendar.start(calendar.slots(event.start, event.end).stop) > portfolio.now:
        raise Refused(f"event {name} cannot be made final until its last interval is over")
    report = content.write_up(content.gather(portfolio, event))
    for own in report["customers"]:
        own["rate_per_kwh"] = rate_of(fleet, own["customer"], payments)
    if gone := [own["customer"] for own in report["customers"] if own["customer"] not in fleet.numbers]:
        report["notes"].append(f"No rate is known for {listed(gone)}, no longer in the customers file.")
    return report | {
        "delivered_kwh": float(sum(_customers_kwh(report).values())),  # so that a statement adds up exactly
        "notes": [
            note.replace(" Late readings will update this.", "").replace(" Importing history will update this.", "")
            for note in report["notes"]
        ],
        "final": {
            "made": iso(portfolio.now, calendar.zone),
            "by": origin,
            "currency": payments.currency,
            "decimals": payments.decimals,
        },
    }


def keep(store: Store, portfolio: Portfolio, report: Report) -> Final:
    """Within a transaction. Raises Refused if another has been quicker."""
    event_id, numbers = report["event"], portfolio.fleet.ids.numbers
    if event_id in store.finals():
        raise Refused(f"the settlement of {quoted(event_id)} is final already")
    final, during = (
        Final(portfolio.now, report["delivered_kwh"]),
        sum(own["phase"] != "rebound" for own in report["intervals"]),
    )
    by_customer = [
        (numbers[own["customer"]], round(own["delivered_kwh"] * 1000), own["quality"][:during].count("unmeasured"))
        for own in report["customers"]
    ]
    reason = f"An operator made the settlement final at {kw(final.delivered_kwh, 'kWh')}, {report['final']['by']}."
    store.save_final(event_id, final, report, np.array(by_customer, SETTLED_LAYOUT))
    store.save_decisions([Decision(portfolio.now, event_id, "operator", reason)])
    return final


def beside(final: Report, present: Report) -> Report:
    """The final report, with how one on the present readings and settings would differ."""
    then, now = _customers_kwh(final), _customers_kwh(present)
    changes = {name: now.get(name, Decimal()) - then.get(name, Decimal()) for name in then | now}
    changes = {name: change for name, change in changes.items() if change}
    total_kwh = float(sum(changes.values()))
    notes = [f"Made final on {final['final']['made'][:16].replace('T', ' ')}, {final['final']['by']}."]
    if changes:
        notes.append(
            f"Late readings or changed settings would now give {total_kwh:+,.3f} kWh, with a difference for "
            f"{listed(sorted(changes))}. The final figures stand."
        )
    difference = {"delivered_kwh": total_kwh, "customers": {name: float(change) for name, change in changes.items()}}
    return final | {"difference": difference, "notes": notes + final["notes"]}
