"""Read a source's fields from one message."""

import math
from typing import Any

from curtaild.calendar import HOUR, MINUTE
from curtaild.devices.intake import Intake
from curtaild.devices.meter import Meter
from curtaild.devices.payloads import ABSENT, find, flag_in, follow, has_power_marker, numbers_in, place_of
from curtaild.devices.witnesses import Said
from curtaild.parsing.errors import quoted
from curtaild.parsing.units import TO_KILO


class Fields:
    """A field that is no reading spoils only itself."""

    def __init__(self, meter: Meter, document: Any, moment: float, intake: Intake) -> None:
        self._meter, self._source, self._document, self._moment = meter, meter.source, document, moment
        self._fresh_s = meter.source.hold_minutes * MINUTE if meter.source.on_change else intake.hold_s
        self.faults: list[str] = []
        self.power_is_faulty = False
        self.is_partial = False  # it has some of the values that are added up, and the others have not been heard

    def said(self) -> Said:
        source, kw, kwh, export_kwh = self._source, None, None, None
        if source.power:
            kw = self._sum(source.power, is_power=True)
            export_kw = self._sum(source.export_power, is_power=True) if source.export_power else 0
            self.power_is_faulty = kw is None and bool(self.faults)
            if kw == 0 and export_kw is None:  # it may be exporting
                kw, self.is_partial = None, True
            elif kw is not None:
                kw = (kw - (export_kw or 0)) * TO_KILO[source.power_unit or "kW"] * source.scale
        if source.energy:
            per_kwh = TO_KILO[source.energy_unit or "kWh"] * abs(source.scale)
            counts = (self._sum(paths, is_power=False) for paths in (source.energy, source.export_energy))
            kwh, export_kwh = (None if count is None else count * per_kwh for count in counts)
        holder = self._holder() if source.voltage or source.current or source.counter or source.state else None
        if not isinstance(holder, dict):
            return Said(kw, kwh, export_kwh, None, None, None, None)
        volts, amperes = _beside(holder, source.voltage), _beside(holder, source.current)
        counter = _beside(holder, source.counter)
        return Said(
            kw,
            kwh,
            export_kwh,
            None if counter is None else sum(counter) * TO_KILO[source.counter_unit] * abs(source.scale),
            None if volts is None else len(volts) - volts.count(0),
            None if amperes is None else any(amperes),
            flag_in(find(holder, source.state)) if source.state else None,
        )

    def _sum(self, paths: str | tuple[str, ...] | None, *, is_power: bool) -> float | None:
        """The values of a list of paths may come in separate messages."""
        if not paths:
            return None
        if isinstance(paths, str):
            return self._value(paths, is_power)
        terms, heard = self._meter.terms, False
        for path in paths:
            if (value := self._value(path, is_power)) is not None:
                terms[path], heard = (self._moment, value), True
            elif self._source.on_change and path in terms:
                terms[path] = (self._moment, terms[path][1])
        fresh_s = self._fresh_s if is_power else max(self._fresh_s, 1.5 * HOUR)
        known = [terms[path][1] for path in paths if path in terms and abs(self._moment - terms[path][0]) <= fresh_s]
        self.is_partial |= heard and len(known) < len(paths)
        return sum(known) if heard and len(known) == len(paths) else None

    def _value(self, path: str, is_power: bool) -> float | None:
        if (value := find(self._document, path)) is ABSENT:
            return None
        numbers, markers = numbers_in(value), self._source.error_values
        is_marker = (markers and any(each in markers for each in numbers)) or (is_power and has_power_marker(numbers))
        if is_marker or math.isnan(sum(numbers)):
            self.faults.append(f"{quoted(value)} is not a reading")
            self._meter.terms.pop(path, None)
            return None
        return sum(numbers)

    def _holder(self) -> Any:
        """The object that holds the value, or did last. None where several paths are added up."""
        paths, meter = self._source.power or self._source.energy, self._meter
        if isinstance(paths, str) and (place := place_of(self._document, paths)) is not None:
            meter.place = place
        return None if meter.place is None else follow(self._document, meter.place)


def _beside(holder: dict[str, Any], path: str | None) -> list[float] | None:
    if not path or (value := find(holder, path)) is ABSENT:
        return None
    numbers = numbers_in(value)
    return None if math.isnan(sum(numbers)) else numbers
