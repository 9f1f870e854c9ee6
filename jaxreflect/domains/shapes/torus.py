"""The solid torus."""

from typing import Any

import jax.numpy as jnp

from jaxreflect.core import checks
from jaxreflect.core.host import Array, known
from jaxreflect.core.numerics import polar
from jaxreflect.core.pytree import assign, pytree
from jaxreflect.domains.domain import Contact, Domain
from jaxreflect.errors import DomainError


@pytree
class Torus(Domain):
    """The points within `minor_radius` of a circle of `major_radius` about the third axis."""

    major_radius: Any
    minor_radius: Any

    _smooth = True

    def __post_init__(self) -> None:
        assign(self, **{k: checks.numbers(v, k, DomainError) for k, v in vars(self).items()})
        self._check()

    @property
    def dim(self) -> int:
        return 3

    def _check(self) -> None:
        for name, radius in vars(self).items():
            checks.shaped(radius, name, (), DomainError)
            checks.positive(radius, name, DomainError)
        values = known(self)
        if values is not None and values.minor_radius >= values.major_radius:
            raise DomainError(
                f"minor_radius is {values.minor_radius:.6g}, so the tube crosses itself; "
                f"pass less than major_radius, {values.major_radius:.6g}"
            )

    def _bounds(self) -> tuple[Array, Array]:
        reach = self.minor_radius + self.major_radius * jnp.array([1, 1, 0])
        return -reach, reach

    def _nearest(self, x: Array) -> Contact:
        _, spoke = polar(x * jnp.array([1, 1, 0]))
        length, outward = polar(x - self.major_radius * spoke)
        # On the core circle every direction across the tube is as good: take the spoke.
        outward = jnp.where(length > 1e-5 * self.minor_radius, outward, spoke)
        point = self.major_radius * spoke + self.minor_radius * outward
        return Contact(point, -outward, length - self.minor_radius)
