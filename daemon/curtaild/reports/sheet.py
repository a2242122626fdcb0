"""A report as CSV: a row for each customer and interval, so that a spreadsheet can total it either way."""

import csv
import io

from curtaild.parsing.ids import as_cell
from curtaild.reports.content import Report

_SERIES = ("baseline_kw", "metered_kw", "delivered_kw", "quality")
_OF_CUSTOMER = ("adjustment_factor", "adjustment_kw", "baseline_basis")


def as_csv(report: Report) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(("event", "customer", "name", "start", "phase", *_SERIES, *_OF_CUSTOMER, "baseline_days"))
    for customer in report["customers"]:
        who = [as_cell(text) for text in (report["event"], customer["customer"], customer["name"])]
        basis = (*(customer[key] for key in _OF_CUSTOMER), " ".join(customer["baseline_days"]))
        for interval, *values in zip(report["intervals"], *(customer[key] for key in _SERIES), strict=True):
            writer.writerow((*who, interval["start"], interval["phase"], *values, *basis))
    return out.getvalue()
