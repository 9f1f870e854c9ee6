"""A linear stand-in for the gradient of a costly density that is close to Gaussian.

Leapfrog keeps volume and is reversible under any force that depends on position alone. Paths may
therefore follow a cheap guide, and stay exact so long as the true density judges their ends. A
posterior from many observations then takes one pass over the data for a path, and not one for each
of its steps.
"""

from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import Array, namespace
from jaxreflect.core.numerics import dot, product
from jaxreflect.engine.fusion import total_work
from jaxreflect.kernels.hamiltonian import State
from jaxreflect.sampling import metric
from jaxreflect.sampling.target import Target

_MOST_DIMENSIONS = 128
_MOST_ERROR = 0.1
"""The mean square error of the force, in units of the metric, that loses about a tenth of moves."""


class Guide(NamedTuple):
    """The force `offset + slope @ x`, and whether it is close enough to be used."""

    offset: Array
    slope: Array
    trusted: Array

    def force(self, x: Array) -> Array:
        return self.offset + dot(self.slope, x)


def is_useful(target: Target, chains: int) -> bool:
    """Tell whether a density costs far more than a guide would, and the chains can fit one."""
    dim = target.chart.dim
    if target.logdensity is None or dim > min(_MOST_DIMENSIONS, chains // 2 - 4):
        return False
    return total_work(target.logdensity.graph.jaxpr) > 1000 + 8 * dim**2


def fit(ensemble: State, scale: Array, earlier: Guide | None = None) -> Guide:
    """Regress an ensemble's gradients on its points.

    The result is trusted if the `earlier` guide, which has not seen these points, predicts them.
    """
    points, _, gradients = ensemble
    xp, dim = namespace(ensemble, scale, earlier), points.shape[1]
    centre, pull = points.mean(axis=0), gradients.mean(axis=0)
    units = metric.inverse(scale if scale.ndim == 2 else xp.diag(scale))
    white = product(points - centre, units.T)
    gram = product(white.T, white)
    gram += (1e-7 * xp.trace(gram) / dim + 1e-30) * np.eye(dim)
    slope = product(xp.linalg.solve(gram, product(white.T, gradients - pull)).T, units)
    offset = pull - product(slope, centre)
    if earlier is None:
        return Guide(offset, slope, np.False_)
    misses = gradients - earlier.offset - product(points, earlier.slope.T)
    misses = product(misses, scale) if scale.ndim == 2 else misses * scale
    trusted = ((misses**2).sum(axis=1).mean() < _MOST_ERROR) & xp.isfinite(slope).all()
    return Guide(offset, slope, trusted)
