"""Hold each relay's desired state against the one that it reports, and repeat until they agree."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from curtaild.calendar import DAY, MINUTE
from curtaild.devices.patterns import without_overlap
from curtaild.devices.payloads import document_of, find, flag_in, is_online
from curtaild.devices.switches import Switch, Wiring
from curtaild.dispatch.portfolio import Portfolio
from curtaild.mqtt.outgoing import Publication
from curtaild.parsing.errors import quoted
from curtaild.programme.words import counted

ON_RECORD, REPORTED = "relay", "relay state"  # kinds of document
_FIRST_WAIT_S, _LONGEST_WAIT_S = 20, 5 * MINUTE
_OVERDUE_S = MINUTE
_OUT_OF_FILE_S = DAY  # so long a relay that has left the customers file is still restored


class Unconfirmed(NamedTuple):
    customer: str
    relay: str
    since: int


def unconfirmed_restores(on_record: Mapping[str, Any], now: int) -> list[Unconfirmed]:
    """The longest first."""
    overdue = [own for own in on_record.values() if now - own.get("restoring_since", now) >= _OVERDUE_S]
    return [
        Unconfirmed(own["customer"], own["name"], own["restoring_since"])
        for own in sorted(overdue, key=lambda own: own["restoring_since"])
    ]


@dataclass
class _Telling:
    """What a relay is being told."""

    until: int | None  # None: to restore
    since: int
    sent: int | None = None
    tries: int = 0  # since it last agreed

    def repeat_is_due(self, now: int) -> bool:
        wait_s = min(_FIRST_WAIT_S * 2 ** min(max(self.tries - 1, 0), 8), _LONGEST_WAIT_S)
        return self.sent is None or not 0 <= now - self.sent < wait_s


class Relays:
    """A relay is on record from before it is told to shed until it reports that it is on again. Then it is its owner's.

    For one that has never been heard, the broker's confirmation has to do.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        switches: dict[tuple[str, str], list[Switch]],
        stored: Callable[[str], dict[str, Any]],
        save: Callable[[str, str, object], None],
    ) -> None:
        fleet = portfolio.fleet
        self.portfolio, self.on_record, self._save = portfolio, stored(ON_RECORD), save
        self.switches = {(fleet.numbers[c], fleet.strategies.numbers[s]): own for (c, s), own in switches.items()}
        self._customers = np.array([customer for customer, _ in self.switches], int)
        self._in_file = {switch.wiring.key: switch for own in switches.values() for switch in own}
        self._wirings = {key: _stored_wiring(own) for key, own in self.on_record.items()}
        self._wirings |= {key: switch.wiring for key, switch in self._in_file.items()}
        self._is_on: dict[str, bool] = {
            key: own for key, own in stored(REPORTED).items() if key in self._wirings and self._wirings[key].states
        }
        self.by_topic: defaultdict[str, list[Wiring]] = defaultdict(list)
        for wiring in self._wirings.values():
            for topic in (*wiring.states, *wiring.availability):
                self.by_topic[topic].append(wiring)
        self._telling: dict[str, _Telling] = {}
        self._left_off: set[str] = set()
        self._unanswered: dict[str, int] = {}  # of those left off: when they were asked
        self._never_heard: dict[str, int] = {}  # since when they should have been
        self._looked: int | None = None
        self.shed_devices = {self._wirings[key].device for key in self.on_record}

    @property
    def subscriptions(self) -> list[str]:
        return without_overlap(each for wiring in self._wirings.values() for each in wiring.filters)

    def resend(self) -> None:
        for telling in self._telling.values():
            telling.sent = None
        self._looked = None

    def hear(self, topic: str, payload: bytes, *, aged: bool, retained: bool) -> None:
        """An `aged` report may be from before the relay was shed, so it confirms only a timer that has run out."""
        for wiring in self.by_topic[topic]:
            key, telling = wiring.key, self._telling.get(wiring.key)
            if topic in wiring.availability:
                if telling and is_online(payload):
                    telling.sent = self._looked = None
            elif (flag := flag_in(find(document_of(payload), wiring.states[topic]))) is not None:
                is_on = flag != wiring.inverted
                self._never_heard.pop(key, None)
                self._unanswered.pop(key, None)
                is_over = self.portfolio.now >= self.on_record.get(key, {}).get("until", np.inf)
                ran_out = wiring.timer and is_over and self._is_on.get(key) is False and not retained
                if is_on != self._is_on.get(key):
                    self._is_on[key], self._looked = is_on, None
                    self._save(REPORTED, key, is_on)
                if is_on and (ran_out or (not aged and telling and telling.until is None and telling.tries)):
                    self._strike_off(key)

    def confirmed(self) -> None:
        """The broker has taken everything given out so far."""
        for key, telling in list(self._telling.items()):
            if telling.until is None and telling.sent is not None and key not in self._is_on:
                self._strike_off(key)

    def _strike_off(self, key: str) -> None:
        del self.on_record[key]
        self._telling.pop(key, None)
        self._save(ON_RECORD, key, None)

    def _record(self, key: str, until: int, **more: int) -> None:
        record = asdict(self._wirings[key]) | {"until": until} | more
        if self.on_record.get(key) != record:
            self.on_record[key] = record
            self._save(ON_RECORD, key, record)

    def due(self, *, commands_changed: bool) -> list[Publication]:
        now = self.portfolio.now
        if not self._wirings or (now == self._looked and not commands_changed):
            return []
        self._looked, wanted, out = now, self._wanted(), []
        self._left_off &= wanted.keys()
        self._unanswered = {key: since for key, since in self._unanswered.items() if key in wanted}
        for switch, until in wanted.values():
            out += self._shed(switch, until, now)
        for key in sorted(self.on_record.keys() - wanted.keys()):
            out += self._restore(self._wirings[key], now)
        self.shed_devices = {self._wirings[key].device for key in self.on_record}
        return out

    def _shed(self, switch: Switch, until: int, now: int) -> list[Publication]:
        key, is_on = switch.wiring.key, self._is_on.get(switch.wiring.key)
        if key not in self.on_record and is_on is False:  # its owner's doing, which a timer or a restore would undo
            asked = key in self._left_off
            self._left_off.add(key)
            if not asked and switch.wiring.ask:
                self._unanswered[key] = now
            return [] if asked else switch.wiring.asking()
        telling = self._telling.get(key)
        if telling is None or telling.until != until:
            self._record(key, until)
            telling = self._telling[key] = _Telling(until, now)
        if is_on is None and switch.wiring.states:
            self._never_heard.setdefault(key, now)
        if not is_on:
            telling.since, telling.tries = now, 0
        lease_holds = telling.sent is not None and 0 <= now - telling.sent < switch.lease_s / 3
        if lease_holds and not (is_on and telling.repeat_is_due(now)):
            return []
        telling.sent, telling.tries = now, telling.tries + 1
        return [switch.shedding(min(switch.lease_s, until - now))]

    def _restore(self, wiring: Wiring, now: int) -> list[Publication]:
        key, record, telling = wiring.key, self.on_record[wiring.key], self._telling.get(wiring.key)
        if telling is None or telling.until is not None:
            telling = self._telling[key] = _Telling(None, record.get("restoring_since", now))
        is_heard = key in self._is_on
        if is_heard:
            self._record(key, record["until"], restoring_since=telling.since)
        if key not in self._in_file and telling.tries and now - telling.since > _OUT_OF_FILE_S:
            self._strike_off(key)
            return []
        if not (telling.repeat_is_due(now) if is_heard else telling.sent is None):
            return []
        telling.sent, telling.tries = now, telling.tries + 1
        # Some relays report only a change, and its timer may have made that already.
        must_ask = is_heard and (self._is_on[key] or telling.tries > 1)
        return wiring.restoring() + (wiring.asking() if must_ask else [])

    def _wanted(self) -> dict[str, tuple[Switch, int]]:
        now, wanted = self.portfolio.now, dict[str, tuple[Switch, int]]()
        spells = self.portfolio.book.spells(now, now + 1)
        spells = spells[spells["open"] & np.isin(spells["customer"], self._customers)]
        for customer, strategy, until in spells[["customer", "strategy", "end"]].tolist():
            wanted |= {switch.wiring.key: (switch, until) for switch in self.switches.get((customer, strategy), ())}
        return wanted

    def warnings(self) -> list[str]:
        now, found = self.portfolio.now, []
        if restores := unconfirmed_restores(self.on_record, now):
            found.append(
                f"{counted(len(restores), 'relay')} did not confirm a restore, so a load may still be off: "
                f"{restores[0].relay} of customer {quoted(restores[0].customer)}{_and_more(len(restores))}."
            )
        still_on = [
            key
            for key, own in self._telling.items()
            if own.until and now - own.since >= _OVERDUE_S and self._is_on.get(key)
        ]
        if still_on:
            found.append(f"{counted(len(still_on), 'relay')} stayed on when told to shed: {self._named(still_on)}.")
        if mute := [key for key, since in self._unanswered.items() if now - since >= _OVERDUE_S]:
            found.append(f"Not shed, since last heard to be off, and not answering now: {self._named(mute)}.")
        if unheard := [key for key, since in self._never_heard.items() if now - since >= _OVERDUE_S]:
            filters = without_overlap(each for key in unheard for each in self._wirings[key].filters)
            found.append(
                f"{counted(len(unheard), 'relay')} never reported, so a restore is sent once, unconfirmed: "
                f"{self._named(unheard)}. {access_to_add(filters)}"
            )
        return found

    def _named(self, keys: list[str]) -> str:
        switch = self._in_file[keys[0]]
        return switch.wiring.name + (f", which needs {switch.needs}" if switch.needs else "") + _and_more(len(keys))


def access_to_add(filters: list[str]) -> str:
    return f"The daemon's broker account must read {', '.join(filters[:8])} (in Mosquitto's list: `topic read`)."


def _and_more(count: int) -> str:
    return f", and {count - 1:,} more" if count > 1 else ""


def _stored_wiring(record: dict[str, Any]) -> Wiring:
    return Wiring(**{own.name: record[own.name] for own in fields(Wiring) if own.name in record})
