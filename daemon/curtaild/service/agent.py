"""Start the agent from its file."""

import asyncio
import logging
from contextlib import closing
from pathlib import Path

from curtaild.agent.equipment import Equipment, Failed
from curtaild.agent.main import Agent
from curtaild.agent.settings import AgentConfig, Meter
from curtaild.config.file import load_settings
from curtaild.log import configure_logging, log
from curtaild.parsing.errors import BadConfig
from curtaild.service import systemd
from curtaild.store.database import sole_daemon


def _load(path: Path) -> AgentConfig:
    config = load_settings(path, AgentConfig)
    config.mqtt.brokers()  # names a missing password or certificate
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # each failure is logged once, by us
    return config


def check(path: Path) -> str:
    config = _load(path)

    async def read(meter: Meter) -> float:
        with closing(Equipment(config)) as equipment:
            return await equipment.read(meter)

    async def faults_of_actions() -> list[str]:
        faults = []
        with closing(Equipment(config)) as equipment:
            for action in config.actions:
                try:
                    await equipment.check(action)
                except Failed as failure:
                    faults.append(f"{path}: {action.point}: {failure}")
        return faults

    if faults := asyncio.run(faults_of_actions()):
        raise BadConfig(*faults)
    strategies = ", ".join(sorted({name for action in config.actions for name in action.strategies})) or "none"
    words = f"{path} is valid, with the strategies: {strategies}."
    if config.meter:
        try:
            words += f" The meter reads {config.meter.reads} = {asyncio.run(read(config.meter)):g}."
        except Failed as failure:
            raise BadConfig(f"{path}: the meter cannot be read: {failure}") from None
    return words


def serve(path: Path) -> bool:
    """False if it stopped with something still curtailed."""
    config = _load(path)
    configure_logging(config.log)

    async def run() -> bool:
        agent = Agent(config)
        log.info(f"The agent for {config.customer} has started.")
        systemd.notify("READY=1")
        return await agent.run(lambda: systemd.notify("WATCHDOG=1"))

    with sole_daemon(config.state_dir):
        restored = asyncio.run(run())
    if restored:
        log.info("Stopped, with nothing left curtailed.")
    else:
        log.error("Stopped, with something that could not be restored. The next start tries again.")
    return restored
