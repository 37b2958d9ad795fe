"""A question about a model: the rare set, and where paths end."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .. import _checks
from .._types import Floats, Importance, Numbers, Score, Start, Stop
from ..models.chains import Jumps, Model
from .program import Program, Sources
from .scouts import SHARE
from .timing import Ending, Timing, holds, timing_of, varies
from .work import MAX_THRESHOLDS

LONGEST_HORIZON = 2**52
"""Ages are integers. Up to here they stay exact when they are turned into floats, for ``t``."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What an `Engine` simulates. Make one with `Problem.cycles` or `Problem.hitting`.

    Attributes
    ----------
    thresholds : ndarray
        The scores at which sets begin, in increasing order. The last one is the rare set.
    steady : bool
        Whether paths are recurrency cycles. If not, they end when they reach the rare set.
    recycles : bool
        Whether the step after each state in the rare set is taken from ``x0``.
    lowest : float
        The lowest threshold whose estimate matters as much as that of the last.
    hazard : float
        If scouts are sent: the chance that one takes any given draw of its step from a tail.
    scouts : float
        If they are: the chance that a step is given one.
    """

    program: Program = dataclasses.field(repr=False)
    thresholds: Floats
    steady: bool
    recurrence: float = -math.inf
    lower: float = -math.inf
    horizon: float = math.inf
    recycles: bool = False
    lowest: float = math.inf
    hazard: float = 0.0
    scouts: float = SHARE

    @classmethod
    def cycles(
        cls,
        model: Model,
        threshold: Numbers,
        recurrence: float | None = None,
        *,
        score: Score | None = None,
        importance: Importance | None = None,
    ) -> Problem:
        """Paths are recurrency cycles: each ends when it next enters ``importance <= recurrence``.

        ``threshold`` is a score, or several in increasing order. Without ``recurrence`` there are
        no cycles, which is enough for `Engine.series`.
        """
        thresholds = _checks.vector("threshold", threshold, most=MAX_THRESHOLDS)
        if np.any(np.diff(thresholds) <= 0):
            raise ValueError("thresholds must be in increasing order")
        level = -math.inf if recurrence is None else _checks.number("recurrence", recurrence)
        if varies(model):
            raise TypeError(
                f"{'rates' if isinstance(model, Jumps) else 'drift or diffusion'} takes the time "
                "t, so the model has no steady state, and cannot start afresh. Ask for a "
                "hitting_probability with until=, or a transient_probability; or, if the forcing "
                "is periodic, keep its phase in the state of a Chain. "
                f"{_checks.recipe('A seasonal steady state')}"
            )
        program = _program(Sources(model, score, importance, timing=Timing(holds(model))), math.inf)
        return cls(program, thresholds, True, level)

    @classmethod
    def hitting(
        cls,
        model: Model,
        lower: float | None,
        upper: float,
        *,
        horizon: int | None = None,
        until: float | None = None,
        start: Start | None = None,
        stop: Stop | None = None,
        score: Score | None = None,
        importance: Importance | None = None,
    ) -> Problem:
        """Paths start at ``x0``. The arguments are those of `hitting_probability`."""
        upper = _checks.threshold("upper", upper)
        if lower is None and horizon is None and until is None and stop is None:
            raise ValueError(
                "lower=None needs a horizon or a stop or until, or no path would ever fail. "
                + _checks.recipe("Ruin")
            )
        if isinstance(lower, float) and lower == -math.inf:
            raise ValueError(f"lower must be finite, or else None. {_checks.recipe('Ruin')}")
        lower = -math.inf if lower is None else _checks.number("lower", lower)
        if lower >= upper:
            raise ValueError(f"lower ({lower:g}) must be less than upper ({upper:g})")
        timing, steps = _length(model, horizon, until)
        program = _program(Sources(model, score, importance, stop, start, timing), steps)
        return cls(program, _checks.vector("upper", upper), False, -math.inf, lower, steps)

    @property
    def model(self) -> Model:
        """The model."""
        return self.program.model

    @property
    def weighs(self) -> bool:
        """Whether a state counts for as long as it is held, and not for one step."""
        return self.steady and self.program.timing.holding and not self.recycles

    @property
    def final(self) -> bool:
        """Whether only the end of a path counts."""
        return self.program.sources.ending is not None

    @property
    def scouted(self) -> bool:
        """Whether there are scouts: of the step, or of a random start."""
        return self.hazard > 0 or self.program.starts is not None

    @property
    def deadline(self) -> float:
        """The value of the last coordinate, a clock, at which paths end; if they do."""
        timing = self.program.timing
        return timing.until if timing.interrupts else math.inf

    @property
    def steered(self) -> bool:
        """Whether the importance is a function of its own, and not the score."""
        return self.program.importance is not None

    @property
    def score_is_state(self) -> bool:
        """Whether the score tells all that there is to know about a path."""
        whole = self.program.width == 1 and self.program.sources.score is None
        return whole and self.horizon == math.inf

    @property
    def top(self) -> float:
        """The importance of the rare set, as far as that is known."""
        if self.steered:
            return getattr(self.program.sources.importance, "top_level", math.inf)
        return self.thresholds[-1]

    @property
    def ceiling(self) -> float:
        """The score from which a state is outside the recurrency set, whatever its importance.

        A fitted importance looks ahead only, so it may be low in the last state of a visit to the
        rare set. Were that state in the next cycle, splitting would never count it.
        """
        fitted = self.steered and self.top < math.inf
        return min(self.lowest, self.thresholds[-1]) if fitted else math.inf

    @property
    def default_steps(self) -> int:
        """The budget that applies when none is given: some minutes of a cheap model."""
        if self.program.compiled:
            return 50_000_000_000 // max(getattr(self.model, "substeps", 1) // 4, 1)
        return 2_000_000_000 if self.program.batch else 100_000_000

    def steered_by(self, importance: Importance | None) -> Problem:
        """Return the same problem with another importance.

        A fitted one is taken as a function of `Particles.x` and `Particles.age`.
        """
        program, timing = self.program, self.program.timing
        if importance and hasattr(importance, "retimed") and (timing.matters or timing.tick != 1):
            coordinates = program.size + program.averages
            importance = importance.retimed(coordinates, timing.tick, timing.time_per_t)
        return dataclasses.replace(self, program=self.program.steered_by(importance))


def transient(
    sources: Sources, threshold: float, horizon: int | None, until: float | None, average: bool
) -> Problem:
    """Return the problem whose paths are judged at their end, as in `transient_probability`."""
    if horizon is None and until is None:
        raise ValueError("give horizon, in steps, or until, in model time")
    timing, steps = _length(sources.model, horizon, until)
    ending = Ending(threshold, average, float(timing.until if timing.interrupts else steps))
    program = _program(sources._replace(timing=timing, ending=ending), steps)
    return Problem(program, _checks.vector("threshold", threshold), False, horizon=steps)


def _length(model: Model, horizon: int | None, until: float | None) -> tuple[Timing, float]:
    """Return how time passes, and the most steps of a path."""
    if horizon is not None and until is not None:
        raise ValueError("give horizon, in steps, or until, in model time, but not both")
    steps = math.inf if horizon is None else _checks.whole("horizon", horizon, most=LONGEST_HORIZON)
    timing = timing_of(model, until, in_steps=horizon is not None)
    if until is not None and not timing.holding:
        steps = _checks.whole("the steps before until", timing.steps, most=LONGEST_HORIZON)
    return timing, steps


def _program(sources: Sources, horizon: float) -> Program:
    model, score, importance, stop, _, timing, _ = sources
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Chain or an SDE or Jumps, not {type(model).__name__}")
    for name, function in [("score", score), ("importance", importance), ("stop", stop)]:
        if function is not None:
            _checks.function(name, function)
    program = Program(*sources._replace(importance=None if importance is score else importance))
    if program.timed and horizon == math.inf and not timing.matters:
        raise TypeError(
            "importance may take the time, as importance(x, t), only with a horizon or until"
        )
    return program
