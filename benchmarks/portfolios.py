"""A parent over four portfolios, beside one daemon on the same fleet. The response is simulated, with the same luck."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import common
import seasons
from curtaild.calendar import DAY, HOUR
from curtaild.dispatch.portfolio import Policy
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Trigger
from curtaild.simulation.customers import SimulatedCustomers
from curtaild.simulation.rig import Rig, memory_dispatcher, outcome
from harness.family import Family


class Share:
    """One portfolio's customers, among those of the whole simulated fleet."""

    def __init__(self, everyone, numbers):
        self.everyone, self.numbers = everyone, numbers

    def obey(self, command):
        self.everyone.obey(replace(command, customer=int(self.numbers[command.customer])))


def play_family(loads, scenario, seed, count):
    """By event: the tracking error, and the customers called."""
    season, customers, targets_kw = seasons.season_of(loads, scenario, seed)
    calendar, enrolled = season.calendar, list(customers.items())
    everyone, rigs = SimulatedCustomers(season.real_fleet, season.usual_kw, scenario.behaviour, seed), {}
    for part, numbers in enumerate(np.array_split(np.arange(len(enrolled)), count)):
        fleet = Fleet(dict(enrolled[number] for number in numbers))
        rigs[f"part{part}"] = Rig(memory_dispatcher(fleet, Policy(), calendar), Share(everyone, numbers))
    family, done, figures = Family(rigs), season.slots.start, []

    def meter(slots, shed_kw=0):
        kw = season.load_kw[slots.start - season.slots.start : slots.stop - season.slots.start] - shed_kw
        for rig in rigs.values():
            rig.feed(calendar.edges(slots), kw[:, rig.customers.numbers])

    for number, ((start, end), target_kw) in enumerate(zip(season.events, targets_kw, strict=True)):
        while done < (first := calendar.slot(start - HOUR)):
            meter(range(done, done := min(first, done + calendar.count(7 * DAY))))
        family.advance(start - HOUR)
        family.hear_capacities(start, end)
        everyone.new_event(number)
        family.dispatcher.handle(Trigger(str(number), start, end, (target_kw,)))
        for slot in range(first, done := calendar.slot(end + 2 * HOUR)):
            family.advance(calendar.start(slot))
            load_kw = season.load_kw[slot - season.slots.start]
            meter(range(slot, slot + 1), everyone.shed_kw(calendar.start(slot), calendar.interval_s, load_kw))
        family.advance(calendar.start(done))
        called = family.portfolio.book.events[str(number)].cached.status.customers_called
        figures.append((outcome(family.portfolio, str(number)).tracking, called))
    return figures


def play_one(loads, scenario, seed):
    return [(errors.mean(), called) for errors, _, _, called in seasons.play(loads, scenario, seed, Policy())]


def main():
    parser = seasons.parser_of(__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=["alike", "weak", "mixed"], default=["alike", "weak"])
    parser.add_argument("--portfolios", type=int, default=4)
    arguments = parser.parse_args()
    loads, seeds, rows = seasons.read_loads(arguments), range(1, arguments.seeds + 1), []
    with ProcessPoolExecutor() as pool:
        for name in arguments.scenarios:
            scenario = seasons.SCENARIOS[name]
            runs = (
                [pool.submit(play_one, loads, scenario, seed) for seed in seeds],
                [pool.submit(play_family, loads, scenario, seed, arguments.portfolios) for seed in seeds],
            )
            (one, called), (family, called_in_all) = (np.mean([run.result() for run in own], (0, 1)) for own in runs)
            rows.append(
                [name, f"{one:.1%}", f"{family:.1%}", f"{family / one:.2f}", f"{called:.0f}, {called_in_all:.0f}"]
            )
    common.table(["scenario", "tracking: one daemon", "under a parent", "ratio", "called"], rows)


if __name__ == "__main__":
    main()
