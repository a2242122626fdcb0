"""Commands that say what the fleet can offer, and how far its baselines can be trusted."""

from pathlib import Path
from typing import Annotated

import typer

from curtaild.calendar import Hours
from curtaild.cli import common
from curtaild.cli.common import DEFAULT_CONFIG, AsJson, ConfigPath, print_json, print_pairs, print_table
from curtaild.parsing.errors import BadInput

EventHours = Annotated[str, typer.Option(metavar="FROM-TO", help="The events' hours, by the local clock.")]


def _hours_s(text: str) -> Hours:
    from curtaild.files.rule_settings import hours_of

    try:
        return hours_of(text)
    except ValueError as error:
        raise BadInput(f"--hours: {error}") from None


def capacity(
    config: ConfigPath = DEFAULT_CONFIG,
    at: common.At = "in 1h",
    length: common.For = None,
    until: common.Until = None,
    group: common.Group = None,
    as_json: AsJson = False,
) -> None:
    """How many kW the fleet can offer for a coming window: expected, and at 90% confidence."""
    from curtaild.config.file import load_config
    from curtaild.parsing import typed
    from curtaild.programme.words import counted, kw
    from curtaild.service import state
    from curtaild.web.views import common as views

    settings = load_config(config)
    with state.snapshot(settings, learned=True) as (dispatcher, _):
        length = length or (None if until else f"{settings.capacity.hours}h")
        start, end = typed.window(at, length, until, dispatcher.portfolio.now, settings.zone)
        offer = views.capacity(dispatcher.portfolio, start, end, group)
    if as_json:
        print_json(offer)
        return
    print_pairs(
        [
            ("window", f"{common.when(offer['start'])} to {common.when(offer['end'])} ({settings.timezone})"),
            ("expected", kw(offer["expected_kw"])),
            ("at 90% confidence", kw(offer["firm_kw"])),
            ("available", counted(offer["customers"])),
        ]
    )


def baselines(
    config: ConfigPath = DEFAULT_CONFIG,
    hours: EventHours = "13:00-17:00",
    days: Annotated[int, typer.Option(min=1, max=60, help="How many of the last working days to try.")] = 10,
    as_json: AsJson = False,
) -> None:
    """Each customer's baseline error (RRMSE) and bias, on recent days with no call."""
    from curtaild.config.file import load_config
    from curtaild.parsing.numbers import figure
    from curtaild.service import state
    from curtaild.settlement.accuracy import baseline_accuracy

    with state.snapshot(load_config(config), at_last_reading=True) as (dispatcher, _):
        fleet = dispatcher.portfolio.fleet
        members = fleet.members(None)
        found = baseline_accuracy(dispatcher.portfolio, members, _hours_s(hours), days)
    columns = (map(figure, column.tolist()) for column in (found.load_kw, 100 * found.rrmse, 100 * found.bias))
    rows = list(zip((fleet.ids.names[member] for member in members), found.days.tolist(), *columns, strict=True))
    if as_json:
        print_json(
            [
                dict(zip(("customer", "days", "load_kw", "rrmse_percent", "bias_percent"), row, strict=True))
                for row in rows
            ]
        )
    else:
        print_table(("customer", "days", "load kW", "RRMSE %", "bias %"), rows)


def backtest(
    file: Annotated[
        Path | None, typer.Argument(help="Meter history, as `import readings` takes it. Default: what is stored.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="Use its customers, rules and baseline.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The portfolio's, where there is no configuration.")
    ] = None,
    target_kw: Annotated[
        str | None, typer.Option(metavar="KW", help="Default: 35% of what the customers claim.")
    ] = None,
    hours: EventHours = "13:00-17:00",
    events: Annotated[int, typer.Option(min=1, help="At most this many, spread over the history.")] = 12,
    delivery: Annotated[
        float, typer.Option(min=0, max=5, help="Simulated customers shed this share of their claims.")
    ] = 0.9,
    no_show: Annotated[float, typer.Option(min=0, max=0.9, help="And ignore this share of calls.")] = 0.14,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    as_json: AsJson = False,
    unit: common.UnitOption = None,
    date_order: common.DateOrder = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
) -> None:
    """What could my fleet promise? Replays your meter history with simulated response."""
    import numpy as np

    from curtaild.cli.data import file_zone
    from curtaild.config.file import load_config
    from curtaild.config.model import Config
    from curtaild.files.meters.metered import ImportOptions
    from curtaild.files.meters.reader import read_meter_file
    from curtaild.parsing import typed
    from curtaild.parsing.dialect import Dialect
    from curtaild.programme.words import counted, kw
    from curtaild.service import transfer
    from curtaild.simulation import backtest as seasons
    from curtaild.simulation.customers import Behaviour

    zone = file_zone(timezone)
    if not config and not (file and zone):
        raise BadInput("give --config, or a file of readings and its --timezone (such as America/New_York)")
    settings = load_config(config) if config else Config(timezone=timezone or "", customers=Path())
    enrolled, calendar = settings.read_customers().customers if config else None, settings.calendar()
    if file:
        dialect = Dialect(encoding, decimal, date_order)
        options = ImportOptions(
            settings.zone, dialect, zone, unit=unit, enrolled=frozenset(enrolled or ()), unnamed="meter"
        )
        with common.progress(f"Reading {file.name}") as report:
            series = read_meter_file(file, calendar, options, report).series
    else:
        series = transfer.stored_series(settings)
    season = seasons.plan_season(series, enrolled, calendar, _hours_s(hours), events)
    target = typed.power_kw(target_kw, "--target-kw") if target_kw else None
    if target is not None and target <= 0:
        raise BadInput("--target-kw: must be above 0")
    with common.progress("Replaying") as report:
        result = seasons.backtest(season, settings.policy(), Behaviour(delivery, no_show=no_show), seed, target, report)

    runs = {
        name: {
            "tracking_error": float(np.mean([each.tracking for each in outcomes])),
            "energy_share": float(np.mean([each.energy_share for each in outcomes])),
            "worst_energy_share": min(each.energy_share for each in outcomes),
            "customers": float(np.mean([each.customers for each in outcomes])),
        }
        for name, outcomes in (
            ("with_reselection", result.with_reselection),
            ("without_reselection", result.without_reselection),
        )
    }
    typical_kw, firm_kw = np.quantile(result.all_called_kw, [0.5, 0.1]).tolist()
    if as_json:
        head = {
            "simulated": True,
            "customers": len(season.fleet),
            "events": len(season.events),
            "target_kw": result.target_kw,
        }
        print_json(head | runs | {"all_called": {"median_kw": typical_kw, "nine_in_ten_kw": firm_kw}})
        return
    print(f"{counted(len(season.fleet))}, {counted(len(season.events), 'event')} of {kw(result.target_kw)}, {hours}.")
    print(
        "The load is yours; the response is simulated" + ("." if config else ", as 8, 16 or 25% of each load.") + "\n"
    )
    labels = ("mean error by interval", "energy delivered", "in the worst event", "customers called")
    rows = [
        (label, *(f"{run[key]:.1%}" if key != "customers" else run[key] for run in runs.values()))
        for label, key in zip(labels, runs["with_reselection"], strict=True)
    ]
    print_table(("", "with re-selection", "no re-selection"), rows)
    print(
        f"\nWith everyone called, the fleet gave {kw(typical_kw)} in a typical event, and {kw(firm_kw)} in nine of ten."
    )
