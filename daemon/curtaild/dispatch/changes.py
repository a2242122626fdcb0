"""What the dispatcher has decided since the last commit."""

from dataclasses import dataclass, field

from curtaild.arrays import Records
from curtaild.programme.events import Event
from curtaild.programme.messages import Cancel, Command, Decision, Trigger


@dataclass
class Changes:
    """Everything to commit, and then to publish."""

    commands: dict[int, Command] = field(default_factory=dict)  # by customer
    decisions: list[Decision] = field(default_factory=list)
    events: dict[str, Event] = field(default_factory=dict)
    with_new_spells: set[str] = field(default_factory=set)
    with_new_status: dict[str, Event] = field(default_factory=dict)
    learned: set[int] = field(default_factory=set)  # customers
    settled: dict[str, Records] = field(default_factory=dict)  # by closed event
    to_children: list[tuple[int, Trigger | Cancel]] = field(default_factory=list)
    controls: bool = False

    def __bool__(self) -> bool:
        return bool(self.commands or self.decisions or self.events or self.learned or self.controls)

    def save(self, event: Event) -> None:
        self.events[event.id] = event

    def outdate(self, event: Event) -> None:
        """Save the event, and have its status worked out again."""
        event.cached.stale = True
        self.save(event)

    def save_spells(self, event: Event) -> None:
        self.with_new_spells.add(event.id)
        self.outdate(event)
