"""Everything the dispatcher knows, and the settings it works under."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from curtaild.arrays import Bools, Floats, Ints
from curtaild.calendar import DAY, HOUR
from curtaild.estimation.candidates import Strategies
from curtaild.estimation.experience import Experience
from curtaild.estimation.prior import chance_of_showing, standing_of
from curtaild.estimation.response import faded
from curtaild.metering.history import LoadHistory
from curtaild.programme.book import Book
from curtaild.programme.fleet import Fleet
from curtaild.programme.messages import Final, Mode
from curtaild.programme.parts import Child
from curtaild.selection.paper import Method
from curtaild.settlement.baseline import BaselineRule
from curtaild.settlement.profiles import Profiles

_BEFORE_EVERYTHING = 0  # 1970
_TYPICALLY_SERVED_S = np.array(2.0 * HOUR)


@dataclass(frozen=True)
class Policy:
    baseline: BaselineRule = field(default_factory=BaselineRule)
    settle_portfolio: bool = False
    method: Method = field(default_factory=Method)
    refine: bool = True
    reselect: bool = True
    in_stages: bool = False  # another step follows within a second, so a very large plan may be left for that
    deadband: float = 0.012
    review_s: int = 60
    make_up: float = 0.03
    call_cost: float = 1.0
    stagger_s: int = 0
    fair: bool = False
    rest_after_misses: int = 3
    rest_for_s: int = 14 * DAY
    parent_name: str = ""
    silent_after_s: int = 30  # of a parent's portfolios


@dataclass
class Controls:
    """The clock, and what operators have set."""

    now: int | None = None  # None until an external clock first ticks
    advanced: int | None = None  # all that was due up to here has been done
    mode: Mode = "running"
    excluded: set[int] = field(default_factory=set)
    seq_floor: int = 0  # every new seq is above this


class Portfolio:
    def __init__(
        self, fleet: Fleet, policy: Policy, history: LoadHistory, book: Book, experience: Experience, controls: Controls
    ) -> None:
        self.fleet, self.policy, self.history, self.book = fleet, policy, history, book
        self.experience, self.controls, self.calendar = experience, controls, history.calendar
        self.finals: dict[str, Final] = {}  # by event
        self.children: dict[int, Child] | None = None  # a parent's customers are portfolios
        self._called_on = lru_cache(maxsize=64)(self._find_called)
        self.profiles = Profiles(history, policy.baseline, self._called_on, np.fmax.reduce(fleet.claims_kw.T, 0))
        self.profiles.today = self.calendar.day(self.now)

    @property
    def has_time(self) -> bool:
        return self.controls.now is not None

    @property
    def now(self) -> int:
        """Until it has a time, every event and reading lies in the future."""
        return _BEFORE_EVERYTHING if self.controls.now is None else self.controls.now

    @property
    def settles_whole_fleet(self) -> bool:
        return self.policy.settle_portfolio

    def strategies(self, customers: Ints) -> Strategies:
        """With the kinds that are stated, or else inferred."""
        fleet = self.fleet
        stated = Strategies.as_stated(fleet.claims_kw[customers], fleet.kinds[customers], fleet.energy_kwh[customers])
        return stated.supposing(self.experience.records["inferred"][customers])

    def deepest_kw(self, customers: Ints) -> Floats:
        """What each is expected to shed at most, from its claims and its record, whatever its load is now."""
        record, learned = self.experience.track_record(customers, self.now), self.experience.fleet
        strategies = self.strategies(customers)
        traits = learned.traits_of(strategies.kinds)
        standing, _ = standing_of(record, traits)
        of_claim = standing * chance_of_showing(record, traits) * learned.factor_of(strategies.kinds)
        return np.asarray(
            np.fmax.reduce((strategies.claims_kw * of_claim * faded(traits, _TYPICALLY_SERVED_S)).T, 0, initial=0)
        )

    def set_time(self, now: int) -> None:
        self.controls.now = now
        today = self.calendar.day(now)
        if today < self.profiles.today:
            # The clock went back, so days that seemed over may yet see calls.
            self._called_on.cache_clear()
            self.profiles.forget()
        self.profiles.today = today

    def _find_called(self, day: int) -> Bools:
        return self.book.called_on(day, len(self.fleet))
