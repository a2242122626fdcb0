"""Messages in, publications out, with a commit in between. It runs in one worker thread."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from paho.mqtt.client import topic_matches_sub
from pydantic import ValidationError

from curtaild.arrays import Records
from curtaild.calendar import HOUR, MINUTE
from curtaild.config.model import Config
from curtaild.devices.meter_messages import MeterMessages
from curtaild.devices.relays import KIND as RELAY
from curtaild.devices.relays import Relays
from curtaild.devices.switches import read_switches
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Portfolio
from curtaild.files.customers import Enrolment
from curtaild.log import log
from curtaild.mqtt import incoming
from curtaild.mqtt.outgoing import Publication, Topics, encoded
from curtaild.mqtt.publications import Publisher
from curtaild.mqtt.rejections import Rejections
from curtaild.parsing.errors import summarised
from curtaild.programme.messages import Input, Refused, Reply, Status
from curtaild.service import state
from curtaild.service.chores import Chores
from curtaild.store.records import Store
from curtaild.triggers.source import Host

_JOURNAL_READINGS = 50_000
_PENDING_TILES = 4000
_AWAY_S = 2 * MINUTE


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    queued: bool = False  # came just after connecting, so the broker may have kept it for a while


class Engine:
    def __init__(self, config: Config, enrolment: Enrolment, wall_clock: Callable[[], float]) -> None:
        self.wall_clock, self.topics = wall_clock, Topics(config.mqtt.prefix)
        self.external = config.clock == "external"
        self._order_topics = tuple(self.topics(name, "") for name in ("events", "replies", "clock"))
        self.rejections = Rejections(self.topics("rejected"))
        self.faults: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()
        self.out: list[Publication] = []  # committed, and ready to publish
        self.out_later: list[Publication] = []
        self.documents: dict[tuple[str, str], object] = {}  # to be committed with the next decisions
        self.away_s = 0.0
        # Without a broker nothing is decided: nobody would hear of it, and a cancellation may be waiting there.
        self.cut_off = False
        self.unadvanced = False  # an input has been handled, and what follows from it has not
        self._after_commit: list[Publication] = []
        self._unjournalled: list[Records] = []
        self._unapplied: list[Records] = []
        self._journalled = self._saved_time = self.commits = 0
        self.open_statuses: list[Status] = []  # replaced whole, so other threads may read it
        self.store = Store(config.state_dir)
        try:
            self._load(config, enrolment)
            self._start()
        except BaseException:
            self.store.close()
            raise

    def _load(self, config: Config, enrolment: Enrolment) -> bool:
        """True if an import had changed the state."""
        store = self.store
        with store.writing():
            store.put("state", "grid", state.check_grid(store, config.calendar()))
            fleet = state.load_fleet(store, enrolment.customers)
            store.save_names("customers", fleet.ids)
            store.save_names("strategies", fleet.strategies)
            self.dispatcher = state.load_dispatcher(store, config, fleet)
            self.portfolio = self.dispatcher.portfolio
            if span := store.get("state", "imported"):
                self.dispatcher.readings_changed(*span)
                store.put("state", "imported", None)
            store.save(self.portfolio, self.dispatcher.take_changes())
            relays_on_record = store.all(RELAY)
            host = Host(self.dispatcher, store, self._save, self._refuse, f"{config.mqtt.prefix} {config.mqtt.host}")
            self.bridges = {name: source.open_bridge(host) for name, source in config.trigger_sources().items()}
        self.config, self.enrolment = config, enrolment
        self.portfolio.history.faults = self.faults
        self.meters = MeterMessages(config.meter_context(), fleet, self.faults)
        self.intake = self.meters.intake
        self.relays = Relays(
            self.portfolio, read_switches(config, enrolment), relays_on_record, partial(self._save, RELAY)
        )
        self.publisher = Publisher(self.portfolio, self.topics, config.retention.status_days)
        self.chores = Chores(self.portfolio, self.store, self.publisher, config)
        return bool(span)

    def _save(self, kind: str, key: str, body: object) -> None:
        self.documents[kind, key] = body

    def _refuse(self, topic: str, reason: str) -> None:
        self._after_commit += self.rejections.refuse(topic, reason)

    def _start(self) -> None:
        # A lost or restored state must not send a seq that a customer has seen, so the wall clock sets a floor.
        wall_ms, controls = int(self.wall_clock() * 1000), self.portfolio.controls
        with self.store.reading():
            restored = self.store.get("state", "restored")
        if restored:
            self.dispatcher.reissue(max(wall_ms, controls.seq_floor, int(self.dispatcher.orders.seq.max(initial=0))))
            self.documents["state", "restored"] = None
        elif not self.external and not controls.seq_floor:
            controls.seq_floor, self.dispatcher.changes.controls = wall_ms, True
        if not self.external:
            self.away_s = self.wall_clock() - controls.now if controls.now else 0
            self.dispatcher.fleet_changed()
            self.portfolio.set_time(int(self.wall_clock()))
            self.unadvanced = True
        with self.store.reading():
            self.chores.warm_up()
        self.commit(checkpoint=True)

    def reload(self, config: Config, enrolment: Enrolment, *, imported: bool = False) -> None:
        self.commit(checkpoint=True)
        before = self.portfolio.profiles
        same_baselines = (config.baseline, config.meters) == (self.config.baseline, self.config.meters)
        if not self._load(config, enrolment) and same_baselines:
            self.portfolio.profiles.inherit(before)
        if not imported:
            self.dispatcher.fleet_changed()
            self._advance(self.portfolio.controls.now if self.external else int(self.wall_clock()))
        self.commit()

    def close(self) -> None:
        self.store.close()

    def step(self, messages: Sequence[Message]) -> None:
        """Once this returns, the messages may be acknowledged and `out` published."""
        now = self.portfolio.now if self.external else int(self.wall_clock())
        with self.store.reading():
            imported = self.store.get("state", "imported")
        if imported:
            log.info("An import changed the state, so it is read again.")
            self.reload(self.config, self.enrolment, imported=True)
        self.intake.set_clock(now)
        for message in messages:
            try:
                self._take(message, self.portfolio.now if self.external else now)
            except Refused as refusal:
                self._refuse(message.topic, str(refusal))
            except ValidationError as error:
                self._refuse(message.topic, summarised(error))
        if (
            not self.external
            and not self.dispatcher.changes.commands
            and (self.unadvanced or now != self.portfolio.now)
        ):
            self._advance(int(self.wall_clock()))
        self.commit()

    def do_chore(self) -> bool:
        """One short piece of background work. False if there was none."""
        self._apply_readings()
        found = self.chores.do_next()
        self.out += self.chores.take_publications()
        return found

    def _take(self, message: Message, now: int) -> None:
        topic, payload = message.topic, message.payload
        aged = message.retained or (message.queued and self.away_s > _AWAY_S)
        if not topic.startswith(self.meters.stem):
            for bridge in self.bridges.values():
                if bridge.topic and payload and topic_matches_sub(bridge.topic, topic):
                    with self.changing():
                        bridge.receive(payload, retained=message.retained, waited=aged)
                    return
        if not (topic + "/").startswith(self._order_topics):
            self.meters.take(topic, payload, now, aged)
            return
        if not payload:  # someone cleared a retained message
            return
        incoming.check_size(payload)
        if topic == self.topics("events"):
            self.handle(incoming.EventMessage.model_validate_json(payload).order())
        elif topic == self.topics("clock"):
            self._tick(incoming.Tick.model_validate_json(payload))
        else:
            reply, name = incoming.ReplyMessage.model_validate_json(payload), topic[len(self.topics("replies", "")) :]
            self.handle(Reply(self.intake.number(name), reply.event, reply.reply == "opt_out"))

    def handle(self, order: Input) -> None:
        """Raises Refused. The next commit makes it final."""
        with self.changing():
            self.dispatcher.handle(order)

    @contextmanager
    def current(self) -> Iterator[Portfolio]:
        """For reading the state as it is at this moment."""
        self._apply_readings()
        with self.store.reading():
            if not self.external:
                self.portfolio.set_time(int(self.wall_clock()))
            yield self.portfolio

    @contextmanager
    def changing(self) -> Iterator[None]:
        with self.current():
            yield
        # On the system clock what follows is left to the next step, so a release goes out first.
        self.unadvanced = True
        if self.external:
            self._advance(self.portfolio.controls.now)

    def _tick(self, tick: incoming.Tick) -> None:
        if not self.external:
            raise Refused('this daemon runs on the system clock; set clock = "external" to move its time')
        self._advance(max(int(tick.time.timestamp()), self.portfolio.now))
        self.commit()
        while self.do_chore():
            pass
        echo = {"time": tick.time.isoformat(), "tick": tick.tick}
        self.out.append(Publication(self.topics("status", "clock"), encoded(echo), retain=False))

    def _collect_readings(self) -> None:
        if self.intake.rows:
            readings = self.intake.take()
            self.counts["readings"] += len(readings)
            self._unjournalled.append(readings)
            self._unapplied.append(readings)

    def _apply_readings(self) -> None:
        self._collect_readings()
        if self._unapplied:
            readings = np.concatenate(self._unapplied)
            self._unapplied.clear()
            self.dispatcher.take_readings(readings)

    def _advance(self, now: int | None) -> None:
        self._apply_readings()
        self.unadvanced = False
        if self.cut_off and not self.external:
            return
        with self.store.reading():
            if now is None:
                self.dispatcher.follow_up()
                return
            self.portfolio.set_time(now)
            for bridge in self.bridges.values():
                bridge.catch_up()
            self.dispatcher.advance(now)

    def commit(self, *, checkpoint: bool = False) -> None:
        self._collect_readings()
        self._journalled += sum(map(len, self._unjournalled))
        history, now = self.portfolio.history, self.portfolio.now
        checkpoint |= (
            self._journalled > max(_JOURNAL_READINGS, 3 * history.customers) or history.pending_tiles > _PENDING_TILES
        )
        checkpoint |= self._journalled > 0 and now // HOUR != self._saved_time // HOUR
        if checkpoint:
            self._apply_readings()
        changes = self.dispatcher.take_changes()
        self._after_commit += self.relays.due(commands_changed=bool(changes.commands))
        moved = now != self._saved_time if self.external else now // MINUTE != self._saved_time // MINUTE
        if changes or checkpoint or moved or self._unjournalled or self.documents:
            with self.store.writing():
                if checkpoint:
                    self.store.archive.store(history.changes())
                    self.store.archive.clear_journal()
                elif self._unjournalled:
                    self.store.archive.append_journal(np.concatenate(self._unjournalled))
                if changes or moved:
                    self.store.save(self.portfolio, changes)
                for (kind, key), body in self.documents.items():
                    self.store.put(kind, key, body)
            self._unjournalled.clear()
            self.documents.clear()
            self._saved_time = now
            self.commits += 1
        if checkpoint:
            history.archived()
            self._journalled = 0
        self._announce(changes)

    def _announce(self, changes: Changes) -> None:
        for decision in changes.decisions:
            self.counts[decision.kind] += 1
            write = log.warning if decision.kind == "shortfall" else log.info
            write(
                decision.reason,
                decision=decision.kind,
                event_id=decision.event,
                at=self.publisher.iso(decision.time),
                **decision.figures,
            )
        if changes.with_new_status or self.commits <= 1:
            self.open_statuses = [event.cached.status for event in self.portfolio.book.open() if event.cached.status]
        self.counts["commands"] += len(changes.commands)
        self.out += self.publisher.changes(changes) + self._after_commit
        self._after_commit = []

    def restate(self) -> None:
        """Publish the whole desired state again, for a broker that may have lost it."""
        self.cut_off = False
        if not self.external:
            self._advance(int(self.wall_clock()))
            self.commit()
        with self.store.reading():
            urgent, rest = self.publisher.everything(self.store.commands())
        # On the external clock an echo promises that all before it is out, so nothing may wait.
        first, self.out_later = (urgent + rest, []) if self.external else (urgent, rest)
        self.out = first + self.chores.retained() + self.out
        self.relays.resend()
        self.commit()
