"""The second-order walk: a weak Taylor step that shrinks near the wall."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxreflect.core import bits
from jaxreflect.core.numerics import norm
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Geometry, onto_hull
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.folding import Reflection, Visit
from jaxreflect.kernels.sde.mirror import reflect, wrap
from jaxreflect.tracing.functions import Constant


def increment(sde: ReflectedSDE, t: Array, x: Array, noise: Array, signs: Array, h: Array) -> Array:
    """Return a step of weak local order 3 for the equation without reflection.

    This is the weak Taylor scheme of Milstein and Talay. `noise` matches a normal's first five
    moments. `signs` are ±1: they stand in for the Lévy areas, and they estimate the generator's
    second-order term from one directional derivative, with an error of the same order.
    """

    def drift(t: Array, x: Array) -> Array:
        return sde._tangent(jnp.broadcast_to(sde.drift(t, x), x.shape))

    def kick(t: Array, x: Array) -> Array:
        return sde._scale(t, x, noise)

    def slope(f: Callable[[Array, Array], Array], x: Array, v: Array) -> Array:
        return jax.jvp(lambda y: f(t, y), (x,), (v,))[1]

    def generator(f: Callable[[Array, Array], Array]) -> Array:
        bend = slope(lambda _, y: slope(f, y, probe), x, probe)
        return jax.jvp(f, (t, x), (jnp.ones_like(t), drift(t, x)))[1] + 0.5 * bend

    probe, root = sde._scale(t, x, signs), jnp.sqrt(h)
    move = root * kick(t, x) + h * drift(t, x) + 0.5 * h**2 * generator(drift)
    move += 0.5 * h * root * (slope(drift, x, kick(t, x)) + generator(kick))
    if isinstance(sde.diffusion, Constant):
        return move

    def iterated(i: Array) -> Array:
        index = jnp.arange(x.size)
        areas = jnp.where(i < index, -1, 1) * jnp.sum(signs * (index == i)) * signs
        integrals = 0.5 * (jnp.sum(noise * (index == i)) * noise - areas)
        column = sde._scale(t, x, (index == i).astype(x.dtype))
        return slope(lambda s, y: sde._scale(s, y, integrals), x, column)

    return move + h * jax.vmap(iterated)(jnp.arange(x.size)).sum(axis=0)


def step_size(
    sde: ReflectedSDE, domain: Geometry, t: Array, x: Array, h: Array, least: Array
) -> Array:
    """Return the largest step in `[least, h]` whose outcomes all stay within a thin layer (θ).

    The layer is as deep as the noise of the least step can reach.
    """
    sigma = sde.diffusion(t, x)
    rows = jnp.abs(sigma).sum(axis=1) if sigma.ndim == 2 else jnp.broadcast_to(sigma, x.shape)
    reach, speed = 3**0.5 * norm(rows), norm(jnp.broadcast_to(sde.drift(t, x), x.shape))
    room = jnp.maximum(-domain.contact(x, outside=False).depth, 0) + reach * jnp.sqrt(least)
    room = jnp.minimum(room, 2 * (reach * jnp.sqrt(h) + speed * h))
    # Solve reach * sqrt(step) + speed * step = room.
    divisor = reach + norm(jnp.stack([reach, 2 * jnp.sqrt(speed * room + 1e-30)]))
    return jnp.clip((2 * room / divisor) ** 2, least, h)


def advance(
    sde: ReflectedSDE,
    domain: Geometry,
    t: Array,
    x: Array,
    words: Array,
    h: Array,
    visit: Visit | None = None,
    visits: Tree = None,
) -> tuple[Array, Reflection]:
    """Take one step of a size that `step_size` allows, with a random word for each coordinate."""
    noise, signs = map(jnp.asarray, (bits.three_point(words), bits.sign(words & 1 != 0)))
    trial = onto_hull(domain, x + increment(sde, t, x, noise, signs, h))
    return wrap(domain, *reflect(sde, domain, t, x, trial, visit, visits))
