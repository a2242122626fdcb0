"""Hold what a file was read as against what else is known of its customers."""

from collections.abc import Mapping

import numpy as np

from curtaild.files.meters.reader import MeterFile
from curtaild.metering.series import Series
from curtaild.parsing.errors import BadInput, quoted
from curtaild.programme.fleet import Customer
from curtaild.programme.words import kw

_BEYOND_MAX = 0.02  # of the intervals: more than so many are no spikes
_LEAST_INTERVALS = 16
_ODD, _ABSURD = 3, 25  # times the stored load, either way
_ODD_CLAIM, _ABSURD_CLAIM = 1.5, 200  # times the highest load
_ODD_LOAD, _ABSURD_LOAD = 500, 20_000  # times the claim
_SHOWN = 5


def checked(
    name: str,
    found: MeterFile,
    enrolled: Mapping[str, Customer],
    stored_kw: Mapping[str, float],
    max_kw: float,
    *,
    force: bool,
) -> MeterFile:
    """`stored_kw` is each customer's usual load so far. Raises BadInput for what looks like a wrong unit or column."""
    series, absurd, odd, spikes = dict(found.series), list[str](), list[str](), 0
    for customer, own in found.series.items():
        known, size_kw = enrolled.get(customer), np.abs(own.kw)
        limit_kw = known.max_kw if known and known.max_kw else max_kw
        if (beyond := size_kw > limit_kw).any() and not force:
            if beyond.sum() > max(_BEYOND_MAX * len(beyond), 1) or beyond.all():
                absurd.append(
                    f"{quoted(customer)} reaches {kw(float(size_kw.max()))}, beyond its max_kw of {limit_kw:,g}"
                )
                continue
            series[customer], size_kw = Series(own.slots[~beyond], own.kw[~beyond]), size_kw[~beyond]
            spikes += int(beyond.sum())
        if len(size_kw) >= _LEAST_INTERVALS and size_kw.any() and (known or customer in stored_kw):
            claim_kw = max(known.claims_kw.values()) if known else 0
            for is_absurd, words in _doubts(
                float(size_kw.mean()), float(size_kw.max()), claim_kw, stored_kw.get(customer, 0)
            ):
                (absurd if is_absurd and not force else odd).append(f"{quoted(customer)} {words}")
    if absurd:
        raise BadInput(
            *(f"{name}: {words}" for words in absurd[:_SHOWN]),
            "check the unit and the columns with --dry-run --force; if they are right, store it with --force",
            try_with=[["--force"]],
        )
    lines = [("left out", f"{spikes:,} intervals: beyond max_kw")] if spikes else []
    lines += [("check", words) for words in odd[:_SHOWN]] + [("check", f"and {len(odd) - _SHOWN:,} more")] * (
        len(odd) > _SHOWN
    )
    return MeterFile(
        series, [line for line in found.summary if not (spikes and line == ("left out", "nothing"))] + lines
    )


def _doubts(mean_kw: float, peak_kw: float, claim_kw: float, stored_kw: float) -> list[tuple[bool, str]]:
    doubts = []
    if stored_kw and (times := max(mean_kw / stored_kw, stored_kw / mean_kw)) > _ODD:
        doubts.append((times > _ABSURD, f"averages {mean_kw:,.4g} kW here, and {stored_kw:,.4g} kW in what is stored"))
    if claim_kw > _ODD_CLAIM * peak_kw:
        doubts.append(
            (claim_kw > _ABSURD_CLAIM * peak_kw, f"claims to shed {claim_kw:,g} kW, but peaks at {peak_kw:,.4g} kW")
        )
    elif claim_kw and mean_kw > _ODD_LOAD * claim_kw:
        doubts.append(
            (mean_kw > _ABSURD_LOAD * claim_kw, f"averages {mean_kw:,.0f} kW, but claims only {claim_kw:,g} kW")
        )
    return doubts
