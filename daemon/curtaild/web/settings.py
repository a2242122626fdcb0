"""The `[http]` table."""

import ssl
from typing import Self

from pydantic import Field, model_validator

from curtaild.parsing.errors import BadConfig
from curtaild.parsing.settings import FilePath, Secret, Settings, is_loopback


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

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if not self.token.given and not is_loopback(self.host):
            raise ValueError("a host beyond loopback needs one of token_file, token_env and token_credential")
        return self

    @property
    def token(self) -> Secret:
        return Secret("token", self.token_file, self.token_env, self.token_credential)

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.cert_file:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise BadConfig(f"{self.cert_file}: cannot be used for TLS ({error.strerror or error})") from None
        return context
