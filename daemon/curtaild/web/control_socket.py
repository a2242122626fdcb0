"""The API on a Unix socket in the state folder, for the command line. The folder's permissions guard it."""

import asyncio
import errno
import getpass
import json
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from curtaild.parsing.errors import BadInput

if TYPE_CHECKING:
    from curtaild.web.api import Api

_NAME = "control.sock"
_PATIENCE_S = 60
_LONGEST_ADDRESS = 100


class NotRunning(ConnectionError):
    pass


class StandingBy(ConnectionError):
    pass


@contextmanager
def _address(state_dir: Path, name: str = _NAME) -> Iterator[str]:
    """A socket's path must be short, so a deep folder is reached through its descriptor."""
    if len(os.fsencode(state_dir / name)) < _LONGEST_ADDRESS:
        yield str(state_dir / name)
        return
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{name}"
    finally:
        os.close(folder)


@asynccontextmanager
async def serving(api: "Api", state_dir: Path) -> AsyncIterator[None]:
    from curtaild.web.routes import Request

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, ValueError, TypeError, asyncio.CancelledError):
            method, path, query, body, user = json.loads(await asyncio.wait_for(reader.readline(), _PATIENCE_S))
            response = await api.answer(
                Request(method, path, query, json.dumps(body).encode(), f"at a terminal as {user}")
            )
            writer.write(b"%d\n%s" % (response.status, response.body))
            await asyncio.wait_for(writer.drain(), _PATIENCE_S)

    path, draft = state_dir / _NAME, state_dir / f".{os.getpid()}.sock"
    with _address(state_dir, draft.name) as address:
        server = await asyncio.start_unix_server(converse, address, limit=1 << 20)
    draft.chmod(0o600)
    own = draft.stat().st_ino
    draft.rename(path)
    try:
        yield
    finally:
        server.close()
        with suppress(OSError):
            if path.stat().st_ino == own:  # a standby with the same folder may have taken its place
                path.unlink()


def is_served(state_dir: Path) -> bool:
    with suppress(OSError), _address(state_dir) as address, socket.socket(socket.AF_UNIX) as channel:
        channel.setblocking(False)
        return channel.connect_ex(address) in (0, errno.EAGAIN)
    return False


def user_name() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def ask(state_dir: Path, method: str, path: str, body: object = None, **query: str) -> Any:
    """Raises NotRunning, or BadInput with the daemon's reason."""
    user = user_name()
    try:
        with _address(state_dir) as address, socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(_PATIENCE_S)
            channel.connect(address)
            channel.sendall(json.dumps([method, path, query, body, user]).encode() + b"\n")
            status, _, answer = channel.makefile("rb").read().partition(b"\n")
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunning(f"no daemon is running on {state_dir}: start it with `curtaild run`") from None
    except PermissionError:
        raise ConnectionError(f"{state_dir}: permission denied; run this as the daemon's user") from None
    except TimeoutError:
        raise ConnectionError(f"the daemon did not answer within {_PATIENCE_S} s; its log may say why") from None
    if not status:
        raise ConnectionError("the daemon did not answer; its log may say why")
    if int(status) == 421:
        raise StandingBy(json.loads(answer)["error"])
    if int(status) >= 400:
        raise BadInput(json.loads(answer)["error"])
    return json.loads(answer)
