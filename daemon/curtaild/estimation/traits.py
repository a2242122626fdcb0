"""The parameters that the whole fleet shares."""

from dataclasses import dataclass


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
