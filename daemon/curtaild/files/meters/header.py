"""Which of a table's first rows is its header."""

import re

from curtaild.files.headings import key
from curtaild.files.meters import nem12
from curtaild.files.meters.cells import Kind, kind_of
from curtaild.files.meters.time_columns import is_time_heading
from curtaild.files.tables import NO_HEADER

_FIRST_CELLS = 40
_LEAST_DATA = 2


def find_header(rows: list[list[str]], time_heading: str | None) -> int | None:
    """Notes above it may look like a header too, but have no rows of data under them."""
    rows = [row[:_FIRST_CELLS] for row in rows]
    if (opening := next((index for index, row in enumerate(rows) if nem12.is_header(row)), None)) is not None:
        return opening
    likely = [index for index, row in enumerate(rows) if _is_likely(row, time_heading)]
    for index, following in zip(likely, [*likely[1:], len(rows)], strict=False):
        if sum(map(_is_data, rows[index + 1 : min(following, index + 8)])) >= _LEAST_DATA:
            return index
    first_data = next((index for index, row in enumerate(rows) if _is_data(row) and _goes_on(rows, index)), None)
    if likely or first_data is None:
        return next(
            (index for index in likely if any(map(_is_data, rows[index + 1 : index + 3]))), next(iter(likely), None)
        )
    above = [index for index in range(first_data) if rows[index]]
    return above[-1] if above and len(rows[above[-1]]) > 1 else NO_HEADER


def _goes_on(rows: list[list[str]], index: int) -> bool:
    return all(map(_is_data, list(filter(None, rows[index : index + 6]))[:3]))


def _is_likely(row: list[str], time_heading: str | None) -> bool:
    kinds = [kind_of(cell) for cell in row]
    if len(row) < 2 or row[0].startswith("#group"):
        return False
    if Kind.DATE in kinds:  # a column for each time
        return (
            kinds.count(Kind.DATE) >= 3
            and Kind.NUMBER not in kinds
            and kinds[-1] is Kind.DATE
            and kinds[0] is not Kind.DATE
        )
    if len(row) == 2 and (kinds[1] is Kind.CLOCK or re.fullmatch(r"\d+ \w+", row[1])):
        return False
    return any(key(cell) == key(time_heading) if time_heading else is_time_heading(cell) for cell in row if cell)


def _is_data(row: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in row]
    numbers = kinds.count(Kind.NUMBER)
    has_epoch = any(re.fullmatch(r"1\d{9}(\d{3})*(\.\d+)?", cell) for cell in row)
    return (Kind.DATE in kinds and numbers > 0) or (numbers > 1 and (has_epoch or 2 * numbers >= len(row)))
