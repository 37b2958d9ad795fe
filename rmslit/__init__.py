"""Rare-event simulation by splitting.

Describe a model as a `Chain`, `Jumps` or an `SDE`, and ask `steady_state`, `hitting_probability`,
`transient_probability`, `tail_curve`, `quantile` or `passage_time`. `static_probability` and
`static_quantile` are for a function of random inputs. `exact` answers in continuous time, `methods`
has the building blocks, and `plots` draws results.
"""

import importlib
from types import ModuleType

from . import methods, models
from ._checks import SimulationError
from ._engine.problem import Problem
from .engine import Engine
from .estimate import Estimate, EstimateWarning
from .learned import LearnedImportance
from .models.chains import SDE, Chain, Jumps
from .questions.hitting import hitting_probability
from .questions.passage import passage_time
from .questions.quantile import quantile
from .questions.static import static_probability
from .questions.static_quantile import static_quantile
from .questions.steady import steady_state, tail_curve
from .questions.transient import transient_probability

__version__ = "0.1.0"
__all__ = [
    "SDE",
    "Chain",
    "Engine",
    "Estimate",
    "EstimateWarning",
    "Jumps",
    "LearnedImportance",
    "Problem",
    "SimulationError",
    "hitting_probability",
    "methods",
    "models",
    "passage_time",
    "quantile",
    "static_probability",
    "static_quantile",
    "steady_state",
    "tail_curve",
    "transient_probability",
]
_ON_FIRST_USE = ("analytic", "exact", "plots", "testing", "widgets")


def __getattr__(name: str) -> ModuleType:
    if name in _ON_FIRST_USE:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_ON_FIRST_USE]
