"""How well each customer's baseline matches its load on days with no call."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import Floats, Ints
from curtaild.calendar import Hours
from curtaild.metering.series import known_mean
from curtaild.programme.events import Event
from curtaild.settlement import delivery
from curtaild.settlement.ledger import Ledger


@dataclass(frozen=True)
class Accuracy:
    """By customer, as shares of its mean load. NaN where there is nothing to compare."""

    rrmse: Floats
    bias: Floats  # positive: the baseline runs high, and credits a reduction that never was
    load_kw: Floats
    days: Ints


def baseline_accuracy(ledger: Ledger, customers: Ints, hours: Hours, days: int = 10) -> Accuracy:
    """Settle the same hours of each of the last working days, as if there had been an event."""
    calendar, today = ledger.calendar, ledger.profiles.today
    recent = [day for day in range(today - 1, today - 7 * days, -1) if calendar.is_working(day)][:days]
    nothing = np.empty((0, len(customers)))
    errors, loads, counts = [nothing], [nothing], np.zeros(len(customers), int)
    for day in recent:
        start, end = calendar.window(day, hours)
        slots = calendar.slots(start, end)
        baselines = delivery.baselines(ledger, Event.supposed(start, end), slots, customers)
        metered_kw = ledger.profiles.metered(slots, customers, day)
        error_kw = baselines.kw - metered_kw
        error_kw[:, baselines.flat | ledger.book.called_on(day, len(ledger.fleet))[customers]] = np.nan
        errors.append(error_kw)
        loads.append(np.where(np.isnan(error_kw), np.nan, metered_kw))
        counts += ~np.isnan(error_kw).all(0)
    error_kw, load_kw = np.concatenate(errors), known_mean(np.abs(np.concatenate(loads)))
    scale = np.where(load_kw > 0, load_kw, np.nan)
    return Accuracy(np.sqrt(known_mean(error_kw**2)) / scale, known_mean(error_kw) / scale, load_kw, counts)
