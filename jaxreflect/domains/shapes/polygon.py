"""Simple polygons in the plane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import Array, known
from jaxreflect.core.numerics import dot, first_largest, norm, polar, select
from jaxreflect.core.pytree import assign, pytree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Contact, Geometry, Wall, along
from jaxreflect.errors import DomainError


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _check_simple(vertices: Array) -> None:
    edges = np.roll(vertices, -1, axis=0) - vertices
    if not edges.any(axis=1).all():
        i = int(np.argmin(edges.any(axis=1)))
        raise DomainError(f"vertices {i} and {(i + 1) % len(edges)} coincide; remove one")
    for i, (start, edge) in enumerate(zip(vertices, edges, strict=True)):
        offsets = vertices - start
        straddles = _cross(edge, offsets) * _cross(edge, np.roll(offsets, -1, axis=0)) < 0
        crosses = straddles & (_cross(edges, offsets) * _cross(edges, offsets - edge) < 0)
        crosses[[i - 1, i, (i + 1) % len(edges)]] = False
        if crosses.any():
            raise DomainError(
                f"the edges from vertices {i} and {int(np.argmax(crosses))} cross; "
                "list the vertices in order around the outline"
            )
    if abs(_cross(vertices - vertices[0], edges).sum()) <= 1e-12 * np.sum(edges**2):
        raise DomainError("vertices enclose no area; pass at least three that are not in line")


@pytree
class Polygon(Domain):
    """The inside of a polygon, convex or not.

    Attributes:
        vertices: Shape `(n, 2)`, in order around the outline, either way round. The first may
            be repeated at the end.
    """

    vertices: Any

    def __post_init__(self) -> None:
        vertices = checks.numbers(self.vertices, "vertices", DomainError)
        checks.shaped(vertices, "vertices", (None, 2), DomainError)
        values = known(vertices)
        if values is not None and len(values) > 3 and (values[0] == values[-1]).all():
            vertices = vertices[:-1]
        assign(self, vertices=vertices)
        self.check()

    @property
    def dim(self) -> int:
        return 2

    def check(self) -> None:
        checks.finite(self.vertices, "vertices", DomainError)
        if (values := known(self.vertices)) is not None:
            _check_simple(np.asarray(values, float))

    def geometry(self) -> Geometry:
        return PolygonGeometry(self.vertices)


@pytree
class PolygonGeometry(Geometry):
    vertices: Array

    dim = 2
    flat = True

    def bounds(self) -> tuple[Array, Array]:
        return jnp.min(self.vertices, axis=0), jnp.max(self.vertices, axis=0)

    def inside(self, x: Array) -> Array:
        start, end = self.vertices, jnp.roll(self.vertices, -1, axis=0)
        rising = end[:, 1] > start[:, 1]
        level = (start[:, 1] > x[1]) != (end[:, 1] > x[1])
        crossings = jnp.sum(level & ((_cross(end - start, x - start) > 0) == rising))
        return crossings & 1 == 1

    def _edge(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the start, the vector and the inward normal of the edge closest to `x`."""
        edges = jnp.roll(self.vertices, -1, axis=0) - self.vertices
        turn = jnp.sign(jnp.sum(_cross(self.vertices - self.vertices[0], edges)))
        normals = turn * edges[:, ::-1] * jnp.array([-1, 1]) / norm(edges)[:, None]
        offsets = x - self.vertices
        share = jnp.clip(jnp.sum(offsets * edges, -1) / jnp.sum(edges * edges, -1), 0, 1)
        distances = norm(offsets - share[:, None] * edges)
        # Two edges tie at a vertex: take the one whose line is further from x, on x's side.
        heights = jnp.where(self.inside(x), 1, -1) * jnp.sum(offsets * normals, -1)
        chosen = first_largest(jax.lax.stop_gradient(1e-4 * heights - distances)).astype(x.dtype)
        return dot(chosen, self.vertices), dot(chosen, edges), dot(chosen, normals)

    def wall(self, x: Array) -> Wall:
        start, _, normal = self._edge(x)
        return lambda z: along(z, normal, jnp.sum((start - z) * normal))

    def nearest(self, x: Array) -> Contact:
        start, edge, normal = self._edge(x)
        share = jnp.sum((x - start) * edge) / jnp.sum(edge * edge)
        point = start + jnp.clip(share, 0, 1) * edge
        distance, towards = polar(point - x)
        side = jnp.where(self.inside(x), -1, 1)
        at_vertex = ((share < 0) | (share > 1)) & (distance > 1e-6 * norm(edge))
        on_edge = Contact(point, normal, jnp.sum((start - x) * normal))
        return select(at_vertex, Contact(point, side * towards, side * distance), on_edge)
