"""The result of a run: a probability, a time or a level, with its error bar and what it cost."""

from __future__ import annotations

import contextlib
import dataclasses
import html
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from . import _checks, _conditional, _storage
from ._types import FilePath, Floats


def _frozen(value: object) -> object:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    if isinstance(value, list | tuple):
        return tuple(_frozen(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def _scientific(log_value: float) -> str:
    """Write ``exp(log_value)`` to four digits, even where it underflows."""
    if abs(log_value) < 700 or math.isinf(log_value):
        return f"{math.exp(log_value):.3e}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    return f"{10**fraction:.3f}e{int(exponent)}"


def _exp(log_value: float) -> float:
    with contextlib.suppress(OverflowError):
        return math.exp(log_value)
    return math.inf


class EstimateWarning(UserWarning):
    """A reason to doubt an estimate. Every entry of `Estimate.warnings` is raised as one."""


def warn(text: str, category: type[Warning]) -> None:
    """Raise a warning at the line that called into the package."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(text, category, stacklevel=depth)


def warn_of(estimates: Iterable[Estimate]) -> None:
    """Raise each distinct warning of some estimates."""
    for text in dict.fromkeys(text for estimate in estimates for text in estimate.warnings):
        warn(text, EstimateWarning)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An immutable estimate of a probability.

    Attributes
    ----------
    log_value : float
        Natural logarithm of the estimate. It is right even where `value` underflows.
    rel_error : float
        Achieved relative standard error; infinite if nothing can be said.
    steps : int
        Every transition that was simulated, pilots and burn-in included.
    converged : bool
        Whether the requested ``rel_error`` was met, with any further work that the run itself
        called for. If not, `warnings` says why.
    method : str
        The method that was run.
    dof : float
        Degrees of freedom of the error estimate, which `interval` allows for.
    warnings : tuple of str
        Reasons for doubt, each with what to try. A healthy run has none. They are also raised, as
        `EstimateWarning`.
    details : mapping
        What the method found on the way: ``levels``, ``probabilities``, ``alpha_A`` and so on.
        Each entry is also an attribute.
    """

    _quantity: ClassVar[str] = ""  # What a file calls it, if it is not a probability.

    log_value: float
    rel_error: float
    steps: int
    converged: bool = True
    method: str = ""
    dof: float = math.inf
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        details = {name: _frozen(value) for name, value in self.details.items()}
        for name, value in self._fields().items():
            object.__setattr__(self, name, _frozen(value))
        object.__setattr__(self, "details", MappingProxyType(details))

    @property
    def value(self) -> float:
        """The estimate."""
        return math.exp(self.log_value)

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the natural logarithms of the ends of `interval`."""
        if (half := self._half_width(level)) == math.inf:
            return -math.inf, 0.0
        return self.log_value - half, min(self.log_value + half, max(self.log_value, 0.0))

    def _half_width(self, level: float) -> float:
        level = _checks.number("level", level, above=0, below=1)
        if not math.isfinite(self.rel_error):
            return math.inf
        return float(special.stdtrit(self.dof, (1 + level) / 2)) * self.rel_error

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval: Student's, on the logarithmic scale."""
        low, high = self.log_interval(level)
        return _exp(low), _exp(high)

    def conditional_mean(self, f: Callable[[Floats], ArrayLike]) -> _conditional.ConditionalMean:
        """Return the mean of ``f(x)`` given the event, as ``value`` and ``std_error``.

        ``f`` returns a number or an array. For a steady state the mean is over the time in the rare
        set; for a hitting probability or a passage time, on arrival; for a transient probability,
        at the end; and for a static one, over the failures.

        It comes from a weighted sample of some thousands of states that the estimate keeps, so
        nothing is simulated, and a loaded estimate will do. That sample cannot show a part of the
        event with less than about a thousandth of its chance: ask for such a part by itself.

        Examples
        --------
        >>> tail = rl.steady_state(rl.models.ornstein_uhlenbeck(), 3.5)  # doctest: +SKIP
        >>> tail.conditional_mean(lambda x: x[0] - 3.5)  # doctest: +SKIP
        """
        _checks.function("f", f)
        if math.isinf(self.log_value):
            raise ValueError("the run never reached the event, so there is no mean given it")
        return _conditional.mean(self.details, f, trusted=math.isfinite(self.rel_error))

    def save(self, path: FilePath) -> None:
        """Write the estimate, with all its details, to a JSON file."""
        fields = self._fields() | ({"quantity": self._quantity} if self._quantity else {})
        _storage.write(path, "estimate", _storage.encode(fields))

    @classmethod
    def load(cls, path: FilePath) -> Estimate:
        """Read a file that `save` wrote."""
        _, content = _storage.read(path, "estimate")
        fields, kinds = _storage.decode(content), {"time": MeanTime, "level": Quantile}
        return kinds.get(fields.pop("quantity", None), cls)(**fields)

    @classmethod
    def _like(cls, estimate: Estimate, **changes: object) -> Estimate:
        fields: dict[str, Any] = vars(estimate) | changes
        return cls(**fields)

    def _fields(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"details": dict(self.details)}

    def _headline(self, error: str) -> list[tuple[str, str]]:
        low, high = map(_scientific, self.log_interval())
        return [
            ("estimate", f"{_scientific(self.log_value)} {error}"),
            ("95% interval", f"{low} to {high}"),
        ]

    def _rows(self) -> list[tuple[str, str]]:
        error = f"± {100 * self.rel_error:.2g}%" if self.rel_error < 1 else "(no useful error bar)"
        rows = [
            *self._headline(error),
            ("method", self.method),
            ("steps", f"{self.steps:,}"),
            ("converged", "yes" if self.converged else "NO"),
        ]
        if searched := self.details.get("search_steps"):
            kind = self.details["importance_kind"]
            rows.insert(-2, ("importance", f"{kind}, chosen in {searched:,} steps"))
        return rows + [("warning", warning) for warning in self.warnings]

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        details = self.__dict__.get("details", {})
        if name not in details:
            raise AttributeError(f"this Estimate has no {name!r}; its details are {list(details)}")
        return details[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.details]

    def __float__(self) -> float:
        return self.value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        return _storage.encode(self._fields()) == _storage.encode(other._fields())

    def __hash__(self) -> int:
        return hash((self.log_value, self.steps))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._fields().values())

    def __repr__(self) -> str:
        return "\n".join(f"{name:<13}{text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        left = 'style="text-align:left; padding:0.15em 0.6em"'
        cells = (
            f'<tr><th scope="row" {left}>{name.replace(" ", "&nbsp;")}</th>'
            f"<td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._rows()
        )
        return f'<table class="rmslit-estimate tex2jax_ignore">{"".join(cells)}</table>'


class MeanTime(Estimate):
    """What `passage_time` returns. Its `value` is infinite if the run found nothing."""

    _quantity = "time"

    @classmethod
    def of(cls, rate: Estimate, period: float, unit: str) -> Estimate:
        """Return the mean time between events that come at ``rate`` per ``period`` of ``unit``."""
        details = {**rate.details, "_unit": unit}
        return cls._like(rate, log_value=math.log(period) - rate.log_value, details=details)

    @property
    def value(self) -> float:
        """The mean time."""
        return _exp(self.log_value)

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the natural logarithms of the ends of `interval`."""
        if (half := self._half_width(level)) == math.inf:
            return -math.inf, math.inf
        return self.log_value - half, self.log_value + half

    def _headline(self, error: str) -> list[tuple[str, str]]:
        (_, value), interval = super()._headline(error)
        unit = self.details.get("_unit")  # A file need not have it.
        return [("mean time", f"{value}, in {unit}" if unit else value), interval]


class Quantile(Estimate):
    """What `quantile` returns: the threshold at which a measured tail falls to ``probability``.

    `value` and `interval` are thresholds, and `value` is NaN if the run found nothing. The rest
    describes the tail at the nearest of the ``thresholds``, which have the ``log_tails``.
    """

    _quantity = "level"

    @classmethod
    def of(cls, tail: Estimate, probability: float) -> Estimate:
        """Return the quantile of the curve that ``tail`` has among its details."""
        return cls._like(tail, details={**tail.details, "probability": probability})

    @property
    def value(self) -> float:
        """The threshold."""
        if self.log_value == -math.inf:
            return math.nan
        seen = self._levels[self.log_tails > -math.inf]
        return float(np.clip(self._crossing(0.0), seen[0], seen[-1]))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the thresholds at which the confidence band of the tail has ``probability``."""
        if (half := self._half_width(level)) == math.inf:
            return -math.inf, math.inf
        return self._crossing(half, -1), self._crossing(-half, 1)

    def conditional_mean(self, f: Callable[[Floats], ArrayLike]) -> _conditional.ConditionalMean:
        """Refuse, since the level was not known while the states were drawn."""
        raise ValueError(
            "a quantile keeps no sample of the event. Ask steady_state, or static_probability, "
            "with its value as the threshold, and take the conditional_mean of that"
        )

    @property
    def _levels(self) -> Floats:
        """The thresholds, each raised to the next value of the score if those are known."""
        values = self.details.get("_values")
        return self.thresholds if values is None else values[values.searchsorted(self.thresholds)]

    def _crossing(self, shift: float, side: int = 0) -> float:
        log_p, values = math.log(self.probability) + shift, self.details.get("_values")
        return crossing(self._levels, self.log_tails, log_p, self.whole_numbers, side, values)

    def _headline(self, error: str) -> list[tuple[str, str]]:
        low, high = self.interval()
        return [
            ("level", f"{self.value:.6g}"),
            ("95% interval", f"{low:.6g} to {high:.6g}"),
            ("tail there", f"{_scientific(self._log_tail)} {error}"),
        ]

    @property
    def _log_tail(self) -> float:
        if self.log_value == -math.inf:
            return self.log_value
        return float(np.interp(self.value, self._levels, self.log_tails))


def crossing(
    thresholds: Floats,
    log_tails: Floats,
    log_p: float,
    whole: bool,
    side: int = 0,
    values: Floats | None = None,
) -> float:
    """Return the lowest score whose tail is at most ``exp(log_p)``; infinite if off the grid.

    Between the points of the grid, the logarithm of the tail is taken to be straight. The answer is
    one of the score's ``values`` if those are known, and else a ``whole`` number if they all are.
    Where a staircase leaves a choice, ``side`` -1 or 1 asks for the lowest or the highest.
    """
    k = int(np.sum(log_tails > log_p))
    if k == 0:
        return -math.inf
    if k == len(thresholds) or log_tails[k] == -math.inf:
        return float(thresholds[k - 1]) if side < 0 else math.inf
    u = float(np.interp(log_p, log_tails[[k, k - 1]], thresholds[[k, k - 1]]))
    if values is not None:
        between = values[(thresholds[k - 1] < values) & (values <= thresholds[k])]
        return float(between[{-1: 0, 0: between[:-1].searchsorted(u), 1: -1}[side]])
    if (end := int(np.sum(log_tails >= log_tails[k]))) > k + 1:  # No score lies just here.
        beyond = np.append(thresholds, math.inf)[end] - whole
        return float(beyond if side > 0 else thresholds[end - 1])
    if whole:
        return float(math.ceil(u))
    drops = -np.diff(log_tails[k - 1 : k + 2])
    if side and drops[0] > 2 * drops[-1]:  # One value has much of the time, as 0 has in a queue.
        return float(thresholds[k if side > 0 else k - 1])
    return u
