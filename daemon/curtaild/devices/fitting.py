"""What is left of a preset once some of its keys are overridden.

What else a device says is known only for the preset's own kind of value, its own topics and its own sense of on.
"""

from typing import Any

from curtaild.devices.patterns import matcher
from curtaild.devices.payloads import alternatives

_Table = dict[str, Any]
_OF_THE_CHANNEL = ("current", "state", "counter")
_CONFIRMING = ("state_topics", "ask_topic", "ask")
_OTHER_TOPICS = ("availability", *_CONFIRMING, "clear_topic", "clear")


def _without(preset: _Table, *keys: str) -> _Table:
    return {key: value for key, value in preset.items() if key not in keys}


def _in_another_tree(preset: _Table, content: _Table) -> bool:
    return "topic" in content and str(content["topic"]).split("/")[0] != preset.get("topic", "").split("/")[0]


def fitted_source(preset: _Table, content: _Table) -> _Table:
    if isinstance(power := content.get("power"), str):
        own = {keys[-1] for keys in alternatives(preset.get("power", "")) if keys}
        if not all(keys[-1:] and keys[-1] in own for keys in alternatives(power)):
            is_element = all(len(keys) > 1 and keys[-2] in own for keys in alternatives(power))
            preset = _without(preset, *_OF_THE_CHANNEL, *([] if is_element else ["voltage"]))
    topic = str(content.get("topic", "{device}"))
    if "{device}" in topic or "{customer}" in topic:
        return _without(preset, *_OTHER_TOPICS) if _in_another_tree(preset, content) else preset
    match = matcher(preset.get("topic", ""), ()).fullmatch(topic)
    if not match or match.groupdict().get("device", "+") == "+":
        return _without(preset, *_OTHER_TOPICS)
    return preset | {
        "availability": [own.replace("{device}", match["device"]) for own in preset.get("availability", ())],
        "state_topics": {
            own.replace("{device}", match["device"]): path for own, path in preset.get("state_topics", {}).items()
        },
    }


def fitted_relay(preset: _Table, content: _Table) -> _Table:
    templates = " ".join(str(content.get(key, "")) for key in ("topic", "shed", "restore", "restore_topic"))
    if "{channel}" in templates and "{_channel}" in preset["shed"]:
        plain = {key: preset[key].replace("{_channel}", "") for key in ("shed", "restore")}
        preset = _without(preset, "channels", *_CONFIRMING) | plain
    if "restore" in content:  # which may switch it off
        preset = _without(preset, *_CONFIRMING)
    return _without(preset, *_OTHER_TOPICS) if _in_another_tree(preset, content) else preset
