"""Green Button XML (NAESB ESPI): an Atom feed whose entries point at each other by link."""

from dataclasses import dataclass, field
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from curtaild.files.meters.metered import Metered, Remarks
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.units import TO_KILO, UNITS

_WATT_HOURS = "72"
_SERVICES = {"1": "gas", "2": "water"}
_OTHER_UNITS = {"169": "gas (therms)", "119": "gas (cubic feet)", "42": "gas or water (cubic metres)", "128": "water"}
_FORWARD, _NET, _REVERSE = "1", "4", "19"


class _Reading(NamedTuple):
    start: float
    seconds: float
    value: float


@dataclass
class _Entry:
    own: str
    related: list[str]
    parent: str
    title: str
    kind: str
    fields: dict[str, str]
    readings: list[_Reading] = field(default_factory=list)

    def holds(self, other: "_Entry") -> bool:
        return any(link and link in (other.own, other.parent) for link in self.related) or any(
            link and other.own.startswith(link + "/") for link in (self.own, *self.related)
        )


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(element: Element) -> dict[str, str]:
    return {_name(child): (child.text or "").strip() for child in element.iter()}


def _entry(element: Element) -> _Entry | None:
    links = [(child.get("rel"), child.get("href", "").rstrip("/")) for child in element if _name(child) == "link"]
    content = next((child for child in element if _name(child) == "content"), None)
    if content is None or not len(content):
        return None
    title = next((child.text or "" for child in element if _name(child) == "title"), "")
    kind, by_rel = _name(content[0]), dict(links)
    related = [href for rel, href in links if rel == "related"]
    entry = _Entry(
        by_rel.get("self", ""),
        related,
        by_rel.get("up", ""),
        title,
        kind,
        _fields(
            next((own for own in content[0] if _name(own) == "interval"), Element(""))
            if kind == "IntervalBlock"
            else content
        ),
    )
    for reading in (_fields(child) for child in content.iter() if _name(child) == "IntervalReading"):
        start, seconds, value = (float(reading.get(name) or "nan") for name in ("start", "duration", "value"))
        seconds = float(entry.fields.get("secondsPerInterval") or "nan") if np.isnan(seconds) else seconds
        entry.readings.append(_Reading(start, seconds, value))
    return entry


def _entries(name: str, file: IO[bytes]) -> list[_Entry]:
    entries = []
    try:
        for _, element in iterparse(file):
            if _name(element) == "entry":
                entries.append(_entry(element))
                element.clear()
    except (ParseError, DefusedXmlException, ValueError, LookupError) as error:
        raise BadInput(f"{name}: not readable as Green Button XML ({error})") from None
    return [entry for entry in entries if entry]


def read_green_button(name: str, file: IO[bytes], notes: list[str]) -> Metered:
    entries, remarks = _entries(name, file), Remarks(notes=notes)

    def linked(kind: str, position: int, entry: _Entry | None, *, holder: bool = True) -> _Entry | None:
        """The entry of `kind` linked with `entry` or, in a feed with careless links, the nearest before it."""
        candidates = by_kind.get(kind, [])
        matches = [other for _, other in candidates if entry and (other.holds(entry) if holder else entry.holds(other))]
        earlier = [other for index, other in candidates if index < position]
        return next(iter(matches or earlier[-1:] or [other for _, other in candidates]), None)

    by_kind: dict[str, list[tuple[int, _Entry]]] = {}
    for index, entry in enumerate(entries):
        by_kind.setdefault(entry.kind, []).append((index, entry))
    series: dict[tuple[str, str], dict[str, list[_Reading]]] = {}
    for index, block in by_kind.get("IntervalBlock", []):
        meter = linked("MeterReading", index, block)
        point, reading_type = (linked("UsagePoint", index, meter), linked("ReadingType", index, meter, holder=False))
        about = reading_type.fields if reading_type else {}
        if reason := _unusable(point, about | block.fields):
            remarks.leave_out(reason, len(block.readings))
            continue
        flow = about.get("flowDirection") or _FORWARD
        try:
            scale = 10.0 ** int(about.get("powerOfTenMultiplier") or 0) / 1000 * (-1 if flow == _REVERSE else 1)
        except (ValueError, OverflowError):
            raise BadInput(f"{name}: a ReadingType has an impossible powerOfTenMultiplier") from None
        if stated := block.fields.get("unitOfMeasure"):  # as Duke Energy has it
            scale = TO_KILO[UNITS[stated.lower()]] * (-1 if flow == _REVERSE else 1)
        elif "uom" not in about and (unstated := "nothing states the unit, so it was taken as Wh") not in notes:
            notes.append(unstated)
        customer = point.own.rpartition("/")[2] if point else block.fields.get("servicePointId", "")
        rows = series.setdefault((customer, flow), {}).setdefault(meter.own if meter else "", [])
        rows += [_Reading(start, seconds, value * scale) for start, seconds, value in block.readings]
    if not series:
        found = " and ".join(remarks.left_out) or "no interval readings"
        raise BadInput(f"{name}: the file holds {found}; only electricity can be imported")

    customers: list[str] = []
    parts = []
    for (customer, flow), meters in series.items():
        # The same energy may come again as a net figure, or in coarser steps.
        ranked = sorted(meters.values(), key=lambda rows: rows[0].seconds if rows else np.inf)
        finest = [rows for rows in ranked if rows and not rows[0].seconds > ranked[0][0].seconds]
        kept = [row for rows in finest for row in rows] if flow == _NET or (customer, _NET) not in series else []
        remarks.leave_out("the same energy in another form", sum(map(len, ranked)) - len(kept))
        parts.append(np.column_stack([np.full(len(kept), len(customers)), np.reshape(kept, (-1, 3))]))
        customers.append(customer)
    table = np.concatenate(parts)
    whole = np.isfinite(table[:, [1, 3]]).all(1)
    remarks.leave_out("no value", int((~whole).sum()))
    channel, start, seconds, kwh = table[whole].T
    return Metered("Green Button XML", "Wh", "UTC", customers, channel.astype(int), start, kwh, remarks, seconds)


def _unusable(point: _Entry | None, about: dict[str, str]) -> str | None:
    if point and point.fields.get("kind") in _SERVICES:
        return f"{_SERVICES[point.fields['kind']]} readings"
    if about.get("unitOfMeasure", "Wh").lower() not in ("wh", "kwh", "mwh"):
        return f"readings in {quoted(about['unitOfMeasure'])}"
    if (unit := about.get("uom", _WATT_HOURS)) != _WATT_HOURS:
        return f"readings of {_OTHER_UNITS.get(unit, f'something other than energy (uom {unit})')}"
    if about.get("accumulationBehaviour") in ("1", "3", "9"):
        return "cumulative register readings"
    if (about.get("flowDirection") or _FORWARD) not in (_FORWARD, _NET, _REVERSE, "0"):
        return f"readings with flowDirection {about['flowDirection']}"
    return None
