"""Messages that wait for the VTN. They are stored, so they outlast a restart."""

from typing import Any

from curtaild.triggers.source import Host

_MOST_WAITING = 1000


class Outbox:
    def __init__(self, host: Host, kind: str, source: str) -> None:
        self._host, self._kind, self._source = host, kind, source
        self.waiting: dict[str, dict[str, Any]] = dict(sorted(host.stored.all(kind).items()))

    def add(self, name: str, content: dict[str, Any]) -> None:
        if len(self.waiting) >= _MOST_WAITING:
            self._host.refuse(self._source, f"{_MOST_WAITING:,} reports wait for the VTN, so the oldest was dropped")
            self.remove(next(iter(self.waiting)))
        self.waiting[name] = content
        self._host.save(self._kind, name, content)

    def remove(self, name: str) -> None:
        self.waiting.pop(name, None)
        self._host.save(self._kind, name, None)
