"""Reasons to doubt an estimate, in plain words, each with what to try.

Every check returns a list that is empty for a healthy run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import recipe
from .._running.plan import SplittingPlan
from .._running.waves import FIRST
from .._sample import Mean, Sample
from .._types import Floats
from ..methods.cycles import Validation
from ..methods.rungs import busiest

SUSPECT, POOR = 4, 10
"""Ratios of measured to ideal variance at which to look for a cause, and to warn."""
HEAVY = 0.9
"""The share of the variance that two replicas may carry."""
BOTTLENECK, UNEVEN = 0.02, 100
"""The least chance of a level, and the greatest ratio of populations, that pass."""
MISSED = 30
"""Exploration is seldom off by this factor."""
CERTAIN = 0.99


def out_of_steps(
    mean: Mean, cautious: float, sample: Sample[object], target: float, steps: int, budget: int
) -> str:
    """Say how far the budget got, and what would bring the ``cautious`` error to the target."""
    start = f"max_steps ({budget:,}) ran out"
    if mean.log_value == -math.inf:
        return (
            f"{start} and no replica reached the rare set, so zero is not an estimate. "
            "Raise max_steps, or use a splitting method with more particles."
        )
    if not math.isfinite(mean.rel_error if mean.rel_error > target else cautious):
        return f"{start} after {len(sample.sizes)} replicas, too few to trust. Raise max_steps."
    error = cautious if math.isfinite(cautious) else mean.rel_error
    # Planning is not done again, and the advice must not round down to the present budget.
    sampled = sum(replica.steps for replica in sample.replicas)
    needed = max(steps + sampled * ((error / target) ** 2 - 1), 1.5 * budget)
    doubt = ", which may be too low for lack of rare large replicas" * (mean.rel_error <= target)
    return (
        f"{start} at a relative error of {mean.rel_error:.2g}{doubt}. Reaching {target:g} would "
        f"take about {needed:.0e} steps. Raise max_steps."
    )


def cut_short(reason: str, replicas: int) -> str:
    """Say that a replica gave up, and what the estimate from those before it is worth."""
    return (
        f"The run stopped, since {reason}. The estimate is from the {replicas} replicas before "
        "that one. It leaves out whatever that one met, so it has no error bar."
    )


def heavy_replicas(sample: Sample[object], log_values: Floats) -> list[str]:
    """Check that the error bar does not rest on one or two lucky replicas."""
    if len(log_values) < FIRST or not np.isfinite(log_values).any():
        return []
    squares = np.sort(sample.residuals(log_values) ** 2)
    if squares.sum() < 1e-20 or squares[-2:].sum() < HEAVY * squares.sum():
        return []
    return [
        f"Two of the {len(log_values)} replicas carry {squares[-2:].sum() / squares.sum():.0%} of "
        "the variance, so the value and its error bar may both be too low. "
        "Check with a tighter rel_error, and try a better guide to the rare set."
    ]


def uneven_levels(plan: SplittingPlan, chances: Floats, sizes: Floats, given: bool) -> list[str]:
    """Check that no level is a bottleneck, and that the population neither dies nor explodes.

    Only levels that the user has ``given`` are named, or are for the user to change.
    """
    levels, k = plan.scheme.levels, int(np.argmin(chances))
    if chances[k] < BOTTLENECK and not plan.traits.merges:
        sign = f"only {chances[k]:.2g} of the particles reach "
        sign += f"level {levels[k]:.4g}" if given else "one level"
        sign += " from the one before, where 0.2 is best"
        advice = (
            "Put more levels below it; if the importance jumps there, give it values in between"
        )
    else:
        sizes = busiest(sizes[sizes > 0]) if plan.traits.merges and sizes.any() else sizes
        if plan.scheme.factors is None or sizes.max() <= UNEVEN * sizes.min():
            return []
        sign = "some levels get over a hundred times as many particles as others"
        advice = 'Leave out levels, or try method="fixed_effort"'
    advice = advice if given else "Leave out method: the default copes with steps that go far"
    return [f"The level probabilities are uneven: {sign}. {advice}."]


def _remedy(learnable: bool) -> str:
    """Say how to get a better importance. To ``"learn"`` one helps only if the call has not."""
    return "Try another importance function" + (
        ': your own, or "learn"' if learnable else " of your own"
    )


def poor_importance(
    ratio: float, origins: float, roots: int, on_a_line: bool, learnable: bool
) -> list[str]:
    """Check the variance against what it would be if the importance were ideal.

    A moderate excess is no sign of a missed route ``on_a_line``, where it comes from steps that
    jump levels.
    """
    if ratio < POOR * (4 if on_a_line else 1):
        return []
    return [
        f"A few origins carry most of the weight: in effect {origins:,.0f} "
        f"of {roots:,}, and the variance is {ratio:.0f} times what a good "
        "importance would give. States of equal importance have unequal prospects, and a route "
        f"to the rare set may have been missed. {_remedy(learnable)}."
    ]


def slow_mixing(variance_ratio: float, length: Mean | None) -> list[str]:
    """Check that the chain is as quick to forget as the warm-up found.

    ``variance_ratio`` compares the count of cycles with the pilot's. ``length`` compares the mean
    length of a cycle that splitting finds with the one that plain simulation does, unless the
    method allows for a difference.
    """
    if variance_ratio > POOR:
        sign = f"the count of cycles varies {variance_ratio:.0f} times more than in the pilot"
    elif length and length.log_value > min(0.1 + 4 * length.rel_error, 2):
        sign = "splitting finds long cycles that plain simulation does not"
    else:
        return []
    return [
        f"The chain mixes slowly: {sign}. It may have a second stable state, and the burn-in may "
        "be too short. Compare with a run from another x0, and use an importance that shows the "
        "slow variable."
    ]


def route_missed(mean: Mean, rough: float, mismatch: float) -> list[str]:
    """Check the estimate, and the importance, against the independent view of exploration."""
    if rough and mean.log_value < math.log(rough / MISSED):
        sign = f"put the probability at about {rough:.0e}, far above this estimate"
    elif mismatch > MISSED:
        sign = "found promising states that the chosen importance rates low"
    else:
        return []
    return [
        f"Exploration {sign}, so the splitting may miss a route to the rare set, or a second "
        "stable state. Do not trust the interval. For a route, compare with another seed and a "
        "tighter rel_error, or give an importance function of your own. A second stable state "
        f"needs calls of its own. {recipe('A well that holds the time')}."
    ]


def unexplored(mean: Mean, needed_error: float) -> list[str]:
    """Check that exploration had settled, unless the sample is large enough to speak for itself."""
    if not needed_error < mean.rel_error < math.inf:
        return []
    return [
        "max_steps cut exploration short, so the splitting may miss a route to the rare set, or a "
        "second stable state. The interval does not allow for that. Raise max_steps, up to 1e8, "
        "and start a new checkpoint if you use one."
    ]


def unscouted(leaps: bool) -> list[str]:
    """Check that a plan from before there were scouts is not one for a model that ``leaps``."""
    if not leaps:
        return []
    return [
        "The model can take one unlikely step that goes far, and this checkpoint was planned by a "
        "release that sent no scouts to look for such steps. The value may be too low, by more "
        "than its error. Run the call again with a new checkpoint."
    ]


def one_sided(means: Sequence[Mean]) -> list[str]:
    """Check that the user did not mean the other side of the threshold."""
    if min(mean.log_value for mean in means) < math.log(CERTAIN):
        return []
    return [
        "The event is nearly certain: it is score(x) >= threshold. For a lower tail, negate both "
        "the score and the threshold, as in score=lambda x: -x[0]."
    ]


def unsettled(coordinates: Sequence[int]) -> list[str]:
    """Check that the whole state has a steady state, and not just the score."""
    if not coordinates:
        return []
    return [
        f"x[{coordinates[0]}] never settled in the warm-up. If it only counts something, ignore "
        "this. If the model depends on it, the estimate may hold for part of its range only: wrap "
        "a clock round its period, or give a slow variable a larger max_steps."
    ]


def origins_matter(validation: Validation, learnable: bool) -> list[str]:
    """Check the quantile validation of the recurrency set."""
    if validation.p_value > 1e-4 or validation.distance < 0.15:
        return []
    return [
        "Quantile validation failed: the cycles that rise highest start at other values of "
        f"x[{validation.coordinate}] than the rest, so the importance should depend on it. "
        f"{_remedy(learnable)}."
    ]
