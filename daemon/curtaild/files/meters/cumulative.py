"""Tell a register from a column of energy by interval, and turn the one into the other."""

import numpy as np

from curtaild.arrays import Bools, Floats
from curtaild.files.meters.metered import Remarks
from curtaild.metering.readings import SPIKE_TIMES

_LONG = 40  # rows: no load rises for so long
_FAR_ABOVE = 50  # times a step: where a short run has to stand
_FALLS = 0.05  # of the steps: resets and wrong counts


def _dropouts(values: Floats) -> Bools:
    """Zeros among counts that go on as if nothing had happened."""
    zero = values == 0
    if not 0 < zero.sum() < len(values) / 2:
        return np.zeros(len(values), bool)
    others = values[~zero]
    steps = np.diff(others)
    goes_on = (steps >= 0).all() and others[0] > _FAR_ABOVE * np.median(steps)
    return np.asarray(zero & goes_on)


def counts_up(values: Floats) -> bool:
    """`values` are in order of time."""
    values = values[~_dropouts(values)]
    if len(values) < 3:
        return False
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises < 2:
        return False
    stands_far_above = np.median(values) > _FAR_ABOVE * np.median(steps[steps > 0])
    if falls <= _FALLS * rises:
        return rises >= _LONG or bool(stands_far_above and 10 * rises >= len(steps))
    # A net register falls too. It drifts away, where a steady load only wavers.
    return bool(stands_far_above and len(steps) >= 20 and abs(steps.sum()) > 0.3 * np.abs(steps).sum())


def energy_between(moments: Floats, counts: Floats, remarks: Remarks) -> tuple[Floats, Floats, Floats]:
    """The starts, seconds and energies of the steps that can be believed."""
    dropouts = _dropouts(counts)
    remarks.leave_out("a count of 0", int(dropouts.sum()))
    moments, counts = moments[~dropouts], counts[~dropouts]
    steps = np.diff(counts)
    usual = np.quantile(np.abs(steps[steps != 0]), 0.75) if steps.any() else 0
    is_net = ((steps[2:] < 0) & (steps[1:-1] < 0) & (steps[:-2] < 0)).any()
    lone = np.zeros(len(counts), bool)
    lone[1:-1] = (steps[1:] * steps[:-1] < 0) & (counts[2:] >= counts[:-2])
    lone[1:-1] &= (np.abs(steps[1:]) > SPIKE_TIMES * usual) | ((steps[:-1] < 0) & (not is_net))
    remarks.leave_out("a count that the next one takes back", int(lone.sum()))
    moments, counts = moments[~lone], counts[~lone]
    steps, seconds = np.diff(counts), np.diff(moments)
    rates = np.abs(steps) / seconds
    leaps = rates > 20 * SPIKE_TIMES * (np.quantile(rates[rates > 0], 0.75) if rates.any() else 0)
    sound = ~leaps & ((steps >= 0) | (is_net & (-steps < SPIKE_TIMES * usual) & (counts[1:] > counts[:-1] / 2)))
    remarks.leave_out("the register was reset, fell or leapt", int((~sound).sum()))
    return moments[:-1][sound], seconds[sound], steps[sound]
