"""Seasons of events on any meter file: the load is the file's, and the response is simulated."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

import common
from curtaild.calendar import HOUR, MINUTE, Calendar, Hours
from curtaild.dispatch.portfolio import Policy
from curtaild.files.meters.metered import ImportOptions
from curtaild.files.meters.reader import read_meter_file
from curtaild.files.rule_settings import hours_of
from curtaild.kinds import Kind
from curtaild.metering.series import known_mean
from curtaild.parsing.dialect import Dialect
from curtaild.programme.fleet import Customer, Equipment, Fleet, Rules
from curtaild.simulation.backtest import Season
from curtaild.simulation.customers import DEPTHS, Behaviour
from curtaild.simulation.rig import outcome

HISTORY_WEEKS = 3
EVENT_WEEKDAYS = (1, 3)
KIND_SHARES = {Kind.LIGHTING: 0.15, Kind.HVAC: 0.4, Kind.BATTERY: 0.15, Kind.PROCESS: 0.2, Kind.GENERATOR: 0.1}
BEHAVIOUR = Behaviour(event_spread=0.35, day_spread=0.15, no_show=0.12, drop_out_per_hour=0.03, ramp_minutes=4)


@dataclass(frozen=True)
class Scenario:
    behaviour: Behaviour = BEHAVIOUR
    rules: Rules = field(default_factory=Rules)
    has_kinds: bool = False
    names_kinds: bool = False
    lost: float = 0.0  # the share of readings
    cadences: tuple[float, ...] = (1, 0, 0, 0)  # the shares of meters: prompt, an interval late, hourly, next morning


SCENARIOS = {
    "alike": Scenario(),
    "weak": Scenario(replace(BEHAVIOUR, delivery=0.6, drop_out_per_hour=0.08)),
    "mixed": Scenario(has_kinds=True, names_kinds=True),
    "unlabelled": Scenario(has_kinds=True),
    "notice": Scenario(rules=Rules(notice_s=30 * MINUTE)),
    "lossy": Scenario(lost=0.1),
    "late": Scenario(cadences=(0.4, 0.25, 0.15, 0.2)),
    "next-day": Scenario(cadences=(0, 0, 0, 1)),
    "rationed": Scenario(rules=Rules(max_events_per_month=5)),
}


def scenario_of(name, lead_minutes):
    return replace(SCENARIOS[name], rules=replace(SCENARIOS[name].rules, lead_s=lead_minutes * MINUTE))


@dataclass(frozen=True)
class Loads:
    zone: ZoneInfo
    holidays: set[date]
    slots: range
    kw: np.ndarray  # slots x sites
    hours: Hours
    depth: float = 1.0  # scales the shares of the load that are claimed


def loads_of(series, calendar, first_day, weeks, copies, hours, depth=1.0):
    """Each copy of a site has its load from one week later. Sites with many gaps are left out."""
    first = calendar.slot(calendar.midnight(first_day.toordinal()))
    week = 7 * calendar.per_day
    wanted, columns = np.arange(first, first + (weeks + copies - 1) * week), []
    for _, (slots, kw) in sorted(series.items()):
        known = np.isin(slots, wanted) & ~np.isnan(kw)
        if known.sum() >= 0.9 * len(wanted) and (kw[known] > 0).mean() >= 0.7:
            whole_kw = np.interp(wanted, slots[known], kw[known])
            columns += [whole_kw[copy * week :][: weeks * week] for copy in range(copies)]
    if not columns:
        raise SystemExit(f"no site has readings for {weeks + copies - 1} weeks from {first_day}")
    return Loads(
        calendar.zone, calendar.holidays, range(first, first + weeks * week), np.float32(columns).T, hours, depth
    )


def arrivals_of(scenario, calendar, count, seed):
    cadence = np.random.default_rng([seed, 5]).choice(4, count, p=scenario.cadences)

    def arrivals(readings):
        end, customers = int(readings["time"].max(initial=0)), readings["customer"]
        morning = calendar.midnight(calendar.day(end - 1) + 1) + 6 * HOUR
        times = np.array([end, end + calendar.interval_s, -(-end // HOUR) * HOUR, morning], float)
        lost = np.random.default_rng([seed, 6, end]).random(count) < scenario.lost
        return np.where(lost[customers], np.inf, times[cadence[customers]])

    return arrivals


def customers_of(usual_kw, scale, scenario, rng):
    real = {}
    kinds = rng.choice(list(KIND_SHARES), len(usual_kw), p=list(KIND_SHARES.values()))
    for site, (kw, kind, hours) in enumerate(zip(usual_kw, kinds, rng.uniform(1.5, 3, len(kinds)), strict=True)):
        claims_kw = {name: float(scale * depth * kw) for name, depth in DEPTHS.items()}
        own = Equipment(Kind(kind), hours * max(claims_kw.values()) if kind == Kind.BATTERY else np.inf)
        equipment = dict.fromkeys(claims_kw, own) if scenario.has_kinds else None
        real[str(site)] = Customer(claims_kw, scenario.rules, equipment=equipment)
    return real


def season_of(loads, scenario, seed):
    """The season, its customers, and each event's target: 20 to 45% of what the fleet sheds when everyone answers."""
    calendar, rng = Calendar(loads.zone, holidays=loads.holidays), np.random.default_rng([seed, 4])
    first_day = calendar.day(calendar.start(loads.slots.start))
    days = [first_day + n for n in range(len(loads.slots) // calendar.per_day) if calendar.is_working(first_day + n)]
    history_end = first_day + 7 * HISTORY_WEEKS
    rows = [np.array(calendar.slots(*calendar.window(day, loads.hours))) for day in days if day < history_end]
    usual_kw = known_mean(loads.kw[np.concatenate(rows) - loads.slots.start]).clip(0)
    event_days = [day for day in days if day >= history_end and date.fromordinal(day).weekday() in EVENT_WEEKDAYS]

    real = customers_of(usual_kw, loads.depth, scenario, rng)
    enrolled = real if scenario.names_kinds else {name: replace(own, equipment=None) for name, own in real.items()}

    most_kw = BEHAVIOUR.delivery * sum(max(own.claims_kw.values()) for own in real.values())
    events = [calendar.window(day, loads.hours) for day in event_days]
    arrivals = arrivals_of(scenario, calendar, len(real), seed)
    season = Season(calendar, Fleet(enrolled), loads.slots, loads.kw, usual_kw, events, Fleet(real), arrivals)
    return season, enrolled, (rng.uniform(0.2, 0.45, len(events)) * most_kw).tolist()


def play(loads, scenario, seed, policy):
    """Events x figures: the errors by interval, settled and true, then true delivery and the customers called."""
    season, _, targets_kw = season_of(loads, scenario, seed)
    shed_kw = {}
    for stage in season.play(policy, scenario.behaviour, seed, targets_kw):
        shed_kw[stage.event_id] = stage.shed_kw
    stage.rig.hand_in_everything()
    figures = []
    for event_id, kw in shed_kw.items():
        settled = outcome(stage.rig.portfolio, event_id)
        errors, true = np.abs(settled.delivered_kw / settled.target_kw - 1), kw / settled.target_kw
        figures.append((errors, np.abs(true - 1), true.mean(), settled.customers))
    return figures


def summary(figures):
    errors, true_errors, true_delivery, customers = (np.array(column) for column in zip(*figures, strict=True))
    shares = [errors.mean(), errors[:, 0].mean(), errors[:, 2:].mean(), true_errors.mean(), true_delivery.mean()]
    return [*(f"{share:.1%}" for share in shares), f"{customers.mean():.1f}"]


def parser_of(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file", type=Path, help="meter history, as `curtaild import readings` takes it")
    parser.add_argument("--timezone", type=ZoneInfo, required=True)
    parser.add_argument("--from", dest="first_day", type=date.fromisoformat, required=True, metavar="DATE")
    parser.add_argument("--holidays", type=date.fromisoformat, nargs="+", default=[], metavar="DATE")
    parser.add_argument("--weeks", type=int, default=9, help=f"of which {HISTORY_WEEKS} are history")
    parser.add_argument("--copies", type=int, default=1, help="of each site, with the load of later weeks")
    parser.add_argument("--hours", type=hours_of, default="13:00-17:00")
    parser.add_argument("--depth", type=float, default=1.0, help="times the claims of 8, 16 and 25%% of the load")
    parser.add_argument("--seeds", type=int, default=3)
    return parser


def read_loads(arguments):
    if arguments.seeds < 1 or not arguments.file.is_file():
        raise SystemExit("--seeds must be 1 or more" if arguments.seeds < 1 else f"{arguments.file}: no such file")
    if (arguments.hours[1] - arguments.hours[0]) % (24 * HOUR) < HOUR:
        raise SystemExit("--hours must be at least an hour long")
    if arguments.weeks <= HISTORY_WEEKS:
        raise SystemExit(f"--weeks must be more than the {HISTORY_WEEKS} of history")
    calendar = Calendar(arguments.timezone, holidays=set(arguments.holidays))
    options = ImportOptions(arguments.timezone, Dialect(), arguments.timezone, unnamed="meter")
    series = read_meter_file(arguments.file, calendar, options, lambda _: None).series
    sizes = arguments.weeks, arguments.copies, arguments.hours, arguments.depth
    return loads_of(series, calendar, arguments.first_day, *sizes)


def main():
    parser = parser_of(__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--lead", type=int, nargs="+", default=[0], metavar="MINUTES")
    parser.add_argument("--once", action="store_true", help="call once, with no re-selection")
    arguments = parser.parse_args()
    loads, policy = read_loads(arguments), Policy(reselect=not arguments.once)
    print(f"{loads.kw.shape[1]} sites, {arguments.seeds} seasons; the response is simulated\n")
    with ProcessPoolExecutor() as pool:
        runs = {}
        for name in arguments.scenarios:
            for lead in arguments.lead:
                scenario, seeds = scenario_of(name, lead), range(1, arguments.seeds + 1)
                runs[name, lead] = [pool.submit(play, loads, scenario, seed, policy) for seed in seeds]
        header = [
            "scenario",
            "lead",
            "tracking",
            "first interval",
            "steady",
            "true tracking",
            "true delivery",
            "called",
        ]
        common.table(
            header, [[*case, *summary([e for run in own for e in run.result()])] for case, own in runs.items()]
        )


if __name__ == "__main__":
    main()
