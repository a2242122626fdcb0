"""Step 3: the shape x of a response. It ramps up, fades, follows the load, and rebounds on release (equation 3)."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import HOUR, MINUTE
from curtaild.estimation.traits import Traits
from curtaild.metering.series import middles, overlap

REBOUND_S = 45 * MINUTE  # the rebound's time constant
FOREVER = np.array(np.inf)
REACTION_S = 5 * MINUTE
_FADING_S = 6 * HOUR  # after this long a response fades no further
_MOST_LEVEL = 3
_HIDDEN = 0.85  # of the residuals in a share that is shed: not all, since the customer may not be answering
_VISIBLE_RANGE = (0.3, 1.5)


@dataclass(frozen=True)
class Reference:
    """By customer: the load at which its claims are taken to hold."""

    load_kw: Floats
    follows_load: Bools  # False where the meter does not show how much load there is to shed

    def __getitem__(self, among: Ints) -> "Reference":
        return Reference(self.load_kw[among], self.follows_load[among])

    def slope(self, traits: Traits) -> Floats:
        """How much more of a strategy's kW is shed for each kW of load above the reference."""
        per_kw = traits.load_following / np.maximum(self.load_kw, 1e-6)
        return np.where(self.follows_load, per_kw, 0).astype(np.float32)

    def level(self, traits: Traits, load_kw: Floats) -> Floats:
        """The multiple of a strategy's kW that can be shed at this load."""
        level: Floats = (1 + self.slope(traits) * np.nan_to_num(load_kw - self.load_kw)).clip(0, _MOST_LEVEL)
        return level

    def visible(self, traits: Traits, shed_kw: Floats) -> Floats:
        """Where a share of the load is shed, the meter shows that much less of the load's residuals."""
        visible: Floats = (1 - _HIDDEN * self.slope(traits) * shed_kw).clip(*_VISIBLE_RANGE)
        return visible


def reference_of(learned_kw: Floats, in_event_kw: Floats, daytime_kw: Floats, exports: Bools) -> Reference:
    """A claim holds at the load of the first event that measured it: this one's, or by day if that is more."""
    load_kw = np.where(learned_kw > 0, learned_kw, np.fmax(in_event_kw, daytime_kw)).astype(np.float32)
    return Reference(load_kw, ~exports & (load_kw >= 0))


def decay(edges: Floats | Ints, start: Floats | Ints, end: Floats | Ints, constant_s: float) -> Floats:
    """Steps x spans: the mean over each step of a value that falls from 1 at `start`, and is cut off at `end`."""
    age_s = (np.clip(edges[:, None], start, np.maximum(start, end)) - start).astype(np.float32)
    mean: Floats = -np.diff(np.exp(-age_s / constant_s), axis=0) * (constant_s / np.diff(edges)[:, None])
    return mean.astype(np.float32)


def faded(traits: Traits, served_s: Floats) -> Floats:
    """The share of a response that is left after serving so long."""
    return np.exp(np.minimum(served_s, _FADING_S) * (-traits.fade_per_hour / HOUR)).astype(np.float32)


@dataclass(frozen=True)
class Shape:
    """Steps x called customers, at strength 1 and at the reference load."""

    kw: Floats
    transient_kw: Floats  # what ramp and rebound take off it, which is less sure


@dataclass(frozen=True)
class Calls:
    """Spells with their kW, sorted by customer and start. Results are steps x called customers."""

    caller: Ints
    start: Ints
    end: Ints
    kw: Floats  # at strength 1 and at the reference load

    def _by_customer(self, by_spell: Floats) -> Floats:
        if not len(self.caller):
            return by_spell
        first_spells = np.flatnonzero(np.diff(self.caller, prepend=-1))
        return np.add.reduceat(by_spell, first_spells, axis=-1)

    def on(self, edges: Ints) -> Floats:
        """The share of each step under a command."""
        return self._by_customer(overlap(edges, self.start, self.end))

    def just_told(self, edges: Ints) -> Bools:
        """The steps that fall within the minutes after a spell begins."""
        return self._by_customer(overlap(edges, self.start, self.start + REACTION_S)) > 0

    def served_s(self, moments: Floats | Ints) -> Floats:
        return self._by_customer((np.clip(moments[:, None], self.start, self.end) - self.start).astype(np.float32))

    def shape(self, traits: Traits, edges: Ints) -> Shape:
        has_next = np.diff(self.caller, append=-1) == 0
        next_start = np.where(has_next, np.roll(self.start, -1), np.inf)
        follows_straight_on = np.roll(next_start <= self.end, 1)
        step_up_kw = (self.kw - np.where(follows_straight_on, np.roll(self.kw, 1), 0)).clip(0)

        steady_kw = self.kw * overlap(edges, self.start, self.end)
        ramp_kw = traits.ramp_share * step_up_kw * decay(edges, self.start, self.end, traits.ramp_s)
        rebound_kw = traits.rebound * self.kw * decay(edges, self.end, next_start, REBOUND_S)
        transient_kw = np.add(ramp_kw, rebound_kw, out=ramp_kw)
        left = faded(traits, self.served_s(middles(edges)))
        transient_kw = self._by_customer(transient_kw) * left
        return Shape(self._by_customer(steady_kw) * left - transient_kw, transient_kw)
