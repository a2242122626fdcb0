"""What is remembered of one of a VTN's events, and how that is stored."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

from curtaild.programme.messages import Trigger


@dataclass
class Issued:
    """The dispatcher's event for one day of the VTN's."""

    event_id: str
    not_before: int | None  # set where it takes over from an event that had ended
    revision: int | None = None  # None until it has been sent
    digest: str = ""  # of what the VTN last asked
    left: str = ""  # of what others left of that, where they supersede any of it
    yields: bool = False  # they supersede all that is still to come


@dataclass
class Record:
    """It is kept after deletion, so that a stale copy cannot bring the event back."""

    id: str
    body: dict[str, Any] | None  # None once deleted
    created: float = 0  # the VTN's times; 0 is before any that it states
    modified: float = 0
    anchor: int | None = None  # what "now" means for it, once that is settled
    finished: bool = False
    missed: bool = False  # taken for deleted only because the VTN did not have it
    issued: dict[int, Issued] = field(default_factory=dict)  # by day
    reported: dict[str, int] = field(default_factory=dict)  # by report asked for: how many were made
    explained: list[str] = field(default_factory=list)
    opted_out: bool = False  # the VTN has been told of an operator's cancellation or pause

    def document(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "body": self.body,
            "created": self.created,
            "modified": self.modified,
            "anchor": self.anchor or 0,
            "finished": self.finished,
            "missed": self.missed,
            "issued": {
                str(day): {
                    "id": own.event_id,
                    "from": own.not_before or 0,
                    "revision": own.revision,
                    "asked": own.digest,
                    "left": own.left,
                    "yields": own.yields,
                }
                for day, own in self.issued.items()
            },
            "reported": dict(self.reported),
            "explained": list(self.explained),
            "opted_out": self.opted_out,
        }

    @classmethod
    def of_document(cls, stored: dict[str, Any]) -> "Record":
        return cls(
            id=stored["id"],
            body=stored["body"],
            created=stored["created"],
            modified=stored["modified"],
            anchor=stored["anchor"] or None,
            finished=stored["finished"],
            missed=stored["missed"],
            issued={
                int(day): Issued(
                    own["id"],
                    own["from"] or None,
                    own["revision"],
                    own["asked"],
                    own.get("left", ""),
                    own.get("yields", False),
                )
                for day, own in stored["issued"].items()
            },
            reported=stored["reported"],
            explained=stored["explained"],
            opted_out=stored.get("opted_out", False),
        )


def digest(trigger: Trigger | None) -> str:
    """It is stored, so the text that is hashed must never change for the same request."""
    text = "None"
    if trigger:
        text = (
            f"Trigger(id='', start={trigger.start}, end={trigger.end}, target_kw={trigger.target_kw}, target_kwh=None, "
            f"limit_kw={trigger.limit_kw}, revision=0, priority={trigger.priority}, group={trigger.group!r})"
        )
        text += f" for {trigger.customers}" if trigger.customers is not None else ""
    return hashlib.sha256(text.encode()).hexdigest()[:16]
