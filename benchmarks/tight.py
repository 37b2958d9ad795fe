"""Whether the intervals of the zoo's models can be trusted on budgets that are too small."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import rmslit as rl

from . import row, zoo

FAMILIES = (*zoo.FAMILIES, *zoo.GROUPS["shapes"], *zoo.PLANS)
SEEDS, RUNS = range(20000, 20003), 12
"""Each seed makes one model of each family, which is run on so many budgets."""
LEAST, MOST = 1e4, 5e6
KINDS = (
    "Nothing",
    "Only that `max_steps` ran out",
    "That exploration was cut short",
    "Another doubt",
    "That there is no error bar",
    "That there is no estimate",
)


def _kind(found: rl.Estimate) -> str:
    if found.rel_error == math.inf:
        return KINDS[4] if math.isfinite(found.log_value) else KINDS[5]
    if any("cut exploration short" in warning for warning in found.warnings):
        return KINDS[2]
    if len(found.warnings) > (not found.converged):
        return KINDS[3]
    return KINDS[0] if found.converged else KINDS[1]


def run() -> Iterator[dict]:
    warnings.simplefilter("ignore", rl.EstimateWarning)
    outcomes = defaultdict(list)
    for family in FAMILIES:
        for seed in SEEDS:
            _, call, truth = zoo.case(family, seed)
            rng = np.random.default_rng([seed, *family.__name__.encode(), RUNS])
            for budget in np.exp(rng.uniform(*np.log([LEAST, MOST]), RUNS)).astype(int).tolist():
                options = {"max_steps": budget, "rel_error": 0.3, "workers": 1, "progress": False}
                found = call(seed=budget, **options)
                low, high = found.interval()
                is_far = abs(found.log_value - math.log(truth)) > 4 * found.rel_error
                outcomes[_kind(found)].append((low <= truth <= high, is_far))
    for kind in KINDS:
        covered, far = np.reshape(outcomes[kind], (-1, 2)).sum(axis=0)
        runs = len(outcomes[kind])
        checks = f"{covered / max(runs, 1):.0%} | {far:.0f}" if kind in KINDS[:4] else " | "
        yield row(kind, runs, checks)


def tables(rows: list[dict]) -> dict[str, str]:
    lines = ["| Warned of | Runs | Covered | Beyond four errors |", "|---|--:|--:|--:|"]
    lines += [f"| {each['name']} | {each['value']} | {each['method']} |" for each in rows]
    return {"tight": "\n".join(lines)}
