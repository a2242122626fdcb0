"""How each kind of simulated customer answers. These are assumptions, kept apart from the estimator's own."""

from typing import NamedTuple

import numpy as np

from curtaild.arrays import Ints, Records
from curtaild.kinds import Kind


class Manner(NamedTuple):
    follows_load: bool = True  # it sheds a share of the load, or else a fixed kW
    unevenness: float = 1.0  # scales the behaviour's spreads, no-shows and shortfall on claims
    weather: float = 1.0  # scales the day's factor
    delay_minutes: float = 0.0  # between a command and the deed, both ways
    ramp: float = 1.0  # these three scale the behaviour's
    fade: float = 1.0
    rebound: float = 1.0
    first: float = 1.0  # of the claim, at first,
    lasting: float = 1.0  # and once the building has warmed up


_MANNERS = {
    Kind.UNKNOWN: Manner(),
    Kind.LIGHTING: Manner(unevenness=0.5, weather=0, ramp=0.05, fade=0, rebound=0),
    Kind.HVAC: Manner(unevenness=0.85, weather=1.5, ramp=0.5, fade=0, rebound=2.5, first=1.6, lasting=0.6),
    Kind.BATTERY: Manner(follows_load=False, unevenness=0.12, weather=0, ramp=0.05, fade=0, rebound=0),
    Kind.PROCESS: Manner(follows_load=False, unevenness=0.8, weather=0, delay_minutes=22, ramp=0.3, fade=0, rebound=0),
    Kind.GENERATOR: Manner(follows_load=False, unevenness=0.12, weather=0, ramp=0.1, fade=0, rebound=0),
}
_TABLE = np.array([tuple(_MANNERS[kind]) for kind in Kind], [(name, float) for name in Manner._fields])
WARMING_MINUTES = 50


def manners_of(kinds: Ints) -> Records:
    return np.asarray(_TABLE[kinds])
