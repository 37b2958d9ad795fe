"""Bias and coverage of `Estimate.conditional_mean` over many seeds, for each kind of question.

``python -m benchmarks.conditional 50`` runs 50 seeds, and puts the table in the README here.
"""

import math
import sys

import numpy as np

from . import publish
from .questions import MEANS

HEADER = [
    "| Question | Exact | Mean less exact | Median error | Covered |",
    "|---|--:|--:|--:|--:|",
]


def study(name: str, seeds: int) -> str:
    """Return the row of one question. An interval is two standard errors each way."""
    ask, f, exact = MEANS[name]
    runs = [ask(seed=seed, workers=1, progress=False).conditional_mean(f) for seed in range(seeds)]
    values, errors = np.transpose(runs)
    bias = f"{values.mean() - exact:+.4f} ± {values.std(ddof=1) / math.sqrt(seeds):.4f}"
    covered = np.mean(abs(values - exact) < 2 * errors)
    print(row := f"| {name} | {exact:.4f} | {bias} | {np.median(errors):.4f} | {covered:.0%} |")
    return row


def main(seeds: str = "50") -> None:
    rows = [study(name, int(seeds)) for name in MEANS]
    publish("conditional", "\n".join(HEADER + rows) + f"\n\n{seeds} seeds each.")


if __name__ == "__main__":
    main(*sys.argv[1:])
