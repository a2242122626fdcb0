"""A report as one HTML page, with no script and nothing to fetch."""

import math
from html import escape

import numpy as np

from curtaild.parsing.numbers import figures
from curtaild.programme.words import counted
from curtaild.reports.content import Report, adjustment_of, calls_in_words, headline, interval_columns
from curtaild.reports.fixed_set import fixed_set
from curtaild.reports.html import page, table

_WIDTHS = {"wide": 860, "narrow": 350}
_HEIGHT, _LEFT, _TOP, _BOTTOM = 240, 60, 12, 26
_MOST_DETAILED = 200  # customers shown interval by interval; the CSV has them all


def _chart(title: str, intervals: list[Report], solid: str, dashed: str) -> str:
    """It is drawn twice, since a wide one that is scaled down to a phone has labels too small to read."""
    drawings = (
        f'<svg class={style} role="img" aria-label="{title}" viewBox="0 0 {width} {_HEIGHT}">'
        f"{_drawing(intervals, solid, dashed, width)}</svg>"
        for style, width in _WIDTHS.items()
    )
    return f"<h2>{title}</h2>{''.join(drawings)}"


def _drawing(intervals: list[Report], solid: str, dashed: str, width: int) -> str:
    values = [each[key] for each in intervals for key in (solid, dashed) if each[key] is not None]
    low, high = min([0, *values]), max([1e-3, *values])
    power = 10 ** math.floor(math.log10((high - low) / 4))
    step = next(size * power for size in (1, 2, 5, 10) if size * power * 5 >= high - low)
    ticks = [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]

    def x(index: int) -> float:
        return round(_LEFT + (width - _LEFT - 20) * index / max(len(intervals), 1), 1)

    def y(kw: float) -> float:
        return round(float(_TOP + (_HEIGHT - _TOP - _BOTTOM) * (ticks[-1] - kw) / (ticks[-1] - ticks[0])), 1)

    during = sum(each["phase"] != "rebound" for each in intervals)
    parts = [
        f'<rect class="after" x="{x(during)}" y="{_TOP}" width="{x(len(intervals)) - x(during):.1f}" '
        f'height="{_HEIGHT - _TOP - _BOTTOM}"/>'
    ]
    for tick in ticks:
        parts.append(f'<line class="grid" x1="{_LEFT}" x2="{width - 20}" y1="{y(tick)}" y2="{y(tick)}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y(tick) + 4}" text-anchor="end">{tick:,.10g}</text>')
    for index in range(0, len(intervals), max(math.ceil(len(intervals) * 80 / width), 1)):
        parts.append(
            f'<text x="{x(index)}" y="{_HEIGHT - 6}" text-anchor="middle">{intervals[index]["start"][11:16]}</text>'
        )
    for style, key in (("dashed", dashed), ("solid", solid)):
        steps = "".join(
            f"L{x(n)} {y(each[key])}H{x(n + 1)}" for n, each in enumerate(intervals) if each[key] is not None
        )
        parts.append(f'<path class="{style}" d="M{steps[1:]}"/>' if steps else "")
    return "".join(parts)


def _load_chart(report: Report) -> str:
    customers, count = report["customers"], len(report["intervals"])
    baseline_kw, metered_kw = (
        np.array([own[key] for own in customers], float).reshape(len(customers), count).T
        for key in ("baseline_kw", "metered_kw")
    )
    fixed = fixed_set(baseline_kw, metered_kw)
    intervals = [
        own | {"baseline_kw": baseline, "metered_kw": metered}
        for own, baseline, metered in zip(
            report["intervals"], figures(fixed.baseline_kw), figures(fixed.metered_kw), strict=True
        )
    ]
    title = f"Load of the same {counted(fixed.customers)} throughout (solid) against the baseline (dashed), kW"
    return _chart(title, intervals, "metered_kw", "baseline_kw")


def as_html(report: Report) -> str:
    intervals, customers = report["intervals"], sorted(report["customers"], key=lambda each: -each["delivered_kwh"])
    start, end, as_of = (report[key][:16].replace("T", " ") for key in ("start", "end", "as_of"))
    clocks = [each["start"][11:16] for each in intervals]
    keys = interval_columns(report)
    body = [
        f"<p class=soft>{start} to {end} ({escape(report['timezone'])}), {report['state']}. As of {as_of}.</p>",
        "<dl>" + "".join(f"<dt>{name}</dt><dd>{escape(words)}</dd>" for name, words in headline(report)) + "</dl>",
        *(f"<p><strong>Note:</strong> {escape(note)}</p>" for note in report["notes"]),
        _chart("The whole load (solid) against the limit (dashed), kW", intervals, "load_kw", "limit_kw")
        if "cap" in report
        else _chart(
            "Delivery (solid) against the target (dashed), kW; the rebound is shaded",
            intervals,
            "delivered_kw",
            "target_kw",
        ),
        _load_chart(report),
        "<h2>By interval</h2>",
        table(
            ["start", *(key.replace("_kw", " kW") for key in keys)],
            ([clock, *(each[key] for key in keys)] for clock, each in zip(clocks, intervals, strict=True)),
            range(2, len(keys) + 1),
        ),
        "<h2>By customer</h2>",
        table(
            ("customer", "name", "asked kWh", "delivered kWh", "adjustment", "baseline from", "calls"),
            (
                (
                    c["customer"],
                    c["name"],
                    c["asked_kwh"],
                    c["delivered_kwh"],
                    adjustment_of(report, c),
                    c["baseline_basis"],
                    calls_in_words(c),
                )
                for c in customers
            ),
            range(2, 5),
        ),
    ]
    if changes := report.get("difference", {}).get("customers"):
        body += [
            "<h2>Differences since it was made final</h2>",
            table(("customer", "kWh"), changes.items(), range(1, 2)),
        ]
    body.append("<h2>Each customer's intervals</h2>")
    for customer in customers[:_MOST_DETAILED]:
        rows = zip(
            clocks, *(customer[key] for key in ("baseline_kw", "metered_kw", "delivered_kw", "quality")), strict=True
        )
        days = f"<p class=soft>Baseline days: {', '.join(customer['baseline_days']) or 'none'}</p>"
        own = table(("start", "baseline kW", "metered kW", "delivered kW", "value"), rows, range(1, 4))
        body.append(
            f"<details><summary>{escape(customer['name'] or customer['customer'])}</summary>{days}{own}</details>"
        )
    if len(customers) > _MOST_DETAILED:
        body.append(f"<p class=soft>The CSV and JSON forms have the other {len(customers) - _MOST_DETAILED:,}.</p>")
    return page(f"Settlement of {report['event']}", body)
