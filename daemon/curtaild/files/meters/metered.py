"""What every kind of meter file is read into."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal
from zoneinfo import ZoneInfo

from curtaild.arrays import Bools, Floats, Ints
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.units import Unit


@dataclass(frozen=True)
class ImportOptions:
    zone: ZoneInfo  # the portfolio's
    dialect: Dialect = field(default_factory=Dialect)
    file_zone: ZoneInfo | None = None
    customer: str | None = None
    unit: Unit | None = None
    stamped: Literal["start", "end"] | None = None
    step_s: int | None = None
    enrolled: frozenset[str] = frozenset()
    unnamed: str | None = None  # what to call a lone meter that has no name, where any will do
    # Columns, by heading or by number:
    time: Sequence[str] = ()
    values: Sequence[str] = ()
    exports: Sequence[str] = ()
    customer_column: str | None = None
    add_up: Sequence[str] = ()
    # Each COLUMN=TEXT:
    where: Sequence[str] = ()
    export_where: Sequence[str] = ()
    is_register: bool | None = None
    scale: float | None = None
    repeats: Literal["last", "add"] | None = None  # rows that nothing tells apart


@dataclass
class Remarks:
    """What the summary must say: counts of rows by reason, each with its first place."""

    left_out: dict[str, tuple[int, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    used_columns: list[str] = field(default_factory=list)  # in words
    unused_columns: dict[str, list[str]] = field(default_factory=dict)  # by reason

    def leave_out(self, reason: str, count: int, place: str = "") -> None:
        if count:
            before, first = self.left_out.get(reason, (0, place))
            self.left_out[reason] = (before + count, first)

    def in_words(self) -> list[str]:
        return [
            f"{count:,} left out: {reason}" + (f" (first at {place})" if place else "")
            for reason, (count, place) in self.left_out.items()
        ]


@dataclass
class Metered:
    """Rows in the file's order. A customer's load is the sum of its channels."""

    layout: str
    unit: str
    zone: str
    customers: list[str]  # by channel; "" where the file names none
    channel: Ints
    start: Floats
    value: Floats  # kW or kWh, by `unit`; export is negative
    remarks: Remarks
    seconds: Floats | None = None  # None or NaN: to be told from the spacing
    later: Floats | None = None  # `start` if the row belongs to the second pass of a repeated hour
    skipped: Bools | None = None  # stamped within an hour that the clock jumped over
    stamped_at_end: bool = False
    signs: Ints | None = None  # by channel, where `value` is as the file has it, and may be a register's count
    is_register: bool | None = None  # None: to be told from the values
    on_change: bool = False

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("h")
