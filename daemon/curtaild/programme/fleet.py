"""The customers, in columns. A customer's number never changes, even after it leaves the file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from itertools import chain, filterfalse
from operator import attrgetter

import numpy as np

from curtaild.arrays import OFF, Ints
from curtaild.calendar import DAY
from curtaild.kinds import Kind

EVERY_DAY = 0b1111111  # bit 0 is Monday


@dataclass(frozen=True)
class Rules:
    """What a customer agreed to."""

    min_on_s: float = 1800
    min_off_s: float = 1800
    notice_s: float = 0
    lead_s: float = 0  # it may be curtailed so long before an event
    available_from_s: float = 0  # by the wall clock; a window may run over midnight
    available_to_s: float = DAY
    available_days: float = EVERY_DAY
    max_call_s: float = np.inf
    max_events_per_day: float = np.inf
    max_events_per_month: float = np.inf
    max_per_year_s: float = np.inf
    rest_s: float = 0
    tier: float = 1
    # By the wall clock: from and until, as the day's number * DAY + seconds.
    blackouts: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True, slots=True)
class Equipment:
    """What is behind one strategy."""

    kind: Kind
    energy_kwh: float = np.inf  # what one event can draw


@dataclass(frozen=True, slots=True)
class Customer:
    claims_kw: dict[str, float]
    rules: Rules = field(default_factory=Rules)
    name: str = ""
    groups: tuple[str, ...] = ()
    max_kw: float | None = None
    equipment: Mapping[str, Equipment] | None = None  # by strategy, where that is known
    contacts: tuple[str, ...] = ()
    rate_per_kwh: float | None = None

    def __reduce__(self) -> tuple[type["Customer"], tuple[object, ...]]:
        """The default is several times slower, for a million."""
        return Customer, _FIELDS_OF_CUSTOMER(self)


_FIELDS_OF_CUSTOMER = attrgetter(*(own.name for own in fields(Customer)))


class Names:
    """Numbers for names, in the order first seen."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.names = list(names)
        self.numbers = dict(zip(self.names, range(len(self.names)), strict=True))

    def __len__(self) -> int:
        return len(self.names)

    def add(self, names: Iterable[str]) -> None:
        for name in filterfalse(self.numbers.__contains__, names):
            self.numbers[name] = len(self.names)
            self.names.append(name)

    def numbers_of(self, names: list[str]) -> dict[str, int]:
        """Adds those that are new."""
        if names == self.names:  # as at most starts; looking a million up takes over a second
            return self.numbers.copy()
        self.add(names)
        return {name: self.numbers[name] for name in names}


class Fleet:
    def __init__(
        self, enrolled: Mapping[str, Customer], ids: Names | None = None, strategies: Names | None = None
    ) -> None:
        self.ids, self.strategies = ids or Names(), strategies or Names()
        self.numbers = self.ids.numbers_of(list(enrolled))
        rows, customers, size = (np.array(list(self.numbers.values()), int), list(enrolled.values()), len(self.ids))
        self.enrolled = np.zeros(size, bool)
        self.enrolled[rows] = True

        # A customer's strategies fill its first options, each with the strategy's number and its claim.
        claims = [customer.claims_kw for customer in customers]
        strategies_in_turn = list(chain.from_iterable(claims))
        self.strategies.add(strategies_in_turn)
        counts = np.fromiter(map(len, claims), int)
        cells = np.repeat(rows, counts), np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        self.options = np.full((size, counts.max(initial=1)), OFF, np.int32)
        self.options[cells] = np.fromiter(map(self.strategies.numbers.__getitem__, strategies_in_turn), np.int32)
        self.claims_kw = np.full(self.options.shape, np.nan)
        self.claims_kw[cells] = np.fromiter(chain.from_iterable(map(dict.values, claims)), float)

        self.names: dict[int, str] = {}
        self.contacts: dict[int, tuple[str, ...]] = {}
        self.rates: dict[int, float] = {}
        self.kinds = np.full(self.options.shape, Kind.UNKNOWN, np.int8)
        self.energy_kwh = np.full(self.options.shape, np.inf, np.float32)
        self.max_kw = np.full(size, np.inf)
        members: dict[str, list[int]] = {}
        for row, customer in zip(self.numbers.values(), customers, strict=True):
            self._take_particulars(row, customer)
            for group in customer.groups:
                members.setdefault(group, []).append(row)
        self.groups = {group: np.unique(listed) for group, listed in members.items()}

        # Few sets of rules differ, so each is kept once. Hashing them all is slow, so shared objects are found first.
        rules = [customer.rules for customer in customers]
        terms: dict[Rules, int] = {}
        shared = dict(zip(map(id, rules), rules, strict=True))
        numbers = {key: terms.setdefault(own, len(terms)) for key, own in shared.items()}
        self.terms_of = np.zeros(size, np.int32)
        self.terms_of[rows] = np.fromiter(map(numbers.__getitem__, map(id, rules)), np.int32)
        self.terms = list(terms) or [Rules()]

    def _take_particulars(self, row: int, customer: Customer) -> None:
        if customer.name:
            self.names[row] = customer.name
        if customer.contacts:
            self.contacts[row] = customer.contacts
        if customer.rate_per_kwh is not None:
            self.rates[row] = customer.rate_per_kwh
        if customer.max_kw:
            self.max_kw[row] = customer.max_kw
        if customer.equipment:
            for strategy, equipment in customer.equipment.items():
                option = list(customer.claims_kw).index(strategy)
                self.kinds[row, option], self.energy_kwh[row, option] = equipment.kind, equipment.energy_kwh

    def __len__(self) -> int:
        return len(self.enrolled)

    def rule(self, name: str) -> np.ndarray:
        """One field of Rules, for every customer."""
        return np.array([getattr(rules, name) for rules in self.terms], float)[self.terms_of]

    def members(self, group: str | None, names: Iterable[str] | None = None) -> Ints:
        """Everyone, or those in any of the groups that `|` separates. With `names`, only those among them."""
        if group is None:
            members = np.flatnonzero(self.enrolled)
        else:
            members = np.unique(np.concatenate([self.groups.get(name, np.empty(0, int)) for name in group.split("|")]))
        if names is None:
            return members
        return members[np.isin(members, [self.numbers[name] for name in names if name in self.numbers])]

    def option_of(self, customers: Ints, strategies: Ints) -> Ints:
        """Which of its options each customer has under that strategy number, or OFF."""
        matches = (self.options[customers] == strategies[:, None]) & (strategies != OFF)[:, None]
        return np.where(matches.any(1), matches.argmax(1), OFF)
