"""The paper's algorithm, on cases small enough to work out from its equations."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curtaild.selection.paper import Method, make_change, representatives, sustainability, unit_value

HEURISTICS = ("greedy", "mgabe", "maabe", "mce", "udt")


def flat(*kw):
    return np.array(kw, float)[:, None, None].repeat(2, 2)


@pytest.mark.parametrize(("kind", "expected"), [("max", 9), ("avg", 5.5), ("mavg", 6)])
def test_representatives(kind, expected):
    assert representatives(np.array([[[1, 9], [6, 6], [np.nan, np.nan]]]), kind).tolist() == [expected]


def test_sustainability():
    # Slopes 2, -1, 0: (2 + 1 + 0) / 4 + 2 - (-1).
    assert sustainability(np.array([1.0, 3, 2, 2])) == 3.75
    assert sustainability(np.full(5, 7.0)) == sustainability(np.ones(1)) == 0


# Representatives 2, 3, 9, 14; coins 1 and 5; M = 17.
#   v   bins                  sum |c - max|   remainder   sum |c - mean|   bins used, and their error
#   2   {2}        {3, 9, 14}   0 + 4            5          0 + 1.33        both: 4
#   3   {2, 3}     {9, 14}      0 + 1            2          0.5 + 3.5       second: 1
#   9   {2, 3, 9}  {14}         0 + 31           8          4.33 + 31       first: 0
#   14  all        {}           0 + 70           3          7 + 70          first: 0
# UDT, with v = 1: bins {} and all four; three coins of 5 are used, so v = 14 / 5.
@pytest.mark.parametrize(("heuristic", "expected"), list(zip(HEURISTICS, (17, 3, 2, 9, 2.8), strict=True)))
def test_unit_values(heuristic, expected):
    method = Method(unit_value=heuristic, coins=(1, 5))
    assert unit_value(np.array([9.0, 2, 14, 3]), 17, method) == pytest.approx(expected)


def test_udt_weighs_each_bin_by_the_coins_taken_from_it():
    # M = 12 takes two coins of 5 (largest 4) and two of 1 (largest 0.5): (2 x 0.8 + 2 x 0.5) / 4.
    assert unit_value(np.array([0.4, 0.5, 3, 4]), 12, Method(unit_value="udt", coins=(1, 5))) == pytest.approx(0.65)


@given(st.lists(st.integers(1, 400), min_size=1, max_size=12))
def test_maabe_by_prefix_sums_agrees_with_its_definition(figures):
    def error(v):
        edges = [0, v, 5 * v, 10 * v, 25 * v, 50 * v, np.inf]
        members = [[u for u in figures if low < u <= high] for low, high in pairwise(edges)]
        return sum(
            abs(c * v - (np.mean(own) if own else 0)) for c, own in zip((1, 5, 10, 25, 50, 100), members, strict=True)
        )

    chosen = unit_value(np.array(figures, float), 100, Method(unit_value="maabe"))
    assert error(chosen) == pytest.approx(min(map(error, figures)))


def test_change_is_made_from_the_largest_coin_down():
    # v = 1, and 41 = 25 + 10 + 5 + 1.
    choice = make_change(flat(1, 1, 5, 5, 10, 10, 25, 50, 100), 41, Method("max", "maabe"))
    assert np.flatnonzero(choice >= 0).tolist() == [0, 2, 4, 6]


def test_a_customer_gets_the_strategy_nearest_to_its_bins_value():
    assert make_change(np.array([[[2.0, 2], [9, 9], [14, 4]]]), 10, Method("mavg", "greedy")).tolist() == [1]


def test_several_customers_fill_one_coin_and_the_remainder_takes_what_fits():
    assert (make_change(flat(6, 5, 3, 1), 10, Method("max", "greedy")) >= 0).tolist() == [True, False, True, True]


@given(st.integers(0, 999), st.sampled_from(HEURISTICS), st.sampled_from(["max", "avg", "mavg"]), st.floats(0, 300))
def test_change_never_exceeds_the_target(seed, heuristic, representative, target_kw):
    kw = np.random.default_rng(seed).normal(8, 9, (12, 2, 3))
    choice = make_change(kw, target_kw, Method(representative, heuristic))
    assert kw[choice >= 0, choice[choice >= 0]].sum() / 3 <= target_kw + 1e-6
