"""Domains given by a user's function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import evaluate
from jaxreflect.core import bits, checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import show
from jaxreflect.core.labels import Axis, Labels
from jaxreflect.core.numerics import FAR, if_needed, norm, polar, select
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Contact, Geometry, Wall, along
from jaxreflect.domains.search.closest import askew, closest_point, first_order_distance, linearise
from jaxreflect.domains.segments import first_root, trace_spheres
from jaxreflect.domains.shapes.box import as_bounds, check_bounds
from jaxreflect.errors import DomainError
from jaxreflect.tracing.functions import Function, capture

_PROBES = 128

_STRIDE = 1 / 8
"""The longest stretch of a segment that is judged by its ends, in a search for a crossing."""

_GRAZING = 0.9
"""The cosine between two normals, above which they are taken to be of one wall."""


@pytree
class _Implicit(Domain):
    fn: Function
    bounds: tuple[Array, Array] | None
    size: int = static()
    _labels: Labels = static(default=None, repr=False)

    def __init__(
        self,
        fn: Callable[[Array], Numbers],
        dim: int,
        *,
        bounds: tuple[Numbers, Numbers] | None = None,
    ) -> None:
        dim, axis = checks.count(dim, "dim"), Axis()
        if bounds is not None:
            if not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise DomainError(f"bounds is {bounds!r:.80}; pass a pair (lower, upper)")
            lower, upper = as_bounds(*axis.align(tuple(bounds), "bounds"))
            if lower.size != 1:
                checks.shaped(lower, "each of bounds", (dim,), DomainError)
            check_bounds(lower, upper)
            bounds = (lower + np.zeros(dim), upper + np.zeros(dim))
        labels = axis.labels if len(axis.labels or ()) == dim else None
        fn = capture(fn, "fn", dim, shapes=[()], lasting=True)
        assign(self, fn=fn, bounds=bounds, size=dim, _labels=labels)
        self.check()
        if (
            bounds is not None
            and (leak := evaluate(_leak, self.geometry())) is not None
            and leak[0]
        ):
            raise DomainError(
                f"bounds do not enclose the set: fn is negative at {show(leak[1])}; widen them, "
                "or cut the set with `& rf.Box(lower, upper)`"
            )

    @property
    def dim(self) -> int:
        return self.size

    def check(self) -> None:
        for constant in self.fn.constants:
            if constant.dtype.kind == "f":
                checks.finite(constant.clip(-FAR, FAR), "an array in fn", DomainError)

    def __repr__(self) -> str:
        bounds = self.bounds and f", bounds=({', '.join(map(as_typed, self.bounds))})"
        return f"{type(self).__name__}({self.fn!r}, {self.dim}{bounds or ''})"


@pytree
class ImplicitGeometry(Geometry):
    """The set where a user's function is at most zero.

    Crossings are looked for by the function's tangents, which cannot prove that there are none.
    """

    fn: Function
    box: tuple[Array, Array] | None
    size: int = static()

    @property
    def dim(self) -> int:
        return self.size

    def bounds(self) -> tuple[Array, Array]:
        if self.box is None:
            return super().bounds()
        return jnp.maximum(self.box[0], -FAR), jnp.minimum(self.box[1], FAR)

    def inside(self, x: Array) -> Array:
        return self.fn(x) <= 0

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        side = -1 if entering else 1
        return first_root(lambda z: side * self.fn(z), x, y, _STRIDE)

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        # A wall in between shows as a tangent that reaches zero. If the two ends face the same way,
        # the step only grazes a curved wall.
        side, v = -1 if outside else 1, y - x
        (start, before), (end, after) = map(jax.value_and_grad(self.fn), (x, y))
        rises = (side * (start + jnp.sum(before * v)) > 0) | (side * (end - jnp.sum(after * v)) > 0)
        unit = 1 / jnp.max(jnp.abs(before) + jnp.abs(after))
        before, after = unit * before, unit * after
        cosine = jnp.sum(before * after)
        turns = cosine * jnp.abs(cosine) <= _GRAZING**2 * jnp.sum(before**2) * jnp.sum(after**2)
        return (end > 0 if outside else end <= 0) & ~(rises & turns)


def _probes(domain: Geometry) -> tuple[Array, Array]:
    chains = np.arange(_PROBES, dtype=np.uint32)
    u = bits.uniform(bits.words(np.zeros(2, np.uint32), chains, domain.dim + 1)).T
    return jax.vmap(lambda u: domain.propose(u, jnp.ones(())))(u), u[:, -1]


@jax.jit
def _leak(domain: ImplicitGeometry) -> tuple[Array, Array]:
    """Look for a point of the set just beyond its bounds."""
    (lower, upper), (points, u) = domain.bounds(), _probes(domain)
    margin = 0.01 * jnp.where(upper - lower < FAR, upper - lower, 1)
    beyond = jnp.where(u[:, None] < 0.5, lower - margin, upper + margin)
    moved = jnp.arange(_PROBES)[:, None] % domain.dim == jnp.arange(domain.dim)
    points = jnp.where(moved, beyond, points)
    leaks = (jax.vmap(domain.fn)(points) < 0) & (jnp.abs(points) < 0.5 * FAR).all(axis=1)
    return leaks.any(), points[jnp.argmax(leaks)]


@jax.jit
def _slopes(domain: ImplicitGeometry) -> Array:
    """Return the length of the gradient at points near the wall, or NaN where none was found."""

    def approach(_: int, z: Array) -> Array:
        value, slope, normal = linearise(domain.fn, z)
        return z + jnp.where(slope > 0, value / slope, 0) * normal

    starts, _ = _probes(domain)
    points = jax.vmap(lambda z: jax.lax.fori_loop(0, 30, approach, z))(starts)
    reach = jnp.nanmedian(norm(points - jnp.nanmedian(points, axis=0)))
    reach = jnp.where(reach > 0, reach, jnp.nanmedian(norm(points - starts)))

    def slope_outside(z: Array) -> Array:
        askew = 0.01 * jnp.cos(jnp.arange(z.size))  # on a line out of a corner, two walls tie
        slope = linearise(domain.fn, z - 0.05 * reach * (linearise(domain.fn, z)[2] + askew))[1]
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

    def check(self) -> None:
        super().check()
        slopes = evaluate(_slopes, self.geometry())
        if slopes is None:
            return
        slopes = slopes[np.isfinite(slopes)]
        wrong = slopes[np.abs(slopes - 1) > 0.02]
        if wrong.size > 0.25 * slopes.size:
            raise DomainError(
                f"fn is not a signed distance: near the wall its gradient has length "
                f"{np.median(wrong):.3g}, not 1; use rf.LevelSet(fn, dim), which takes any scale"
            )

    def geometry(self) -> Geometry:
        return SDFGeometry(self.fn, self.bounds, self.size)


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

    def geometry(self) -> Geometry:
        return LevelSetGeometry(self.fn, self.bounds, self.size)


@pytree
class SDFGeometry(ImplicitGeometry):
    """A distance proves where there is no wall, but slowly.

    Attributes:
        thick: Whether the set was seen to have no thin wall, so that tangents do in its place.
    """

    thick: bool = static(default=False)

    @property
    def smooth(self) -> bool:
        return self.thick

    def clearance(self, x: Array) -> Array:
        return jnp.abs(self.fn(x))

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        return (ImplicitGeometry if self.thick else Geometry).is_clear(self, x, y, outside)

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        if self.thick:
            return super().crossing(x, y, entering)
        side = -1 if entering else 1

        def look(z: Array) -> tuple[Array, Array]:
            value, normal, _ = self._look(z)
            return -side * value, side * normal

        return trace_spheres(look, self.clearance, x, y)

    def gauge(self, x: Array) -> Contact:
        value, _, normal = linearise(self.fn, x)
        return along(x, normal, value)

    def contact(self, x: Array, outside: bool = True) -> Contact:
        # A user's formula often has a NaN gradient inside, which would poison a backward pass.
        return self.gauge(jnp.where(self.inside(x) == outside, x + 1e3 * askew(self.dim), x))

    def _differenced_normal(self, x: Array, value: Array) -> Array:
        step = 1e-3 * (jnp.abs(value) + 0.1 * norm(x)) + 1e-12
        near = x + step * 1e-1 * askew(self.dim)
        rise = jax.vmap(lambda e: self.fn(near + step * e) - self.fn(near - step * e))
        return -polar(jax.lax.stop_gradient(rise(jnp.eye(self.dim)) / step))[1]

    def _look(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the distance, the normal, and whether that had to come from differences."""
        value, slope, normal = linearise(self.fn, x)
        normal = if_needed(slope == 0, lambda _: self._differenced_normal(x, value), normal)
        return value, normal, slope == 0

    def wall(self, x: Array) -> Wall:
        def wall(z: Array) -> Contact:
            # Where the formula has no gradient, take its derivatives from just outside the wall.
            fixed, held = jax.lax.stop_gradient((self, z))
            value, normal, blind = fixed._look(held)
            beyond = held + (value - 1e-4 * (norm(held) + jnp.abs(value))) * normal
            own = self.gauge(jnp.where(blind, beyond, z))
            change = own.depth - jax.lax.stop_gradient(own.depth) - jnp.sum(normal * (z - held))
            return select(blind, along(z, normal, value + change), own)

        return wall

    def nearest(self, x: Array) -> Contact:
        def wall(z: Array) -> Contact:
            value, slope, normal = linearise(self.fn, z)
            return along(z, jnp.where(slope > 0, normal, self._differenced_normal(z, value)), value)

        # For a true distance the first move is exact. More are for the max or min of several.
        first = wall(x)
        point = jax.lax.fori_loop(0, 8, lambda _, z: wall(z).point, first.point)
        return first._replace(point=point)


@pytree
class LevelSetGeometry(ImplicitGeometry):
    def clearance(self, x: Array) -> Array:
        return jnp.zeros(())

    def wall(self, x: Array) -> Wall:
        def wall(z: Array) -> Contact:
            value, slope, normal = linearise(self.fn, z)
            return along(z, normal, first_order_distance(value, slope))

        return wall

    def nearest(self, x: Array) -> Contact:
        z, normal = closest_point(False, self.fn, x, jnp.ones(()))
        return Contact(z, normal, jnp.sum((z - x) * normal))

    def contact(self, x: Array, outside: bool = True) -> Contact:
        z, normal = closest_point(True, self.fn, x, (self.inside(x) != outside).astype(x.dtype))
        return Contact(z, normal, jnp.sum((z - x) * normal))
