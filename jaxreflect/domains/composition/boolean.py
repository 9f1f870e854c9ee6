"""Intersections, unions and complements."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxreflect.core.host import Array, rounding
from jaxreflect.core.numerics import FAR, norm, polar, select
from jaxreflect.core.pytree import pytree, replace
from jaxreflect.domains.charts import Chart
from jaxreflect.domains.domain import Contact, Domain, Wall
from jaxreflect.domains.polytopes.linear import Hull, LinearSystem
from jaxreflect.domains.search.walls import bisect, descend
from jaxreflect.errors import DomainError


def _solid(part: Domain, role: str) -> Domain:
    """Prepare a part that must not have equalities."""
    prepared = part._prepare()
    if prepared._hull is not None:
        raise DomainError(
            f"a domain with equalities has no volume, so it cannot be {role}; "
            "combine the solid shapes first, and intersect with it last"
        )
    return prepared


def both(a: Domain | None, b: Domain | None) -> Domain | None:
    """Intersect two domains, where `None` is all of space."""
    return b if a is None else a if b is None else Intersection(a, b)


@pytree
class _Pair(Domain):
    left: Domain
    right: Domain

    _sign: ClassVar[int]
    """+1 if the deeper of two walls counts, and -1 if the shallower does."""

    def __post_init__(self) -> None:
        if self.left.dim != self.right.dim:
            raise DomainError(
                f"cannot combine domains of {self.left.dim} and {self.right.dim} dimensions; "
                "for separate coordinates, use rf.Product(a, b)"
            )

    @property
    def dim(self) -> int:
        return self.left.dim

    @property
    def _parts(self) -> tuple[Domain, ...]:
        return self.left, self.right

    @property
    def _flat(self) -> bool:  # type: ignore[override]
        return self.left._flat and self.right._flat

    def _left_counts(self, x: Array) -> Array:
        return self._sign * (self.left._gauge(x).depth - self.right._gauge(x).depth) >= 0

    def _wall(self, x: Array) -> Wall:
        choice, left, right = self._left_counts(x), self.left._wall(x), self.right._wall(x)
        return lambda z: select(choice, left(z), right(z))

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        left, right = self.left._contact(x, outside), self.right._contact(x, outside)
        return select(self._left_counts(x), left, right)

    def _nearest(self, x: Array) -> Contact:
        # The closest point is one part's own, or lies on the seam between the parts. Should
        # none of these be on the surface, the closest crossing of some rays stands in.
        side = jnp.where(self._inside(x), -1, 1)
        left, right = self.left._nearest(x), self.right._nearest(x)
        found = [left, right, self._seam(x, left.point), self._seam(x, right.point)]
        points, normals, _ = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
        distances = norm(points - x)
        lower, upper = self._bounds()
        size = (
            norm(x) + jnp.min(distances) + jnp.max(jnp.where(upper - lower < FAR, upper - lower, 0))
        )
        probes = 32 * rounding() * size * normals
        real = jax.vmap(self._inside)(points + probes) & ~jax.vmap(self._inside)(points - probes)
        index = jnp.argmin(jnp.where(real, distances, jnp.inf))
        crossing = self._crossing(x, normals, size)
        crossed = ~real.any() | (norm(crossing.point - x) < 0.999 * distances[index] - 1e-5 * size)
        point = jnp.where(crossed, crossing.point, points[index])
        distance, towards = polar(point - x)
        normal = jnp.where(crossed, crossing.normal, normals[index])
        on_seam = (crossed | (index >= 2)) & (distance > 1e-4 * size)
        normal = jnp.where(on_seam, side * towards, normal)
        depth = jnp.where(crossed | (index >= 2), side * distance, jnp.sum((point - x) * normal))
        return Contact(point, normal, depth)

    def _seam(self, x: Array, start: Array) -> Contact:
        """Return the point of both surfaces that is closest to `x`, near `start`."""

        def settle(domain: _Pair, z: Array, pull: Array) -> Contact:
            a, b = domain.left._gauge(z), domain.right._gauge(z)
            cosine = jnp.sum(a.normal * b.normal)
            gap_a, gap_b = a.depth - jnp.sum(pull * a.normal), b.depth - jnp.sum(pull * b.normal)
            move = (gap_a - cosine * gap_b) * a.normal + (gap_b - cosine * gap_a) * b.normal
            point = z + pull + move / jnp.maximum(1 - cosine**2, 1e-4)
            return Contact(point, polar(a.normal + b.normal)[1], jnp.zeros(()))

        fixed, target, start = jax.lax.stop_gradient((self, x, start))

        def improve(k: Array, z: Array) -> Array:
            return settle(fixed, z, jnp.where(k < 40, 2 / (k + 2), 0) * (target - z)).point

        z = jax.lax.fori_loop(0, 48, improve, start)
        return settle(self, jnp.where(norm(z) < 1e12, z, start), x - target)

    def _crossing(self, x: Array, normals: Array, size: Array) -> Contact:
        """Return the closest crossing of the surface along a few rays, or NaN if there is none."""
        fixed, x, normals, size = jax.lax.stop_gradient((self, x, normals, size))
        inside = fixed._inside(x)
        rays = jnp.concatenate([normals, jnp.eye(min(self.dim, 4), self.dim)])
        if self._hull is not None:
            rays = jax.vmap(self._hull.tangent)(rays)
        lengths = (size + 1e-6) * 1.5 ** jnp.arange(-30, 4)
        ends = x + (lengths[:, None, None] * jnp.concatenate([rays, -rays])).reshape(-1, self.dim)
        ends = jnp.concatenate([ends, descend(fixed, x, jnp.full((), 0.3))[0][None]])
        beyond = jax.vmap(fixed._inside)(ends) != inside
        end = ends[jnp.argmin(jnp.where(beyond, norm(ends - x), jnp.inf))]
        inner, outer = jnp.where(inside, x, end), jnp.where(inside, end, x)
        _, share = bisect(fixed, inner, outer, 22)
        z = inner + share * (outer - inner)
        contact = self._gauge(z)
        moved = contact.point - jax.lax.stop_gradient(contact.point)
        return contact._replace(point=jnp.where(beyond.any(), z + moved, jnp.nan))


@pytree
class Intersection(_Pair):
    """The points in both domains: `left & right`."""

    _sign = 1

    @property
    def _hull(self) -> Hull | None:
        return self.left._hull  # `_prepare` gathers all equalities on the left

    def _inside(self, x: Array) -> Array:
        return self.left._inside(x) & self.right._inside(x)

    def _bounds(self) -> tuple[Array, Array]:
        (a, b), (c, d) = self.left._bounds(), self.right._bounds()
        return jnp.maximum(a, c), jnp.minimum(b, d)

    def _propose(self, u: Array, spread: Array) -> Array:
        left, right = self.left._propose(u, spread), self.right._propose(u, spread)
        if self._hull is not None:
            return left
        fallback = jnp.where(self._inside(right), right, Domain._propose(self, u, spread))
        return jnp.where(self._inside(left), left, fallback)

    def _split(self) -> tuple[LinearSystem | None, Domain | None]:
        (a, rest_a), (b, rest_b) = self.left._split(), self.right._split()
        return (b if a is None else a if b is None else a.stack(b)), both(rest_a, rest_b)

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        options = []
        for mapped, other in (self._parts, self._parts[::-1]):
            if (found := mapped._bijection()) is not None and other._prepare()._hull is None:
                options.append((found[0], both(found[1], other)))
        return min(options, key=lambda option: option[0].dim, default=None)

    def __repr__(self) -> str:
        if isinstance(self.right, Complement):
            return f"({self.left!r} - {self.right.base!r})"
        return f"({self.left!r} & {self.right!r})"


@pytree
class Union(_Pair):
    """The points in either domain: `left | right`."""

    _sign = -1

    def _inside(self, x: Array) -> Array:
        return self.left._inside(x) | self.right._inside(x)

    def _bounds(self) -> tuple[Array, Array]:
        (a, b), (c, d) = self.left._bounds(), self.right._bounds()
        return jnp.minimum(a, c), jnp.maximum(b, d)

    def _propose(self, u: Array, spread: Array) -> Array:
        left = (4096 * u[-1]) % 1 < 0.5  # low digits, which the parts hardly use
        return jnp.where(left, self.left._propose(u, spread), self.right._propose(u, spread))

    def _split(self) -> tuple[None, Domain]:
        left, right = (_solid(part, "part of a union") for part in self._parts)
        return None, replace(self, left=left, right=right)

    def __repr__(self) -> str:
        return f"({self.left!r} | {self.right!r})"


def _flipped(contact: Contact) -> Contact:
    return Contact(contact.point, -contact.normal, -contact.depth)


@pytree
class Complement(Domain):
    """The points outside a domain. `a - b` is `a & Complement(b)`."""

    base: Domain

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def _parts(self) -> tuple[Domain, ...]:
        return (self.base,)

    @property
    def _flat(self) -> bool:  # type: ignore[override]
        return self.base._flat

    @property
    def _notched(self) -> bool:
        return self.base._flat or self.base._notched

    def _inside(self, x: Array) -> Array:
        return ~self.base._inside(x)

    def _nearest(self, x: Array) -> Contact:
        return _flipped(self.base._nearest(x))

    def _wall(self, x: Array) -> Wall:
        wall = self.base._wall(x)
        return lambda z: _flipped(wall(z))

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        return _flipped(self.base._contact(x, not outside))

    def _split(self) -> tuple[None, Domain]:
        return None, Complement(_solid(self.base, "subtracted"))
