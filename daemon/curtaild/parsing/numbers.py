"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from curtaild.arrays import Floats
from curtaild.parsing.errors import BadInput, quoted

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or one
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", **dict.fromkeys(" \t'\u2019\u00a0\u202f\u2009")})


def _mark(text: str) -> str | None:
    """The decimal mark that a cell proves."""
    if _EITHER.fullmatch(text) or not re.fullmatch(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", text):
        return None
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(text):
            return mark
    return "comma" if "," in text else "point" if "." in text else None


class NumberReader:
    """Settles a file's decimal mark from its first cells that show it."""

    def __init__(self, name: str, decimal: str | None, separator: str, option: str) -> None:
        self.name, self.separator, self.option = name, separator, option
        self.decimal = decimal or (None if separator else "point")

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        """NaN for a cell that is empty or no finite number. `lines` has each cell's line."""
        if self.decimal != "comma" and "_" not in "".join(cells):
            try:
                values = np.array(cells, float)
            except ValueError:
                pass
            else:
                if self.decimal is None and (values % 1 > 0).any():
                    self.decimal = next(filter(None, map(_mark, cells)), None)
                return np.where(np.isfinite(values), values, np.nan)
        tidy = {cell: unicodedata.normalize("NFKC", cell).translate(_TIDY) for cell in cells}
        if self.decimal is None:
            self.decimal = self._settle(tidy, cells, lines)
        known = {cell: self._number(text) for cell, text in tidy.items()}
        return np.array([known[cell] for cell in cells], float)

    def _settle(self, tidy: dict[str, str], cells: Sequence[str], lines: Sequence[int]) -> str | None:
        marks = [mark for mark in map(_mark, tidy.values()) if mark]
        if marks:
            return max(("point", "comma"), key=marks.count)
        unsure = next((cell for cell, text in tidy.items() if "," in text and _EITHER.fullmatch(text)), None)
        if unsure is None:
            return None
        if self.separator == ";" and not any("." in text and _EITHER.fullmatch(text) for text in tidy.values()):
            return "comma"
        raise BadInput(
            f"{self.name}, line {lines[cells.index(unsure)]}: {quoted(unsure)} may have a decimal comma or a "
            f"thousands separator: set {self.option.format('decimal')} to comma or point",
            try_with=[["--decimal", "point"], ["--decimal", "comma"]],
        )

    def _number(self, text: str) -> float:
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        elif text.endswith("-"):
            text = "-" + text[:-1]
        mark = self.decimal or "point"
        if _GROUPED[mark].fullmatch(text):
            text = text.replace("," if mark == "point" else ".", "")
        if mark == "comma":
            text = text.replace(",", ".")
        value = float(text) if _PLAIN.fullmatch(text) else np.nan
        return value if np.isfinite(value) else np.nan


def figure(value: float) -> float | None:
    """JSON has no NaN."""
    return round(float(value), 3) + 0.0 if np.isfinite(value) else None


def figures(values: Floats) -> list[float | None]:
    return [figure(value) for value in values.tolist()]
