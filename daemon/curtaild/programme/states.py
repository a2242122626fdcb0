"""An event's states, and every way from one to another."""

from typing import Literal

State = Literal["scheduled", "active", "completed", "cancelled"]
Cause = Literal["begins", "put off", "ends", "cancelled"]

# A state with no way out is final: a completed or cancelled id cannot be used again.
TRANSITIONS: dict[State, dict[Cause, State]] = {
    "scheduled": {"begins": "active", "put off": "scheduled", "ends": "completed", "cancelled": "cancelled"},
    "active": {"put off": "scheduled", "ends": "completed", "cancelled": "cancelled"},
    "completed": {},
    "cancelled": {},
}
