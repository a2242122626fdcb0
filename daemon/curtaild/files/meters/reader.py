"""Read any meter file, and say what was understood."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from curtaild.arrays import Ints
from curtaild.calendar import HOUR, MINUTE, Calendar
from curtaild.files import limits
from curtaild.files.meters import nem12
from curtaild.files.meters.header import find_header
from curtaild.files.meters.metered import ImportOptions, Metered
from curtaild.files.meters.resample import Resampler
from curtaild.files.meters.tabular import read_table
from curtaild.files.packing import opened
from curtaild.files.tables import ReportProgress, open_table
from curtaild.metering.series import Series
from curtaild.parsing.errors import BadInput, quoted
from curtaild.parsing.ids import checked_id, look_alikes
from curtaild.programme.words import counted

_UNREADABLE = ("not a number", "not a time", "more cells than the header")
_MOST_UNREADABLE = 0.25  # beyond this share, the file has been misunderstood


@dataclass(frozen=True)
class MeterFile:
    series: dict[str, Series]  # by customer: slots, and their mean kW
    summary: list[tuple[str, str]]


def read_meter_file(
    path: Path, calendar: Calendar, options: ImportOptions, progress: ReportProgress | None = None
) -> MeterFile:
    metered = _read(path, options, progress)
    left_out = metered.remarks.left_out
    unreadable = sum(left_out.get(reason, (0, ""))[0] for reason in _UNREADABLE)
    if unreadable > _MOST_UNREADABLE * (unreadable + len(metered.value)):
        raise BadInput(f"{path}: too much of the file cannot be read", *metered.remarks.in_words())

    resampler, series = Resampler(str(path), metered, calendar, options.step_s, options.repeats), {}
    for customer, channels in _by_customer(path, metered, options).items():
        slots, kw = resampler.customer(channels)
        if len(slots):
            series[customer] = Series(slots, kw.astype(np.float32))
    if not series:
        raise BadInput(f"{path}: there are no usable readings", *metered.remarks.in_words())
    return MeterFile(series, _summary(resampler, series, options))


def _read(path: Path, options: ImportOptions, progress: ReportProgress | None) -> Metered:
    with opened(path, options.dialect.member) as (file, _, notes):
        if file.read(200).translate(None, b"\x00\xef\xbb\xbf\xff\xfe").lstrip().startswith(b"<"):
            from curtaild.files.meters.green_button import read_green_button

            file.seek(0)
            limits.check_xml(str(path), file)
            return read_green_button(str(path), file, notes)
    wanted = "a time and a load, such as customer,timestamp,kw"
    time_heading = next((name for name in options.time if not name.isdecimal()), None)
    with open_table(path, lambda rows: find_header(rows, time_heading), wanted, options.dialect, progress) as table:
        return nem12.read_nem12(table, options) if nem12.is_header(table.header) else read_table(table, options)


def _by_customer(path: Path, metered: Metered, options: ImportOptions) -> dict[str, list[tuple[int, Ints]]]:
    order = np.argsort(metered.channel, kind="stable")
    ends = np.cumsum(np.bincount(metered.channel, minlength=len(metered.customers)))
    found: dict[str, list[tuple[int, Ints]]] = {}
    for number, (customer, rows) in enumerate(zip(metered.customers, np.split(order, ends[:-1]), strict=False)):
        if len(rows):
            found.setdefault(customer, []).append((number, rows))
    if options.customer and len(found) == 1:
        found = {options.customer: next(iter(found.values()))}
    elif options.customer and found:
        if options.customer not in found:
            names = ", ".join(map(quoted, list(found)[:5]))
            raise BadInput(
                f"{path}: --customer names the customer of one meter, but the file has {len(found):,}: {names}",
                try_with=[["--customer", name] for name in list(found)[:3]],
            )
        others = sum(len(rows) for name, channels in found.items() if name != options.customer for _, rows in channels)
        metered.remarks.leave_out("of other customers", others)
        found = {options.customer: found[options.customer]}
    if list(found) == [""] and options.unnamed:
        found = {options.unnamed: found[""]}
    if list(found) == [""]:
        raise BadInput(
            f"{path}: the file does not say whose readings these are: give --customer",
            try_with=[["--customer", min(options.enrolled, default="site")]],
        )
    metered.remarks.leave_out("no customer", sum(len(rows) for _, rows in found.pop("", [])))
    for customer in found:
        try:
            checked_id(customer)
        except ValueError as error:
            raise BadInput(f"{path}: customer: {error}") from None
    return found


def _some(names: list[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _summary(resampler: Resampler, series: dict[str, Series], options: ImportOptions) -> list[tuple[str, str]]:
    metered, calendar = resampler.metered, resampler.calendar
    first, last = (
        min(int(slots[0]) for slots, _ in series.values()),
        max(int(slots[-1]) for slots, _ in series.values()),
    )
    gaps = np.concatenate([(steps := np.diff(slots) - 1)[steps > 0] for slots, _ in series.values()])
    kwh = sum(float(kw.sum(dtype=float)) for _, kw in series.values()) * calendar.interval_s / HOUR
    span = (f"{calendar.local(calendar.start(slot)):%Y-%m-%d %H:%M}" for slot in (first, last + 1))
    lengths = [f"{step / MINUTE:g} min" for step, _ in resampler.steps.most_common(3)]
    lines = [
        ("layout", metered.layout),
        *[("columns", words) for words in metered.remarks.used_columns],
        *[("not used", f"{_some(names, 12)}: {reason}") for reason, names in metered.remarks.unused_columns.items()],
        ("customers", f"{len(series):,} ({_some(list(series))})"),
        ("span", " to ".join(span) + f" ({calendar.zone.key})"),
        ("step", ", ".join(lengths) + (", stamped at the end" if metered.stamped_at_end else "")),
        (
            "unit",
            metered.unit
            + (f", from {counted(resampler.registers, 'cumulative register')}" if resampler.registers else ""),
        ),
        ("time zone", metered.zone),
        ("intervals", f"{sum(len(slots) for slots, _ in series.values()):,}"),
        ("energy", f"{kwh:,.3f} kWh, net of export"),
        ("gaps", f"{len(gaps):,}, of {int(gaps.sum()):,} intervals in all" if len(gaps) else "none"),
        *[("left out", line.replace(" left out", "", 1)) for line in metered.remarks.in_words() or ["nothing"]],
    ]
    notes = [
        f"{count:,} {'' if words.startswith('intervals') else 'rows '}{words}"
        for words, count in resampler.oddities.items()
        if count
    ]
    if strangers := [customer for customer in series if customer not in options.enrolled]:
        notes.append(f"not in the customers file, so kept but not dispatched: {_some(strangers)}")
    return lines + [("note", note) for note in (*notes, *look_alikes(series)[:5], *metered.remarks.notes)]
