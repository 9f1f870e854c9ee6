"""Finding the edges of a surface, at which the mirror of a step may jump."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import namespace
from jaxreflect.core.numerics import norm, polar
from jaxreflect.core.pytree import nodes_of
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.combination import Outside
from jaxreflect.domains.composition.moved import MovedGeometry
from jaxreflect.domains.composition.product import ProductGeometry
from jaxreflect.domains.geometry import Geometry, Wall, onto_hull
from jaxreflect.domains.meshes.geometry import MeshGeometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.domains.segments import beside, blur
from jaxreflect.domains.shapes.ball import BallGeometry
from jaxreflect.domains.shapes.box import BoxGeometry
from jaxreflect.domains.shapes.ellipsoid import EllipsoidGeometry
from jaxreflect.domains.shapes.implicit import ImplicitGeometry
from jaxreflect.domains.shapes.periodic import Periodic
from jaxreflect.domains.shapes.torus import TorusGeometry
from jaxreflect.tracing.functions import is_piecewise

_CHORDS = 2048
"""An edge that none of so many chords cuts off is rarely met by a path either."""

_SHORT_OF_THE_WALL = 0.995
"""Of a ray's way to the wall. The rest is well above the error of a search for the crossing."""

_HALVINGS = 12
"""Of the depth at which a chord cuts into a wall, after which crossings are too blurred."""

_LEAST_TURN = 0.01
"""The angle between two curved pieces, below which they count as one."""

_SHARP_TURN, _SHARP_RADIUS = 0.2, 0.01
"""An implicit wall has an edge where it turns by this angle, within this share of the room."""

_FEW_CHORDS = 2
"""Among curved walls, so many chords may name the wrong piece where parts touch."""


def may_have_edges(geometry: Geometry) -> bool:
    """Tell whether the surface may have pieces that meet at an angle."""
    if isinstance(geometry, MovedGeometry | Periodic | Outside):
        return may_have_edges(geometry.base)
    if geometry.dim == 1 or isinstance(geometry, BallGeometry | EllipsoidGeometry | TorusGeometry):
        return False
    return is_piecewise(geometry.fn) if isinstance(geometry, ImplicitGeometry) else True


def has_right_angles(geometry: Geometry) -> bool:
    """Tell whether all edges are known to be square, so that mirrors in their walls commute."""
    if isinstance(geometry, MovedGeometry | Periodic):
        return has_right_angles(geometry.base)
    if isinstance(geometry, ProductGeometry):
        return all(map(has_right_angles, geometry.factors))
    return isinstance(geometry, BoxGeometry) or not may_have_edges(geometry)


def slight_turning(geometry: Geometry, least: float) -> Array:
    """Return the sum of a geometry's polygons' turns that are each below the `least` angle."""

    def turning(vertices: Array, faces: Array) -> Array:
        xp = namespace(vertices, faces)
        sides = vertices[faces[:, 1]] - vertices[faces[:, 0]]
        starts = xp.where(faces[:, 0] == faces[:, 1], -1, faces[:, 0])  # padding has no length
        order = xp.argsort(starts)
        after = sides[order[xp.searchsorted(starts[order], faces[:, 1]) % len(faces)]]
        sines = sides[:, 0] * after[:, 1] - sides[:, 1] * after[:, 0]
        turns = xp.arctan2(sines, (sides * after).sum(axis=1))
        # With their signs, so that the rounding of points along a line adds nothing.
        return xp.abs(xp.where(xp.abs(turns) < least, turns, 0).sum())

    polygons = [m for m in nodes_of(geometry, MeshGeometry) if m.vertices.shape[1:] == (2,)]
    return sum((turning(m.vertices, m.index.faces) for m in polygons), np.zeros(()))


def _may_hide_edges(geometry: Geometry) -> bool:
    """Tell whether `wall` may give one piece for both sides of an edge."""
    own = type(geometry).wall is Geometry.wall
    return own or any(map(may_have_edges, nodes_of(geometry, ImplicitGeometry)))


class _Triangle(NamedTuple):
    """An interior point, and two ways from it that meet no wall."""

    apex: Array
    sides: Array

    def chord(self, share: Array | float) -> Array:
        """Return the ends of the chord that lies a share of the way from the apex."""
        return self.apex + share * self.sides


def _triangle(geometry: Geometry, apex: Array, rays: Array) -> _Triangle:
    def shortened(ray: Array) -> Array:
        end = onto_hull(geometry, apex + ray)
        share = jnp.minimum(geometry.crossing(apex, end), 1)
        margin = 16 * blur(apex, end) / norm(end - apex)
        return jnp.maximum(_SHORT_OF_THE_WALL * share - margin, 0) * (end - apex)

    return _Triangle(apex, jax.lax.map(shortened, rays))


def _is_blocked(geometry: Geometry, ends: Array) -> Array:
    return (geometry.crossing(ends[0], ends[1]) <= 1) & (norm(ends[1] - ends[0]) > 0)


def _entry(geometry: Geometry, x: Array, y: Array) -> tuple[Array, Wall]:
    share = jnp.minimum(geometry.crossing(x, y), 1)
    return x + share * (y - x), geometry.wall(beside(x, y, share))


def _touches_an_edge(geometry: Geometry, triangle: _Triangle, room: Array) -> Array:
    """Draw a blocked chord back until it barely cuts the wall, and compare its two crossings."""

    def halve(k: Array, share: Array) -> Array:
        nearer = share - jnp.exp2(-1.0 - k)
        return jnp.where(_is_blocked(geometry, triangle.chord(nearer)), nearer, share)

    a, b = triangle.chord(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.ones(())))
    (first, one), (last, other) = _entry(geometry, a, b), _entry(geometry, b, a)
    heading, ending = polar(b - a)[1], other(last).normal
    found = jnp.sum((ending - one(last).normal) * heading) > _LEAST_TURN
    if _may_hide_edges(geometry):
        turn = jnp.sum((ending - one(first).normal) * heading)
        found |= (turn > _SHARP_TURN) & (norm(last - first) < _SHARP_RADIUS * room * turn)
    # A chord may graze two walls that are apart.
    return found & ~geometry.inside(0.5 * (first + last))


@jax.jit
def _count_blocked(geometry: Geometry, points: Array, rays: Array) -> Array:
    def blocked(apex: Array, rays: Array) -> Array:
        return _is_blocked(geometry, _triangle(geometry, apex, rays).chord(1.0))

    return jax.vmap(blocked)(points, rays).sum()


@jax.jit
def _count_edges(geometry: Geometry, points: Array, rays: Array, room: Array) -> Array:
    def at_edge(apex: Array, rays: Array) -> Array:
        triangle = _triangle(geometry, apex, rays)
        blocked = _is_blocked(geometry, triangle.chord(1.0))
        return blocked & _touches_an_edge(geometry, triangle, room)

    return jax.vmap(at_edge)(points, rays).sum()


def _pairs_of_rays(points: Array) -> tuple[Array, np.ndarray]:
    """Return a point for each chord, and two unit vectors that are at any angle to each other."""
    rng = np.random.default_rng(0)
    first, change = rng.normal(size=(2, _CHORDS, points.shape[-1]))
    rays = np.stack([first, first + change * 4 * rng.random((_CHORDS, 1)) ** 2], axis=1)
    chosen = np.linspace(0, len(points), _CHORDS, endpoint=False).astype(int)
    return points[chosen], rays / np.linalg.norm(rays, axis=2, keepdims=True)


def extent(geometry: Geometry) -> Array:
    """Return a distance that spans the set or, if that is unbounded, its part near the walls."""
    points, _, room = overview(geometry)
    xp = namespace(points, room)
    return xp.asarray(2 * room + xp.linalg.norm(xp.ptp(points, axis=0)))


def is_convex_near(geometry: Geometry, points: Array, distance: Array | float) -> Array:
    """Tell whether all that each point sees within a distance appears to be convex."""
    points, rays = _pairs_of_rays(points)
    return compute(_count_blocked, geometry, points, distance * rays) == 0


def has_reentrant_edge(geometry: Geometry) -> Array | bool:
    """Tell whether an edge is seen that points into the set, as the inner corner of an L does.

    Two points that a third one sees are hidden from each other only by a wall that bends into the
    set. Flat walls can do that at an edge alone.
    """
    if geometry.convex or not may_have_edges(geometry):
        return False
    (points, _, room), length = overview(geometry), extent(geometry)
    if geometry.flat:
        return ~is_convex_near(geometry, points, length)
    points, rays = _pairs_of_rays(points)
    return compute(_count_edges, geometry, points, length * rays, room) > _FEW_CHORDS
