"""Step 3: the shape x of a response. It comes late, ramps up, fades, runs out, and rebounds (equation 3)."""

from dataclasses import dataclass, replace

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import HOUR, MINUTE
from curtaild.estimation.traits import Figure, Traits
from curtaild.metering.series import middles, overlap

REBOUND_S = 45 * MINUTE  # the rebound's time constant
FOREVER = np.array(np.inf)
REACTION_S = 5 * MINUTE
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


def decay(edges: Floats | Ints, start: Floats | Ints, end: Floats | Ints, constant_s: Figure) -> Floats:
    """Steps x spans: the mean over each step of a value that falls from 1 at `start`, and is cut off at `end`."""
    age_s = (np.clip(edges[:, None], start, np.maximum(start, end)) - start).astype(np.float32)
    mean: Floats = -np.diff(np.exp(-age_s / constant_s), axis=0) * (constant_s / np.diff(edges)[:, None])
    return mean.astype(np.float32)


def time_to_full_strength_s(traits: Traits) -> Floats:
    """Until even a slow one has acted, and its ramp is within a twentieth."""
    return np.asarray(1.5 * traits.delay_s + traits.ramp_s * np.log(np.maximum(20 * traits.ramp_share, 1)))


def faded(traits: Traits, served_s: Floats) -> Floats:
    """The share of a response that is left after serving so long."""
    fading = 1 - traits.lasting
    left = traits.lasting + fading * np.exp(served_s * (-traits.fade_per_hour / HOUR / fading))
    return np.asarray(left, np.float32)


@dataclass(frozen=True)
class Shape:
    """Steps x spells or x customers, at strength 1 and at the reference load."""

    kw: Floats
    transient_kw: Floats  # the part that hangs on timing, and is less sure


@dataclass(frozen=True)
class Response:
    """To one command, by spell. Power is at strength 1 and at the reference load."""

    start: Floats | Ints
    end: Floats | Ints
    next_start: Floats  # of the same customer: the rebound stops there
    kw: Floats
    step_up_kw: Floats  # from the command that it follows straight on
    left_kwh: Floats  # at its start
    traits: Traits

    def unfaded(self, edges: Ints) -> Shape:
        traits = self.traits
        start, end, next_start = (moment + traits.delay_s for moment in (self.start, self.end, self.next_start))
        empty = start + np.where(self.kw > 0, self.left_kwh.clip(0) / np.maximum(self.kw, 1e-9) * HOUR, np.inf)
        shedding_until = np.minimum(end, empty)
        steady_kw = self.kw * overlap(edges, start, shedding_until)
        ramp_kw = traits.ramp_share * self.step_up_kw * decay(edges, start, shedding_until, traits.ramp_s)
        rebound_kw = traits.rebound * self.kw * (end > start) * decay(edges, end, next_start, REBOUND_S)
        transient_kw = ramp_kw + rebound_kw
        kw = steady_kw - transient_kw
        if np.any(traits.delay_s):  # it is known to within about half of itself
            for moment in (start, end):
                transient_kw += self.kw * overlap(edges, moment - traits.delay_s / 2, moment + traits.delay_s / 2)
        if (runs_out := empty < end).any():
            about_then = overlap(edges, shedding_until - REACTION_S, shedding_until + REACTION_S)
            transient_kw += self.kw * runs_out * about_then
        return Shape(kw, transient_kw)


@dataclass(frozen=True)
class Calls:
    """Spells with their kW, sorted by customer and start. Results are steps x called customers."""

    caller: Ints
    start: Ints
    end: Ints
    kw: Floats  # at strength 1 and at the reference load
    left_kwh: Floats
    traits: Traits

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

    def ended_at(self, moment: int) -> "Calls":
        return replace(self, end=np.clip(moment, self.start, self.end))

    def shape(self, edges: Ints, then_start: Ints | None = None) -> Shape:
        """`then_start` is when each customer's next command begins, if it gets one."""
        has_next = np.diff(self.caller, append=-1) == 0
        next_start = np.where(has_next, np.roll(self.start, -1), np.inf)
        follows_straight_on = np.roll(next_start <= self.end, 1)
        step_up_kw = (self.kw - np.where(follows_straight_on, np.roll(self.kw, 1), 0)).clip(0)
        if then_start is not None:
            next_start = np.minimum(next_start, then_start[self.caller])

        response = Response(self.start, self.end, next_start, self.kw, step_up_kw, self.left_kwh, self.traits)
        unfaded, left = response.unfaded(edges), faded(self.traits, self.served_s(middles(edges))[:, self.caller])
        return Shape(self._by_customer(unfaded.kw * left), self._by_customer(unfaded.transient_kw * left))
