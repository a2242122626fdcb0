"""Connects the tasks of sources and of notices with their parts in the engine."""

from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from curtaild.config.model import Config
from curtaild.notices.desk import Desk
from curtaild.notices.sending import keep_sending
from curtaild.service.daemon import Daemon
from curtaild.service.engine import Engine

Result = TypeVar("Result")


@dataclass(frozen=True)
class SourceLine:
    daemon: Daemon
    name: str

    async def change(self, work: Callable[[Any], Result]) -> Result:
        def job(engine: Engine) -> Result:
            with engine.changing():
                return work(engine.bridges[self.name])

        return await self.daemon.call(job)

    async def read(self, work: Callable[[Any], Result]) -> Result:
        return await self.daemon.call(lambda engine: work(engine.bridges[self.name]))

    def count_error(self) -> None:
        self.daemon.source_errors += 1


def clients_of(daemon: Daemon, config: Config) -> Iterator[Coroutine[Any, Any, None]]:
    for name, source in config.trigger_sources().items():
        if client := source.client(SourceLine(daemon, name)):
            yield client
    if config.notices:

        async def at_desk(work: Callable[[Desk], Any]) -> Any:
            return await daemon.call(lambda engine: engine.notices and work(engine.notices))

        yield keep_sending(at_desk)
