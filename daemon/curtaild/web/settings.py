"""The `[http]` table."""

import ssl
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from curtaild.parsing.errors import BadConfig
from curtaild.parsing.settings import FilePath, Secret, Settings, is_loopback


class NamedToken(Settings):
    name: str = Field(min_length=1, max_length=100)
    """It stands in the record of what is done with this token."""
    role: Literal["viewer", "operator"]
    token_file: FilePath | None = None
    token_env: str | None = None
    token_credential: str | None = None

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if not self.token.given:
            raise ValueError("give one of token_file, token_env and token_credential")
        return self

    @property
    def token(self) -> Secret:
        return Secret("token", self.token_file, self.token_env, self.token_credential)


class Holder(NamedTuple):
    """Of a token."""

    name: str | None  # None for the single token
    may_write: bool


class Http(Settings):
    host: str = Field("127.0.0.1", min_length=1)
    """Beyond loopback, a token is required, and reads need it too."""
    port: int = Field(8484, ge=1, le=65535)
    token_file: FilePath | None = None
    """Writes need the token, and are refused where there is none."""
    token_env: str | None = None
    token_credential: str | None = None
    cert_file: FilePath | None = None
    """Serve HTTPS with this certificate."""
    key_file: FilePath | None = None
    tokens: tuple[NamedToken, ...] = ()

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if len({own.name for own in self.tokens}) < len(self.tokens):
            raise ValueError("two tokens have the same name")
        if not (self.token.given or self.tokens) and not is_loopback(self.host):
            raise ValueError("a host beyond loopback needs one of token_file, token_env and token_credential")
        return self

    @property
    def token(self) -> Secret:
        return Secret("token", self.token_file, self.token_env, self.token_credential)

    def holders(self) -> dict[str, Holder]:
        """By token."""
        found = [(own.token.read(), Holder(own.name, own.role == "operator")) for own in self.tokens]
        found.append((self.token.read(), Holder(None, True)))
        holders = {token: holder for token, holder in found if token}
        if len(holders) < sum(token is not None for token, _ in found):
            raise BadConfig("http: two tokens are the same, so the record could not say who acted")
        return holders

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.cert_file:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise BadConfig(f"{self.cert_file}: cannot be used for TLS ({error.strerror or error})") from None
        return context
