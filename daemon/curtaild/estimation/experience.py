"""What past events have shown of each customer and strategy, and of the fleet as a whole."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import DAY
from curtaild.estimation.response import Traits
from curtaild.estimation.stories import DayFactor

_HALF_LIFE_S = 180 * DAY
_STRATEGY_SPREAD = 0.12  # of one strategy around the customer's others
_FLEET_CALLS = 4.0  # the fleet's no-show rate counts as this many calls of a customer's own
_TOKEN_RESPONSE = 0.1  # of the claim: less than this is a miss
_TRAIT_PRECISION = 4.0  # of a starting value's logarithm
_TRAIT_MEMORY = 0.9  # of what is known, so much outlasts each event
_TRAIT_STEP = 0.25
_TRAIT_LIMITS = {"ramp_share": 1.0, "load_following": 1.0, "no_show": 0.6, "rebound": 1.5, "drop_out_per_hour": 0.5}
_LEAST_TRAIT = 0.1  # as a share of its starting value
_FACTOR_WANDER = 0.05

# One row for each customer; `factors` and `weights` in Experience have one for each strategy as well.
RECORD = np.dtype(
    [("calls", "f8"), ("shows", "f8"), ("misses_in_a_row", "i4"), ("reference_kw", "f8"), ("updated", "i8")]
)


@dataclass
class FleetExperience:
    traits: Traits = field(default_factory=Traits)
    precisions: dict[str, float] = field(default_factory=dict)
    factor: float = 1.0  # what those who answer deliver, over what they claim
    factor_variance: float = 0.25**2  # relative

    def day_spread(self, traits: Traits) -> float:
        return float(np.sqrt(traits.day_spread**2 + self.factor_variance))

    def learn_factor(self, today: DayFactor, traits: Traits) -> None:
        """`traits` are those under which `today` was found."""
        before = self.day_spread(traits) ** 2
        gain = self.factor_variance / before
        self.factor *= today.mean**gain
        explained = gain**2 * max(before - today.variance / today.mean**2, 0)
        self.factor_variance += _FACTOR_WANDER**2 - explained

    def learn_traits(self, log_likelihood: Callable[[Traits], float]) -> None:
        """One Newton step on the logarithm of each trait, from the likelihood just below and above it."""
        middle, learned = log_likelihood(self.traits), {}
        for name, value in asdict(self.traits).items():
            below, above = (
                log_likelihood(replace(self.traits, **{name: value * np.exp(step)}))
                for step in (-_TRAIT_STEP, _TRAIT_STEP)
            )
            slope, bend = (above - below) / (2 * _TRAIT_STEP), (2 * middle - above - below) / _TRAIT_STEP**2
            known = max(self.precisions.get(name, 0) * _TRAIT_MEMORY, _TRAIT_PRECISION)
            self.precisions[name] = known + max(bend, abs(slope))
            value *= float(np.exp(slope / self.precisions[name]))
            start = getattr(Traits, name)
            learned[name] = min(max(value, _LEAST_TRAIT * start), _TRAIT_LIMITS.get(name, 5 * start))
        self.traits = Traits(**learned)


class Experience:
    def __init__(self, customers: int, strategies: int) -> None:
        self.fleet = FleetExperience()
        self.records = np.zeros(customers, RECORD)
        # Each event gives delivery over claim, relative to the fleet's: their weighted mean, and its weight.
        self.factors, self.weights = np.ones((customers, strategies)), np.zeros((customers, strategies))

    def _remembered(self, customers: Ints, now: int) -> Floats:
        share: Floats = 0.5 ** ((now - self.records["updated"][customers]).clip(0) / _HALF_LIFE_S)
        return share

    def shows(self, customers: Ints, now: int, traits: Traits) -> Floats:
        """The chance that each answers a call."""
        own, kept = self.records[customers], self._remembered(customers, now)
        chance: Floats = own["shows"] * kept + _FLEET_CALLS * (1 - traits.no_show)
        return np.asarray(chance / (own["calls"] * kept + _FLEET_CALLS))

    def standing(self, customers: Ints, now: int, traits: Traits) -> tuple[Floats, Floats]:
        """Each strategy's factor on its claim, beside the fleet's, and each customer's relative variance."""
        weights, factors = (
            self.weights[customers] * self._remembered(customers, now)[:, None],
            self.factors[customers],
        )
        shared = weights / (1 + weights * _STRATEGY_SPREAD**2)
        precision = traits.claim_spread**-2 + shared.sum(1)
        own = ((traits.claim_spread**-2 + (shared * factors).sum(1)) / precision)[:, None]
        each = (own + shared * _STRATEGY_SPREAD**2 * (factors - own)).clip(0.05)
        return each, np.minimum(1 / precision / own[:, 0].clip(0.3) ** 2, 1.0)

    def learn_customers(
        self, customers: Ints, now: int, showed: Floats, clarity: Floats, factors: Floats, weights: Floats
    ) -> None:
        """Add one event. `clarity`, from 0 to 1, says how well the meter could tell a no-show."""
        kept, own = self._remembered(customers, now), self.records[customers]
        own["calls"] = own["calls"] * kept + clarity
        own["shows"] = own["shows"] * kept + clarity * showed
        missed = (showed < 0.2) | ((factors * weights).sum(1) < _TOKEN_RESPONSE * weights.sum(1))
        own["misses_in_a_row"] = np.where(clarity > 0.5, (own["misses_in_a_row"] + 1) * missed, own["misses_in_a_row"])
        own["updated"] = np.maximum(own["updated"], now)
        self.records[customers] = own
        total = self.weights[customers] * kept[:, None] + weights
        self.factors[customers] += weights * (factors - self.factors[customers]) / np.maximum(total, 1e-12)
        self.weights[customers] = total
