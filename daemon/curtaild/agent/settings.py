"""The agent's own configuration file."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from curtaild.log import Log
from curtaild.mqtt.settings import Mqtt
from curtaild.parsing.ids import checked_id
from curtaild.parsing.settings import FilePath, Settings

_Words = Annotated[tuple[str, ...], Field(min_length=1)]
_Strategies = Annotated[tuple[str, ...], Field(min_length=1)]
_RANGES = {"int16": (-(2**15), 2**15), "uint16": (0, 2**16), "int32": (-(2**31), 2**31), "uint32": (0, 2**32)}


class _NeedsExtra(Settings):
    library: ClassVar[str]
    extra: ClassVar[str]

    @model_validator(mode="after")
    def _installed(self) -> Self:
        if find_spec(self.library) is None:
            raise ValueError(f"needs the {self.extra} extra: pip install 'curtaild[{self.extra}]'")
        return self


class ModbusPoint(_NeedsExtra):
    library, extra = "pymodbus", "modbus"

    host: str
    port: int = Field(502, ge=1, le=65535)
    unit: int = Field(1, ge=0, le=255)
    address: int = Field(ge=0, le=65535)
    """As on the wire, from 0: register 40001 is 0."""
    table: Literal["holding", "input", "coil"] = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "float32"] = "uint16"
    word_order: Literal["big", "little"] = "big"

    @property
    def point(self) -> str:
        return f"Modbus {self.host}:{self.port} unit {self.unit}, {self.table} {self.address}"


class BacnetPoint(_NeedsExtra):
    library, extra = "bacpypes3", "bacnet"

    device: str
    """Its address, such as `10.0.0.20` or `10.0.0.20:47809`."""
    object: Annotated[str, Field(pattern=r"^[a-z-]+,\d+$")]
    """Such as `analog-value,1`. Its present value is used."""

    @property
    def point(self) -> str:
        return f"BACnet {self.device} {self.object}"


class CommandAction(Settings):
    strategies: _Strategies
    """Those that this belongs to."""
    curtail: _Words
    """A program and its arguments. No shell is used. It must exit with 0, and be harmless to repeat."""
    restore: _Words
    """Likewise."""
    timeout_seconds: float = Field(30, gt=0, le=600)

    @property
    def point(self) -> str:
        return f"what `{' '.join(self.restore)}` restores"


class ModbusAction(ModbusPoint):
    strategies: _Strategies
    curtail: float
    """The value to write."""
    restore: float
    """The value to write afterwards."""

    @model_validator(mode="after")
    def _writable(self) -> Self:
        low, high = (0, 2) if self.table == "coil" else _RANGES.get(self.type, (None, None))
        if self.table == "input":
            raise ValueError("an input register cannot be written")
        if (
            low is not None
            and high
            and not all(low <= own < high and own % 1 == 0 for own in (self.curtail, self.restore))
        ):
            raise ValueError(f"curtail and restore must be whole numbers from {low} to {high - 1}")
        return self


class BacnetAction(BacnetPoint):
    strategies: _Strategies
    value: int | float | Literal["active", "inactive"]
    """A number or, for a binary point, a word."""
    priority: int = Field(10, ge=3, le=16)
    """It is relinquished to restore. 1 and 2 are for life safety, and 6 is the device's own."""

    @model_validator(mode="after")
    def _not_reserved(self) -> Self:
        if self.priority == 6:
            raise ValueError("priority 6 is reserved for the device's minimum on and off times")
        return self

    @property
    def point(self) -> str:
        return f"{super().point} at priority {self.priority}"


Action = CommandAction | ModbusAction | BacnetAction


class Meter(Settings):
    command: _Words | None = None
    """A program that prints one number. Give this, `[meter.modbus]` or `[meter.bacnet]`."""
    modbus: ModbusPoint | None = None
    bacnet: BacnetPoint | None = None
    reads: Literal["kw", "kwh_total"] = "kw"
    scale: float = 1
    """Times the value gives kW or kWh."""
    no_value: tuple[float, ...] = ()
    """What the device gives in place of a value that it lacks, such as 65535."""
    every_seconds: float = Field(60, ge=0.1, le=900)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(way is not None for way in (self.command, self.modbus, self.bacnet)) != 1:
            raise ValueError("give exactly one of command, modbus and bacnet")
        return self


class AgentConfig(Settings):
    customer: Annotated[str, AfterValidator(checked_id)]
    """This site's id in the customers file."""
    state_dir: FilePath = Field(Path("agent-state"), validate_default=True)
    """Holds what it has curtailed. Under systemd: `/var/lib/curtaild-agent`."""
    bacnet_address: str | None = None
    """This machine's own on the BACnet network, such as `10.0.0.5/24` or `10.0.0.5:47809`."""
    bacnet_device_id: int = Field(4194300, ge=0, le=4194302)
    """The agent's own, which no other device on that network may have."""
    mqtt: Mqtt = Mqtt()
    commands: tuple[CommandAction, ...] = ()
    modbus: tuple[ModbusAction, ...] = ()
    bacnet: tuple[BacnetAction, ...] = ()
    meter: Meter | None = None
    log: Log = Log()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.actions and not self.meter:
            raise ValueError("there is nothing to do: add [[commands]], [[modbus]], [[bacnet]] or [meter]")
        if (self.bacnet or (self.meter and self.meter.bacnet)) and not self.bacnet_address:
            raise ValueError("BACnet needs bacnet_address")
        if self.mqtt.embedded:
            raise ValueError("mqtt.embedded is for the daemon")
        uses = [(strategy, action.point) for action in self.actions for strategy in action.strategies]
        if twice := next((use for use in uses if uses.count(use) > 1), None):
            raise ValueError(f"the strategy {twice[0]!r} has {twice[1]} twice")
        return self

    @property
    def actions(self) -> tuple[Action, ...]:
        return (*self.commands, *self.modbus, *self.bacnet)
