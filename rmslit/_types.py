"""The types that the stages share, and those of the functions that users write."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[np.void]
Record: TypeAlias = Any
"""One entry of such an array. Compiled code reads its fields as attributes."""
States: TypeAlias = NDArray[Any]
"""One state to a row of floats, or a flat array of the user's own objects."""
Numbers: TypeAlias = float | Sequence[float] | NDArray[Any]
Real: TypeAlias = Any
"""A number, or an array of them, for a formula that serves both."""
Seed: TypeAlias = int | np.integer | np.random.SeedSequence | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]

# A state, ``x``, is an array of floats unless the user's ``x0`` is an object of another kind.
Step: TypeAlias = Callable[[Any, np.random.Generator], object]
"""``step(x, rng)`` moves the state one step on."""
Rates: TypeAlias = Callable[[Floats], Numbers] | Callable[[Floats, float], Numbers]
"""``rates(x)`` has the rate of each event."""
Start: TypeAlias = Callable[[np.random.Generator], object] | Sequence[object] | NDArray[Any]
"""``start(rng)`` draws a starting state. Or it is a table of them, one to a row."""
Score: TypeAlias = Callable[[Any], float]
"""``score(x)`` is the number that the threshold applies to."""
Importance: TypeAlias = Callable[[Any], float] | Callable[[Any, float], float]
"""``importance(x)``, or with a horizon ``importance(x, t)``, rises on the way to the event."""
Stop: TypeAlias = Callable[[Any], bool | np.bool_]
"""``stop(x)`` is true where a path fails."""
Drift: TypeAlias = Callable[[Floats], Numbers] | Callable[[Floats, float], Numbers]
"""``drift(x)``, or ``drift(x, t)``, has an entry for each coordinate."""
Spread: TypeAlias = Numbers | Sequence[Sequence[float]]
Diffusion: TypeAlias = Callable[[Floats], Spread] | Callable[[Floats, float], Spread]
"""``diffusion(x)``, or ``diffusion(x, t)``, is a number, a diagonal or a matrix."""
