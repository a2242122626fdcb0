"""A report as one HTML page, with no script and nothing to fetch."""

import math
from collections.abc import Iterable, Sequence
from html import escape

from curtaild.reports.content import Report, adjustment_of, headline, interval_columns

_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 860, 240, 60, 12, 26
_MOST_DETAILED = 200  # customers shown interval by interval; the CSV has them all
_STYLE = """
:root{color-scheme:light dark;--ink:#1b2430;--soft:#5a6675;--line:#dde2e8;--accent:#1668c7;--paper:#fff}
@media(prefers-color-scheme:dark){:root{--ink:#e6eaf0;--soft:#9aa6b5;--line:#323b48;--accent:#6cb0ff;--paper:#161b22}}
body{font:15px/1.5 system-ui,sans-serif;color:var(--ink);background:var(--paper);
max-width:900px;margin:2rem auto;padding:0 1rem}
h1{margin-bottom:0;overflow-wrap:anywhere}h2{margin-top:2rem;font-size:1.1rem}.soft,dt{color:var(--soft)}
dl{display:grid;grid-template-columns:auto 1fr;gap:.3rem 1.5rem}dd{margin:0}.scroll{overflow-x:auto}
table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums;font-size:14px}
th,td{padding:.25rem .6rem;border-bottom:1px solid var(--line);text-align:left}.n{text-align:right}
svg{width:100%;height:auto}text{fill:var(--soft);font-size:12px}.grid{stroke:var(--line)}.after{fill:var(--line);opacity:.45}
path{fill:none;stroke-width:2}.solid{stroke:var(--accent);stroke-width:2.5}
.dashed{stroke:var(--ink);stroke-dasharray:6 4}
summary{cursor:pointer;padding:.2rem 0}
"""


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], numeric: range) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = ("" if cell is None else f"{cell:,.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
        return (
            "<tr>"
            + "".join(
                f"<{tag}{' class=n' if n in numeric else ''}>{escape(text)}</{tag}>" for n, text in enumerate(texts)
            )
            + "</tr>"
        )

    return f"<div class=scroll><table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table></div>"


def _chart(title: str, intervals: list[Report], solid: str, dashed: str) -> str:
    values = [each[key] for each in intervals for key in (solid, dashed) if each[key] is not None]
    low, high = min([0, *values]), max([1e-3, *values])
    power = 10 ** math.floor(math.log10((high - low) / 4))
    step = next(size * power for size in (1, 2, 5, 10) if size * power * 5 >= high - low)
    ticks = [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]

    def x(index: int) -> float:
        return round(_LEFT + (_WIDTH - _LEFT - 20) * index / max(len(intervals), 1), 1)

    def y(kw: float) -> float:
        return round(float(_TOP + (_HEIGHT - _TOP - _BOTTOM) * (ticks[-1] - kw) / (ticks[-1] - ticks[0])), 1)

    during = sum(each["phase"] != "rebound" for each in intervals)
    parts = [
        f'<rect class="after" x="{x(during)}" y="{_TOP}" width="{x(len(intervals)) - x(during):.1f}" '
        f'height="{_HEIGHT - _TOP - _BOTTOM}"/>'
    ]
    for tick in ticks:
        parts.append(f'<line class="grid" x1="{_LEFT}" x2="{_WIDTH - 20}" y1="{y(tick)}" y2="{y(tick)}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y(tick) + 4}" text-anchor="end">{tick:,.10g}</text>')
    for index in range(0, len(intervals), max(len(intervals) // 6, 1)):
        parts.append(
            f'<text x="{x(index)}" y="{_HEIGHT - 6}" text-anchor="middle">{intervals[index]["start"][11:16]}</text>'
        )
    for style, key in (("dashed", dashed), ("solid", solid)):
        steps = "".join(
            f"L{x(n)} {y(each[key])}H{x(n + 1)}" for n, each in enumerate(intervals) if each[key] is not None
        )
        parts.append(f'<path class="{style}" d="M{steps[1:]}"/>' if steps else "")
    return (
        f'<h2>{title}</h2><svg role="img" aria-label="{title}" viewBox="0 0 {_WIDTH} {_HEIGHT}">{"".join(parts)}</svg>'
    )


def as_html(report: Report) -> str:
    intervals, customers = report["intervals"], sorted(report["customers"], key=lambda each: -each["delivered_kwh"])
    start, end, as_of = (report[key][:16].replace("T", " ") for key in ("start", "end", "as_of"))
    clocks = [each["start"][11:16] for each in intervals]
    keys = interval_columns(report)
    body = [
        f"<h1>Settlement of {escape(report['event'])}</h1>",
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
        _chart("Metered load (solid) against the baseline (dashed), kW", intervals, "metered_kw", "baseline_kw"),
        "<h2>By interval</h2>",
        _table(
            ["start", *(key.replace("_kw", " kW") for key in keys)],
            ([clock, *(each[key] for key in keys)] for clock, each in zip(clocks, intervals, strict=True)),
            range(2, len(keys) + 1),
        ),
        "<h2>By customer</h2>",
        _table(
            ("customer", "name", "delivered kWh", "adjustment", "baseline from"),
            (
                (c["customer"], c["name"], c["delivered_kwh"], adjustment_of(report, c), c["baseline_basis"])
                for c in customers
            ),
            range(2, 4),
        ),
        "<h2>Each customer's intervals</h2>",
    ]
    for customer in customers[:_MOST_DETAILED]:
        rows = zip(
            clocks, *(customer[key] for key in ("baseline_kw", "metered_kw", "delivered_kw", "quality")), strict=True
        )
        days = f"<p class=soft>Baseline days: {', '.join(customer['baseline_days']) or 'none'}</p>"
        table = _table(("start", "baseline kW", "metered kW", "delivered kW", "value"), rows, range(1, 4))
        body.append(f"<details><summary>{escape(customer['customer'])}</summary>{days}{table}</details>")
    if len(customers) > _MOST_DETAILED:
        body.append(f"<p class=soft>The CSV and JSON forms have the other {len(customers) - _MOST_DETAILED:,}.</p>")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>Settlement of {escape(report['event'])}</title><style>{_STYLE}</style>"
    )
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"
