"""Who we are to a 2.0b VTN. It is stored, so an error or a restart never costs the registration."""

from dataclasses import dataclass
from typing import Any

from curtaild.triggers.openadr.settings import OpenAdr2


@dataclass(frozen=True)
class Registration:
    ven_id: str | None = None
    registration_id: str | None = None
    poll_s: float = 10
    cancelled: bool = False  # by the VTN
    offer_digest: str = ""  # of the reports that the VTN has been told of

    def document(self, settings: OpenAdr2) -> dict[str, Any]:
        return {
            "for": _identity(settings),
            "ven_id": self.ven_id,
            "registration_id": self.registration_id,
            "poll_s": self.poll_s,
            "cancelled": self.cancelled,
            "offer": self.offer_digest,
        }

    @classmethod
    def of_document(cls, stored: dict[str, Any] | None, settings: OpenAdr2) -> "Registration":
        """Under other settings we are another VEN, and start afresh."""
        if stored is None or stored["for"] != _identity(settings):
            return cls(settings.ven_id)
        return cls(stored["ven_id"], stored["registration_id"], stored["poll_s"], stored["cancelled"], stored["offer"])


def _identity(settings: OpenAdr2) -> list[object]:
    return [settings.url, settings.ven_name, settings.ven_id, settings.registration]
