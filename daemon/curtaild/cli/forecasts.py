"""Commands that say what the fleet can offer, and how far its baselines can be trusted."""

from pathlib import Path
from typing import Annotated

import typer

from curtaild.calendar import Hours
from curtaild.cli import common
from curtaild.cli.common import DEFAULT_CONFIG, AsJson, ConfigPath, print_json, print_pairs, print_table
from curtaild.parsing.errors import BadInput

EventHours = Annotated[str, typer.Option(metavar="FROM-TO", help="The events' hours, by the local clock.")]


def hours_s(text: str) -> Hours:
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
    size: Annotated[
        str | None,
        typer.Option(
            "--kw", metavar="KW", help="Count the events of this size that the rules leave. Default: the last one's."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """How many kW the fleet can offer for a window: expected, and at 90% confidence; and for how many events."""
    from curtaild.config.file import load_config
    from curtaild.programme.words import counted, kw
    from curtaild.service import queries

    settings = load_config(config)
    offer = queries.capacity(settings, at, length, until, group, size)
    if as_json:
        print_json(offer)
        return
    pairs = [
        ("window", f"{common.when(offer['start'])} to {common.when(offer['end'])} ({settings.timezone})"),
        ("expected", kw(offer["expected_kw"])),
        ("at 90% confidence", kw(offer["firm_kw"])),
        ("available", counted(offer["customers"])),
    ]
    if offer["committed_kw"]:
        pairs.append(("taken off", f"{kw(offer['committed_kw'])}, for other events"))
    if offer["event_kw"]:
        left = (offer["events_left_this_month"], offer["events_left_this_year"])
        month, year = ("one a day" if count is None else count for count in left)
        pairs.append((f"more events of {kw(offer['event_kw'])}", f"{month} this month, {year} this year"))
    print_pairs(pairs)


def baselines(
    config: ConfigPath = DEFAULT_CONFIG,
    hours: EventHours = "13:00-17:00",
    days: Annotated[int, typer.Option(min=1, max=60, help="How many of the last working days to try.")] = 10,
    as_json: AsJson = False,
) -> None:
    """Each customer's baseline error (RRMSE) and bias, on recent days with no call."""
    from curtaild.config.file import load_config
    from curtaild.service import queries

    rows = queries.baselines(load_config(config), hours_s(hours), days)
    if as_json:
        print_json(rows)
    else:
        print_table(("customer", "days", "load kW", "RRMSE %", "bias %"), (list(row.values()) for row in rows))
        print("\nRRMSE is how far off the baseline typically is, as a share of the load. A positive bias runs high.")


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
        float,
        typer.Option(min=0, max=5, help="Simulated customers shed this share of their claims; most kinds stay nearer."),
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
    season = seasons.plan_season(series, enrolled, calendar, hours_s(hours), events)
    target = typed.power_kw(target_kw, "--target-kw") if target_kw else None
    if target is not None and target <= 0:
        raise BadInput("--target-kw: must be above 0")
    with common.progress("Replaying") as report:
        result = seasons.backtest(season, settings.policy(), Behaviour(delivery, no_show=no_show), seed, target, report)

    summary = seasons.summary(season, result)
    if as_json:
        print_json(summary)
        return
    print(f"{counted(len(season.fleet))}, {counted(len(season.events), 'event')} of {kw(result.target_kw)}, {hours}.")
    print(
        "The load is yours; the response is simulated" + ("." if config else ", as 8, 16 or 25% of each load.") + "\n"
    )
    runs = summary["with_reselection"], summary["without_reselection"]
    rows = [
        ("mean error by interval", *(f"{run['tracking_error']:.1%}" for run in runs)),
        ("energy delivered", *(f"{run['energy_share']:.1%}" for run in runs)),
        ("in the worst event", *(f"{run['worst_energy_share']:.1%}" for run in runs)),
        ("customers called", *(run["customers"] for run in runs)),
    ]
    print_table(("", "with re-selection", "no re-selection"), rows)
    typical, firm = kw(summary["all_called"]["median_kw"]), kw(summary["all_called"]["nine_in_ten_kw"])
    print(f"\nWith everyone called, the fleet gave {typical} in a typical event, and {firm} in nine of ten.")
