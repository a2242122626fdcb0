"""Hold the contract: obey the highest seq, wait for `start`, and restore at `until` with no word from anyone."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from curtaild.agent.equipment import Equipment, Failed
from curtaild.agent.memory import Order, recall, remember
from curtaild.agent.settings import Action, AgentConfig, CommandAction
from curtaild.log import log
from curtaild.parsing.errors import quoted

_LOOK_EVERY_S = 0.2
_AGAIN_S = 3
_TRIES_TO_CURTAIL = 3


class Holder:
    def __init__(self, config: AgentConfig, equipment: Equipment, opt_out: Callable[[str], None]) -> None:
        self._config, self._equipment, self._opt_out = config, equipment, opt_out
        self._path = config.state_dir / "agent.json"
        self._memory = recall(self._path, config.actions)
        self._confirmed: dict[str, Action] = {}  # by point; empty after a restart, so all is done again
        self._under_way: dict[str, asyncio.Task[None]] = {}
        self._failures, self._again_at = Counter[str](), dict[str, float]()
        self._deadline: float | None = None  # `until`, by a clock that cannot be set
        self._stopping = False
        if (
            (order := self._memory.order)
            and self._memory.opted_out
            and order.until
            and time.time() < order.until.timestamp()
        ):
            opt_out(order.event)  # the broker may not have had it

    def take(self, order: Order) -> None:
        known = self._memory.order
        if known and order.seq <= known.seq:
            return
        self._memory.order, self._memory.order_is_over, self._deadline = order, False, None
        self._memory.opted_out = False
        self._failures.clear()
        self._again_at.clear()
        self._save()
        span = f" {quoted(order.strategy)} from {order.start} until {order.until}" if order.action == "curtail" else ""
        log.info(f"Command {order.seq}: {order.action}{span}.", event_id=order.event)
        if order.action == "curtail" and self._config.actions and not self._actions_of(order):
            self._give_up(f"no action is set for the strategy {quoted(order.strategy)}")

    def _save(self) -> bool:
        try:
            remember(self._path, self._memory)
        except OSError as error:
            log.error(f"{self._path} cannot be written: {error.strerror}.")
            return False
        return True

    def _give_up(self, why: str) -> None:
        """The dispatcher then calls another at once, and does not wait to see it on the meter."""
        if (order := self._memory.order) and not self._memory.order_is_over:
            log.error(f"Opting out of the event, since {why}.", event_id=order.event)
            self._memory.order_is_over = self._memory.opted_out = True
            self._save()
            self._opt_out(order.event)

    def _actions_of(self, order: Order) -> dict[str, Action]:
        return {action.point: action for action in self._config.actions if order.strategy in action.strategies}

    def _wanted(self) -> dict[str, Action]:
        order, now = self._memory.order, time.time()
        if (
            self._stopping
            or self._memory.order_is_over
            or not (order and order.action == "curtail" and order.start and order.until)
        ):
            return {}
        if self._deadline is None and now >= order.start.timestamp():
            self._deadline = time.monotonic() + order.until.timestamp() - now
        if self._deadline is None:
            return {}
        if now >= order.until.timestamp() or time.monotonic() >= self._deadline:
            self._memory.order_is_over = True
            self._save()
            return {}
        return self._actions_of(order)

    def look(self) -> None:
        """Start whatever is due. Restores go first, and a point that hangs holds up only what must follow it."""
        wanted, now = self._wanted(), time.monotonic()
        to_restore = {point: own for point, own in self._memory.curtailed.items() if point not in wanted}
        for point, action in to_restore.items():
            if point not in self._under_way and now >= self._again_at.get(point, 0):
                self._under_way[point] = asyncio.create_task(self._restore(action))
        if any(point in self._under_way and not self._failures[point] for point in to_restore):
            return  # two commands may well work the same equipment
        for point, action in wanted.items():
            if not self._is_done(action) and point not in self._under_way and now >= self._again_at.get(point, 0):
                self._under_way[point] = asyncio.create_task(self._curtail(action))

    def _environment(self) -> dict[str, str]:
        return self._memory.order.environment() if self._memory.order else {}

    def _is_done(self, action: Action) -> bool:
        """A command is run again for another strategy or end, since it may act on those."""
        outdated = isinstance(action, CommandAction) and self._memory.told.get(action.point) != self._environment()
        return self._confirmed.get(action.point) == action and not outdated

    async def _curtail(self, action: Action) -> None:
        environment = self._environment()
        try:
            self._confirmed.pop(action.point, None)
            await self._equipment.check(action)
            self._memory.set_curtailed(list((self._memory.curtailed | {action.point: action}).values()))
            self._memory.told[action.point] = environment
            if not self._save():
                self._give_up("a restart would forget to restore it")
            elif await self._set(action, curtailed=True):
                self._confirmed[action.point] = action
        except Failed as failure:
            self._note_failure(action, "curtail", failure)
        finally:
            del self._under_way[action.point]
        if self._failures[action.point] >= _TRIES_TO_CURTAIL:
            self._give_up(f"{action.point} keeps failing")

    async def _restore(self, action: Action) -> None:
        try:
            self._confirmed.pop(action.point, None)
            if await self._set(action, curtailed=False):
                self._memory.set_curtailed(
                    [own for own in self._memory.curtailed.values() if own.point != action.point]
                )
                self._save()
                if isinstance(action, CommandAction):  # if it came late, it may have undone another
                    self._confirmed = {
                        point: own for point, own in self._confirmed.items() if not isinstance(own, CommandAction)
                    }
        finally:
            del self._under_way[action.point]

    def _note_failure(self, action: Action, verb: str, failure: Failed) -> None:
        self._failures[action.point] += 1
        self._again_at[action.point] = time.monotonic() + _AGAIN_S
        if self._failures[action.point] % 100 in (1, 2, 3):
            log.error(f"Could not {verb} {action.point}: {failure}. Trying again in {_AGAIN_S} s.")

    async def _set(self, action: Action, *, curtailed: bool) -> bool:
        try:
            await self._equipment.set(action, curtailed=curtailed, about=self._memory.told.get(action.point, {}))
        except Failed as failure:
            self._note_failure(action, "curtail" if curtailed else "restore", failure)
            return False
        self._failures.pop(action.point, None)
        log.info(f"{'Curtailed' if curtailed else 'Restored'} {action.point}.")
        return True

    async def hold(self, stopping: asyncio.Event, each_look: Callable[[], None]) -> bool:
        """Until `stopping`. Nobody may be left to end the command then, so all is restored. False if some is not."""
        while not stopping.is_set():
            self.look()
            each_look()
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), _LOOK_EVERY_S)
        self._stopping = True
        await asyncio.gather(*self._under_way.values())
        self._again_at.clear()
        self.look()
        await asyncio.gather(*self._under_way.values())
        return not self._memory.curtailed
