"""The shape of a customer's answer to commands: it ramps up, fades, and rebounds on release."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import HOUR, MINUTE

REBOUND_S = 45 * MINUTE
_REACTION_S = 5 * MINUTE
_FADING_S = 6 * HOUR


@dataclass(frozen=True)
class Traits:
    """How a fleet behaves. These are starting values: each finished event refines all of them."""

    ramp_share: float = 0.45  # of a step up, so much comes slowly
    ramp_s: float = 480.0  # with this time constant
    fade_per_hour: float = 0.03
    rebound: float = 0.3  # just after release, as a share of the reduction
    load_following: float = 0.9  # 1: the reduction is a share of the load; 0: a fixed kW
    no_show: float = 0.1
    drop_out_per_hour: float = 0.05
    claim_spread: float = 0.35  # of customers' means around their claims
    event_spread: float = 0.4  # of one customer between events
    day_spread: float = 0.2  # of the whole fleet between events


def overlap(edges: Floats | Ints, start: Floats | Ints, end: Floats | Ints) -> Floats:
    """The share of each step that lies within each [start, end): steps x spans."""
    inside: Floats = np.diff(np.clip(edges[:, None], start, np.maximum(start, end)), axis=0)
    return (inside / np.diff(edges)[:, None]).astype(np.float32)


def decay(edges: Floats | Ints, start: Floats | Ints, end: Floats | Ints, constant_s: float) -> Floats:
    """The mean over each step of a value that falls from 1 at `start`, and is cut off at `end`."""
    age = (np.clip(edges[:, None], start, np.maximum(start, end)) - start).astype(np.float32)
    mean: Floats = -np.diff(np.exp(-age / constant_s), axis=0) * (constant_s / np.diff(edges)[:, None])
    return mean.astype(np.float32)


def faded(traits: Traits, served_s: Floats) -> Floats:
    return np.exp(np.minimum(served_s, _FADING_S) * (-traits.fade_per_hour / HOUR)).astype(np.float32)


@dataclass(frozen=True)
class Calls:
    """Spells under a command, sorted by customer and start. Customers are numbered 0, 1, 2 and so on."""

    customer: Ints
    start: Ints
    end: Ints
    kw: Floats  # at full strength and at the customer's reference load

    def _summed(self, values: Floats) -> Floats:
        if not len(self.customer):
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.customer, prepend=-1)), axis=-1)

    def on(self, edges: Floats | Ints) -> Floats:
        """The share of each step under a command: steps x customers."""
        return self._summed(overlap(edges, self.start, self.end))

    def just_told(self, edges: Floats | Ints) -> Bools:
        """Steps that fall within the minutes after a spell begins: steps x customers."""
        return self._summed(overlap(edges, self.start, self.start + _REACTION_S)) > 0

    def served_s(self, moments: Floats | Ints) -> Floats:
        return self._summed((np.clip(moments[:, None], self.start, self.end) - self.start).astype(np.float32))

    def shape(self, traits: Traits, edges: Floats | Ints) -> tuple[Floats, Floats]:
        """The reduction in each step, and the part of it that is ramp or rebound and so less sure."""
        same = np.diff(self.customer, append=-1) == 0
        following = np.where(same, np.roll(self.start, -1), np.inf)
        before = np.where(np.roll(following <= self.end, 1), np.roll(self.kw, 1), 0)
        unsettled = traits.ramp_share * (self.kw - before).clip(0) * decay(edges, self.start, self.end, traits.ramp_s)
        unsettled += traits.rebound * self.kw * decay(edges, self.end, following, REBOUND_S)
        steady = self._summed(self.kw * overlap(edges, self.start, self.end))
        fade = faded(traits, self.served_s((edges[1:] + edges[:-1]) / 2))
        unsettled = self._summed(unsettled) * fade
        return steady * fade - unsettled, unsettled
