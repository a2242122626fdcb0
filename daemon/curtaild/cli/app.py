"""The commands, and the exit codes of sysexits.h. Each command imports what it needs when it runs."""

import io
import sys
from typing import Annotated

import typer

from curtaild import __version__
from curtaild.cli import agent, data, demo, forecasts, operating, planning, reporting, service, starting
from curtaild.journal import with_priority
from curtaild.parsing.errors import BadConfig, BadInput, printable

EX_DATAERR, EX_UNAVAILABLE, EX_IOERR, EX_TEMPFAIL, EX_CONFIG = 65, 69, 74, 75, 78

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
imports = typer.Typer(no_args_is_help=True, help="Load meter history or past events. Safe beside a running daemon.")
exports = typer.Typer(no_args_is_help=True, help="Write out what is stored.")


def _version(asked: bool) -> None:
    if asked:
        print(f"curtaild {__version__}")
        raise typer.Exit


@app.callback()
def curtaild(
    _: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    """A demand-response dispatcher: it picks few customers to meet a target, watches their meters, and
    selects again when they underperform. Start with `curtaild demo`."""


for panel, commands in {
    "Try it": (demo.demo, starting.init, planning.plan, forecasts.backtest),
    "Run it": (service.check, service.run, service.reload, service.listen, service.handover, agent.agent),
    "Look after it": (service.backup, service.restore, service.migrate),
    "Operate it": (
        operating.status,
        operating.dispatch,
        operating.test_event,
        operating.cancel,
        operating.pause,
        operating.resume,
        operating.exclude,
        operating.explain,
    ),
    "Look ahead and back": (
        forecasts.capacity,
        reporting.report,
        reporting.finalise,
        reporting.statement,
        forecasts.baselines,
    ),
}.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
imports.command("readings")(data.import_readings)
imports.command("events")(data.import_events)
exports.command("readings")(data.export_readings)
app.add_typer(imports, name="import", rich_help_panel="Data")
app.add_typer(exports, name="export", rich_help_panel="Data")


def exit_code(error: Exception) -> int | None:
    """None for a fault of our own."""
    from curtaild.programme.messages import Refused
    from curtaild.store.sql import StateInUse, StoreError

    codes = {
        BadConfig: EX_CONFIG,
        BadInput: EX_DATAERR,
        Refused: EX_DATAERR,
        StateInUse: EX_TEMPFAIL,
        StoreError: EX_IOERR,
    }
    codes |= {ConnectionError: EX_UNAVAILABLE, OSError: EX_IOERR}
    return next((code for kind, code in codes.items() if isinstance(error, kind)), None)


def run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="curtaild")
    except Exception as error:
        if (code := exit_code(error)) is None:
            raise
        if not getattr(error, "logged", False):
            for line in str(error).split("\n"):
                print(with_priority("error", f"error: {printable(line)}"), file=sys.stderr)
        sys.exit(code)
