"""Which columns of a table hold load, whose, and in which direction."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from curtaild.files.meters.cells import Column, Kind, listed
from curtaild.files.meters.metered import ImportOptions
from curtaild.files.tables import Table
from curtaild.parsing.errors import BadInput

IDS = ("customer", "site", "account", "meter", "id", "name")
_INWARD, _OUTWARD = ("import", "consumption"), ("export", "generation")
_LOADS = ("load", "net", "total", "register", *_INWARD, *_OUTWARD)
_PARTS = ("part", "extreme", "date")  # such as peak, and day beside night
_UNIT_AT_END = re.compile(r"(?i)[\s_]*[(\[]?(?<![a-z0-9])[km]?wh?[)\]]?$")


class Value(NamedTuple):
    column: Column
    sign: int = 1
    customer: str | None = None  # in a wide table, from the heading


@dataclass
class LoadColumns:
    """Chooses among the columns that hold numbers, and keeps the reason for each that it leaves out."""

    table: Table
    options: ImportOptions
    unused: dict[Column, str] = field(default_factory=dict)

    def choose(self, columns: list[Column], *, may_be_wide: bool) -> list[Value]:
        enrolled = {own for own in columns if may_be_wide and self._customer(own) in self.options.enrolled}
        columns = self._keep(
            columns, [own for own in columns if own in enrolled or not _is_other(own)], "no electric load"
        )
        wanted = self.options.customer
        may_be_wide &= wanted is None or any(self._customer(own) == wanted for own in columns)
        names = [own for own in columns if own in enrolled or _is_name(own) or (may_be_wide and _is_letter(own))]
        one_stem = len({own.heading.unknown for own in names}) == 1 and all(
            own.heading.has(*_INWARD, *_OUTWARD) for own in names
        )
        if may_be_wide and (enrolled or (len(names) > max(len(columns) - len(names), 1) and not one_stem)):
            return self._by_customer(columns, enrolled)
        filled = [own for own in columns if own.kind is not Kind.EMPTY or own.heading.has(*_LOADS) or own.heading.unit]
        columns = self._keep(columns, filled or columns, "empty")
        loads = [own for own in columns if own.heading.has(*_LOADS) or own.heading.unit]
        columns = self._keep(columns, loads or columns, "not known to be load")
        known = [own for own in columns if not _is_name(own)]
        if any(own.heading.has("net", "total") for own in known):
            columns = self._keep(
                columns,
                known + [own for own in columns if own not in known and own.heading.has(*_OUTWARD)],
                "not the whole load",
            )
        return self._of_one_meter(columns)

    def _keep(self, columns: list[Column], kept: list[Column], reason: str) -> list[Column]:
        self.unused |= dict.fromkeys(set(columns) - set(kept), reason)
        return kept

    def _customer(self, column: Column) -> str:
        return column.text if column.text in self.options.enrolled else _UNIT_AT_END.sub("", column.text)

    def _by_customer(self, columns: list[Column], enrolled: set[Column]) -> list[Value]:
        kept = [own for own in columns if own in enrolled or (own.text and not _is_total(own))]
        columns, values = self._keep(columns, kept, "a total, or without a heading"), []
        by_stem: defaultdict[str, list[Column]] = defaultdict(list)
        for own in columns:
            if own not in enrolled and own.heading.last in (*_INWARD, *_OUTWARD, "net"):
                by_stem[re.sub(r"[\W_]*[^\W_]+\W*$", "", self._customer(own))].append(own)
            else:
                values.append(Value(own, customer=self._customer(own)))
        for stem, own_columns in by_stem.items():
            if len(own_columns) == 1 and not own_columns[0].heading.has(*_OUTWARD):
                values.append(
                    Value(
                        own_columns[0],
                        customer=stem if stem in self.options.enrolled else self._customer(own_columns[0]),
                    )
                )
            elif len(own_columns) == 1 or not stem:
                raise self._unclear(columns, f"whose generation or export {own_columns[-1]} is")
            else:
                values += [value._replace(customer=stem) for value in self._of_one_meter(own_columns)]
        if len({(value.customer, value.sign) for value in values}) < len(values):
            raise self._unclear(columns, "columns with the same heading apart")
        return sorted(values, key=lambda value: value.column.index)

    def _of_one_meter(self, columns: list[Column]) -> list[Value]:
        if not columns:
            raise BadInput(
                f"{self.table.at(self.table.header_line)}: no column holds a load; only electricity can be imported"
            )
        by_tariff = any(own.heading.has("part") and _is_energy(own) for own in columns)
        means = [own for own in columns if not own.heading.has("extreme") or (by_tariff and _is_energy(own))]
        columns = self._in_one_form(self._keep(columns, means or columns, "a peak, and no mean"))
        if net := [own for own in columns if own.heading.has("net") and not own.heading.has("import", *_OUTWARD)]:
            return [Value(own) for own in self._whole(self._keep(columns, net, "the net column has it"))]
        outward = [own for own in columns if own.heading.has(*_OUTWARD)]
        inward = [own for own in columns if own not in outward]
        if exports := [own for own in outward if own.heading.has("export")]:
            outward = self._keep(outward, exports, "it lies behind the meter")
        imports = [own for own in inward if own.heading.has("import") or "grid" in own.text.lower()]
        if imports and outward and not exports:
            raise self._unclear(columns, f"whether {outward[0]} is already part of {imports[0]}")
        if imports and exports:
            inward = self._keep(inward, imports, "it lies behind the meter")
        return [Value(own) for own in self._whole(inward)] + [Value(own, -1) for own in self._whole(outward)]

    def _in_one_form(self, columns: list[Column]) -> list[Column]:
        """Of power, energy and a register, which all say the same."""
        plain = [own for own in columns if not (own.heading.has("register") or _counts_up(own))]
        inward = [own for own in plain if not own.heading.has(*_OUTWARD, "extreme")]
        has_register = any(not own.heading.has(*_OUTWARD) for own in columns if own not in plain)
        if (
            has_register
            and any(not _is_energy(own) or len(set(own.cells)) > 1 for own in inward)
            and not self.options.is_register
        ):
            columns = self._keep(columns, plain, "a register of the same load")
        if len({_is_energy(own) for own in columns if own.heading.unit}) > 1:
            wants_energy = (self.options.unit or "kWh").endswith("h")
            kept = [own for own in columns if _is_energy(own) == wants_energy]
            columns = self._keep(columns, kept, "the same load in another unit")
        return columns

    def _whole(self, columns: list[Column]) -> list[Column]:
        """One column, or parts that add up."""
        whole = [own for own in columns if not (own.heading.has(*_PARTS) or own.heading.numbered)]
        if len(whole) > 1:
            whole = [own for own in whole if own.heading.has("total") and not own.heading.unknown] or whole
        if len(whole) == 1 and (whole[0].heading.has("total") or _is_sum(whole[0], columns)):
            return self._keep(columns, whole, f"part of {whole[0]}")
        are_parts = all(own.heading.has(*_PARTS) for own in columns) and len({own.text for own in columns}) == len(
            columns
        )
        if len(columns) > 1 and not are_parts:
            raise self._unclear(columns, "which column holds the load")
        return columns

    def _unclear(self, columns: list[Column], what: str) -> BadInput:
        inward = [own for own in columns if not own.heading.has(*_OUTWARD)] or columns
        inward = sorted(inward[:9], key=lambda own: "grid" not in own.text.lower())[:3]
        exports = [word for own in columns[:8] if own.heading.has(*_OUTWARD) for word in ("--export", own.name)]
        if len(columns) == 2 == len(inward):
            exports = ["--export", inward[1].name]
        return BadInput(
            f"{self.table.at(self.table.header_line)}: cannot tell {what}, among {listed(columns)}: "
            "name the load with --value, once for each column to add, and what to subtract with --export",
            try_with=[["--value", own.name] for own in inward]
            + [["--value", own.name, *exports] for own in inward[:1] if exports],
        )


def _is_energy(column: Column) -> bool:
    return (column.heading.unit or "").endswith("h")


def _is_other(column: Column) -> bool:
    """`Outside Temp` is, but `Price Center` is a building."""
    heading = column.heading
    if heading.has("rating", "multiplier") and (heading.unit or heading.has(*_LOADS) or not heading.unknown):
        return True
    if heading.has("other") or (heading.has("remark") and not heading.unit):
        return (
            not heading.unknown
            or heading.last in ("other", "remark")
            or bool(re.search(r"[(\[]\W*[%$€£°]", column.text))
        )
    return heading.is_only("year", "month", "date", "hour", "period", "time", "length", "id", "unit") and not (
        heading.numbered or heading.unit
    )


def _is_total(column: Column) -> bool:
    return column.heading.has("total") and column.heading.is_only("total", "load")


def _is_letter(column: Column) -> bool:
    return bool(re.fullmatch(r"(?i)[a-z]|t\d", column.text))


def _is_sum(whole: Column, columns: list[Column]) -> bool:
    """Of the others, by the first rows."""
    own, *others = (sum(_roughly(each.cells)) for each in sorted(columns, key=lambda each: each is not whole))
    return not others or abs(own - sum(others)) <= 0.05 * abs(own)


def _roughly(cells: list[str]) -> list[float]:
    """Their sizes, whatever the decimal mark."""
    parts = (re.findall(r"[0-9]+", cell) or ["0"] for cell in cells)
    return [float(own[0] if len(own) == 1 else "".join(own[:-1]) + "." + own[-1]) for own in parts]


def _is_name(column: Column) -> bool:
    """Such as `Gym`, `Building 2` or `1047 (kW)`."""
    heading = column.heading
    is_number = heading.numbered and not heading.meanings
    return bool(heading.unknown) or is_number or (heading.has(*IDS, "unit") and not heading.has(*_LOADS))


def _counts_up(column: Column) -> bool:
    """By its first rows, and whatever its decimal mark."""
    if not _is_energy(column):
        return False
    counts = _roughly(column.cells[:-2])
    steps = [later - earlier for earlier, later in pairwise(counts)]
    return len(steps) > 2 and (min(steps) >= 0 or max(steps) <= 0) and min(counts) > 10 * max(map(abs, steps))
