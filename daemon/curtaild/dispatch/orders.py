"""Open and close spells, write the command that goes with each change, and note why."""

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.events import Event
from curtaild.programme.messages import Call, Command, Decision
from curtaild.programme.spells import SPELL


class Orders:
    def __init__(self, portfolio: Portfolio, seq: Ints, changes: Changes) -> None:
        self.portfolio, self.seq, self.changes = portfolio, seq, changes

    def note(self, event: Event | None, kind: str, reason: str, **figures: float) -> None:
        rounded = {name: round(value, 3) for name, value in figures.items()}
        self.changes.decisions.append(Decision(self.portfolio.now, event.id if event else None, kind, reason, rounded))
        if event:
            self.changes.outdate(event)

    def _next_seq(self, customers: Ints) -> list[int]:
        self.seq[customers] = np.maximum(self.seq[customers], self.portfolio.controls.seq_floor) + 1
        numbers: list[int] = self.seq[customers].tolist()
        return numbers

    def _rows(self, event: Event, customers: Ints | None) -> Ints:
        """The open spells of `customers`, or of everyone."""
        if customers is None:
            return np.flatnonzero(event.spells["open"])
        return np.flatnonzero(event.spells["open"] & np.isin(event.spells["customer"], customers))

    def _close(self, event: Event, rows: Ints) -> None:
        if len(rows):
            spells = event.spells
            spells["end"][rows] = np.clip(event.latest(self.portfolio.now), spells["start"][rows], spells["end"][rows])
            spells["open"][rows] = False
            self.changes.save_spells(event)

    def release(self, event: Event, customers: Ints | None, reason: str) -> int:
        """Release those of `customers` (None: all) that serve `event`, and say how many did."""
        rows = self._rows(event, customers)
        self._close(event, rows)
        self.tell_released(event.id, event.spells["customer"][rows], reason)
        return len(rows)

    def tell_released(self, event_id: str, customers: Ints, reason: str) -> None:
        for customer, seq in zip(customers.tolist(), self._next_seq(customers), strict=True):
            self.changes.commands[customer] = Command(customer, seq, event_id, reason)

    def curtail(
        self, event: Event, customers: Ints, options: Ints, start: Ints, until: Ints, expected_kw: Floats, reason: str
    ) -> None:
        """Whatever these customers were doing ends now, for any event."""
        if not len(customers):
            return
        now = self.portfolio.now
        for other in self.portfolio.book.near(now, np.inf):
            rows = self._rows(other, customers)
            self._close(other, rows)
            if len(rows) and other is not event:
                other.review_soon()
        new = np.zeros(len(customers), SPELL)
        new["customer"], new["strategy"] = customers, self.portfolio.fleet.options[customers, options]
        new["told"], new["start"], new["end"] = now, start, until
        new["expected_kw"], new["open"] = expected_kw, True
        event.progress.spells = np.concatenate([event.spells, new])
        self.tell_again(event, np.arange(len(event.spells) - len(new), len(event.spells)), reason)

    def tell_again(self, event: Event, rows: Ints, reason: str) -> None:
        """Send the command for these open spells as they now stand."""
        if not len(rows):
            return
        spells, names = event.spells[rows], self.portfolio.fleet.strategies.names
        fields = spells[["customer", "strategy", "start", "end", "expected_kw"]].tolist()
        for (customer, strategy, start, until, kw), seq in zip(fields, self._next_seq(spells["customer"]), strict=True):
            call = Call(names[strategy], start, until, kw)
            self.changes.commands[customer] = Command(customer, seq, event.id, reason, call)
        self.changes.save_spells(event)
