"""The bridge for OpenADR 2.0b."""

from dataclasses import replace
from typing import Any

from curtaild.parsing.errors import quoted
from curtaild.triggers.openadr import v2
from curtaild.triggers.openadr.bridge import VtnBridge
from curtaild.triggers.openadr.record import Record
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.timeline import Timeline
from curtaild.triggers.source import Host


class Bridge2(VtnBridge):
    kind = "openadr2"

    def __init__(self, host: Host, settings: OpenAdr2) -> None:
        super().__init__(host)
        self.settings, self.seed = settings, f"{settings.ven_name} {settings.ven_id}"

    def timeline(self, record: Record) -> tuple[Timeline | None, list[str]]:
        assert record.body is not None
        return (None, []) if record.body["cancelled"] else v2.timeline(record.body, self.settings, self.seed)

    def distribute(self, events: list[dict[str, Any]]) -> dict[str, bool]:
        """Take the VTN's whole list: an event that has left it is cancelled. Gives whether we opt in to each."""
        opted_in, whole = {}, True
        for event in events:
            name = event.get("event_descriptor", {}).get("event_id")
            whole &= name is not None
            try:
                opted_in[str(name)] = self._take(v2.plain(event))
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                opted_in[str(name)] = False
                self.host.refuse(self.kind, f"OpenADR event {quoted(name)} cannot be read: {error!r}")
        for event_id in self.live_ids() if whole else ():
            if event_id not in opted_in:
                self.delete(event_id)
        return opted_in

    def _take(self, body: dict[str, Any]) -> bool:
        timeline, _ = v2.timeline(body, self.settings, self.seed)
        known = self.records.get(body["id"], Record(body["id"], None))
        if body != known.body and body["modification"] >= known.modified:
            self.put(replace(known, body=body, modified=body["modification"]))
        # A test asks only whether we listen, and a cancellation is always accepted.
        return bool(timeline.steps or body["test"] or body["cancelled"])
