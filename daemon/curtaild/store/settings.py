"""The `[store]` and `[retention]` tables."""

import hashlib
import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Self
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, model_validator

from curtaild.parsing.settings import FilePath, Secret, Settings


@dataclass(frozen=True)
class Server:
    """Where one portfolio's state is in PostgreSQL."""

    url: str
    schema: str
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{self.url.partition('?')[0]} (schema {self.schema})"


def schema_of(prefix: str) -> str:
    plain = re.sub("[^a-z0-9_]", "_", prefix.lower())[:40]
    return f"curtaild_{plain}" + ("" if plain == prefix else "_" + hashlib.sha256(prefix.encode()).hexdigest()[:8])


class StoreSettings(Settings):
    url: str | None = None
    """`postgresql://user@host/database` keeps the state there, and lets daemons stand by for each other."""
    password_file: FilePath | None = None
    password_env: str | None = None
    password_credential: str | None = None
    name: str | None = Field(None, min_length=1, max_length=100)
    """What this daemon is called as a leader. Default: its host's name and its process id."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.url is None:
            if self.password.given:
                raise ValueError("a password needs a url")
            return self
        parts = urlsplit(self.url)
        if parts.scheme not in ("postgresql", "postgres"):
            raise ValueError("url should start with postgresql://")
        if parts.password or "password" in parse_qs(parts.query):
            raise ValueError("the password stays out of url: use password_file, password_env or password_credential")
        if find_spec("psycopg") is None:
            raise ValueError("needs the postgres extra: pip install 'curtaild[postgres]'")
        return self

    @property
    def password(self) -> Secret:
        return Secret("password", self.password_file, self.password_env, self.password_credential)

    def server(self, prefix: str) -> Server | None:
        return Server(self.url, schema_of(prefix), self.password.read()) if self.url else None


class Retention(Settings):
    readings_days: int = Field(400, ge=1)
    """Older readings are deleted, but for those that a baseline or an event's settlement may use."""
    status_days: int = Field(30, ge=1)
    """So long after an event's end, its retained status is cleared from the broker."""
