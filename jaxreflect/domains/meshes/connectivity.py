"""How the triangles of a mesh hang together. That is settled once, and the vertices may move."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from jaxreflect.core.types import Array
from jaxreflect.domains.meshes import closing, hierarchy, winding
from jaxreflect.domains.meshes.memory import fingerprint, remembered


@dataclasses.dataclass(frozen=True, eq=False)
class Connectivity:
    """A closed surface over merged vertices. It is compared by its contents.

    Attributes:
        given: The faces as the user passed them.
        members: Those of the user's vertices that the surface uses.
        merged: For each member, the merged vertex that it belongs to.
        faces: Of merged vertices, wound alike within each patch.
        patch: For each face.
        order: Of the padded faces in the tree, or `None` if the vertices were not known.
    """

    given: np.ndarray
    members: np.ndarray
    merged: np.ndarray
    faces: np.ndarray
    patch: np.ndarray
    order: Array | None

    @functools.cached_property
    def _name(self) -> Hashable:
        return tuple(fingerprint(getattr(self, field.name)) for field in dataclasses.fields(self))

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Connectivity) and self._name == other._name

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return sum(getattr(array, "nbytes", 0) for array in vars(self).values())

    @functools.cached_property
    def body(self) -> np.ndarray:
        """For each face, its closed surface. Surfaces that share a vertex count as one."""
        if not self.patch.any():
            return self.patch
        first, others = np.repeat(self.faces[:, 0], 2), self.faces[:, 1:].ravel()
        labels = closing.components(int(self.faces.max()) + 1, first, others)
        return np.unique(labels[self.faces[:, 0]], return_inverse=True)[1].astype(np.int32)

    @functools.cached_property
    def bodies(self) -> int:
        return int(self.body.max()) + 1

    @functools.cached_property
    def _leaders(self) -> np.ndarray:
        return self.members[np.unique(self.merged, return_index=True)[1]]

    def merge(self, vertices: Array) -> Array:
        """Put each merged vertex at the mean of its copies, which so share its derivative."""
        leaders = vertices[self._leaders]
        if len(leaders) == len(self.members):
            return leaders
        offsets = vertices[self.members] - leaders[self.merged]
        return leaders + closing.sum_by(self.merged, offsets) / np.bincount(self.merged)[:, None]


@remembered
def connect(vertices: np.ndarray | None, given: np.ndarray, count: int) -> Connectivity:
    """Clean up faces over `count` vertices, whose values may not be known.

    Raises:
        DomainError: If they do not make a closed surface.
    """
    if vertices is None:
        owner, faces = np.arange(count), closing.close_by_index(given)
    else:
        owner, faces = closing.close(vertices, given)
        faces = winding.drop_partitions(vertices, faces)
    faces, patch = winding.wind_alike(faces)
    order = None
    if vertices is not None:
        order = hierarchy.spatial_order(vertices[faces].mean(axis=1)[hierarchy.padded(faces)[1]])
    used = np.unique(faces)
    members = np.flatnonzero(np.isin(owner, used))
    number = np.searchsorted(used, np.arange(count))
    given.flags.writeable = False
    return Connectivity(given, members, number[owner[members]], number[faces], patch, order)
