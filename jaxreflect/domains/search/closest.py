"""The closest point of a level set, by Newton's method, differentiated implicitly."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import jaxreflect_any_chain, norm, polar, select
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.functions import Function


def askew(dim: int) -> Array:
    """Return a direction that lies on no plane of symmetry."""
    return np.cos(1.0 + np.arange(dim))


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


class _Foot(NamedTuple):
    """A point near the surface, with its distance off it, and the gradient's length there."""

    point: Array
    normal: Array
    gap: Array
    slope: Array

    @staticmethod
    def at(fn: Function, z: Array) -> "_Foot":
        value, slope, normal = linearise(fn, z)
        return _Foot(z, normal, jnp.where(slope > 0, value / slope, 0), slope)

    def towards(self, x: Array) -> tuple[Array, Array]:
        """Return the depth of `x` along the normal, and its pull along the surface."""
        depth = jnp.sum((self.point - x) * self.normal)
        return depth, x - self.point + depth * self.normal


def _leap(fn: Function, x: Array) -> _Foot:
    """Move along the normal to the root of a quadratic model: exact for a sphere.

    Every contact takes this step, so it has no guards. Where it fails, it gives NaN.
    """
    value, gradient = jax.value_and_grad(fn)(x)
    unit = 1 / jnp.max(jnp.abs(gradient))
    value, gradient = unit * value, unit * gradient
    rise, bend = jnp.sum(gradient**2), unit * jax.jvp(jax.grad(fn), (x,), (gradient,))[1]
    square = rise**2 - 2 * value * jnp.sum(gradient * bend)
    z = x - 2 * value / (rise + jnp.sqrt(jnp.where(square > 0, square, rise**2))) * gradient
    value, gradient = jax.value_and_grad(fn)(z)
    inverse = unit * jax.lax.rsqrt(jnp.sum((unit * gradient) ** 2))
    return _Foot(z, -inverse * gradient, inverse * value, 1 / inverse)


def _search(fn: Function, x: Array, start: Array, active: Array, limit: int) -> _Foot:
    """Return a surface point, reached from `start`, whose distance from `x` is locally least."""

    def unsettled(foot: _Foot) -> Array:
        depth, pull = foot.towards(x)
        floor = (16 * rounding()) ** 2 * (jnp.sum(foot.point**2) + depth**2)
        settled = (foot.gap**2 <= floor) & (jnp.sum(pull**2) <= floor + rounding() * depth**2)
        return active & ~(settled & (floor < jnp.inf))

    def improve(state: tuple[_Foot, Array, Array]) -> tuple[_Foot, Array, Array]:
        foot, going, count = state
        (z, normal, gap, slope), (depth, pull) = foot, foot.towards(x)
        length, tangent = polar(pull)
        curvature = jnp.where(slope > 0, _bend(fn, z, tangent) / slope, 0)
        # A Newton step along the surface, kept within the range of its quadratic model. It
        # shortens as the count grows, which breaks cycles where the curvature varies fast.
        slide = length / jnp.maximum(1 + depth * curvature, 0.1)
        slide = jnp.minimum(slide, 0.5 / jnp.abs(curvature)) / jnp.maximum(1, count / 8)
        slide = jnp.where(jnp.abs(gap) <= 0.1 * (jnp.abs(depth) + length), slide, 0)
        moved = z + slide * tangent + (gap + 0.5 * curvature * slide**2) * normal
        moved = jnp.where(jnp.isfinite(moved).all(), moved, start)
        foot = select(going, _Foot.at(fn, moved), foot)
        return foot, going & unsettled(foot), count + 1

    def searching(state: tuple[_Foot, Array, Array]) -> Array:
        return jaxreflect_any_chain(state[1]) & (state[2] < limit)

    foot = _leap(fn, start)
    first: tuple[_Foot, Array, Array] = (foot, unsettled(foot), jnp.zeros((), int))
    return jax.lax.while_loop(searching, improve, first)[0]


def _search_widely(fn: Function, x: Array) -> Array:
    """Search from several starts and keep the closest, or return NaN if none arrives."""
    axes = jnp.eye(min(x.size, 8), x.size)
    directions = jnp.concatenate([0 * axes[:1], axes, -axes]) + 0.01 * jnp.cos(jnp.arange(x.size))

    def attempt(start: Array) -> tuple[Array, Array]:
        z = _search(fn, x, start, jnp.array(True), 200).point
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
def closest_point(near: bool, fn: Function, x: Array, active: Array) -> tuple[Array, Array]:
    """Return the point of `fn = 0` closest to `x`, and the inward normal there.

    If `near`, the point is taken to be close to the surface, and one search is enough. Where
    `active` is 0 there is no search, and the result is `x` and some unit vector.
    """
    if near:
        foot = _search(fn, x, x, active > 0, 40)
        return select(active > 0, (foot.point, foot.normal), (x, jnp.full_like(x, x.size**-0.5)))
    foot = _Foot.at(fn, _search_widely(fn, x))
    # At a point with no gradient, such as the tip of a cone, face along the way from x.
    side = jnp.where(fn(x) <= 0, -1, 1)
    return foot.point, jnp.where(foot.slope > 0, foot.normal, side * polar(foot.point - x)[1])


@closest_point.defjvp
@entry_point
def _closest_point_jvp(
    near: bool, args: tuple[Function, Array, Array], tangents: tuple[Function, Array, Array]
) -> Tree:
    fn, x, active = args
    result = closest_point(near, *args)
    # Move idle points off any centre of symmetry, where a norm has a NaN gradient.
    foot = _Foot.at(fn, jnp.where(active > 0, result[0], x + 1e-6 * askew(x.size)))
    (z, normal, _, slope), (depth, _) = foot, foot.towards(x)
    scale = jnp.where((active > 0) & (slope > 0), 1 / jnp.where(slope > 0, slope, 1), 0)

    def conditions(fn: Function, x: Array, z: Array) -> Array:
        value, gradient = jax.value_and_grad(fn)(z)
        return jnp.append(z - x + depth * scale * gradient, -scale * value)

    # The unknowns are z and the multiplier. The ridge keeps the medial axis finite.
    bending = jax.jacfwd(conditions, 2)(fn, x, z)[:-1] + rounding() * jnp.eye(x.size)
    matrix = jnp.block([[bending, -normal[:, None]], [normal[None], jnp.zeros((1, 1))]])
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, jnp.eye(x.size + 1))
    _, change = jax.jvp(lambda fn, x: conditions(fn, x, z), args[:2], tangents[:2])
    shift = -jnp.linalg.solve(matrix, change)[:-1]
    _, (_, _, turn) = jax.jvp(linearise, (fn, z), (tangents[0], shift))
    return result, (shift, turn)
