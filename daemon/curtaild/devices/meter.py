"""One meter of a source: its messages become readings, or doubts where they speak against each other."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from curtaild.calendar import MINUTE
from curtaild.devices.clocks import MeterClock
from curtaild.devices.holding import Counted, Hold
from curtaild.devices.intake import Intake
from curtaild.devices.settings import Source
from curtaild.devices.witnesses import Said, Witnesses
from curtaild.metering.readings import MARK, MEAN, REGISTER, SAMPLE, Doubt

MOST_CHANNELS = 100
_STANDBY_KW = 0.025  # a plug's own use, and what rounds to 0 A
_MOST_VOIDED_S = 24 * 60 * MINUTE


class Channels(NamedTuple):
    """How many series add up to a customer's load."""

    power: int
    energy: int


@dataclass
class Meter:
    """One device, or one part of it."""

    source: Source
    customer: str
    device: str
    channel: int
    key: str  # under which it is remembered
    payload: bytes = b""
    clock: MeterClock = field(default_factory=MeterClock)
    hold: Hold = field(default_factory=Hold)
    terms: dict[str, tuple[float, float]] = field(default_factory=dict)  # by path: the time and value last heard
    witnesses: Witnesses = field(default_factory=Witnesses)
    place: list[str] | None = None  # the keys of the object that held its value last
    suspect_since: float | None = None  # its counter outran its power once
    noted: dict[Doubt, float] = field(default_factory=dict)  # the interval in which each was last marked

    def memory(self) -> dict[str, Any]:
        """What a restart must not lose. These names are stored. It is no copy, so store it soon."""
        parts = {"hold": vars(self.hold), "clock": vars(self.clock), "witnesses": vars(self.witnesses)}
        return parts | {"terms": self.terms, "place": self.place}

    def standing(self) -> tuple[object, ...]:
        """That part of its memory which seldom changes."""
        return *self.witnesses.standing(), round(self.clock.behind_s / MINUTE), len(self.clock.undecided)

    def recall(self, memory: dict[str, Any]) -> None:
        self.hold, self.clock = Hold(**memory["hold"]), MeterClock(**memory["clock"])
        self.witnesses, self.place = Witnesses(**memory["witnesses"]), memory["place"]
        self.terms = {path: (moment, value) for path, (moment, value) in memory["terms"].items()}

    def mark(self, doubt: Doubt, moment: float, intake: Intake) -> None:
        intake.rows.append((intake.number(self.customer), moment, doubt, 0, MARK, self.channel, 1, 1))

    def take_back(self, moment: float, intake: Intake) -> None:
        for channel in (self.channel, MOST_CHANNELS + self.channel)[: 1 + bool(self.source.export_energy)]:
            intake.rows.append((intake.number(self.customer), moment, Doubt.MISDATED, 0, MARK, channel, 1, 1))
        self.hold.drop()

    def note(self, doubt: Doubt, moment: float, intake: Intake) -> None:
        """For a doubt that changes no mean, one mark in an interval is enough."""
        if self.noted.get(doubt) != (interval := moment // intake.interval_s):
            self.noted[doubt] = interval
            self.mark(doubt, moment, intake)

    def lose(self, doubt: Doubt, moment: float | None, intake: Intake) -> None:
        """Nothing that it said before holds any longer."""
        self.hold.drop()
        self.terms.clear()
        if moment is not None:
            self.mark(doubt, moment, intake)

    def contradiction(self, said: Said, *, shed_by_us: bool) -> Doubt | None:
        """Why a message cannot be believed."""
        if not self.source.skip_repeats:  # no cache stands between, so it lives
            self.witnesses.offline = []
        elif self.witnesses.is_cached(said):
            return Doubt.OFFLINE
        kw = self.hold.kw if said.kw is None and self.source.on_change else said.kw
        return self.witnesses.against(said, kw, _STANDBY_KW * abs(self.source.scale), shed_by_us=shed_by_us)

    def hear_availability(self, topic: str, now: float | None, intake: Intake, *, online: bool, aged: bool) -> None:
        offline = self.witnesses.offline
        if online:
            self.witnesses.offline = [each for each in offline if each != topic]
            self.hold.sure &= aged  # it has just come back, whether or not it was missed
        elif topic not in offline:
            offline.append(topic)
            intake.faults["offline"] += 1
            if self.source.on_change:  # other meters' samples stand by themselves: some sleep between them
                self.lose(Doubt.OFFLINE, now, intake)

    def take(self, said: Said, moment: float, channels: Channels, intake: Intake) -> bool:
        """False if that gave no reading."""
        source, number, before = self.source, intake.number(self.customer), len(intake.rows)
        kind, seconds = (MEAN, source.seconds) if source.seconds else (SAMPLE, intake.hold_s)
        for at, kw in self._power(said, moment, intake):
            intake.rows.append((number, at, kw, seconds, kind, self.channel, channels.power, 1))
        if not source.energy:
            return len(intake.rows) > before
        sign = 1 if source.scale > 0 else -1
        for kwh, channel, own in (
            (said.kwh, self.channel, sign),
            (said.export_kwh, MOST_CHANNELS + self.channel, -sign),
        ):
            if kwh is not None:
                intake.rows.append((number, moment, kwh, 0, REGISTER, channel, channels.energy, own))
        return len(intake.rows) > before

    def _power(self, said: Said, moment: float, intake: Intake) -> list[tuple[float, float]]:
        """Times and kW. A value that is reported on change is filled in once a message shows that the meter lived."""
        source, hold = self.source, self.hold
        stated = [] if said.kw is None else [(moment, said.kw)]
        if source.seconds or (moment < hold.heard and hold.kw is not None):
            return stated
        count_kwh = said.kwh if said.counter_kwh is None else said.counter_kwh
        counted, unheard_s = hold.check(moment, said.kw, count_kwh), moment - hold.heard
        if counted is Counted.MORE and not source.energy:  # where it is a register too, that has the last word
            self._dispute(moment, said.kw, intake)
        elif count_kwh != hold.count_kwh:
            self.suspect_since = None
        held_kw, filled = hold.kw if source.on_change else None, []
        if held_kw is not None:
            if counted is Counted.UNKNOWN and not hold.sure and said.kw is None and count_kwh is None:
                return []  # a count may yet confirm it
            believed = counted is Counted.SAME or (counted is Counted.UNKNOWN and hold.sure)
            if not believed or unheard_s > source.hold_minutes * MINUTE:
                held_kw = None
                hold.drop()
            elif unheard_s > intake.hold_s:
                intake.faults["held_value"] += 1
                steps = range(1, math.ceil(unheard_s / intake.interval_s))
                filled = [(hold.heard + step * intake.interval_s, held_kw) for step in steps]
        elif unheard_s > intake.hold_s:
            hold.drop()
        kw = held_kw if said.kw is None else said.kw
        if kw is None:
            return []
        hold.move_on(moment, kw, count_kwh)
        return [*filled, (moment, kw)]

    def _dispute(self, moment: float, kw: float | None, intake: Intake) -> None:
        """More was used than the power showed. Between samples that is only a fault if they are stuck, and stay so."""
        since = self.hold.counted
        if not self.source.on_change:
            stuck = not self.hold.varied and kw == self.hold.kw
            earlier, self.suspect_since = self.suspect_since, since if stuck else None
            if not stuck or earlier is None:
                return
            since = earlier
        intake.faults["count_disagrees"] += 1
        since = max(since, moment - _MOST_VOIDED_S)
        for step in range(math.ceil((moment - since) / intake.interval_s)):
            self.mark(Doubt.COUNT_DISAGREES, since + step * intake.interval_s, intake)
        self.mark(Doubt.COUNT_DISAGREES, max(moment - 1, since), intake)
