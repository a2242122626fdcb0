"""What a meter's last power still says, held against the meter's own counter."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from curtaild.calendar import HOUR, MINUTE
from curtaild.metering.counts import decimal_step_kwh

_TOLERANCE = 0.25
_LEAST_KWH = 0.011
_WRONG_UNIT, _REAL_LOAD_KW = 300, 0.1  # a counter so many times ahead of such a load is itself at fault
_OUT_OF_STEP_S = 2 * MINUTE  # between a counter and the power beside it
_CACHED_S = 65 * MINUTE  # so long a counter may go without a look at the load


class Counted(Enum):
    """What the counter shows, beside what the power implied."""

    UNKNOWN = "unknown"
    SAME = "same"
    MORE = "more"
    LESS = "less"


@dataclass
class Hold:
    kw: float | None = None
    heard: float = 0.0  # the time up to which that is known to hold
    sure: bool = True  # no message since then can have been missed
    count_kwh: float | None = None
    counted: float = 0.0  # when the counter came to that,
    implied_kwh: float = 0.0  # and since then: the energy by the power,
    peak_kw: float = 0.0
    varied: bool = False  # and whether the power has changed
    seen_moving: bool = False

    def drop(self) -> None:
        self.kw = self.count_kwh = None

    def check(self, moment: float, kw: float | None, count_kwh: float | None) -> Counted:
        if self.kw is None or self.count_kwh is None or count_kwh is None or count_kwh < self.count_kwh:
            return Counted.UNKNOWN
        used_kwh, implied_kwh = count_kwh - self.count_kwh, self._implied_by(moment)
        if self.peak_kw > _REAL_LOAD_KW and used_kwh > _WRONG_UNIT * self.peak_kw * (moment - self.counted) / HOUR:
            return Counted.UNKNOWN
        lag_s = _OUT_OF_STEP_S if self.seen_moving and used_kwh else _CACHED_S
        slack_kwh = _TOLERANCE * max(used_kwh, implied_kwh) + self.peak_kw * lag_s / HOUR + _LEAST_KWH
        slack_kwh += abs(kw or 0) * _OUT_OF_STEP_S / HOUR
        if abs(used_kwh - implied_kwh) > slack_kwh:
            slack_kwh += decimal_step_kwh(np.array([count_kwh, self.count_kwh])).min()
        if abs(used_kwh - implied_kwh) <= slack_kwh:
            return Counted.SAME
        return Counted.MORE if used_kwh > implied_kwh else Counted.LESS

    def _implied_by(self, moment: float) -> float:
        return self.implied_kwh + abs(self.kw or 0) * (moment - self.heard) / HOUR

    def move_on(self, moment: float, kw: float, count_kwh: float | None) -> None:
        self.implied_kwh, self.varied = self._implied_by(moment), self.varied or kw != self.kw
        self.kw, self.heard, self.sure, self.peak_kw = kw, moment, True, max(self.peak_kw, abs(kw))
        if count_kwh is not None and count_kwh != self.count_kwh:
            self.seen_moving = self.count_kwh is not None
            self.count_kwh, self.counted = count_kwh, moment
            self.implied_kwh, self.peak_kw, self.varied = 0.0, abs(kw), False
