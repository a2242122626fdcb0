"""What tables of the configuration share: paths, secrets and TLS."""

import ipaddress
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator

from curtaild.parsing.errors import BadConfig, quoted

_SERVICE_CREDENTIALS = "/run/credentials/curtaild.service"  # for commands that run beside the service


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def valid_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{quoted(name)} is not an IANA time zone such as America/New_York") from None
    return name


def refuse_shared(topic: str) -> None:
    if topic.startswith(("$share/", "$queue/")):
        raise ValueError("a shared subscription gives each message to only one of its members: name the topic itself")


def valid_filter(topic: str) -> str:
    refuse_shared(topic)
    levels = topic.split("/")
    misplaced = "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if not topic or misplaced or not topic.isprintable() or len(topic) > 1000:
        raise ValueError(f"{quoted(topic)} is not an MQTT topic: + stands for one whole level, and # for all the rest")
    return topic


def _from_folder(path: Path, info: ValidationInfo) -> Path:
    if not str(path).isprintable():
        raise ValueError("the path has a control character: write / in place of \\")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / os.path.expanduser(str(path).replace("\\", "/"))


Zone = Annotated[str, AfterValidator(valid_zone)]
FilePath = Annotated[Path, AfterValidator(_from_folder)]


@dataclass(frozen=True)
class Secret:
    """Where a secret is kept. It is never in the configuration itself, which gets copied and shown."""

    key: str
    file: Path | None
    variable: str | None
    credential: str | None

    def __post_init__(self) -> None:
        if sum(place is not None for place in (self.file, self.variable, self.credential)) > 1:
            raise ValueError(f"set only one of {self.key}_file, {self.key}_env and {self.key}_credential")

    @property
    def given(self) -> bool:
        return any((self.file, self.variable, self.credential))

    def read(self) -> str | None:
        path = self.file
        if self.variable:
            if not os.environ.get(self.variable):
                raise BadConfig(f"{self.key}_env: the environment variable {self.variable} is not set")
            return os.environ[self.variable]
        if self.credential:
            path = Path(os.environ.get("CREDENTIALS_DIRECTORY", _SERVICE_CREDENTIALS), self.credential)
            if "CREDENTIALS_DIRECTORY" not in os.environ and not os.access(path, os.R_OK):
                raise BadConfig(
                    f"{self.key}_credential: no credentials were passed: add LoadCredential= to the unit. Beside the "
                    "running service, use its user, or set CREDENTIALS_DIRECTORY to the folder that has the file"
                )
        if path is None:
            return None
        try:
            secret = path.read_text("utf-8-sig").strip("\r\n")
        except (OSError, UnicodeError) as error:
            raise BadConfig(f"{path}: cannot read the {self.key} ({getattr(error, 'strerror', 'not UTF-8')})") from None
        if not secret:
            raise BadConfig(f"{path}: the {self.key} is empty")
        return secret


class Tls(Settings):
    ca_file: FilePath | None = None
    """The authority to trust, in place of the system's."""
    cert_file: FilePath | None = None
    """A client certificate."""
    key_file: FilePath | None = None
    """Its key, unless `cert_file` holds it. Not encrypted."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def check_files(self) -> None:
        if self.ca_file or self.cert_file:
            self.tls_context()

    def tls_context(self) -> ssl.SSLContext:
        path = self.ca_file
        try:
            context = ssl.create_default_context(cafile=path)
            if self.cert_file:
                path = self.cert_file if not self.cert_file.exists() else self.key_file or self.cert_file
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise BadConfig(f"{path}: cannot be used for TLS ({error.strerror or error})") from None
        return context
