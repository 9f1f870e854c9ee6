"""Warning of a function that gets wrapped positions, but was written for the whole space."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import known
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.errors import warn
from jaxreflect.kernels.sde.unwrapping import asks_unwrapped
from jaxreflect.paths.features import are_inside
from jaxreflect.paths.problem import Problem, surface_points
from jaxreflect.tracing.functions import Function, reads_point

_POINTS, _TIMES = 32, 64
_MOST_AXES = 16

_GAP = 2.0**-9
"""Between the points that give a slope, as a share of the period."""

_PLACES = np.r_[_GAP, 2 * _GAP, 1 - _GAP, 1 - 2 * _GAP, 0.17, 0.43, 0.71, 1.17, 1.43, 1.71]
"""Along an axis, in periods: two beside each face, three within, and those three a period on."""

_MISMATCH = 0.01
"""The least difference between opposite faces that matters, beside a function's range."""

ON_THE_WALL = ("robin", "flux", "dirichlet", "boundary")


@jax.jit
def _values(function: Tree, times: Array, points: Array) -> jax.Array:
    """Return all results, with axes for the times, the points and the entries."""

    def at(t: Array, x: Array) -> jax.Array:
        timed = not isinstance(function, Function) or len(function.graph.jaxpr.invars) == 2
        results = function(t, x) if timed else function(x)
        return jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, jax.tree.leaves(results))])

    return jax.lax.map(lambda t: jax.vmap(at, (None, 0))(t, points), times)


def _breaks(values: Array) -> Array:
    """Tell for each line through the cell whether a slope runs into its faces and breaks there.

    A function that is constant beside the faces, such as a table of voxels, describes the cell.
    """
    low, above, high, below, *rest = np.moveaxis(np.asarray(values, float), 2, 0)
    within, beyond = np.stack(rest[:3]), np.stack(rest[3:])
    seen = np.stack([low, high, *within])
    extent = np.ptp(seen, axis=(0, 2), keepdims=True)[0]
    least = _MISMATCH * extent + 1e-5 * np.abs(seen).max(axis=0)
    rises, falls = above - low, high - below
    jump = np.abs(low - high) > least + 4 * (np.abs(rises) + np.abs(falls))
    kink = (np.abs(rises - falls) > 100 * _GAP * least) & (rises * falls <= 0)
    repeats = (np.abs(beyond - within) <= least).all(axis=0)
    return np.asarray(((jump | kink) & (rises != 0) & (falls != 0) & ~repeats).any(axis=(0, 2)))


def _lines(domain: Geometry, axis: int, on_wall: bool) -> tuple[Array, Array]:
    """Return lines of points along an axis, and whether paths can cross the faces on each."""
    assert domain.cell is not None
    lower, period = domain.cell.lower[axis], domain.cell.periods[axis]
    starts = np.array(overview(domain).points[:_POINTS])
    starts[:, axis] = lower + _GAP * period
    open_ = compute(are_inside, domain, starts)
    if on_wall:
        feet = np.array(compute(surface_points, domain, starts)[0])
        open_ = open_ & (np.abs(feet[:, axis] - starts[:, axis]) < 8 * _GAP * period)
        starts = np.where(open_[:, None], feet, starts)
    lines = np.repeat(starts[:, None], len(_PLACES), axis=1)
    lines[:, :, axis] = lower + _PLACES * period
    return lines, open_


def _broken_axis(function: object, domain: Geometry, times: Array, on_wall: bool) -> int | None:
    """Return a periodic axis along which a function that gets wrapped positions does not repeat."""
    reads = reads_point(function) or reads_point(getattr(function, "logdensity", None))
    if not reads or asks_unwrapped(function) or (values := known((function, times))) is None:
        return None
    assert domain.cell is not None
    for axis in domain.cell.axes[:_MOST_AXES]:
        lines, open_ = _lines(domain, axis, on_wall)
        found = compute(_values, values[0], values[1][:_TIMES], lines.reshape(-1, domain.dim))
        with np.errstate(invalid="ignore"):
            if (_breaks(found.reshape(len(found), *lines.shape[:2], -1)) & open_).any():
                return axis
    return None


def check_periodic(
    problem: Problem, functions: Mapping[str, object], times: Array, *, may_unwrap: bool = True
) -> None:
    """Warn if the equation or a job's captured function is seen not to repeat with the cell."""
    if (domain := known(problem.domain)) is None or domain.cell is None:
        return
    own, medium = problem.material | problem.coefficients, problem.sde._medium
    if medium is None and hasattr(own["drift"], "logdensity"):
        own = {"the gradient of logdensity": own["drift"]}
    for name, function in (own | dict(functions)).items():
        if (axis := _broken_axis(function, domain, times, name in ON_THE_WALL)) is None:
            continue
        is_plain = name in functions or (medium is None and name in problem.coefficients)
        remedy = (
            f"To count every turn, pass rf.unwrapped({name}). " if may_unwrap and is_plain else ""
        )
        warn(
            f"{name} is not periodic in x[{axis}], but it is given positions that are wrapped into "
            f"the cell, whose period is {domain.cell.periods[axis]:.6g}. {remedy}If it is meant to "
            "repeat in each cell, take x modulo the period within it"
        )
        if not is_plain:  # the equation's other coefficients are made from this one
            return
