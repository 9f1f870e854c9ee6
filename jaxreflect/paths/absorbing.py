"""The `absorbing` argument: checking it, and finding the step that its patches need."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import known
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.errors import warn
from jaxreflect.kernels.sde.exits import absorbs
from jaxreflect.paths.features import smallest_patch
from jaxreflect.paths.obstacles import obstacle_radius
from jaxreflect.paths.problem import Problem
from jaxreflect.tracing.functions import Captured, Constant, Function, capture
from jaxreflect.tracing.gradients import refuse_gradient

Region: TypeAlias = bool | Callable[[jax.Array], jax.Array | bool] | None
"""All of the wall, none of it, or a test of one of its points."""

NO_GRADIENT = (
    "a path is absorbed or not, so a gradient through the walk would miss what moves its exit. The "
    "solvers have such gradients for absorbing=True in a convex domain, and always those in "
    "source, potential and the data. Otherwise take a central difference"
)

_STEPS_IN_A_RADIUS = 4
"""Deviations of a step, in the radius of a patch."""

_STEPS_IN_AN_OBSTACLE = 14
"""The same for an obstacle. A sphere misses about the square of 1 in this many of its exits."""


def check_region(absorbing: object, dim: int) -> Captured | None:
    """Return a function that is positive where the wall absorbs, or `None` if nowhere."""
    if absorbing is None or isinstance(absorbing, bool | np.bool_):
        return Constant(np.ones(())) if absorbing else None
    if not callable(absorbing):
        raise TypeError(
            f"absorbing is {absorbing!r:.80}; pass True, or a function of a point of the wall "
            "such as lambda z: z[0] <= 0"
        )
    region = capture(absorbing, "absorbing", dim, shapes=[()])
    point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
    if (kind := jax.eval_shape(lambda z: jnp.asarray(absorbing(z)), point).dtype).kind == "f":
        raise TypeError(
            f"absorbing returns a {kind}; return True where the wall absorbs, as with "
            "lambda z: z[0] <= 0"
        )
    return refuse_gradient(region, NO_GRADIENT)


@jax.jit
def _marked(region: Function, domain: Geometry, walls: Contact, length: Array) -> Array:
    return jax.vmap(lambda wall: absorbs(region, domain, wall, length))(walls)


def with_patches(
    problem: Problem,
    region: Captured | None,
    stiff: Callable[[Array], Array] | None = None,
) -> Problem:
    """Limit a problem's step by the walls that absorb, and by any that `stiff` marks."""
    whole = not isinstance(region, Function) and stiff is None
    if whole and (region is None or problem.domain.convex):
        return problem
    if (values := known((problem.domain, region))) is None:
        return problem
    domain, test = values

    def marks(walls: Contact, length: float) -> Array:
        found = np.full(len(walls.depth), test is not None)
        if isinstance(test, Function):
            found = np.asarray(compute(_marked, test, domain, walls, length))
        return found if stiff is None else found | stiff(walls.point)

    radii = {"patch": (smallest_patch(domain, marks), _STEPS_IN_A_RADIUS)}
    if not domain.convex and domain.dim > 1 and domain.hull is None:
        starts = None if problem.uniform else known(problem.starts)
        radii["obstacle"] = obstacle_radius(domain, starts, marks), _STEPS_IN_AN_OBSTACLE
    lengths = {
        name: radius / steps for name, (radius, steps) in radii.items() if radius is not None
    }
    if not lengths and isinstance(region, Function):
        warn(
            "absorbing is false at every point of the wall that was tried; check it, and if its "
            "patch is tiny, pass a step_size whose steps are a quarter of its radius"
        )
    return problem._replace(lengths=problem.lengths | lengths)
