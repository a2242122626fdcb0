"""Read a configuration file, and name every fault with its line."""

import difflib
import io
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from curtaild.config.model import Config
from curtaild.files import encoding
from curtaild.parsing.errors import BadConfig, described, dotted
from curtaild.parsing.settings import Settings

# A Windows path in double quotes, where TOML would take each backslash for an escape.
Model = TypeVar("Model", bound=Settings)
_WINDOWS_PATH = re.compile(r'^(\s*(?:customers|state_dir|\w+_file)\s*=\s*")([^"\n]*\\[^"\n]*)"', re.MULTILINE)


def load_config(path: Path) -> Config:
    return load_settings(path, Config)


def load_settings(path: Path, model: type[Model]) -> Model:
    text, content = read_toml(path)
    try:
        return model.model_validate(content, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise BadConfig(*(_fault(path, text, where, words, model) for where, words in described(error))) from None


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        raw = path.read_bytes()
        text = raw.decode(encoding.detect(io.BytesIO(raw))[0], encoding.STRAY_BYTES)
    except OSError as error:
        raise BadConfig(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise BadConfig(f"{path}: the text cannot be decoded: save it as UTF-8") from None
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")
    text = _WINDOWS_PATH.sub(lambda match: match[1] + re.sub(r"\\+", "/", match[2]) + '"', text)
    try:
        return text, tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; use straight quotes" if re.search("=\\s*[\u201c\u201d\u2018\u2019]", text) else ""
        raise BadConfig(f"{path}: not valid TOML: {error}{hint}") from None


def _fault(path: Path, text: str, where: tuple[int | str, ...], words: str, model: type[Settings]) -> str:
    if words == "unknown key":
        words += _suggestion(where, model)
    line = _line_of(text, where)
    return ": ".join(filter(None, (f"{path}, line {line}" if line else str(path), dotted(where), words)))


def _suggestion(where: tuple[int | str, ...], model: type[Settings]) -> str:
    name, schema = str(where[-1]), model.model_json_schema()
    keys = sorted({key for table in (schema, *schema["$defs"].values()) for key in table.get("properties", ())})
    if f"{name}_file" in keys:
        return f"; secrets stay out of this file: use {name}_file, {name}_env or {name}_credential"
    if name in keys:
        return "; it belongs in another table"
    return "".join(f"; did you mean {close}?" for close in difflib.get_close_matches(name.lower(), keys, 1))


def _line_of(text: str, where: tuple[int | str, ...]) -> int | None:
    """The line of the key, or failing that of its table."""
    table: tuple[int | str, ...] = ()
    repeats: dict[str, int] = {}
    best, depth = None, 0
    for number, line in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            table = tuple(heading[2].split("."))
            if heading[1] == "[[":
                repeats[heading[2]] = repeats.get(heading[2], -1) + 1
                table += (repeats[heading[2]],)
            here = table
        elif assignment := re.match(r"\s*([\w.-]+)\s*=", line):
            here = (*table, *assignment[1].split("."))
        else:
            continue
        if len(here) > depth and where[: len(here)] == here:
            best, depth = number, len(here)
    return best
