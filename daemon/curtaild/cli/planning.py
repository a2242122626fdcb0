"""`curtaild plan`: one selection, offline."""

import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from curtaild.cli import common
from curtaild.cli.common import AsJson, print_json, print_pairs, print_table, warn
from curtaild.parsing.errors import BadInput, quoted

_PAPER = "The paper's change-making"


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise BadInput(f"{option}: {quoted(text)} is not a number, or a list of them with commas between") from None


def plan(
    vectors: Annotated[
        Path, typer.Argument(help="`customer,strategy,kw_1,…,kw_T`: what each strategy sheds in each interval.")
    ],
    target_kw: Annotated[
        str | None, typer.Option(metavar="KW[,KW…]", help="The reduction to hold; or one for each interval.")
    ] = None,
    target_kwh: Annotated[
        float | None, typer.Option(metavar="KWH", help="The whole event's energy, spread evenly.")
    ] = None,
    interval_minutes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For --target-kwh. Default: 15.")
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The mean error allowed. Default: 0.01.")
    ] = None,
    pin: Annotated[
        list[str] | None, typer.Option(metavar="CUSTOMER=STRATEGY", help="Must be in the plan. Repeatable.")
    ] = None,
    bar: Annotated[
        list[str] | None, typer.Option(metavar="CUSTOMER", help="Must not be in the plan. Repeatable.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="Take defaults from its selection table.")
    ] = None,
    as_json: AsJson = False,
    representative: Annotated[
        Literal["max", "avg", "mavg"] | None,
        typer.Option(case_sensitive=False, help="What places a customer in a bin.", rich_help_panel=_PAPER),
    ] = None,
    unit_value: Annotated[
        Literal["greedy", "mgabe", "maabe", "mce", "udt"] | None,
        typer.Option(case_sensitive=False, help="What scales the coins.", rich_help_panel=_PAPER),
    ] = None,
    coins: Annotated[str | None, typer.Option(metavar="1,5,10,…", help="The coin set.", rich_help_panel=_PAPER)] = None,
    refine: Annotated[
        bool | None,
        typer.Option("--refine/--no-refine", help="Improve its plan over whole vectors.", rich_help_panel=_PAPER),
    ] = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    sheet: common.Sheet = None,
) -> None:
    """Select the fewest customers whose reductions hold a target, from a file of curtailment vectors."""
    import numpy as np

    from curtaild.config.core import Selection
    from curtaild.config.file import load_config
    from curtaild.files.vectors import read_vectors
    from curtaild.parsing.dialect import Dialect
    from curtaild.selection.plan import select

    if (target_kw is None) == (target_kwh is None):
        raise BadInput("give one of --target-kw and --target-kwh")
    settings = load_config(config) if config else None
    hours = (interval_minutes or (settings.interval_minutes if settings else 15)) / 60
    given = {"tolerance": tolerance, "representative": representative, "unit_value": unit_value, "refine": refine}
    method = (settings.selection if settings else Selection()).model_dump()
    method |= {key: value for key, value in given.items() if value is not None} | (
        {"coins": _numbers("--coins", coins)} if coins else {}
    )
    fleet = read_vectors(vectors, Dialect(encoding, decimal, None, sheet))
    warn(fleet.notes)
    target = (
        _numbers("--target-kw", target_kw) if target_kw is not None else [(target_kwh or 0) / hours / fleet.kw.shape[2]]
    )

    running, barred = fleet.pinned(pin or ()), fleet.barred(bar or ())

    began = time.perf_counter()
    try:
        result = select(fleet.kw, target, running=running, pinned=np.flatnonzero(running >= 0), barred=barred, **method)
    except ValueError as error:
        raise BadInput(str(error)) from None
    seconds = time.perf_counter() - began

    rows = fleet.selected(result.strategies)
    if as_json:
        figures = {name: getattr(result, name) for name in ("error", "shortfall_kw", "sustainability", "reason")}
        selected = [
            {"customer": customer, "strategy": strategy, "mean_kw": round(kw, 6)} for customer, strategy, kw in rows
        ]
        totals = {"total_kw": result.total_kw.round(6).tolist(), "target_kw": result.target_kw.tolist()}
        print_json({"selected": selected, **totals, **figures, "solve_seconds": seconds})
        return
    print_table(("customer", "strategy", "mean kW"), sorted(rows, key=lambda row: -row.mean_kw), 2)
    print()
    totals_kw = zip(result.target_kw.tolist(), result.total_kw.tolist(), strict=True)
    print_table(
        ("interval", "target kW", "sum kW", "difference"), ((n, a, b, b - a) for n, (a, b) in enumerate(totals_kw, 1))
    )
    print()
    print_pairs(
        [
            ("customers", f"{result.customers:,} of {len(fleet.customers):,}"),
            ("error", f"{result.error:.2%} (mean absolute, by interval)"),
            ("sustainability S", f"{result.sustainability:,.2f} kW (how unevenly it delivers; 0 is flat)"),
            ("shortfall", f"{result.shortfall_kw:,.1f} kW" if result.shortfall_kw else "none"),
        ]
    )
    print(result.reason)
