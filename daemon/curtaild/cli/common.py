"""Options and output that commands share."""

import json
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from curtaild.journal import with_priority
from curtaild.parsing.errors import BadConfig, BadInput, printable

if TYPE_CHECKING:
    from curtaild.files.tables import ReportProgress

ConfigPath = Annotated[
    Path, typer.Option("--config", "-c", envvar="CURTAILD_CONFIG", metavar="FILE", help="The configuration.")
]
_HERE, _INSTALLED = Path("curtaild.toml"), Path("/etc/curtaild/curtaild.toml")
DEFAULT_CONFIG = _INSTALLED if not os.path.exists(_HERE) and os.path.exists(_INSTALLED) else _HERE
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
At = Annotated[str, typer.Option(metavar="TIME", help="Such as now, 14:00, 2pm, in 30m or tomorrow 9:00.")]
For = Annotated[str | None, typer.Option("--for", metavar="LENGTH", help="Such as 2h, 90m or 1h30.")]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="In place of --for.")]
Group = Annotated[str | None, typer.Option(metavar="NAME", help="Only the customers of this group.")]

_UNCLEAR = "For a file that does not say"
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="Such as cp1250.", rich_help_panel=_UNCLEAR)]
Decimal = Annotated[Literal["point", "comma"] | None, typer.Option(help="The decimal mark.", rich_help_panel=_UNCLEAR)]
DateOrder = Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="Day or month first.", rich_help_panel=_UNCLEAR)]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.", rich_help_panel=_UNCLEAR)]
FileZone = Annotated[
    str | None,
    typer.Option(
        "--timezone",
        metavar="ZONE",
        help="For times with no offset. Default: the portfolio's.",
        rich_help_panel=_UNCLEAR,
    ),
]
UnitOption = Annotated[
    Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None,
    typer.Option(
        case_sensitive=False, metavar="kW|kWh|W|Wh|MW|MWh", help="The values' unit.", rich_help_panel=_UNCLEAR
    ),
]
Stamped = Annotated[
    Literal["start", "end"] | None,
    typer.Option(help="Which end of its interval a time marks.", rich_help_panel=_UNCLEAR),
]
StepMinutes = Annotated[
    int | None, typer.Option(min=1, max=120, metavar="N", help="How long each row lasts.", rich_help_panel=_UNCLEAR)
]


Member = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which file of a zip archive.", rich_help_panel=_UNCLEAR)
]
Scale = Annotated[
    float | None, typer.Option(min=1e-9, max=1e9, help="Multiplies the values.", rich_help_panel=_UNCLEAR)
]
Repeats = Annotated[
    Literal["last", "add"] | None,
    typer.Option(help="For rows with one time that nothing tells apart.", rich_help_panel=_UNCLEAR),
]
Register = Annotated[
    bool | None,
    typer.Option(
        "--register/--no-register", help="Whether the values are a cumulative count.", rich_help_panel=_UNCLEAR
    ),
]

_COLUMNS = "Columns, by heading or by number from 1"


def _columns(flag: str, words: str, metavar: str = "COLUMN") -> object:
    return typer.Option(flag, metavar=metavar, help=words, rich_help_panel=_COLUMNS)


TimeColumns = Annotated[list[str] | None, _columns("--time", "The time. Twice for a date and a time of day.")]
ValueColumns = Annotated[list[str] | None, _columns("--value", "The load. Several are added up.")]
ExportColumns = Annotated[list[str] | None, _columns("--export", "What is subtracted from it. Repeatable.")]
CustomerColumn = Annotated[str | None, _columns("--customer-column", "Whose row it is.")]
AddUp = Annotated[list[str] | None, _columns("--add-up", "Rows for one time that differ in this are added up.")]
Where = Annotated[list[str] | None, _columns("--where", "Only such rows. Repeatable.", "COLUMN=TEXT")]
ExportWhere = Annotated[list[str] | None, _columns("--export-where", "Such rows are subtracted.", "COLUMN=TEXT")]


def when(stamp: str | None) -> str:
    """An ISO time in the portfolio's zone, to the minute."""
    return stamp[:16].replace("T", " ") if stamp else "never"


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        print(with_priority("warning", f"warning: {printable(note)}"), file=sys.stderr)


def print_pairs(pairs: Sequence[tuple[str, str]]) -> None:
    width = max((len(name) for name, _ in pairs), default=0)
    for name, value in pairs:
        print(f"{name:{width}}  {printable(value)}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """The first `text_columns` are set to the left, and the rest to the right."""
    cells = [
        list(header),
        *(
            [
                f"{cell:,.1f}" if isinstance(cell, float) else printable("" if cell is None else str(cell))
                for cell in row
            ]
            for row in rows
        ),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(padded).rstrip())


@contextmanager
def progress(title: str) -> Iterator["ReportProgress"]:
    """A bar on a terminal. Elsewhere, a line now and then once the work has taken a while."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=1)
            yield lambda share: bar.update(task, completed=share)
    else:
        yield _progress_lines(title)


def _progress_lines(title: str) -> Callable[[float], None]:
    due = time.monotonic() + 2

    def report(share: float) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + 3
            print(f"{title}: {share:.0%}", file=sys.stderr, flush=True)

    return report


@contextmanager
def suggesting_commands() -> Iterator[None]:
    """Where options would settle a refusal, add the whole command with them."""
    try:
        yield
    except BadInput as error:
        if not error.try_with or isinstance(error, BadConfig):
            raise
        commands = (f"try: {shlex.join(['curtaild', *sys.argv[1:], *options])}" for options in error.try_with)
        raise BadInput(*error.faults[:10], *commands) from None
