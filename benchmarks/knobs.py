"""What each tuned term of the estimator and the planner is worth: seasons with it, and with it taken out.

Run it on load that the terms were not tuned on. The response is simulated.
"""

import importlib
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np

import common
import seasons
from curtaild.dispatch.portfolio import Policy


class Knob(NamedTuple):
    module: str
    name: str
    without: object  # the value at which it does nothing
    scenario: str = "alike"  # one in which it comes into play
    lead_minutes: int = 0

    @property
    def case(self):
        return self.scenario, self.lead_minutes


KNOBS = [
    Knob("dispatch.tradeoff", "_NEAR_INTERVALS", 100),
    Knob("dispatch.tradeoff", "_FAR_WEIGHT", 0),
    Knob("dispatch.tradeoff", "_CAUTION", 1),
    Knob("dispatch.tradeoff", "_UNHEARD", 1, "late"),
    Knob("dispatch.tradeoff", "_SHARED_ERROR", 0),
    Knob("dispatch.tradeoff", "_CAUSED_WEIGHT", 1e-6),
    Knob("dispatch.tradeoff", "_CAUSED_CAUTION", 0),
    Knob("dispatch.tradeoff", "_OVERRATED", 0),
    Knob("dispatch.tradeoff", "_HEDGE", 0, "notice"),
    Knob("dispatch.tradeoff", "_BLIND_HEDGE", 0, "notice"),
    Knob("dispatch.tradeoff", "_CALL", 0),
    Knob("dispatch.tradeoff", "_SLOW_CALL", 1, "notice"),
    Knob("dispatch.tradeoff", "_IN_LEAD", 1, lead_minutes=30),
    Knob("dispatch.tradeoff", "_FEW", 0),
    Knob("dispatch.tradeoff", "_CHANGE", 0),
    Knob("dispatch.planner", "_FORGIVEN", 0),
    Knob("estimation.usual_load", "_HALF_LIFE_DAYS", 1e9),
    Knob("estimation.usual_load", "_TIMING_RISK", 0),
    Knob("estimation.residuals", "_USUAL_STEPS", 1e9),
    Knob("estimation.estimate", "_TRANSIENT_DOUBT", 0),
    Knob("estimation.response", "_HIDDEN", 1),
    Knob("estimation.prior", "_STRATEGY_SPREAD", 0),
    Knob("estimation.learning", "_OUTLIER_SIGMAS", 1e9),
    Knob("estimation.learning", "_FACTOR_WANDER", 0),
]


def season(loads, case, seed, knob):
    """Tracking and true tracking in percent, and the customers called. It changes its process for good."""
    if knob:
        module = importlib.import_module(f"curtaild.{knob.module}")
        assert hasattr(module, knob.name)
        setattr(module, knob.name, knob.without)
    events = seasons.play(loads, seasons.scenario_of(*case), seed, Policy())
    return np.mean([(100 * errors.mean(), 100 * true.mean(), called) for errors, true, _, called in events], 0)


def main():
    parser = seasons.parser_of(__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME", choices=[knob.name for knob in KNOBS])
    arguments = parser.parse_args()
    loads, seeds = seasons.read_loads(arguments), range(1, arguments.seeds + 1)
    knobs = [knob for knob in KNOBS if not arguments.only or knob.name in arguments.only]
    with Pool(maxtasksperchild=1) as pool:

        def played(case, knob=None):
            return np.array(pool.starmap(season, [(loads, case, seed, knob) for seed in seeds], 1))

        with_all = {case: played(case) for case in sorted({knob.case for knob in knobs})}
        rows = [
            [f"with all ({name}, lead {lead})", *(f"{figure:.2f}" for figure in own.mean(0))]
            for (name, lead), own in with_all.items()
        ]
        for knob in knobs:
            changes = played(knob.case, knob) - with_all[knob.case]
            errors = changes.std(0, ddof=1) / np.sqrt(len(changes))
            rows.append(
                [
                    knob.name,
                    *(f"{mean:+.2f} ± {error:.2f}" for mean, error in zip(changes.mean(0), errors, strict=True)),
                ]
            )
    common.table(["without", "tracking", "true tracking", "called"], rows)


if __name__ == "__main__":
    main()
