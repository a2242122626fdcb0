"""From meter history to a first set-up."""

import csv
import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np

from curtaild.calendar import Calendar, Hours
from curtaild.config.file import load_config
from curtaild.metering.series import Series
from curtaild.mqtt.embedded import free_port
from curtaild.parsing.errors import BadInput
from curtaild.parsing.ids import as_cell
from curtaild.service import queries, transfer

GUESSED_SHARE = 0.15
_RECENT_DAYS = 60
_LEAST_DAYS = 5  # on which a baseline was tried
_CUSTOMERS, _STATE = "customers.csv", "state"


@dataclass(frozen=True)
class Prospect:
    customer: str
    days: int
    peak_kw: float
    load_kw: float  # in the events' hours
    guess_kw: float
    baseline_error: float | None  # RRMSE

    @property
    def worth(self) -> str:
        """Whether its guessed reduction would show beside its baseline's error."""
        if not self.guess_kw:
            return "no load then"
        if self.baseline_error is None:
            return "too little history"
        times = GUESSED_SHARE / max(self.baseline_error, 1e-9)
        return "good" if times >= 1.5 else "fair" if times >= 0.75 else "only in a group"


def check_nothing_is_there(config: Path) -> None:
    if taken := [
        path for path in (config, config.with_name(_CUSTOMERS), config.with_name(_STATE)) if os.path.lexists(path)
    ]:
        raise BadInput(
            f"{' and '.join(map(str, taken))}: already there, and init overwrites nothing. To add history to it, use "
            "`curtaild import readings`; for a new set-up, name another folder",
            try_with=[["--config", str(Path("new", "curtaild.toml"))]],
        )


def set_up(config: Path, calendar: Calendar, series: dict[str, Series], hours: Hours) -> list[Prospect]:
    """The largest first. If it fails, it leaves nothing."""
    loads_kw = {name: _load_kw(own, calendar, hours) for name, own in series.items()}
    guesses_kw = {name: float(f"{GUESSED_SHARE * max(kw, 0):.2g}") for name, kw in loads_kw.items()}
    check_nothing_is_there(config)
    config.parent.mkdir(parents=True, exist_ok=True)
    try:
        _write(config, calendar, guesses_kw)
        settings = load_config(config)
        transfer.import_readings(settings, settings.read_customers().customers, series)
        tried = queries.baselines(settings, hours, days=10)
        errors = {row["customer"]: row["rrmse_percent"] if row["days"] >= _LEAST_DAYS else None for row in tried}
    except BaseException:
        config.unlink(missing_ok=True)
        config.with_name(_CUSTOMERS).unlink(missing_ok=True)
        shutil.rmtree(config.with_name(_STATE), ignore_errors=True)
        raise
    prospects = (
        Prospect(
            name,
            round(len(own.slots) / calendar.per_day),
            float(own.kw.max()),
            loads_kw[name],
            guesses_kw[name],
            None if (percent := errors[name]) is None else percent / 100,
        )
        for name, own in series.items()
    )
    return sorted(prospects, key=lambda own: -own.guess_kw)


def _load_kw(own: Series, calendar: Calendar, hours: Hours) -> float:
    """The median in those hours of the last working days or, with no reading then, of all."""
    last_day = calendar.day(calendar.start(int(own.slots[-1])))
    first_day = max(calendar.day(calendar.start(int(own.slots[0]))), last_day - _RECENT_DAYS)
    windows = (
        calendar.slots(*calendar.window(day, hours))
        for day in range(first_day, last_day + 1)
        if calendar.is_working(day)
    )
    inside = np.concatenate(
        [own.kw[:0], *(own.kw[slice(*np.searchsorted(own.slots, [each.start, each.stop]))] for each in windows)]
    )
    return float(np.median(inside if len(inside) else own.kw))


def _write(config: Path, calendar: Calendar, guesses_kw: Mapping[str, float]) -> None:
    template = files(__package__).joinpath("starting.toml").read_text("utf-8")
    with config.open("x", encoding="utf-8") as file:
        file.write(template.format(zone=json.dumps(calendar.zone.key), broker=free_port(1883), console=free_port(8484)))
    with config.with_name(_CUSTOMERS).open("x", encoding="utf-8", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["customer", "strategy", "expected_kw", "note"])
        note = f"a guess: {GUESSED_SHARE:.0%} of its usual load"
        rows.writerows(
            [as_cell(name), "shed", np.format_float_positional(kw, trim="-"), note] for name, kw in guesses_kw.items()
        )
