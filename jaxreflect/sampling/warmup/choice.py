"""Which kernel `"auto"` takes: first by the domain and its walls, and then by what it measured."""

import numpy as np

from jaxreflect.core.host import eagerly, is_traced
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.charting import without_walls
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.polytope import Polytope
from jaxreflect.sampling import probe
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import guide, mixing
from jaxreflect.sampling.warmup.tuner import LEAST_CHAINS, Progress

_MOST_WALLS = 512
_SLOW_STEPS = 10
"""Leapfrog steps for one draw, beyond which other coordinates may be worth a compilation."""

_CLEAR_GAP, _NARROW_GAP = 3.0, 1.2
"""Between groups of chains, in their widths. The second counts once thinning has been tried."""

_BENT, _GUIDABLE = 1.5, 0.1
"""Misfits above which a bijector's steps are short, and below which a guide can be trusted."""


def with_singularity(target: Target, point: Array) -> Target:
    """Note whether the density blows up at a wall that the chart removes, looking from a point.

    As a wall recedes to infinity, a bounded density falls off at least as fast as `exp(-|u|)`.
    """
    if target.logdensity is None or target.kernel != "bijector":
        return target
    if is_traced(target, point):  # to continue the density is right in any case, if a little slower
        return replace(target, singular=not isinstance(target.logdensity, probe.Underivable))
    reach = np.stack(target.reach())
    sides, axes = np.nonzero(np.abs(reach) < FAR)
    sides, axes = (x[:: -(-len(x) // _MOST_WALLS) or 1] for x in (sides, axes))
    if not axes.size:
        return target
    rows = np.arange(len(axes))
    points = np.tile(point, (len(axes), 1))
    points[rows, axes] = reach[sides, axes]
    _, values, gradients = probe.value_and_grad(replace(target, box_walls=None), points)
    slopes = gradients[rows, axes] * (2 * sides - 1)
    singular = np.isfinite(values) & (slopes > -0.95) & (slopes != 0)
    return replace(target, singular=bool(singular.any()))


def _plain(distribution: Distribution) -> str:
    """Return the kernel that stays in the user's own coordinates."""
    return "billiard" if distribution.domain.is_polytope and not distribution.far else "reflect"


def _misfit(target: Target, points: Array) -> float:
    """Return how far the density is from a Gaussian among some of the user's points.

    This is the error of the trapezoid rule for the change of the log density between two of them,
    which no linear map of the coordinates alters. Dimensions add to it like independent errors.
    """
    u, values, gradients = probe.value_and_grad(target, probe.from_user(target, points))
    rises = 0.5 * (np.diff(u, axis=0) * (gradients[1:] + gradients[:-1])).sum(axis=1)
    errors = np.nan_to_num(np.abs(np.diff(values) - rises), nan=np.inf)
    return float(np.median(errors)) / target.dim**0.5


@eagerly
def _is_bent(distribution: Distribution, frame: Target, points: Array, least: float) -> bool:
    """Tell whether the bijector spoils a density that is close to Gaussian without it."""
    if frame.singular or not frame.bends or isinstance(frame.logdensity, probe.Underivable):
        return False
    guided = guide.is_useful(frame, LEAST_CHAINS)
    if (bent := _misfit(frame, points)) < (_GUIDABLE if guided else least):
        return False
    plain = _misfit(distribution.target("reflect"), points)
    return plain < bent / 3 and plain < (_GUIDABLE if bent < least else _BENT)


def first_kernel(distribution: Distribution, frame: Target, points: Array) -> str:
    """Return the kernel to try first, given the frame about the mass and some points in it."""
    if distribution.logdensity is None:
        found = (
            None
            if isinstance(distribution.domain, Box | Polytope)
            else without_walls(distribution.domain)
        )
        return "bijector" if found and found[1] is None else _plain(distribution)
    suits = frame.kernel == "bijector" and (frame.box_walls is None or frame.singular)
    if suits and not _is_bent(distribution, frame, points, _BENT):
        return "bijector"
    return _plain(distribution)


def better_kernel(
    distribution: Distribution, target: Target, now: Progress, points: Array
) -> str | None:
    """Return another kernel, if this one is slow for a reason that the other would remove.

    A bijector bends the correlations of a density that is close to Gaussian. Without one, a funnel
    ends in a wall, and all its coordinates must slow down together.
    """
    if not distribution.frame.bends:
        return None
    steps = now.tuning.thin * now.tuning.path_length / now.tuning.step_size
    slow = not now.settled or steps >= _SLOW_STEPS
    if target.kernel != "bijector":
        return "bijector" if now.funnel.present or (slow and now.funnel.suspected) else None
    return (
        _plain(distribution) if slow and _is_bent(distribution, target, points, _BENT / 3) else None
    )


def has_modes(now: Progress) -> bool:
    """Tell whether the chains fall into groups. A funnel's seem to, until they are thinned."""
    patient = (now.settled or now.checks == 1 or now.funnel.present) and not now.hopeless
    lone = bool(now.settled or now.hopeless or not now.funnel.present)
    gap = _CLEAR_GAP if patient else _NARROW_GAP
    return mixing.are_grouped(now.recent, now.tuning.scale, gap, lone)
