"""What past events have shown of each customer and strategy, and of each kind as a whole."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import DAY
from curtaild.estimation.candidates import CANDIDATES
from curtaild.estimation.traits import STARTING_FACTORS, STARTING_TRAITS, Traits
from curtaild.kinds import Kind

_HALF_LIFE_S = 180 * DAY

RECORD = np.dtype(
    [
        ("calls", "f8"),  # each weighted by how clearly the meter showed the answer
        ("shows", "f8"),
        ("misses_in_a_row", "i4"),
        ("reference_kw", "f8"),  # 0 until an event has measured the customer
        ("updated", "i8"),
        ("inferred", "i1"),  # the candidate that stands in for a kind that is not stated
    ]
)


@dataclass(frozen=True)
class Pool:
    """What has been learned of one kind."""

    traits: Traits
    factor: float  # f: what those who answer deliver, over what they claim
    factor_variance: float  # relative
    precisions: dict[str, float] = field(default_factory=dict)  # of each trait's logarithm

    @classmethod
    def starting(cls, kind: Kind) -> "Pool":
        """A whole kind may be as far from its claims as one customer."""
        traits = STARTING_TRAITS[kind]
        return cls(traits, STARTING_FACTORS[kind], float(traits.claim_spread) ** 2)

    @property
    def day_spread(self) -> float:
        """Of the day's factor, which also takes up what is not known of f."""
        return float(np.sqrt(self.traits.day_spread**2 + self.factor_variance))


@dataclass(frozen=True)
class FleetExperience:
    pools: tuple[Pool, ...] = tuple(map(Pool.starting, Kind))  # by kind

    def with_pool(self, kind: int, pool: Pool) -> "FleetExperience":
        return replace(self, pools=(*self.pools[:kind], pool, *self.pools[kind + 1 :]))

    @cached_property
    def _table(self) -> Floats:
        return np.array(
            [[getattr(pool.traits, each.name) for pool in self.pools] for each in fields(Traits)], np.float32
        )

    def traits_of(self, kinds: Ints) -> Traits:
        """Arrays in the shape of `kinds` or, where all are of one kind, its plain numbers."""
        if not kinds.size or kinds.min() == kinds.max():
            return self.pools[int(kinds.max(initial=0))].traits
        return Traits(*self._table[:, kinds])

    def factor_of(self, kinds: Ints) -> Floats:
        return np.array([pool.factor for pool in self.pools])[kinds]

    def factor_variance_of(self, kinds: Ints) -> Floats:
        return np.array([pool.factor_variance for pool in self.pools])[kinds]


@dataclass(frozen=True)
class TrackRecord:
    """Some customers' past, with old events counting for less."""

    calls: Floats
    shows: Floats
    factors: Floats  # customers x options: the weighted mean of delivery over claim, relative to the kind's
    weights: Floats  # its precision


class Experience:
    def __init__(self, customers: int, strategies: int) -> None:
        self.fleet = FleetExperience()
        self.records = np.zeros(customers, RECORD)
        self.factors, self.weights = np.ones((customers, strategies)), np.zeros((customers, strategies))
        self.log_odds = np.zeros((customers, len(CANDIDATES)), np.float32)  # of each customer's readings

    def track_record(self, customers: Ints, now: int) -> TrackRecord:
        own = self.records[customers]
        remembered = 0.5 ** ((now - own["updated"]).clip(0) / _HALF_LIFE_S)
        weights = self.weights[customers] * remembered[:, None]
        return TrackRecord(own["calls"] * remembered, own["shows"] * remembered, self.factors[customers], weights)
