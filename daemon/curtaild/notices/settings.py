"""The `[notices]` table."""

import re
from importlib.util import find_spec
from typing import Self
from urllib.parse import quote, urlsplit

from pydantic import Field, model_validator

from curtaild.parsing.settings import FilePath, Secret, Settings

_MAIL = re.compile(r"[^\s@,;<>]+@[^\s@,;<>]+")
_PHONE = re.compile(r"\+\d{6,15}")


class Notices(Settings):
    operators: tuple[str, ...] = ()
    """Contacts to tell of a shortfall or a lost broker."""
    operators_file: FilePath | None = None
    """More of them, one to a line, for URLs that hold a secret."""
    mail_url: str | None = None
    """How a contact that is a mail address is reached: an Apprise URL such as `mailtos://host?from=…`."""
    mail_url_file: FilePath | None = None
    """In its place, where the URL holds a password."""
    mail_url_env: str | None = None
    mail_url_credential: str | None = None
    sms_url_file: FilePath | None = None
    """How a contact such as `+15551230000` is reached: an Apprise URL with `{to}` for the number."""
    sms_url_env: str | None = None
    sms_url_credential: str | None = None
    ahead_hours: float = Field(24, ge=0, le=336)
    """Customers hear of a coming event this long before it, or when it arrives. 0: only of their own calls."""
    broker_lost_seconds: float = Field(60, ge=0, le=3600)
    """Operators are told once there has been no broker for so long."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if find_spec("apprise") is None:
            raise ValueError("needs the notices extra: pip install 'curtaild[notices]'")
        if self.mail_url and self.mail.given:
            raise ValueError("set only one of mail_url, mail_url_file, mail_url_env and mail_url_credential")
        if self.mail_url and (urlsplit(self.mail_url).password or re.search("[?&]pass", self.mail_url)):
            raise ValueError("a mail_url with a password stays out of this file: use mail_url_file")
        return self

    @property
    def mail(self) -> Secret:
        return Secret("mail_url", self.mail_url_file, self.mail_url_env, self.mail_url_credential)

    @property
    def sms(self) -> Secret:
        return Secret("sms_url", self.sms_url_file, self.sms_url_env, self.sms_url_credential)

    def secrets(self) -> list[Secret]:
        return [self.mail, self.sms, Secret("operators", self.operators_file, None, None)]

    def routes(self) -> "Routes":
        mail, sms, operators = (secret.read() for secret in self.secrets())
        return Routes(self.mail_url or mail, sms, (*self.operators, *(operators or "").split()))


class Routes:
    """From a contact to its Apprise URL. Those hold secrets, so they are never stored or logged."""

    def __init__(self, mail_url: str | None, sms_url: str | None, operators: tuple[str, ...]) -> None:
        self._mail_url, self._sms_url, self.operators = mail_url, sms_url, operators

    def url_of(self, contact: str) -> str:
        """Raises ValueError, whose text does not repeat the contact."""
        if "://" in contact:
            return contact
        if _MAIL.fullmatch(contact):
            if not self._mail_url:
                raise ValueError("a mail address needs notices.mail_url")
            return f"{self._mail_url}{'&' if '?' in self._mail_url else '?'}to={quote(contact, safe='@')}"
        if _PHONE.fullmatch(contact):
            if not self._sms_url or "{to}" not in self._sms_url:
                raise ValueError("a phone number needs notices.sms_url_file, with {to} in the URL")
            return self._sms_url.replace("{to}", contact)
        raise ValueError("it is not a mail address, a phone number such as +15551230000, or an Apprise URL")
