"""A known load through generated meters, the engine and its store. Each seed draws the meter and its faults."""

import math
import os
import random

import numpy as np
import pytest

from curtaild.mqtt.links import CaughtUp, Link
from harness.engine import Driver
from harness.timing import T0, at

SEEDS = int(os.environ.get("CURTAILD_SEEDS", "200")) // 4
MINUTES, INTERVAL = 480, 15
FAULTS = ("freeze", "reset", "outage", "old", "marker", "zero", "leap")


class KnownLoad:
    """Levels that last for 75 minutes or more. Some are 0 kW."""

    def __init__(self, rng, may_idle):
        size_kw, self.kw = rng.choice([2, 7, 40, 300]), []
        while len(self.kw) <= MINUTES:
            idle = may_idle and self.kw and self.kw[-1] and rng.random() < 0.35
            self.kw += [0 if idle else size_kw * rng.uniform(0.6, 1.4)] * rng.randint(75, 150)
        self.kwh = rng.uniform(500, 9000) + np.cumsum([0, *self.kw]) / 60


class GeneratedMeter:
    def __init__(self, rng, faulty):
        self.cadence = rng.choice([1, 2, 5, 5, 15])
        self.resolution_kwh = rng.choice([0.001, 0.001, 0.01, 0.1, 1]) if faulty else 0.001
        self.refresh = self.cadence * (rng.choice([1, 1, 1, 3, 4]) if faulty else 1)
        self.skew_s = rng.choice([0, 0, 0, -3600, 3600, -1500, 400, -(10**9)]) if faulty else 0
        self.with_power = rng.random() < 0.3
        self.faults = []
        for start in range(90, MINUTES - 130, 170) if faulty else ():
            start += rng.randint(0, 30)
            self.faults.append((rng.choice(FAULTS), start, start + rng.choice([5, 20, 45, 60, 100])))

    def fault_at(self, minute):
        return next(((kind, start) for kind, start, end in self.faults if start <= minute < end), (None, 0))

    def count_kwh(self, load, minute):
        kind, start = self.fault_at(minute)
        looked = {"freeze": start, "old": start - 80}.get(kind, minute) // self.refresh * self.refresh
        offset_kwh = 0
        for earlier, since, _ in self.faults:
            if since <= looked:
                offset_kwh = {"reset": -load.kwh[since], "leap": offset_kwh + 30_000}.get(earlier, offset_kwh)
        kwh = math.floor((load.kwh[looked] + offset_kwh) / self.resolution_kwh + 1e-9) * self.resolution_kwh
        return {"marker": 2**32 - 1, "zero": 0}.get(kind, round(kwh, 3))

    def blind_minutes(self, load, start, end):
        """The stretch around an interval in which the meter gave no new count."""
        start, end = start - self.refresh, end + self.refresh
        for _, since, until in self.faults:
            if since - self.refresh <= end and until + self.refresh >= start:
                start, end = min(start, since - 2 * self.refresh), max(end, until + 2 * self.refresh)
        while self.refresh > self.cadence and start > 0 and not load.kw[start]:  # a cache hides when it stopped
            start -= 1
        while self.refresh > self.cadence and end < MINUTES and not load.kw[end - 1]:
            end += 1
        return max(start, 0), end


def stored_kw(site, rng, load, meter):
    source = 'topic = "m/{device}"\nenergy = "kwh"\nenergy_unit = "kWh"\ntime = "t"\n'
    site.configure("[[sources]]\n" + source + 'power = "kw"\npower_unit = "kW"' * meter.with_power, clock="system")
    with Driver(site) as driver:
        for minute in range(0, MINUTES + 1, meter.cadence):
            driver.wall_s = T0 + 60 * minute
            if rng.random() < meter.cadence / 120:
                driver.restart()
            said = {"t": driver.wall_s + meter.skew_s, "kwh": meter.count_kwh(load, minute), "kw": load.kw[minute]}
            if meter.fault_at(minute)[0] != "outage":
                driver.step(CaughtUp(Link.CONTROL, driver.wall_s), ("m/c1", said))
            if minute % 30 == 0:
                driver.engine.commit(checkpoint=True)
        assert not driver.engine.vitals().own_faults
    stored = site.exported()
    return {minute: stored.pop(("c1", at(minute)), None) for minute in range(0, MINUTES, INTERVAL)}, stored


@pytest.mark.parametrize("seed", range(SEEDS))
def test_stored_energy_is_right_to_the_meters_resolution_or_missing(offline, seed):
    rng = random.Random(seed)
    load, meter = KnownLoad(rng, may_idle=rng.random() < 0.5), GeneratedMeter(rng, faulty=True)
    stored, elsewhere = stored_kw(offline, rng, load, meter)
    assert elsewhere.keys() <= {("c1", at(MINUTES))}
    slack_kw = meter.resolution_kwh * 60 / (INTERVAL / 2) + 0.01  # half an interval gives a mean
    for minute, kw in stored.items():
        start, end = meter.blind_minutes(load, minute, minute + INTERVAL)
        assert kw is None or min(load.kw[start:end]) - slack_kw <= kw <= max(load.kw[start:end]) + slack_kw, minute


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_a_clean_meter_loses_nothing(offline, seed):
    rng = random.Random(seed)
    load, meter = KnownLoad(rng, may_idle=True), GeneratedMeter(rng, faulty=False)
    stored, _ = stored_kw(offline, rng, load, meter)
    counted_at = np.arange(0, MINUTES + 1, meter.cadence)
    true_kwh = np.interp(range(0, MINUTES + 1, INTERVAL), counted_at, load.kwh[counted_at])
    assert list(stored.values()) == pytest.approx(np.diff(true_kwh) * 60 / INTERVAL, abs=0.02, rel=1e-4)
