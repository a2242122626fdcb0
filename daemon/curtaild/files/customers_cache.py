"""A large customers file as it was last read, so that a restart need not parse it again. It may be deleted."""

import hashlib
import inspect
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from curtaild import __version__
from curtaild.files import customers
from curtaild.files.customers import Enrolment
from curtaild.kinds import Kind
from curtaild.programme import fleet

_WORTH_IT_BYTES = 1 << 20
_CLASSES = {
    (own.__module__, own.__name__): own for own in (Enrolment, fleet.Customer, fleet.Rules, fleet.Equipment, Kind)
}


class _OnlyCustomers(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _CLASSES[module, name]


def _key(path: Path, settings: object) -> bytes:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(repr((__version__, path, settings, inspect.getsource(customers), inspect.getsource(fleet))).encode())
    return digest.digest()


def cached(path: Path, settings: object, state_dir: Path, read: Callable[[], Enrolment]) -> Enrolment:
    """`settings` are all that `read` goes by, beside the file."""
    try:
        key = _key(path, settings) if path.stat().st_size >= _WORTH_IT_BYTES else None
    except OSError:
        key = None
    if key is None:
        return read()
    kept = state_dir / "cache" / "customers"
    with suppress(Exception), kept.open("rb") as file:  # whatever is wrong with it, the customers file is still there
        if file.read(len(key)) == key and isinstance(found := _OnlyCustomers(file).load(), Enrolment):
            return found
    enrolment, draft = read(), kept.with_name(f"draft{os.getpid()}")
    with suppress(OSError):
        if _key(path, settings) == key:
            state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            kept.parent.mkdir(exist_ok=True)
            with draft.open("wb") as file:
                file.write(key)
                pickle.dump(enrolment, file)
                file.flush()
                os.fsync(file.fileno())
            draft.rename(kept)
    with suppress(OSError):
        draft.unlink()
    return enrolment
