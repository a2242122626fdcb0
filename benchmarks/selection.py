"""The paper's experiments on generated vectors, beside the refinement and HiGHS."""

import argparse
import time
import tracemalloc
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import common
from curtaild import select
from curtaild.selection.paper import sustainability

INTERVALS = 16
SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
PAPER = list(product(("max", "avg", "mavg"), ("greedy", "mgabe", "maabe", "mce", "udt")))


def generate(customers, seed):
    """Buildings of very different sizes, each strategy with its own ramp, fade and wandering error."""
    rng, hours = np.random.default_rng(seed), (np.arange(INTERVALS) + 0.5) / 4
    load_kw = rng.lognormal(5.5, 1, (customers, 1, 1))
    each = (customers, 3, 1)
    shape = (1 - np.exp(-hours / rng.uniform(0.01, 0.1, each))) * np.exp(rng.normal(-0.02, 0.05, each) * hours)
    error = rng.normal(0, 0.006, (customers, 3, INTERVALS)).cumsum(2)
    return load_kw * (np.array([0.08, 0.16, 0.25])[:, None] * shape + error)


def highs(kw, target_kw, seconds=10):
    """The same aim as a mixed-integer programme: a 0/1 for each pair, and a bound on each interval's error."""
    pairs = kw.shape[0] * 3
    shares, bound = sparse.csr_array(kw.reshape(pairs, -1).T / target_kw), sparse.eye_array(INTERVALS)
    is_pair = np.arange(pairs + INTERVALS) < pairs
    one_strategy = sparse.kron(sparse.eye_array(len(kw)), np.ones((1, 3)))
    rules = [
        LinearConstraint(sparse.hstack([shares, bound]), lb=1),
        LinearConstraint(sparse.hstack([shares, -bound]), ub=1),
        LinearConstraint(sparse.hstack([one_strategy, sparse.csr_array((len(kw), INTERVALS))]), ub=1),
    ]
    within = LinearConstraint(1.0 * ~is_pair, ub=0.01 * INTERVALS)
    limits = {
        "integrality": is_pair,
        "bounds": Bounds(0, np.where(is_pair, 1, np.inf)),
        "options": {"time_limit": seconds},
    }
    result = milp(1.0 * is_pair, constraints=[*rules, within], **limits)
    if result.x is None:
        result = milp(1.0 * ~is_pair, constraints=rules, **limits)
    taken = result.x[:pairs].reshape(-1, 3) > 0.5
    return kw[taken].sum(0), int(taken.sum())


def ours(kw, target_kw, **options):
    plan = select(kw, target_kw, **options)
    return plan.total_kw, plan.customers


def measure(solve, kw, share, **options):
    """Energy error, tracking error, S, customers and seconds."""
    target_kw = share * kw.mean(2).max(1).sum()
    began = time.perf_counter()
    total_kw, customers = solve(kw, target_kw, **options)
    seconds, error = time.perf_counter() - began, total_kw / target_kw - 1
    return abs(error.mean()), np.abs(error).mean(), sustainability(total_kw) / target_kw, customers, seconds


def subset(kw, seed):
    """The paper's second experiment: each building-strategy pair is as likely in as out."""
    kw = np.where(np.random.default_rng(seed).random((*kw.shape[:2], 1)) < 0.5, kw, 0)
    return kw[kw.any((1, 2))]


def experiments(seeds):
    whole = [generate(33, seed) for seed in range(seeds)]
    fleets = whole + [subset(kw, seed) for seed, kw in enumerate(whole)]
    methods = {
        f"{r.upper()}, {u.upper()}": (ours, {"representative": r, "unit_value": u, "refine": False}) for r, u in PAPER
    }
    methods |= {"refined": (ours, {}), "HiGHS": (highs, {})}
    results = {
        name: np.array([[measure(solve, kw, share, **options) for share in SHARES] for kw in fleets])
        for name, (solve, options) in methods.items()
    }
    rows = []
    for name, figures in results.items():
        (energy, tracking, s, customers, _), parts = figures[:seeds].mean((0, 1)), figures[seeds:].mean((0, 1))
        speed = results["HiGHS"][..., 4].sum() / figures[..., 4].sum()
        cells = [
            f"{energy:.2%}",
            f"{tracking:.2%}",
            f"{s:.3f}",
            f"{customers:.1f}",
            f"{parts[0]:.2%}",
            f"{parts[1]:.2%}",
        ]
        rows.append([name, *cells, f"{speed:,.0f}"])
    header = ["method", "energy error", "tracking error", "S / target", "customers"]
    common.table([*header, "subsets: energy", "subsets: tracking", "times faster than HiGHS"], rows)
    return {name: figures[:seeds].mean(0) for name, figures in results.items()}


def plot(results, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    titles = ((0, 100, "Energy error, %"), (1, 100, "Tracking error by interval, %"), (3, 1, "Customers"))
    for panel, (column, scale, title) in zip(panels, titles, strict=True):
        for name, figures in results.items():
            style = {"refined": {"color": "#0b62c4", "lw": 2.5}, "HiGHS": {"color": "black", "ls": "--"}}.get(name)
            label = name if style else "the paper's 15 variants" if name == "MAX, MCE" else None
            panel.plot(
                np.array(SHARES) * 100, scale * figures[:, column], label=label, **style or {"color": "0.75", "lw": 1}
            )
        panel.set(title=title, xlabel="Target, % of the fleet's most", ylim=0)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].axhline(0.7, color="#c2410c", ls=":", label="0.7%, as the paper reports")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def scaling():
    rows = []
    for customers in (1000, 10_000, 100_000):
        kw = generate(customers, 0)
        own = np.array([measure(ours, kw, share) for share in SHARES[::2]])
        tracemalloc.start()
        measure(ours, kw, 0.5)
        peak_mb = (tracemalloc.get_traced_memory()[1] + kw.nbytes) / 1e6
        tracemalloc.stop()
        rows.append([f"{customers:,}", f"{own[:, 1].max():.2%}", f"{own[:, 4].mean():.2f}", f"{peak_mb:.0f}", "", ""])
        if customers == 1000:
            peer = np.array([measure(highs, kw, share) for share in SHARES[::2]])
            rows[-1][4:] = f"{own[:, 3].sum() / peer[:, 3].sum():.3f}", f"{peer[:, 4].sum() / own[:, 4].sum():.0f}"
    common.table(["customers", "worst error", "mean seconds", "MB", "customers / HiGHS's", "times faster"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plot", help="where to write the PNG")
    arguments = parser.parse_args()
    by_share = experiments(arguments.seeds)
    if arguments.plot:
        plot(by_share, arguments.plot)
    scaling()
