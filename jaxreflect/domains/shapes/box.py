"""Boxes with sides along the axes."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import Array, known, namespace, show
from jaxreflect.core.numerics import FAR, first_largest, polar, select
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.domains.charts import Chart, Intervals
from jaxreflect.domains.domain import Contact, Domain, Wall, along, as_vector
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.shapes.ball import bounce
from jaxreflect.errors import DomainError, EmptyDomainError


def check_bounds(lower: Array, upper: Array, *, may_touch: bool = False) -> None:
    """Refuse NaN, and a lower bound that is not below its upper bound."""
    values = known((lower, upper))
    if values is None:
        return
    lower, upper = map(np.asarray, values)
    for name, bound in (("lower", lower), ("upper", upper)):
        if np.isnan(bound).any():
            raise DomainError(f"{name} contains NaN: {show(bound)}; use ±inf for no bound")
    wrong = (lower > upper) | ((lower == upper) & (np.isinf(lower) | (not may_touch)))
    if wrong.any():
        i = int(np.argmax(wrong))
        remedy = "swap them" if lower[i] > upper[i] else "to fix a coordinate, use rf.Polytope"
        raise EmptyDomainError(
            f"lower[{i}] = {lower[i]:.6g} is not below upper[{i}] = {upper[i]:.6g}; {remedy}"
        )


def _is_number(value: Any) -> bool:
    return not isinstance(value, list | tuple) and np.ndim(value) == 0


def _disagree(lower: Array, upper: Array) -> DomainError:
    return DomainError(
        f"lower has shape {lower.shape} and upper has shape {upper.shape}; make them agree"
    )


def as_bounds(lower: Any, upper: Any) -> tuple[Array, Array]:
    """Return two vectors of one length. A number stands for every coordinate."""
    single = _is_number(lower) or _is_number(upper)
    lower, upper = as_vector(lower, "lower"), as_vector(upper, "upper")
    if lower.shape != upper.shape and not single:
        raise _disagree(lower, upper)
    zeros = np.zeros(max(lower.size, upper.size))
    return lower + zeros, upper + zeros


@pytree
class Box(Domain):
    """The points with `lower <= x <= upper`. Bounds may be infinite, and numbers broadcast.

    Bounds may have any shape. A sampled parameter then has that shape, and elsewhere a point is
    the flattened array.
    """

    lower: Any
    upper: Any
    _shape: tuple[int, ...] = static(init=False, repr=False)
    """Of the bounds as they were given, and so of a named parameter on this box."""

    _flat = True

    def __post_init__(self) -> None:
        lower, upper = (
            checks.numbers(getattr(self, n), n, DomainError) for n in ("lower", "upper")
        )
        shape = max(lower.shape, upper.shape, key=lambda shape: (len(shape), math.prod(shape)))
        if len(shape) > 1:
            try:
                shape = np.broadcast_shapes(lower.shape, upper.shape)
            except ValueError:
                raise _disagree(lower, upper) from None
            lower, upper = (namespace(x).broadcast_to(x, shape).ravel() for x in (lower, upper))
        lower, upper = as_bounds(lower, upper)
        assign(self, lower=lower, upper=upper, _shape=shape)
        self._check()

    @staticmethod
    def _joined(boxes: Sequence["Box"]) -> "Box":
        """Return the product of some boxes."""
        xp = namespace(boxes)
        return Box(*(xp.concatenate([getattr(b, n) for b in boxes]) for n in ("lower", "upper")))

    @property
    def dim(self) -> int:
        return int(self.lower.shape[-1])

    def _check(self) -> None:
        check_bounds(self.lower, self.upper)

    def _bounds(self) -> tuple[Array, Array]:
        xp = namespace(self)
        return xp.maximum(self.lower, -FAR), xp.minimum(self.upper, FAR)

    def _inside(self, x: Array) -> Array:
        return jnp.all((x >= self.lower) & (x <= self.upper))

    def _face(self, x: Array) -> tuple[Array, Array]:
        """Return the inward normal of the face that `x` violates most, and that face's bounds."""
        lower, upper = self._bounds()
        low = lower - x > x - upper
        chosen = first_largest(jnp.where(low, lower - x, x - upper))
        return jnp.where(chosen, jnp.where(low, 1.0, -1.0), 0), jnp.where(low, lower, upper)

    def _wall(self, x: Array) -> Wall:
        normal, bound = self._face(x)
        return lambda z: along(z, normal, jnp.sum(normal * (bound - z)))

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        normal, bound = self._face(x)
        point = jnp.where(normal != 0, bound, self._mirror(x)[0])
        return Contact(point, normal, jnp.sum(normal * (bound - x)))

    def _nearest(self, x: Array) -> Contact:
        point = jnp.clip(x, *self._bounds())
        distance, normal = polar(point - x)
        return select(distance > 0, Contact(point, normal, distance), self._contact(x))

    def _mirror(self, x: Array) -> tuple[Array, Array, Array]:
        """Fold each coordinate. Also return its summed depth, and whether it ends up reversed."""
        lower, upper = self._bounds()
        low, high = x < lower, x > upper
        excess = jnp.where(low, lower - x, jnp.where(high, x - upper, 0))
        opposite, rest, depth = bounce(excess, upper - lower)
        folded = jnp.clip(jnp.where(low != opposite, lower + rest, upper - rest), lower, upper)
        return jnp.where(low | high, folded, x), depth, (low | high) & ~opposite

    def _fold(self, x: Array, once: bool = False) -> tuple[Array, Contact]:
        folded, depths, _ = self._mirror(x)
        depth = jnp.sum(depths + 0 * x)  # NaN unless x is finite
        return folded, self._contact(x)._replace(depth=depth)

    def _split(self) -> tuple[LinearSystem, None]:
        return LinearSystem.of_bounds(self.lower, self.upper), None

    def _bijection(self) -> tuple[Chart, None]:
        return Intervals.between(*self._bounds()), None
