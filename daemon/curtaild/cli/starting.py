"""`curtaild init`."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from curtaild.cli import common
from curtaild.cli.common import print_pairs, print_table
from curtaild.cli.data import HistoryFile, OneCustomer, file_zone, read_history
from curtaild.cli.forecasts import EventHours, hours_s
from curtaild.parsing.errors import BadInput

_SHOWN = 40


def _local_zone() -> str:
    name = os.environ.get("TZ", "").lstrip(":") or os.path.realpath("/etc/localtime")
    if name.startswith("/") and "zoneinfo/" not in name:
        raise BadInput(
            "give the sites' --timezone, such as America/New_York", try_with=[["--timezone", "America/New_York"]]
        )
    return name.rpartition("zoneinfo/")[2]


def init(
    context: typer.Context,
    file: HistoryFile,
    config: Annotated[
        Path, typer.Option("--config", "-c", metavar="FILE", help="To write. The rest goes beside it.")
    ] = Path("curtaild.toml"),
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="The sites'. Default: this machine's.")] = None,
    hours: EventHours = "13:00-17:00",
    customer: OneCustomer = None,
    unit: common.UnitOption = None,
    file_timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="For the file's times, if that differs.")
    ] = None,
    date_order: common.DateOrder = None,
    decimal: common.Decimal = None,
    stamped: common.Stamped = None,
    step_minutes: common.StepMinutes = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
    member: common.Member = None,
    register: common.Register = None,
    repeats: common.Repeats = None,
    scale: common.Scale = None,
    time: common.TimeColumns = None,
    value: common.ValueColumns = None,
    export: common.ExportColumns = None,
    customer_column: common.CustomerColumn = None,
    add_up: common.AddUp = None,
    where: common.Where = None,
    export_where: common.ExportWhere = None,
) -> None:
    """From meter history to a working set-up: a configuration, a customers file, and the history imported.

    It overwrites nothing.
    """
    from curtaild.config.model import Config
    from curtaild.service import starting

    config, event_hours = config / "curtaild.toml" if config.is_dir() else config, hours_s(hours)
    with common.suggesting_commands():
        starting.check_nothing_is_there(config)
        zone = str(file_zone(timezone or _local_zone()))
    calendar = Config(timezone=zone, customers=Path()).calendar()
    unnamed = re.sub(r"[^\w -]", "-", file.name.partition(".")[0])[:60].strip() or "site"
    found = read_history(context, file, calendar, file_zone=file_zone(file_timezone), unnamed=unnamed)
    prospects = starting.set_up(config, calendar, found.series, event_hours)

    print_pairs([line for line in found.summary if "customers file" not in line[1]])
    print()
    rows = (
        (
            own.customer,
            own.days,
            own.peak_kw,
            own.load_kw,
            "" if own.baseline_error is None else f"{own.baseline_error:.0%}",
            own.guess_kw,
            own.worth,
        )
        for own in prospects[:_SHOWN]
    )
    print_table(("site", "days", "peak kW", f"kW {hours}", "baseline error", "guessed shed kW", "worth"), rows)
    if len(prospects) > _SHOWN:
        print(f"and {len(prospects) - _SHOWN:,} more, which `curtaild baselines` lists")
    total_kw = sum(own.guess_kw for own in prospects)
    print(
        f"\nThe guesses are {starting.GUESSED_SHARE:.0%} of each load, {total_kw:,.1f} kW in all. "
        "Worth sets a guess against the baseline's error."
    )
    if not timezone:
        print(f"The time zone is this machine's, {zone}. If the sites have another, start again with --timezone.")
    print(f"Wrote {config}, with customers.csv and state/ beside it. Next: curtaild backtest --config {config}")
