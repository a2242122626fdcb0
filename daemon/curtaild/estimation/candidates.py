"""What a strategy might be, where the customers file does not say."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.kinds import Kind


class Candidate(NamedTuple):
    name: str  # as stored
    kind: Kind
    hours: float = np.inf  # for which a battery could hold its deepest claim


CANDIDATES = (
    *(Candidate(kind.word, kind) for kind in Kind if kind != Kind.BATTERY),
    *(Candidate(f"battery {hours:g} h", Kind.BATTERY, hours) for hours in (1, 1.5, 2, 2.5, 3, 3.5)),
)
KINDS = np.array([candidate.kind for candidate in CANDIDATES], np.int8)
_HOURS = np.array([candidate.hours for candidate in CANDIDATES], np.float32)


@dataclass(frozen=True)
class Strategies:
    """Customers x options."""

    claims_kw: Floats  # NaN for an option that a customer lacks
    kinds: Ints
    energy_kwh: Floats  # what one event can draw
    unstated: Bools  # the kind is inferred, or not known

    @classmethod
    def as_stated(cls, claims_kw: Floats, kinds: Ints, energy_kwh: Floats) -> "Strategies":
        return cls(claims_kw, kinds, energy_kwh, np.asarray(kinds == Kind.UNKNOWN))

    def supposing(self, candidates: Ints) -> "Strategies":
        """With each customer's candidate in the place of every kind that is not stated."""
        deepest_kw = np.fmax.reduce(self.claims_kw.T, 0, initial=1e-9)
        kinds = np.where(self.unstated, KINDS[candidates][:, None], self.kinds)
        energy_kwh = np.where(self.unstated, (_HOURS[candidates] * deepest_kw)[:, None], self.energy_kwh)
        return Strategies(self.claims_kw, kinds, energy_kwh, self.unstated)
