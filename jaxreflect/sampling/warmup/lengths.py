"""The lengths of a step and of a path, and the cap on bounces."""

from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import namespace
from jaxreflect.core.types import Array
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup.window import DRAWS, Window

_ACCEPTANCE = {"reflect": 0.7, "billiard": 0.8, "bijector": 0.82}
_CORRELATION = {"reflect": 0.0, "billiard": 0.25, "bijector": -0.15}
"""What a move may leave. Billiards turn diffusive sooner, so a longer path buys them less."""

_DIVERGENT = 1e-3
"""The share of divergent paths above which the step shrinks, whatever the acceptance rate."""

_HIGHEST_GOAL = 0.97
"""Divergences that outlast this acceptance rate are not the step's fault."""

_LONGEST = 6.0
"""Widths of the target. Past half of this a path in a Gaussian turns back, and its correlation no
longer shows that it is too long, so only a converged warm-up may go there."""

ROUNDED_PATH, ROUNDED_THIN = 2.0, 2
"""In a whitened polytope, most coordinates bounce between a wall and the push of the others, with
an energy that only a fresh velocity changes. Two paths of this length beat any longer one."""

_MANY_DIMENSIONS = 16

_MOST_STEPS = 256
_MOST_FUNNEL_STEPS = 12
"""One path changes a funnel's width by only so much, however long it is. Thinning does the rest."""

_LEAST_RATE, _FAIR_RATE = 0.25, 0.4
"""Below the first acceptance rate a path shrinks, and below the second it does not grow."""


class Ceiling(NamedTuple):
    """The acceptance rate that no smaller step improves, and the trial that may show it.

    Jumps in the density, walls of zero density and rounding reject a path whatever its step is.

    Attributes:
        step: The step before it began to shrink, or zero.
        rate_then: The acceptance rate at that step.
    """

    rate: Array = np.ones(())
    step: Array = np.zeros(())
    rate_then: Array = np.ones(())


def is_coasting(target: Target) -> bool:
    """Tell whether a path is one flight with no kicks, which is accepted whatever its step."""
    return target.is_flat and target.kernel == "billiard"


def is_rounded(target: Target) -> bool:
    """Tell whether the target is a whitened polytope of many dimensions, whose paths stay short."""
    return target.whitened and target.kernel == "billiard" and target.dim >= _MANY_DIMENSIONS


def _goal(target: Target, ceiling: Ceiling) -> Array:
    kernel = "reflect" if target.kernel == "bijector" and target.walls else target.kernel
    return namespace(ceiling).minimum(_ACCEPTANCE[kernel], 0.9 * ceiling.rate)


def watch_ceiling(target: Target, ceiling: Ceiling, step: Array, window: Window) -> Ceiling:
    """Lower the ceiling if a step three times smaller has not helped."""
    xp, rate = namespace(ceiling, step, window), window.accuracy
    short = (rate < _goal(target, ceiling)) & (rate > _LEAST_RATE / 2) & (window.divergent < 0.01)
    begun = short & (ceiling.step > 0) & (xp.log(rate) < 0.7 * xp.log(ceiling.rate_then))
    futile = begun & (step < ceiling.step / 3)
    return Ceiling(
        xp.where(futile, rate, xp.maximum(ceiling.rate, rate)),
        xp.where(begun & ~futile, ceiling.step, xp.where(short & ~futile, step, 0)),
        xp.where(begun, ceiling.rate_then, rate),
    )


def stretch(target: Target, ceiling: Ceiling, step: Array, window: Window) -> Array:
    """Return the factor by which the step should change."""
    if is_coasting(target):
        return 0.25 / step
    xp = namespace(ceiling, step, window)
    rate = xp.clip(window.accuracy, 1e-9, 0.999)
    goals = (_goal(target, ceiling), _HIGHEST_GOAL)
    usual, least = (xp.sqrt(xp.log(goal) / xp.log(rate)) for goal in goals)
    factor = xp.clip((_DIVERGENT / xp.maximum(window.divergent, 1e-6)) ** 0.1, least, usual)
    longest = 1.0 if target.is_flat else 1.5  # a flat target accepts any step
    return xp.minimum(xp.clip(factor, 0.15, 2), longest / step)


def _correlation(points: Array, rate: Array) -> Array:
    """Return about the largest correlation that an accepted move leaves in a coordinate."""
    xp, points = namespace(points), points.T.copy()  # (dim, draws, chains)
    jumps, rate = (xp.diff(points, axis=1) ** 2).mean(axis=(1, 2)), xp.maximum(rate, 0.05)
    # Variance within chains, so that separate modes do not make the path grow without end.
    repeats = xp.minimum(1 + 2 * (1 / rate - 1) / DRAWS, 2)
    variances = points.var(axis=1, ddof=1).mean(axis=1) * repeats
    correlations = 1 - jumps / (2 * rate * xp.maximum(variances, 1e-30))
    return 0.5 * (correlations.mean() + correlations.max())


def _path_length(
    target: Target,
    old: Tuning,
    step: Array,
    window: Window,
    white: Array,
    gain: Array,
    funnel: Array,
) -> Array:
    """Lengthen the path until accepted moves leave almost no correlation in the `white` points."""
    xp, rate = namespace(old, step, window), window.acceptance.mean()
    excess = xp.clip(_correlation(white, rate), -0.5, 0.6) - _CORRELATION[target.kernel]
    # Thinned draws can show that a path is too short, but not that it is too long.
    excess = xp.where(old.thin > 1, xp.maximum(excess - 0.3, 0), excess)
    excess = xp.where(rate < _FAIR_RATE, xp.minimum(excess, 0), excess)
    path = old.path_length * xp.exp(xp.sqrt(gain) * excess)
    path = xp.where(window.accuracy < _LEAST_RATE, 0.6 * old.path_length, path)
    if is_coasting(target):
        path = xp.minimum(path, (50 + 20 * target.dim) * old.path_length / window.bounces)
    else:
        widths = xp.where(gain < 1, _LONGEST, _LONGEST / 2)
        path = xp.minimum(path, widths * xp.maximum(white.std(axis=(0, 1)).max(), 1))
    path = xp.minimum(path, ROUNDED_PATH) if is_rounded(target) else path
    most = xp.where(funnel, _MOST_FUNNEL_STEPS, xp.where(gain < 1, _MOST_STEPS, _MOST_STEPS // 8))
    return xp.clip(path, step, step * most)


def _bounce_cap(target: Target, old: Tuning, step: Array, path: Array, window: Window) -> Array:
    """Return a multiple of the bounces that one flight has on average."""
    flight = path if is_coasting(target) else step
    cap = 30 + 5 * window.bounces * flight / old.path_length
    return namespace(cap).minimum(cap, 200 + 100 * target.dim)


def retune(
    target: Target,
    old: Tuning,
    factor: Array | float,
    window: Window,
    white: Array,
    gain: Array,
    funnel: Array,
) -> Tuning:
    """Stretch the step by some of a factor, and fit the path and the cap to it."""
    step = old.step_size * factor ** (1 if is_coasting(target) else gain**0.5)
    path = _path_length(target, old, step, window, white, gain, funnel)
    cap = _bounce_cap(target, old, step, path, window)
    return old._replace(step_size=step, path_length=path, max_bounces=cap)
