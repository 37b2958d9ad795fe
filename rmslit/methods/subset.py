"""Subset simulation: splitting whose paths are Markov chain Monte Carlo moves.

A particle is a vector ``z`` of independent standard normals, and the event is
``score(z) >= threshold``. Particles that pass a level start short chains that never fall below
it, and every state of every chain is a candidate for the next level. With levels and step sizes
that were fixed beforehand, the product of the fractions that pass is unbiased.

It needs no gradient, and its cost does not grow with the dimension. It fails where the score
leads away from the likeliest way to the event: few particles then take that way, or none.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._sample import systematic
from .._types import Floats

Scores = Callable[[Floats], Floats]
"""``score(z)`` has a number for each row of ``z``."""

LENGTH = 10
"""States in a chain. One particle in ten passes a level, so the population keeps its size."""
ACCEPTANCE = 0.4
"""The fraction of accepted moves at which a chain forgets its start about fastest."""
PATIENCE = 20
"""Populations to draw on a plateau of the score, before concluding that it has no way up."""


class Population(NamedTuple):
    """Particles, one to a row, and their scores."""

    z: Floats
    scores: Floats

    def above(self, level: float) -> Population:
        """Return the particles whose score is at least ``level``."""
        passed = self.scores >= level
        return Population(self.z[passed], self.scores[passed])


class Climb(NamedTuple):
    """A run of subset simulation."""

    levels: Floats
    strides: Floats
    """The step size of the chains above each level but the last."""
    chances: Floats
    """The fraction that passed each level. Their product is the estimate."""
    z: Floats
    """The particles that reached the event."""


def spread(
    score: Scores,
    seeds: Population,
    level: float,
    stride: float,
    chains: int,
    rng: np.random.Generator,
    *,
    tune: bool = False,
) -> tuple[Population, float]:
    """Run chains from ``seeds``. Return all their states, and the stride, tuned if asked.

    The Crank–Nicolson proposal leaves the standard normal distribution unchanged. So to refuse
    the moves that fall below ``level`` is all that the Metropolis rule asks.
    """
    chosen = systematic(np.ones(len(seeds.z)), chains, rng)
    z, scores = [seeds.z[chosen]], [seeds.scores[chosen]]
    for _ in range(LENGTH - 1):
        proposed = math.sqrt(1 - stride**2) * z[-1] + stride * rng.standard_normal(z[-1].shape)
        proposed_scores = score(proposed)
        accepted = proposed_scores >= level
        z.append(np.where(accepted[:, None], proposed, z[-1]))
        scores.append(np.where(accepted, proposed_scores, scores[-1]))
        if tune:
            stride = min(stride * math.exp(accepted.mean() - ACCEPTANCE), 1.0)
    return Population(np.concatenate(z), np.concatenate(scores)), stride


def subset_simulation(
    score: Scores,
    dimension: int,
    levels: Floats,
    strides: Floats,
    chains: int,
    rng: np.random.Generator,
) -> Climb:
    """Climb through given levels, the last of which is the threshold."""
    z = rng.standard_normal((chains * LENGTH, dimension))
    population = Population(z, score(z))
    chances = np.zeros(len(levels))
    for k, level in enumerate(levels):
        seeds = population.above(level)
        chances[k] = len(seeds.z) / len(population.z)
        if chances[k] == 0 or k == len(strides):
            break
        population, _ = spread(score, seeds, level, strides[k], chains, rng)
    return Climb(levels, strides, chances, seeds.z)


def find_levels(
    score: Scores,
    dimension: int,
    threshold: float,
    chains: int,
    rng: np.random.Generator,
    *,
    probability: float = 0.0,
) -> Climb:
    """Climb, placing each level where a tenth of the particles pass it.

    If the score stops rising, the last level is below ``threshold`` and there are no particles.
    Given a ``probability``, the climb also ends at the level that is about that rare.
    """
    z = rng.standard_normal((chains * LENGTH, dimension))
    population = Population(z, score(z))
    levels: list[float] = []
    strides: list[float] = []
    chances: list[float] = []
    level, stride, tries = -math.inf, 1.0, 1
    while tries <= PATIENCE and not _levelling_off(levels, threshold):
        if probability and (wanted := probability / math.prod(chances)) > 1 / LENGTH:
            there = np.quantile(population.scores, max(1 - wanted, 0), method="lower")
            threshold = min(threshold, float(there))
        higher = _next_level(population.scores, threshold)
        if higher is None:
            tries += 1
        else:
            level = higher
            population = population.above(level)
            levels.append(level)
            strides.append(stride)
            chances.append(len(population.z) / (tries * chains * LENGTH))
            tries = 1
        if level == threshold:
            return Climb(np.array(levels), np.array(strides[:-1]), np.array(chances), population.z)
        population, stride = spread(score, population, level, stride, chains, rng, tune=True)
        if strides:
            strides[-1] = stride
    highest = np.append(levels, population.scores.max())
    return Climb(highest, np.array(strides), np.append(chances, 0.0), z[:0])


def _next_level(scores: Floats, threshold: float) -> float | None:
    """Return the level that about a tenth pass, or None if all are tied below the threshold."""
    level = np.quantile(scores, 1 - 1 / LENGTH, method="higher")
    if level >= threshold:
        return threshold
    if level > scores.min():
        return float(level)
    off_the_plateau = scores[scores > level]
    return min(float(off_the_plateau.min()), threshold) if off_the_plateau.size else None


def _levelling_off(levels: list[float], threshold: float) -> bool:
    """Whether the levels are slowing down, and at their pace are hundreds short of the end."""
    span, hopeless = 5, 300  # Three hundred levels are a probability that floats barely hold.
    if len(levels) <= 2 * span:
        return False
    pace = (levels[-1] - levels[-1 - span]) / span
    earlier_pace = (levels[-1 - span] - levels[-1 - 2 * span]) / span
    too_slow = pace <= earlier_pace and hopeless * pace < threshold - levels[-1] < math.inf
    return too_slow or len(levels) > hopeless
