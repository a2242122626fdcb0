"""Commands that bring data in and take it out."""

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from curtaild.cli import common
from curtaild.cli.common import DEFAULT_CONFIG, ConfigPath, print_pairs, warn
from curtaild.parsing.errors import BadInput

if TYPE_CHECKING:
    from curtaild.calendar import Calendar
    from curtaild.files.meters.reader import MeterFile

HistoryFile = Annotated[
    Path, typer.Argument(help="A table (CSV, xlsx or Parquet), NEM12 or Green Button XML; also in gzip or zip.")
]
OneCustomer = Annotated[str | None, typer.Option(metavar="ID", help="Whose readings these are, or which one to take.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what was understood, and store nothing.")]


def file_zone(name: str | None) -> ZoneInfo | None:
    from curtaild.parsing.settings import valid_zone

    try:
        return ZoneInfo(valid_zone(name)) if name else None
    except ValueError as error:
        raise BadInput(f"--timezone: {error}") from None


def read_history(context: typer.Context, file: Path, calendar: "Calendar", **fixed: Any) -> "MeterFile":
    """By the command's options for files, which go by the same names wherever they are taken."""
    from curtaild.files.meters.metered import ImportOptions
    from curtaild.files.meters.reader import read_meter_file
    from curtaild.parsing.dialect import Dialect

    given = context.params
    options = ImportOptions(
        calendar.zone,
        Dialect(given["encoding"], given["decimal"], given["date_order"], given["sheet"], given["member"]),
        customer=given["customer"],
        unit=given["unit"],
        stamped=given["stamped"],
        step_s=given["step_minutes"] and given["step_minutes"] * 60,
        time=given["time"] or (),
        values=given["value"] or (),
        exports=given["export"] or (),
        customer_column=given["customer_column"],
        add_up=given["add_up"] or (),
        where=given["where"] or (),
        export_where=given["export_where"] or (),
        is_register=given["register"],
        repeats=given["repeats"],
        scale=given["scale"],
        **fixed,
    )
    with common.suggesting_commands(), common.progress(f"Reading {file.name}") as report:
        return read_meter_file(file, calendar, options, report)


def import_readings(
    context: typer.Context,
    file: HistoryFile,
    config: ConfigPath = DEFAULT_CONFIG,
    customer: OneCustomer = None,
    dry_run: DryRun = False,
    force: Annotated[
        bool, typer.Option("--force", help="Store it although it does not fit max_kw, claims or history.")
    ] = False,
    unit: common.UnitOption = None,
    timezone: common.FileZone = None,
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
    """Load meter history.

    The clean form is `customer,timestamp,kw`, stamped at each interval's start. A repeated import
    changes nothing, and a refused one stores nothing.
    """
    from curtaild.config.file import load_config
    from curtaild.files.meters.sense import checked
    from curtaild.service import transfer

    settings = load_config(config)
    enrolled = settings.read_customers().customers
    found = read_history(
        context, file, settings.calendar(), file_zone=file_zone(timezone), enrolled=frozenset(enrolled)
    )
    with common.suggesting_commands():
        stored_kw = transfer.usual_stored_kw(settings, found.series)
        found = checked(str(file), found, enrolled, stored_kw, settings.meters.max_kw, force=force)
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
    member: common.Member = None,
    customer_column: common.CustomerColumn = None,
    everyone: Annotated[bool, typer.Option("--everyone", help="No column names a customer: all took part.")] = False,
) -> None:
    """Load past participation, so that baselines leave those days out and estimates learn from them."""
    from curtaild.config.file import load_config
    from curtaild.files.past_events import EventOptions, read_past_events
    from curtaild.parsing.dialect import Dialect
    from curtaild.service import transfer

    settings = load_config(config)
    enrolled = settings.read_customers().customers
    dialect = Dialect(encoding, None, date_order, sheet, member)
    options = EventOptions(
        file_zone(timezone) or settings.zone, dialect, bool(timezone), customer_column, everyone, frozenset(enrolled)
    )
    with common.suggesting_commands():
        calls, notes = read_past_events(file, options)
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
