"""What happens in a day: the utility's messages, operators' actions, reloads, unreliable meters, and crashes."""

import contextlib
import json
import math
import random
import re
from collections import defaultdict
from unittest import mock

import numpy as np

from curtaild.config.checks import read_setup
from curtaild.metering.series import Series
from curtaild.mqtt.links import Ready
from curtaild.reports.content import write_up
from curtaild.service import transfer
from curtaild.service.engine import Engine
from curtaild.store.records import Store
from curtaild.web.routes import ROUTES, Request
from harness.engine import message
from harness.site import Site
from harness.timing import T0, at
from tests.service.simulated.draw import BASE_KW, Setup
from tests.service.simulated.truth import FIRST_MINUTE, Premises, minute_of

OPEN = ("scheduled", "active")


class Crash(BaseException):
    """Like a kill, it gets past every guard."""


class Day:
    def __init__(self, seed, folder, crashes, on_status, store_url=None):
        self.rng, self.luck, self.crashes = random.Random(seed), random.Random(-seed), crashes
        self.setup, self.site, self.on_status = Setup(self.rng), Site(folder, None, store_url), on_status
        self.setup.write(self.site)
        self.loaded = read_setup(self.site.config)
        self.premises = {name: Premises(name, drawn) for name, drawn in self.setup.customers.items()}
        self._import_history()
        self.engine = Engine(*self.loaded, lambda: T0)
        self.minute, self.delayed, self.paused = FIRST_MINUTE, [], False
        self.statuses, self.reports, self.capacities, self.targets_kw = {}, {}, [], []
        self.triggers, self.terms = {}, {}  # by event: the utility's latest, and whoever's latest
        self.pauses, self.enrolled_at_close = defaultdict(list), {}
        self.excused, self.opted_out, self.excluded = set(), set(), set()

    def _import_history(self):
        interval_s = self.setup.interval_s
        days = self.rng.choice([1, 2] if self.setup.plain else [0.2, 1, 1])
        end = (T0 + 60 * FIRST_MINUTE) // interval_s
        slots = np.arange(end - int(days * 86400) // interval_s, end)
        known = [name for name, own in self.setup.customers.items() if own.has_history]
        config, _ = self.loaded
        transfer.import_readings(config, {}, {name: Series(slots, np.full(len(slots), BASE_KW)) for name in known})

    def deliver(self, *messages):
        """At least once: what was not acknowledged before a crash comes again. Gives the refusals."""
        batch = [message(topic, payload) for topic, payload in messages]
        if self.luck.random() < self.crashes:
            self._crash_during(batch)
        self.engine.step(batch)
        return self._listen()

    def _crash_during(self, batch):
        commits, save = self.luck.randint(0, 2), Store.save

        def failing(*arguments):
            nonlocal commits
            save(*arguments)
            if (commits := commits - 1) < 0:
                raise Crash

        with mock.patch.object(Store, "save", failing), contextlib.suppress(Crash):
            self.engine.step(batch)
        assert not self.engine.vitals().own_faults
        self.engine.close()
        self.engine = Engine(*self.loaded, lambda: T0)
        self.engine.step([Ready(1)])

    def ask(self, method, path, body=None):
        request = Request(method, path, {}, json.dumps(body).encode(), "in a test")
        for route in ROUTES:
            if route.method == method and (match := re.fullmatch(route.pattern, path)):
                return self.engine.run(lambda engine: route.work(engine, request, *match.groups()))  # noqa: B023
        raise LookupError(path)

    def _listen(self):
        output, refusals, news = self.engine.take_output(), [], {}
        assert not output.vitals.own_faults, output.vitals.problems + output.vitals.warnings
        for publication in output.urgent:
            (stem, _, name), payload = publication.topic.rpartition("/"), json.loads(publication.payload)
            if stem == "dr/commands":
                self._obey(name, payload)
            elif stem == "dr/status/events":
                news[name] = payload
            elif name == "capacity":
                self.capacities.append(payload)
            elif name == "rejected":
                refusals.append(payload["reason"])
        for name, status in news.items():
            if status != self.statuses.get(name):
                self.statuses[name] = status
                if status["state"] not in OPEN:
                    self.enrolled_at_close.setdefault(name, set(self.setup.enrolled))
                self.on_status(self, status)
        return refusals

    def _obey(self, name, command):
        earlier = self.premises[name].commands
        if earlier and command["seq"] <= earlier[-1][1]["seq"]:
            assert command == earlier[-1][1], "seq went back, or was used twice"
            return
        earlier.append((self.minute, command))
        if command["action"] == "curtail":
            terms = self.terms[command["event"]]
            assert (name, command["event"]) not in self.opted_out
            assert name in self.setup.enrolled - self.excluded
            assert minute_of(command["until"]) <= minute_of(terms["end"]) + 30
            assert terms.get("group") in (None, self.setup.customers[name].rules["group"])

    def _new_terms(self, terms):
        old, status = self.terms.get(terms["id"]), self.statuses.get(terms["id"])
        self.excused.add(minute_of(terms["end"]))
        if old:
            self.excused.add(self.minute)
            pauses = self.pauses[old["id"]]
            pauses[:] = [(since, min(until, self.minute)) for since, until in pauses]
            if minute_of(status["start"]) < self.minute < minute_of(terms["start"]):
                pauses.append((self.minute, minute_of(terms["start"])))
        self.terms[terms["id"]] = terms
        self.targets_kw.append(terms.get("target_kw"))

    def _utility_sends(self, event):
        rng, old = self.rng, self.triggers.get(event)
        ends = [minute_of(each["end"]) for each in self.terms.values()]
        start = rng.choice([self.minute - 10, self.minute, self.minute + rng.randint(1, 45), *ends])
        trigger = {"id": event, "start": at(start), "end": at(start + rng.randint(5, 100))}
        if event == "cap":
            trigger["limit_kw"] = len(self.premises) * rng.choice([45, 88, 110])
        else:
            trigger["target_kw"] = rng.choice([rng.uniform(0, 120), old["target_kw"] if old else 30])
        trigger |= {"revision": old["revision"] + 1 if old else 0, "priority": rng.choice([None, 1, 2])}
        trigger["group"] = old["group"] if old else rng.choice([None, None, "east"])
        if old and self.statuses[event]["state"] not in OPEN:
            (refusal,) = self.deliver(("dr/events", trigger))
            assert "needs a new id" in refusal
        elif old or minute_of(trigger["end"]) > self.minute:
            self._new_terms(trigger)
            self.triggers[event] = trigger
            repeats = [trigger] * rng.randint(1, 2) + ([old] if old else [])
            assert self.deliver(*(("dr/events", each) for each in repeats)) == []
            assert self.statuses[event]["revision"] == trigger["revision"]

    def _operator_acts(self, event):
        rng, name = self.rng, self.rng.choice(sorted(self.setup.enrolled))
        self.excused.add(self.minute)
        match rng.choice(["mode", "exclude", "revise", "revise"]):
            case "mode":
                mode = "running" if self.paused else rng.choice(["paused", "released"])
                self.paused = mode != "running"
                answer = self.ask("POST", "/api/mode", {"mode": mode})
            case "exclude":
                self.excluded ^= {name}
                answer = self.ask("POST", f"/api/customers/{name}/exclusion", {"excluded": name in self.excluded})
            case _ if self.statuses.get(event, {}).get("state") in OPEN:
                form = {
                    "id": event,
                    "limit_kw" if event == "cap" else "kw": rng.randint(1, 400 if event == "cap" else 90),
                }
                preview = self.ask("POST", "/api/preview", form)
                self._new_terms(preview["trigger"])
                answer = self.ask("POST", "/api/events", preview["trigger"])
            case _:
                answer = self.ask("GET", "/api/customers")
        assert isinstance(answer, dict), answer
        assert self._listen() == []

    def _reload(self):
        setup, rng = self.setup, self.rng
        self._send_readings(share=1)
        setup.enrolled = set(rng.sample(sorted(setup.customers), rng.randint(1, len(setup.customers))))
        setup.draw_settings(rng)
        setup.write(self.site)
        self.loaded = read_setup(self.site.config)
        self.excused.add(self.minute)
        self.engine.reload(*self.loaded)
        assert self._listen() == []

    def _happenings(self):
        rng, event = self.rng, self.rng.choice(["e0", "e0", "e0", "e1", "cap"])
        if rng.random() < (0.9 if not self.triggers else 0.3) and (self.minute < 20 or not self.triggers):
            self._utility_sends(event)
        if event in self.statuses and rng.random() < 0.04:
            self.excused.add(self.minute)
            assert self.deliver(("dr/events", {"id": event, "cancelled": True})) == []
        if event in self.statuses and rng.random() < 0.1:
            self.excused.add(self.minute)
            name = rng.choice(sorted(self.setup.enrolled))
            if self.statuses[event]["state"] in OPEN:
                self.opted_out.add((name, event))
            assert self.deliver((f"dr/replies/{name}", {"event": event, "reply": "opt_out"})) == []
        if rng.random() < 0.12:
            self._operator_acts(event)
        if rng.random() < 0.05:
            self._reload()

    def _read_meters(self, since):
        for name, premises in self.premises.items():
            readings, drawn = premises.readings(self.minute), premises.drawn
            if name not in self.setup.enrolled:
                premises.unheard.append((since - drawn.cadence_s / 60, self.minute + drawn.cadence_s / 60))
            elif drawn.loses:
                self.delayed += [[each] for each in readings if self.rng.random() > drawn.loses]
            elif readings:
                self.delayed += [readings] * self.rng.choice([1, 1, 1, 2])

    def _send_readings(self, share, *then):
        self.rng.shuffle(self.delayed)
        arriving = math.ceil(len(self.delayed) * share)
        batch = [reading for part in self.delayed[:arriving] for reading in part]
        del self.delayed[:arriving]
        assert self.deliver(("dr/meters", batch), *then) == []

    def _pass(self, minutes, share=1):
        self.minute += minutes
        self._read_meters(since=self.minute - minutes)
        self._send_readings(share, ("dr/clock", {"time": at(self.minute)}))

    def run(self):
        self._pass(0)
        while not self.statuses or any(status["state"] in OPEN for status in self.statuses.values()):
            self._happenings()
            self._pass(
                self.rng.choice([1, 7, 15, 22, 30, 30, 45]), 1 if self.setup.plain else self.rng.choice([0.6, 1, 1])
            )
        self._pass(self.rng.choice([31, 31, 31, 125]))  # the longest lets the last event be learned from
        self.reports = {event: write_up(self.ask("GET", f"/api/events/{event}/report")) for event in self.statuses}
        self.engine.close()
        return self

    @property
    def commands(self):
        return {name: premises.commands for name, premises in self.premises.items()}
