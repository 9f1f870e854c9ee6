"""Estimating a metric from an ensemble of points and the gradients there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreflect.core.host import Array
from jaxreflect.core.numerics import dot


def centred(values: Array) -> tuple[Array, Array]:
    """Return the columns' centre, and the deviations from it with outliers pulled in."""
    for _ in range(3):
        centre = values.mean(axis=0)
        limit = 6 * jnp.abs(values - centre).mean(axis=0)
        values = jnp.clip(values, centre - limit, centre + limit)
    return centre, values - centre


def whiten(scale: Array, points: Array) -> Array:
    """Express vectors, along the last axis, in units of a lower triangular or diagonal scale."""
    if scale.ndim == 1:
        return points / scale

    # Forward substitution by hand: LAPACK's would leave BLAS threads spinning on our cores.
    def substitute(i: Array, inverse: Array) -> Array:
        return inverse.at[i].set(
            ((jnp.arange(len(scale)) == i) - dot(scale[i], inverse)) / scale[i, i]
        )

    return dot(points, jax.lax.fori_loop(0, len(scale), substitute, jnp.zeros_like(scale)).T)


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
    dense = scale.ndim == 2
    sd = jnp.sqrt(jnp.clip(jnp.mean(deviations**2, axis=0), 1e-4, 1e4))
    if gradients is not None:
        _, gradients = centred(dot(gradients, scale) if dense else gradients * scale)
    if not dense:
        curvature = 0 if gradients is None else jnp.mean((gradients * sd) ** 2, axis=0)
        variance = sd**2 / jnp.sqrt(jnp.clip(0.5 * curvature, 1, 1e20))
        return Shape(variance, jnp.max(jnp.abs(jnp.log(variance))))

    eye, unit = jnp.eye(len(sd)), deviations / sd
    correlation = jnp.where(eye == 1, 1, trust * dot(unit.T, unit) / len(unit))
    root = sd[:, None] * jnp.linalg.cholesky(correlation)
    if gradients is not None:
        pulls = dot(gradients, root)
        size = jnp.maximum(jnp.max(jnp.abs(pulls)), 1)  # keeps the squares in range
        curvatures, axes = jnp.linalg.eigh(dot((pulls / size).T, pulls / size) / len(pulls))
        curvatures = jnp.maximum(curvatures, 1e-5 * curvatures[-1])  # smaller ones are rounding
        root = dot(root, axes) / jnp.sqrt(jnp.maximum(size * jnp.sqrt(0.5 * curvatures), 1))
    covariance = dot(root, root.T)
    covariance += 1e-5 * jnp.diag(jnp.diag(covariance))
    return Shape(covariance, jnp.max(jnp.abs(jnp.log(jnp.diag(covariance)))))


def blend(scale: Array, shape: Shape, gain: Array) -> Array:
    """Move a scale part of the way to a proposed metric. Keep it if the proposal is not finite."""
    if scale.ndim == 1:
        new = scale * jnp.sqrt(1 - gain + gain * shape.covariance)
    else:
        mixed = (1 - gain) * jnp.eye(len(scale)) + gain * shape.covariance
        new = dot(scale, jnp.linalg.cholesky(mixed))
    return jnp.where(jnp.isfinite(new).all(), new, scale)
