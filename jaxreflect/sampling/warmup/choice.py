"""Which kernel `"auto"` takes: first by the domain and its walls, and then by what it measured."""

import numpy as np

from jaxreflect.core.host import Array, is_traced, known
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import replace
from jaxreflect.domains.box import Box
from jaxreflect.domains.polytope import Polytope, without_walls
from jaxreflect.sampling import probe
from jaxreflect.sampling.posed import Posed
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import guide, metric
from jaxreflect.sampling.warmup.tuner import Options, Progress

_MOST_WALLS = 512
_SLOW_STEPS = 10
"""Leapfrog steps for one draw, beyond which other coordinates may be worth a compilation."""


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
    _, values, gradients = probe.look(replace(target, box_walls=None), points)
    slopes = gradients[rows, axes] * (2 * sides - 1)
    singular = np.isfinite(values) & (slopes > -0.95) & (slopes != 0)
    return replace(target, singular=bool(singular.any()))


def _plain(posed: Posed, options: Options) -> str:
    """Return the kernel that stays in the user's own coordinates."""
    return "billiard" if options.billiards and posed.domain._split()[1] is None else "reflect"


def first_kernel(posed: Posed, options: Options, frame: Target) -> str:
    """Return the kernel to try first. `frame` knows whether it is singular."""
    if posed.logdensity is None:
        found = None if isinstance(posed.domain, Box | Polytope) else without_walls(posed.domain)
        return "bijector" if found and found[1] is None else _plain(posed, options)
    if frame.kernel == "bijector" and (frame.box_walls is None or frame.singular):
        return "bijector"
    return _plain(posed, options)


def _misfit(target: Target, points: Array) -> float:
    """Return how far from linear the force is at some of the user's points, for each coordinate."""
    u = probe.from_user(target, points)
    deviations, gradients = u - u.mean(axis=0), probe.look(target, u).logdensity_grad
    scale = metric.propose(deviations, None, 1 - 1e-9, dense=True)
    if not np.isfinite(scale).all():
        return np.inf
    return float(guide.error(guide.regress(u, gradients, scale), u, gradients, scale)) / target.dim


def better_kernel(posed: Posed, options: Options, target: Target, now: Progress) -> str | None:
    """Return another kernel, if this one is slow for a reason that the other would remove.

    A bijector bends the correlations of a density that is close to Gaussian. Without one, a funnel
    ends in a wall, and all its coordinates must slow down together.
    """
    if posed.frame.kernel != "bijector" or known(now) is None:
        return None
    if target.kernel != "bijector":
        return "bijector" if now.funnel.present else None
    steps = now.tuning.thin * now.tuning.path_length / now.tuning.step_size
    blind = isinstance(target.logdensity, probe.Underivable)
    bends = target.box is not None or target.dim != target.outer.size
    if (now.settled and steps < _SLOW_STEPS) or target.singular or blind or not bends:
        return None
    if target.dim > metric.MOST_DENSE // 2:
        return None
    draws = now.recent[:, ::-1, :-1].swapaxes(0, 1).reshape(-1, target.dim)[: 256 + 4 * target.dim]
    points, other = probe.to_user(target, draws), _plain(posed, options)
    return (
        other
        if _misfit(posed.target(other), points) < min(_misfit(target, points) / 3, 3)
        else None
    )
