"""Look up in the portfolio the arrays that the estimator takes, and hand back what it learns."""

from functools import cached_property

import numpy as np

from curtaild.arrays import OFF, Floats, Ints, Records
from curtaild.calendar import DAY, HOUR, MINUTE
from curtaild.dispatch.portfolio import Portfolio
from curtaild.dispatch.rules import Access
from curtaild.estimation.candidates import Strategies
from curtaild.estimation.estimate import Estimate, estimate
from curtaild.estimation.evidence import Evidence, Readings, Spells
from curtaild.estimation.experience import Experience
from curtaild.estimation.forecast import Forecast, Offer, forecast
from curtaild.estimation.inference import likeliest_candidates, log_odds_of_candidates, with_pools_opened
from curtaild.estimation.learning import learn_customers, learn_pools, lesson_of
from curtaild.estimation.response import reference_of
from curtaild.estimation.usual_load import UsualLoad, usual_load_in_steps
from curtaild.metering.series import first_known, known_mean
from curtaild.programme.events import Event
from curtaild.programme.spells import locate, no_spells
from curtaild.settlement.delivery import load_before

LEARNING_WAIT_S = HOUR  # after an event: for the rebound, and for late readings
_BEFORE_CALLS_S = 3 * HOUR
_LONGEST_WINDOW_S = 10 * HOUR
_RECENT_S = 30 * MINUTE  # on a fine grid, intervals older than this
_OLDER_STEP_S = 15 * MINUTE  # are merged into steps of about this
_TRAIT_SAMPLE = 400  # customers


class Observation:
    """Some customers, which are sorted, as they are known at one moment for the sake of one event."""

    def __init__(self, portfolio: Portfolio, event: Event, customers: Ints, moment: int) -> None:
        self.portfolio, self.event, self.customers, self.moment = portfolio, event, customers, moment
        calendar = portfolio.calendar
        self._day = calendar.day(max(moment, event.start))
        first_day = calendar.slots(event.start, max(min(event.end, event.start + DAY), event.start + 1))
        (usual_kw,) = portfolio.profiles.curves(["load_kw"], first_day, customers)
        no_history = np.isnan(usual_kw).any(0)
        self._flat_kw = np.full(len(customers), np.nan, np.float32)
        self._flat_kw[no_history] = load_before(portfolio, event, customers[no_history])
        self._in_event_kw = first_known(known_mean(usual_kw), self._flat_kw)

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.evidence())

    @cached_property
    def _strategies(self) -> Strategies:
        return self.portfolio.strategies(self.customers)

    def forecast(self, edges: Ints, access: Access) -> Forecast:
        customers, (spells, place) = self.customers, locate(self.customers, self.event.served)
        drawn_kwh = np.bincount(place, self._drawn_kwh(spells, place, self.moment), len(customers))
        drawn_kwh = drawn_kwh + self._not_recharged_kwh(self.event)
        offer = Offer(access.start[customers], access.until[customers], access.option[customers], drawn_kwh)
        return forecast(self.estimate, edges, self._usual_load(edges), offer)

    def _drawn_kwh(self, spells: Records, place: Ints, until: float) -> Floats:
        """By spell: what it was expected to take from a battery."""
        option = self.portfolio.fleet.option_of(spells["customer"], spells["strategy"])
        limited = np.isfinite(self._strategies.energy_kwh[place, option]) & (option != OFF)
        hours = (np.minimum(spells["end"], until) - spells["start"]).clip(0) / HOUR
        return np.asarray(limited * spells["expected_kw"] * hours)

    def _not_recharged_kwh(self, event: Event) -> Floats:
        """By customer: what other events took from its battery up to an hour before this one."""
        kwh = np.zeros(len(self.customers))
        for other in self.portfolio.book.near(event.start - HOUR, event.start):
            if other is not event:
                spells, place = locate(self.customers, other.served)
                kwh += np.bincount(place, self._drawn_kwh(spells, place, event.start), len(kwh))
        return kwh

    def evidence(self) -> Evidence:
        experience, readings = self.portfolio.experience, self._readings()
        learned_kw = experience.records["reference_kw"][self.customers]
        exports = self._figure("exports").astype(bool)
        return Evidence(
            now=self.moment,
            readings=readings,
            usual=self._usual_load(readings.edges),
            spells=self._spells(since=readings.edges[0] - HOUR),
            strategies=self._strategies,
            reference=reference_of(learned_kw, self._in_event_kw, self._figure("daytime_kw"), exports),
            record=experience.track_record(self.customers, self.moment),
            fleet=experience.fleet,
        )

    def _figure(self, name: str) -> Floats:
        return self.portfolio.profiles.figures(name, self._day, self.customers)

    def _window(self) -> range:
        """From some hours before the first call that still matters, to the last whole interval."""
        calendar, moment = self.portfolio.calendar, self.moment
        recent = self.portfolio.book.spells(moment - _BEFORE_CALLS_S, moment)
        first_call = min(int(recent["start"].min(initial=moment)), max(self.event.start, moment - _LONGEST_WINDOW_S))
        since = max(first_call - _BEFORE_CALLS_S, moment - _LONGEST_WINDOW_S)
        return range(calendar.slot(since), calendar.slot(moment))

    def _readings(self) -> Readings:
        calendar, profiles, slots = self.portfolio.calendar, self.portfolio.profiles, self._window()
        metered_kw = profiles.metered(slots, self.customers, self._day)
        readings = Readings.of_intervals(calendar.edges(slots), metered_kw, calendar.interval_s)
        per_step = _OLDER_STEP_S // calendar.interval_s
        if per_step > 1:
            readings = readings.merged((len(slots) - calendar.count(_RECENT_S)) // per_step, per_step)
        if calendar.interval_s == MINUTE:
            return readings
        minutes = (self.moment - calendar.start(slots[-1])) // MINUTE
        minutes_kw = self.portfolio.history.minutes(slots[-1], minutes, self.customers)
        if minutes_kw is None:
            return readings
        return readings.with_minutes(profiles.screened(minutes_kw, self.customers, self._day))

    def _usual_load(self, edges: Ints) -> UsualLoad:
        calendar = self.portfolio.calendar
        slots = calendar.slots(edges[0], edges[-1])
        load_kw, drift_kw, jitter_kw = self.portfolio.profiles.curves(
            ["load_kw", "drift_kw", "jitter_kw"], slots, self.customers
        )
        by_interval = UsualLoad(load_kw, drift_kw, jitter_kw, self._figure("noise_share"))
        return usual_load_in_steps(by_interval, self._flat_kw, calendar.edges(slots), edges)

    def _spells(self, since: int) -> Spells:
        parts, drawn_kwh = [no_spells()], [np.empty(0)]
        for event in self.portfolio.book.near(since, np.inf):
            spells, place = locate(self.customers, event.served)
            order = np.lexsort((spells["start"], place))
            spells, place = spells[order], place[order]
            own_kwh = self._drawn_kwh(spells, place, np.inf)
            earlier_kwh = own_kwh.cumsum() - own_kwh
            earlier_kwh -= earlier_kwh[np.searchsorted(place, place)]  # from each customer's first spell on
            earlier_kwh += self._not_recharged_kwh(event)[place]
            parts.append(spells[spells["end"] > since])
            drawn_kwh.append(earlier_kwh[spells["end"] > since])
        spells, place = locate(self.customers, np.concatenate(parts))
        order = np.lexsort((spells["start"], place))
        spells, before_kwh = spells[order], np.concatenate(drawn_kwh)[order]
        called, caller = np.unique(place[order], return_inverse=True)
        option = self.portfolio.fleet.option_of(spells["customer"], spells["strategy"])
        return Spells(called, caller, option, spells["start"], spells["end"], spells["expected_kw"], before_kwh)


def learn_from(portfolio: Portfolio, event: Event) -> Ints:
    """Gives the customers whose meters had something to say."""
    experience, moment = portfolio.experience, event.end + LEARNING_WAIT_S
    customers: Ints = event.customers_called
    customers = customers[portfolio.fleet.enrolled[customers]]
    if not len(customers):
        return customers
    after = Observation(portfolio, event, customers, moment).estimate
    heard: Ints = customers[lesson_of(after).places]
    if not len(heard):
        return heard
    if _infer_kinds(experience, customers[after.evidence.spells.called], after):
        after = Observation(portfolio, event, customers, moment).estimate
    sample = after
    if len(customers) > _TRAIT_SAMPLE:
        sample = Observation(portfolio, event, customers[:: 1 + len(customers) // _TRAIT_SAMPLE], moment).estimate
    lesson = lesson_of(after)
    experience.fleet = learn_pools(experience.fleet, after, sample)
    learn_customers(experience, customers[lesson.places], lesson, moment)
    return np.union1d(heard, customers[lesson.places])


def _infer_kinds(experience: Experience, called: Ints, after: Estimate) -> bool:
    """True if any customer's has changed."""
    log_odds = log_odds_of_candidates(after)
    experience.log_odds[called] += log_odds
    judged = called[log_odds.any(1)]
    before = experience.records["inferred"][judged]
    inferred = experience.records["inferred"][judged] = likeliest_candidates(experience.log_odds, judged)
    experience.fleet = with_pools_opened(experience.fleet, inferred)
    return bool((inferred != before).any())
