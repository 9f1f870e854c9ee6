"""Ellipsoids with axes along the coordinates."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxreflect.core import checks
from jaxreflect.core.host import Array, rounding
from jaxreflect.core.numerics import polar
from jaxreflect.core.pytree import assign, pytree
from jaxreflect.domains.domain import Contact, Domain, Wall, along, as_vector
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

    center: Any
    semi_axes: Any

    def __post_init__(self) -> None:
        center, axes = as_vector(self.center, "center"), as_vector(self.semi_axes, "semi_axes")
        assign(self, center=center, semi_axes=axes)
        self._check()

    @property
    def dim(self) -> int:
        return int(self.center.shape[-1])

    def _check(self) -> None:
        checks.finite(self.center, "center", DomainError)
        checks.shaped(self.semi_axes, "semi_axes", self.center.shape, DomainError)
        checks.positive(self.semi_axes, "semi_axes", DomainError)

    def _bounds(self) -> tuple[Array, Array]:
        return self.center - self.semi_axes, self.center + self.semi_axes

    def _inside(self, x: Array) -> Array:
        return jnp.sum(((x - self.center) / self.semi_axes) ** 2) <= 1

    def _wall(self, x: Array) -> Wall:
        def wall(z: Array) -> Contact:
            length, direction = polar((z - self.center) / self.semi_axes)
            slope, outward = polar(direction / self.semi_axes)
            return along(z, -outward, (length - 1) / slope)

        return wall

    def _nearest(self, x: Array) -> Contact:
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
        shift, _, _ = jax.lax.while_loop(unsettled, improve, (start, 0 * start, 0))
        shift = _newton(shift, weights, gaps)  # at the root, this step carries the derivative
        pull = y / (gaps + shift)
        length, outward = polar(pull)
        return Contact(self.center + unit * axes**2 * pull, -outward, unit * (shift - 1) * length)

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        # Points on the other side do not matter. Put them where the solver stops at once.
        idle = self.center + self.semi_axes * self.dim**-0.5
        return self._nearest(jnp.where(self._inside(x) == outside, idle, x))

    def _propose(self, u: Array, spread: Array) -> Array:
        return self.center + self.semi_axes * in_unit_ball(u)
