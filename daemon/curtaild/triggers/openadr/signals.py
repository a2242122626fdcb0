"""What the values of an event's signals ask for, in either version."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from curtaild.mqtt.schemas import MOST_TARGET_KW
from curtaild.parsing.errors import quoted
from curtaild.triggers.openadr.settings import Ven

Meaning = Literal["cap", "relative", "level", "price", "alert"]
_MOST_REASONS = 5


class Unsupported(ValueError):
    """A valid signal that we do not act on, and will not guess at."""


class Step(NamedTuple):
    start: int
    end: int
    kw: float  # a reduction, or a limit


class Signal(NamedTuple):
    name: str
    meaning: Meaning
    scale: float = 1.0  # to kW, or to a price for a kWh

    def goal_kw(self, value: object, settings: Ven) -> float:
        if self.meaning == "alert":
            return _level_kw(settings.alert_levels[self.name], settings)
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
            raise ValueError(f"the value {quoted(value)} is not a number")
        if self.meaning == "price":
            level = bisect_right(settings.price_levels, round(value * self.scale, 9))
            return _level_kw(level, settings) if level else 0.0
        if self.meaning == "level":
            return _level_kw(value, settings)
        kw = value * self.scale * (-1 if self.meaning == "relative" and settings.shed_sign == "negative" else 1)
        if self.meaning == "relative" and kw < 0:
            raise Unsupported(
                f"the relative setpoint {value:g} asks for more load, as shed_sign is {settings.shed_sign}"
            )
        if abs(kw) > MOST_TARGET_KW:
            raise ValueError(f"{kw:g} kW is beyond the limit of {MOST_TARGET_KW:,}")
        return kw + 0.0


def _level_kw(level: float, settings: Ven) -> float:
    if level not in range(len(settings.levels_kw)) and level != 0:
        raise Unsupported(f"levels_kw has no entry for SIMPLE level {level:g}")
    return settings.levels_kw[int(level)] if settings.levels_kw else 0


def price_signal(name: str, per_kwh: float | None, unit: str, currency: str | None, settings: Ven) -> Signal:
    """`per_kwh` turns the price into one for a kWh, if its `unit` is one of energy."""
    if not settings.price_levels:
        raise Unsupported(f"the signal {quoted(name)} is not supported without price_levels")
    if per_kwh is None:
        raise Unsupported(f"a price in {quoted(unit)} is not supported, only for a kWh")
    if currency and settings.price_currency and currency.upper() != settings.price_currency.upper():
        raise Unsupported(f"its price is in {quoted(currency)}, and price_currency is {settings.price_currency}")
    return Signal(name, "price", per_kwh)


@dataclass
class Gathered:
    """The steps of all of one event's signals, and why any were left aside."""

    steps: dict[Meaning, list[Step]] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)

    def add(self, meaning: Meaning, steps: list[Step]) -> None:
        self.steps.setdefault(meaning, []).extend(steps)

    def leave_aside(self, reason: object) -> None:
        if str(reason) not in self.ignored and len(self.ignored) < _MOST_REASONS:
            self.ignored.append(str(reason))

    def of(self, *meanings: Meaning) -> list[Step]:
        return [step for meaning in meanings for step in self.steps.get(meaning, [])]
