"""Turn meter messages into rows of readings, refusing those that cannot be true."""

import operator
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from curtaild.arrays import Records
from curtaild.calendar import DAY, MINUTE
from curtaild.devices.settings import MeterContext
from curtaild.metering.readings import MEAN, READING, REGISTER, SAMPLE
from curtaild.mqtt import incoming, schemas
from curtaild.mqtt.incoming import READING_NAMES
from curtaild.mqtt.leniency import parsed
from curtaild.parsing.errors import quoted
from curtaild.parsing.times import EARLIEST, LATEST
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Refused

# Rows are plain tuples in the order of READING, which numpy takes several times faster than named ones.
_TIME_OF = operator.itemgetter(1)


class Intake:
    """Collects rows until `take`. `now` is None for a message whose age is unknown."""

    def __init__(self, context: MeterContext, fleet: Fleet, faults: Counter[str]) -> None:
        self.numbers, self.faults = fleet.numbers, faults
        self.max_kw: list[float] = np.where(np.isinf(fleet.max_kw), context.tables.meters.max_kw, fleet.max_kw).tolist()
        self.interval_s = context.interval_s
        self.hold_s = max(self.interval_s, 15 * MINUTE) + MINUTE
        self.refuses_future = context.on_system_clock
        self.latest = LATEST
        self.rows: list[tuple[int, float, float, float, int, int, int, int]] = []

    def set_clock(self, now: float | None) -> None:
        self.latest = now + self.interval_s + MINUTE if self.refuses_future and now is not None else LATEST

    def take(self) -> Records:
        rows, self.rows = self.rows, []
        return np.array(rows, READING)

    def refusal(self, fault: str, reason: str) -> Refused:
        self.faults[fault] += 1
        return Refused(reason)

    def number(self, customer: str) -> int:
        if (number := self.numbers.get(customer)) is None:
            raise self.refusal("unknown_customer", f"customer {quoted(customer)} is not in the customers file")
        return number

    def check_power(self, number: int, kw: float) -> None:
        if abs(kw) > self.max_kw[number]:
            raise self.refusal("spike", f"{kw:g} kW is beyond this meter's max_kw of {self.max_kw[number]:g}")

    def single(self, customer: str, payload: bytes, now: float | None) -> None:
        number = self.number(customer)
        try:
            reading = incoming.READING_ADAPTER.validate_json(payload)
        except ValidationError:
            try:
                reading = incoming.respelled_reading(parsed(payload), incoming.READING_ADAPTER)
            except ValueError as error:
                raise self.refusal("unreadable", str(error)) from None
        self._add(number, reading, now)

    def batch(self, payload: bytes, now: float | None) -> None:
        """Takes every good reading, and then refuses the rest together."""
        wrong: dict[int, str] = {}
        if payload.count(b"{") > 3 * incoming.MOST_IN_BATCH or payload.count(b",") > 12 * incoming.MOST_IN_BATCH:
            raise Refused(f"a batch may have at most {incoming.MOST_IN_BATCH:,} readings")
        try:
            readings = list(enumerate(incoming.BATCH_ADAPTER.validate_json(payload)))
        except ValidationError:
            readings = self._one_by_one(payload, wrong)
        total = len(readings) + len(wrong)
        if total > incoming.MOST_IN_BATCH:
            raise Refused(f"a batch may have at most {incoming.MOST_IN_BATCH:,} readings")
        taken = len(self.rows)
        for index, reading in readings:
            try:
                self._add(self.number(reading["customer"]), reading, now)
            except Refused as refusal:
                wrong[index] = str(refusal)
        # Memory goes by the intervals touched, however few the readings.
        if len({moment // DAY for moment in map(_TIME_OF, self.rows[taken:])}) > incoming.MOST_BATCH_DAYS:
            del self.rows[taken:]
            raise Refused(f"a batch may touch at most {incoming.MOST_BATCH_DAYS} days: import a file for more")
        if wrong:
            first = "; ".join(f"[{index}] {wrong[index]}" for index in sorted(wrong)[:3])
            raise Refused(f"{len(wrong):,} of {total:,} readings were refused, and the rest taken: {first}")

    def _one_by_one(self, payload: bytes, wrong: dict[int, str]) -> list[tuple[int, schemas.BatchReading]]:
        try:
            items = parsed(payload)
        except ValueError as error:
            raise self.refusal("unreadable", str(error)) from None
        if not isinstance(items, list):
            raise self.refusal("unreadable", "a batch should be a JSON array of readings")
        if len(items) > incoming.MOST_IN_BATCH:
            raise Refused(f"a batch may have at most {incoming.MOST_IN_BATCH:,} readings")
        readings = []
        for index, item in enumerate(items):
            try:
                readings.append((index, incoming.respelled_reading(item, incoming.BATCH_ITEM_ADAPTER)))
            except ValueError as error:
                wrong[index] = str(error)
        self.faults["unreadable"] += len(wrong)
        return readings

    def _add(self, number: int, reading: Mapping[str, Any], now: float | None) -> None:
        stamp, kw, total = reading.get("time"), reading.get("kw"), reading.get("kwh_total")
        if kw is None and total is None:
            raise self.refusal("unreadable", "a reading needs kw or kwh_total")
        if not reading.keys() <= READING_NAMES:
            try:
                incoming.check_other_fields(reading, now)
            except ValueError as error:
                raise self.refusal("unreadable", str(error)) from None
        if stamp is None:
            if now is None:
                raise self.refusal(
                    "stale_value", "the reading has no time, and is retained, was queued, or came before the first tick"
                )
            moment = now
        elif not EARLIEST <= (moment := stamp.timestamp()) <= self.latest:
            raise self.refusal(
                "wrong_clock",
                f"the time {stamp.isoformat()} is {'ahead of the clock' if moment > EARLIEST else 'before 2000'}",
            )
        if kw is not None:
            self.check_power(number, kw)
            seconds = reading.get("seconds")
            self.rows.append((number, moment, kw, seconds or self.hold_s, MEAN if seconds else SAMPLE, 0, 1, 1))
        if total is not None:
            self.rows.append((number, moment, total, 0, REGISTER, 0, 1, 1))
