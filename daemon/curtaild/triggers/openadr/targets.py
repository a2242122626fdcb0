"""From a VTN's targets to our customers. Each sort of target narrows, and none is ever widened."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum

from curtaild.arrays import Ints
from curtaild.parsing.errors import quoted
from curtaild.programme.fleet import Fleet
from curtaild.triggers.openadr.settings import Ven


class Mismatch(ValueError):
    """The targets mean none of our customers."""


class Sort(Enum):
    """What a target may be the name of, where no setting says."""

    GROUP = "group"
    RESOURCE = "resource"
    UNTYPED = "target"  # a group, a customer or the VEN
    OTHER = "place or asset"


@dataclass(frozen=True)
class Scope:
    """As in a trigger. The default is the whole fleet."""

    group: str | None = None
    customers: tuple[str, ...] | None = None
    unresolved: tuple[str, ...] = field(default=(), compare=False)  # other VENs' names, or else sites that we lack

    def members(self, fleet: Fleet) -> Ints:
        return fleet.members(self.group, self.customers)

    def within(self, other: "Scope", fleet: Fleet) -> "Scope":
        if self == other:
            return replace(self, unresolved=self.unresolved + other.unresolved)
        if Scope() in (self, other):
            return other if self == Scope() else self
        theirs = set(other.members(fleet).tolist())
        both = [member for member in self.members(fleet).tolist() if member in theirs]
        if not both:
            raise Mismatch("no customer is in all of its targets")
        return _of_members(both, fleet)


def _of_members(members: Iterable[int], fleet: Fleet) -> Scope:
    return Scope(customers=tuple(sorted(fleet.ids.names[member] for member in members)))


def resolve(sort: Sort, names: list[str], settings: Ven, fleet: Fleet) -> Scope:
    """The customers that any of these names means. Names that mean none may be another VEN's."""
    groups, customers, whole, unknown = set[str](), set[str](), False, list[str]()
    for name in names:
        if name in settings.groups:
            groups.add(settings.groups[name])
        elif name in settings.resources:
            customers.add(settings.resources[name])
        elif name in fleet.groups and sort in (Sort.GROUP, Sort.UNTYPED):
            groups.add(name)
        elif name in fleet.numbers and sort in (Sort.RESOURCE, Sort.UNTYPED):
            customers.add(name)
        elif name in settings.targets or (name == settings.ven_name and sort is Sort.UNTYPED):
            whole = True
        else:
            unknown.append(name)
    # Untyped, the VEN's own target beside a group's is how a VTN says "this VEN's part of that group".
    if whole and not (sort is Sort.UNTYPED and (groups or customers)):
        return Scope(unresolved=tuple(unknown) if sort is Sort.UNTYPED else ())
    in_groups = Scope("|".join(sorted(groups)))
    members = {*in_groups.members(fleet).tolist(), *fleet.members(None, customers).tolist()}
    if not members:
        listed = ", ".join(map(quoted, names[:5]))
        raise Mismatch(f"the {sort.value} {listed} means none of our customers: see targets, groups and resources")
    return _of_members(members, fleet) if customers else in_groups


def narrowed(targets: Iterable[tuple[Sort, list[str]]], settings: Ven, fleet: Fleet) -> Scope:
    """Those whom every sort of target means."""
    scope = Scope()
    for sort, names in targets:
        scope = scope.within(resolve(sort, names, settings, fleet), fleet)
    return scope
