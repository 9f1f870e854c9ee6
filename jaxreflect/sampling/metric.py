"""Estimating a metric from an ensemble of points and the gradients there.

Concrete arrays are handled by NumPy, so that an eager warm-up compiles none of this.
"""

from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import Array, namespace
from jaxreflect.core.numerics import product


def centred(values: Array) -> tuple[Array, Array]:
    """Return the columns' centre, and the deviations from it with outliers pulled in."""
    rows = values.T.copy()  # NumPy reduces contiguous rows much faster
    for _ in range(3):
        centre = rows.mean(axis=-1, keepdims=True)
        limit = 6 * abs(rows - centre).mean(axis=-1, keepdims=True)
        rows = rows.clip(centre - limit, centre + limit)
    return centre[..., 0], (rows - centre).T


def inverse(scale: Array) -> Array:
    """Invert a diagonal or a triangular scale, whose rows may differ in size by any factor."""
    if scale.ndim == 1:
        return 1 / scale
    sizes = abs(scale).max(axis=1)
    return namespace(scale).linalg.inv(scale / sizes[:, None]) / sizes


def whiten(scale: Array, points: Array) -> Array:
    """Express vectors, along the last axis, in units of a scale."""
    if scale.ndim == 1:
        return points / scale
    return product(points.reshape(-1, len(scale)), inverse(scale).T).reshape(points.shape)


def _cholesky(matrix: Array) -> Array:
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


class Shape(NamedTuple):
    """A proposed metric, in units of the current one, and how far it is from that one."""

    covariance: Array
    change: Array


def propose(scale: Array, deviations: Array, gradients: Array | None, trust: Array) -> Shape:
    """Return the metric that an ensemble suggests.

    This is its covariance, but narrowed wherever the gradients show the target to be more curved:
    to the geometric mean of that covariance and the gradients' inverse covariance. For a Gaussian
    that is close to the truth however widely the ensemble is spread.

    Args:
        scale: The current scale.
        deviations: Whitened and centred points, of shape `(n, dim)`.
        gradients: Of the log density at some of the points, or `None`.
        trust: From 0 to 1: how much of the ensemble's correlations to believe.
    """
    xp, dense = namespace(scale, deviations, gradients), scale.ndim == 2
    sd = xp.sqrt((deviations**2).mean(axis=0).clip(1e-4, 1e4))
    if gradients is not None:
        _, gradients = centred(product(gradients, scale) if dense else gradients * scale)
    if not dense:
        curvature = 0 if gradients is None else ((gradients * sd) ** 2).mean(axis=0)
        variance = sd**2 / xp.sqrt(xp.clip(0.5 * curvature, 1, 1e20))
        return Shape(variance, abs(xp.log(variance)).max())

    unit = deviations / sd
    correlation = xp.where(np.eye(len(sd)) == 1, 1, trust * product(unit.T, unit) / len(unit))
    root = sd[:, None] * _cholesky(correlation)
    if gradients is not None:
        pulls = xp.nan_to_num(product(gradients, root))
        size = xp.maximum(abs(pulls).max(), 1)  # keeps the squares in range
        curvatures, axes = xp.linalg.eigh(product((pulls / size).T, pulls / size) / len(pulls))
        curvatures = xp.maximum(curvatures, 1e-5 * curvatures[-1])  # smaller ones are rounding
        root = product(root, axes) / xp.sqrt(xp.maximum(size * xp.sqrt(0.5 * curvatures), 1))
    covariance = product(root, root.T)
    covariance += 1e-5 * xp.diag(xp.diag(covariance))
    return Shape(covariance, abs(xp.log(xp.diag(covariance))).max())


def blend(scale: Array, shape: Shape, gain: Array) -> Array:
    """Move a scale part of the way to a proposed metric. Keep it if the proposal is not finite."""
    xp = namespace(scale, shape, gain)
    if scale.ndim == 1:
        new = scale * xp.sqrt(1 - gain + gain * shape.covariance)
    else:
        new = product(scale, _cholesky((1 - gain) * np.eye(len(scale)) + gain * shape.covariance))
    return xp.where(xp.isfinite(new).all(), new, scale)
