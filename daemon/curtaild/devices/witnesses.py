"""What a device says beside its power, and whether that speaks against it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from curtaild.metering.readings import Doubt


class Said(NamedTuple):
    """One message, with the source's units and scale applied. None for what it does not say."""

    kw: float | None
    kwh: float | None
    export_kwh: float | None
    counter_kwh: float | None
    live_phases: int | None
    has_current: bool | None
    is_on: bool | None


@dataclass
class Witnesses:
    """It is stored, under these names."""

    offline: list[str] = field(default_factory=list)  # the topics that say so
    is_on: bool | None = None
    live_phases: int = 0  # the most that it has had
    measures_current: bool = False
    voltage_is_mute: bool = False  # it has shown power at 0 V, and never a voltage
    relay_is_apart: bool = False  # its counter has run while it was off
    last_values: list[float | None] = field(default_factory=list)
    last_kw: float | None = None
    count_when_off: float | None = None
    moves_when_off: int = 0

    def standing(self) -> tuple[object, ...]:
        """That which seldom changes."""
        return (
            len(self.offline),
            self.is_on,
            self.live_phases,
            self.measures_current,
            self.voltage_is_mute,
            self.relay_is_apart,
        )

    def is_cached(self, said: Said) -> bool:
        """A gateway repeats what an offline device last said. A value that changes shows that it lives."""
        values = [said.kw, said.kwh, said.export_kwh, said.counter_kwh]
        if any(value is not None for value in values):
            if self.last_values and values != self.last_values:
                self.offline = []
            self.last_values = values
        return bool(self.offline)

    def against(self, said: Said, kw: float | None, standby_kw: float, *, shed_by_us: bool) -> Doubt | None:
        """`kw` is what the message says, or what still holds."""
        repeated = said.kw is None or self.last_kw in (None, said.kw)
        draws = kw is not None and abs(kw) > standby_kw
        self._learn(said, draws=draws)
        no_current = said.kw is not None and said.has_current is False and self.measures_current
        if draws and self._has_no_power(said, repeated=repeated, no_current=no_current):
            return Doubt.POWER_WHILE_OFF
        # Many plugs measure behind their relay, and so show 0 V while they are off.
        is_off = shed_by_us if self.is_on is None else not self.is_on
        if said.live_phases is None or is_off or self.voltage_is_mute:
            return None
        is_dead = not kw if said.live_phases == 0 else said.live_phases < self.live_phases
        return Doubt.NO_VOLTAGE if is_dead else None

    def _has_no_power(self, said: Said, *, repeated: bool, no_current: bool) -> bool:
        is_off = self.is_on is False and not self.relay_is_apart
        if no_current:  # a gateway may have the current from a cache, too
            return is_off or repeated
        if said.is_on is False:
            return is_off and (repeated or not said.has_current)
        # Said elsewhere, off may be about one relay of several.
        return is_off and repeated and said.counter_kwh is not None

    def _learn(self, said: Said, *, draws: bool) -> None:
        self.is_on = self.is_on if said.is_on is None else said.is_on
        self.last_kw = self.last_kw if said.kw is None else said.kw
        self.live_phases = max(self.live_phases, said.live_phases or 0)
        self.voltage_is_mute = not self.live_phases and (self.voltage_is_mute or (draws and said.live_phases == 0))
        self.measures_current |= bool(said.has_current)
        if self.is_on is not False:
            self.count_when_off, self.moves_when_off = None, 0
        elif said.counter_kwh is not None:  # its first move may be what was used before
            self.moves_when_off += self.count_when_off not in (None, said.counter_kwh)
            self.count_when_off = said.counter_kwh
            self.relay_is_apart |= draws and self.moves_when_off > 1
