"""Each seed's configuration and fleet."""

import math
from dataclasses import dataclass
from zoneinfo import ZoneInfo

ZONE = ZoneInfo("Pacific/Auckland")  # where noon UTC is midnight, so that days end mid-run
BASE_KW = 100.0
RULES = {
    "min_on_minutes": (0, 15, 30, 45),
    "min_off_minutes": (0, 20, 30),
    "notice_minutes": (0, 0, 0, 10, 40),
    "lead_minutes": (0, 0, 0, 20, 45),
    "available_hours": ("00:00-24:00",) * 4 + ("22:30-00:40", "00:15-09:00"),
    "available_days": ("mon-sun",) * 5 + ("wed", "thu-sun"),
    "max_call_minutes": ("", "", 50, 80),
    "max_events_per_day": ("", "", 1),
    "max_events_per_month": ("", "", 2),
    "max_hours_per_year": ("", "", 1.5),
    "rest_hours": (0, 0, 0.5),
    "tier": (1, 1, 2),
    "group": ("east", "west"),
}


@dataclass
class Customer:
    rules: dict
    claims_kw: dict
    strength: float  # of its claims, shed at once
    meter: str  # "mean", "sample", "register" or "none"
    cadence_s: int
    loses: float  # share of its readings
    has_history: bool
    hot_from: float  # the minute from which its load stands 40 kW above the usual


class Setup:
    def __init__(self, rng):
        self.interval_s = 60 * rng.choice([1, 2, 3, 5, 10, 15, 15, 15, 20, 30, 60])
        # With nothing uncertain, what is expected can be held against what was commanded.
        self.plain = rng.random() < 0.3
        self.customers = {f"c{n}": self._customer(rng) for n in range(rng.randint(2, 7))}
        self.enrolled = set(self.customers)
        self.stagger_minutes = rng.choice([0, 0, 30])
        self.settlement = rng.choice(["called", "called", "portfolio"])
        self.draw_settings(rng)

    def _customer(self, rng):
        rules = {rule: rng.choice(values) for rule, values in RULES.items()}
        claims_kw = {"a": 10, "b": 25}
        if self.plain:
            return Customer(rules, claims_kw, 1, "mean", self.interval_s, 0, True, math.inf)
        meter = rng.choice(["mean"] * 5 + ["sample", "sample", "register", "register", "none"])
        cadence_s = rng.choice([30, 60] if meter == "sample" else [30, 60, 300, 900, 3600, *[self.interval_s] * 4])
        loses = rng.choice([0, 0.2]) if (meter, cadence_s) == ("mean", self.interval_s) else 0
        hot_from = rng.choice([math.inf] * 4 + [rng.randint(-30, 60)])
        return Customer(
            rules, claims_kw, rng.choice([0, 0.5, 1, 1, 1.2]), meter, cadence_s, loses, rng.random() < 0.8, hot_from
        )

    def draw_settings(self, rng):
        """Those that a reload may change."""
        self.tables = f"""
            [rules]
            stagger_minutes = {self.stagger_minutes}
            fair = {rng.choice(["true", "false", "false"])}
            [baseline]
            lookback_days = {rng.choice([3] * 5 + [10])}
            settlement = "{self.settlement}"
            method = "{rng.choice(["10-in-10", "10-in-10", "3-in-3", "high-4-of-5"])}"
            adjustment = "{rng.choice(["ratio", "additive", "none"])}"
            [control]
            reselect = {rng.choice(["true"] * 5 + ["false"])}
            deadband = {rng.choice([0, 0.012, 0.012, 0.2])}
            review_seconds = {rng.choice([10, 60, 60, 600])}
            make_up = {rng.choice([0, 0.03, 0.03, 0.2])}
            [selection]
            refine = {rng.choice(["true"] * 5 + ["false"])}
        """

    def write(self, site):
        site.configure(self.tables, zone=ZONE.key, top=f"interval_minutes = {self.interval_s // 60}")
        rows = [
            ",".join(map(str, (name, strategy, kw, *own.rules.values())))
            for name, own in self.customers.items()
            for strategy, kw in own.claims_kw.items()
            if name in self.enrolled
        ]
        site.write("customers.csv", "\n".join([f"customer,strategy,expected_kw,{','.join(RULES)}", *rows]))
