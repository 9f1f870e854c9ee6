"""The mirror walk of Leimkuhler, Sharma and Tretyakov: a weak Euler step, reflected."""

import jax.numpy as jnp
from jax import Array

from jaxreflect.core.host import Tree
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry, onto_hull
from jaxreflect.kernels.folding import Reflection, Visit, fold, fold_once
from jaxreflect.kernels.sde import ReflectedSDE, bind

__all__ = ["step"]


@entry_point
def step(
    sde: ReflectedSDE, domain: Domain, t: Numbers, x: Numbers, noise: Numbers, h: Numbers
) -> tuple[Array, Reflection]:
    """Take one weak Euler step and mirror it back into the domain. The weak order is 1.

    The trial point is X' = X + hb + √h σξ. If it lies at depth r outside, the new point is
    X' + 2rν, and local time grows by 2r. A step that would pass through a wall is mirrored in it.

    Args:
        sde: The equation.
        domain: Where the walk lives.
        t: The time before the step.
        x: One point inside the domain.
        noise: One bounded, symmetric variate of unit variance for each coordinate (ξ).
        h: The step size.

    Returns:
        The new point, which is never outside, and what happened at the wall.
    """
    geometry = domain.geometry()
    time, start, size = (jnp.asarray(value, float) for value in (t, x, h))
    return advance(bind(sde, geometry), geometry, time, start, jnp.asarray(noise), size)


def advance(
    sde: ReflectedSDE,
    domain: Geometry,
    t: Array,
    x: Array,
    noise: Array,
    h: Array,
    visit: Visit | None = None,
    visits: Tree = None,
    *,
    optimistic: bool = False,
) -> tuple[Array, Reflection]:
    """Take a `step` with a bound equation, and pass each contact to `visit`.

    `optimistic` is for normal reflection in a smooth domain. The new point is then NaN unless one
    mirror was enough.
    """
    trial = x + h * sde.drift(t, x) + jnp.sqrt(h) * sde._scale(t, x, noise)
    if optimistic:
        return fold_once(domain, x, onto_hull(domain, trial), visit, visits)
    return fold(domain, x, onto_hull(domain, trial), sde._heading(t), visit, visits)
