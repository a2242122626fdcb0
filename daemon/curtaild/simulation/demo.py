"""The demo: an embedded broker, the real daemon, and a simulated campus that answers over MQTT."""

import asyncio
import json
import secrets
import tempfile
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import aiomqtt
import numpy as np

from curtaild.calendar import MINUTE
from curtaild.config.model import Config
from curtaild.files.customers import Enrolment
from curtaild.metering.series import Series
from curtaild.mqtt.embedded import free_port
from curtaild.mqtt.session import NO_DELAY
from curtaild.parsing.errors import BadConfig
from curtaild.parsing.times import iso
from curtaild.programme.messages import Call, Command, Decision
from curtaild.service import transfer
from curtaild.service.daemon import Daemon
from curtaild.service.engine import Engine
from curtaild.service.main import started
from curtaild.simulation import campus as script
from curtaild.simulation.campus import Campus
from curtaild.simulation.rig import Outcome, outcome

_PATIENCE_S = 30


class DropOut(NamedTuple):
    customer: str
    kw: float  # what it was shedding


@dataclass
class Scene:
    """What there is to show."""

    now: int = 0
    console: str = ""
    status: dict[str, Any] = field(default_factory=dict)
    so_far: Outcome | None = None
    decisions: list[Decision] = field(default_factory=list)
    dropped: DropOut | None = None
    without_reselection: Outcome | None = None


class _Wire:
    """The utility, the meters and the customers' controllers, on one connection."""

    def __init__(self, client: aiomqtt.Client, campus: Campus, scene: Scene) -> None:
        self.client, self.campus, self.scene, self.customers = client, campus, scene, campus.customers()

    async def send(self, topic: str, payload: object) -> None:
        await self.client.publish(topic, json.dumps(payload), qos=1)

    async def until(self, topic: str, **wanted: object) -> None:
        async with asyncio.timeout(_PATIENCE_S):
            async for message in self.client.messages:
                payload, (stem, _, name) = json.loads(message.payload), message.topic.value.rpartition("/")
                if stem == "dr/commands":
                    self.customers.obey(_command(self.campus.fleet.numbers[name], payload))
                elif message.topic.value == f"dr/status/events/{script.EVENT}":
                    self.scene.status = payload
                elif message.topic.value == topic and wanted.items() <= payload.items():
                    return

    async def tick(self, now: int) -> None:
        await self.send("dr/clock", {"time": iso(now, script.ZONE), "tick": now})
        await self.until("dr/status/clock", tick=now)
        self.scene.now = now


def _command(customer: int, payload: dict[str, Any]) -> Command:
    call = None
    if payload["action"] == "curtail":
        start, until = (int(datetime.fromisoformat(payload[key]).timestamp()) for key in ("start", "until"))
        call = Call(payload["strategy"], start, until, payload["expected_kw"])
    return Command(customer, payload["seq"], payload["event"], payload["reason"], call)


def _prepare(campus: Campus, folder: Path, scene: Scene, http_port: int) -> Config:
    token, http = secrets.token_urlsafe(12), {"port": http_port or free_port(), "token_file": "token"}
    (folder / "token").write_text(token)
    scene.console = f"http://127.0.0.1:{http['port']}/#token={token}"
    content = {"timezone": script.ZONE.key, "customers": "customers.csv", "clock": "external", "http": http}
    config = Config.model_validate(
        content | {"mqtt": {"port": free_port(), "embedded": True}}, context={"folder": folder}
    )
    slots = campus.calendar.slot(campus.history_edges[0]) + np.arange(len(campus.history_kw))
    series = {name: Series(slots, kw) for name, kw in zip(campus.enrolled, campus.history_kw.T, strict=True)}
    transfer.import_readings(config, campus.enrolled, series)
    return config


async def run_demo(
    seed: int,
    seconds: float,
    http_port: int,
    show: Callable[[Scene], None],
    finish: Callable[[Scene], Awaitable[None]],
) -> None:
    """`seconds` is how long the afternoon takes. The daemon stays up until `finish` returns."""
    campus, scene = Campus(seed), Scene()
    with tempfile.TemporaryDirectory(prefix="curtaild-demo-") as folder:
        config = _prepare(campus, Path(folder), scene, http_port)
        async with started(config, Enrolment(campus.enrolled, {}, [])) as daemon:
            if "http" in daemon.warnings:
                raise BadConfig(f"--port: {http_port} is in use")
            running = asyncio.create_task(daemon.run())
            try:
                async with aiomqtt.Client(config.mqtt.host, config.mqtt.port, socket_options=[NO_DELAY]) as client:
                    await client.subscribe([("dr/commands/+", 1), ("dr/status/#", 1)])
                    dropped = await _afternoon(_Wire(client, campus, scene), daemon, seconds, show)
                scene.without_reselection = await asyncio.to_thread(
                    campus.without_reselection, config.policy(), dropped
                )
                await finish(scene)
            finally:
                daemon.stop()
                await running


async def _afternoon(wire: _Wire, daemon: Daemon, seconds: float, show: Callable[[Scene], None]) -> int | None:
    campus, scene, loop = wire.campus, wire.scene, asyncio.get_running_loop()

    def look(engine: Engine) -> None:
        with engine.store.reading():
            scene.so_far, scene.decisions = (
                outcome(engine.portfolio, script.EVENT),
                engine.store.decisions(script.EVENT, 200),
            )

    await wire.until("dr/status/daemon", state="online")
    await wire.tick(int(campus.edges[0]))
    times = {"start": iso(script.START, script.ZONE), "end": iso(script.END, script.ZONE)}
    await wire.send("dr/events", {"id": script.EVENT, **times, "target_kw": script.TARGET_KW})
    began, dropped, shed_kw, reason = loop.time(), None, np.zeros(1), None
    for step, (start, load_kw) in enumerate(zip(campus.edges.tolist(), campus.load_kw, strict=False)):
        if start == script.DROP_OUT_AT and (dropped := script.largest(shed_kw)) is not None:
            wire.customers.drop_out(dropped)
            scene.dropped = DropOut(campus.fleet.ids.names[dropped], float(shed_kw[dropped]))
        shed_kw = wire.customers.shed_kw(start, MINUTE, load_kw)
        common = {"time": iso(start + MINUTE, script.ZONE), "seconds": MINUTE}
        metered = zip(campus.enrolled, (load_kw - shed_kw).tolist(), strict=True)
        await wire.send("dr/meters", [{"customer": name, "kw": kw, **common} for name, kw in metered])
        await wire.tick(start + MINUTE)
        if step % 15 == 14 or scene.status.get("reason") != reason:
            reason = scene.status.get("reason")
            await daemon.call(look)
        show(scene)
        await asyncio.sleep(began + seconds * (step + 1) / len(campus.load_kw) - loop.time())
    return dropped
