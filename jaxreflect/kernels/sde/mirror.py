"""The mirror walk of Leimkuhler, Sharma and Tretyakov: a weak Euler step, reflected."""

import functools

import jax.numpy as jnp

from jaxreflect.core.pytree import replace
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Numbers, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Contact, Geometry, onto_hull
from jaxreflect.kernels.sde import corners, exits, fading, interfaces
from jaxreflect.kernels.sde.equation import ReflectedSDE, bind
from jaxreflect.kernels.sde.folding import Reflection, Visit, fold
from jaxreflect.tracing.functions import reads_point

__all__ = ["step"]


@entry_point
def step(
    sde: ReflectedSDE, domain: Domain, t: Numbers, x: Numbers, noise: Numbers, h: Numbers
) -> tuple[Array, Reflection]:
    """Take one weak Euler step and mirror it back into the domain. The weak order is 1.

    The trial point is X' = X + hb + √h σξ. If it lies at depth r outside, the new point is
    X' + 2rν, and local time grows by 2r. A step that would pass through a wall is mirrored in it.
    `rf.mirror_walk` has this step with a key, walls that absorb, and a list of its contacts.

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
    bound = bind(sde, geometry, domain)
    bound._refuse_interfaces("mirror.step", "use rf.mirror_walk")
    # A lone step cannot survey the walls beforehand, so it looks at each one that it meets.
    bound = replace(bound, _fades=reads_point(bound.diffusion))
    time, start, size = (jnp.asarray(value, float) for value in (t, domain._align(x, "x"), h))
    return advance(bound, geometry, time, geometry.wrap(start), jnp.asarray(noise), size)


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
    absorber: exits.Absorber | None = None,
    active: Array | bool = True,
    uniforms: Array | None = None,
) -> tuple[Array, Reflection]:
    """Take a `step` with a bound equation, and pass each contact to `visit`.

    With an `absorber`, a chain that is not `active` stays where it is. `uniforms` has a number
    for any interfaces, and then one for an absorber that collects no weights.
    """
    kick: Array
    centre, kick = x + h * sde.drift(t, x), jnp.sqrt(h) * sde._scale(t, x, noise)
    if sde._fades:
        kick = fading.cut(functools.partial(sde._sigma, t), domain, x, centre, kick)
    kicks = [kick, -kick]
    if sde._has_interfaces:
        assert sde._medium is not None and uniforms is not None
        *kicks, crossed = interfaces.cross(sde._medium.properties, domain, x, kick, uniforms[0])
        # A drift from one material would be far too strong, or too weak, in the next.
        landing = jnp.where(crossed, domain.wrap(x + kicks[0]), x)
        centre = x + h * sde.drift(t, landing)
    trial, opposite = (onto_hull(domain, centre + kick) for kick in kicks)
    if absorber is None:
        return wrap(domain, *reflect(sde, domain, t, x, trial, visit, visits))

    own = None if uniforms is None or absorber.collect is not None else uniforms[-1]
    taken = exits.absorb(absorber, domain, sde._heading(t), x, (trial, opposite), own, active)
    active = (taken.chance < 1) & active
    new, wall = reflect(
        sde, domain, t, x, jnp.where(active, trial, x), visit, visits, active=active
    )
    new = jnp.where(active, new, x if own is None else jnp.where(taken.chance > 0, taken.gains, x))
    local_time = jnp.where(active, wall.local_time, 0)
    return wrap(domain, new, wall._replace(local_time=local_time, absorbed=taken))


def reflect(
    sde: ReflectedSDE,
    domain: Geometry,
    t: Array,
    x: Array,
    trial: Array,
    visit: Visit | None = None,
    visits: Tree = None,
    *,
    segment: bool = True,
    active: Array | bool = True,
) -> tuple[Array, Reflection]:
    """Fold a trial point into the domain, along the equation's direction of reflection."""

    def within_cell(visits: Tree, contact: Contact, heading: Array) -> Tree:
        assert visit is not None
        return visit(visits, contact._replace(point=domain.wrap(contact.point)), heading)

    seen = None if visit is None else within_cell
    options: dict[str, Tree] = {"active": active, "continuous": sde._differentiated}
    if sde._faces is not None:
        return corners.fold(sde._faces, domain, x, trial, seen, visits, **options)
    return fold(domain, x, trial, sde._heading(t), seen, visits, segment=segment, **options)


def wrap(domain: Geometry, x: Array, wall: Reflection) -> tuple[Array, Reflection]:
    """Bring the end of a step into the periodic cell, if there is one."""
    if domain.cell is None:
        return x, wall
    return domain.wrap(x), wall._replace(turns=domain.cell.turns(x))
