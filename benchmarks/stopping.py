"""The bias of stopping at a target error."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import rmslit as rl

from . import row
from .ordinary import fast_and_slow

SEEDS = 300


def run() -> Iterator[dict]:
    warnings.simplefilter("ignore", rl.EstimateWarning)
    options = {"workers": 1, "progress": False}
    case = fast_and_slow(0.5, 0.95, math.sqrt(2) * stats.norm.isf(1e-5))
    for target in (0.2, 0.1, 0.05):
        runs = [case.ask(rel_error=target, seed=seed, **options) for seed in range(SEEDS)]
        errors = [(run.value / case.exact() - 1) / target for run in runs]
        method = (
            f"± {np.std(errors) / math.sqrt(SEEDS):.2f}. AR(0.5) plus AR(0.95) at 1e-5; {SEEDS} "
            f"seeds, of which {np.mean([bool(run.warnings) for run in runs]):.0%} warn."
        )
        yield row(f"Bias over the requested error of {target}", np.mean(errors), method)
