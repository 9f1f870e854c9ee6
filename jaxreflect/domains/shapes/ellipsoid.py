"""Ellipsoids with axes along the coordinates."""

import jax
import jax.numpy as jnp

from jaxreflect.core import checks
from jaxreflect.core.host import rounding
from jaxreflect.core.labels import Axis, Labels
from jaxreflect.core.numerics import polar
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.domain import Domain, as_vector
from jaxreflect.domains.geometry import Contact, Convex, Geometry, Wall, along
from jaxreflect.domains.segments import chord_of_ball
from jaxreflect.domains.shapes.ball import in_unit_ball
from jaxreflect.errors import DomainError


def _newton(shift: Array, weights: Array, gaps: Array) -> Array:
    """Improve the root of `1 / norm(weights / (gaps + shift)) = 1`.

    The left side is concave and nearly linear, so from below the steps rise to the root fast.
    """
    ratios = weights / (gaps + shift)
    square = jnp.sum(ratios**2)
    return shift + (jnp.sqrt(square) - 1) * square / jnp.sum(ratios**2 / (gaps + shift))


@pytree
class Ellipsoid(Domain):
    """The points with `norm((x - center) / semi_axes) <= 1`. Use `rotate` to tilt it."""

    center: Array
    semi_axes: Array
    _labels: Labels = static(default=None, repr=False)

    def __init__(self, center: Numbers, semi_axes: Numbers) -> None:
        axis = Axis()
        for name, value in (("center", center), ("semi_axes", semi_axes)):
            assign(self, **{name: as_vector(axis.align(value, name), name)})
        assign(self, _labels=axis.labels)
        self.check()

    @property
    def dim(self) -> int:
        return int(self.center.shape[-1])

    def check(self) -> None:
        checks.finite(self.center, "center", DomainError)
        checks.shaped(self.semi_axes, "semi_axes", self.center.shape, DomainError)
        checks.positive(self.semi_axes, "semi_axes", DomainError)

    def geometry(self) -> Geometry:
        return EllipsoidGeometry(self.center, self.semi_axes)


@pytree
class EllipsoidGeometry(Convex):
    center: Array
    semi_axes: Array

    @property
    def dim(self) -> int:
        return int(self.center.shape[-1])

    def chord(self, x: Array, v: Array) -> tuple[Array, Array]:
        return chord_of_ball((x - self.center) / self.semi_axes, v / self.semi_axes, 1.0)

    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.semi_axes, self.center + self.semi_axes

    def inside(self, x: Array) -> Array:
        return jnp.sum(((x - self.center) / self.semi_axes) ** 2) <= 1

    def wall(self, x: Array) -> Wall:
        def wall(z: Array) -> Contact:
            length, direction = polar((z - self.center) / self.semi_axes)
            slope, outward = polar(direction / self.semi_axes)
            return along(z, -outward, (length - 1) / slope)

        return wall

    def nearest(self, x: Array) -> Contact:
        # With a Lagrange multiplier t, the closest point is a² y / (a² + t). Solve for
        # shift = t + min(a²), in units of the shortest axis.
        unit = jax.lax.stop_gradient(jnp.min(self.semi_axes))
        axes, y = self.semi_axes / unit, (x - self.center) / unit
        # On a plane of symmetry there may be two closest points: lean to one side.
        lean = jnp.where(jnp.abs(y) < rounding(), rounding() - y, 0)
        y += jax.lax.stop_gradient(lean)
        weights, gaps = axes * y, axes**2 - 1
        fixed = jax.lax.stop_gradient((weights, gaps))

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return _newton(state[0], *fixed), state[0], state[2] + 1

        def unsettled(state: tuple[Array, Array, Array]) -> Array:
            return (state[0] > state[1] * (1 + rounding() ** 0.5)) & (state[2] < 64)

        start = jnp.max(jnp.abs(fixed[0]) - fixed[1])
        first: tuple[Array, Array, Array] = (start, 0 * start, jnp.zeros((), int))
        shift, _, _ = jax.lax.while_loop(unsettled, improve, first)
        shift = _newton(shift, weights, gaps)  # at the root, this step carries the derivative
        pull = y / (gaps + shift)
        length, outward = polar(pull)
        return Contact(self.center + unit * axes**2 * pull, -outward, unit * (shift - 1) * length)

    def contact(self, x: Array, outside: bool = True) -> Contact:
        # Points on the other side do not matter. Put them where the solver stops at once.
        idle = self.center + self.semi_axes * self.dim**-0.5
        return self.nearest(jnp.where(self.inside(x) == outside, idle, x))

    def propose(self, u: Array, spread: Array) -> Array:
        return self.center + self.semi_axes * in_unit_ball(u)
