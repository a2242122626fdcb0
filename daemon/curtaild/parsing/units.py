"""Units of power and energy."""

from typing import Literal

Unit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
TO_KILO: dict[str, float] = {"W": 1e-3, "kW": 1, "MW": 1e3, "Wh": 1e-3, "kWh": 1, "MWh": 1e3}
UNITS = {unit.lower(): unit for unit in TO_KILO}
