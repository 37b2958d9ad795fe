"""Pictures of estimates. Each function returns its figure, and draws on ``ax`` if given one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import _checks
from ._types import Importance, Numbers
from .estimate import Estimate

__all__ = ["diagnostics", "failures", "importance", "paths", "return_times", "tail_curve"]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


def _detail(estimate: Estimate, name: str, advice: str) -> Any:  # noqa: ANN401
    if name not in estimate.details:
        raise ValueError(f"this estimate has no {name}: {advice}")
    return estimate.details[name]


def paths(
    estimate: Estimate, coordinates: int | tuple[int, int] = 0, ax: Axes | None = None
) -> Figure:
    """Draw the paths that reached the rare set, heavier ones more strongly.

    ``coordinates`` is one index, drawn against the step or time, or two, against each other.
    """
    found, ax = _detail(estimate, "paths", "ask for some with paths=20"), _axes(ax)
    indices = np.atleast_1d(coordinates)
    strength = 0.15 + 0.7 * estimate.path_weights / estimate.path_weights.max(initial=0)
    times = estimate.details.get("path_times")
    for k, (path, alpha) in enumerate(zip(found, strength, strict=True)):
        if path.dtype == object:
            raise ValueError("paths of Python objects have no coordinates to draw")
        x, y = (times[k] if times else np.arange(len(path)), *path[:, indices].T)[-2:]
        ax.plot(x, y, color="C0", linewidth=0.8, alpha=alpha)
        ax.plot(x[-1], y[-1], "o", color="C1", markersize=3)
    names = ["time" if times else "step", *(f"$x_{{{index + 1}}}$" for index in indices)]
    ax.set(xlabel=names[-2], ylabel=names[-1])
    return cast(Figure, ax.figure)


def failures(
    estimate: Estimate, coordinates: int | tuple[int, int] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the failures of `rmslit.static_probability`, and each mode's design point and share.

    ``coordinates`` is two inputs, drawn against each other, or one, drawn as a histogram. By
    default they are the first two. Heavier failures are drawn larger.
    """
    x = _detail(estimate, "failures", "it must come from static_probability, and not be zero")
    indices = np.arange(x.shape[1])[slice(2) if coordinates is None else np.ravel(coordinates)]
    x, stars, weights = x[:, indices], estimate.design_points[:, indices], estimate.failure_weights
    names, ax = [f"$x_{{{index + 1}}}$" for index in indices], _axes(ax)
    if len(indices) == 1:
        ax.hist(x[:, 0], bins=60, weights=weights, color="C1", label="failures")
        stars = np.column_stack([stars, np.zeros(len(stars))])
        names.append("share of the probability")
    else:
        areas = 6 * len(weights) * weights
        ax.scatter(x[:, 0], x[:, 1], areas, color="C1", alpha=0.4, linewidths=0, label="failures")
    ax.plot(*stars.T, "k*", markersize=11, clip_on=False, label="design points")
    paper = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.85}
    for star, share in zip(stars[:8], estimate.mode_shares, strict=False):  # More would crowd.
        label = f"{100 * float(f'{share:.2g}'):g}%"
        ax.annotate(label, star, (8, 6), textcoords="offset points", bbox=paper)
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return cast(Figure, ax.figure)


def _reached(estimates: Sequence[Estimate]) -> Sequence[Estimate]:
    """Leave out the thresholds that no replica reached, unless that would leave none."""
    return [e for e in estimates if _was_sampled(e)] or estimates


def _was_sampled(estimate: Estimate) -> bool:
    """Tell whether an estimate has a value, which is not just a rough one from planning."""
    logs = estimate.details.get("replica_log_values", -math.inf)
    return math.isfinite(estimate.rel_error) or bool(np.any(logs > -math.inf))


def _bars(
    ax: Axes, x: Numbers, y: Numbers, low: Numbers, high: Numbers, label: str | None
) -> Figure:
    x, y, low, high = np.array([x, y, low, high])[:, np.argsort(x)]
    ax.errorbar(x, y, [y - low, high - y], fmt="o-", markersize=4, capsize=3, label=label)
    ax.set(xlabel="threshold $u$", yscale="log")
    return cast(Figure, ax.figure)


def tail_curve(
    estimates: Sequence[Estimate],
    level: float = 0.95,
    ax: Axes | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the estimates of `rmslit.tail_curve` against their thresholds, with intervals.

    Thresholds that no replica reached are left out.
    """
    estimates = _reached(estimates)
    thresholds = [_detail(e, "threshold", "it must be of a steady state") for e in estimates]
    low, high = np.transpose([e.interval(level) for e in estimates])
    ax = _axes(ax)
    ax.set_ylabel(r"steady-state probability $\gamma$")
    return _bars(ax, thresholds, [e.value for e in estimates], low, high, label)


def return_times(
    estimates: Sequence[Estimate],
    dt: float | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the mean time between cycles that reach each threshold, with two standard errors.

    The time is in steps, or in model time if it has holding times or ``dt`` is given.
    Thresholds that no replica reached are left out.
    """
    estimates = _reached(estimates)
    advice = "it must be of a steady state with cycles, whose sampling reached its threshold"
    times = np.array([_detail(e, "return_time", advice) for e in estimates])
    times = times * (1 if dt is None else _checks.number("dt", dt, above=0))
    spread = np.exp([2 * e.return_time_rel_error for e in estimates])
    ax = _axes(ax)
    unit = "steps" if dt is None and "holding" not in estimates[0].details else "model time"
    ax.set_ylabel(f"return time ({unit})")
    return _bars(ax, [e.threshold for e in estimates], times, times / spread, times * spread, label)


def importance(
    function: Importance | None,
    x1: Numbers,
    x2: Numbers,
    ax: Axes | None = None,
    *,
    coordinates: tuple[int, int | Literal["t"]] = (0, 1),
    state: Numbers | None = None,
) -> Figure:
    """Draw the contours of an importance function on the grid ``x1 × x2``.

    Those are the values of two ``coordinates``, of which the second may be the time, ``"t"``. The
    others are as in ``state``, or zero.
    """
    if function is None:
        raise ValueError("this estimate's importance is its score: give that function instead")
    x1, x2, ax = _checks.vector("x1", x1, least=2), _checks.vector("x2", x2, least=2), _axes(ax)
    first, second = coordinates
    size = getattr(function, "coordinates", 1 + max(first, 0 if second == "t" else second))
    x = np.zeros(size) if state is None else _checks.vector("state", state).copy()
    if not all(index == "t" or 0 <= index < len(x) for index in coordinates):
        raise ValueError(f"coordinates must be below {len(x)}, the length of the state")
    call: Callable[..., float] = function

    def value(a: float, b: float) -> float:
        x[first] = a
        if second == "t":
            return call(x, b)
        x[second] = b
        return call(x)

    values = [[value(a, b) for a in x1] for b in x2]
    ax.figure.colorbar(ax.contourf(x1, x2, values, 16), ax=ax, label="importance $H$")
    ax.set(
        xlabel=f"$x_{{{first + 1}}}$", ylabel="$t$" if second == "t" else f"$x_{{{second + 1}}}$"
    )
    return cast(Figure, ax.figure)


def diagnostics(estimate: Estimate) -> Figure:
    """Draw the views that show whether a run was healthy: three, or two if it had no levels.

    In a healthy run the chance of each level is about the same, the replicas lie close together,
    and the running mean settles without sudden jumps. RESTART's chances are planned and not
    measured, so they tell nothing of its health.
    """
    logs = _detail(estimate, "replica_log_values", "no replica finished")
    if not _was_sampled(estimate):
        raise ValueError("no replica of this estimate reached the rare set")
    values, sizes = np.exp(logs - logs.max()), estimate.replica_sizes
    values /= np.average(values, weights=sizes)
    chances = estimate.details.get("probabilities", ())
    panels = 3 if len(chances) else 2
    figure, axes = plt.subplots(1, panels, figsize=(8 * panels / 3, 2.8), layout="constrained")
    left, middle, right = axes[0], axes[-2], axes[-1]
    if len(chances):
        left.plot(estimate.levels, chances, "o", markersize=4)
        left.set(xlabel=r"level $\ell_k$", ylabel="chance $p_k$", ylim=(0, 1.05), title="Levels")
    order, work = np.argsort(-values), np.cumsum(sizes) / sizes.sum()
    shares = [np.append(0, np.cumsum(part[order])) / part.sum() for part in (sizes, sizes * values)]
    middle.plot(*shares)
    middle.plot([0, 1], [0, 1], "k--", linewidth=1)
    middle.set(xlabel="share of the work, best first", ylabel="share of the estimate")
    middle.set_title("Replicas")
    right.plot(work, np.cumsum(sizes * values) / np.cumsum(sizes))
    right.axhspan(*np.exp(np.array(estimate.log_interval()) - estimate.log_value), alpha=0.2)
    right.set(xlabel="share of the work", ylabel="running mean / estimate", title="Convergence")
    return figure
