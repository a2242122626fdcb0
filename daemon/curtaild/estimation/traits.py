"""The parameters that all strategies of one kind share."""

from dataclasses import dataclass

from curtaild.arrays import Floats
from curtaild.calendar import MINUTE
from curtaild.kinds import Kind

Figure = float | Floats


@dataclass(frozen=True)
class Traits:
    """One kind's or, as arrays, those of many strategies. The defaults are for an unknown kind."""

    delay_s: Figure = 0.0  # from a command to the deed, both on and off
    ramp_share: Figure = 0.45  # of a step up, so much comes slowly
    ramp_s: Figure = 480.0  # with this time constant
    fade_per_hour: Figure = 0.03  # at first
    lasting: Figure = 0.5  # the share that never fades
    rebound: Figure = 0.3  # just after release, as a share of the reduction
    load_following: Figure = 0.9  # 1: the reduction is a share of the load; 0: a fixed kW
    no_show: Figure = 0.1
    drop_out_per_hour: Figure = 0.05
    claim_spread: Figure = 0.35  # of customers' means around their claims
    event_spread: Figure = 0.4  # of one customer between events
    day_spread: Figure = 0.2  # of all of the kind between events


_SWITCHED = {"ramp_share": 0.0, "fade_per_hour": 0.0, "rebound": 0.0, "day_spread": 0.05}
_MACHINE = _SWITCHED | {"load_following": 0.0, "no_show": 0.05, "claim_spread": 0.08, "event_spread": 0.08}

# Round figures. Each finished event refines those that are not 0.
STARTING_TRAITS = {
    Kind.UNKNOWN: Traits(),
    Kind.LIGHTING: Traits(**_SWITCHED, event_spread=0.2),
    Kind.HVAC: Traits(ramp_share=0.1, fade_per_hour=0.6, lasting=0.4, rebound=0.8),
    Kind.BATTERY: Traits(**_MACHINE),
    Kind.PROCESS: Traits(**_SWITCHED, delay_s=20 * MINUTE, load_following=0.0),
    Kind.GENERATOR: Traits(**_MACHINE),
}
# A claim is a mean over an event, and a building sheds more than that until it has warmed up.
STARTING_FACTORS = dict.fromkeys(Kind, 1.0) | {Kind.HVAC: 1.4}
