"""Simulated customers. They follow the contract, and answer as unevenly as public records say real ones do."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Floats
from curtaild.calendar import HOUR, MINUTE
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Command

DEPTHS = {"light": 0.08, "medium": 0.16, "deep": 0.25}  # for fleets that come with no strategies of their own


@dataclass(frozen=True)
class Behaviour:
    """Spreads are of logarithms."""

    delivery: float = 0.9  # of the claim, on average, by those who answer
    claim_spread: float = 0.25
    event_spread: float = 0.45
    day_spread: float = 0.12
    no_show: float = 0.14
    drop_out_per_hour: float = 0.04
    rebound: float = 0.35
    fade_per_hour: float = 0.04
    ramp_minutes: float = 3.0


OBEDIENT = Behaviour(1, 0, 0, 0, 0, 0, 0, 0, 0.01)


def _lognormal(rng: np.random.Generator, spread: float, count: int) -> Floats:
    return rng.lognormal(-(spread**2) / 2, spread, count)


class SimulatedCustomers:
    """Luck depends on the seed and the event alone, so any two controllers meet the same."""

    def __init__(self, fleet: Fleet, usual_kw: Floats, behaviour: Behaviour, seed: int) -> None:
        self.fleet, self.behaviour, self.seed = fleet, behaviour, seed
        rng, count = np.random.default_rng([seed, 2]), len(fleet)
        honesty = behaviour.delivery * _lognormal(rng, behaviour.claim_spread, count)
        # The share of the load that each option sheds; the last column is "off".
        shares = np.nan_to_num(fleet.claims_kw * (honesty / np.maximum(usual_kw, 1e-9))[:, None])
        self.shares = np.column_stack([shares, np.zeros(count)])
        self.flakiness = (behaviour.no_show * rng.exponential(1, count)).clip(0, 0.9)
        self.ramp_s = behaviour.ramp_minutes * MINUTE * rng.uniform(0.4, 1.6, count)
        self.seq, self.start, self.until = np.zeros((3, count), np.int64)
        self.option = np.full(count, OFF)
        self.share, self.owed, self.served_s = np.zeros((3, count))
        self.strength, self.patience_s = np.ones(count), np.full(count, np.inf)

    def new_event(self, number: int) -> None:
        rng, count, behaviour = np.random.default_rng([self.seed, 3, number]), len(self.fleet), self.behaviour
        today = _lognormal(rng, behaviour.day_spread, 1) * _lognormal(rng, behaviour.event_spread, count)
        self.strength = today * (rng.random(count) >= self.flakiness)
        self.patience_s = rng.exponential(HOUR / max(behaviour.drop_out_per_hour, 1e-12), count)
        self.served_s[:] = 0

    def obey(self, command: Command) -> None:
        customer, call = command.customer, command.call
        if command.seq <= self.seq[customer]:
            return
        self.seq[customer], self.option[customer] = command.seq, OFF
        if call:
            self.start[customer], self.until[customer] = call.start, call.until
            strategy = self.fleet.strategies.numbers[call.strategy]
            self.option[customer] = self.fleet.options[customer].tolist().index(strategy)

    def drop_out(self, customer: int) -> None:
        self.patience_s[customer] = 0

    def shed_kw(self, start: int, seconds: int, load_kw: Floats) -> Floats:
        """The mean reduction over one step. A rebound is negative."""
        behaviour, middle = self.behaviour, start + seconds / 2
        on = (self.option != OFF) & (self.start <= middle) & (middle < self.until) & (self.served_s < self.patience_s)
        depth = self.shares[np.arange(len(on)), self.option] * self.strength
        goal = np.minimum(on * depth * np.exp(-behaviour.fade_per_hour * self.served_s / HOUR), 0.9)
        gap, kept = (goal - self.share).clip(0), np.exp(-seconds / self.ramp_s)
        mean = goal - gap * (1 - kept) * self.ramp_s / seconds
        self.share = goal - gap * kept
        rebound, fading = np.where(on, 0, self.owed), np.exp(-seconds / (HOUR / 2))
        self.owed = np.where(on, behaviour.rebound * self.share, self.owed * fading)
        self.served_s += on * seconds
        shed: Floats = (mean - rebound * np.sqrt(fading)) * load_kw.clip(0)
        return shed
