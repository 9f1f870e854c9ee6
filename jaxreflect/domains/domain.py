"""What every domain can do.

Public methods take one point or a batch, and check their input. Methods that start with an
underscore are the package's own protocol: they take one point, check nothing, and are called
on the result of `_prepare()`.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import Array, is_traced, rounding
from jaxreflect.core.numerics import FAR, norm
from jaxreflect.core.settings import entry_point
from jaxreflect.errors import DomainError

if TYPE_CHECKING:
    from jaxreflect.domains.charts import Chart
    from jaxreflect.domains.polytopes.linear import Hull, LinearSystem


class Contact(NamedTuple):
    """Where a point meets a wall.

    Attributes:
        point: The point on the wall (X^π in the paper).
        normal: The inward unit normal there (ν).
        depth: How far outside the wall the point lay (r).
    """

    point: Array
    normal: Array
    depth: Array


Wall = Callable[[Array], Contact]
"""One smooth piece of the surface. Its depth is signed, and right to first order near it."""


def along(x: Array, normal: Array, depth: Array) -> Contact:
    """Return the contact that lies `depth` along `normal` from `x`."""
    return Contact(x + depth * normal, normal, depth)


class Domain(abc.ABC):
    """A closed set in space. Domains are immutable pytrees whose numbers are leaves.

    Combine them with `a & b` (intersection), `a | b` (union) and `a - b` (difference).
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates of a point."""

    def sdf(self, x: Any) -> jax.Array:
        """Return the distance to the surface, negative inside."""
        return self._map(_signed_distance, x, "x")

    def contains(self, x: Any) -> jax.Array:
        """Tell whether `x` is inside or, up to its own rounding, on the surface."""
        return self._map(_contains, x, "x")

    def project(self, x: Any) -> jax.Array:
        """Return the closest point of the surface, from inside or outside."""
        return self._map(_projection, x, "x")

    def normal(self, z: Any) -> jax.Array:
        """Return the inward unit normal at the surface point closest to `z`."""
        return self._map(_normal, z, "z")

    def contact(self, x: Any) -> Contact:
        """Return the wall that the walk mirrors `x` in. The depth is zero inside."""
        return self._map(_contact, x, "x")

    @entry_point
    def interior_points(self, key: Any, num_points: int) -> jax.Array:
        """Return points spread over the interior, though not uniformly."""
        from jaxreflect.domains.search.starts import dispersed

        size = checks.count(num_points, "num_points")
        return jnp.asarray(dispersed(checks.key_words(key), prepare(self), size))

    @entry_point
    def interior_point(self) -> jax.Array:
        """Return one point well inside, the same at every call."""
        from jaxreflect.domains.search.starts import survey

        return jnp.asarray(survey(prepare(self)).center)

    @entry_point
    def translate(self, v: Any) -> Domain:
        """Return the domain moved by the vector `v`."""
        from jaxreflect.domains.composition.moved import moved

        return moved(self, shift=v)

    @entry_point
    def rotate(self, Q: Any) -> Domain:
        """Return the domain turned about the origin by an orthogonal matrix, or a 2D angle."""
        from jaxreflect.domains.composition.moved import moved

        return moved(self, rotation=Q)

    @entry_point
    def scale(self, s: Any) -> Domain:
        """Return the domain enlarged about the origin by the positive number `s`."""
        from jaxreflect.domains.composition.moved import moved

        return moved(self, factor=s)

    def __and__(self, other: Domain) -> Domain:
        from jaxreflect.domains.composition.boolean import Intersection

        return Intersection(self, other) if isinstance(other, Domain) else NotImplemented

    def __or__(self, other: Domain) -> Domain:
        from jaxreflect.domains.composition.boolean import Union

        return Union(self, other) if isinstance(other, Domain) else NotImplemented

    def __sub__(self, other: Domain) -> Domain:
        from jaxreflect.domains.composition.boolean import Complement

        return self & Complement(other) if isinstance(other, Domain) else NotImplemented

    @entry_point
    def _repr_html_(self) -> str:
        from jaxreflect.domains.display import as_html

        return as_html(self)

    @entry_point
    def _map(self, function: Callable[[Domain, Array], Any], x: Any, name: str) -> Any:
        return _over_points(function, self._prepare(), as_points(self, x, name))

    # Geometry of one point.

    @abc.abstractmethod
    def _nearest(self, x: Array) -> Contact:
        """Return the closest surface point, with the signed distance as depth."""

    def _wall(self, x: Array) -> Wall:
        """Return the piece of the surface that `x` is furthest outside, or least inside."""
        return self._nearest

    def _gauge(self, x: Array) -> Contact:
        """Return a cheap estimate of `_nearest`, with the right sign."""
        return self._wall(x)(x)

    def _inside(self, x: Array) -> Array:
        """Tell whether `x` meets every inequality. Equalities are left to `_hull`."""
        return self._gauge(x).depth <= 0

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        """Return the closest point of `_wall(x)`, for `x` on the side named. Else it is junk."""
        return self._gauge(x)

    def _fold(self, x: Array, once: bool = False) -> tuple[Array, Contact] | None:
        """Mirror `x` until it is inside, if there is a closed form.

        The contact is the first one, with the depths of all summed. That is NaN unless `x` is
        finite, and infinite if it took too many mirrors.
        With `once`, the point may be NaN wherever one mirror is not enough.
        """
        return None

    # Facts about the whole set.

    _smooth = False
    """Whether a contact takes no search and a second mirror is rare, so that haste pays."""

    _flat = False
    """Whether every wall is a plane."""

    @property
    def _parts(self) -> tuple[Domain, ...]:
        """The domains that this one is built from."""
        return ()

    @property
    def _hull(self) -> Hull | None:
        """The equalities, if there are any."""
        return None

    @property
    def _notched(self) -> bool:
        """Whether a shape with edges was cut out, so that the closest wall may be the wrong one."""
        return any(part._notched for part in self._parts)

    @property
    def _needs_presolve(self) -> bool:
        return any(part._needs_presolve for part in self._parts)

    def _check(self) -> None:
        """Raise a `DomainError` if the numbers are known and invalid."""
        for part in self._parts:
            part._check()

    def _bounds(self) -> tuple[Array, Array]:
        """Return a box that encloses the set, with ±`FAR` where none is known."""
        return jnp.full(self.dim, -FAR), jnp.full(self.dim, FAR)

    def _propose(self, u: Array, spread: Array) -> Array:
        """Turn `dim + 1` uniform numbers into a point that may be inside."""
        lower, upper = self._bounds()
        has_lower, has_upper, u = lower > -FAR, upper < FAR, u[:-1]
        end = jnp.where(has_lower, lower, upper)
        away = jnp.maximum(spread, 1e-3 * jnp.abs(end)) * (0.1 + 2 * u)
        return jnp.select(
            [has_lower & has_upper, has_lower, has_upper],
            [lower + u * (upper - lower), lower + away, upper - away],
            spread * (4 * u - 2),
        )

    def _split(self) -> tuple[LinearSystem | None, Domain | None]:
        """Write the set as the intersection of linear constraints and a remainder."""
        return None, self

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        """Return a map from all of space that removes some walls, and the walls that remain."""
        return None

    def _prepare(self) -> Domain:
        """Return the same set with its polytopes presolved."""
        if not self._needs_presolve:
            return self
        from jaxreflect.domains.polytopes.facets import assemble

        return assemble(*self._split())


def prepare(domain: Any) -> Domain:
    """Check a user's `domain` argument, and return it ready for the internal protocol."""
    if not isinstance(domain, Domain):
        raise TypeError(f"domain is {domain!r:.80}; pass a domain, such as rf.Ball([0, 0], 1)")
    domain._check()
    return domain._prepare()


def as_points(domain: Domain, x: Any, name: str) -> Array:
    """Return `x` with shape `(..., dim)`. In one dimension the last axis may be left out."""
    x = x if isinstance(x, jax.Array) and x.dtype.kind == "f" else checks.numbers(x, name)
    if domain.dim == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (domain.dim,):
        raise DomainError(
            f"{name} has shape {x.shape}, but the domain has {domain.dim} dimensions; "
            f"pass shape ({domain.dim},) or (n, {domain.dim})"
        )
    return x


def as_vector(value: Any, name: str) -> Array:
    """Return a domain's argument as a vector. A number is a vector of length one."""
    value = checks.numbers(value, name, DomainError)
    value = (jnp if is_traced(value) else np).atleast_1d(value)
    checks.shaped(value, name, (None,), DomainError)
    return value


def onto_hull(domain: Domain, x: Array) -> Array:
    """Return the closest point that meets the domain's equalities."""
    return x if domain._hull is None else domain._hull.flatten(x)


def _off_hull(domain: Domain, x: Array) -> Array:
    """Return the distance from the equalities, or zero if that is mere rounding."""
    if domain._hull is None:
        return jnp.zeros(())
    distance = norm(domain._hull.residual(x))
    return jnp.where(distance <= 32 * rounding() * norm(x), 0, distance)


@functools.partial(jax.jit, static_argnums=0)
def _over_points(function: Callable[[Domain, Array], Any], domain: Domain, x: Array) -> Any:
    mapped = functools.partial(function, domain)
    for _ in x.shape[:-1]:
        mapped = jax.vmap(mapped)  # type: ignore[assignment]
    return mapped(x.astype(jnp.result_type(float)))


def _signed_distance(domain: Domain, x: Array) -> Array:
    depth, off = domain._nearest(onto_hull(domain, x)).depth, _off_hull(domain, x)
    return jnp.where(off > 0, norm(jnp.stack([off, jnp.maximum(depth, 0)])), depth)


def _contains(domain: Domain, x: Array) -> Array:
    gauge = domain._gauge(x)
    size = jnp.sum(jnp.abs(x * gauge.normal)) if domain._hull is None else 4 * norm(x)
    within = domain._inside(x) | ((gauge.depth > 0) & (gauge.depth <= 8 * rounding() * size))
    return within & (_off_hull(domain, x) == 0) & jnp.isfinite(x).all()


def _projection(domain: Domain, x: Array) -> Array:
    return domain._nearest(onto_hull(domain, x)).point


def _normal(domain: Domain, z: Array) -> Array:
    return domain._nearest(onto_hull(domain, z)).normal


def _contact(domain: Domain, x: Array) -> Contact:
    contact = domain._contact(x)
    return contact._replace(depth=jnp.where(domain._inside(x), 0, jnp.maximum(contact.depth, 0)))
