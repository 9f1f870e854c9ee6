"""The geometry of a polygon or a mesh.

A search picks a face, and has no derivative. The answer is then worked out from that face's
vertices, and has one.
"""

import jax.numpy as jnp
from jax import lax

from jaxreflect.core.host import Array, rounding
from jaxreflect.core.numerics import norm, polar, select
from jaxreflect.core.pytree import pytree
from jaxreflect.domains.geometry import Contact, Geometry, Wall, along
from jaxreflect.domains.meshes import faces, searches
from jaxreflect.domains.meshes.index import Index
from jaxreflect.domains.meshes.traversal import NONE, take

_NEAR = 1.5
"""In cells. With more room than this, the grid's own face is close enough for an estimate."""

_ON_SURFACE = 8
"""In roundings. Any closer to an edge or a corner, a point has no direction from it."""

_PIECES = 4
"""A segment is clear if each piece of it has room."""


@pytree
class MeshGeometry(Geometry):
    """The solid that some edges or triangles enclose."""

    vertices: Array
    index: Index

    flat = True

    @property
    def dim(self) -> int:
        return self.index.tree.leaf[1]

    @property
    def convex(self) -> bool:
        return self.index.convex

    def bounds(self) -> tuple[Array, Array]:
        return self.index.ends[0], self.index.ends[1]

    def _scaled(self, x: Array) -> Array:
        return lax.stop_gradient(self.index.scale * x)

    def _look_up(self, x: Array) -> tuple[Array, Array]:
        """Return the room in the index's units, negative inside or zero if unknown, and a face."""
        if self.index.grid is None:
            return jnp.zeros(()), jnp.array(NONE)
        return self.index.grid.look_up(self._scaled(x))

    def _corners(self, face: Array) -> Array:
        return take(self.vertices, take(self.index.faces, jnp.maximum(face, 0)))

    def _normal(self, corners: Array) -> Array:
        normal = jnp.stack(faces.inward(list(self.index.scale * corners)))
        return polar(normal / rounding())[1]

    def _closest(self, x: Array, inner: float, outer: float) -> Array:
        """Return the closest face's corners, or a guess if `x` is many cells inside or outside."""
        room, guess = self._look_up(x)
        cells = room if self.index.grid is None else room / self.index.grid.spacing
        wanted = (-inner <= cells) & (cells <= outer)
        found = searches.closest_face(self.index.tree, self._scaled(x), wanted)
        return self._corners(jnp.where(found == NONE, guess, found))

    def _touch(self, corners: Array, x: Array) -> Contact:
        """Return the closest point of a face, with the signed distance as depth."""
        scale, normal = self.index.scale, self._normal(corners)
        plane = along(x, normal, jnp.sum((corners[0] - x) * normal))
        offset, within = faces.closest_on_rim(list(scale * (corners - x)))
        distance, towards = polar(jnp.stack(offset))
        at_rim = ~within & (distance > _ON_SURFACE * rounding())
        side = jnp.where(self.inside(x), -1, 1)
        # Within rounding of a face, its plane and the inside test may disagree.
        least = side * jnp.maximum(side * plane.depth, (side > 0) * rounding() ** 2 / scale)
        plane = plane._replace(depth=plane.depth + lax.stop_gradient(least - plane.depth))
        rim = Contact(x + jnp.stack(offset) / scale, side * towards, side * distance / scale)
        return select(at_rim, rim, plane)

    def inside(self, x: Array) -> Array:
        room = self._look_up(x)[0]
        searched = searches.encloses(self.index.tree, self._scaled(x), room == 0)
        return jnp.where(room == 0, searched, room < 0)

    def nearest(self, x: Array) -> Contact:
        return self._touch(self._closest(x, jnp.inf, jnp.inf), x)

    def gauge(self, x: Array) -> Contact:
        return self._touch(self._closest(x, _NEAR, _NEAR), x)

    def _plane(self, corners: Array) -> Wall:
        normal = self._normal(corners)
        return lambda z: along(z, normal, jnp.sum((corners[0] - z) * normal))

    def wall(self, x: Array) -> Wall:
        return self._plane(self._closest(x, _NEAR, jnp.inf))

    def contact(self, x: Array, outside: bool = True) -> Contact:
        return self._plane(self._closest(x, *((0, jnp.inf) if outside else (jnp.inf, 0))))(x)

    def clearance(self, x: Array) -> Array:
        if self.index.tree.levels == 0:
            return jnp.abs(self.nearest(x).depth)
        return jnp.abs(self._look_up(x)[0]) / self.index.scale

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        if (tree := self.index.tree).levels == 0:
            corners, ends = tree.as_corners(tree.table), map(self._scaled, (x, y))
            return ~searches.may_cross(corners, *ends, leaving=not outside).any()
        clear, reach = jnp.array(True), norm(self._scaled(y - x)) / (2 * _PIECES)
        for piece in range(_PIECES):
            room = self._look_up(x + (piece + 0.5) / _PIECES * (y - x))[0]
            clear &= (room if outside else -room) > reach
        return clear

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        start, end, wanted = self._scaled(x), self._scaled(y), ~self.is_clear(x, y, entering)
        return searches.first_crossing(self.index.tree, start, end, not entering, wanted)
