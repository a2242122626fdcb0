"""`curtaild report`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from curtaild.cli.common import DEFAULT_CONFIG, AsJson, ConfigPath, print_json, print_pairs, print_table, when
from curtaild.parsing.errors import printable

Form = Literal["table", "json", "csv", "html"]


def report(
    event: Annotated[str, typer.Argument(help="Its id or, if it was the only one that day, its date.")],
    config: ConfigPath = DEFAULT_CONFIG,
    form: Annotated[Form | None, typer.Option("--format", help="Default: by the output's ending, or a table.")] = None,
    as_json: AsJson = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: standard output.")
    ] = None,
) -> None:
    """Settle one event, run or imported, on the readings stored by now."""
    from contextlib import ExitStack, redirect_stdout

    from curtaild.config.file import load_config
    from curtaild.reports.page import as_html
    from curtaild.reports.sheet import as_csv
    from curtaild.service import queries

    result = queries.report(load_config(config), event)
    chosen = "json" if as_json else form or (output.suffix.lstrip(".").lower() if output else "table")
    with ExitStack() as stack:
        if output:
            stack.enter_context(redirect_stdout(stack.enter_context(output.open("w", encoding="utf-8"))))
        if chosen == "csv":
            print(as_csv(result), end="")
        elif chosen == "html":
            print(as_html(result), end="")
        elif chosen == "json":
            print_json(result)
        else:
            _print_tables(result)


def _print_tables(result: dict[str, Any]) -> None:
    from curtaild.reports.content import adjustment_of, headline, interval_columns

    span = f"{when(result['start'])} to {when(result['end'])} ({result['timezone']})"
    print(f"{printable(result['event'])}: {result['state']}, {span}, as of {when(result['as_of'])}\n")
    print_pairs(headline(result) + [("Note", note) for note in result["notes"]])
    keys = interval_columns(result)
    print()
    rows = ([each["start"][11:16], *(each[key] for key in keys)] for each in result["intervals"])
    print_table(["start", *(key.replace("_kw", " kW") for key in keys)], rows, 2)
    print()
    rows = (
        [
            each["customer"],
            each["baseline_basis"]
            if not (days := each["baseline_days"])
            else f"{len(days)} days, {days[-1]} to {days[0]}",
            adjustment_of(result, each),
            each["delivered_kwh"],
            *(each["quality"].count(kind) for kind in ("estimated", "unmeasured")),
        ]
        for each in sorted(result["customers"], key=lambda each: -each["delivered_kwh"])
    )
    print_table(("customer", "baseline", "adjustment", "delivered kWh", "estimated", "unmeasured"), rows, 2)
