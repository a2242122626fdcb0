"""What the words of a heading mean, in the languages of headings.toml."""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

from curtaild.parsing.units import UNITS

_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "ı": "i"})  # noqa: RUF001
_LONGEST_PHRASE = 3


def key(heading: str) -> str:
    """`Expected kW`, `expected-kw` and `EXPECTED (KW)` are one column."""
    words = re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")
    return re.sub(r"(?<![^_])([km])_(wh?)(?![^_])", r"\1\2", words)  # `k Wh` must never be read as Wh


def _plain(text: str) -> list[str]:
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
        text = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return key(text).split("_")


class _Entry(NamedTuple):
    meaning: str
    is_english: bool


@cache
def _vocabulary() -> dict[str, _Entry]:
    languages = tomllib.loads(files(__package__).joinpath("headings.toml").read_text("utf-8"))
    return {
        "_".join(_plain(phrase)): _Entry(meaning, language == "en")
        for language, meanings in reversed(languages.items())
        for meaning, phrases in meanings.items()
        for phrase in phrases.split()
    }


class Heading(NamedTuple):
    meanings: frozenset[str]
    unknown: tuple[str, ...]  # its other words, but for units and numbers
    numbered: bool
    unit: str | None
    last: str  # the meaning of its last word, if that is known
    is_foreign: bool

    def has(self, *meanings: str) -> bool:
        return not self.meanings.isdisjoint(meanings)

    def is_only(self, *meanings: str) -> bool:
        return self.has(*meanings) and not self.unknown and self.meanings <= {*meanings, "filler"}


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    text = re.sub(r"(?i)kilowatt[- ]?hours?|kwhs|kw ?[-\u00b7./* ] ?h(rs?|ours?)?(?![a-z])|kwhr", "kwh", text[:200])
    text = re.sub(
        r"(?i)\b(kilo)?watts?\b", lambda found: "kw" if found[1] else "w", re.sub(r"(?i)\bwatt[- ]?hours?", "wh", text)
    )
    text = re.sub(
        r"(?i)\b[AP]\s?([+-])(?!\w)|\b([12])\.(?:8|29)\.\d",
        lambda found: " import " if found[1] == "+" or found[2] == "1" else " export ",
        text,
    )
    words, vocabulary = _words(text), _vocabulary()
    entries, unknown, units, last = [], [], set(), ""
    while words:
        length = next(
            (n for n in range(min(_LONGEST_PHRASE, len(words)), 1, -1) if "_".join(words[:n]) in vocabulary), 1
        )
        phrase, words = "_".join(words[:length]), words[length:]
        if phrase in UNITS:
            units.add(UNITS[phrase])
        elif phrase in vocabulary:
            entries.append(vocabulary[phrase])
            last = entries[-1].meaning
        elif not phrase.isdecimal():
            unknown.append(phrase)
            last = ""
    meanings = frozenset(entry.meaning for entry in entries)
    unit, is_foreign = units.pop() if len(units) == 1 else None, not all(entry.is_english for entry in entries)
    return Heading(meanings, tuple(unknown), bool(re.search(r"\d", text)), unit, last, is_foreign)


def _words(text: str) -> list[str]:
    """`StartTime` and `ImportkWh` are two words each, unless the whole is known."""
    words = []
    for word in re.findall(r"[^\W_]+", unicodedata.normalize("NFC", text)):
        if "_".join(_plain(word)) not in _vocabulary() and word.lower() not in UNITS:
            word = re.sub(r"([kM]Wh?|KWH?)(?![a-z])", lambda unit: f" {unit[0].lower()} ", word)
            word = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", word)
        words.append(word)
    return [word for word in _plain(" ".join(words)) if word]
