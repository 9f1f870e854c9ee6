"""A linear stand-in for the gradient of a density that is costly, or that has no derivative.

Leapfrog keeps volume and is reversible under any force that depends on position alone. Paths may
therefore follow a cheap guide, and stay exact so long as the true density judges their ends. A
posterior from many observations then takes one pass over the data for a path, and not one for each
of its steps.
"""

import numpy as np

from jaxreflect.core.host import namespace
from jaxreflect.core.numerics import product
from jaxreflect.core.types import Array
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import SurrogateGradient, Tuning
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import metric

_MOST_ERROR = 0.1
"""The mean square error of the force, in units of the metric, that loses about a tenth of moves."""


def is_useful(target: Target, points: int) -> bool:
    """Tell whether a density costs far more than a guide would, and so many points can fit one."""
    if isinstance(target.logdensity, probe.Underivable):
        return True
    fits = target.dim <= min(metric.ALWAYS_DENSE, points // 2 - 4)
    return fits and probe.work(target.logdensity) > 1000 + 8 * target.dim**2


def _as_matrix(scale: Array) -> Array:
    return scale if scale.ndim == 2 else namespace(scale).diag(scale)


def regress(points: Array, gradients: Array, scale: Array) -> SurrogateGradient:
    """Return the linear force that is closest to the gradients at some points."""
    xp, dim = namespace(points, gradients, scale), points.shape[1]
    centre, pull = points.mean(axis=0), gradients.mean(axis=0)
    units = metric.inverse(_as_matrix(scale))
    white = product(points - centre, units.T)
    gram = product(white.T, white)
    gram += (1e-7 * xp.trace(gram) / dim + 1e-30) * np.eye(dim)
    slope = product(xp.linalg.solve(gram, product(white.T, gradients - pull)).T, units)
    return SurrogateGradient(pull - product(slope, centre), slope, np.array(False))


def error(guide: SurrogateGradient, points: Array, gradients: Array, scale: Array) -> Array:
    """Return the mean square error of a guide's force, in units of a scale."""
    misses = gradients - guide.offset - product(points, guide.slope.T)
    return (metric.pulls(scale, misses) ** 2).sum(axis=1).mean()


def fit(
    points: Array, gradients: Array, scale: Array, earlier: SurrogateGradient | None
) -> SurrogateGradient:
    """Fit a guide, which is trusted if the `earlier` one predicted these fresh gradients."""
    guide = regress(points, gradients, scale)
    if earlier is None:
        return guide
    finite = namespace(guide).isfinite(guide.slope).all()
    return guide._replace(trusted=(error(earlier, points, gradients, scale) < _MOST_ERROR) & finite)


def from_moments(centre: Array, scale: Array) -> SurrogateGradient:
    """Return the force of a Gaussian, for a density that has no gradient to fit."""
    units = metric.inverse(_as_matrix(scale))
    slope = -product(units.T, units)
    return SurrogateGradient(-product(slope, centre), slope, np.array(True))


def learn(
    target: Target, tuning: Tuning, centre: Array, points: Array, gradients: Array
) -> SurrogateGradient:
    """Return the guide for the chains as they now are."""
    if isinstance(target.logdensity, probe.Underivable):
        return from_moments(centre, tuning.scale)
    return fit(points, gradients, tuning.scale, tuning.guide)
