"""Balls of the Euclidean norm and of the L1 norm."""

import jax
import jax.numpy as jnp

from jaxreflect.core import checks
from jaxreflect.core.host import rounding
from jaxreflect.core.labels import Labels, labels_of
from jaxreflect.core.numerics import polar, select, sparsely
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.domain import Domain, as_vector
from jaxreflect.domains.geometry import Contact, Convex, Geometry, Wall, along
from jaxreflect.domains.segments import chord_of_ball, first_root
from jaxreflect.errors import DomainError

_MOST_BOUNCES = 32


@pytree
class _Centred(Domain):
    center: Array
    radius: Array
    _labels: Labels = static(default=None, repr=False)

    def __init__(self, center: Numbers, radius: Numbers) -> None:
        size = checks.numbers(radius, "radius", DomainError)
        assign(self, center=as_vector(center, "center"), radius=size, _labels=labels_of(center))
        self.check()

    @property
    def dim(self) -> int:
        return int(self.center.shape[-1])

    def check(self) -> None:
        checks.finite(self.center, "center", DomainError)
        checks.shaped(self.radius, "radius", (), DomainError)
        checks.positive(self.radius, "radius", DomainError)


@pytree
class Ball(_Centred):
    """The points within `radius` of `center`."""

    __init__ = _Centred.__init__

    def geometry(self) -> Geometry:
        return BallGeometry(self.center, self.radius)


@pytree
class L1Ball(_Centred):
    """The points with `sum(abs(x - center)) <= radius`."""

    __init__ = _Centred.__init__

    def geometry(self) -> Geometry:
        return L1BallGeometry(self.center, self.radius)


@pytree
class _CentredGeometry(Geometry):
    center: Array
    radius: Array

    @property
    def dim(self) -> int:
        return int(self.center.shape[-1])

    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius


def in_unit_ball(u: Array) -> Array:
    """Turn `dim + 1` uniform numbers into a uniform point of the unit ball."""
    return polar(jax.lax.erf_inv(2 * u[:-1] - 1))[1] * u[-1] ** (1 / (u.size - 1))


def bounce(excess: Array, width: Array) -> tuple[Array, Array, Array]:
    """Fold an overshoot of `excess` between two parallel walls.

    Returns:
        Whether the last mirror is the opposite wall, the distance left from that last wall,
        and the sum of the depths of all contacts, which is infinite if there are too many.
    """
    extra = jnp.floor(excess * (1 / width))
    opposite = extra != 2 * jnp.floor(0.5 * extra)
    rest, depth = excess - extra * width, (extra + 1) * (excess - 0.5 * extra * width)
    wild = (extra >= _MOST_BOUNCES) & (extra < jnp.inf)
    return (
        opposite,
        jnp.where(wild, jnp.clip(rest, 0, width), rest),
        jnp.where(wild, jnp.inf, depth),
    )


@pytree
class BallGeometry(_CentredGeometry, Convex):
    smooth = True

    def chord(self, x: Array, v: Array) -> tuple[Array, Array]:
        return chord_of_ball(x - self.center, v, self.radius)

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        if not outside:
            return self.inside(y)
        offset, back = y - self.center, x - y
        share = jnp.clip(-jnp.sum(offset * back) * (1 / jnp.sum(back * back)), 0, 1)
        return jnp.sum((offset + share * back) ** 2) > self.radius**2

    def nearest(self, x: Array) -> Contact:
        length, outward = polar(x - self.center)
        return Contact(self.center + self.radius * outward, -outward, length - self.radius)

    def inside(self, x: Array) -> Array:
        return jnp.sum((x - self.center) ** 2) <= self.radius**2

    def fold(self, x: Array) -> tuple[Array, Contact]:
        offset = x - self.center
        # Points deep inside are not moved, so they may be given any length that is safe.
        square = jnp.sum(offset * offset)
        length = jnp.sqrt(jnp.where(square < 0.25 * self.radius**2, 0.25 * self.radius**2, square))
        excess = jnp.where(length < self.radius, 0, length - self.radius)
        # Stay a few roundings short of the wall, so that a test of the norm agrees.
        margin = rounding() * (4 + 2 * jnp.sum(jnp.abs(self.center)) / self.radius)
        short = jax.lax.stop_gradient(1 - jnp.minimum(margin, 0.25))

        def across(_: tuple[Array, Array]) -> tuple[Array, Array]:
            opposite, rest, depth = bounce(excess, 2 * self.radius)
            return short * jnp.where(opposite, rest - self.radius, self.radius - rest), depth

        single: tuple[Array, Array] = (short * (self.radius - excess), excess)
        signed, depth = sparsely(length >= 3 * self.radius, across, single)
        factor = (jnp.where(length < short * self.radius, length, signed) - length) / length
        normal = -offset / length
        return x + factor * offset, Contact(self.center - self.radius * normal, normal, depth)

    def propose(self, u: Array, spread: Array) -> Array:
        return self.center + self.radius * in_unit_ball(u)


@pytree
class L1BallGeometry(_CentredGeometry):
    convex = flat = True

    def clearance(self, x: Array) -> Array:
        return jnp.abs(self.gauge(x).depth)

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        side = -1 if entering else 1
        return first_root(lambda z: side * (jnp.abs(z - self.center).sum() - self.radius), x, y)

    def wall(self, x: Array) -> Wall:
        signs, unit = jnp.where(x < self.center, -1.0, 1.0), self.dim**-0.5
        return lambda z: along(
            z, -unit * signs, unit * (jnp.sum(signs * (z - self.center)) - self.radius)
        )

    def nearest(self, x: Array) -> Contact:
        # Outside, the closest point shrinks every coordinate by the same amount, or to zero.
        face, sizes = self.gauge(x), jnp.abs(x - self.center)
        totals = jnp.cumsum(jnp.sort(sizes)[::-1])
        shrink = jnp.max((totals - self.radius) / jnp.arange(1, self.dim + 1))
        signs = jnp.sign(face.normal)
        distance, normal = polar(signs * jnp.minimum(sizes, shrink))
        point = self.center - signs * jnp.maximum(sizes - shrink, 0)
        return select(shrink > 0, Contact(point, normal, distance), face)

    def propose(self, u: Array, spread: Array) -> Array:
        laplace = jnp.sign(u - 0.5) * jnp.log(2 * jnp.minimum(u, 1 - u))
        return self.center + self.radius * laplace[:-1] / jnp.sum(jnp.abs(laplace))
