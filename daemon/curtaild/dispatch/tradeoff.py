"""Turn a situation into a selection problem: expected error against the cost of calls.

docs/control.md explains the terms. Their weights were tuned on simulated seasons.
"""

from dataclasses import replace

import numpy as np

from curtaild.arrays import OFF, Bools, Floats, Ints
from curtaild.calendar import HOUR
from curtaild.dispatch.situation import Situation
from curtaild.dispatch.usage import served_this_year_s
from curtaild.estimation.forecast import Forecast
from curtaild.selection.plan import Tradeoff, choose

_NEAR_INTERVALS = 1.1  # the weight of an error falls off over this many,
_FAR_WEIGHT = 0.01  # to this for each

_CAUTION = 1.9  # on every variance: real errors have heavy tails, and go together
_UNHEARD = 4.0  # times as much where the meter is late or silent, since an error then stays
_SHARED_ERROR = 0.4  # of each load's standard deviation, the share that does not average out

_CAUSED_WEIGHT = 0.38  # of the reduction really caused, beside the settled one
_OVERRATED = 0.01  # any selection favours those whose estimates run high
_CAUSED_CAUTION = 0.03
_LEAST_CAUSED = 0.5  # of the target

_HEDGE = 0.02  # of the aim, where a call takes longer than a release,
_BLIND_HEDGE = 0.15  # and while no meter has yet shown how customers answer today
_RESERVE = 0.3  # of the target: so much of the quick customers waits, while slow ones can still be given notice

_CALL = 0.06  # a new customer costs this share of the size of one that is needed,
_FEW = 4.2  # and half that where only this many are needed, since each then matters more
_SLOW_CALL = 0.8  # times that where notice slows every correction, so that risk is spread wider
_IN_LEAD = 1.4  # on calls and on the reduction really caused, while a settled miss can be corrected before it counts
# The rest are in calls.
_CHANGE = 0.17
_BORROWING = 10.0
_RETRIED_SHARE = 0.15  # of the target


def step_weights(view: Situation) -> Floats:
    """The near future counts most, because later errors can still be corrected. What no command reaches does not."""
    weights = np.zeros(len(view.edges) - 1)
    for step in sorted({view.first_step, view.calling_step}):  # a release acts at once, and a call after its notice
        ahead = (view.edges - view.edges[step]).clip(0) / view.step_s
        uncorrected = (view.first_correction - view.edges[step]) / view.step_s if view.calls_are_slow else 1
        weights += -np.diff(np.exp(-ahead / (_NEAR_INTERVALS * max(uncorrected, 1)))) + _FAR_WEIGHT * np.diff(ahead)
    return np.asarray(weights / weights.sum())


def replan(view: Situation, aim_kw: Floats, running: Ints, leaving: Bools) -> Ints:
    """Each customer's option from now on. Those `leaving` are off in `running`, and stay so."""
    plan = _solve(view, aim_kw, running, leaving, mind_noise=True)
    if _only_trims_by_swapping(view, aim_kw * hedge(view), running, plan):
        return _solve(view, aim_kw, running, leaving | (running == OFF), mind_noise=True)
    # Where loads are so noisy that any call would blur the settlement, the grid still needs its reduction.
    shed_kw = np.nan_to_num(view.forecast.shed_kw[:, view.steady_step])
    caused_kw = shed_kw[plan, np.arange(len(plan))]
    spare_kw = (shed_kw.max(0) - caused_kw)[(plan == OFF) & view.callable()].sum()
    if caused_kw.sum() < _LEAST_CAUSED * aim_kw[view.near].min() and spare_kw > 0:
        return _solve(view, aim_kw, running, leaving, mind_noise=False)
    return plan


def _only_trims_by_swapping(view: Situation, aim_kw: Floats, running: Ints, plan: Ints) -> bool:
    """A ramp and a rebound take an excess away for an interval, and so would be called for in every one."""
    if not (((plan != OFF) & (running == OFF)).any() and ((plan == OFF) & (running != OFF)).any()):
        return False
    before_kw, after_kw = view.expected_kw(running) - aim_kw, view.expected_kw(plan) - aim_kw
    settled = min(view.steady_step + 1, len(aim_kw) - 1)
    return bool(before_kw[view.near].min() > 0 and after_kw[settled] > before_kw[settled] / 2 > 0)


def _solve(view: Situation, aim_kw: Floats, running: Ints, leaving: Bools, *, mind_noise: bool) -> Ints:
    """The selection's columns are the steps' settled delivery, and then what the commands really cause.

    Those last ones keep a baseline's error from being bought as a reduction.
    """
    forecast, policy = view.forecast, view.portfolio.policy
    if not mind_noise:
        nothing = np.zeros_like(forecast.load_variance_kw2)
        forecast = replace(forecast, load_variance_kw2=nothing, fresh_variance_kw2=nothing)
    weights, aim_kw = step_weights(view).astype(np.float32), aim_kw * hedge(view)
    means, shares = _soon_and_later(view, weights)
    caused_kw2 = _CAUSED_CAUTION * means @ (forecast.response_variance_kw2 + forecast.load_variance_kw2)
    reached = slice(view.first_step, None)
    kw = np.concatenate([view.settled_kw, view.credited(means @ forecast.shed_kw)], 1)[:, reached]
    kw2 = view.credited(np.concatenate([_step_variance_kw2(view, forecast), caused_kw2], 1))[:, reached]

    # The selection takes "off" as nothing, so everything is measured from there.
    aims_kw = np.append(aim_kw, (1 + _OVERRATED) * means @ aim_kw)
    remaining_kw = aims_kw[reached] - kw[OFF].sum(1, dtype=float)
    offered = ~np.isnan(forecast.promised_kw) & (view.callable() & ~leaving)[:, None]
    offered[running != OFF, running[running != OFF]] = True
    vectors = np.where(offered.T[:, None], kw[:OFF] - kw[OFF], np.nan).transpose(2, 0, 1)

    sizes_kw = np.nan_to_num(weights @ forecast.shed_kw[:OFF]).T * offered
    cost_kw = _costs(view, sizes_kw, float(weights @ aim_kw), running)
    cost_kw += _SHARED_ERROR * view.credited(weights[None] @ np.sqrt(forecast.load_variance_kw2))[:, 0].T
    terms = Tradeoff(
        weights=np.append(weights[reached], _CAUSED_WEIGHT * _lead_factor(view) * shares).astype(float),
        variance_kw2=(kw2 - kw2[OFF]).transpose(2, 0, 1),
        fixed_variance_kw2=kw2[OFF].sum(1, dtype=float),
        cost_kw=cost_kw,
    )
    return choose(vectors, remaining_kw, running, ~view.locked, policy.method, terms, refine=policy.refine)


def _soon_and_later(view: Situation, weights: Floats) -> tuple[Floats, Floats]:
    """Rows for the means up to the first step that a call reaches, and after it. Also their weights."""
    soon = np.arange(len(weights)) <= view.calling_step
    rows = np.array([row for row in (weights * soon, weights * ~soon) if row.any()])
    return rows / rows.sum(1, keepdims=True), rows.sum(1)


def _step_variance_kw2(view: Situation, forecast: Forecast) -> Floats:
    """Of settled delivery, less what later looks will learn and correct."""
    lasting = np.where(view.estimate.used[-2:].any(0), 1, _UNHEARD).astype(np.float32)
    response_kw2 = forecast.response_variance_kw2 * (lasting / lasting.mean())  # it only tells customers apart
    return np.asarray(_CAUTION * (response_kw2 + forecast.fresh_variance_kw2))


def hedge(view: Situation) -> Floats:
    """By step: a factor on the aim. Too much can be released at once, but too little stays so until notice has run."""
    factors = np.ones(len(view.edges) - 1)
    if view.calls_are_slow and view.edges[view.calling_step] >= view.first_correction:
        blind = view.portfolio.now < view.first_start + view.step_s
        factors[view.calling_step :] += _BLIND_HEDGE if blind else _HEDGE
    return factors


def _lead_factor(view: Situation) -> float:
    measured_at = max(view.first_start, view.portfolio.now) + view.step_s
    return _IN_LEAD if measured_at <= view.event.begins and not view.calls_are_slow else 1


def _reserve(view: Situation, sizes_kw: Floats, target_kw: float) -> Bools:
    """The quick customers that a plan made ahead of the start should leave for corrections."""
    reserve = np.zeros(len(sizes_kw), bool)
    slow = view.notice_s >= view.step_s
    quick = np.flatnonzero(~slow & (view.option == OFF) & (sizes_kw > 0))
    can_be_told = slow & (sizes_kw > 0) & (view.start <= view.event.begins)
    if view.portfolio.now < view.event.begins and can_be_told.any():
        quick = quick[np.argsort(sizes_kw[quick], kind="stable")]
        reserve[quick[sizes_kw[quick].cumsum() - sizes_kw[quick] < _RESERVE * target_kw]] = True
    return reserve


def _costs(view: Situation, caused_kw: Floats, target_kw: float, running: Ints) -> Floats:
    """The price of each option, in kW of expected error. It scales with the size of a customer that is needed."""
    portfolio, policy = view.portfolio, view.portfolio.policy
    largest = np.sort(caused_kw.max(1))[::-1]
    largest = largest[largest > 0]
    needed = min(int(np.searchsorted(largest.cumsum(), target_kw)) + 1, max(len(largest), 1))
    size_kw = min(target_kw, float(largest.sum()) or target_kw) / needed
    call_kw = policy.call_cost * size_kw * _CALL * needed / (needed + _FEW)
    call_kw *= _SLOW_CALL if view.calls_are_slow else _lead_factor(view)

    first_call = np.ones(len(running))
    if policy.fair:
        served_s = served_this_year_s(portfolio)[view.customers]
        first_call = 0.5 + 4 * served_s / (served_s.max() + HOUR)
    called = np.isin(view.customers, view.event.served["customer"])
    joining = np.where(called, 0, first_call) + _BORROWING * view.borrowed
    cost = np.empty((len(running), caused_kw.shape[1] + 1))
    cost[:, :OFF], cost[:, OFF] = (_CHANGE + joining)[:, None], _CHANGE
    cost[np.arange(len(running)), running] = 0
    cost *= call_kw
    cost[:, :OFF] += _RESERVE * caused_kw * _reserve(view, caused_kw.max(1), target_kw)[:, None]
    if not len(view.event.spells):
        # Those whose rest is over are tried again, the smallest first, as long as little rides on them.
        sizes_kw = caused_kw.max(1)
        due = np.flatnonzero(view.non_responders & ~view.resting & (sizes_kw > 0))
        due = due[np.argsort(sizes_kw[due], kind="stable")]
        due = due[sizes_kw[due].cumsum() <= _RETRIED_SHARE * target_kw]
        cost[due, OFF] += 3 * call_kw + sizes_kw[due]
    return cost
