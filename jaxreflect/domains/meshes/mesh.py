"""Solids given by a closed surface of triangles."""

from typing import Protocol, cast

import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxreflect.core import checks
from jaxreflect.core.host import known, namespace
from jaxreflect.core.labels import Axis, Labels
from jaxreflect.core.pytree import assign, pytree, replace, static
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.domain import Domain, Listing
from jaxreflect.domains.meshes import hierarchy, winding
from jaxreflect.domains.meshes.connectivity import Connectivity, connect
from jaxreflect.domains.meshes.geometry import MeshGeometry
from jaxreflect.domains.meshes.index import MOST_FACES, arrange
from jaxreflect.errors import DomainError
from jaxreflect.storage.identity import digest


class HasTriangles(Protocol):
    """A mesh of another library, such as trimesh."""

    @property
    def vertices(self) -> ArrayLike: ...

    @property
    def faces(self) -> ArrayLike: ...


def _as_faces(faces: object, count: int) -> np.ndarray:
    if (values := known(faces)) is None:
        raise DomainError(
            "faces are traced, but they must be known; close over them, or pass the Mesh itself "
            "to the jitted function"
        )
    numbers = checks.numbers(values, "faces", DomainError)
    if numbers.ndim != 2 or numbers.shape[1] != 3 or len(numbers) == 0:
        quads = ", and split each quadrilateral in two" if numbers.shape[1:] == (4,) else ""
        raise DomainError(f"faces has shape {numbers.shape}; pass an array of shape (n, 3){quads}")
    if len(numbers) > MOST_FACES:
        raise DomainError(
            f"faces has {len(numbers):,} triangles, and the limit is {MOST_FACES:,}; simplify the "
            "mesh, or export it with a coarser tolerance"
        )
    if (wrong := (numbers != np.floor(numbers)) | (numbers < 0) | (numbers >= count)).any():
        i = int(wrong.any(axis=1).argmax())
        from_one = numbers.min() == 1 and numbers.max() == count
        raise DomainError(
            f"faces[{i}] holds {numbers[wrong][0]:.12g}, but there are {count:,} vertices; "
            + ("they count from 0, so pass faces - 1" if from_one else f"pass 0 to {count - 1}")
        )
    return np.asarray(numbers, int)


def _values(vertices: Array) -> np.ndarray | None:
    return None if (values := known(vertices)) is None else np.asarray(values, float)


@pytree
class Mesh(Domain):
    """The solid inside a closed surface of up to 1,000,000 triangles.

    The surface may be as it comes out of a CAD file: with repeated vertices, any winding, triangles
    of no area, several bodies and cavities. A surface within another bounds a cavity.

    Args:
        vertices: Shape `(n, 3)`. Or anything with `vertices` and `faces`, such as a trimesh.
        faces: Shape `(m, 3)`: the indices of each triangle's vertices, from 0.

    Raises:
        DomainError: If the surface has a hole, or passes through itself. The message says where.
    """

    vertices: Array
    _connectivity: Connectivity = static()
    _labels: Labels = static(default=None, repr=False)

    def __init__(self, vertices: Numbers | HasTriangles, faces: Numbers | None = None) -> None:
        if faces is None:
            if not (hasattr(vertices, "vertices") and hasattr(vertices, "faces")):
                raise DomainError(
                    f"faces is missing, and the {type(vertices).__name__} passed has no vertices "
                    "and faces of its own; pass rf.Mesh(vertices, faces) or, for a file, "
                    "rf.Mesh(trimesh.load_mesh(path))"
                )
            other = cast(HasTriangles, vertices)
            vertices, faces = other.vertices, other.faces
        axis = Axis()
        points = checks.numbers(axis.align(vertices, "vertices"), "vertices", DomainError)
        assign(self, _labels=axis.labels)
        checks.shaped(points, "vertices", (None, 3), DomainError)
        given = _as_faces(faces, len(points))
        checks.finite(points, "vertices", DomainError)
        assign(self, vertices=points, _connectivity=connect(_values(points), given, len(points)))
        self.check()

    @property
    def faces(self) -> Array:
        """The triangles, as they were passed."""
        return self._connectivity.given

    @property
    def dim(self) -> int:
        return 3

    @entry_point
    def with_vertices(self, vertices: Numbers) -> "Mesh":
        """Return the mesh with its vertices elsewhere, and joined as they are now.

        Unlike the constructor, this also takes unmerged vertices under `jit` and `vmap`.
        """
        points = checks.numbers(self._align(vertices, "vertices"), "vertices", DomainError)
        checks.shaped(points, "vertices", np.shape(self.vertices), DomainError)
        moved = replace(self, vertices=points)
        moved.check()
        return moved

    def check(self) -> None:
        checks.finite(self.vertices, "vertices", DomainError)
        if (values := _values(self.vertices)) is not None:
            surface = self._connectivity
            winding.are_reversed(np.asarray(surface.merge(values)), surface.faces, surface.patch)

    def geometry(self) -> MeshGeometry:
        surface, values = self._connectivity, _values(self.vertices)
        points = surface.merge(lax.stop_gradient(self.vertices) if values is None else values)
        xp, order = namespace(points), surface.order
        faces, source = hierarchy.padded(surface.faces)
        if order is None:
            order = hierarchy.spatial_order(points[surface.faces[source]].mean(axis=1))
        faces, source = xp.asarray(faces)[order], xp.asarray(source)[order]
        if values is None:
            patch, patches = xp.asarray(surface.patch)[source], int(surface.patch.max()) + 1
            backward = winding.are_reversed_when_traced(points, faces, patch, patches)
        else:
            backward = winding.are_reversed(np.asarray(points), surface.faces, surface.patch)[
                source
            ]
        index = arrange(points, xp.where(backward[:, None], faces[:, ::-1], faces))
        if surface.bodies > 1:
            index = replace(index, body=xp.asarray(surface.body)[source], bodies=surface.bodies)
        return MeshGeometry(surface.merge(namespace(self).asarray(self.vertices, float)), index)

    def _numbers(self) -> Listing:
        return {"faces": digest(self.faces), **super()._numbers()}

    def __repr__(self) -> str:
        return f"Mesh({np.shape(self.vertices)[-2]:,} vertices, {len(self.faces):,} faces)"
