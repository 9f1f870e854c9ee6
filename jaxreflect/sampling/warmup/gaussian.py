"""Finding the mass in a polytope of many dimensions, where walls stop nearly every uphill step.

Presolve's Gaussian fit is continued with the density's own gradient and curvature. For a Gaussian
likelihood that is as good as the fit to the uniform distribution. Warm-up mends what it gets wrong.
"""

import functools

import numpy as np

from jaxreflect.core.host import eagerly
from jaxreflect.core.pytree import replace
from jaxreflect.domains.charts import Affine
from jaxreflect.domains.polytopes import rounding
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.polytopes.rounding import Frame
from jaxreflect.sampling import probe
from jaxreflect.sampling.distribution import Distribution, inner_points
from jaxreflect.sampling.target import Target, build

_LEAST_DIMENSIONS = 16
"""In fewer, the initial ensemble does well, and it also finds separate modes."""

_USABLE = 1.0
"""The error of a fit that is still a better start than the initial ensemble would find."""


def _bend(target: Target, walls: Facets, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Take differences of the gradient along a frame's axes, going half way to the walls."""
    centre, axes = frame
    slack = np.asarray(walls.limits - walls.rows @ centre)
    steps = 0.5 / np.maximum((np.abs(walls.rows @ axes) / slack[:, None]).max(axis=0), 0.5)
    offsets = (axes * steps).T
    points = centre + np.r_[offsets, -offsets, np.zeros((1, len(centre)))]
    values, gradients = probe.in_box(replace(target, box_walls=None), points)
    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
        raise FloatingPointError
    ahead, behind, middle = np.split(gradients @ axes, [len(centre), 2 * len(centre)])
    hessian = (behind - ahead) / (2 * steps[:, None])
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    felt = curvatures > 1e-3
    return middle[0], (directions[:, felt] * np.sqrt(curvatures[felt])).T


@eagerly
def fitted(distribution: Distribution) -> Distribution | None:
    """Return a distribution in coordinates that whiten it, if they can be found so."""
    target, prepared = distribution.frame, distribution.prepared
    chart, walls = target.outer, target.box_walls
    if not (
        isinstance(chart, Affine) and isinstance(walls, Facets) and isinstance(prepared, Facets)
    ):
        return None
    if target.dim < _LEAST_DIMENSIONS or isinstance(target.logdensity, probe.Underivable):
        return None
    if prepared.open_direction is not None:
        return None
    room = np.array([np.full(len(walls.limits), np.inf), walls.limits])
    start, bend = (
        Frame(np.zeros(target.dim), np.eye(target.dim)),
        functools.partial(_bend, target, walls),
    )
    try:
        with np.errstate(all="ignore"):
            fit = rounding.fit_gaussian(np.asarray(walls.rows), room, start, lambda: None, bend)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    if not fit.error < _USABLE:
        return None
    chart = chart.after(*fit.frame)
    target = build(target.logdensity, distribution.domain, prepared, target.kernel, chart)
    target = replace(target, whitened=True)
    points = inner_points(target)
    if points is None or not np.isfinite(probe.density_at(target.logdensity, points)[0]).all():
        return None
    return distribution._replace(frame=target, points=points)
