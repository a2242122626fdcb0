"""Tell a meter whose clock is wrong from one whose readings come late."""

from dataclasses import dataclass, field

from curtaild.calendar import MINUTE

_RIGHT_S = 3 * MINUTE
_LEAST_WATCH_S = 2
_MOST_UNDECIDED = 50


@dataclass
class MeterClock:
    """A backlog's stamps run faster than they arrive. A wrong clock's keep pace, at a distance."""

    behind_s: float = 0.0  # once that is established
    undecided: list[tuple[float, float]] = field(default_factory=list)  # stamp and arrival
    last_stamp: float = 0.0
    last_stamp_since: float = 0.0
    varies: bool = False

    def has_stopped(self, stamp: float, now: float, *, is_news: bool) -> bool:
        """New readings have come under one stamp for minutes."""
        if stamp != self.last_stamp:
            self.last_stamp, self.last_stamp_since, self.varies = stamp, now, False
        else:
            self.varies |= is_news
        return self.varies and now - self.last_stamp_since > _RIGHT_S

    def watch(self, stamp: float, now: float) -> list[float]:
        """Take a stamp that has just been sent. Gives the earlier ones that have turned out to be wrong."""
        lag_s = now - stamp
        if abs(lag_s) <= _RIGHT_S or lag_s < 0:  # nothing arrives before it is sent
            self.behind_s, self.undecided = 0.0 if abs(lag_s) <= _RIGHT_S else lag_s, []
            return []
        if self.behind_s and abs(lag_s - self.behind_s) <= _RIGHT_S:
            self.behind_s = lag_s
            return []
        self.behind_s = min(self.behind_s, lag_s) if lag_s > self.behind_s > 0 else 0.0
        if self.undecided:
            (first_stamp, first_arrival), (last_stamp, _) = self.undecided[0], self.undecided[-1]
            watched_s = now - first_arrival
            in_pace = abs(stamp - first_stamp - watched_s) <= min(1 + watched_s / 10, _RIGHT_S)
            # A reading that is stamped with the start of its period lags by that period.
            if not in_pace or lag_s < 1.5 * (stamp - last_stamp) or len(self.undecided) == _MOST_UNDECIDED:
                self.undecided = []
            elif watched_s >= _LEAST_WATCH_S and stamp > first_stamp:
                wrong = [each + self.behind_s for each, _ in self.undecided]
                self.behind_s, self.undecided = lag_s, []
                return wrong
        self.undecided.append((stamp, now))
        return []
