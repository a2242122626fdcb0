"""The real engine and store under lost, repeated and reordered messages, revisions, and crashes.

Each seed draws a fleet, its rules and a stormy day. The checks use only what was published, as a customer
would see it. To replay a failure: `pytest "tests/service/test_fault_simulation.py::test_seed[17]"`.
"""

import contextlib
import json
import os
import random
import tempfile
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from curtaild.config.checks import read_setup
from curtaild.log import Log, configure_logging
from curtaild.mqtt.links import Message, Ready
from curtaild.service import transfer
from curtaild.service.engine import Engine
from curtaild.store.records import Store
from harness.site import Site
from harness.timing import NOON, at

SEEDS = int(os.environ.get("CURTAILD_SEEDS", "200"))
ZONE = ZoneInfo("Pacific/Auckland")  # where noon UTC is midnight, so that days end mid-run
T0 = NOON.timestamp()
RULES = {
    "min_on_minutes": (0, 15, 30, 45),
    "min_off_minutes": (0, 20, 30),
    "notice_minutes": (0, 0, 0, 10, 40),
    "available_hours": ("00:00-24:00",) * 4 + ("22:30-00:40", "00:15-09:00"),
    "available_days": ("mon-sun",) * 5 + ("wed", "thu-sun"),
    "max_call_minutes": ("", "", 50, 80),
    "max_events_per_day": ("", "", 1),
    "max_events_per_month": ("", "", 2),
    "max_hours_per_year": ("", "", 1.5),
    "rest_hours": (0, 0, 0.5),
    "tier": (1, 1, 2),
    "group": ("east", "west"),
}


class Crash(Exception):
    pass


def minute_of(stamp):
    return (datetime.fromisoformat(stamp).timestamp() - T0) / 60


class Day:
    def __init__(self, seed, folder, crashes):
        self.rng, self.luck, self.crashes = random.Random(seed), random.Random(-seed), crashes
        rng = self.rng
        self.rules = {
            f"c{n}": {rule: rng.choice(values) for rule, values in RULES.items()} for n in range(rng.randint(2, 7))
        }
        site = Site(folder, None)
        settlement = rng.choice(["called", "called", "portfolio"])
        site.configure(
            f'[rules]\nstagger_minutes = {rng.choice([0, 0, 30])}\n[baseline]\nsettlement = "{settlement}"',
            zone=ZONE.key,
        )
        rows = [
            f"{name},{s},{kw},{','.join(map(str, own.values()))}"
            for name, own in self.rules.items()
            for s, kw in (("a", 10), ("b", 25))
        ]
        site.write("customers.csv", "\n".join([f"customer,strategy,expected_kw,{','.join(RULES)}", *rows]))
        self.config, self.enrolment = read_setup(site.config)
        slots = np.arange(-12 - 96 * rng.choice([0, 1]), -8) + int(T0 // 900)
        transfer.import_readings(self.config, {}, {name: (slots, np.full(len(slots), 100.0)) for name in self.rules})
        self.engine = Engine(self.config, self.enrolment, lambda: T0)
        self.minute, self.delayed = -120, []
        self.commands = {name: [] for name in self.rules}  # each with the minute it was first heard
        self.statuses, self.triggers, self.excused, self.opted_out = {}, {}, {-120}, set()

    def deliver(self, messages):
        """At least once: what was not acknowledged before a crash comes again."""
        batch = [Message(topic, json.dumps(payload).encode()) for topic, payload in messages]
        if self.luck.random() < self.crashes:
            commits, save = self.luck.randint(0, 2), Store.save

            def failing(*arguments):
                nonlocal commits
                save(*arguments)
                if (commits := commits - 1) < 0:
                    raise Crash

            with mock.patch.object(Store, "save", failing), contextlib.suppress(Crash):
                self.engine.step(batch)
            self.engine.close()
            self.engine = Engine(self.config, self.enrolment, lambda: T0)
            self.engine.step([Ready(1)])
        self.engine.step(batch)
        for topic, payload, _ in self.engine.take_output().urgent:
            stem, _, name = topic.rpartition("/")
            if stem == "dr/commands":
                self.hear(name, json.loads(payload))
            elif stem == "dr/status/events":
                self.statuses[name] = json.loads(payload)

    def hear(self, name, command):
        earlier = self.commands[name]
        if earlier and command["seq"] <= earlier[-1][1]["seq"]:
            assert command == earlier[-1][1], "seq went back, or was used twice"
            return
        earlier.append((self.minute, command))
        if command["action"] == "curtail":
            assert (name, command["event"]) not in self.opted_out
            trigger = self.triggers[command["event"]]
            assert minute_of(command["until"]) <= minute_of(trigger["end"]) + 30
            assert trigger.get("group") in (None, self.rules[name]["group"])

    def happenings(self):
        rng, event = self.rng, f"e{self.rng.randint(0, 2)}"
        if rng.random() < 0.55 and self.minute < 60:
            ends = [minute_of(each["end"]) for each in self.triggers.values()]
            start = rng.choice([self.minute - 10, self.minute, self.minute + rng.randint(1, 60), *ends])
            goal = rng.choice(
                [{"target_kw": rng.uniform(0, 120)}] * 4 + [{"limit_kw": len(self.rules) * 88}] * (event == "e2")
            )
            old = self.triggers.get(event)
            trigger = {"id": event, "start": at(start), "end": at(start + rng.randint(5, 150)), **goal}
            trigger |= {"revision": old["revision"] + 1 if old else 0, "priority": rng.choice([None, 1, 2])}
            trigger |= {"group": old.get("group") if old else rng.choice([None, None, "east"])}
            if not old or (
                rng.random() < 0.4
                and goal.keys() <= old.keys()
                and self.statuses.get(event, {}).get("state") in ("scheduled", "active")
            ):
                self.triggers[event] = trigger
                self.excused |= {minute_of(trigger["end"])} | ({self.minute} if old else set())
                self.deliver([("dr/events", trigger)] * rng.randint(1, 2) + [("dr/events", old)] * bool(old))
        if event in self.statuses and rng.random() < 0.04:
            self.excused.add(self.minute)
            self.deliver([("dr/events", {"id": event, "cancelled": True})])
        if event in self.statuses and rng.random() < 0.1:
            self.excused.add(self.minute)
            self.opted_out.add((name := rng.choice(list(self.rules)), event))
            self.deliver([(f"dr/replies/{name}", {"event": event, "reply": "opt_out"})])

    def run(self):
        rng = self.rng
        self.deliver([("dr/clock", {"time": at(self.minute)})])
        while any(status["state"] in ("scheduled", "active") for status in self.statuses.values()) or self.minute < 0:
            self.happenings()
            step = rng.choice([1, 7, 15, 15, 22, 30, 45])
            for name in self.rules:
                on = any(start <= self.minute < end for start, end, *_ in self.spells(name))
                reading = {"time": at(self.minute + step), "seconds": 60 * step, "kw": 100 - on * rng.uniform(0, 35)}
                self.delayed += [(f"dr/meters/{name}", reading)] * rng.choice([0, 1, 1, 1, 2])
            rng.shuffle(self.delayed)
            arriving = len(self.delayed) * rng.choice([2, 3, 3]) // 3
            self.minute += step
            self.deliver([*self.delayed[:arriving], ("dr/clock", {"time": at(self.minute)})])
            del self.delayed[:arriving]
        self.minute += 31
        self.deliver([("dr/clock", {"time": at(self.minute)})])
        self.engine.close()
        return self

    def spells(self, name):
        """What the customer did: start, end, strategy, event, and when it was told."""
        spells, heard = [], self.commands[name]
        for (told, command), (replaced, _) in pairwise([*heard, (np.inf, None)]):
            if command["action"] == "curtail":
                start, end = max(told, minute_of(command["start"])), min(replaced, minute_of(command["until"]))
                what = (command["strategy"], command["event"])
                if spells and spells[-1][1] >= start and spells[-1][2:4] == what:
                    spells[-1] = (spells[-1][0], end, *spells[-1][2:])
                elif end > start:
                    first_told = min(minute for minute, other in heard if other.get("start") == command["start"])
                    spells.append((start, end, *what, first_told))
        return spells


def check_rules(day, name):
    rules, spells = day.rules[name], day.spells(name)

    def limit(rule):
        return np.inf if rules[rule] == "" else rules[rule]

    assert not day.commands[name] or day.commands[name][-1][1]["action"] == "release", "never released"
    run_start, by_event, by_day = None, {}, {}
    for before, (start, end, _, event, told) in pairwise([None, *spells]):
        assert start - told >= rules["notice_minutes"]
        past_an_end = any(start <= minute <= end and end - minute <= 30 for minute in day.excused)
        assert end - start >= rules["min_on_minutes"] or past_an_end
        gap = start - before[1] if before else np.inf
        assert gap == 0 or gap >= rules["min_off_minutes"]
        assert not before or before[3] == event or gap >= 60 * rules["rest_hours"]
        run_start = run_start if gap == 0 else start
        by_event[event] = by_event.get(event, 0) + end - start
        assert max(end - run_start, by_event[event]) <= limit("max_call_minutes") + 1e-6
        for minute in np.arange(start, end, 0.5):
            local = (NOON + timedelta(minutes=minute)).astimezone(ZONE)
            opens, closes = rules["available_hours"].split("-")
            clock = f"{local:%H:%M}"
            assert opens <= clock < closes if opens < closes else not closes <= clock < opens
            assert {"mon-sun": True, "wed": local.weekday() == 2, "thu-sun": local.weekday() > 2}[
                rules["available_days"]
            ]
            by_day.setdefault(local.date(), set()).add(event)
    assert max(map(len, by_day.values()), default=0) <= limit("max_events_per_day")
    assert len(by_event) <= limit("max_events_per_month")
    assert sum(by_event.values()) <= 60 * limit("max_hours_per_year") + 1e-6


def play(seed, crashes):
    configure_logging(Log(level="error"))
    # Memory, where there is some to use: a crash here is an exception, so syncing a disk proves nothing.
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        return Day(seed, Path(folder), crashes).run()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_seed(seed):
    day = play(seed, crashes=0.15)
    for name in day.rules:
        check_rules(day, name)
    if seed % 5 == 0:
        calm = play(seed, crashes=0)
        assert (day.commands, day.statuses) == (calm.commands, calm.statuses)
