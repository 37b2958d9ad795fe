"""Problem -> Plan: find the modes, fit a mixture to them, and decide whether to trust it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._engine.meter import GaveUp, OutOfSteps
from .._running.plan import Plan
from .._sample import log
from .._types import Floats
from ..methods.mixture import FEWEST, Mixture, effective_size, first_guess, refit
from ..methods.subset import LENGTH, Climb, find_levels, subset_simulation
from .digits import lost_digits
from .modes import MOST_CENTRES, UNKNOWN_RADIUS, Modes, find_modes
from .problem import Limit

CHAINS = 50
"""Chains at each level of a pilot run of subset simulation."""
CORRELATION = 3.5
"""About how many states of a chain are worth one independent point."""
FAMILIES = 20
"""About how many independent points the last level of a pilot run is worth."""
ROUGH = 10
"""A first guess at the probability is seldom too high by more than this factor."""
TRIALS = (1000, 1000, 1000, 2000, 4000, 8000, 16_000)
"""The draws in each trial of a mixture. Each is followed by a better fit."""
PATIENCE = 10
"""A trial may take this many times subset simulation's cost: 2.5% of a run to 5%."""
ENOUGH, BEARABLE = 60, 30
"""The effective size of a trial that needs no other, and of one whose variance is believed."""
MARGIN = 2
"""How many times cheaper the mixture must seem, since a trial tends to flatter it."""
REPLICA_VARIANCE, LEAST_DRAWS = 1 / 2, 30
"""The squared relative error that a replica of size 1 aims at, and its smallest sample."""
MOST_DRAWS, MOST_NUMBERS = 10_000, 10**6
"""The largest sample that a replica holds at once, in points and in coordinates."""


@dataclasses.dataclass(frozen=True)
class StaticPlan(Plan):
    """A replica draws ``trials`` points from the mixture or, if there is none, at each level."""

    levels: Floats
    strides: Floats
    modes: Modes
    mixture: Mixture | None
    log_floor: float
    """The logarithm of a value that the pilots put below the probability."""
    warnings: tuple[str, ...] = ()
    index: int = 0
    """Which margin it is for, if the score is a list of them."""
    grid: Floats | None = None
    """For a quantile: the thresholds whose tails are measured. The plan is for the first."""
    whole_numbers: bool = False
    values: Floats | None = None
    """These two say what is known of the values that the score takes, as in a `SplittingPlan`."""

    @property
    def parts(self) -> tuple[StaticPlan, ...]:
        """A single score is a series system with one part."""
        return (self,)


class Trial(NamedTuple):
    """What the trials found out about a mixture."""

    mixture: Mixture
    variance: float
    """The relative variance of one draw, which is its cost; infinite if it cannot be trusted."""
    log_floor: float


class Survey(NamedTuple):
    """A first look at an event: a climb towards it, which may have stalled, and its modes."""

    climb: Climb
    modes: Modes

    @property
    def log_guess(self) -> float:
        """The logarithm of the chance of the last level reached, or of a mode if that is more."""
        radii = [np.linalg.norm(centre) for centre in self.modes.centres]
        climbed = np.log(self.climb.chances[self.climb.chances > 0]).sum()
        return float(max(climbed, special.log_ndtr(-min(radii, default=math.inf))))


def make_plan(limit: Limit, rng: np.random.Generator, climb: Climb | None = None) -> StaticPlan:
    """Run the pilots, of which the first is a climb to the threshold."""
    limit.meter.announce("finding the modes")
    climb = climb or find_levels(limit.score, limit.dimension, limit.threshold, CHAINS, rng)
    try:
        plan = choose_plan(limit, survey(limit, climb, rng), rng)
        warnings = lost_digits([limit], plan.modes.centres, plan.log_floor)
    except OutOfSteps as error:
        rough = f", which put the probability very roughly at {climb.chances.prod():.0e}"
        raise GaveUp(f"{error}, in the pilots{rough * bool(len(climb.z))}. Raise it") from None
    except GaveUp as reason:
        raise explained(str(reason), [limit]) from None
    return dataclasses.replace(plan, warnings=tuple(warnings))


def failures(
    limit: Limit, plan: StaticPlan, draws: int, log_floor: float, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Return one margin's failures, their log weights, and the fraction that passed each level.

    The sum of the weights, over the number of ``draws``, is unbiased for its probability.
    """
    if plan.mixture is not None:
        return *limit.failures(plan.mixture, draws, log_floor, rng), np.zeros(0)
    _, _, chances, z = subset_simulation(
        limit.score, limit.dimension, plan.levels, plan.strides, draws // LENGTH, rng
    )
    return z, np.full(len(z), log(chances[:-1]).sum()), chances


def survey(limit: Limit, climb: Climb, rng: np.random.Generator) -> Survey:
    """Find the modes, from the failures of a climb if it has any."""
    radius = -special.ndtri_exp(np.log(climb.chances).sum()) if len(climb.z) else UNKNOWN_RADIUS
    return Survey(climb, find_modes(limit, climb.z, radius, rng))


def choose_plan(limit: Limit, found: Survey, rng: np.random.Generator) -> StaticPlan:
    """Return the plan for an event that has been surveyed, or raise `GaveUp`."""
    return (_after_a_climb if len(found.climb.z) else _blind)(limit, *found, rng)


def explained(reason: str, limits: list[Limit]) -> GaveUp:
    """Add to a reason for giving up that an input's digits ran out, if they did."""
    warnings = lost_digits(limits, np.zeros(0), -math.inf)
    return GaveUp(". ".join([reason, *warnings]).removesuffix("."))


def _after_a_climb(
    limit: Limit, climb: Climb, modes: Modes, rng: np.random.Generator
) -> StaticPlan:
    """Choose the cheaper of subset simulation and importance sampling."""
    log_floor = float(np.log(climb.chances).sum()) - math.log(ROUGH)
    if len(climb.levels) == 1:  # The event is not rare.
        return _subset_plan(limit, climb, modes, log_floor)
    second = subset_simulation(
        limit.score, limit.dimension, climb.levels, climb.strides, CHAINS, rng
    )
    guess = first_guess(modes.centres, rng.permutation(climb.z)[:FAMILIES])
    witnesses, cost = np.vstack([climb.z, second.z]), _subset_cost(climb)
    trial = _try(limit, Trial(guess, math.inf, log_floor), modes, witnesses, cost, rng)
    if MARGIN * trial.variance < cost and len(modes.centres) < MOST_CENTRES:
        return _mixture_plan(limit, climb, modes, trial)
    return _subset_plan(limit, climb, modes, trial.log_floor)


def _blind(limit: Limit, climb: Climb, modes: Modes, rng: np.random.Generator) -> StaticPlan:
    """Rely on scouts, since the score did not lead to the event."""
    name, highest = limit.problem.name, climb.levels[-1]
    stalled = f"{name} stopped rising at {highest:.6g}, short of the threshold"
    if not len(modes.centres):
        raise GaveUp(
            f"{stalled}, and no widely scattered input reached it either. The event may be "
            "impossible. If not, give a score that keeps rising towards it, such as a margin"
        )
    log_floor = float(special.log_ndtr(-np.linalg.norm(modes.centres[0]))) - math.log(ROUGH)
    guess = Trial(first_guess(modes.centres, modes.centres), math.inf, log_floor)
    trial = _try(limit, guess, modes, witnesses=climb.z, rival=math.inf, rng=rng)
    if trial.variance == math.inf or len(modes.centres) >= MOST_CENTRES:
        raise GaveUp(
            f"{stalled}. The event is possible, but was not found often enough to measure. Give "
            "a score that keeps rising towards it, such as a margin"
        )
    return _mixture_plan(limit, climb, modes, trial)


def _try(
    limit: Limit,
    trial: Trial,
    modes: Modes,
    witnesses: Floats,
    rival: float,
    rng: np.random.Generator,
) -> Trial:
    """Sample and refit in turn, on more draws while the cost of the ``rival`` justifies them.

    The variance is measured twice. The mixture's own draws cannot show a place where it seldom
    goes. The ``witnesses``, failures from subset simulation, can: their mean weight, over the
    probability, is the relative second moment of a draw.
    """
    limit.meter.announce("fitting a mixture")
    mixture, points, weights = trial.mixture, np.zeros((0, limit.dimension)), np.zeros(0)
    affordable = max(min(PATIENCE * rival, 4 * MOST_NUMBERS / limit.dimension), TRIALS[0])
    for k, draws in enumerate(draws for draws in TRIALS if draws <= affordable):
        guarded = mixture.guarded()
        z, log_weights = limit.failures(guarded, draws, trial.log_floor, rng)
        if len(z) < FEWEST:
            continue
        log_value = special.logsumexp(log_weights) - math.log(draws)
        relative = np.exp(log_weights - log_value)
        seen = draws / effective_size(relative)
        with np.errstate(over="ignore"):
            witnessed = np.exp(guarded.log_weights(witnesses) - log_value)
        unseen = witnessed.mean() if len(witnesses) else seen
        worth = draws / max(seen, unseen / 2)  # The witnesses are correlated, and so noisier.
        tamed = np.minimum(relative, np.sort(relative)[-FEWEST])  # No few points rule the fit.
        variance = float(max(seen, unseen)) - 1 if worth >= BEARABLE else math.inf
        trial = Trial(guarded, variance, log_value + math.log(tamed.sum() / draws / 2))
        if k > 0 and worth >= ENOUGH:
            break
        points = np.vstack([points, z])
        weights = np.append(weights, tamed / tamed.sum() * effective_size(tamed))
        mixture = refit(mixture, modes.centres, points, weights)
    return trial


def _subset_cost(climb: Climb) -> float:
    """Return the evaluations times the squared relative error that subset runs should have."""
    odds = 1 / climb.chances - 1
    return len(odds) * float(odds[0] + CORRELATION * odds[1:].sum())


def _subset_plan(limit: Limit, climb: Climb, modes: Modes, log_floor: float) -> StaticPlan:
    count = len(climb.levels)
    population = max(_subset_cost(climb) / count / REPLICA_VARIANCE, LEAST_DRAWS)
    trials = LENGTH * math.ceil(min(population, MOST_DRAWS) / LENGTH)
    return StaticPlan(
        "subset" if count > 1 else "monte_carlo",
        cost=trials * (1 + (count - 1) * (1 - 1 / LENGTH)),  # A chain's first state is free.
        trials=trials,
        largest=_largest(limit, trials),
        levels=climb.levels,
        strides=climb.strides,
        modes=modes,
        mixture=None,
        log_floor=log_floor,
    )


def _mixture_plan(limit: Limit, climb: Climb, modes: Modes, trial: Trial) -> StaticPlan:
    draws = max(math.ceil(trial.variance / REPLICA_VARIANCE), LEAST_DRAWS)
    return StaticPlan(
        "importance_sampling",
        cost=draws,
        trials=draws,
        largest=_largest(limit, draws),
        levels=climb.levels,
        strides=climb.strides,
        modes=modes,
        mixture=trial.mixture,
        log_floor=trial.log_floor,
    )


def _largest(limit: Limit, draws: int) -> int:
    return max(min(MOST_DRAWS, MOST_NUMBERS // limit.dimension) // draws, 1)
