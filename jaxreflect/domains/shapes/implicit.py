"""Domains given by a user's function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, checks
from jaxreflect.core.functions import capture
from jaxreflect.core.host import Array, evaluate, show
from jaxreflect.core.numerics import FAR, norm, polar
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.domains.domain import Contact, Domain, Wall, along
from jaxreflect.domains.search.closest import askew, closest_point, first_order_distance, linearise
from jaxreflect.domains.shapes.box import as_bounds, check_bounds
from jaxreflect.errors import DomainError

_PROBES = 128


@pytree
class _Implicit(Domain):
    fn: Any
    bounds: Any
    size: int = static()

    def __init__(self, fn: Any, dim: int, *, bounds: Any = None) -> None:
        dim = checks.count(dim, "dim")
        if bounds is not None:
            if not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise DomainError(f"bounds is {bounds!r:.80}; pass a pair (lower, upper)")
            lower, upper = as_bounds(*bounds)
            if lower.size != 1:
                checks.shaped(lower, "each of bounds", (dim,), DomainError)
            check_bounds(lower, upper)
            bounds = (lower + np.zeros(dim), upper + np.zeros(dim))
        fn = capture(fn, "fn", dim, shapes=[()], lasting=True)
        assign(self, fn=fn, bounds=bounds, size=dim)
        self._check()
        if bounds is not None and (leak := evaluate(_leak, self)) is not None and leak[0]:
            raise DomainError(
                f"bounds do not enclose the set: fn is negative at {show(leak[1])}; widen them, "
                "or cut the set with `& rf.Box(lower, upper)`"
            )

    @property
    def dim(self) -> int:
        return self.size

    def _check(self) -> None:
        for constant in self.fn.constants:
            if constant.dtype.kind == "f":
                checks.finite(abs(constant).clip(max=FAR), "an array in fn", DomainError)

    def _bounds(self) -> tuple[Array, Array]:
        if self.bounds is None:
            return super()._bounds()
        return jnp.maximum(self.bounds[0], -FAR), jnp.minimum(self.bounds[1], FAR)

    def _inside(self, x: Array) -> Array:
        return self.fn(x) <= 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.fn!r}, {self.dim})"


def _probes(domain: Domain) -> tuple[Array, Array]:
    chains = np.arange(_PROBES, dtype=np.uint32)
    u = bits.uniform(bits.words(np.zeros(2, np.uint32), chains, domain.dim + 1)).T
    return jax.vmap(lambda u: domain._propose(u, jnp.ones(())))(u), u[:, -1]


@jax.jit
def _leak(domain: _Implicit) -> tuple[Array, Array]:
    """Look for a point of the set just beyond its bounds."""
    (lower, upper), (points, u) = domain._bounds(), _probes(domain)
    margin = 0.01 * jnp.where(upper - lower < FAR, upper - lower, 1)
    beyond = jnp.where(u[:, None] < 0.5, lower - margin, upper + margin)
    moved = jnp.arange(_PROBES)[:, None] % domain.dim == jnp.arange(domain.dim)
    points = jnp.where(moved, beyond, points)
    leaks = (jax.vmap(domain.fn)(points) < 0) & (jnp.abs(points) < 0.5 * FAR).all(axis=1)
    return leaks.any(), points[jnp.argmax(leaks)]


@jax.jit
def _slopes(domain: _Implicit) -> Array:
    """Return the length of the gradient at points near the wall, or NaN where none was found."""

    def approach(_: int, z: Array) -> Array:
        value, slope, normal = linearise(domain.fn, z)
        return z + jnp.where(slope > 0, value / slope, 0) * normal

    starts, _ = _probes(domain)
    points = jax.vmap(lambda z: jax.lax.fori_loop(0, 30, approach, z))(starts)
    reach = jnp.nanmedian(norm(points - jnp.nanmedian(points, axis=0)))
    reach = jnp.where(reach > 0, reach, jnp.nanmedian(norm(points - starts)))

    def slope_outside(z: Array) -> Array:
        slope = linearise(domain.fn, z - 0.05 * reach * linearise(domain.fn, z)[2])[1]
        return jnp.where(slope > 0, slope, jnp.nan)

    return jax.vmap(slope_outside)(points)


@pytree
class SDF(_Implicit):
    """The points where a signed distance function is at most zero.

    Arrays that `fn` closes over become leaves of the domain, and can be differentiated.

    Args:
        fn: Maps one point to its distance from the surface, negative inside.
        dim: The length of a point.
        bounds: A pair `(lower, upper)` that encloses the set. It guides the search for
            starting points, and does not cut the set.
    """

    __init__ = _Implicit.__init__
    __repr__ = _Implicit.__repr__
    _smooth = True

    def _check(self) -> None:
        super()._check()
        slopes = evaluate(_slopes, self)
        if slopes is None:
            return
        slopes = slopes[np.isfinite(slopes)]
        wrong = slopes[np.abs(slopes - 1) > 0.02]
        if wrong.size > 0.25 * slopes.size:
            raise DomainError(
                f"fn is not a signed distance: near the wall its gradient has length "
                f"{np.median(wrong):.3g}, not 1; use rf.LevelSet(fn, dim), which takes any scale"
            )

    def _wall(self, x: Array) -> Wall:
        def wall(z: Array) -> Contact:
            value, _, normal = linearise(self.fn, z)
            return along(z, normal, value)

        return wall

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        # A user's formula often has a NaN gradient inside, which would poison a backward pass.
        return self._gauge(jnp.where(self._inside(x) == outside, x + 1e3 * askew(self.dim), x))

    def _nearest(self, x: Array) -> Contact:
        def wall(z: Array) -> Contact:
            value, slope, normal = linearise(self.fn, z)
            step = 1e-3 * (jnp.abs(value) + 0.1 * norm(z)) + 1e-12
            near = z + step * 1e-1 * askew(self.dim)
            rise = jax.vmap(lambda e: self.fn(near + step * e) - self.fn(near - step * e))
            fallback = -polar(jax.lax.stop_gradient(rise(jnp.eye(self.dim)) / step))[1]
            return along(z, jnp.where(slope > 0, normal, fallback), value)

        # For a true distance the first move is exact. More are for the max or min of several.
        first = wall(x)
        point = jax.lax.fori_loop(0, 8, lambda _, z: wall(z).point, first.point)
        return first._replace(point=point)


@pytree
class LevelSet(_Implicit):
    """The points where a smooth function, of any scale, is at most zero.

    Arrays that `fn` closes over become leaves of the domain, and can be differentiated.

    Args:
        fn: Maps one point to a number that is negative inside.
        dim: The length of a point.
        bounds: A pair `(lower, upper)` that encloses the set. It guides the search for
            starting points, and does not cut the set.
    """

    __init__ = _Implicit.__init__
    __repr__ = _Implicit.__repr__

    def _wall(self, x: Array) -> Wall:
        def wall(z: Array) -> Contact:
            value, slope, normal = linearise(self.fn, z)
            return along(z, normal, first_order_distance(value, slope))

        return wall

    def _nearest(self, x: Array) -> Contact:
        z, normal = closest_point(False, self.fn, x, jnp.ones(()))
        return Contact(z, normal, jnp.sum((z - x) * normal))

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        z, normal = closest_point(True, self.fn, x, (self._inside(x) != outside).astype(x.dtype))
        return Contact(z, normal, jnp.sum((z - x) * normal))
