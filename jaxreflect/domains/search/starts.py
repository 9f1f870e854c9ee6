"""Starting points: finding them, and checking the user's."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import detach, namespace, rounding, show
from jaxreflect.core.numerics import FAR, norm
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.geometry import Geometry, onto_hull
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.search import queries
from jaxreflect.domains.search.walls import descend
from jaxreflect.errors import DomainError, EmptyDomainError, UnboundedDomainError

_BATCH = 512
_MOST_BATCHES = 8
_THINNEST = 1e-5
"""Of a curved set that rounding blurs, beside its extent: less makes it a surface."""

_FIXED_KEY = np.zeros(2, np.uint32)


@jax.jit
def _search(domain: Geometry, u: Array, spread: Array) -> tuple[Array, Array]:
    """Return candidate points and their depths, which are negative for those inside."""

    def attempt(u: Array, spread: Array) -> tuple[Array, Array]:
        return descend(domain, domain.propose(u[2:], spread), u[1])

    return jax.vmap(attempt)(u, spread)


class NoVolumeError(EmptyDomainError):
    """The walls leave a surface, and no room."""


@jax.jit
def _settle(domain: Geometry, points: Array, rounds: int) -> tuple[Array, Array, Array]:
    """Move points onto the wall that they most violate, repeatedly. Return their last gauges."""

    def settle(x: Array) -> tuple[Array, Array, Array]:
        x = jax.lax.fori_loop(0, rounds, lambda _, z: onto_hull(domain, domain.gauge(z).point), x)
        return x, *domain.gauge(x)[1:]

    return jax.vmap(settle)(points)


def _explain_failure(domain: Geometry, points: Array, depths: Array) -> None:
    """Refuse a set in which no point was found, or none but by the luck of rounding."""
    found = depths < 0
    if found.any():
        points = points[found]
        if domain.flat or -depths.min() > 2 * rounding() * np.abs(points).sum(axis=1).max():
            return
    points, normals, depths = compute(_settle, detach(domain), points, 0 if found.any() else 64)
    with np.errstate(invalid="ignore"):
        touching = np.abs(depths) <= 4 * rounding() * np.abs(points * normals).sum(axis=1)
    if found.any():
        touching &= np.abs(depths) <= _THINNEST * np.abs(normals) @ np.ptp(points, axis=0)
    if touching.all() or (touching.any() and not found.any()):
        raise NoVolumeError(
            f"domain has no volume: at {show(points[np.argmax(touching)])} its walls meet with no "
            "room between them, as when an equality is written as two opposite constraints. To "
            "sample on a curved surface, pass the solid that it encloses to rf.sample_boundary. "
            "For a linear equality, use rf.Polytope(A_eq=, b_eq=)"
        )
    if not found.any():
        raise EmptyDomainError(
            "no point was found inside domain; check that its parts overlap and that fn is "
            "negative inside. For a small or distant SDF or LevelSet, pass bounds="
        )


def _successes(key: Array, domain: Geometry) -> tuple[Array, Array]:
    """Return half a batch of interior points with their depths, repeating some if need be."""
    index = np.arange(_BATCH, dtype=np.uint32)
    u = bits.uniform(bits.words(key, index, domain.dim + 3)).T
    # Where the set is not enclosed, look near unit scale first, and at other scales after.
    spread = 10 ** ((8 * u[:, 0] - 3) * (index >= _BATCH // 2))
    points, depths = compute(_search, detach(domain), u, spread)
    xp = namespace(points)
    found = depths < 0
    if xp is np:
        _explain_failure(domain, points, depths)
    usual = found[: _BATCH // 2].sum()
    usable = xp.where(usual >= 16, usual, xp.maximum(found.sum(), 1))
    index = xp.argsort(~found, stable=True)[xp.arange(_BATCH // 2) % usable]
    return xp.where(found.any(), points[index], xp.nan), depths[index]


def dispersed(key: Array, domain: Geometry, count: int) -> Array:
    """Return `count` interior points. Beyond 2,048 they repeat."""
    batches = range(min(-(-2 * count // _BATCH), _MOST_BATCHES))
    found = [_successes(bits.derive(key, streams.INTERIOR_POINTS, i), domain)[0] for i in batches]
    points = namespace(found).concatenate(found)
    return points[np.arange(count) % len(points)]


class Overview(NamedTuple):
    """A rough picture of a domain, which does not depend on any key.

    Attributes:
        points: Dispersed interior points.
        center: One of them that is far from the walls.
        length: The room that a typical point has: about the radius, for a disc.
    """

    points: Array
    center: Array
    length: Array


def overview(domain: Geometry) -> Overview:
    """Look over a prepared domain."""
    points, depths = _successes(_FIXED_KEY, domain)
    xp = namespace(points)
    length = -3.5 * xp.median(depths)
    if (cell := detach(domain.cell)) is not None:  # the walls may be far apart, or absent
        length = xp.minimum(length, 0.5 * cell.periods[np.array(cell.axes)].min())
    return Overview(points, points[xp.argmin(depths)], length)


@jax.jit
def _worst_outsider(domain: Geometry, points: Array) -> tuple[Array, Array]:
    def excess(x: Array) -> Array:
        lower, upper = domain.bounds()
        gauge = domain.gauge(x)
        inside, off = domain.inside(x), norm(x - onto_hull(domain, x))
        # Allow for a point on the surface that was rounded to float32.
        size = jnp.abs(x) + jnp.where(domain.flat | (upper - lower >= FAR), 0, upper - lower)
        slack = 1e-6 * (norm(size * gauge.normal) if domain.hull is None else 4 * norm(size))
        distance = jnp.maximum(jnp.where(inside, 0, jnp.abs(gauge.depth)), off)
        return jnp.where(distance <= slack, 0, jnp.where(jnp.isnan(distance), jnp.inf, distance))

    distances = jax.lax.map(excess, points, batch_size=4096)
    return jnp.argmax(distances), jnp.max(distances)


def check_points(domain: Geometry, x: Numbers, name: str) -> Array:
    """Return one point or a batch, after checking that each is in the prepared domain.

    Where no error can be raised, under `jit` or `vmap`, a point outside turns all into NaN.
    """
    x = queries.as_points(domain.dim, checks.numbers(x, name), name)
    if x.size == 0:
        raise DomainError(f"{name} is empty; pass at least one point")
    checks.finite(x, name, DomainError)
    worst = evaluate(_worst_outsider, domain, x.reshape(-1, domain.dim))
    if worst is None:
        _, excess = _worst_outsider(*jax.lax.stop_gradient((domain, x.reshape(-1, domain.dim))))
        return jnp.where(excess > 0, jnp.nan, x)
    if worst[1] > 0:
        domain, x = detach((domain, x))
        overview(domain)  # an empty domain is the deeper cause
        where = ", ".join(map(str, np.unravel_index(worst[0], x.shape[:-1])))
        point = np.asarray(x).reshape(-1, domain.dim)[worst[0]]
        distance = compute(
            functools.partial(queries.over_points, queries.signed_distance), domain, point
        )
        label = f"{name}[{where}]" if where else name
        raise DomainError(
            f"{label} lies {distance if distance > 0 else worst[1]:.3g} outside the domain; "
            "pass a point inside, such as domain.interior_point()"
        )
    return x


@jax.jit
def _escape(domain: Geometry, points: Array) -> tuple[Array, Array]:
    """Look very far along the axes and along rays between interior points."""
    axes = jnp.eye(domain.dim)
    rays = jnp.concatenate([axes, -axes, points - points[0]])
    lower, upper = domain.bounds()
    rays = jnp.where(jnp.where(rays > 0, upper >= FAR, lower <= -FAR), rays, 0)
    rays = rays / jnp.maximum(norm(rays), rounding())[:, None]
    reach = jnp.maximum(1e15, 1e3 * jnp.abs(points).max())
    far = jax.vmap(lambda ray: onto_hull(domain, points[0] + reach * ray))(rays)
    escapes = jax.vmap(domain.inside)(far) & (norm(far - points[0]) > 0.1 * reach)
    return jnp.any(escapes), rays[jnp.argmax(escapes)]


@jax.jit
def _is_enclosed(domain: Geometry) -> Array:
    lower, upper = domain.bounds()
    return jnp.all((lower > -FAR) & (upper < FAR))


def check_bounded(domain: Geometry, points: Array) -> None:
    """Refuse a uniform target on a prepared domain that is seen to be unbounded."""
    direction: Array | None = None
    if isinstance(domain, Facets) and domain.chart is not None:
        direction = domain.open_direction
    elif not evaluate(_is_enclosed, domain):
        found = evaluate(_escape, domain, points[:64])
        direction = found[1] if found is not None and found[0] else None
    if direction is not None:
        raise UnboundedDomainError(
            f"domain is unbounded in the direction {show(direction)}, so it has no uniform "
            "distribution; bound it, or pass a logdensity that decays",
            np.asarray(direction),
        )
