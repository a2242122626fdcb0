"""What is stored, field by field. Renaming an attribute elsewhere cannot change the format.

A name here is never changed or taken away. One that format 1 lacks is read with a default.
0 stands for a time that has not come.
"""

import base64
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from curtaild.arrays import Ints, Records
from curtaild.dispatch.portfolio import Controls
from curtaild.estimation.experience import FleetExperience, Pool
from curtaild.kinds import Kind
from curtaild.programme.events import Bulk, Cached, Event, Progress
from curtaild.programme.messages import CapStatus, Items, Status, Trigger
from curtaild.programme.parts import Part
from curtaild.programme.spells import SPELL
from curtaild.programme.terms import Goal, Pause, Terms

Document = dict[str, Any]

SPELL_LAYOUT = np.dtype(
    [
        ("customer", "<i4"), ("strategy", "<i4"), ("told", "<i8"), ("start", "<i8"), ("end", "<i8"),
        ("expected_kw", "<f4"), ("open", "?"),
    ]
)  # fmt: skip
SETTLED_LAYOUT = np.dtype([("customer", "<i4"), ("delivered_wh", "<i8"), ("unmeasured", "<i4")])
READING_LAYOUT = np.dtype(
    [
        ("customer", "<i4"), ("time", "<f8"), ("value", "<f8"), ("seconds", "<f4"), ("kind", "u1"),
        ("channel", "u1"), ("channels", "u1"), ("sign", "i1"),
    ]
)  # fmt: skip


def packed(records: Records, layout: np.dtype[Any]) -> bytes:
    return _by_name(records, layout).tobytes()


def unpacked(data: bytes, layout: np.dtype[Any], in_memory: np.dtype[Any]) -> Records:
    """The result may be read-only."""
    return _by_name(np.frombuffer(data, layout), in_memory)


def _by_name(records: Records, dtype: np.dtype[Any]) -> Records:
    if records.dtype == dtype:
        return records
    converted = np.zeros(len(records), dtype)
    for name in dtype.names or ():
        converted[name] = records[name]
    return converted


def _tuple(values: list[Any] | None) -> tuple[Any, ...] | None:
    return None if values is None else tuple(values)


def _trigger_document(trigger: Trigger) -> Document:
    return {
        "id": trigger.id,
        "start": trigger.start,
        "end": trigger.end,
        "target_kw": trigger.target_kw,
        "target_kwh": trigger.target_kwh,
        "limit_kw": trigger.limit_kw,
        "revision": trigger.revision,
        "priority": trigger.priority,
        "group": trigger.group,
        "customers": trigger.customers,
        "call_all": trigger.call_all,
        "itemised": trigger.itemised,
        "parent_mode": trigger.parent_mode,
    }


def _trigger(stored: Document) -> Trigger:
    return Trigger(
        id=stored["id"],
        start=stored["start"],
        end=stored["end"],
        target_kw=_tuple(stored["target_kw"]),
        target_kwh=stored["target_kwh"],
        limit_kw=_tuple(stored["limit_kw"]),
        revision=stored["revision"],
        priority=stored["priority"],
        group=stored["group"],
        customers=_tuple(stored.get("customers")),
        call_all=stored.get("call_all"),
        itemised=stored.get("itemised", False),
        parent_mode=stored.get("parent_mode"),
    )


def _cap_document(cap: CapStatus) -> Document:
    return {
        "peak_kw": cap.peak_kw,
        "intervals_over": cap.intervals_over,
        "intervals_unproven": cap.intervals_unproven,
        "kwh_over": cap.kwh_over,
    }


def _cap(stored: Document) -> CapStatus:
    return CapStatus(stored["peak_kw"], stored["intervals_over"], stored["intervals_unproven"], stored["kwh_over"])


def _status_document(status: Status) -> Document:
    return {
        "state": status.state,
        "reason": status.reason,
        "target_kw": status.target_kw,
        "expected_kw": status.expected_kw,
        "delivered_kw": status.delivered_kw,
        "delivered_kwh": status.delivered_kwh,
        "shortfall_kw": status.shortfall_kw,
        "customers": status.customers,
        "customers_called": status.customers_called,
        "silent_meters": status.silent_meters,
        "without_baseline": status.without_baseline,
        "cap": status.cap and _cap_document(status.cap),
        "items": status.items and _items_document(status.items),
    }


def _status(stored: Document) -> Status:
    return Status(
        state=stored["state"],
        reason=stored["reason"],
        target_kw=stored["target_kw"],
        expected_kw=stored["expected_kw"],
        delivered_kw=stored["delivered_kw"],
        delivered_kwh=stored["delivered_kwh"],
        shortfall_kw=stored["shortfall_kw"],
        customers=stored["customers"],
        customers_called=stored["customers_called"],
        silent_meters=stored["silent_meters"],
        without_baseline=stored.get("without_baseline", 0),
        cap=_cap(stored["cap"]) if stored.get("cap") else None,
        items=_items(stored["items"]) if stored.get("items") else None,
    )


def _items_document(items: Items) -> Document:
    return {
        "start": items.start,
        "interval_s": items.interval_s,
        "baseline_kw": items.baseline_kw,
        "metered_kw": items.metered_kw,
        "load_kw": items.load_kw,
        "silent": items.silent,
        "is_short": items.is_short,
        "spare_kw": items.spare_kw,
        "free_load_kw": items.free_load_kw,
    }


def _items(stored: Document) -> Items:
    return Items(
        start=stored["start"],
        interval_s=stored["interval_s"],
        baseline_kw=tuple(stored["baseline_kw"]),
        metered_kw=tuple(stored["metered_kw"]),
        load_kw=tuple(stored["load_kw"]),
        silent=tuple(stored["silent"]),
        is_short=stored["is_short"],
        spare_kw=stored["spare_kw"],
        free_load_kw=stored["free_load_kw"],
    )


def _part_document(part: Part) -> Document:
    return {
        "weight_kw": part.weight_kw,
        "share": part.share,
        "offset_kw": part.offset_kw,
        "ceiling_kw": part.ceiling_kw,
        "sent": part.sent and _trigger_document(part.sent),
        "cancelled": part.cancelled,
        "status": part.status and _status_document(part.status),
        "revision": part.revision,
        "awaited_since": part.awaited_since,
        "earlier": {name: _status_document(own) for name, own in part.earlier.items()},
    }


def _part(stored: Document) -> Part:
    return Part(
        weight_kw=stored["weight_kw"],
        share=stored["share"],
        offset_kw=stored["offset_kw"],
        ceiling_kw=stored["ceiling_kw"],
        sent=stored["sent"] and _trigger(stored["sent"]),
        awaited_since=stored["awaited_since"],
        earlier={name: _status(own) for name, own in stored["earlier"].items()},
        cancelled=stored["cancelled"],
        status=stored["status"] and _status(stored["status"]),
        revision=stored["revision"],
    )


def _as_text(codes: Ints | None) -> str:
    return "" if codes is None else base64.b64encode(zlib.compress(codes.astype(np.int8).tobytes())).decode()


def _from_text(text: str) -> Ints | None:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), np.int8) if text else None


def event_document(event: Event) -> Document:
    """All but the spells."""
    event.recall()
    terms, progress, cached = event.terms, event.progress, event.cached
    return {
        "id": event.id,
        "start": terms.start,
        "begins": terms.begins,
        "end": terms.end,
        "trigger": terms.trigger and _trigger_document(terms.trigger),
        "goal_times": [goal.since for goal in terms.goals],
        "goals_kw": [goal.kw for goal in terms.goals],
        "pauses": [[pause.since, pause.until] for pause in terms.pauses],
        "state": progress.state,
        "holds_anyone": event.holds_anyone,
        "sent": progress.sent and _trigger_document(progress.sent),
        "operator_revision": progress.operator_revision,
        "through_api": progress.through_api,
        "opted_out": sorted(progress.opted_out),
        "reviewed": progress.reviewed_at or 0,
        "replanned": progress.replanned_at or 0,
        "reached": progress.reached or 0,
        "packed_bars": _as_text(progress.ineligibility_at_start),
        "packed_members": None if progress.members is None else _as_text(np.bincount(progress.members)),
        "closing_kwh": progress.closing_kwh,
        "learned": progress.learned,
        "taught": progress.taught,
        "parts": None
        if progress.parts is None
        else {str(key): _part_document(own) for key, own in progress.parts.items()},
        "reason": cached.reason,
        "needed_kw": cached.needed_kw,
        "expected_kw": cached.expected_kw,
        "shortfall_kw": cached.shortfall_kw,
        "status": cached.status and _status_document(cached.status),
        "stale": cached.stale,
    }


def bulk_from(stored: Document, spells: bytes) -> Bulk:
    members = _from_text(stored.get("packed_members") or "")
    return Bulk(
        spells=unpacked(spells, SPELL_LAYOUT, SPELL).copy(),
        ineligibility_at_start=_from_text(stored["packed_bars"]),
        members=None if members is None else np.flatnonzero(members),
    )


def event_from(stored: Document) -> Event:
    """Without its bulk."""
    terms = Terms(
        start=stored["start"],
        begins=stored["begins"] or stored["start"],
        end=stored["end"],
        trigger=stored["trigger"] and _trigger(stored["trigger"]),
        goals=tuple(map(Goal, stored["goal_times"], stored["goals_kw"])),
        pauses=tuple(Pause(since, until) for since, until in stored["pauses"]),
    )
    progress = Progress(
        state=stored["state"],
        sent=_trigger(stored["sent"]) if stored.get("sent") else None,
        operator_revision=stored.get("operator_revision", 0),
        through_api=stored.get("through_api", False),
        opted_out=set(stored["opted_out"]),
        reviewed_at=stored["reviewed"] or None,
        replanned_at=stored["replanned"] or None,
        reached=stored["reached"] or None,
        closing_kwh=stored["closing_kwh"],
        learned=stored["learned"],
        taught=stored["taught"],
        parts=None if stored.get("parts") is None else {int(key): _part(own) for key, own in stored["parts"].items()},
    )
    cached = Cached(
        reason=stored["reason"],
        needed_kw=stored["needed_kw"],
        expected_kw=stored["expected_kw"],
        shortfall_kw=stored["shortfall_kw"],
        status=stored["status"] and _status(stored["status"]),
        stale=stored["stale"],
    )
    return Event(stored["id"], terms, progress, cached)


def controls_document(controls: Controls) -> Document:
    return {
        "now": controls.now or 0,
        "advanced": controls.advanced or 0,
        "mode": controls.mode,
        "excluded": sorted(controls.excluded),
        "seq_floor": controls.seq_floor,
    }


def controls_from(stored: Document) -> Controls:
    return Controls(
        now=stored["now"] or None,
        advanced=stored["advanced"] or None,
        mode=stored["mode"],
        excluded=set(stored["excluded"]),
        seq_floor=stored["seq_floor"],
    )


# From the stored name to the attribute's.
_TRAITS = {
    "delay_s": "delay_s",
    "lasting": "lasting",
    "ramp_share": "ramp_share",
    "ramp_s": "ramp_s",
    "fade_per_hour": "fade_per_hour",
    "rebound": "rebound",
    "load_following": "load_following",
    "no_show": "no_show",
    "drop_out_per_hour": "drop_out_per_hour",
    "claim_spread": "claim_spread",
    "event_spread": "event_spread",
    "day_spread": "day_spread",
}


_KINDS = {
    "lighting": Kind.LIGHTING,
    "hvac": Kind.HVAC,
    "battery": Kind.BATTERY,
    "process": Kind.PROCESS,
    "generator": Kind.GENERATOR,
}


def _pool_document(pool: Pool) -> Document:
    return {
        "traits": {key: getattr(pool.traits, name) for key, name in _TRAITS.items()},
        "precisions": {key: pool.precisions[name] for key, name in _TRAITS.items() if name in pool.precisions},
        "factor": pool.factor,
        "factor_variance": pool.factor_variance,
    }


def _pool(stored: Document, kind: Kind) -> Pool:
    return Pool(
        traits=replace(Pool.starting(kind).traits, **{_TRAITS[key]: value for key, value in stored["traits"].items()}),
        precisions={_TRAITS[key]: value for key, value in stored["precisions"].items()},
        factor=stored["factor"],
        factor_variance=stored["factor_variance"],
    )


def fleet_experience_document(fleet: FleetExperience) -> Document:
    """The unknown kind stands at the top, where format 1 had the whole fleet."""
    kinds = {key: _pool_document(fleet.pools[kind]) for key, kind in _KINDS.items()}
    return _pool_document(fleet.pools[Kind.UNKNOWN]) | {"kinds": kinds}


def fleet_experience_from(stored: Document) -> FleetExperience:
    fleet = FleetExperience().with_pool(Kind.UNKNOWN, _pool(stored, Kind.UNKNOWN))
    for key, pool in stored.get("kinds", {}).items():
        fleet = fleet.with_pool(_KINDS[key], _pool(pool, _KINDS[key]))
    return fleet
