"""A season on real meter history, with simulated response, through the real core."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import DAY, HOUR, Calendar, Hours
from curtaild.dispatch.portfolio import Policy
from curtaild.metering.series import Series, known_mean
from curtaild.parsing.errors import BadInput
from curtaild.programme.fleet import Customer, Fleet, Rules
from curtaild.programme.messages import Trigger
from curtaild.simulation.customers import DEPTHS, Behaviour, SimulatedCustomers
from curtaild.simulation.rig import Arrivals, Outcome, Rig, memory_dispatcher, outcome

_WARM_UP_DAYS = 10  # working days before the first event, where the history allows
_LONGEST_DAYS = 400
_DEFAULT_SHARE = 0.35  # of the claims


class Stage(NamedTuple):
    rig: Rig
    event_id: str
    over: bool
    shed_kw: Floats  # once over: what was really shed in each of the event's intervals


@dataclass(frozen=True)
class Season:
    calendar: Calendar
    fleet: Fleet
    slots: range
    load_kw: Floats  # slots x customers
    usual_kw: Floats
    events: list[tuple[int, int]]
    real_fleet: Fleet | None = None  # where the customers are not all that the file says
    arrivals: Arrivals | None = None  # for readings around an event

    def play(self, policy: Policy, behaviour: Behaviour, seed: int, targets_kw: list[float]) -> Iterator[Stage]:
        """Stops an hour or so before each event, and again after it."""
        calendar, done = self.calendar, self.slots.start
        customers = SimulatedCustomers(self.real_fleet or self.fleet, self.usual_kw, behaviour, seed)
        rig = Rig(memory_dispatcher(self.fleet, policy, calendar), customers, arrivals=self.arrivals)
        warning_s = max(HOUR, int((self.fleet.rule("notice_s") + self.fleet.rule("lead_s")).max()))

        def stretch(until: int) -> tuple[Ints, Floats]:
            nonlocal done
            part = range(done, min(max(calendar.slot(until), done), self.slots.stop))
            done = part.stop
            return calendar.edges(part), self.load_kw[part.start - self.slots.start : part.stop - self.slots.start]

        for number, ((start, end), target_kw) in enumerate(zip(self.events, targets_kw, strict=True)):
            while done < calendar.slot(start - warning_s):
                rig.feed(*stretch(min(start - warning_s, calendar.start(done) + 7 * DAY)))
            rig.advance(calendar.start(done))
            yield Stage(rig, str(number), over=False, shed_kw=np.empty(0))
            customers.new_event(number)
            rig.dispatcher.handle(Trigger(str(number), start, end, (target_kw,)))
            first, slots = done, calendar.slots(start, end)
            shed_kw = rig.play(*stretch(end + 2 * HOUR)).sum(1)
            yield Stage(rig, str(number), over=True, shed_kw=shed_kw[slots.start - first : slots.stop - first])


def plan_season(
    series: Mapping[str, Series],
    enrolled: Mapping[str, Customer] | None,
    calendar: Calendar,
    event_hours: Hours,
    most_events: int,
) -> Season:
    """With no customers file, every meter gets three strategies that are shares of its usual load."""
    names = [name for name in series if enrolled is None or name in enrolled]
    if not names:
        raise BadInput("there are no readings of any customer in the customers file: import some, or name a file")
    stop = max(int(series[name].slots[-1]) for name in names) + 1
    slots = range(max(min(int(series[name].slots[0]) for name in names), stop - _LONGEST_DAYS * calendar.per_day), stop)
    load_kw = np.full((len(slots), len(names)), np.nan, np.float32)
    for column, (own, kw) in enumerate(series[name] for name in names):
        load_kw[own[own >= slots.start] - slots.start, column] = kw[own >= slots.start]

    windows, means_kw = [], []
    for day in range(calendar.day(calendar.start(slots.start)), calendar.day(calendar.start(stop)) + 1):
        start, end = calendar.window(day, event_hours)
        hours = calendar.slots(start, end)
        if calendar.is_working(day) and hours.start >= slots.start and hours.stop <= stop:
            kw = load_kw[hours.start - slots.start : hours.stop - slots.start]
            if np.isnan(kw).mean() < 0.5:
                windows.append((start, end))
                means_kw.append(known_mean(kw))
    if len(windows) < 4:
        raise BadInput(
            f"a backtest needs readings in those hours on at least 4 working days, and there are {len(windows)}"
        )
    usable = windows[min(_WARM_UP_DAYS, len(windows) // 2) :: 2]
    events = [
        usable[n] for n in np.unique(np.linspace(0, len(usable) - 1, min(most_events, len(usable))).round().astype(int))
    ]
    usual_kw = np.nan_to_num(known_mean(np.array(means_kw))).clip(0)
    if enrolled is None:
        enrolled = {
            name: Customer({strategy: depth * kw for strategy, depth in DEPTHS.items()}, Rules())
            for name, kw in zip(names, usual_kw.tolist(), strict=True)
        }
    return Season(calendar, Fleet({name: enrolled[name] for name in names}), slots, load_kw, usual_kw, events)


@dataclass(frozen=True)
class Backtest:
    target_kw: float
    with_reselection: list[Outcome]
    without_reselection: list[Outcome]
    all_called_kw: list[float]  # each event's mean delivery with everyone on their deepest strategy


def backtest(
    season: Season,
    policy: Policy,
    behaviour: Behaviour,
    seed: int,
    target_kw: float | None,
    progress: Callable[[float], None],
) -> Backtest:
    claimed_kw = float(np.nanmax(season.fleet.claims_kw, 1).sum())
    target_kw = target_kw or float(f"{_DEFAULT_SHARE * claimed_kw:.2g}")
    if not target_kw:
        raise BadInput("these customers have no load to shed in those hours")
    played, count = 0, len(season.events)

    def outcomes(reselect: bool, own_target_kw: float) -> Iterator[Outcome]:
        nonlocal played
        for stage in season.play(replace(policy, reselect=reselect), behaviour, seed, [own_target_kw] * count):
            if stage.over:
                played += 1
                progress(played / (3 * count))
                yield outcome(stage.rig.portfolio, stage.event_id)

    return Backtest(
        target_kw,
        with_reselection=list(outcomes(True, target_kw)),
        without_reselection=list(outcomes(False, target_kw)),
        all_called_kw=[float(each.delivered_kw.mean()) for each in outcomes(False, 10 * claimed_kw)],
    )


def summary(season: Season, result: Backtest) -> dict[str, Any]:
    def means(outcomes: list[Outcome]) -> dict[str, float]:
        return {
            "tracking_error": float(np.mean([each.tracking for each in outcomes])),
            "energy_share": float(np.mean([each.energy_share for each in outcomes])),
            "worst_energy_share": min(each.energy_share for each in outcomes),
            "customers": float(np.mean([each.customers for each in outcomes])),
        }

    median_kw, nine_in_ten_kw = np.quantile(result.all_called_kw, [0.5, 0.1]).tolist()
    return {
        "simulated": True,
        "customers": len(season.fleet),
        "events": len(season.events),
        "target_kw": result.target_kw,
        "with_reselection": means(result.with_reselection),
        "without_reselection": means(result.without_reselection),
        "all_called": {"median_kw": median_kw, "nine_in_ten_kw": nine_in_ten_kw},
    }
