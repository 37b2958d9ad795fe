"""Cost, bias and coverage of the one call over many seeds, with planning repeated for each.

``python -m benchmarks.honesty 50`` runs 50 seeds of each case in the `STUDIES`. It prints a line
for each case, and writes one for each study into the performance page. The figures are in steps,
so the machine need not be idle.
"""

import importlib
import math
import sys
import warnings

import numpy as np

import rmslit as rl

from . import publish
from .ordinary import Case

ONE_ERROR = 0.6827
"""The level of an interval of one standard error each way."""
FIRST_SEED = 20000
STUDIES = {
    "ordinary": "smooth models whose score does not show the way",
    "timed": "questions in model time",
    "jumps": "queues and sums with long jumps",
    "questions": "transient and static questions",
}
HEADER = [
    "| Models | Runs | Mean / exact | Covered | Warned | Worst miss |",
    "|---|--:|--:|--:|--:|--:|",
]


def _miss(run: rl.Estimate, exact: float) -> float:
    """Return the distance from the exact answer in standard errors, for a level as well."""
    low, high = run.interval(ONE_ERROR)
    error = math.log(high / low) / 2 if "log_tails" in run.details else run.rel_error
    return abs(math.log(run.value / exact)) / error


def study(case: Case, seeds: int) -> list[tuple[float, bool, bool, float]]:
    """Return for each run its ratio to the answer, whether it covered and warned, and its miss."""
    exact, outcomes = case.exact(), []
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        run = case.ask(seed=seed, max_steps=case.budget, workers=1, progress=False)
        low, high = run.interval(0.95)
        miss = _miss(run, exact) if 0 < run.value < math.inf else math.inf
        outcomes.append((run.value / exact, low <= exact <= high, bool(run.warnings), miss))
    return outcomes


def summary(name: str, outcomes: list[tuple[float, bool, bool, float]]) -> str:
    """Print the row of some runs, and return it."""
    ratios, covered, warned, misses = np.transpose(outcomes)
    mean = f"{ratios.mean():.3f} ± {ratios.std(ddof=1) / math.sqrt(len(ratios)):.3f}"
    shares = f"{covered.mean():.0%} | {warned.mean():.0%}"
    print(row := f"| {name} | {len(ratios)} | {mean} | {shares} | {misses.max():.1f} |", flush=True)
    return row


def main(seeds: str = "10") -> None:
    warnings.simplefilter("ignore", rl.EstimateWarning)
    rows = []
    for module, about in STUDIES.items():
        cases, pooled = importlib.import_module(f"benchmarks.{module}").CASES, []
        for name, case in cases.items():
            summary(name, outcomes := study(case, int(seeds)))
            pooled += outcomes
        rows.append(summary(f"`{module}`: {len(cases)} {about}", pooled))
    publish("honesty", "\n".join(HEADER + rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
