"""Import and export. An import is safe beside a running daemon."""

import csv
import io
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from typing import IO

import numpy as np

from curtaild.arrays import OFF, Floats, Ints, Records
from curtaild.config.model import Config
from curtaild.dispatch.dispatcher import Dispatcher
from curtaild.files.past_events import PastCall
from curtaild.metering.history import BLOCK, LoadHistory, Tiles
from curtaild.metering.series import Series, known_mean
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import as_cell
from curtaild.parsing.times import iso
from curtaild.programme.events import Cached, Event, Progress
from curtaild.programme.fleet import Customer, Fleet
from curtaild.programme.spells import SPELL
from curtaild.programme.terms import Terms
from curtaild.service import state
from curtaild.store.records import Store

_SLOTS_AT_ONCE = 1000
_LONGEST_PAUSE_S = 0.11
_EXPORTED_SLOTS = 36_000


def announce(store: Store, start: int, end: int) -> None:
    """Leave word for the daemon, which then reads the state again and settles what the span touches."""
    earlier_start, earlier_end = store.get("state", "imported", [start, end])
    store.put("state", "imported", [min(earlier_start, start), max(earlier_end, end)])


def _tiles(block: int, width: int, columns: dict[int, Series]) -> Iterator[Tiles]:
    slots = np.unique(np.concatenate([own for own, _ in columns.values()]))
    for first in range(0, len(slots), _SLOTS_AT_ONCE):
        part = slots[first : first + _SLOTS_AT_ONCE]
        kw = np.full((len(part), width), np.nan, np.float32)
        for column, (own, values) in columns.items():
            rows = slice(*np.searchsorted(own, [part[0], part[-1] + 1]))
            kw[np.searchsorted(part, own[rows]), column] = values[rows]
        yield Tiles(stated={(block, slot): tile for slot, tile in zip(part.tolist(), kw, strict=True)})


def import_readings(config: Config, enrolled: Mapping[str, Customer], series: dict[str, Series]) -> bool:
    """True if anything changed. It writes in short transactions, between which a daemon can commit."""
    calendar = config.calendar()
    with closing(Store(config.place())) as store:
        with store.writing():
            store.fix_grid(calendar)
            ids = store.names("customers")
            ids.add([*enrolled, *series])
            store.save_names("customers", ids)
        blocks: dict[int, dict[int, Series]] = {}
        for customer, own in series.items():
            block, column = divmod(ids.numbers[customer], BLOCK)
            blocks.setdefault(block, {})[column] = own
        changed = 0
        try:
            for tiles in (
                each for block, columns in blocks.items() for each in _tiles(block, max(columns) + 1, columns)
            ):
                began = time.monotonic()
                with store.writing():
                    changed += store.archive.store(tiles)
                time.sleep(min(time.monotonic() - began, _LONGEST_PAUSE_S))  # a waiting writer only polls
        finally:
            if changed:
                first = min(int(slots[0]) for slots, _ in series.values())
                last = max(int(slots[-1]) for slots, _ in series.values())
                with store.writing():
                    announce(store, calendar.start(first), calendar.start(last + 1))
    return changed > 0


def usual_stored_kw(config: Config, customers: Collection[str]) -> dict[str, float]:
    """The mean size of each one's load in the last stored fortnight, where there is a day of it."""
    calendar, found = config.calendar(), dict[str, float]()
    with closing(Store(config.place(), create=False)) as store, store.reading():
        ids = store.names("customers")
        history = LoadHistory(calendar, store.archive, len(ids.names))
        for block in {ids.numbers[name] // BLOCK for name in customers if name in ids.numbers}:
            if (last := store.archive.next_slot(block, 2**62, backwards=True)) is not None:
                size_kw = np.abs(history.read_block(block, range(last + 1 - 14 * calendar.per_day, last + 1)))
                enough = (~np.isnan(size_kw)).sum(0) >= calendar.per_day
                means = zip(ids.names[block * BLOCK :], known_mean(size_kw).tolist(), enough, strict=False)
                found |= {name: kw for name, kw, is_enough in means if is_enough}
    return found


def import_events(
    config: Config, enrolled: Mapping[str, Customer], calls: dict[str, list[PastCall]]
) -> tuple[list[Event], list[str]]:
    """Gives the events that were new or changed, and notes."""
    with closing(Store(config.place())) as store, store.writing():
        fleet, changed = state.load_fleet(store, enrolled), []
        known = {event.id: event for event in store.events()}
        notes: dict[str, None] = {}
        for event_id, own in calls.items():
            old = known.get(event_id)
            if old and (old.trigger or old.state == "cancelled"):
                raise BadInput(
                    f"{own[0].place}: the daemon itself ran an event called {quoted(event_id)}: use another id"
                )
            new = np.array([spell for call in own for spell in _spells(fleet, call, notes)], SPELL)
            spells = _without_overlaps(np.concatenate([old.spells, new]) if old else new)
            if old is None or not np.array_equal(spells, old.spells):
                start, end = int(spells["start"].min()), int(spells["end"].max())
                taught = old.progress.taught if old else 0
                progress = Progress("completed", spells, learned=taught > 0, taught=taught)
                event = Event(event_id, Terms(start, start, end), progress, Cached("Imported."))
                store.save_event(event, with_spells=True)
                announce(store, start, end)
                changed.append(event)
        store.save_names("customers", fleet.ids)
        store.save_names("strategies", fleet.strategies)
    return changed, list(notes)


_Spell = tuple[int, int, int, int, int, float, bool]


def _spells(fleet: Fleet, call: PastCall, notes: dict[str, None]) -> Iterator[_Spell]:
    if not call.customer:
        notes["the file has no customer column, so each event counts for every customer"] = None
    elif call.customer not in fleet.numbers:
        notes[f"{quoted(call.customer)} is not in the customers file; its past is kept for when it is"] = None
        fleet.ids.add([call.customer])
    for customer in [fleet.ids.numbers[call.customer]] if call.customer else fleet.numbers.values():
        own = [each for each in fleet.options[customer].tolist() if each != OFF] if customer < len(fleet) else []
        fleet.strategies.add([call.strategy] if call.strategy else [])
        if call.strategy:
            strategy = fleet.strategies.numbers[call.strategy]
        else:
            strategy = own[0] if len(own) == 1 else OFF
        if own and strategy not in own:
            notes[f"calls with the strategy {quoted(call.strategy)}, which their customer lacks, teach no estimate"] = (
                None
            )
        yield customer, strategy, call.start, call.start, call.end, 0.0, False


def _without_overlaps(spells: Records) -> Records:
    """By customer and start. A later call replaces an earlier one, as a command does."""
    spells = spells[np.lexsort((spells["start"], spells["customer"]))]
    has_next, next_start = np.diff(spells["customer"], append=OFF) == 0, np.roll(spells["start"], -1)
    spells["end"][has_next] = np.minimum(spells["end"], next_start)[has_next]
    return np.asarray(spells[spells["end"] > spells["start"]])


def _csv_cell(text: str) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow([as_cell(text)])
    return line.getvalue()


def _stored(dispatcher: Dispatcher, store: Store) -> Iterator[tuple[list[str], Ints, Floats]]:
    """All readings, a piece at a time: customers, the slots that have any, and slots x customers."""
    history, pending = dispatcher.portfolio.history, dispatcher.portfolio.history.changes()
    for block in history.blocks:
        names = dispatcher.portfolio.fleet.ids.names[block * BLOCK : (block + 1) * BLOCK]
        unarchived = {slot for own, slot in (*pending.stated, *pending.derived) if own == block}
        for slots in store.archive.spans(block, _EXPORTED_SLOTS, unarchived):
            kw = history.read_block(block, slots)
            used = np.flatnonzero(~np.isnan(kw).all(1))
            yield names, slots.start + used, kw[used]


def stored_series(config: Config) -> dict[str, Series]:
    parts: dict[str, list[Series]] = {}
    with state.snapshot(config) as both:
        for names, slots, kw in _stored(*both):
            for name, own in zip(names, kw.T, strict=True):
                if (known := ~np.isnan(own)).any():
                    parts.setdefault(name, []).append(Series(slots[known], own[known]))
    return {
        name: Series(np.concatenate([part.slots for part in own]), np.concatenate([part.kw for part in own]))
        for name, own in parts.items()
    }


def export_readings(config: Config, out: IO[str]) -> None:
    calendar = config.calendar()
    with state.snapshot(config) as both:
        out.write("customer,timestamp,kw\n")
        for names, slots, kw in _stored(*both):
            stamps = np.array([iso(calendar.start(slot), calendar.zone) for slot in slots.tolist()], object)
            for name, own in zip(map(_csv_cell, names), kw.T, strict=True):
                known = ~np.isnan(own)
                values = own[known].astype(str).tolist()  # the shortest text that reads back the same
                out.write(
                    "".join(f"{name},{stamp},{value}\n" for stamp, value in zip(stamps[known], values, strict=True))
                )
