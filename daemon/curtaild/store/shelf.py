"""A large fleet's profiles, as files in the state folder. They are only a cache: any may be deleted at any time."""

import hashlib
import inspect
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.estimation import usual_load
from curtaild.metering import history, screening, series
from curtaild.settlement import baseline, profiles
from curtaild.settlement.profiles import Profile, Unshelved

_CURVES = ("baseline_kw", "load_kw", "drift_kw", "jitter_kw")
_KEPT = 6  # for each block


@cache
def _code() -> str:
    """Another version may work profiles out otherwise."""
    sources = map(inspect.getsource, (usual_load, history, screening, series, baseline, profiles))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:8]


@dataclass(frozen=True)
class _ShelvedCurve:
    """Only the positions asked for are read. A mapping would hold a file descriptor for each block and day."""

    path: str
    offset: int
    width: int

    def __getitem__(self, positions: Ints) -> Floats:
        first, row_bytes = int(positions.min()), 4 * self.width
        size = (int(positions.max()) + 1 - first) * row_bytes
        try:
            with open(self.path, "rb", buffering=0) as file:
                data = os.pread(file.fileno(), size, self.offset + first * row_bytes)
        except OSError:
            raise Unshelved from None
        if len(data) < size:
            raise Unshelved
        return np.asarray(np.frombuffer(data, np.float32).reshape(-1, self.width)[positions - first])


class FileShelf:
    """A file is a line of JSON that lists the arrays, and then those arrays."""

    def __init__(self, state_dir: Path, *, writable: bool) -> None:
        self._folder, self._writable = state_dir / "cache", writable

    def _path(self, block: int, name: str, fingerprint: str) -> Path:
        return self._folder / str(block) / f"{name}.{_code()}{fingerprint}"

    def get(self, block: int, name: str, fingerprint: str) -> Profile | None:
        path, parts = self._path(block, name, fingerprint), dict[str, Any]()
        try:
            with path.open("rb") as file:
                for field, kind, shape in json.loads(file.readline()):
                    size = int(np.prod(shape)) * np.dtype(kind).itemsize
                    if field in _CURVES:
                        parts[field] = _ShelvedCurve(str(path), file.tell(), shape[1])
                        file.seek(size, os.SEEK_CUR)
                    else:
                        parts[field] = np.frombuffer(file.read(size), kind).reshape(shape)
            return Profile(**parts)
        except (OSError, ValueError, TypeError):
            return None

    def put(self, block: int, name: str, fingerprint: str, profile: Profile) -> Profile:
        """Where it cannot be written, the profile stays in memory."""
        if not self._writable:
            return profile
        path = self._path(block, name, fingerprint)
        draft = path.with_name(f"draft{os.getpid()}")
        arrays = {
            field: np.asarray(own, np.float32 if field in _CURVES else None) for field, own in vars(profile).items()
        }
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._make_room(path.parent, name)
            with draft.open("wb") as file:
                file.write(
                    json.dumps([(field, own.dtype.str, own.shape) for field, own in arrays.items()]).encode() + b"\n"
                )
                file.writelines(own.tobytes() for own in arrays.values())
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave zeros under a good name
            draft.rename(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
        return self.get(block, name, fingerprint) or profile

    @staticmethod
    def _make_room(folder: Path, name: str) -> None:
        newest_first = sorted(folder.iterdir(), key=lambda file: -file.stat().st_mtime)
        for age, file in enumerate(newest_first):
            if age >= _KEPT - 1 or file.name.startswith(f"{name}.{_code()}"):
                file.unlink(missing_ok=True)
