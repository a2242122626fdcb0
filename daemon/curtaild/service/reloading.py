"""Read the configuration and the customers again, for SIGHUP and `curtaild reload`."""

import asyncio
from pathlib import Path
from typing import Any

from curtaild.config.checks import check_state, read_setup
from curtaild.config.model import Config
from curtaild.files.customers import Enrolment
from curtaild.log import log
from curtaild.parsing.errors import BadConfig, BadInput, not_reloaded
from curtaild.programme.words import counted
from curtaild.service.daemon import Daemon
from curtaild.triggers.registry import TriggerTables

_NEED_RESTART = (
    *("timezone", "state_dir", "clock", "interval_minutes", "mqtt", "http", "log"),
    *TriggerTables.model_fields,
)


class Reloader:
    def __init__(self, daemon: Daemon, path: Path, running: Config) -> None:
        self._daemon, self._path, self._one_at_a_time = daemon, path, asyncio.Lock()
        self._kept = {key: getattr(running, key) for key in _NEED_RESTART}

    async def reload(self) -> dict[str, Any]:
        """Raises BadConfig, with everything left as it was."""
        async with self._one_at_a_time:
            try:
                config, enrolment = await asyncio.to_thread(self._read)
            except BadInput as error:
                self._daemon.warnings["reload"] = words = not_reloaded(error)
                log.error(words)
                raise BadConfig(words) from None
            try:
                await self._daemon.call(lambda engine: engine.reload(config.model_copy(update=self._kept), enrolment))
            except Exception:
                self._daemon.stop()
                log.error(words := "The reload failed part-way, so the daemon stops, to be started afresh.")
                raise BadConfig(words) from None
            await self._daemon.resubscribe()
        self._daemon.warnings.pop("reload", None)
        notes = [*enrolment.notes]
        if waiting := [key for key, value in self._kept.items() if value != getattr(config, key)]:
            notes.append(f"Changes to {', '.join(waiting)} take effect only after a restart.")
        for note in notes:
            log.warning(note)
        log.info(f"Reloaded, with {counted(len(enrolment.customers))}.")
        vitals = self._daemon.loop_vitals
        return {"customers": len(enrolment.customers), "warnings": [*notes, *vitals.problems, *vitals.warnings]}

    def _read(self) -> tuple[Config, Enrolment]:
        config, enrolment = read_setup(self._path)
        check_state(config)  # or the next restart would fail, perhaps mid-event
        return config, enrolment
