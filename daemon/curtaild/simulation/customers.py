"""Simulated customers. They follow the contract, and answer as unevenly as public records say real ones do."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.calendar import HOUR, MINUTE
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Command
from curtaild.simulation.manners import WARMING_MINUTES, manners_of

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


_LONGEST_DELAY_S = HOUR
_MOST_SHED = 0.9  # of the load


def _lognormal(deviates: Floats, spread: Floats | float) -> Floats:
    """With mean 1."""
    return np.asarray(np.exp(spread * deviates - spread**2 / 2))


class SimulatedCustomers:
    """Luck depends on the seed and the event alone, so any two controllers meet the same."""

    def __init__(self, fleet: Fleet, usual_kw: Floats, behaviour: Behaviour, seed: int) -> None:
        self.fleet, self.usual_kw, self.behaviour, self.seed = fleet, usual_kw, behaviour, seed
        rng, count = np.random.default_rng([seed, 2]), len(fleet)
        self.rows, self.manners = np.arange(count), manners_of(fleet.kinds)
        unevenness = self.manners["unevenness"]
        honesty = _lognormal(rng.standard_normal(count)[:, None], behaviour.claim_spread * unevenness)
        honesty *= behaviour.delivery**unevenness
        # The share of the usual load that each option sheds.
        self.shares = np.nan_to_num(fleet.claims_kw * honesty / np.maximum(usual_kw, 1e-9)[:, None])
        self.flakiness = (behaviour.no_show * rng.exponential(1, count)).clip(0, 0.9)
        self.ramp_s = behaviour.ramp_minutes * MINUTE * rng.uniform(0.4, 1.6, count)
        self.slowness, self.stamina, self.mass = _lognormal(rng.standard_normal((3, count)), behaviour.claim_spread)
        self.seq, self.start, self.until = np.zeros((3, count), np.int64)
        self.option, self.last_option = np.full(count, OFF), np.zeros(count, int)
        self.share, self.owed, self.served_s, self.warmth, self.drawn_kwh = np.zeros((5, count))
        self.strength, self.patience_s = np.ones(self.shares.shape), np.full(count, np.inf)
        self._told: deque[tuple[int, Ints]] = deque()  # each recent step's start, and the options in force then

    def new_event(self, number: int) -> None:
        rng, count, behaviour = np.random.default_rng([self.seed, 3, number]), len(self.fleet), self.behaviour
        unevenness = self.manners["unevenness"]
        today = _lognormal(rng.standard_normal(1), behaviour.day_spread * self.manners["weather"])
        today *= _lognormal(rng.standard_normal(count)[:, None], behaviour.event_spread * unevenness)
        self.strength = today * (rng.random(count)[:, None] >= self.flakiness[:, None] * np.sqrt(unevenness))
        self.patience_s = rng.exponential(HOUR / max(behaviour.drop_out_per_hour, 1e-12), count)
        self.served_s[:] = self.drawn_kwh[:] = 0

    def obey(self, command: Command) -> None:
        customer, call = command.customer, command.call
        if command.seq <= self.seq[customer]:
            return
        self.seq[customer], self.option[customer] = command.seq, OFF
        if call:
            self.start[customer], self.until[customer] = call.start, call.until
            strategy = self.fleet.strategies.numbers[call.strategy]
            self.option[customer] = self.last_option[customer] = self.fleet.options[customer].tolist().index(strategy)

    def drop_out(self, customer: int) -> None:
        self.patience_s[customer] = 0

    def _acted_on(self, start: int, middle: float) -> Ints:
        """Each customer's option in this step: the one that was in force its delay ago."""
        in_force = np.where((self.start <= middle) & (middle < self.until), self.option, OFF)
        self._told.append((start, in_force))
        while len(self._told) > 1 and self._told[1][0] <= middle - _LONGEST_DELAY_S:
            self._told.popleft()
        delay_s = self.manners["delay_minutes"][self.rows, self.last_option] * MINUTE * self.slowness
        if not delay_s.any():
            return in_force
        acted = np.full(len(in_force), OFF)
        for since, options in self._told:
            acted = np.where(since <= middle - np.minimum(delay_s, _LONGEST_DELAY_S), options, acted)
        return acted

    def shed_kw(self, start: int, seconds: int, load_kw: Floats) -> Floats:
        """The mean reduction over one step. A rebound is negative."""
        behaviour, acted, load_kw = self.behaviour, self._acted_on(start, start + seconds / 2), load_kw.clip(0)
        on = (acted != OFF) & (self.served_s < self.patience_s)
        own = self.rows, np.where(acted != OFF, acted, self.last_option)
        manner = self.manners[own]

        warming = np.exp(-seconds / 2 / (WARMING_MINUTES * MINUTE * self.mass))  # over half the step
        self.warmth = on + (self.warmth - on) * warming
        lasting = np.where(manner["lasting"] < 1, manner["lasting"] * self.stamina, 1)
        curve = manner["first"] + (lasting - manner["first"]) * self.warmth
        curve *= np.exp(-behaviour.fade_per_hour * manner["fade"] * self.served_s / HOUR)
        self.warmth = on + (self.warmth - on) * warming

        goal = np.minimum(on * self.shares[own] * self.strength[own] * curve, _MOST_SHED)
        ramp_s = self.ramp_s * manner["ramp"]
        gap, kept = (goal - self.share).clip(0), np.exp(-seconds / ramp_s)
        mean = goal - gap * (1 - kept) * ramp_s / seconds
        self.share = goal - gap * kept
        rebound, fading = np.where(on, 0, self.owed), np.exp(-seconds / (HOUR / 2))
        self.owed = np.where(on, behaviour.rebound * manner["rebound"] * self.share, self.owed * fading)
        self.served_s += on * seconds

        shed_kw = (mean - rebound * np.sqrt(fading)) * np.where(manner["follows_load"], load_kw, self.usual_kw)
        left_kwh = (self.fleet.energy_kwh[own] - self.drawn_kwh).clip(0)
        shed_kw = np.minimum(shed_kw, np.minimum(_MOST_SHED * load_kw, left_kwh * HOUR / seconds))
        self.drawn_kwh += np.where(np.isfinite(left_kwh), shed_kw * seconds / HOUR, 0)
        return np.asarray(shed_kw)
