"""Keep relays in step with the commands in force, by renewing each device's own timer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from curtaild.calendar import HOUR
from curtaild.devices.switches import Switch
from curtaild.dispatch.portfolio import Portfolio
from curtaild.mqtt.outgoing import Publication

KIND = "relay"


class _Lease(NamedTuple):
    sent: int
    until: int  # the command's, when it was sent


class Relays:
    """A relay is on record from before it is told to shed until the broker has confirmed its restore.

    Only relays on record are restored, since restoring also switches on a load that its owner had turned off.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        switches: dict[tuple[str, str], list[Switch]],
        on_record: dict[str, Any],
        record: Callable[[str, object], None],
    ) -> None:
        fleet = portfolio.fleet
        self.portfolio, self.on_record, self._record = portfolio, on_record, record
        self.switches = {(fleet.numbers[c], fleet.strategies.numbers[s]): own for (c, s), own in switches.items()}
        self._customers = np.array([customer for customer, _ in self.switches], int)
        self._leases: dict[str, _Lease] = {}
        self._restoring: set[str] = set()
        self._looked: int | None = None

    def resend(self) -> None:
        self._leases.clear()
        self._restoring.clear()
        self._looked = None

    def confirmed(self) -> None:
        """The broker has taken everything given out so far."""
        for key in self._restoring:
            del self.on_record[key]
            self._record(key, None)
        self._restoring.clear()

    def due(self, *, commands_changed: bool) -> list[Publication]:
        now = self.portfolio.now
        if not (self.switches or self.on_record) or (now == self._looked and not commands_changed):
            return []
        self._looked, wanted, out = now, self._wanted(), []
        for key, (switch, until) in wanted.items():
            self._restoring.discard(key)
            if self.on_record.get(key, {}).get("until") != until:
                own = {"topic": switch.restore_topic, "payload": switch.restore, "timer": switch.has_timer}
                self.on_record[key] = own | {"until": until}
                self._record(key, self.on_record[key])
            lease = self._leases.get(key)
            if lease is None or lease.until != until or not 0 <= now - lease.sent < switch.lease_s / 3:
                self._leases[key] = _Lease(now, until)
                out.append(switch.shedding(min(switch.lease_s, until - now)))
        for key in sorted(self.on_record.keys() - wanted.keys() - self._restoring):
            own = self.on_record[key]
            self._restoring.add(key)
            self._leases.pop(key, None)
            # A timer that ran out long ago has restored the load already.
            if not own["timer"] or now < own["until"] + HOUR:
                out.append(Publication(own["topic"], own["payload"].encode(), retain=False, replaces=key))
        return out

    def _wanted(self) -> dict[str, tuple[Switch, int]]:
        now, wanted = self.portfolio.now, dict[str, tuple[Switch, int]]()
        spells = self.portfolio.book.spells(now, now + 1)
        spells = spells[spells["open"] & np.isin(spells["customer"], self._customers)]
        for customer, strategy, until in spells[["customer", "strategy", "end"]].tolist():
            wanted |= {switch.key: (switch, until) for switch in self.switches.get((customer, strategy), ())}
        return wanted
