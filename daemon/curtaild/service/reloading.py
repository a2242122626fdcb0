"""Read the configuration and the customers again, for SIGHUP and `curtaild reload`."""

import asyncio
from contextlib import suppress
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
from curtaild.web.backend import NotLeading

_NEED_RESTART = (
    *("timezone", "state_dir", "clock", "interval_minutes", "mqtt", "store", "notices", "http", "log"),
    *TriggerTables.model_fields,
)


class Reloader:
    """It has the configuration and the customers that are in force, also while there is no `daemon`."""

    def __init__(self, path: Path, config: Config, enrolment: Enrolment) -> None:
        self.config, self.enrolment, self.warnings = config, enrolment, dict[str, str]()
        self.daemon: Daemon | None = None
        self._path, self.one_at_a_time = path, asyncio.Lock()
        self._holders = config.http and config.http.holders()
        self._kept = {key: getattr(config, key) for key in _NEED_RESTART}

    async def reload(self) -> dict[str, Any]:
        """Raises BadConfig, with everything left as it was."""
        async with self.one_at_a_time:
            try:
                config, enrolment = await asyncio.to_thread(self._read)
            except BadInput as error:
                self.warnings["reload"] = words = not_reloaded(error)
                log.error(words)
                raise BadConfig(words) from None
            self.config, self.enrolment = config.model_copy(update=self._kept), enrolment
            if daemon := self.daemon:
                await self._hand_to(daemon)
        self.warnings.pop("reload", None)
        notes = [*enrolment.notes]
        if waiting := [key for key, value in self._kept.items() if value != getattr(config, key)]:
            notes.append(f"Changes to {', '.join(waiting)} take effect only after a restart.")
        if await asyncio.to_thread(self._tokens_differ):
            notes.append("A token has changed. The old one works, and the new one does not, until a restart.")
        for note in notes:
            log.warning(note)
        log.info(f"Reloaded, with {counted(len(enrolment.customers))}.")
        if daemon:
            notes += [*daemon.loop_vitals.problems, *daemon.loop_vitals.warnings]
        return {"customers": len(enrolment.customers), "warnings": notes}

    def _tokens_differ(self) -> bool:
        with suppress(BadInput):
            return self._holders != (self.config.http and self.config.http.holders())
        return True

    async def _hand_to(self, daemon: Daemon) -> None:
        try:
            await daemon.call(lambda engine: engine.reload(self.config, self.enrolment))
            await daemon.resubscribe()
        except NotLeading:
            pass  # its next term starts from the new ones
        except Exception:
            daemon.stop()
            log.error(words := "The reload failed part-way, so the daemon stops, to be started afresh.")
            raise BadConfig(words) from None

    async def reload_on(self, hung_up: asyncio.Event) -> None:
        while await hung_up.wait():
            hung_up.clear()
            with suppress(BadConfig):  # it has been logged
                await self.reload()

    def _read(self) -> tuple[Config, Enrolment]:
        config, enrolment = read_setup(self._path, as_daemon=True)
        if config.portfolios != self.config.portfolios:
            raise BadConfig("a change to portfolios needs a restart")
        check_state(config)  # or the next restart would fail, perhaps mid-event
        return config, enrolment
