"""Noticing a funnel, and setting the throttle that takes chains down its neck.

In a funnel the size of the force differs between chains far more than a Gaussian's would. The
coordinates whose own gradient grows with it are stiff, and take the throttled step. The others,
among them the log of the funnel's width, keep their full step.
"""

from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import namespace, when
from jaxreflect.core.numerics import product
from jaxreflect.core.types import Array
from jaxreflect.kernels.mcmc.hamiltonian import Throttle

_BEGINS, _ENDS = 1.0, 0.5
"""Logs of the factor by which the force's spread exceeds a Gaussian's. The gap stops dithering."""

_SOFT = 0.35
"""A coordinate is soft if its gradient grows as less than this power of the whole force."""

_SPREAD = 0.6
"""Of the jitter in a funnel. A path whose pace halves is then accepted a third of the time."""

_MOST_PACE, _TIMID = 1e4, 1 / 32


class Funnel(NamedTuple):
    """Running means of the evidence.

    Attributes:
        excess: The log of the force's spread over a Gaussian's.
        powers: Of the whole force, as which each coordinate's gradient grows.
    """

    present: Array
    excess: Array
    powers: Array

    @staticmethod
    def unseen(dim: int) -> "Funnel":
        return Funnel(np.array(False), np.zeros(()), np.ones(dim))

    @property
    def suspected(self) -> Array:
        return self.excess > _ENDS

    @property
    def stiff(self) -> Array:
        return ~self.present | (self.powers > _SOFT) | (self.powers <= _SOFT).all()


def _quantiles(forces: Array) -> tuple[Array, Array]:
    """Return the median and the 95% quantile of the squared force, and no less than a wall's."""
    xp, count = namespace(forces), len(forces)
    squares = xp.maximum(xp.sort((forces**2).sum(axis=1)), 0.4 * forces.shape[1])
    return squares[count // 2], squares[int(0.95 * count)]


def watch(old: Funnel, forces: Array, gradients: Array, steady: Array, by_axis: bool) -> Funnel:
    """Add a window's evidence. Chains that are still on their way to the mass give none."""
    xp, (count, dim) = namespace(old, forces), forces.shape
    middle, high = _quantiles(forces)
    variance = 2 / (9 * dim)  # of the cube root of a chi-square, by Wilson and Hilferty
    gaussian = 3 * np.log(1 + 1.645 * variance**0.5 / (1 - variance))
    excess = xp.where(steady, xp.clip(xp.log(high / middle) - gaussian, 0, 2.5), old.excess / 2)
    excess = 0.6 * old.excess + 0.4 * xp.nan_to_num(excess)
    # A funnel takes two coordinates. In one alone, a spread of forces is only a skew.
    present = (excess > xp.where(old.present, _ENDS, _BEGINS)) & (dim > 1)
    if not by_axis:
        return Funnel(present, excess, old.powers)

    def growth(values: Array) -> Array:
        logs = xp.log(xp.abs(values)[order] + 1e-35)
        return logs[-count // 5 :].mean(axis=0) - logs[: count // 2].mean(axis=0)

    sizes = xp.sqrt((forces**2).sum(axis=1))
    order = xp.argsort(sizes)
    powers = xp.clip(xp.nan_to_num(growth(gradients) / growth(sizes), nan=1), -1, 2)
    return Funnel(present, excess, 0.6 * old.powers + 0.4 * powers)


def narrowness(funnel: Funnel, forces: Array) -> Array:
    """Return how much narrower each coordinate is at each point than at a typical one."""
    xp = namespace(funnel, forces)
    squares = (funnel.stiff * forces**2).sum(axis=1, keepdims=True)
    ratios = xp.nan_to_num(xp.sqrt(squares / xp.median(squares)), nan=1)
    return xp.where(funnel.present & funnel.stiff, ratios, 1)


def decouple(funnel: Funnel, scale: Array) -> Array:
    """Drop a metric's correlations between the stiff coordinates and the soft ones."""
    stiff = funnel.stiff

    def separate(scale: Array) -> Array:
        xp = namespace(scale, stiff)
        sizes = xp.abs(scale).max(axis=1, keepdims=True)
        covariance = product(scale / sizes, (scale / sizes).T) * (stiff[:, None] == stiff)
        return sizes * xp.linalg.cholesky(covariance * (1 + 1e-6 * np.eye(len(scale))))

    return scale if scale.ndim == 1 else when(namespace(stiff).any(~stiff), separate, scale)


def throttle(funnel: Funnel, forces: Array) -> Throttle:
    """Return the throttle. Outside a funnel it acts only where the force is quite unusual."""
    xp, stiff, idle = namespace(funnel, forces), funnel.stiff, Throttle.idle(forces.shape[1])
    middle, high = _quantiles(forces)
    # At this force the stiff coordinates swing as fast as the fastest soft one.
    soft = xp.where(stiff, 1, xp.minimum(forces**2, 1e4).mean(axis=0)).max()
    force = xp.where(stiff.all(), xp.where(funnel.present, middle, 4 * high), stiff.sum() * soft)
    return Throttle(
        stiff.astype(forces.dtype),
        xp.maximum(force, xp.where(funnel.present, 0, 25)),
        xp.where(stiff.all(), idle.most, _MOST_PACE),
        xp.where(funnel.present, _SPREAD, idle.spread),
        xp.where(funnel.present, 2, 1) * _TIMID,
    )
