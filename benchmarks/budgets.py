"""What a small budget achieves."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import rmslit as rl

from . import row

SEEDS = range(20000, 20200)


def _covered(runs: list[rl.Estimate]) -> float:
    return np.mean([low <= 1e-7 <= high for low, high in (run.interval() for run in runs)])


def run() -> Iterator[dict]:
    warnings.simplefilter("ignore", rl.EstimateWarning)
    model, u = rl.models.ornstein_uhlenbeck(dt=0.1), rl.analytic.ou_threshold(1e-7, dt=0.1)
    ask = partial(rl.steady_state, model, u, workers=1, progress=False)
    runs = [ask(seed=seed, max_steps=3e4) for seed in SEEDS]
    finite = [run for run in runs if run.rel_error < math.inf]
    method = f"`max_steps=3e4`; {len(SEEDS)} seeds."
    yield row("Share with a finite interval", len(finite) / len(runs), method)
    error = np.median([run.rel_error for run in finite])
    yield row("Share of those covered", _covered(finite), f"Their median error is {error:.0%}.")
    runs = [ask(seed=seed, max_steps=1.5e5, rel_error=0.3) for seed in SEEDS]
    converged = [run for run in runs if run.converged]
    method = f"`max_steps=1.5e5`, `rel_error=0.3`; {len(SEEDS)} seeds."
    yield row("Share converged", len(converged) / len(runs), method)
    yield row("Share of those covered", _covered(converged), "The same runs.")
