"""Whether a cap was held. That is judged on the metered load of its whole group, called or not, with no baseline."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import HOUR
from curtaild.programme.events import Event, members_of
from curtaild.programme.words import counted, kw
from curtaild.settlement import delivery
from curtaild.settlement.ledger import Ledger

_ROUNDING = 1e-6  # of the limit


@dataclass(frozen=True)
class CapRecord:
    """By interval, for those of the event that are over."""

    limit_kw: Floats  # infinite where there is none
    load_kw: Floats  # of the meters that were heard, so the true load is at least this; NaN if none was
    silent: Ints  # how many were not
    hours: Floats  # under a limit
    members: int

    @property
    def excess_kw(self) -> Floats:
        excess_kw = np.nan_to_num(self.load_kw - self.limit_kw).clip(0)
        return np.where(excess_kw > _ROUNDING * np.abs(self.limit_kw), excess_kw, 0)

    @property
    def intervals(self) -> int:
        return int((self.hours > 0).sum())

    @property
    def intervals_over(self) -> int:
        return int((self.excess_kw > 0).sum())

    @property
    def intervals_unproven(self) -> int:
        """Not seen to be over, but with a meter missing."""
        return int(((self.hours > 0) & (self.excess_kw == 0) & (self.silent > 0)).sum())

    @property
    def kwh_over(self) -> float:
        return float(self.excess_kw @ self.hours)

    @property
    def peak_kw(self) -> float | None:
        known_kw = self.load_kw[(self.hours > 0) & ~np.isnan(self.load_kw)]
        return float(known_kw.max()) if len(known_kw) else None

    def in_words(self) -> str:
        if self.peak_kw is None:
            return "No load was measured under the limit."
        peak, of = f"The load peaked at {kw(self.peak_kw)}", counted(self.intervals, "interval")
        if self.intervals_over:
            words = f"{peak}, and was over the limit in {self.intervals_over:,} of {of}, by {kw(self.kwh_over, 'kWh')}."
        elif self.intervals_unproven:
            words = f"{peak} on the meters that were heard."
        else:
            words = f"{peak}, and stayed under the limit in all of {of}."
        if self.intervals_unproven:
            words += f" Missing readings leave {counted(self.intervals_unproven, 'interval')} unproven."
        return words


def judge_cap(ledger: Ledger, event: Event) -> CapRecord:
    calendar, slots = ledger.calendar, delivery.slots_over(ledger, event)
    members = np.union1d(members_of(event, ledger.fleet), event.customers_called).astype(int)
    if event.progress.parts is None:
        metered_kw, _ = delivery.bridged(ledger, slots, members, calendar.day(event.start))
        silent = np.isnan(metered_kw).sum(1)
    else:
        told, metered_kw = delivery.told_by_parts(ledger, event, slots, "load_kw")
        _, by_part = delivery.told_by_parts(ledger, event, slots, "silent")
        silent = np.nan_to_num(by_part, nan=1).sum(1).astype(int) + len(np.setdiff1d(members, told))
    load_kw, edges = (
        np.where(np.isnan(metered_kw).all(1), np.nan, np.nansum(metered_kw, 1, dtype=float)),
        calendar.edges(slots),
    )
    return CapRecord(event.terms.goal_kw(edges), load_kw, silent, event.terms.capped_s(edges) / HOUR, len(members))
