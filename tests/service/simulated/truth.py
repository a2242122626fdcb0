"""The customers' side: what they were told, what they did, and what their meters say. Times are minutes from noon."""

from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harness.timing import T0, at
from tests.service.simulated.draw import BASE_KW

FIRST_MINUTE = -60


def minute_of(stamp):
    return (datetime.fromisoformat(stamp).timestamp() - T0) / 60


class Spell(NamedTuple):
    start: float
    end: float
    strategy: str
    event: str
    told: float


class Premises:
    """One customer."""

    def __init__(self, name, drawn):
        self.name, self.drawn = name, drawn
        self.commands = []  # each with the minute it was first heard
        self.unheard = []  # spans of minutes whose readings the daemon did not get
        self._read_until_s, self._count_kwh = 60 * FIRST_MINUTE, 5000.0

    def spells(self):
        spells = []
        for (told, command), (replaced, _) in pairwise([*self.commands, (np.inf, None)]):
            if command["action"] == "curtail":
                start, end = max(told, minute_of(command["start"])), min(replaced, minute_of(command["until"]))
                first_told = min(minute for minute, other in self.commands if other.get("start") == command["start"])
                spell = Spell(start, end, command["strategy"], command["event"], first_told)
                last = spells[-1] if spells else None
                if last and last.end >= start and (last.strategy, last.event) == (spell.strategy, spell.event):
                    spells[-1] = last._replace(end=end)
                elif end > start:
                    spells.append(spell)
        return spells

    def load_kw(self, edges):
        """The true mean between each two minutes."""
        edges = np.asarray(edges, float)

        def share(start, end):
            return np.diff(edges.clip(start, end)) / np.diff(edges)

        kw = BASE_KW + 40 * share(min(self.drawn.hot_from, 1e6), 1e6)
        for spell in self.spells():
            kw -= self.drawn.strength * self.drawn.claims_kw[spell.strategy] * share(spell.start, spell.end)
        return kw

    def readings(self, minute):
        """Those that the meter has made since the last time."""
        meter, step_s = self.drawn.meter, self.drawn.cadence_s
        edges_s = np.arange(self._read_until_s, 60 * minute + 1, step_s)
        if meter == "none" or len(edges_s) < 2:
            return []
        first, self._read_until_s = self._read_until_s == 60 * FIRST_MINUTE, edges_s[-1]
        kw, stamps = self.load_kw(edges_s / 60).tolist(), [at(second / 60) for second in edges_s.tolist()]
        if meter == "mean":
            values = [{"time": end, "seconds": step_s, "kw": own} for end, own in zip(stamps[1:], kw, strict=True)]
        elif meter == "sample":
            values = [{"time": start, "kw": own} for start, own in zip(stamps, kw, strict=False)]
        else:
            counts = (self._count_kwh + np.cumsum([0, *kw]) * step_s / 3600).tolist()
            self._count_kwh = counts[-1]
            values = [{"time": end, "kwh_total": own} for end, own in zip(stamps, counts, strict=True)][
                0 if first else 1 :
            ]
        return [value | {"customer": self.name} for value in values]
