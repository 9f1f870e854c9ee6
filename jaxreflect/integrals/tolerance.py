"""The `tolerance` of an integral: checking it, and how much more work it asks for."""

import math

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import is_eager
from jaxreflect.core.types import Array, Tree
from jaxreflect.errors import warn

AIM, ENOUGH = 0.36, 0.42
"""Standard errors, as shares of a tolerance. The gap saves many small rounds near the end."""

_MOST_DRAWS = 2**34
"""Of all chains together, for a tolerance. A cheap density takes about an hour of one core."""

_MOST_GROWTH = 16
"""Of the draws from one estimate of the error to the next."""


def check_tolerance(tolerance: float | None, size: str, *problem: Tree) -> float | None:
    """Check a tolerance, which takes the place of the argument named `size`."""
    if tolerance is None:
        return None
    if not is_eager(tolerance, *problem):
        raise TypeError(
            "tolerance decides the work from the numbers as they come, so it cannot be used "
            f"under jit, vmap or grad; pass {size}"
        )
    return float(checks.positive_scalar(tolerance, "tolerance"))


def draws_needed(replicates: Array, chains: int, draws: int, tolerance: float | None) -> int:
    """Return how many more draws of each chain bring two standard errors within the tolerance."""
    if tolerance is None:
        return 0
    error = np.max(np.std(replicates, axis=0, ddof=1), initial=0) / len(replicates) ** 0.5
    if not error > ENOUGH * tolerance:
        return 0
    wanted = draws * (error / (AIM * tolerance)) ** 2
    if wanted * chains <= _MOST_DRAWS:
        return math.ceil(min(wanted, _MOST_GROWTH * draws)) - draws
    least = 1.2 * tolerance * (wanted * chains / _MOST_DRAWS) ** 0.5
    warn(
        f"tolerance is {tolerance:.3g}, which would take {wanted * chains:.2g} "
        f"draws, so the run stopped with an error of about {2 * error:.2g}; pass at least "
        f"{least:.2g}"
    )
    return 0
