"""Commands that bring data in and take it out."""

import io
import sys
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from curtaild.cli import common
from curtaild.cli.common import DEFAULT_CONFIG, ConfigPath, print_pairs, warn
from curtaild.parsing.errors import BadInput

DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what was understood, and store nothing.")]


def file_zone(name: str | None) -> ZoneInfo | None:
    from curtaild.parsing.settings import valid_zone

    try:
        return ZoneInfo(valid_zone(name)) if name else None
    except ValueError as error:
        raise BadInput(f"--timezone: {error}") from None


def import_readings(
    file: Annotated[
        Path,
        typer.Argument(
            help="CSV or xlsx (long or wide), a US utility's download, NEM12 or Green Button XML; also gzipped."
        ),
    ],
    config: ConfigPath = DEFAULT_CONFIG,
    customer: Annotated[
        str | None, typer.Option(metavar="ID", help="Whose readings these are, for a file with one meter.")
    ] = None,
    dry_run: DryRun = False,
    unit: common.UnitOption = None,
    timezone: common.FileZone = None,
    date_order: common.DateOrder = None,
    decimal: common.Decimal = None,
    stamped: common.Stamped = None,
    step_minutes: common.StepMinutes = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
) -> None:
    """Load meter history.

    The clean form is `customer,timestamp,kw`, stamped at each interval's start. A repeated import
    changes nothing, and a failed one stores nothing.
    """
    from curtaild.config.file import load_config
    from curtaild.files.meters.metered import ImportOptions
    from curtaild.files.meters.reader import read_meter_file
    from curtaild.parsing.dialect import Dialect
    from curtaild.service import transfer

    settings = load_config(config)
    enrolled = settings.read_customers().customers
    dialect, step_s = Dialect(encoding, decimal, date_order, sheet), step_minutes and step_minutes * 60
    options = ImportOptions(
        settings.zone, dialect, file_zone(timezone), customer, unit, stamped, step_s, frozenset(enrolled)
    )
    with common.progress(f"Reading {file.name}") as report:
        found = read_meter_file(file, settings.calendar(), options, report)
    changed = not dry_run and transfer.import_readings(settings, enrolled, found.series)
    print_pairs(found.summary)
    print("Dry run: nothing was stored." if dry_run else "Stored." if changed else "All of it was stored already.")


def import_events(
    file: Annotated[Path, typer.Argument(help="`customer,strategy,start,end`, and optionally `event`.")],
    config: ConfigPath = DEFAULT_CONFIG,
    timezone: common.FileZone = None,
    date_order: common.DateOrder = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
) -> None:
    """Load past participation, so that baselines leave those days out and estimates learn from them."""
    from curtaild.config.file import load_config
    from curtaild.files.past_events import read_past_events
    from curtaild.parsing.dialect import Dialect
    from curtaild.service import transfer

    settings = load_config(config)
    enrolled = settings.read_customers().customers
    calls, notes = read_past_events(
        file, file_zone(timezone) or settings.zone, Dialect(encoding, None, date_order, sheet)
    )
    events, more = transfer.import_events(settings, enrolled, calls)
    warn(notes + more)
    local = settings.calendar().local
    rows = [
        (e.id, f"{local(e.start):%Y-%m-%d %H:%M}", f"{local(e.end):%Y-%m-%d %H:%M}", len(set(e.spells["customer"])))
        for e in events
    ]
    if rows:
        common.print_table(("event", "start", "end", "customers"), rows, 3)
    print(
        f"Stored {len(events)} of {len(calls)} events"
        + ("; the rest were stored already." if len(events) < len(calls) else ".")
    )


def export_readings(config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Print every stored interval as `customer,timestamp,kw`."""
    from curtaild.config.file import load_config
    from curtaild.service import transfer

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    transfer.export_readings(load_config(config), sys.stdout)
