"""Polygons in the plane, with holes."""

from collections.abc import Iterable

import numpy as np
from jax import lax

from jaxreflect.core import checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import known, namespace
from jaxreflect.core.labels import Axis, Labels
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.domain import Domain, Listing
from jaxreflect.domains.meshes.geometry import MeshGeometry
from jaxreflect.domains.meshes.index import MOST_FACES, arrange
from jaxreflect.domains.meshes.rings import check_rings, ring_faces, ring_name
from jaxreflect.errors import DomainError


def _as_ring(value: Numbers, name: str) -> Array:
    ring = checks.numbers(value, name, DomainError)
    if name != "vertices" and ring.shape == (2,):
        raise DomainError(f"{name} is a single point; pass a list of outlines, as in holes=[hole]")
    checks.shaped(ring, name, (None, 2), DomainError)
    values = known(ring)
    closed = values is not None and len(values) > 3 and (values[0] == values[-1]).all()
    return ring[:-1] if closed else ring


@pytree
class Polygon(Domain):
    """The inside of a polygon, convex or not, less any holes. It may have 1,000,000 vertices.

    Attributes:
        vertices: Shape `(n, 2)`, in order around the outline, either way round. The first may
            be repeated at the end.
        holes: A list of more such outlines. They may touch the first and each other, but not cross.
    """

    vertices: Array
    holes: tuple[Array, ...] = ()
    _labels: Labels = static(default=None, repr=False)

    def __init__(self, vertices: Numbers, holes: Iterable[Numbers] | None = ()) -> None:
        if isinstance(holes, str) or not (holes is None or np.iterable(holes)):
            raise DomainError(f"holes is {holes!r:.80}; pass a list of arrays of shape (n, 2)")
        given, axis = [vertices, *(() if holes is None else holes)], Axis()
        rings = [_as_ring(axis.align(x, ring_name(i)), ring_name(i)) for i, x in enumerate(given)]
        if (count := sum(map(len, rings))) > MOST_FACES:
            raise DomainError(
                f"the polygon has {count:,} vertices, and the limit is {MOST_FACES:,}; simplify "
                "it, as shapely.simplify does"
            )
        assign(self, vertices=rings[0], holes=tuple(rings[1:]), _labels=axis.labels)
        self.check()

    @property
    def dim(self) -> int:
        return 2

    def _joined(self) -> tuple[Array, np.ndarray | None, tuple[int, ...]]:
        """Return the rings end to end, the same in float64 if known, and their lengths."""
        rings = [self.vertices, *self.holes]
        fixed = known(rings)
        values = None if fixed is None else np.concatenate(fixed, dtype=float)
        return namespace(rings).concatenate(rings), values, tuple(map(len, rings))

    def check(self) -> None:
        for i, ring in enumerate([self.vertices, *self.holes]):
            checks.finite(ring, ring_name(i), DomainError)
        _, values, sizes = self._joined()
        if values is not None:
            check_rings(values, sizes)

    def geometry(self) -> MeshGeometry:
        points, values, sizes = self._joined()
        fixed = lax.stop_gradient(points) if values is None else values
        return MeshGeometry(points, arrange(fixed, ring_faces(fixed, sizes)))

    def _numbers(self) -> Listing:
        sizes = [float(len(hole)) for hole in self.holes]
        return {"hole sizes": sizes, **super()._numbers()} if sizes else super()._numbers()

    def __repr__(self) -> str:
        holes = [as_typed(hole) for hole in self.holes[:2]] + ["..."] * (len(self.holes) > 2)
        listed = f", holes=[{', '.join(holes)}]" if holes else ""
        return f"Polygon({as_typed(self.vertices)}{listed})"
