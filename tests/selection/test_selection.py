"""`curtaild.select` and `curtaild plan`."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import curtaild
from curtaild import select
from harness.site import cli

VECTORS = "customer,strategy,kw_1,kw_2,kw_3\nfade,on,8,5,2\nramp,on,2,5,8\n007,low,3,3,3\n007,high,7,6,4\n"


def fleet(customers, seed, intervals=8):
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, intervals)
    shape = 1 + rng.normal(0, 0.2, (customers, 2, 1)) * t + rng.normal(0, 0.05, (customers, 2, intervals))
    return rng.lognormal(2, 1, (customers, 1, 1)) * np.array([0.5, 1])[:, None] * shape


def test_the_public_surface():
    assert curtaild.__all__ == ["Plan", "__version__", "select"]
    assert isinstance(select([[[1]]], 1), curtaild.Plan)


def test_one_customers_fade_cancels_anothers_ramp():
    plan = select([[[8, 5, 2]], [[2, 5, 8]], [[11, 10, 8]]], 10)
    assert (plan.strategies.tolist(), plan.error, plan.sustainability) == ([0, 0, -1], 0, 0)


@pytest.mark.parametrize("seed", range(12))
def test_a_small_fleet_gets_the_plan_that_trying_them_all_would(seed):
    kw = fleet(8, seed)
    target, tolerance = 0.4 * kw[:, 1].mean(1).sum(), 0.03 * (seed % 2)
    plans = np.array(list(product(range(3), repeat=8)))
    errors = np.abs(np.pad(kw, ((0, 0), (0, 1), (0, 0)))[np.arange(8), plans].sum(1) / target - 1).mean(1)
    plan = select(kw, target, tolerance=tolerance)
    if errors.min() <= tolerance:
        assert plan.error <= tolerance
        assert plan.customers == (plans[errors <= tolerance] < 2).sum(1).min()
    else:
        assert plan.error <= 1.05 * errors.min()


@pytest.mark.parametrize("customers", [300, 6000])
def test_a_large_fleet_is_within_tolerance_near_the_least_count_and_repeatable(customers):
    kw = fleet(customers, 1)
    largest = np.sort(kw.mean(2).max(1))[::-1]
    plan = select(kw, largest.sum() / 2)
    assert plan.error <= 0.01
    assert plan.customers <= 1.1 * np.searchsorted(largest.cumsum(), largest.sum() / 2) + 1
    assert np.array_equal(plan.strategies, select(kw, largest.sum() / 2).strategies)


def test_identical_customers():
    plan = select(np.ones((6000, 1, 4)), 2000)
    assert 1980 <= plan.customers <= 2000


@given(st.integers(0, 999), st.integers(1, 70), st.floats(0, 1.5))
def test_pins_bars_and_missing_strategies_hold_and_refining_never_does_harm(seed, customers, share):
    rng, kw = np.random.default_rng(seed), fleet(customers, seed, 4) - 2
    kw[rng.random(customers) < 0.3, 1] = np.nan
    running, role = rng.integers(-1, 1, customers), rng.integers(0, 6, customers)
    terms = {"running": running, "pinned": np.flatnonzero(role == 0), "barred": np.flatnonzero(role == 1)}
    target = share * np.abs(kw[:, 0]).sum(0)
    plan, start = select(kw, target, **terms), select(kw, target, refine=False, **terms)
    assert np.array_equal(plan.strategies[role == 0], running[role == 0])
    assert (plan.strategies[role == 1] == -1).all()
    assert np.isfinite(plan.total_kw).all()
    assert plan.error <= max(start.error, 0.01) + 1e-6


@pytest.mark.parametrize(
    ("kw", "target", "strategies", "shortfall_kw", "words"),
    [
        ([], 5, [], 5, "No available customer"),
        ([[[-1, -2]]], 5, [-1], 5, "No available customer"),
        ([[[900, 900]]], 5, [-1], 5, "more than calling none"),
        ([[[2, 2]], [[-1, -1]], [[1, 1]]], 10, [0, -1, 0], 7, "at most 3.0 kW"),
        ([[[2, 2]]], 0, [-1], 0, "0 customers"),
        ([[[4, 8]], [[3, 3]]], [4, 8], [0, -1], 0, "1 customer"),
    ],
)
def test_odd_cases_get_an_explained_answer(kw, target, strategies, shortfall_kw, words):
    plan = select(kw, target)
    assert (plan.strategies.tolist(), plan.shortfall_kw) == (strategies, shortfall_kw)
    assert words in plan.reason


@pytest.mark.parametrize(
    "wrong",
    [{"target_kw": [1, 2, 3]}, {"target_kw": -1}, {"vectors_kw": [[[1, np.nan]]]}, {"pinned": [1]}, {"coins": (5, 1)},
     {"pinned": [0], "barred": [0]}, {"running": [3]}, {"unit_value": "best"}, {"tolerance": 2}],
)  # fmt: skip
def test_nonsense_is_refused(wrong):
    with pytest.raises(ValueError, match=r"\w"):
        select(**{"vectors_kw": [[[1, 1]]], "target_kw": 1} | wrong)


@pytest.mark.parametrize(
    ("options", "selected"),
    [
        (["--target-kw", 10], {"fade": "on", "ramp": "on"}),
        (["--target-kwh", 9.75], {"fade": "on", "ramp": "on", "007": "low"}),
        (["--target-kw", "7,6,4", "--unit-value", "MCE", "--representative", "max"], {"007": "high"}),
        (["--target-kw", 10, "--pin", "007=high", "--bar", "fade"], {"007": "high", "ramp": "on"}),
    ],
)
def test_the_plan_command(offline, options, selected):
    result = cli("plan", offline.write("v.csv", VECTORS), *options, "--json").json()
    assert {row["customer"]: row["strategy"] for row in result["selected"]} == selected
    assert result["solve_seconds"] > 0


def test_the_plan_command_shows_the_shortfall_and_takes_settings(offline):
    offline.configure("[selection]\nrefine = false\ntolerance = 0.9")
    vectors = offline.write("v.csv", VECTORS)
    assert "shortfall         84.3 kW" in cli("plan", vectors, "--target-kw", 100).out
    assert "shortfall         none" in offline.cli("plan", vectors, "--target-kw", 100).out
    ran = cli("plan", offline.write("v.csv", VECTORS + "x,on,1,oops,3\n"), "--target-kw", 1)
    assert (ran.code, "line 6: kw_2: 'oops'" in ran.err) == (65, True)
