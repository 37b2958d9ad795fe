"""Find the coordinates whose noise grows with their size, as that of a price or a biomass does.

Even cells and linear models suit additive noise. If the noise is in proportion to
``sqrt(1 + (b x)**2)`` instead, then that of ``u = arcsinh(b x) / b`` is additive. This is the
*Lamperti transform*, and we call ``b`` the *bend*. It is linear near zero and logarithmic far out,
and a bend of zero leaves ``x`` as it is.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..learned import straightened

PAIRS = 1000
"""The steps that bends are fitted to."""
BENDS = 2.0 ** np.arange(-1, 6)
"""Those that are tried, in units of one over the median size of the coordinate."""
TIES = 0.02
"""The part of its values that a coordinate may repeat, as it does when all paths start alike."""
CLEAR = 0.07
"""The log likelihood that a bend must gain for each step. Chance gives it about 0.01."""


def bends(before: Floats, after: Floats) -> Floats:
    """Return the bend of each coordinate that makes some steps likeliest, or else zero.

    A coordinate that comes back to the same values, as a count does, has no density and no bend.
    """
    every = len(before) // PAIRS + 1
    before, rows = np.unique(before[::every], axis=0, return_index=True)
    after, found = after[::every][rows], np.zeros(before.shape[1])
    distinct = np.count_nonzero(np.diff(np.sort(after, axis=0), axis=0), axis=0)
    smooth = (distinct > (1 - TIES) * len(after)) & (np.ptp(before, axis=0) > 0)
    before, after = before[:, smooth], after[:, smooth]
    tried = np.outer(np.append(0, BENDS), 1 / np.median(abs(after), axis=0))
    gains = np.array([_log_likelihood(before, after, each) for each in tried])
    gains[0] += CLEAR
    found[smooth] = tried[gains.argmax(axis=0), np.arange(tried.shape[1])]
    return found


def curved(u: Floats, bends: Floats) -> Floats:
    """Undo `straightened`."""
    return np.divide(np.sinh(bends * u), bends, out=u.copy(), where=bends > 0)


def _log_likelihood(before: Floats, after: Floats, bends: Floats) -> Floats:
    """Return it per step, if each ``u`` is an autoregression with Laplace noise (Box and Cox)."""
    u, later = (straightened(x, bends) for x in (before, after))
    u, later = u - u.mean(axis=0), later - later.mean(axis=0)
    errors = later - u * np.sum(u * later, axis=0) / np.sum(u * u, axis=0)
    noise = np.mean(abs(errors), axis=0) + 1e-6 * u.std(axis=0)  # It may have none but rounding.
    return -np.log(noise) - np.mean(np.log(np.hypot(1, bends * after)), axis=0)
