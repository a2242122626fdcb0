"""What the agent must not forget: the newest command, and what it may have left curtailed."""

import os
from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, Field, ValidationError, model_validator

from curtaild.agent.settings import Action, BacnetAction, CommandAction, ModbusAction
from curtaild.log import log


class Order(BaseModel):
    """A command from the dispatcher."""

    seq: int = Field(strict=True)
    event: str = ""
    action: Literal["curtail", "release"]
    strategy: str | None = None
    start: AwareDatetime | None = None
    until: AwareDatetime | None = None

    @model_validator(mode="after")
    def _ends(self) -> Self:
        if self.action == "curtail" and not (self.strategy and self.start and self.until):
            raise ValueError("a curtail needs strategy, start and until")
        return self

    def environment(self) -> dict[str, str]:
        until = self.until.isoformat() if self.until else ""
        return {"CURTAILD_EVENT": self.event, "CURTAILD_STRATEGY": self.strategy or "", "CURTAILD_UNTIL": until}


class Memory(BaseModel):
    """The actions are kept whole, so one is still restored after it has left the configuration."""

    format: Literal[1] = 1
    order: Order | None = None
    order_is_over: bool = False  # so that a clock that steps back does not bring it back
    opted_out: bool = False  # of that order's event
    told: dict[str, dict[str, str]] = {}  # by point: what its command was given when it last curtailed
    commands: list[CommandAction] = []
    modbus: list[ModbusAction] = []
    bacnet: list[BacnetAction] = []

    @property
    def curtailed(self) -> dict[str, Action]:
        """By point."""
        actions: list[Action] = [*self.commands, *self.modbus, *self.bacnet]
        return {action.point: action for action in actions}

    def set_curtailed(self, actions: list[Action]) -> None:
        self.commands = [own for own in actions if isinstance(own, CommandAction)]
        self.modbus = [own for own in actions if isinstance(own, ModbusAction)]
        self.bacnet = [own for own in actions if isinstance(own, BacnetAction)]
        self.told = {own.point: self.told[own.point] for own in actions if own.point in self.told}


def recall(path: Path, actions: tuple[Action, ...]) -> Memory:
    try:
        return _corrected(Memory.model_validate_json(path.read_bytes()), actions)
    except FileNotFoundError:
        return Memory()
    except (OSError, ValidationError):
        log.error(f"{path} cannot be read, so everything is restored, in case it was left curtailed.")
        memory = Memory()
        memory.set_curtailed(list(actions))
        return memory


def _corrected(memory: Memory, actions: tuple[Action, ...]) -> Memory:
    """Where the file now restores the same thing in another way, that was meant to put it right."""
    by_curtail = {own.curtail: own for own in actions if isinstance(own, CommandAction)}
    by_point = {own.point: own for own in actions}
    present = {
        point: by_point.get(point) or (by_curtail.get(own.curtail, own) if isinstance(own, CommandAction) else own)
        for point, own in memory.curtailed.items()
    }
    memory.told = {present[point].point: told for point, told in memory.told.items() if point in present}
    memory.set_curtailed(list(present.values()))
    return memory


def remember(path: Path, memory: Memory) -> None:
    """Whole or not at all, and on the disk by the time this returns. Raises OSError."""
    draft = path.with_suffix(".new")
    with draft.open("w", encoding="utf-8") as file:
        file.write(memory.model_dump_json())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
