"""Topics with placeholders."""

import re
from collections.abc import Iterable

_DEVICE = ("{device}", "{customer}")


def subscription(pattern: str) -> str:
    return "/".join(
        "+" if re.search(r"\{(device|customer|part|_?channel)\}", level) else level for level in pattern.split("/")
    )


def subscriptions(pattern: str, devices: Iterable[str]) -> list[str]:
    """A wildcard is one level, so a device with a slash in its name needs a subscription of its own."""
    named = (pattern.replace("{device}", device) for device in devices if "/" in device)
    return [subscription(each) for each in (pattern, *named)]


def without_overlap(filters: Iterable[str]) -> list[str]:
    """A broker may deliver a message once for each subscription that it matches."""
    filters = list(dict.fromkeys(filters))
    wide = [each for each in filters if "+" in each or "#" in each]
    return [each for each in filters if not any(other != each and _covers(other, each) for other in wide)]


def _covers(wide: str, narrow: str) -> bool:
    wide_levels, narrow_levels = wide.split("/"), narrow.split("/")
    for own, other in zip(wide_levels, narrow_levels, strict=False):
        if own == "#":
            return True
        if other == "#" or own not in ("+", other):
            return False
    return len(wide_levels) == len(narrow_levels)


def matcher(pattern: str, devices: Iterable[str]) -> re.Pattern[str]:
    """For `fullmatch`. Its groups are `device` and `part`, where the pattern has them."""
    device = "|".join([*(re.escape(name) for name in devices if "/" in name), "[^/]*"])
    groups = dict.fromkeys(_DEVICE, ("device", device)) | {"{part}": ("part", "[^/]*")}
    levels, seen = [], set()
    for level in (
        pattern.removesuffix("#").removesuffix("/").split("/") if pattern.endswith("#") else pattern.split("/")
    ):
        name, options = groups.get(level, ("", "[^/]*" if level == "+" else re.escape(level)))
        levels.append(f"(?P<{name}>{options})" if name and name not in seen else f"(?:{options})")
        seen.add(name)
    rest = ".*" if pattern == "#" else "(?:/.*)?" if pattern.endswith("#") else ""
    return re.compile("/".join(levels) + rest, re.DOTALL)
