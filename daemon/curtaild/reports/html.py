"""What the pages share. Each is one file, with no script and nothing to fetch."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from html import escape

_STYLE = """
:root{color-scheme:light dark;--ink:#1b2430;--soft:#5a6675;--line:#dde2e8;--accent:#1668c7;--paper:#fff}
@media(prefers-color-scheme:dark){:root{--ink:#e6eaf0;--soft:#9aa6b5;--line:#323b48;--accent:#6cb0ff;--paper:#161b22}}
body{font:15px/1.5 system-ui,sans-serif;color:var(--ink);background:var(--paper);
max-width:900px;margin:2rem auto;padding:0 1rem}
h1{margin-bottom:0}h1,h2,summary,dd,p{overflow-wrap:anywhere}
h2{margin-top:2rem;font-size:1.1rem}.soft,dt{color:var(--soft)}
dl{display:grid;grid-template-columns:auto 1fr;gap:.3rem 1.5rem}dd{margin:0}.scroll{overflow-x:auto}
table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums;font-size:14px}
th,td{padding:.25rem .6rem;border-bottom:1px solid var(--line);text-align:left}
td:first-child{white-space:nowrap}.n{text-align:right}
svg{width:100%;height:auto}text{fill:var(--soft);font-size:12px}.grid{stroke:var(--line)}.after{fill:var(--line);opacity:.45}
path{fill:none;stroke-width:2}.solid{stroke:var(--accent);stroke-width:2.5}
.dashed{stroke:var(--ink);stroke-dasharray:6 4}
summary{cursor:pointer;padding:.2rem 0}.narrow{display:none}
@media screen and (max-width:640px){
h1{font-size:1.4rem}dl{display:block}dd{margin-bottom:.5rem}.wide,thead,td:empty{display:none}.narrow{display:block}
tr{display:flex;flex-wrap:wrap;gap:.1rem 1rem;padding:.5rem 0;border-bottom:1px solid var(--line)}
td,td.n{border:0;padding:0;text-align:left;overflow-wrap:anywhere}
td:first-child{white-space:normal;flex-basis:100%;font-weight:600}
td+td::before{content:attr(data-label) " ";color:var(--soft)}}
"""


def _text(cell: object) -> str:
    if isinstance(cell, Decimal):
        return f"{cell:,f}"
    return "" if cell is None else f"{cell:,.1f}" if isinstance(cell, float) else escape(str(cell))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], numeric: range) -> str:
    """On a phone each row becomes a block, whose cells bring their own labels."""
    styles = [" class=n" if column in numeric else "" for column in range(len(header))]
    head = "".join(f"<th{style}>{escape(name)}</th>" for name, style in zip(header, styles, strict=True))
    opening = [f'<td{style} data-label="{escape(name)}">' for name, style in zip(header, styles, strict=True)]
    lines = ("".join(f"{tag}{_text(cell)}</td>" for tag, cell in zip(opening, row, strict=True)) for row in rows)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<div class=scroll><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"


def page(title: str, body: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    parts = "\n".join((f"<h1>{escape(title)}</h1>", *body))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{parts}\n</body></html>\n'
