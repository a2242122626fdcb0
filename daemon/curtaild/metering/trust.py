"""How far each customer's meter is trusted, and why."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from curtaild.arrays import Floats, Records
from curtaild.metering.counts import decimal_step_kwh
from curtaild.metering.readings import MARK, REGISTER, Doubt
from curtaild.metering.spans import spans_of

FAULT_WORDS = {
    "error_marker": "it sent an error marker in place of a reading",
    "unavailable": "it said that its reading was unavailable",
    "wrong_clock": "its clock is wrong, so the time of arrival is used",
    "misdated": "readings were dated by its wrong clock before that showed",
    "offline": "the device is offline",
    "power_while_off": "it shows power, but is switched off or has no current",
    "no_voltage": "it shows 0 V, so its sensor is not answering",
    "count_disagrees": "its counter shows more energy than its power does",
    "register_zero": "its register dropped for a moment",
    "register_reset": "its register was reset",
    "register_fell": "its register went back to an old count",
    "stale_value": "its register stood still, and then caught up",
    "spike": "a value dwarfed its neighbours",
    "disputed": "its own messages speak against an interval",
    "implausible": "an interval is far outside its usual load",
}
_WHOLE = 0.9  # of the intervals
_MOST = 0.5
_COARSE = 0.1  # a register's step, as a share of an interval's energy

Level = Literal["trusted", "partly trusted", "not trusted", "not heard"]


@dataclass(frozen=True)
class Trust:
    level: Level
    measured_share: float  # of the intervals since it was first heard in the time looked at
    faults: dict[str, int]
    reason: str


def trust_in(points: Records, stored_kw: Floats, believed_kw: Floats, interval_s: int, max_gap_s: float) -> Trust:
    """For one customer's last day: its raw points, its stored means with the disputed ones, and those in use."""
    marks = points[points["kind"] == MARK]
    once_an_interval = set(zip(marks["value"].tolist(), (marks["time"] // interval_s).tolist(), strict=True))
    faults = Counter(Doubt(int(doubt)).name.lower() for doubt, _ in sorted(once_an_interval))
    if len(points):
        spans_of(points, np.ones(len(points), bool), max_gap_s, faults)
    faults["disputed"] = int(np.isinf(stored_kw).sum())
    faults["implausible"] = int((np.isfinite(stored_kw) & np.isnan(believed_kw)).sum())
    faults, heard = +faults, ~np.isnan(stored_kw)
    if not heard.any() and not len(points):
        return Trust("not heard", 0.0, {}, "Nothing has been heard from it for a day.")
    since = ~np.isnan(believed_kw[heard.argmax() if heard.any() else -1 :])
    if len(since) > 1 and not heard[-1]:  # the present interval is not over
        since = since[:-1]
    share = float(since.mean())
    causes = [
        f"{FAULT_WORDS[kind]} ({'once' if times == 1 else f'{times:,} times'})" for kind, times in faults.most_common(4)
    ]
    causes += _coarseness(points, believed_kw, interval_s)
    if share < _WHOLE and not causes:
        causes.append("too little was heard in the others")
    level: Level = "not trusted" if share < _MOST else "partly trusted" if causes else "trusted"
    measured = f"{int(since.sum()):,} of its last {len(since):,} intervals were measured"
    return Trust(level, share, dict(faults), f"{measured}; {'; '.join(causes) or 'nothing speaks against them'}.")


def _coarseness(points: Records, believed_kw: Floats, interval_s: int) -> list[str]:
    counts = points["value"][(points["kind"] == REGISTER) & (points["sign"] > 0)]
    if not len(counts):
        return []
    step_kwh, known_kw = float(decimal_step_kwh(counts).min()), believed_kw[~np.isnan(believed_kw)]
    step_kw = step_kwh * 3600 / interval_s
    if step_kw <= max(_COARSE * (float(np.abs(known_kw).mean()) if len(known_kw) else 0), 0.05):
        return []
    return [f"it counts in steps of {step_kwh:g} kWh, so one interval may be off by {step_kw:g} kW"]
