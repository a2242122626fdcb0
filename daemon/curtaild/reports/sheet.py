"""A report as CSV: a row for each customer and interval, so that a spreadsheet can total it either way."""

import csv
import io

from curtaild.parsing.ids import as_cell
from curtaild.reports.content import Report, calls_in_words

_SERIES = ("baseline_kw", "metered_kw", "delivered_kw", "quality")
_OF_CUSTOMER = ("adjustment_factor", "adjustment_kw", "baseline_basis")


def as_csv(report: Report) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(
        ("event", "customer", "name", "start", "phase", *_SERIES, *_OF_CUSTOMER, "baseline_days", "asked_kw", "calls")
    )
    for customer in report["customers"]:
        who = [as_cell(text) for text in (report["event"], customer["customer"], customer["name"])]
        basis = (*(customer[key] for key in _OF_CUSTOMER), " ".join(customer["baseline_days"]))
        calls, series = as_cell(calls_in_words(customer)), [customer[key] for key in ("asked_kw", *_SERIES)]
        for interval, asked_kw, *values in zip(report["intervals"], *series, strict=True):
            writer.writerow((*who, interval["start"], interval["phase"], *values, *basis, asked_kw, calls))
    return out.getvalue()
