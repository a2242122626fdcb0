"""The customers file: one row for each customer and strategy."""

import difflib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from sys import intern

from pydantic import ValidationError

from curtaild.files import equipment
from curtaild.files.headings import Heading, key, read_heading
from curtaild.files.rule_settings import RuleSettings, blackouts_of
from curtaild.files.tables import Chunk, Table, first_row_that, open_table
from curtaild.parsing.dialect import Dialect
from curtaild.parsing.errors import BadConfig, BadInput, described, quoted
from curtaild.parsing.ids import checked_id, from_cell, from_cells, look_alikes
from curtaild.programme.fleet import Customer, Equipment, Rules

MOST_STRATEGIES = 16
MOST_KW = 1e9
_REQUIRED = ("customer", "strategy", "expected_kw")
_TEXT_RULES = ("available_hours", "available_days", "blackouts")
_OF_CUSTOMER = ("name", "group", "max_kw", "contacts", "rate_per_kwh", *RuleSettings.model_fields)
_OF_ROW = ("relay", "relay_device", "relay_channel")
_KNOWN = (*_REQUIRED, *_OF_CUSTOMER, *_OF_ROW, *equipment.COLUMNS, "note")
_SPELT_OUT = [name for name in _KNOWN if name not in ("note", "contacts", "rate_per_kwh", *equipment.COLUMNS)]
_CLAIM_WORDS = {"expected", "shed", "reduction", "curtailment", "claim", "claimed", "nominated", "committed"}


@dataclass
class Enrolment:
    customers: dict[str, Customer]
    relay_cells: dict[tuple[str, str], tuple[str, dict[str, str]]]  # by customer and strategy: place, cells
    notes: list[str]


@dataclass(slots=True)
class _Entry:
    claims_kw: dict[str, float] = field(default_factory=dict)
    stated: dict[str, tuple[int, str | float]] | None = None  # by column: line, value
    equipment: dict[str, Equipment] | None = None


def read_customers(path: Path, dialect: Dialect, defaults: RuleSettings) -> Enrolment:
    try:
        with open_table(path, first_row_that(_is_header), "the columns " + ", ".join(_REQUIRED), dialect) as table:
            return _Reader(table, defaults).read()
    except BadInput as error:
        raise BadConfig(*error.faults) from None


def _column_names(header: list[str]) -> list[str]:
    """Our name for each column. An ordinary heading stands in for one of ours that is not there."""
    names, headings = list(map(key, header)), list(map(read_heading, header[:100]))
    tests: list[tuple[str, Callable[[Heading], bool]]] = [
        *(("customer", partial(_is_id, meaning)) for meaning in ("customer", "site", "account", "meter", "id")),
        ("customer", lambda own: own.is_only("customer", "site", "name")),
        ("name", lambda own: own.has("name") and own.is_only("customer", "site", "name")),
        ("strategy", lambda own: own.has("strategy") and own.is_only("strategy", "id", "name")),
        ("expected_kw", lambda own: own.unit == "kW" and set(own.unknown) <= _CLAIM_WORDS and own.meanings <= {"load"}),
    ]
    for ours, fits in tests:
        found = [at for at, own in enumerate(headings) if fits(own) and names[at] not in _KNOWN]
        if ours not in names and len(found) == 1 and (ours != "expected_kw" or headings[found[0]].unknown):
            names[found[0]] = ours
    return names


def _is_id(meaning: str, heading: Heading) -> bool:
    return heading.has(meaning) and heading.is_only(meaning, "id")


def _is_header(row: list[str]) -> bool:
    return set(_REQUIRED) <= set(_column_names(row))


class _Reader:
    def __init__(self, table: Table, defaults: RuleSettings) -> None:
        self.table, self.names = table, _column_names(table.header)
        self.defaults = defaults.model_dump(include=set(RuleSettings.model_fields))
        self.entries: dict[str, _Entry] = {}
        self.result = Enrolment({}, {}, table.notes)
        self.faults: list[tuple[int, str]] = []
        self.unknown_kinds: dict[str, int] = {}  # the first line of each
        self.rules_for = cache(self._rules_for)

    def read(self) -> Enrolment:
        table = self.table
        self._check_header()
        for chunk in table.chunks():
            self._take(chunk)
        for name, entry in self.entries.items():
            self.result.customers[name] = self._customer(entry)
        faults = [f"{table.at(line)}: {words}" for line, words in sorted(self.faults)] + table.overlong_faults()
        if faults or not self.entries:
            raise BadInput(*faults or [f"{table.name}: there are no customers below the header"])
        table.notes += [f"{table.name}: {words}" for words in look_alikes(self.entries)[:20]]
        table.notes += [
            f"{table.at(line)}: the kind {quoted(text)} is none of {equipment.KIND_WORDS}, so it is not used"
            for text, line in list(self.unknown_kinds.items())[:20]
        ]
        return self.result

    def _check_header(self) -> None:
        table = self.table
        if "energy_kwh" in self.names and "kind" not in self.names:
            table.notes.append(f"{table.name}: the column energy_kwh is not used without a column kind")
        for heading, name in zip(table.header, self.names, strict=True):
            if name in _KNOWN and name != "note" and self.names.count(name) > 1:
                self.faults.append((table.header_line, f"the column {name} comes twice"))
            elif name and name not in _KNOWN:
                # A misspelt rule must not be taken for a note of the user's own.
                if close := difflib.get_close_matches(name, _SPELT_OUT, 1, 0.82):
                    self.faults.append(
                        (table.header_line, f"unknown column {quoted(heading)}; did you mean {close[0]}?")
                    )
                else:
                    table.notes.append(f"{table.name}: the column {quoted(heading)} is not used")

    def _take(self, chunk: Chunk) -> None:
        cells, lines = dict(zip(self.names, chunk.columns, strict=True)), chunk.lines
        names, strategies = from_cells(cells["customer"]), from_cells(cells["strategy"])
        claims = self.table.numbers.read(cells["expected_kw"], lines).tolist()
        for line, name, strategy, kw, text in zip(lines, names, strategies, claims, cells["expected_kw"], strict=True):
            try:
                self._claim(name, intern(strategy), kw, text)
            except ValueError as error:
                self.faults.append((line, str(error)))
        for column in (column for column in _OF_CUSTOMER if column in cells):
            is_text = column in ("name", "group", "contacts", *_TEXT_RULES)
            values = from_cells(cells[column]) if is_text else self.table.numbers.read(cells[column], lines).tolist()
            for line, name, value, text in zip(lines, names, values, cells[column], strict=True):
                if text.strip() and name in self.entries:
                    self._state(self.entries[name], column, line, value, text)
        if "kind" in cells:
            self._take_equipment(names, cells, lines)
        if columns := [column for column in _OF_ROW if column in cells]:
            for row, line in enumerate(lines):
                if given := {column: cells[column][row].strip() for column in columns if cells[column][row].strip()}:
                    self.result.relay_cells[names[row], from_cell(cells["strategy"][row])] = (
                        self.table.at(line),
                        given,
                    )

    def _take_equipment(self, names: list[str], cells: Mapping[str, Sequence[str]], lines: Sequence[int]) -> None:
        energy_texts = cells.get("energy_kwh", [""] * len(lines))
        energies_kwh = self.table.numbers.read(energy_texts, lines).tolist()
        for row, (line, name, kind_text) in enumerate(zip(lines, names, cells["kind"], strict=True)):
            try:
                own = equipment.equipment_of(kind_text, energy_texts[row], energies_kwh[row])
            except ValueError as error:
                self.faults.append((line, str(error)))
                continue
            if own and (entry := self.entries.get(name)):
                entry.equipment = (entry.equipment or {}) | {from_cell(cells["strategy"][row]): own}
            elif own is None and kind_text.strip():
                self.unknown_kinds.setdefault(kind_text.strip(), line)

    def _claim(self, name: str, strategy: str, kw: float, text: str) -> None:
        if (entry := self.entries.get(name)) is None:
            try:
                entry = self.entries[checked_id(name)] = _Entry()
            except ValueError as error:
                raise ValueError(f"customer: {error}") from None
        if not strategy or not strategy.isprintable():
            raise ValueError("strategy: a name is required, with no control characters")
        if not 0 <= kw <= MOST_KW:
            raise ValueError(f"expected_kw: {quoted(text)} is not a number of kW, 0 or more")
        if strategy in entry.claims_kw:
            raise ValueError(f"customer {quoted(name)} has the strategy {quoted(strategy)} twice")
        if len(entry.claims_kw) == MOST_STRATEGIES:
            raise ValueError(f"a customer may have at most {MOST_STRATEGIES} strategies")
        entry.claims_kw[strategy] = kw

    def _state(self, entry: _Entry, column: str, line: int, value: str | float, text: str) -> None:
        if (
            (isinstance(value, float) and math.isnan(value))
            or (column == "max_kw" and float(value) <= 0)
            or (column == "rate_per_kwh" and not 0 <= float(value) <= MOST_KW)
        ):
            self.faults.append((line, f"{column}: {quoted(text)} is not a usable number"))
            return
        entry.stated = entry.stated or {}
        first_line, first = entry.stated.setdefault(column, (line, value))
        if first != value:
            self.faults.append((line, f"{column}: differs from line {first_line}, but a customer has only one"))

    def _rules_for(self, own: tuple[tuple[str, str | float], ...]) -> Rules:
        rules = RuleSettings(**self.defaults | dict(own)).rules()
        of_all = blackouts_of(self.defaults["blackouts"])  # a customer's own add to these
        return replace(rules, blackouts=tuple(sorted({*rules.blackouts, *of_all})))

    def _customer(self, entry: _Entry) -> Customer:
        if entry.stated is None:
            return Customer(entry.claims_kw, self.rules_for(()), equipment=entry.equipment)
        stated = {column: value for column, (_, value) in entry.stated.items()}
        name, groups, max_kw = (str(stated.pop("name", "")), str(stated.pop("group", "")), stated.pop("max_kw", None))
        contacts, rate = str(stated.pop("contacts", "")), stated.pop("rate_per_kwh", None)
        try:
            rules = self.rules_for(tuple(stated.items()))
        except ValidationError as error:
            for (column, *_), words in described(error):
                line, _ = entry.stated[str(column)]
                self.faults.append((line, f"{column}: {words}"))
            rules = Rules()
        listed = tuple(group.strip() for group in groups.replace(";", "|").split("|") if group.strip())
        return Customer(
            claims_kw=entry.claims_kw,
            rules=rules,
            name=name,
            groups=listed,
            max_kw=None if max_kw is None else float(max_kw),
            equipment=entry.equipment,
            contacts=_contacts_of(contacts),
            rate_per_kwh=None if rate is None else float(rate),
        )


def _contacts_of(text: str) -> tuple[str, ...]:
    """Commas, semicolons and spaces part them too, but not within a URL or a phone number."""
    found: list[str] = []
    for part in text.split("|"):
        joined = re.sub(r"\+\d[\d ().-]*\d(?![\d ().-]*[\w@])", lambda number: re.sub(r"[^\d+]", "", number[0]), part)
        for word in (part if "://" in part else joined).split():
            found += [word.rstrip(",;")] if "://" in word else re.split("[,;]", word)
    return tuple(dict.fromkeys(filter(None, found)))
