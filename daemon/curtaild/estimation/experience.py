"""What past events have shown of each customer and strategy, and of the fleet as a whole."""

from dataclasses import dataclass, field

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import DAY
from curtaild.estimation.traits import Traits

_HALF_LIFE_S = 180 * DAY

RECORD = np.dtype(
    [
        ("calls", "f8"),  # each weighted by how clearly the meter showed the answer
        ("shows", "f8"),
        ("misses_in_a_row", "i4"),
        ("reference_kw", "f8"),  # 0 until an event has measured the customer
        ("updated", "i8"),
    ]
)


@dataclass(frozen=True)
class FleetExperience:
    traits: Traits = field(default_factory=Traits)
    precisions: dict[str, float] = field(default_factory=dict)  # of each trait's logarithm
    factor: float = 1.0  # f: what those who answer deliver, over what they claim
    factor_variance: float = 0.25**2  # relative

    def day_spread(self, traits: Traits) -> float:
        """Of the day's factor, which also takes up what is not known of f."""
        return float(np.sqrt(traits.day_spread**2 + self.factor_variance))


@dataclass(frozen=True)
class TrackRecord:
    """Some customers' past, with old events counting for less."""

    calls: Floats
    shows: Floats
    factors: Floats  # customers x options: the weighted mean of delivery over claim, relative to the fleet's
    weights: Floats  # its precision


class Experience:
    def __init__(self, customers: int, strategies: int) -> None:
        self.fleet = FleetExperience()
        self.records = np.zeros(customers, RECORD)
        self.factors, self.weights = np.ones((customers, strategies)), np.zeros((customers, strategies))

    def track_record(self, customers: Ints, now: int) -> TrackRecord:
        own = self.records[customers]
        remembered = 0.5 ** ((now - own["updated"]).clip(0) / _HALF_LIFE_S)
        weights = self.weights[customers] * remembered[:, None]
        return TrackRecord(own["calls"] * remembered, own["shows"] * remembered, self.factors[customers], weights)
