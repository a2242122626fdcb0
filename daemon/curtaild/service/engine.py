"""Inputs in, publications out, with a commit in between. Only the engine's own thread touches its state."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from paho.mqtt.client import topic_matches_sub
from pydantic import ValidationError

from curtaild.arrays import Records
from curtaild.config.model import Config
from curtaild.devices.meter_messages import MEMORY, MeterMessages
from curtaild.devices.patterns import without_overlap
from curtaild.devices.relays import Relays, unconfirmed_restores
from curtaild.devices.switches import read_switches
from curtaild.dispatch.changes import Changes
from curtaild.dispatch.portfolio import Portfolio
from curtaild.files.customers import Enrolment
from curtaild.log import log
from curtaild.metering.readings import MARK
from curtaild.mqtt import incoming, schemas
from curtaild.mqtt.connections import presence
from curtaild.mqtt.links import (
    AllConfirmed,
    CaughtUp,
    Connected,
    Dispensable,
    Incoming,
    Link,
    LinkChange,
    Links,
    Message,
)
from curtaild.mqtt.outgoing import LeaderPayload, Publication, Topics, encoded
from curtaild.mqtt.publications import Publisher
from curtaild.mqtt.rejections import Rejections
from curtaild.notices.desk import Desk
from curtaild.parent.children import Children
from curtaild.parsing.errors import BadInput, summarised
from curtaild.programme.messages import Input, Refused, Reply
from curtaild.reports.settings import Payments
from curtaild.service import state
from curtaild.service.chores import Chores
from curtaild.service.commits import Committer
from curtaild.service.faults import Faults
from curtaild.store.records import Store
from curtaild.store.sql import STORE_ERRORS, Database
from curtaild.triggers.source import Bridge, Host
from curtaild.web.backend import EngineVitals

Result = TypeVar("Result")
_SENDERS_FAULTS = (Refused, BadInput, ValidationError)
_CHORES = "Background work"
_RESTATED_AT_ONCE = 2000  # commands


@dataclass(frozen=True)
class Term:
    """One daemon's time as the leader."""

    leader: str
    number: int
    database: Database  # which commits only during it


@dataclass(frozen=True)
class Output:
    """What has been committed since the last one was taken."""

    connection: int | None  # which the publications are meant for
    urgent: list[Publication]
    later: list[Publication]
    wants_step: bool  # an input has been handled, and what follows from it has not
    vitals: EngineVitals


class Engine:
    portfolio: Portfolio

    def __init__(
        self, config: Config, enrolment: Enrolment, wall_clock: Callable[[], float], term: Term | None = None
    ) -> None:
        self._term = term
        self.wall_clock, self.topics = wall_clock, Topics(config.mqtt.prefix)
        self.external = config.clock == "external"
        self._order_topics = tuple(self.topics(name, "") for name in ("events", "replies", "clock"))
        self._rejections = Rejections(self.topics("rejected"))
        self._meter_faults, self._counts = Counter[str](), Counter[str]()
        self._urgent: list[Publication] = []  # committed, and ready to publish
        self._later: list[Publication] = []
        self._after_commit: list[Publication] = []
        self._unapplied: list[Records] = []
        self._uncommitted_orders: list[Message] = []
        self._faults = Faults(config.state_dir)
        self._follow_up_due = False
        self._restated_to: int | None = None  # the customer, while there may be more commands to publish again
        self._children: Children | None = None
        self.store = Store(term.database if term else config.place())
        self._committer = Committer(self.store, every_tick=self.external)
        try:
            self._load(config, enrolment)
            self._links = Links(self._caught_up_before())
            self._start()
        except BaseException:
            self.store.close()
            raise

    def close(self) -> None:
        self.store.close()

    def _load(self, config: Config, enrolment: Enrolment) -> bool:
        """True if an import had changed the state."""
        store, save = self.store, self._committer.save
        with store.writing():
            heard = self.portfolio.children if self._children else None
            self.dispatcher, imported = state.take_over(store, config, enrolment.customers, self._faults)
            self.portfolio = portfolio = self.dispatcher.portfolio
            if config.portfolios:
                portfolio.children = heard or portfolio.children
                prefixes = sorted({*store.get("state", "portfolios", []), *(own.prefix for own in config.portfolios)})
                store.put("state", "portfolios", prefixes)
                self._children = Children(config.portfolios, self.dispatcher, prefixes)
            name = f"curtaild {config.mqtt.prefix}"
            self.notices = Desk(config.notices, portfolio, name, store.all, save) if config.notices else None
            self._relays = Relays(portfolio, read_switches(config, enrolment), store.all, save)
            self._meters = MeterMessages(config.meter_context(), portfolio.fleet, self._meter_faults, store.all(MEMORY))
            # It is stored, so that a standby on another broker's node draws and names things alike.
            installation = store.get("state", "installation", f"{config.mqtt.prefix} {config.mqtt.host}")
            store.put("state", "installation", installation)
            host = Host(self.dispatcher, store, save, self._refuse, installation)
            self.bridges = {name: source.open_bridge(host) for name, source in config.trigger_sources().items()}
        self.config, self._enrolment = config, enrolment
        portfolio.history.faults = self._meter_faults
        self._meters.sources.is_shed = lambda device: device in self._relays.shed_devices
        self._publisher = Publisher(portfolio, self.topics, config.retention.status_days)
        self._chores = Chores(portfolio, store, self._publisher, config)
        self._note_open_statuses()
        return imported

    def _start(self) -> None:
        # A lost or restored state must not send a seq that a customer has seen, so the wall clock sets a floor.
        wall_ms, controls = int(self.wall_clock() * 1000), self.portfolio.controls
        with self.store.reading():
            lineage = self.store.database.lineage()
            restored = self.store.get("state", "restored") or self.store.get("state", "lineage", lineage) != lineage
            planned_under = self.store.get("state", "planning_basis")
        self._committer.save("state", "lineage", lineage or None)
        if restored:
            self.dispatcher.reissue(max(wall_ms, controls.seq_floor, int(self.dispatcher.orders.seq.max(initial=0))))
            self._committer.save("state", "restored", None)
        elif not self.external and not controls.seq_floor:
            controls.seq_floor, self.dispatcher.changes.controls = wall_ms, True
        basis = state.planning_basis(self.portfolio)
        self._committer.save("state", "planning_basis", basis)
        if not self.external:
            if restored or basis != planned_under:  # otherwise the plans stand until their next review
                self.dispatcher.fleet_changed()
            self.portfolio.set_time(int(self.wall_clock()))
        if self.portfolio.book.open():  # otherwise the chores do it, with the daemon online
            with self._faults(_CHORES), self.store.reading():
                self._chores.warm_up()
        self.commit(checkpoint=True)

    def reload(self, config: Config, enrolment: Enrolment) -> None:
        self._load_again(config, enrolment)
        self._committer.save("state", "planning_basis", state.planning_basis(self.portfolio))
        self.dispatcher.fleet_changed()
        self._advance()
        self.commit()

    def _load_again(self, config: Config, enrolment: Enrolment) -> None:
        self.commit(checkpoint=True)
        before = self.portfolio.profiles
        same_baselines = (config.baseline, config.meters) == (self.config.baseline, self.config.meters)
        if not self._load(config, enrolment) and same_baselines:
            self.portfolio.profiles.inherit(before)

    def subscriptions(self) -> dict[Link, list[str]]:
        """On the external clock, all inputs must come in one order, and so over one link."""
        orders = [self.topics("events"), self.topics("replies", "#"), self.topics("clock")]
        orders += [bridge.topic for bridge in self.bridges.values() if bridge.topic]
        orders += self._children.subscriptions if self._children else []
        orders += [Dispensable(self.topics("status", "daemon"))] if self._term or self.config.mqtt.hosts else []
        readings = list(dict.fromkeys(self._meters.subscriptions))
        states = without_overlap([*readings, *self._meters.sources.optional_subscriptions, *self._relays.subscriptions])
        devices = readings + [Dispensable(topic) for topic in states if topic not in readings]
        return {Link.CONTROL: orders + devices} if self.external else {Link.CONTROL: orders, Link.METERS: devices}

    def step(self, inputs: Sequence[Incoming]) -> None:
        """Once this returns, the messages may be acknowledged and the output published."""
        with self.store.reading():
            imported = self.store.get("state", "imported")
        if imported:
            log.info("An import changed the state, so it is read again.")
            self._load_again(self.config, self._enrolment)
        connection, now = self._links.connection, self._now()
        self._meters.intake.set_clock(now)
        for each in inputs:
            if isinstance(each, Message):
                self._take_or_refuse(each, self.portfolio.controls.now if self.external else now)
            elif isinstance(each, AllConfirmed):
                self._relays.confirmed()
            else:
                self._take_change(each)
        if self._links.connection not in (connection, None):
            self._restate()
        elif not self.external and (self._follow_up_due or now != self.portfolio.now):
            releases_wait = bool(self.dispatcher.changes.commands)
            if not releases_wait:
                self._advance()
        self.commit()

    def run(self, job: Callable[["Engine"], Result]) -> Result | Exception:
        """Commits what the job changed. If it fails it has changed nothing, and its exception is given back."""
        outcome: Result | Exception
        try:
            outcome = job(self)
        except STORE_ERRORS:
            raise
        except Exception as error:
            outcome = error
            if not isinstance(error, _SENDERS_FAULTS):
                self._faults.total += 1
                log.exception("A request failed.")
        self.commit()
        return outcome

    def do_chore(self) -> bool:
        """One short piece of background work. False if there was none."""
        self._apply_readings()
        if self._restated_to is not None:
            self._restate_more(self._restated_to)
            return True
        found = False
        if not self._faults.is_failing(_CHORES):
            with self._faults(_CHORES):
                found = self._chores.do_next()
        self._urgent += self._chores.take_publications()
        return found

    def _restate_more(self, after: int) -> None:
        with self.store.reading():
            commands = self.store.commands_after(after, _RESTATED_AT_ONCE)
        self._later += self._publisher.commands(commands)
        self._restated_to = commands[-1].customer if commands else None

    def take_output(self) -> Output:
        output = Output(self._links.connection, self._urgent, self._later, self._follow_up_due, self.vitals())
        self._urgent, self._later = [], []
        return output

    def vitals(self) -> EngineVitals:
        of_edges = [warning for bridge in self.bridges.values() for warning in bridge.warnings()]
        of_edges += self._children.warnings() if self._children else []
        of_edges += self.notices.warnings() if self.notices else []
        return EngineVitals(
            commits=self._committer.commits,
            paused=self.portfolio.controls.mode != "running",
            customers=len(self.portfolio.fleet.numbers),
            silent_meters=self._chores.silent_meters,
            offer=self._chores.offer,
            open_statuses=self._open_statuses,
            counts=self._counts.copy(),
            meter_faults=self._meter_faults.copy(),
            own_faults=self._faults.total,
            problems=self._faults.problems(),
            warnings=(*self._faults.warnings(), *self._relays.warnings(), *self._chores.warnings(), *of_edges),
            unconfirmed_restores=len(unconfirmed_restores(self._relays.on_record, self.portfolio.now)),
        )

    @property
    def clock(self) -> str:
        return self.config.clock

    @property
    def capacity_hours(self) -> float:
        return self.config.capacity.hours

    @property
    def payments(self) -> Payments:
        return self.config.payments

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
        try:
            with self.current():
                yield
        except (*_SENDERS_FAULTS, *STORE_ERRORS):
            raise
        except Exception:
            self._roll_back()
            raise
        # On the system clock what follows is left to the next step, so a release goes out first.
        self._follow_up_due = True
        if self.external:
            self._advance()

    def _now(self) -> int | None:
        return self.portfolio.controls.now if self.external else int(self.wall_clock())

    def _refuse(self, topic: str, reason: str) -> None:
        self._counts["refusals"] += 1
        self._after_commit += self._rejections.refuse(topic, reason)

    def _take_or_refuse(self, message: Message, now: int | None) -> None:
        try:
            self._take(message, now)
        except Refused as refusal:
            self._refuse(message.topic, str(refusal))
        except ValidationError as error:
            self._refuse(message.topic, summarised(error))
        except STORE_ERRORS:
            raise
        except Exception as error:
            self._refuse(message.topic, self._faults.set_aside(message, error))

    def _take(self, message: Message, now: int | None) -> None:
        topic, payload = message.topic, message.payload
        if not payload:  # a probe, or someone cleared a retained message
            return
        aged = message.retained if self.external or now is None else self._links.may_be_old(message, now)
        if topic == self.topics("status", "daemon"):
            # The will of a former leader, or from a node that was frozen, may come late.
            # Before we are connected, our own word is still to follow.
            if payload == presence(self.topics, "offline").payload and self._links.connection is not None:
                self._urgent.append(presence(self.topics, "online"))
            return
        if self._children and (sender := self._children.sender_of(topic)):
            with self.changing():
                readings = self._children.take(*sender, payload)
            if readings is not None and len(readings):
                self._committer.journal(readings)
                self._unapplied.append(readings)
        elif bridge := self._bridge_for(topic):
            with self.changing():
                bridge.receive(payload, retained=message.retained, waited=aged)
        elif not (topic + "/").startswith(self._order_topics):
            if topic in self._relays.by_topic:
                self._relays.hear(topic, payload, aged=aged, retained=message.retained)
            self._meters.take(topic, payload, now, aged)
            return
        elif topic == self.topics("clock"):
            self._tick(incoming.read_tick(payload))
            return
        elif topic == self.topics("events"):
            self.handle(incoming.read_event(payload).order())
        else:
            reply = incoming.read_reply(payload)
            customer = self._meters.intake.number(topic[len(self.topics("replies", "")) :])
            self.handle(Reply(customer, reply.event, reply.reply == "opt_out"))
        self._uncommitted_orders.append(message)

    def _bridge_for(self, topic: str) -> Bridge | None:
        if not topic.startswith(self._meters.stem):
            for bridge in self.bridges.values():
                if bridge.topic and topic_matches_sub(bridge.topic, topic):
                    return bridge
        return None

    def _roll_back(self) -> None:
        """An order failed half-way, so go back to what is stored, and take the sound ones since then again."""
        self._collect_readings()
        self._unapplied.clear()
        self._committer.keep_only_readings()
        before, orders, self._uncommitted_orders = self.portfolio.profiles, self._uncommitted_orders, []
        if not self._load(self.config, self._enrolment):
            self.portfolio.profiles.inherit(before)
        for message in orders:
            self._take_or_refuse(message, self._now())

    def _caught_up_before(self) -> dict[Link, float]:
        with self.store.reading():
            stored = self.store.get("state", "caught_up")
        self._had_session = {Link(name) for name in stored or ()}
        if stored is None and self.portfolio.has_time:  # format 1 has only the time at which the daemon last ran
            return dict.fromkeys(Link, self.portfolio.now)
        return {link: stored[link.value] for link in self._had_session}

    def _may_have_missed_readings(self, connected: Connected) -> bool:
        """A broker keeps nothing for us that was published with QoS 0."""
        if self.external:
            return not connected.resumed
        return connected.link is Link.METERS and not (
            connected.resumed and self._links.was_recent(Link.METERS, connected.at)
        )

    def _take_change(self, change: LinkChange) -> None:
        if isinstance(change, Connected) and self._may_have_missed_readings(change):
            self._meters.sources.interrupted()
        self._links.take(change)
        if isinstance(change, Connected):
            if change.link in self._had_session and not change.resumed and not self.config.mqtt.embedded:
                lost = "readings" if change.link is Link.METERS else "triggers, cancellations and replies"
                words = f"The broker had lost our session, so {lost} sent while we were away are gone."
                self.dispatcher.note(None, "session_lost", words)
                self._faults.warn(f"session {change.link}", words)
            self._had_session.add(change.link)
        if isinstance(change, Connected | CaughtUp):
            caught_up = {link.value: self._links.caught_up[link] for link in self._had_session}
            self._committer.save("state", "caught_up", caught_up)

    def _tick(self, tick: schemas.Tick) -> None:
        if not self.external:
            raise Refused('this daemon runs on the system clock; set clock = "external" to move its time')
        self._apply_readings()
        self.portfolio.set_time(max(int(tick.time.timestamp()), self.portfolio.now))
        self._advance()
        self.commit()
        while self.do_chore():
            pass
        echo = {"time": tick.time.isoformat(), "tick": tick.tick}
        self._urgent.append(Publication(self.topics("status", "clock"), encoded(echo), retain=False))

    def _collect_readings(self) -> None:
        for key, memory in self._meters.sources.take_memories().items():
            self._committer.save(MEMORY, key, memory)
        if self._meters.intake.rows:
            readings = self._meters.intake.take()
            self._counts["readings"] += int((readings["kind"] != MARK).sum())
            self._committer.journal(readings)
            self._unapplied.append(readings)

    def _apply_readings(self) -> None:
        self._collect_readings()
        if self._unapplied:
            readings = np.concatenate(self._unapplied)
            self._unapplied.clear()
            self.dispatcher.take_readings(readings)

    def _advance(self) -> None:
        self._apply_readings()
        self._follow_up_due = False
        # Without a broker nothing is decided: nobody would hear of it, and a cancellation may be waiting there.
        if self._links.connection is None and not self.external:
            return
        with self.current() as portfolio:
            for name, bridge in self.bridges.items() if portfolio.has_time else ():
                with self._faults(f"Following {name}"):
                    bridge.catch_up()
            with self._faults("Dispatching"):
                self.dispatcher.follow_up()

    def commit(self, *, checkpoint: bool = False) -> None:
        self._collect_readings()
        checkpoint = checkpoint or self._committer.checkpoint_due(self.portfolio)
        if checkpoint:
            self._apply_readings()
            while self.portfolio.history.underived:
                with self._faults("Working out interval means"), self.store.reading():
                    self.portfolio.history.changes()
        changes = self.dispatcher.take_changes()
        with self._faults("Switching relays"):
            self._after_commit += self._relays.due(commands_changed=bool(changes.commands))
        if self.notices:
            with self._faults("Making notices"):
                self.notices.note(changes)
                self.notices.note_broker(connected=self._links.connection is not None, wall_s=self.wall_clock())
        self._committer.commit(self.portfolio, changes, checkpoint=checkpoint)
        self._uncommitted_orders.clear()
        self._announce(changes)

    def _announce(self, changes: Changes) -> None:
        for decision in changes.decisions:
            self._counts[decision.kind] += 1
            write = log.warning if decision.kind in ("shortfall", "failed", "session_lost") else log.info
            at = self._publisher.iso(decision.time)
            write(decision.reason, decision=decision.kind, event_id=decision.event, at=at, **decision.figures)
        if changes.with_new_status:
            self._note_open_statuses()
        self._counts["commands"] += len(changes.commands)
        self._urgent += self._publisher.changes(changes) + self._after_commit
        self._urgent += self._children.publications(changes) if self._children else []
        self._after_commit = []

    def _note_open_statuses(self) -> None:
        self._open_statuses = tuple(event.cached.status for event in self.portfolio.book.open() if event.cached.status)

    def _restate(self) -> None:
        """Publish the whole desired state again, for a broker that may have lost it."""
        if not self.external:
            self._advance()
        self.commit()
        with self.store.reading():
            # A large fleet's commands follow as a chore, so that they hold up no new decision.
            commands = self.store.commands() if self.external else self.store.commands_after(-1, _RESTATED_AT_ONCE)
            current, rest = self._publisher.everything(commands)
        self._restated_to = commands[-1].customer if commands and not self.external else None
        if self.external:  # an echo promises that all before it is out, so nothing may wait
            current, rest = current + rest, []
        self._urgent, self._later = current + self._chores.retained() + self._urgent, rest
        if self._term:
            leader = LeaderPayload(leader=self._term.leader, term=self._term.number)
            self._urgent.append(Publication(self.topics("status", "leader"), encoded(leader)))
        self._relays.resend()
