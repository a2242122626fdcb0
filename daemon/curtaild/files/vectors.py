"""Curtailment vectors for `curtaild plan`: `customer,strategy,kw_1,…,kw_T`."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from curtaild.arrays import OFF, Floats, Ints
from curtaild.files.headings import key
from curtaild.files.tables import first_row_that, open_table
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import from_cell

_INTERVAL = re.compile(r"kw_?(\d+)")


class Selected(NamedTuple):
    customer: str
    strategy: str
    mean_kw: float


@dataclass(frozen=True)
class Vectors:
    customers: list[str]
    strategies: list[list[str]]  # by customer
    kw: Floats  # customers x strategies x intervals
    notes: list[str]
    path: Path

    def pinned(self, pairs: Iterable[str]) -> Ints:
        """Each customer's strategy, or OFF, from `CUSTOMER=STRATEGY` texts."""
        running = np.full(len(self.customers), OFF)
        for pair in pairs:
            customer, _, strategy = pair.rpartition("=")
            row = self.customers.index(customer) if customer in self.customers else None
            if row is None or strategy not in self.strategies[row]:
                raise BadInput(f"--pin: {quoted(pair)} is not a CUSTOMER=STRATEGY of {self.path}")
            running[row] = self.strategies[row].index(strategy)
        return running

    def barred(self, customers: Collection[str]) -> list[int]:
        if unknown := set(customers) - set(self.customers):
            raise BadInput(f"--bar: {self.path} has no customer {quoted(min(unknown))}")
        return [self.customers.index(customer) for customer in customers]

    def selected(self, options: Ints) -> list[Selected]:
        return [
            Selected(self.customers[row], self.strategies[row][option], float(self.kw[row, option].mean()))
            for row, option in enumerate(options.tolist())
            if option != OFF
        ]


def _is_header(row: list[str]) -> bool:
    keys = list(map(key, row))
    return "customer" in keys and "strategy" in keys and any(map(_INTERVAL.fullmatch, keys))


def read_vectors(path: Path, dialect: Dialect) -> Vectors:
    numbers: dict[str, int] = {}
    strategies: list[list[str]] = []
    owners, options, parts, faults = [], [], [], []
    with open_table(
        path, first_row_that(_is_header), "the columns customer, strategy, kw_1, kw_2 and so on", dialect
    ) as table:
        steps = sorted(
            (int(match[1]), column) for column, name in enumerate(table.keys) if (match := _INTERVAL.fullmatch(name))
        )
        labels = [label for label, _ in steps]
        if labels != list(range(min(labels), min(labels) + len(labels))):
            raise BadInput(f"{table.at(table.header_line)}: the columns kw_1, kw_2 and so on skip or repeat a number")
        for chunk in table.chunks():
            cells = [chunk.columns[column] for _, column in steps]
            kw = table.numbers.read(list(chain(*cells)), chunk.lines * len(steps)).reshape(len(steps), -1).T
            parts.append(kw)
            for row, step in np.argwhere(~(np.abs(kw) < 1e12)).tolist():
                # A row with no figures at all stands for a strategy that the customer lacks.
                if any(column[row].strip() for column in cells):
                    faults.append(
                        f"{table.at(chunk.lines[row])}: kw_{labels[step]}: "
                        f"{quoted(cells[step][row])} is not a number of kW"
                    )
            names = (map(from_cell, chunk.columns[table.keys.index(column)]) for column in ("customer", "strategy"))
            for line, customer, strategy in zip(chunk.lines, *names, strict=True):
                owner = numbers.setdefault(customer, len(numbers))
                if owner == len(strategies):
                    strategies.append([])
                if not customer or not strategy:
                    faults.append(f"{table.at(line)}: the customer or the strategy is empty")
                elif strategy in strategies[owner]:
                    faults.append(
                        f"{table.at(line)}: customer {quoted(customer)} has the strategy {quoted(strategy)} twice"
                    )
                owners.append(owner)
                options.append(len(strategies[owner]))
                strategies[owner].append(strategy)
    if faults := faults + table.overlong_faults():
        raise BadInput(*faults)
    kw = np.full((len(numbers), max(options, default=0) + 1, len(steps)), np.nan)
    done = 0
    for part in parts:
        kw[owners[done : done + len(part)], options[done : done + len(part)]] = part
        done += len(part)
    return Vectors(list(numbers), strategies, kw, table.notes, path)
