"""The closest point of a level set, by Newton's method, differentiated implicitly."""

import functools

import jax
import jax.numpy as jnp

from jaxreflect.core.functions import Function
from jaxreflect.core.host import Array, rounding
from jaxreflect.core.numerics import norm, polar


def linearise(fn: Function, z: Array) -> tuple[Array, Array, Array]:
    """Return `fn(z)`, the length of its gradient, and the inward normal, at any scale of `fn`."""
    value, gradient = jax.value_and_grad(fn)(z)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(gradient)))
    size = jnp.where(size > 0, size, 1)
    length, outward = polar(gradient * (1 / size))
    return value, size * length, -outward


def first_order_distance(value: Array, slope: Array) -> Array:
    """Return `value / slope`, kept finite and of the right sign where the slope vanishes."""
    # Dividing both by the slope first keeps the gradient in range at any scale.
    unit = jax.lax.stop_gradient(slope)
    steep = unit > 1e-15 * jnp.abs(value)
    unit = jnp.where(steep, unit, 1)
    return jnp.where(
        steep, (value / unit) / jnp.where(steep, slope / unit, 1), 1e15 * jnp.sign(value)
    )


def _bend(fn: Function, z: Array, direction: Array) -> Array:
    """Return the second derivative of `fn` along a direction."""
    bend = jnp.sum(direction * jax.jvp(jax.grad(fn), (z,), (direction,))[1])
    return jnp.where(jnp.isfinite(bend), bend, 0)


def _leap(fn: Function, z: Array) -> Array:
    """Move along the normal to the root of a quadratic model: exact for a quadric."""
    value, slope, normal = linearise(fn, z)
    scale = 1 / jnp.maximum(jnp.maximum(slope, jnp.abs(value)), 1e-37)
    value, slope, bend = scale * value, scale * slope, scale * _bend(fn, z, normal)
    square = slope**2 - 2 * value * bend
    mean_slope = jnp.where(square > 0, 0.5 * (slope + jnp.sqrt(square)), slope)
    return z + jnp.where(mean_slope > 0, value / mean_slope, 0) * normal


def _errors(fn: Function, x: Array, z: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Return the distance off the surface, the pull along it, and what goes with them."""
    value, slope, normal = linearise(fn, z)
    depth = jnp.sum((z - x) * normal)
    return jnp.where(slope > 0, value / slope, 0), x - z + depth * normal, depth, normal, slope


def search(fn: Function, x: Array, start: Array, active: Array, limit: int) -> Array:
    """Return a surface point, reached from `start`, whose distance from `x` is locally least."""

    def unsettled(z: Array) -> Array:
        gap, pull, depth, _, _ = _errors(fn, x, z)
        floor = (16 * rounding()) ** 2 * (jnp.sum(z * z) + depth**2)
        return active & ((gap**2 > floor) | (jnp.sum(pull**2) > floor + rounding() * depth**2))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state
        gap, pull, depth, normal, slope = _errors(fn, x, z)
        length, tangent = polar(pull)
        curvature = jnp.where(slope > 0, _bend(fn, z, tangent) / slope, 0)
        # A Newton step along the surface, kept within the range of its quadratic model. It
        # shortens as the count grows, which breaks cycles where the curvature varies fast.
        slide = length / jnp.maximum(1 + depth * curvature, 0.1)
        slide = jnp.minimum(slide, 0.5 / jnp.abs(curvature)) / jnp.maximum(1, count / 8)
        slide = jnp.where(jnp.abs(gap) <= 0.1 * (jnp.abs(depth) + length), slide, 0)
        z = z + slide * tangent + (gap + 0.5 * curvature * slide**2) * normal
        return z, unsettled(z), count + 1

    z = _leap(fn, start)
    state = (z, unsettled(z), 0)
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < limit), improve, state)[0]


def _search_widely(fn: Function, x: Array) -> Array:
    """Search from several starts and keep the closest, or return NaN if none arrives."""
    axes = jnp.eye(min(x.size, 8), x.size)
    directions = jnp.concatenate([0 * axes[:1], axes, -axes]) + 0.01 * jnp.cos(jnp.arange(x.size))

    def attempt(start: Array) -> tuple[Array, Array]:
        z = search(fn, x, start, jnp.array(True), 200)
        value, slope, normal = linearise(fn, z)
        gap = first_order_distance(value, slope)
        arrived = jnp.abs(gap) <= 1e-3 * (norm(z - x) + norm(z))
        return z + gap * normal, jnp.where(arrived, norm(z + gap * normal - x), jnp.inf)

    first, reach = attempt(x)
    points, distances = jax.vmap(attempt)(x + jnp.where(reach < jnp.inf, reach, 1) * directions)
    best = jnp.argmin(distances)
    z = jnp.where(distances[best] < reach * (1 - 8 * rounding()), points[best], first)
    return jnp.where(jnp.minimum(distances[best], reach) < jnp.inf, z, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def closest_point(near: bool, fn: Function, x: Array, active: Array) -> Array:
    """Return the point of `fn = 0` closest to `x`, where `active` is 1. Elsewhere return `x`.

    If `near`, the point is taken to be close to the surface, and one search is enough.
    """
    z = search(fn, x, x, active > 0, 40) if near else _search_widely(fn, x)
    return jnp.where(active > 0, z, x)


@closest_point.defjvp
def _closest_point_jvp(
    near: bool, args: tuple[Function, Array, Array], tangents: tuple[Function, Array, Array]
) -> tuple[Array, Array]:
    fn, x, active = args
    z = closest_point(near, *args)
    _, _, depth, normal, slope = _errors(fn, x, z)
    scale = jnp.where((active > 0) & (slope > 0), 1 / jnp.where(slope > 0, slope, 1), 0)

    def conditions(fn: Function, x: Array, z: Array) -> Array:
        value, gradient = jax.value_and_grad(fn)(z)
        return jnp.append(z - x + depth * scale * gradient, -scale * value)

    # The unknowns are z and the multiplier. The ridge keeps the medial axis finite.
    bending = jax.jacfwd(conditions, 2)(fn, x, z)[:-1] + rounding() * jnp.eye(x.size)
    matrix = jnp.block([[bending, -normal[:, None]], [normal[None], jnp.zeros((1, 1))]])
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, jnp.eye(x.size + 1))
    _, change = jax.jvp(lambda fn, x: conditions(fn, x, z), args[:2], tangents[:2])
    return z, -jnp.linalg.solve(matrix, change)[:-1]
