"""Random inputs as a function of independent standard normals."""

from __future__ import annotations

import dataclasses
import math
import pickle
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import _checks
from .._types import Floats
from . import tails
from .tails import Function, Law, Tail

MOST_INPUTS = 1000
"""Fitting a mixture takes time in proportion to the cube of this."""
METHODS = [("ppf", "cdf", "isf", "sf"), ("icdf", "cdf", "iccdf", "ccdf")]
"""The quantile and the tail, below and above, of a frozen distribution and of the newer kind."""


@dataclasses.dataclass(frozen=True)
class Marginal:
    """The increasing function that turns a standard normal into one input."""

    lower: Tail
    """The upper tail of minus the input."""
    upper: Tail
    shift: float = 0.0

    def __call__(self, z: Floats) -> Floats:
        """Work from the nearer end, since Φ(z) rounds to 1 beyond eight standard deviations."""
        chances = np.maximum(special.ndtr(-np.abs(z)), tails.CHANCES[-1])
        x = np.empty_like(z)
        for side, sign, tail in [(z <= 0, -1, self.lower), (z > 0, 1, self.upper)]:
            if side.any():
                x[side] = sign * tail.quantile(chances[side])
        return x + self.shift

    def unknown(self, chance: float) -> Iterator[tuple[str, float, Floats]]:
        """Yield each tail that is not known down to ``chance``.

        That is its name, the chance at which it ends, and the values at and far beyond that end.
        """
        for name, sign, tail in [("lower", -1, self.lower), ("upper", 1, self.upper)]:
            if tail.least > chance:
                yield name, tail.least, sign * tail.unknown() + self.shift


class Inputs(NamedTuple):
    """The map from standard normal space to the user's units."""

    dimension: int
    parts: list[tuple[list[int], Function]]
    """Columns, and the function that maps them. Equal distributions share one call."""
    root: Floats | None = None
    """The square root of the correlation of a Gaussian copula, which mixes the normals first."""

    def __call__(self, z: Floats) -> Floats:
        z = z if self.root is None else z @ self.root
        x = np.empty_like(z)
        for columns, transform in self.parts:
            x[:, columns] = transform(z[:, columns])
        return x


def check_inputs(inputs: object, correlation: ArrayLike | None = None) -> Inputs:
    """Return the map for a list of distributions, or for a ``multivariate_normal``."""
    if hasattr(inputs, "cov_object") and hasattr(inputs, "mean"):
        if correlation is not None:
            raise ValueError("a multivariate_normal has a covariance, so leave out correlation")
        mean, covariance = inputs.mean, inputs.cov_object.covariance
        _checks.whole("the number of inputs", len(mean), most=MOST_INPUTS)
        root = _square_root(covariance)
        return Inputs(len(mean), [(list(range(len(mean))), lambda z: mean + z @ root)])
    if not isinstance(inputs, Iterable) or isinstance(inputs, str | dict):
        raise TypeError(
            "inputs must be a list of scipy.stats distributions, such as [stats.norm(0, 1)], or a "
            f"stats.multivariate_normal(mean, cov), not {type(inputs).__name__}"
        )
    distributions = list(inputs)
    _checks.whole("the number of inputs", len(distributions), most=MOST_INPUTS)
    parts: dict[object, tuple[list[int], Function]] = {}
    for i, distribution in enumerate(distributions):
        key = _identity(distribution)
        if key not in parts:
            parts[key] = ([], _marginal(f"inputs[{i}]", distribution))
        parts[key][0].append(i)
    count = len(distributions)
    copula = None if correlation is None else _square_root(_checked(correlation, count))
    return Inputs(count, list(parts.values()), copula)


def _checked(correlation: ArrayLike, count: int) -> Floats:
    """Return a matrix that is the correlation of so many normals."""
    matrix = _checks.array("correlation", correlation)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must have a row and a column for each of the {count} inputs, "
            f"but its shape is {matrix.shape}"
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-8:
        raise ValueError(
            f"no inputs can have this correlation: it has the negative eigenvalue {least:.3g}"
        )
    return matrix


def _square_root(covariance: Floats) -> Floats:
    """Factor a covariance that may be singular, or have entries in very different units."""
    scales = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scales


def _identity(distribution: object) -> object:
    """Return a key that only equal distributions share: SciPy's do not compare by value."""
    try:
        return cloudpickle.dumps(distribution)
    except (TypeError, pickle.PicklingError):
        return id(distribution)


def _marginal(name: str, distribution: Any) -> Function:  # noqa: ANN401
    """Return the increasing function that turns a standard normal into ``distribution``."""
    for names in METHODS:
        if all(hasattr(distribution, method) for method in (names[0], *names[2:])):
            lower, upper = getattr(distribution, names[0]), getattr(distribution, names[2])
            break
    else:
        raise TypeError(
            f"{name} must be a scipy.stats distribution of one variable, such as "
            f"stats.norm(0, 1), not {distribution!r:.60}"
        )
    try:
        median = lower(0.5)
    except TypeError as error:
        raise TypeError(f"{name} needs its parameters, as in stats.gamma(2.0)") from error
    if np.ndim(median) != 0:
        raise ValueError(f"{name} has arrays for parameters; give each input its own distribution")
    if not np.isfinite(median):
        raise ValueError(f"{name} has invalid parameters: its median is {median}")
    family = getattr(distribution, "dist", distribution)
    if type(family).__name__ in ("norm_gen", "Normal", "StandardNormal"):  # The common, fast case.
        deviation = (upper(special.ndtr(-1)) - lower(special.ndtr(-1))) / 2
        return lambda z: median + deviation * z
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if hasattr(distribution, "pmf") and (found := _discrete(distribution, names, median)):
            return found
        below, above = _laws(distribution, names, "pdf", median)
        return Marginal(tails.continuous_tail(below), tails.continuous_tail(above))


def _discrete(distribution: Any, names: tuple[str, ...], median: float) -> Marginal | None:  # noqa: ANN401
    """Return the marginal that the probabilities give, if they add up to 1.

    The newer kind of distribution has a ``pmf`` even if it is continuous: zero, or one that raises.
    """
    family, shift = getattr(distribution, "dist", distribution), 0.0
    if family is not distribution:  # With loc=0.1, rounding would make the pmf miss its points.
        keywords, shapes = dict(distribution.kwds), distribution.args[: family.numargs]
        shift = keywords.pop("loc", sum(distribution.args[family.numargs :]))
        distribution = family(*shapes, **keywords) if shift else distribution
    if hasattr(family, "xk"):
        x, p = family.xk.astype(float), family.pk
        return Marginal(tails.listed_tail(-x[::-1], p[::-1]), tails.listed_tail(x, p), shift)
    median = np.round(median - shift)
    if not (middle := tails.attempt(distribution.pmf, np.array([median]))[0]) > 0:
        return None
    laws = _laws(distribution, names, "pmf", median)
    below, above = map(tails.lattice_table, laws)
    if not abs(below.chances[0] + above.chances[0] - middle - 1) < tails.TOLERANCE:
        return None
    lower, upper = tails.lattice_tail(below, laws[0].end), tails.lattice_tail(above, laws[1].end)
    return Marginal(lower, upper, shift)


def _laws(distribution: Any, names: tuple[str, ...], density: str, median: float) -> list[Law]:  # noqa: ANN401
    """Return what a distribution says about its lower and its upper tail."""
    lower, below, upper, above, pdf = (
        getattr(distribution, method, _unknown) for method in (*names, density)
    )
    start, end = getattr(distribution, "support", lambda: (-math.inf, math.inf))()
    median = float(median)
    if type(getattr(distribution, "dist", None)).__name__ == "vonmises_gen":
        # Its density is periodic, so it claims the whole line. Its quantiles keep to one turn.
        scale = distribution.kwds.get("scale", (*distribution.args[2:], 1)[0])
        start, end = median - math.pi * scale, median + math.pi * scale
    return [
        Law(lambda p: -lower(p), lambda x: below(-x), lambda x: pdf(-x), -median, -float(start)),
        Law(upper, above, pdf, median, float(end)),
    ]


def _unknown(x: Floats) -> Floats:
    return np.full_like(x, math.nan)
