"""Meter readings in columns, and the spans of known power that they imply."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from curtaild.arrays import Bools, Floats, Ints, Records

MEAN, REGISTER, SAMPLE, COARSE = KINDS = range(4)  # in order of trust; COARSE is a mean over several intervals
MARK = 4  # no reading, but a doubt that a meter's message raised

READING = np.dtype(
    [
        ("customer", "<i4"),
        ("time", "<f8"),
        ("value", "<f8"),  # kW, kWh for a register, or a Doubt for a mark
        ("seconds", "<f4"),  # a mean's length; how long a sample may hold
        ("kind", "u1"),
        ("channel", "u1"),  # a customer's load is the sum of `channels` series,
        ("channels", "u1"),
        ("sign", "i1"),  # each with its sign: an export register counts up, and is subtracted
    ]
)

SPIKE_TIMES, SPIKE_KW = 50, 100.0  # a value beyond so many times its neighbours, plus so much, is no load


class Doubt(IntEnum):
    """The numbers are stored. In lower case, the names are kinds of fault."""

    ERROR_MARKER = 1
    WRONG_CLOCK = 2
    OFFLINE = 3
    POWER_WHILE_OFF = 4
    NO_VOLTAGE = 5
    COUNT_DISAGREES = 6
    MISDATED = 7  # takes back the readings of its channel at its time
    UNAVAILABLE = 8  # an error marker from a meter that reports on change


ENDS_SAMPLE = (Doubt.OFFLINE, Doubt.POWER_WHILE_OFF, Doubt.UNAVAILABLE)
VOIDS_INTERVAL = (Doubt.NO_VOLTAGE, Doubt.COUNT_DISAGREES)


@dataclass(frozen=True)
class Spans:
    """Stretches of time over which a series has a known mean power."""

    source: Records  # the reading behind each span
    start: Floats
    end: Floats
    kw: Floats
    held: Bools  # a sample that nothing has followed in time
    grain_s: Floats  # how finely the meter tells the load here
    lowest_kw: Floats  # what else the mean could be, going by the same readings
    highest_kw: Floats

    def within(self, most_kw: float, most_s: float = np.inf) -> "Spans":
        kept = (self.grain_s <= most_s) & (np.abs(self.kw) <= most_kw)
        return Spans(*(getattr(self, column.name)[kept] for column in fields(self)))

    @staticmethod
    def joined(*parts: "Spans") -> "Spans":
        return Spans(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Spans)))


def is_mean(points: Records) -> Bools:
    return np.asarray((points["kind"] == MEAN) | (points["kind"] == COARSE))


def is_mark(points: Records, doubts: tuple[Doubt, ...]) -> Bools:
    marks = points["kind"] == MARK
    marks[marks] = np.isin(points["value"][marks], doubts)
    return np.asarray(marks)


def series_of(points: Records) -> Ints:
    key: Ints = (points["customer"].astype(np.int64) << 16) | (points["kind"].astype(np.int64) << 8)
    return np.asarray(key | points["channel"])


def continues(points: Records, within_s: float | Floats) -> Bools:
    """Whether each point is followed, soon enough, by another of its series."""
    result: Bools = (np.diff(series_of(points), append=-1) == 0) & (np.diff(points["time"], append=0) <= within_s)
    return result


def distinct(points: Records) -> Ints:
    """Indices in order of series and time. Of repeats, the last to arrive stays."""
    series = series_of(points)
    length = np.where(is_mean(points), points["seconds"], 0)
    order = np.lexsort((length, points["time"], series))
    differs = [np.diff(column[order], append=-1) != 0 for column in (series, points["time"], length)]
    return order[np.any(differs, axis=0)]


def before(values: np.ndarray) -> np.ndarray:
    """For each element, the one before it. The ends wrap, so use it only where a series continues."""
    return np.roll(values, 1)


def after(values: np.ndarray) -> np.ndarray:
    return np.roll(values, -1)
