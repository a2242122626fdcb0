"""Recovery after a drop-out, the cost of late readings, and how often the firm capacity holds. All simulated."""

import argparse
from zoneinfo import ZoneInfo

import numpy as np

import common
from curtaild.calendar import DAY, HOUR, MINUTE, Calendar, Hours
from curtaild.dispatch.capacity import capacity
from curtaild.dispatch.portfolio import Policy
from curtaild.metering.series import Series
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.messages import Trigger
from curtaild.simulation.backtest import plan_season
from curtaild.simulation.campus import START
from curtaild.simulation.customers import DEPTHS, Behaviour, SimulatedCustomers
from curtaild.simulation.loads import Buildings
from curtaild.simulation.rig import Rig, memory_dispatcher, outcome

CALENDAR = Calendar(ZoneInfo("America/Los_Angeles"))
DROP_OUT_S = 65 * MINUTE


def sizes(count, seed):
    return np.random.default_rng(seed).lognormal(5.8, 0.9, count)


def afternoon(seed, step_s, delay_s, drop_out=True):
    """Minutes until delivery is within 5%, the size of the loss, the tracking error, and commands per customer."""
    peak_kw = sizes(40, seed)
    fleet = Fleet(
        {str(n): Customer({name: depth * kw for name, depth in DEPTHS.items()}) for n, kw in enumerate(peak_kw)}
    )
    buildings = Buildings(peak_kw, CALENDAR, seed)
    customers = SimulatedCustomers(fleet, peak_kw, Behaviour(drop_out_per_hour=0), seed)
    rig = Rig(memory_dispatcher(fleet, Policy(), CALENDAR), customers, delay_s)
    past = np.arange(START - 21 * DAY, START + 1, 900)
    rig.feed(past, buildings.load_kw(past))
    rig.advance(START)
    customers.new_event(0)
    target_kw = 0.3 * 0.25 * peak_kw.sum()
    rig.dispatcher.handle(Trigger("e", START, START + 2 * HOUR, (target_kw,)))
    edges = np.arange(START, START + 2 * HOUR + 1, step_s)
    load_kw, at = buildings.load_kw(edges), -(-DROP_OUT_S // step_s)
    before_kw = rig.play(edges[: at + 1], load_kw[:at])
    if drop_out:
        customers.drop_out(before_kw[-1].argmax())
    shed_kw = rig.play(edges[at:], load_kw[at:]).sum(1)
    rig.advance(int(edges[-1]) + delay_s + MINUTE)
    # Recovery is judged on the load really shed, against its level before, so the baseline's error stays out of it.
    level_kw = min(before_kw[-1].sum(), target_kw)
    back = np.flatnonzero(shed_kw >= level_kw - 0.05 * target_kw)
    result = outcome(rig.portfolio, "e")
    changes = sum(decision.figures.get("changes", 0) for decision in rig.decisions)
    minutes = (back[0] + 1) * step_s / MINUTE if len(back) else np.inf
    return minutes, before_kw[-1].max() / target_kw, result.tracking, changes / result.customers


def meters(seeds):
    rows = []
    cases = [(10, 0), (60, 0), (60, 1), (60, 2), (60, 5), (60, 10), (60, 15), (900, 0)]
    for step_s, late_minutes in cases:
        figures = np.array([afternoon(seed, step_s, late_minutes * MINUTE) for seed in range(seeds)])
        minutes, (lost, tracking, changes) = np.sort(figures[:, 0]), figures[:, 1:].mean(0)
        recovery = [f"{np.median(minutes):.1f}", f"{minutes[-1]:.1f}"]
        rows.append(
            [f"{step_s} s", f"{late_minutes} min", f"{lost:.0%}", *recovery, f"{tracking:.1%}", f"{changes:.2f}"]
        )
    for step_s in (60, 900):
        tracking, changes = np.array([afternoon(seed, step_s, 0, False) for seed in range(seeds)])[:, 2:].mean(0)
        rows.append([f"{step_s} s", "0 min", "none", "", "", f"{tracking:.1%}", f"{changes:.2f}"])
    header = ["readings every", "late by", "drop-out", "minutes to recover: median", "worst"]
    common.table([*header, "tracking error", "commands per customer"], rows)


def firm_capacity(seeds):
    rows = []
    for count, behaviour in (
        (10, Behaviour()),
        (40, Behaviour()),
        (300, Behaviour()),
        (40, Behaviour(0.6, day_spread=0.25)),
    ):
        results = []
        for seed in range(seeds):
            slots = CALENDAR.slots(START - 56 * DAY, START + DAY)
            load_kw = Buildings(sizes(count, seed), CALENDAR, seed).load_kw(CALENDAR.edges(slots))
            series = {str(n): Series(np.array(slots), kw) for n, kw in enumerate(load_kw.T)}
            season = plan_season(series, None, CALENDAR, Hours(13 * HOUR, 17 * HOUR), 12)
            steps = season.play(Policy(reselect=False), behaviour, seed, [1e7] * len(season.events))
            for number, window in enumerate(season.events):
                offer = capacity(next(steps).rig.portfolio, *window)
                delivered_kw = outcome(next(steps).rig.portfolio, str(number)).delivered_kw.mean()
                results.append(
                    (delivered_kw >= offer.firm_kw, delivered_kw / offer.expected_kw, offer.firm_kw / offer.expected_kw)
                )
        held, ratio, firm = np.mean(results, 0)
        rows.append([count, f"{behaviour.delivery:.0%}", len(results), f"{held:.0%}", f"{ratio:.0%}", f"{firm:.0%}"])
    common.table(
        ["customers", "of claims shed", "events", "firm figure held", "delivered / expected", "firm / expected"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("parts", nargs="+", choices=["meters", "capacity"])
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"meters": meters, "capacity": firm_capacity}[part](arguments.seeds)
