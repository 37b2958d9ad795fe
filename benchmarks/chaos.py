"""What the search costs on a chaotic model, where plain simulation is the best plan."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import rmslit as rl

from . import row
from .hard_cases import lorenz_96

SEEDS, REL_ERROR = range(20000, 20008), 0.1


def _cost(runs: list[rl.Estimate]) -> float:
    return np.mean([run.steps * run.rel_error**2 for run in runs])


def run() -> Iterator[dict]:
    warnings.simplefilter("ignore", rl.EstimateWarning)
    model, score, threshold = lorenz_96()
    options = {"score": score, "rel_error": REL_ERROR, "max_steps": 3e8, "progress": False}
    ask = partial(rl.steady_state, model, threshold, **options)
    plain = [ask(seed=seed, method="monte_carlo") for seed in SEEDS]
    default = [ask(seed=seed) for seed in SEEDS]
    quiet = sum(run.converged and not run.warnings for run in default)
    method = (
        f"`rel_error={REL_ERROR}`; {len(SEEDS)} seeds each. "
        f"{quiet} of the default calls converge with no warning."
    )
    name = "Lorenz-96: the default's cost over plain simulation's"
    yield row(name, _cost(default) / _cost(plain), method, most=2)
    found, reference = (np.mean([run.value for run in runs]) for runs in (default, plain))
    error = np.hypot.reduce([run.rel_error for run in default + plain]) / len(SEEDS)
    method = f"The same runs; the standard error is {error:.2f}."
    yield row("Its value over plain simulation's", found / reference, method)
