"""Random models with exact answers, asked of rmslit with its defaults.

``python -m benchmarks.zoo GROUP [FIRST_SEED [COUNT]]`` runs one of the groups smooth, leaping,
shapes, leaps and plans, and rewrites its table in the documentation. The last two are the fixed
models of `hard_cases`.

A *family* turns a generator into a new model: ``about, call, truth = family(rng)`` gives a few
words about it, the call that asks its question, and the answer, computed without simulation. A case
is *solved* if the run converges within `BUDGET` steps, lies within four standard errors, and does
not warn. Its *cost* is the steps, planning included, times the squared relative error.
"""

import argparse
import itertools
import math
import time
import warnings

import numpy as np

from . import publish
from .families import LEAPING, SMOOTH
from .hard_cases import LEAPS, PLANS
from .questions import heat_wave
from .shapes import SHAPES

FAMILIES = SMOOTH + LEAPING
GROUPS = {"smooth": SMOOTH, "leaping": LEAPING, "leaps": LEAPS, "plans": PLANS}
GROUPS["shapes"] = (*SHAPES, heat_wave)
BUDGET, REL_ERROR = 1e8, 0.05
HEADER = [
    "| Model | Solved | Warned | Quietly wrong | Covered | Scouts per step | Median cost |",
    "|---|--:|--:|--:|--:|--:|--:|",
]


def case(family, seed):
    """Return the ``about, call, truth`` that a family gives for a seed."""
    return family(np.random.default_rng([seed, *family.__name__.encode()]))


def judge(families, seeds):
    """Print a line for each case, and return their outcomes, seed by seed.

    An outcome is the verdict, the cost, whether the 95% interval holds the answer, and the chance
    that a step sent a scout. The cost of a case that is not solved is infinite.
    """
    results = []
    for seed in seeds:
        for family in families:
            about, call, truth = case(family, seed)
            start = time.process_time()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = call(
                    seed=seed, rel_error=REL_ERROR, max_steps=BUDGET, workers=1, progress=False
                )
            right = found.converged and abs(found.value / truth - 1) < 4 * found.rel_error
            verdict = "warned" if found.warnings else "solved" if right else "WRONG"
            cost = found.steps * found.rel_error**2 if verdict == "solved" else math.inf
            low, high = found.interval()
            scouts = found.details.get("scouts_per_step", 0.0)
            results.append((verdict, cost, low <= truth <= high, scouts))
            print(
                f"{family.__name__:11} {seed:4} {about:20} exact {truth:8.2e}",
                f" ratio {found.value / truth:6.3f} ± {found.rel_error:5.3f}",
                f" steps {found.steps:7.1e}  {time.process_time() - start:4.0f} s  {verdict}",
                *(warning[:50] for warning in found.warnings[:1]),
                flush=True,
            )
    return results


def summary(name, outcomes):
    """Return the row of some outcomes."""
    verdicts, costs, covered, scouts = zip(*outcomes, strict=True)
    counts = [verdicts.count(verdict) for verdict in ("solved", "warned", "WRONG")]
    median = np.median(costs)
    cost = f"{median:.1e}".replace("e+0", "e") if median < math.inf else "none"
    cells = [name, *counts, sum(covered), f"{np.mean(scouts):.2f}", cost]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    """Run the group that the command line names, and print and publish its table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("first_seed", nargs="?", type=int, default=0)
    parser.add_argument("count", nargs="?", type=int, default=10)
    given = parser.parse_args()
    if given.first_seed < 0 or given.count < 1:
        parser.error("the first seed must be at least 0, and the count at least 1")
    seeds = range(given.first_seed, given.first_seed + given.count)
    about = lambda family: f"`{family.__name__}`: {family.__doc__.splitlines()[0]}"
    outcomes = {about(family): judge([family], seeds) for family in GROUPS[given.group]}
    outcomes[f"**All**, on seeds {seeds[0]} to {seeds[-1]}"] = [
        *itertools.chain(*outcomes.values())
    ]
    rows = [summary(name, found) for name, found in outcomes.items()]
    print(table := "\n".join(HEADER + rows))
    publish(f"zoo-{given.group}", table)


if __name__ == "__main__":
    main()
