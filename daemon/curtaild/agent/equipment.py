"""Work and read a site's equipment: by a local command, over Modbus TCP, or over BACnet/IP."""

import asyncio
import math
import os
import shutil
import signal
import tempfile
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from curtaild.agent.settings import Action, AgentConfig, BacnetPoint, CommandAction, Meter, ModbusAction, ModbusPoint
from curtaild.parsing.errors import quoted

_PATIENCE_S = 5
_METER_COMMAND_S = 30


class Failed(Exception):
    """The equipment did not confirm it. The text says why."""


class Equipment:
    def __init__(self, config: AgentConfig) -> None:
        self._config = config
        self._bacnet: Any = None
        self._one_modbus_client = asyncio.Lock()  # many devices take only one

    def close(self) -> None:
        if self._bacnet:
            self._bacnet.close()

    async def check(self, action: Action) -> None:
        """Raises Failed for what could be curtailed, and then not restored."""
        if isinstance(action, CommandAction):
            for program in (action.curtail[0], action.restore[0]):
                if shutil.which(program) is None:
                    raise Failed(f"there is no program {quoted(program)} to run")
        elif not isinstance(action, ModbusAction):
            try:
                async with self._bacnet_for(action) as application:
                    await application.read_property(action.device, action.object, "priority-array", 0)
            except Failed as failure:
                raise Failed(f"its priority array cannot be read, so it could not be relinquished: {failure}") from None

    async def set(self, action: Action, *, curtailed: bool, about: Mapping[str, str]) -> None:
        """`about` goes into a command's environment."""
        if isinstance(action, CommandAction):
            await _run(action.curtail if curtailed else action.restore, action.timeout_seconds, about)
        elif isinstance(action, ModbusAction):
            await self._write_modbus(action, action.curtail if curtailed else action.restore)
        else:
            async with self._bacnet_for(action) as application:
                from bacpypes3.primitivedata import Null

                value = action.value if curtailed else Null(())
                _raise_any(
                    await application.write_property(
                        action.device, action.object, "present-value", value, None, action.priority
                    )
                )

    async def read(self, meter: Meter) -> float:
        if meter.modbus:
            found: object = await self._read_modbus(meter.modbus)
        elif meter.bacnet:
            found = await self._read_bacnet(meter.bacnet)
        else:
            found = (await _run(meter.command or (), _METER_COMMAND_S, {})).strip()
        try:
            value = float(found)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value) or value in meter.no_value:
            raise Failed(f"it gave {quoted(found)}, which is no reading")
        return value * meter.scale

    @asynccontextmanager
    async def _modbus_for(self, point: ModbusPoint) -> AsyncIterator[Any]:
        from pymodbus.client import AsyncModbusTcpClient
        from pymodbus.exceptions import ModbusException

        async with self._one_modbus_client:
            client = AsyncModbusTcpClient(
                point.host, port=point.port, timeout=_PATIENCE_S, retries=0, reconnect_delay=0
            )
            try:
                if not await client.connect():
                    raise Failed("there is no connection to it")
                yield client
            except (ModbusException, OSError) as error:
                raise Failed(str(error)) from None
            finally:
                client.close()

    async def _write_modbus(self, point: ModbusPoint, value: float) -> None:
        async with self._modbus_for(point) as client:
            if point.table == "coil":
                _checked(await client.write_coil(point.address, bool(value), device_id=point.unit))
                return
            number = value if point.type == "float32" else int(value)
            words = client.convert_to_registers(number, client.DATATYPE[point.type.upper()], point.word_order)
            if len(words) == 1:
                _checked(await client.write_register(point.address, words[0], device_id=point.unit))
            else:
                _checked(await client.write_registers(point.address, words, device_id=point.unit))

    async def _read_modbus(self, point: ModbusPoint) -> object:
        if point.table == "coil":
            raise Failed("a coil holds no reading")
        async with self._modbus_for(point) as client:
            read = client.read_input_registers if point.table == "input" else client.read_holding_registers
            answer = _checked(await read(point.address, count=int(point.type[-2:]) // 16, device_id=point.unit))
            return client.convert_from_registers(
                answer.registers, client.DATATYPE[point.type.upper()], point.word_order
            )

    @asynccontextmanager
    async def _bacnet_for(self, point: BacnetPoint) -> AsyncIterator[Any]:
        from bacpypes3.apdu import ErrorRejectAbortNack
        from bacpypes3.ipv4.app import NormalApplication
        from bacpypes3.local.device import DeviceObject
        from bacpypes3.pdu import IPv4Address

        try:
            if self._bacnet is None:
                own = DeviceObject(
                    objectIdentifier=("device", self._config.bacnet_device_id), objectName="curtaild agent"
                )
                self._bacnet = NormalApplication(own, IPv4Address(self._config.bacnet_address))
            async with asyncio.timeout(_PATIENCE_S):
                yield self._bacnet
        except TimeoutError:
            raise Failed(f"{point.device} did not answer") from None
        except (ErrorRejectAbortNack, OSError, ValueError, TypeError, RuntimeError) as error:
            raise Failed(str(error) or type(error).__name__) from None

    async def _read_bacnet(self, point: BacnetPoint) -> object:
        async with self._bacnet_for(point) as application:
            value = await application.read_property(point.device, point.object, "present-value")
            _, fault, _, out_of_service = await application.read_property(point.device, point.object, "status-flags")
            if fault or out_of_service:
                raise Failed("the point is at fault, or out of service")
            return value


def _checked(answer: Any) -> Any:
    if answer.isError():
        raise Failed(f"the device refused it, with exception code {answer.exception_code}")
    return answer


def _raise_any(outcome: object) -> None:
    """The library gives some failures back, and does not raise them."""
    if outcome is not None:
        raise Failed(str(outcome))


async def _run(words: Sequence[str], timeout_s: float, about: Mapping[str, str]) -> str:
    """Its output goes to a file, since a child that it leaves running would keep a pipe open."""
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        try:
            process = await asyncio.create_subprocess_exec(
                *words,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                env=os.environ | dict(about),
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise Failed(f"{words[0]} cannot be run: {getattr(error, 'strerror', error)}") from None
        try:
            await asyncio.wait_for(process.wait(), timeout_s)
        except TimeoutError:
            raise Failed(f"{words[0]} did not end within {timeout_s:g} s") from None
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            said = errors.read(300).decode(errors="replace").strip()
            raise Failed(f"{words[0]} exited with {process.returncode}" + (f": {said}" if said else ""))
        return out.read(1000).decode(errors="replace")
