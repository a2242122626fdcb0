"""`curtaild report`, `finalise` and `statement`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from curtaild.cli.common import DEFAULT_CONFIG, AsJson, ConfigPath, print_json, print_pairs, print_table, warn, when
from curtaild.cli.operating import Yes, confirm
from curtaild.parsing.errors import BadInput, printable

Form = Literal["table", "json", "csv", "html"]


Format = Annotated[Form | None, typer.Option("--format", help="Default: by the output's ending, or a table.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: standard output.")]
EventName = Annotated[str, typer.Argument(help="Its id or, if it was the only one that day, its date.")]


@contextmanager
def _printing(form: Form | None, as_json: bool, output: Path | None) -> Iterator[str]:
    """Gives the form that is wanted."""
    if output and not (form or as_json) and output.suffix.lower() in (".xlsx", ".xls", ".ods", ".pdf", ".docx"):
        raise BadInput(f"{output}: that form cannot be written; end the name in .csv, .html or .json")
    with ExitStack() as stack:
        if output:
            stack.enter_context(redirect_stdout(stack.enter_context(output.open("w", encoding="utf-8"))))
        yield "json" if as_json else form or (output.suffix.lstrip(".").lower() if output else "table")


def report(
    event: EventName,
    config: ConfigPath = DEFAULT_CONFIG,
    form: Format = None,
    as_json: AsJson = False,
    output: Output = None,
) -> None:
    """Settle one event, run or imported, on the readings stored by now."""
    from curtaild.config.file import load_config
    from curtaild.reports.page import as_html
    from curtaild.reports.sheet import as_csv
    from curtaild.service import queries

    result = queries.report(load_config(config), event)
    with _printing(form, as_json, output) as chosen:
        if chosen == "csv":
            print(as_csv(result), end="")
        elif chosen == "html":
            print(as_html(result), end="")
        elif chosen == "json":
            print_json(result)
        else:
            _print_tables(result)


def finalise(event: EventName, config: ConfigPath = DEFAULT_CONFIG, yes: Yes = False) -> None:
    """Make an event's settlement final. Late readings and changed settings then only show as a difference."""
    from curtaild.config.file import load_config
    from curtaild.service import queries
    from curtaild.web.control_socket import user_name

    def ask(result: dict[str, Any]) -> None:
        warn(result["notes"])
        confirm(f"Make {result['event']} final at {result['delivered_kwh']:,.3f} kWh? That cannot be undone.", yes)

    result = queries.finalise(load_config(config), event, f"at a terminal as {user_name()}", ask)
    print(printable(f"The settlement of {result['event']} is final, at {result['delivered_kwh']:,.3f} kWh."))


def statement(
    month: Annotated[str, typer.Argument(help="Such as 2027-07.")],
    config: ConfigPath = DEFAULT_CONFIG,
    form: Format = None,
    as_json: AsJson = False,
    output: Output = None,
) -> None:
    """For each customer: its events, kWh, performance and payment, from the month's final settlements."""
    from curtaild.config.file import load_config
    from curtaild.reports import statement as forms
    from curtaild.service import queries

    result = queries.statement(load_config(config), month)
    warn(result.notes)
    with _printing(form, as_json, output) as chosen:
        if chosen == "csv":
            print(forms.as_csv(result), end="")
        elif chosen == "html":
            print(forms.as_html(result), end="")
        elif chosen == "json":
            print_json(forms.as_json(result))
        else:
            header, rows = forms.summary(result)
            print_table(header, ([None if cell is None else str(cell) for cell in row] for row in rows), 3)


def _print_tables(result: dict[str, Any]) -> None:
    from curtaild.reports.content import adjustment_of, calls_in_words, headline, interval_columns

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
            each["name"],
            each["baseline_basis"]
            if not (days := each["baseline_days"])
            else f"{len(days)} days, {days[-1]} to {days[0]}",
            adjustment_of(result, each),
            each["asked_kwh"],
            each["delivered_kwh"],
            *(each["quality"].count(kind) for kind in ("estimated", "unmeasured")),
        ]
        for each in sorted(result["customers"], key=lambda each: -each["delivered_kwh"])
    )
    print_table(
        ("customer", "name", "baseline", "adjustment", "asked kWh", "delivered kWh", "estimated", "unmeasured"), rows, 3
    )
    print()
    print_pairs([(printable(each["customer"]), calls_in_words(each)) for each in result["customers"] if each["calls"]])
