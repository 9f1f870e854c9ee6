"""All that the searches need, worked out from the vertices as they are now."""

import numpy as np
from jax import lax

from jaxreflect.core.host import float_type, namespace, rounding
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.types import Array
from jaxreflect.domains.meshes import faces as face_geometry
from jaxreflect.domains.meshes import grid, hierarchy
from jaxreflect.domains.meshes.grid import Grid
from jaxreflect.domains.meshes.hierarchy import Hierarchy
from jaxreflect.domains.meshes.memory import remembered
from jaxreflect.domains.meshes.probes import by_coordinate

MOST_FACES = 1_000_000
"""Of a mesh or a polygon."""

_MOST_PAIRS = 2**20


@pytree
class Index:
    """The faces of a solid, arranged for searching. None of it has a derivative.

    Attributes:
        faces: Indices of vertices, padded, in the tree's order, and wound as `faces.inward` asks.
        scale: The power of two that takes the vertices into the units of the tree and the grid.
        ends: The lower and upper ends of the solid.
        tree: Over the faces.
        grid: If the vertices are known, unless the faces are a few edges.
        convex: Whether the solid is known to be convex.
        body: For each face, the closed surface that it is part of, if there are several.
        bodies: Their number.
    """

    faces: Array
    scale: Array
    ends: Array
    tree: Hierarchy
    grid: Grid | None = None
    convex: bool = static(default=False)
    body: Array | None = None
    bodies: int = static(default=1)


def scale_of(vertices: Array) -> Array:
    """Return the power of two that brings the largest coordinate to between a half and one."""
    xp = namespace(vertices)
    return xp.ldexp(xp.ones((), vertices.dtype), -xp.frexp(xp.abs(vertices).max())[1])


def _without_grid(vertices: Array, faces: Array) -> Index:
    xp, scale = namespace(vertices, faces), scale_of(vertices)
    tree = hierarchy.fit(xp.asarray(scale * vertices)[faces], for_jax=True)
    ends = xp.stack([vertices.min(axis=0), vertices.max(axis=0)])
    return Index(faces.astype(np.int32), scale, ends, tree)


def _is_convex(vertices: np.ndarray, faces: np.ndarray) -> bool:
    """Tell whether no vertex lies beyond the plane of a face, if that is quick to find."""
    if len(vertices) * len(faces) > _MOST_PAIRS:
        return False
    points = (vertices - vertices[0]) / np.ptp(vertices, axis=0)
    normals = np.array(face_geometry.inward(by_coordinate(points[faces])))
    heights = points @ normals - np.sum(points[faces[:, 0]].T * normals, axis=0)
    return bool((heights >= -1e-12 * np.linalg.norm(normals, axis=0)).all())


@remembered
def _on_host(vertices: np.ndarray, faces: np.ndarray) -> Index:
    index = replace(_without_grid(vertices, faces), convex=_is_convex(vertices, faces))
    if not index.tree.is_small:
        corners = float(index.scale) * vertices[faces]
        breadth = face_geometry.breadth(by_coordinate(corners))
        usable = breadth >= min(4 * rounding(), breadth.max())
        index = replace(index, grid=grid.build(corners, usable, 4 * rounding()))
    return replace(index, tree=replace(index.tree, table=index.tree.table.astype(float_type())))


def arrange(vertices: Array, faces: Array) -> Index:
    """Index faces that are padded, ordered and wound, over vertices in float64 or traced."""
    if isinstance(vertices, np.ndarray) and isinstance(faces, np.ndarray):
        return _on_host(vertices, faces)
    return _without_grid(lax.stop_gradient(vertices), faces)
