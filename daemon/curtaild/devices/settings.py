"""The `[meters]`, `[[sources]]` and `[relays.NAME]` tables: devices that speak their own topics and payloads."""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from curtaild.devices.fitting import fitted_relay, fitted_source
from curtaild.devices.payloads import alternatives
from curtaild.parsing.errors import quoted
from curtaild.parsing.settings import Settings, Zone, valid_filter


@cache
def presets(kind: Literal["sources", "relays"]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = tomllib.loads(files(__package__).joinpath("presets.toml").read_text())[kind]
    return found


def _with_preset(kind: Literal["sources", "relays"], content: Any) -> Any:
    if not isinstance(content, dict) or content.get("preset") is None:
        return content
    if not isinstance(content["preset"], str) or content["preset"] not in presets(kind):
        raise ValueError(f"there is no preset {quoted(content['preset'])}; there are {', '.join(presets(kind))}")
    defaults = presets(kind)[content["preset"]]
    if ("energy" in content) != ("power" in content) and kind == "sources":
        other = "power" if "energy" in content else "energy"
        defaults = {key: value for key, value in defaults.items() if other not in key}
    return (fitted_source if kind == "sources" else fitted_relay)(defaults, content) | content


def _valid_pattern(pattern: str) -> str:
    whole_levels = re.sub(r"(?<![^/])\{(device|customer|part)\}(?![^/])", "+", pattern)
    if re.search(r"[{}]", valid_filter(whole_levels)):
        raise ValueError("the only placeholders are {device} and {part}, each as a whole level")
    return pattern


def _valid_path(path: str) -> str:
    try:
        alternatives(path)
    except ValueError:
        raise ValueError('a key in brackets is a JSON string, such as ["a.b"]') from None
    return path


def _valid_template(topic: str) -> str:
    if re.search(r"[+#{}]", valid_filter(re.sub(r"\{(device|_?channel|customer)\}", "x", topic))):
        raise ValueError("has a wildcard, or a placeholder other than {device}, {channel} and {customer}")
    return topic


_Pattern = Annotated[str, AfterValidator(_valid_pattern)]
_Path = Annotated[str, AfterValidator(_valid_path)]
_Paths = _Path | tuple[_Path, ...] | None
_Template = Annotated[str, AfterValidator(_valid_template)]


class Source(Settings):
    preset: str | None = None
    """Gives defaults for the other keys."""
    topic: _Pattern
    """May hold `+`, `#`, and the levels `{device}` and `{part}`."""
    customer: str | None = None
    """Whose load this is. Default: the customer whose id is the `{device}`."""
    devices: dict[str, str] = Field(default_factory=dict)
    """From `{device}` to customer. Several devices of one customer are added up; unlisted ones are ignored."""
    parts: tuple[str, ...] = ()
    """The values of `{part}`, such as phases, which are added up."""
    power: _Paths = None
    """A path into the JSON such as `ENERGY.Power`, or `.` for a bare number. A list is added up, and so is
    an array at the path. `a | b` takes the first that is present. A key that is empty or holds a dot is
    spelled `["a.b"]`."""
    export_power: _Paths = None
    """Subtracted from `power`."""
    power_unit: Literal["W", "kW", "MW"] | None = None
    energy: _Paths = None
    """A cumulative register."""
    export_energy: _Paths = None
    energy_unit: Literal["Wh", "kWh", "MWh"] | None = None
    scale: float = Field(1, ge=-1e9, le=1e9)
    """Multiplies the values: a transformer's ratio, a pulse's worth, or -1 for a generation meter."""
    seconds: float | None = Field(None, ge=1, le=86400)
    """`power` is the mean over so many seconds up to the time. Default: it is a sample."""
    time: _Path | None = None
    """A path to ISO 8601 text, or to epoch seconds or milliseconds. Default, and where it is absent: arrival."""
    delayed: bool = False
    """Its readings always come minutes after their times, which is otherwise taken for a wrong clock."""
    timezone: Zone | None = None
    """For times with no offset. Default: the portfolio's."""
    on_change: bool = False
    """The meter reports only when its value changes, so a sample holds until the next, up to `hold_minutes`."""
    hold_minutes: float = Field(360, ge=1, le=1440)
    error_values: tuple[float, ...] = ()
    """Numbers that the meter sends in place of a reading."""
    skip_missing: bool = False
    """The topic also carries other things: pass over messages without the value, and unknown devices."""
    skip_repeats: bool = False
    """A message that is the same, byte for byte, as the one before comes from a cache."""
    voltage: _Path | None = None
    """A key beside the value; `""` for none. With 0 V, a device that is not off has lost its sensor."""
    current: _Path | None = None
    """A key beside the value. Power with no current is not believed."""
    state: _Path | None = None
    """A key beside the value, which is on or off. Power while off is not believed."""
    counter: _Path | None = None
    """A key beside the value: a register that is only held against `power`."""
    counter_unit: Literal["Wh", "kWh", "MWh"] = "kWh"
    availability: tuple[_Pattern, ...] = ()
    """Topics that say online or offline. One without `{device}` is a gateway's, and speaks for all."""
    state_topics: dict[_Pattern, _Path] = Field(default_factory=dict)
    """From other topics that say whether the device is switched on, to the path in them."""

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, content: Any) -> Any:
        return _with_preset("sources", content)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        levels = self.topic.replace("{customer}", "{device}").split("/")
        needs = {
            "give power or energy, the path to the value (. for a bare number)": self.power or self.energy,
            "power_unit is required with power": self.power_unit or not self.power,
            "energy_unit is required with energy": self.energy_unit or not self.energy,
            "export_power needs power": self.power or not self.export_power,
            "export_energy needs energy": self.energy or not self.export_energy,
            "give customer, or put {device} in the topic": self.customer or "{device}" in levels,
            "devices needs {device} in the topic, and no customer": not self.devices
            or ("{device}" in levels and not self.customer),
            "customer with {device} in the topic would mix devices: use devices": not self.customer
            or "{device}" not in levels,
            "parts and {part} in the topic go together": bool(self.parts) == ("{part}" in levels),
            "scale cannot be 0": self.scale,
        }
        if unmet := [words for words, met in needs.items() if not met]:
            raise ValueError("; ".join(unmet))
        return self


class Relay(Settings):
    preset: str | None = None
    topic: _Template
    """A template. `{device}` and `{channel}` come from the customers file. `{_channel}` is `_` and the channel,
    or nothing where none is given."""
    shed: str
    """The payload that sheds the load. `{seconds}` or `{milliseconds}` sets the device's own timer."""
    restore: str
    restore_topic: _Template | None = None
    """Default: `topic`."""
    channel: str = "0"
    """Where the customers file gives none."""
    lease_seconds: int = Field(600, ge=10, le=1800)
    """The timer's length. It is renewed after a third of that, and never runs past `until`."""
    channels: re.Pattern[str] = re.compile(r"\w+", re.ASCII)
    """A regular expression for the channels that the device can have."""
    state_topics: dict[_Template, str] = Field(default_factory=dict)
    """From the topics on which the relay reports, to the path of its state. With none, nothing is confirmed."""
    inverted: bool = False
    """It reports on while the load is shed."""
    availability: tuple[_Template, ...] = ()
    """Topics that say online or offline. A relay that comes back is told its state again at once."""
    ask_topic: _Template | None = None
    ask: str = ""
    """The payload that makes it report its state."""
    clear_topic: _Template | None = None
    clear: str = ""
    """The payload that clears its timer, where `restore` does not."""
    needs: str = ""
    """What `check` says that the device needs."""

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, content: Any) -> Any:
        return _with_preset("relays", content)

    @property
    def has_timer(self) -> bool:
        return "{seconds}" in self.shed or "{milliseconds}" in self.shed


class Meters(Settings):
    max_kw: float = Field(1_000_000, gt=0, le=1e9)
    """A reading beyond this, either way, is refused. The customers file can set it for each."""
    max_gap_minutes: int = Field(90, ge=5, le=360)
    """Two counts of a register further apart than this say nothing about the time between."""


class DeviceTables(Settings):
    """The part of the configuration that is about devices."""

    meters: Meters = Meters()
    sources: tuple[Source, ...] = ()
    relays: dict[str, Relay] = Field(default_factory=dict)


@dataclass(frozen=True)
class MeterContext:
    """The device tables, and what else of the configuration it takes to read a meter."""

    tables: DeviceTables
    prefix: str
    zone: ZoneInfo
    interval_s: int
    on_system_clock: bool
