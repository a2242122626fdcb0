"""A parent's steering: each event is divided among the portfolios, and again when one falls short or goes silent."""

import hashlib
from dataclasses import replace

import numpy as np

from curtaild.arrays import Floats
from curtaild.dispatch.division import shares_of
from curtaild.dispatch.orders import Orders
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.events import Event
from curtaild.programme.messages import Cancel, Status, Trigger
from curtaild.programme.parts import Child, Part
from curtaild.programme.words import counted, kw

_AGAIN_S = 5  # a message that has had no answer is sent again
_WORTH_MOVING = 0.01  # of what is needed
_WORTH_MOVING_UNDER_CAP = 0.003  # of the limit
_DOUBTED_S = 120  # so long after falling short, a portfolio's word that it could do more is not taken
_WORTH_FOLLOWING_S = 60
_SHORTFALL = 0.02  # of what is needed


def id_for_children(parent: str, event_id: str, earlier: int = 0) -> str:
    """Apart from the portfolio's own events, and from another parent's."""
    whole = f"{parent.replace('/', '.')}.{event_id}" + (f"~{earlier + 1}" if earlier else "")
    return whole if len(whole) <= 200 else whole[:180] + hashlib.sha256(whole.encode()).hexdigest()[:16]


def children_of(portfolio: Portfolio) -> dict[int, Child]:
    assert portfolio.children is not None
    return portfolio.children


def weight_kw(child: Child) -> float:
    """Its firm capacity before any events are taken off, since one of them may be the one to divide."""
    return (child.firm_kw or 0) + child.committed_kw


class Delegation:
    def __init__(self, orders: Orders) -> None:
        self.orders, self.portfolio = orders, orders.portfolio

    def hear(self, event: Event, number: int, status: Status, revision: int) -> None:
        part = (event.progress.parts or {}).get(number)
        if (
            part is None
            or part.sent is None
            or revision < part.revision
            or (status, revision) == (part.status, part.revision)
        ):
            return
        part.status, part.revision = status, revision
        if part.is_over or (revision >= part.sent.revision and not part.cancelled):
            part.awaited_since = None
        self.orders.changes.outdate(event)

    def attend(self, event: Event) -> None:
        portfolio, cached = self.portfolio, event.cached
        if event.state == "scheduled" and portfolio.now >= event.begins:
            event.move("begins")
            self.orders.changes.outdate(event)
        parts = event.progress.parts = event.progress.parts or {}
        members = event.addressed(portfolio.fleet).tolist()
        for number in members:
            if (child := children_of(portfolio)[number]).firm_kw is not None and child.online and not child.fault:
                part = parts.setdefault(number, Part(weight_kw(child)))
                part.weight_kw = weight_kw(child) if event.state == "scheduled" else part.weight_kw
        self._follow_on(event)
        silent = [number for number in members if self._is_silent(number, parts.get(number))]
        out = {
            number
            for number in members
            if number in portfolio.controls.excluded or portfolio.controls.mode == "released"
        }
        live = [number for number in members if number not in (*silent, *out) and not parts[number].is_over]

        before = (cached.reason, cached.needed_kw, cached.expected_kw, cached.shortfall_kw)
        if portfolio.controls.mode != "paused":
            self._divide(event, members, live)
        for number, part in parts.items():
            if part.sent and (number in out or number not in members):
                self._send(event, number, idle=True)
            elif number in live and (part.sent or portfolio.controls.mode == "running"):
                self._send(event, number, idle=False)
        self._sum_up(event, members, live, silent)
        self._send_again(event)
        if before != (cached.reason, cached.needed_kw, cached.expected_kw, cached.shortfall_kw):
            self.orders.changes.outdate(event)

    def _follow_on(self, event: Event) -> None:
        """A portfolio that heard too late of an extension has completed its event, and needs a new one."""
        for part in (event.progress.parts or {}).values():
            if (
                part.sent
                and part.status
                and part.status.state == "completed"
                and event.end >= self.portfolio.now + _WORTH_FOLLOWING_S
            ):
                part.earlier[part.sent.id] = part.status
                part.sent, part.status, part.revision, part.awaited_since = None, None, -1, None

    def wind_up(self, event: Event) -> None:
        """For one that is closed: the portfolios' events must not outlast it."""
        for part in (event.progress.parts or {}).values():
            if part.sent is None or part.sent.end <= self.portfolio.now:
                continue
            if not part.cancelled and not part.is_over:
                part.cancelled, part.awaited_since, part.told_at = True, self.portfolio.now, None
                self.orders.changes.save(event)
        self._send_again(event)

    def _is_silent(self, number: int, part: Part | None) -> bool:
        """Time is allowed for a standby to take over."""
        child, overdue = children_of(self.portfolio)[number], self.portfolio.now - self.portfolio.policy.silent_after_s
        if part is None:
            return True
        if not child.online and child.offline_since is None:
            child.offline_since = self.portfolio.now
        return any(since is not None and since <= overdue for since in (child.offline_since, part.awaited_since))

    def _goal_kw(self, event: Event) -> float:
        first = max(self.portfolio.now, event.begins)
        return float(event.terms.goal_kw(np.array([first, first + 1]))[0])

    def _loads_kw(self, event: Event, numbers: list[int]) -> Floats:
        """Under a cap: with nobody curtailed. Otherwise 0."""
        loads_kw = np.zeros(len(numbers))
        for row, number in enumerate(numbers if event.is_cap else ()):
            part = (event.progress.parts or {}).get(number)
            items = part.status.items if part and part.status and not part.is_over else None
            planned_kw = items.free_load_kw if items else None
            loads_kw[row] = children_of(self.portfolio)[number].load_kw or 0 if planned_kw is None else planned_kw
        return loads_kw

    def _needed_kw(self, event: Event, members: list[int]) -> float:
        """Under a cap, a portfolio that is silent is taken to shed nothing. It is below 0 where there is room."""
        goal_kw = self._goal_kw(event)
        return float(self._loads_kw(event, members).sum()) - goal_kw if event.is_cap else goal_kw

    def _divide(self, event: Event, members: list[int], live: list[int]) -> None:
        parts = [(event.progress.parts or {})[number] for number in live]
        if not parts:
            return
        goal_kw, needed_kw = self._goal_kw(event), self._needed_kw(event, members)
        loads_kw, total_kw = self._loads_kw(event, live), float(self._loads_kw(event, members).sum())
        most_kw = np.array([self._most_kw(part) for part in parts])
        ceilings_kw = np.array([np.inf if part.ceiling_kw is None else part.ceiling_kw for part in parts])
        shares = shares_of(needed_kw, np.array([part.weight_kw for part in parts]), ceilings_kw, most_kw)
        offsets_kw = loads_kw - shares * total_kw

        at_kw = goal_kw if 0 < abs(goal_kw) < np.inf else max(total_kw, 1.0)
        moved_kw = offsets_kw + shares * at_kw - [part.offset_kw + part.share * at_kw for part in parts]
        worth_kw = abs(at_kw) * (_WORTH_MOVING_UNDER_CAP if event.is_cap else _WORTH_MOVING)
        adds_up = abs(sum(part.share for part in parts) - 1) < 1e-6
        if adds_up and np.abs(moved_kw).max() <= worth_kw:
            return
        first = not any(part.sent for part in parts)
        for part, share, offset_kw in zip(parts, shares.tolist(), offsets_kw.tolist(), strict=True):
            part.share, part.offset_kw = share, offset_kw
        names = self.portfolio.fleet.ids.names
        listed = ", ".join(f"{names[number]} {share:.0%}" for number, share in zip(live[:20], shares, strict=False))
        self.orders.note(
            event, "divided" if first else "redivided", f"{'Divided' if first else 'Divided again'}: {listed}."
        )

    def _most_kw(self, part: Part) -> float:
        """Also notes a ceiling, where it falls short."""
        if part.status is None or (items := part.status.items) is None:
            return np.inf
        if items.is_short:
            part.ceiling_kw, part.short_at = max(part.status.expected_kw, 0), self.portfolio.now
        if (
            part.ceiling_kw is not None
            and part.short_at is not None
            and self.portfolio.now < part.short_at + _DOUBTED_S
        ):
            return part.ceiling_kw
        return (
            np.inf if items.spare_kw is None else max(part.status.expected_kw + items.spare_kw, part.status.target_kw)
        )

    def _send(self, event: Event, number: int, *, idle: bool) -> None:
        """If that differs from what was sent. One that is `idle` is asked for nothing."""
        assert event.trigger is not None
        assert event.progress.parts is not None
        part, calendar = event.progress.parts[number], self.portfolio.calendar
        start, now = event.begins, self.portfolio.now
        if part.earlier:
            start = max(start, part.sent.start or 0 if part.sent else now)
        edges = calendar.edges(calendar.slots(start, event.end)).clip(max(start, event.start), event.end)
        goals = [
            None if idle or goal == np.inf else round(part.offset_kw + part.share * goal, 3)
            for goal in event.terms.goal_kw(edges).tolist()
        ]
        goals = goals[:1] if len(set(goals)) == 1 else goals
        wanted = Trigger(
            id=id_for_children(self.portfolio.policy.parent_name, event.id, len(part.earlier)),
            start=start,
            end=event.end,
            target_kw=None if event.is_cap else tuple(goal or 0.0 for goal in goals),
            limit_kw=tuple(goals) if event.is_cap else None,
            revision=part.sent.revision if part.sent else 0,
            priority=event.trigger.priority,
            itemised=True,
            parent_mode="released" if idle else "paused" if self.portfolio.controls.mode == "paused" else None,
        )
        if (wanted != part.sent or part.revision > wanted.revision) and not part.is_over:
            # By the clock, so that a parent whose state was lost or restored outranks what it sent before.
            part.sent = replace(wanted, revision=max(wanted.revision + 1, part.revision + 1, now))
            part.awaited_since, part.told_at = part.awaited_since or self.portfolio.now, None
            self.orders.changes.save(event)

    def _send_again(self, event: Event) -> None:
        now = self.portfolio.now
        for number, part in (event.progress.parts or {}).items():
            if part.sent is None or part.awaited_since is None or part.sent.end <= now:
                continue
            # For one that is away, the broker keeps what was sent.
            child = children_of(self.portfolio).get(number)
            if part.told_at is None or (child and child.online and now >= part.told_at + _AGAIN_S):
                part.told_at = now
                self.orders.changes.to_children.append((number, Cancel(part.sent.id) if part.cancelled else part.sent))

    def _sum_up(self, event: Event, members: list[int], live: list[int], silent: list[int]) -> None:
        cached, names, parts = event.cached, self.portfolio.fleet.ids.names, event.progress.parts or {}
        told = {number: status for number in live if (status := parts[number].status)}
        needed_kw, expected_kw = max(self._needed_kw(event, members), 0), sum(own.expected_kw for own in told.values())
        settled = all(parts[number].awaited_since is None for number in live)
        is_short = not live or any(own.items and own.items.is_short for own in told.values())
        missing_kw = needed_kw - expected_kw
        shortfall_kw = missing_kw if settled and is_short and missing_kw > _SHORTFALL * needed_kw else 0.0
        sentences = [f"Expecting {kw(expected_kw)} against {kw(needed_kw)}, from {counted(len(live), 'portfolio')}."]
        if not members:
            sentences = ["No portfolio is in its group, or is among those that it names."]
        if shortfall_kw:
            sentences.insert(0, f"Short by {kw(shortfall_kw)}.")
        if silent:
            sentences.append(f"Nothing is counted on from {', '.join(names[each] for each in silent[:20])}: no word.")
        if unknown := [names[each] for each in members if event.is_cap and not self._loads_kw(event, [each])[0]]:
            sentences.append(f"The load of {', '.join(unknown[:20])} is not known, so the limit cannot be assured.")
        if self.portfolio.controls.mode != "running":
            sentences.append("An operator has paused dispatch.")
        if shortfall_kw and not cached.shortfall_kw:
            self.orders.note(event, "shortfall", " ".join(sentences), shortfall_kw=shortfall_kw)
        cached.reason, cached.needed_kw = " ".join(sentences), needed_kw
        cached.expected_kw, cached.shortfall_kw = expected_kw, shortfall_kw
