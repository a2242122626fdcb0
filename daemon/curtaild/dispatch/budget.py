"""The season's budget: what coming events will use of the customers' limits, and how many more those leave."""

from dataclasses import dataclass

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.calendar import HOUR, Period, PeriodLength
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.rules import available_until, next_blackout
from curtaild.dispatch.usage import events_served, served_this_year_s
from curtaild.programme.events import Event
from curtaild.settlement import delivery

_USUAL_USE = 0.7  # of what those called could shed, the share that a target comes to; past events replace this
_PAST_EVENTS = 5


@dataclass(frozen=True)
class Budget:
    """More events of this size, beyond those scheduled. None where the rules would allow one every day."""

    event_kw: float
    this_month: int | None
    this_year: int | None
    in_reach: bool = True  # False if even a fleet that had used up nothing could not serve one


def mean_target_kw(portfolio: Portfolio, event: Event, start: int, end: int) -> float:
    """Over the part of the event that lies between those times."""
    slots = portfolio.calendar.slots(max(start, event.begins), min(end, event.end))
    return float(delivery.targets_kw(portfolio, event, slots).mean()) if len(slots) else 0.0


def uncovered_kw(portfolio: Portfolio, event: Event, start: int, end: int) -> float:
    """What the event still needs between those times, beyond the customers that it has."""
    covered_kw = float(event.spells["expected_kw"][event.spells["open"]].sum())
    return max(mean_target_kw(portfolio, event, start, end) - covered_kw, 0)


def finished_events(portfolio: Portfolio) -> list[Event]:
    """Those with a target and with calls, the latest last."""
    events = portfolio.book.events.values()
    with_calls = (e for e in events if e.state == "completed" and e.trigger and not e.is_cap and len(e.spells))
    return sorted(with_calls, key=lambda event: (event.end, event.id))


class Rota:
    """Plays events through the rules, calling as the dispatcher tends to: by tier, and the largest first."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, fleet = portfolio, portfolio.fleet
        self._size_kw = portfolio.deepest_kw(np.arange(len(fleet))) * fleet.enrolled
        self._size_kw[list(portfolio.controls.excluded)] = 0
        use = self._past_use()
        self._use, self._size_kw = min(use, 1), self._size_kw * max(use, 1)
        self._order = np.lexsort((-self._size_kw, fleet.rule("tier")))
        self._events_left: dict[Period, Floats] = {}  # by day or month
        self._time_left_s: dict[Period, Floats] = {}  # by year
        self._rest_s, self._longest_s = fleet.rule("rest_s"), fleet.rule("max_call_s")
        self._energy_kwh = np.where(fleet.options == OFF, 0, fleet.energy_kwh).max(1)
        self._booked: list[tuple[Period, Ints]] = []  # only where a rest follows

    @staticmethod
    def matters(portfolio: Portfolio) -> bool:
        """False where serving one event takes nothing from another."""
        return any(
            min(terms.max_events_per_day, terms.max_events_per_month, terms.max_per_year_s) < np.inf
            or terms.rest_s
            or terms.blackouts
            for terms in portfolio.fleet.terms
        )

    def _past_use(self) -> float:
        past = finished_events(self.portfolio)[-_PAST_EVENTS:]
        could_kw = sum(float(self._size_kw[event.customers_called].sum()) for event in past)
        served_kw = sum(min(own.target_kw, own.delivered_kw) for event in past if (own := event.cached.status))
        return served_kw / could_kw if could_kw and served_kw > 0 else _USUAL_USE

    def _events(self, moment: int, length: PeriodLength) -> Floats:
        period, portfolio = self.portfolio.calendar.period(moment, length), self.portfolio
        if period not in self._events_left:
            self._events_left[period] = portfolio.fleet.rule(f"max_events_per_{length}") - events_served(
                portfolio, moment, length
            )
        return self._events_left[period]

    def _time_s(self, moment: int) -> Floats:
        year, portfolio = self.portfolio.calendar.period(moment, "year"), self.portfolio
        if year not in self._time_left_s:
            served_s = served_this_year_s(portfolio) if year.start <= portfolio.now < year.end else 0
            self._time_left_s[year] = portfolio.fleet.rule("max_per_year_s") - served_s
        return self._time_left_s[year]

    def shares_left(self, window: Period) -> Floats:
        """By customer: the share of an event then that its limits still allow."""
        allowed: Bools = (self._events(window.start, "day") >= 1) & (self._events(window.start, "month") >= 1)
        for other, customers in self._booked:
            apart_s = max(window.start - other.end, other.start - window.end)
            allowed[customers] &= apart_s >= self._rest_s[customers]
        return np.asarray(allowed * (self._time_s(window.start) / max(window.end - window.start, 1)).clip(0, 1))

    def _lasting_kw(self, window: Period) -> Floats:
        """By customer: its mean over such an event, within its hours, its longest call and its battery's energy."""
        length_s = max(window.end - window.start, 1)
        until = available_until(self.portfolio, np.full(len(self._size_kw), window.start), window.end)
        share = (np.minimum(until - window.start, self._longest_s) / length_s).clip(0, 1)
        return np.asarray(np.minimum(self._size_kw * share, self._energy_kwh * HOUR / length_s))

    def _left_kw(self, window: Period) -> Floats:
        until = next_blackout(self.portfolio, np.full(len(self._size_kw), window.start))
        share = np.minimum(self.shares_left(window), (until - window.start).clip(0) / max(window.end - window.start, 1))
        return np.asarray(np.minimum(self._lasting_kw(window), self._size_kw * share))

    def book(self, window: Period, target_kw: float, members: Ints) -> bool:
        """Use up what such an event would. False if its target is out of reach."""
        size_kw = np.zeros(len(self._size_kw))
        size_kw[members] = self._left_kw(window)[members]
        in_turn_kw = size_kw[self._order]
        called = self._order[(in_turn_kw > 0) & ((in_turn_kw.cumsum() - in_turn_kw) * self._use < target_kw)]
        self._events(window.start, "day")[called] -= 1
        self._events(window.start, "month")[called] -= 1
        self._time_s(window.start)[called] -= np.minimum(window.end - window.start, self._longest_s[called])
        if self._rest_s.any():
            self._booked.append((window, called))
        return bool(size_kw.sum() >= target_kw)

    def book_event(self, event: Event) -> None:
        window = Period(max(event.begins, self.portfolio.now), event.end)
        members = np.setdiff1d(event.addressed(self.portfolio.fleet), event.customers_called)
        self.book(window, uncovered_kw(self.portfolio, event, *window), members)
        serving = event.spells[event.spells["open"]]
        to_come_s = (serving["end"] - np.maximum(serving["start"], self.portfolio.now)).clip(0)
        self._time_s(window.start)[serving["customer"]] -= to_come_s

    def spend(self, window: Period, event_kw: float, members: Ints) -> Budget:
        """Book one such event a day, at the window's hours, for as long as the month and the year of `window` allow."""
        calendar, length_s = self.portfolio.calendar, window.end - window.start
        month, year = calendar.period(window.start, "month"), calendar.period(window.start, "year")
        wall_s = int(calendar.wall(np.array([window.start]))[1][0])
        served: dict[int, bool] = {}  # by day, for those on which the customers' hours and sizes would do
        days = range(calendar.day(window.start), calendar.day(year.end))
        for day in days if self.matters(self.portfolio) else days[:7]:
            start = calendar.at(day, wall_s)
            own = Period(start, start + length_s)
            if self._lasting_kw(own)[members].sum() >= event_kw:
                served[day] = bool(self._left_kw(own)[members].sum() >= event_kw) and self.book(own, event_kw, members)
            self._events_left.pop(calendar.period(start, "day"), None)
        if not served:
            return Budget(event_kw, 0, 0, in_reach=False)
        this_month = [done for day, done in served.items() if day < calendar.day(month.end)]
        in_month, in_year = (None if all(own) else sum(own) for own in (this_month, list(served.values())))
        return Budget(event_kw, in_month, in_year)
