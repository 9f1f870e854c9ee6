"""Looking for thin walls, which a search along a step may miss and a grid cannot resolve."""

import jax
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import known, rounding
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.domains.shapes.implicit import ImplicitGeometry, SDFGeometry
from jaxreflect.errors import EmptyDomainError

_PROBES = 2048
_DEPTHS = 2.0 ** (0.5 * np.arange(-40, 1))
"""How far behind a wall to look, in units of the domain's room."""

_OPPOSED = -0.9
"""The cosine between the normals of a wall's two faces. A blunter wedge is a corner."""

_THICK = 0.25
"""A thickness, in units of the domain's room, that is several default steps long."""


@jax.jit
def _feet(geometry: Geometry, points: Array, rounds: int) -> tuple[Array, Array]:
    """Return the wall points that some rounds of projection lead to, and the normals."""

    def approach(_: int, foot: tuple[Array, Array]) -> tuple[Array, Array]:
        return geometry.wall(foot[0])(foot[0])[:2]

    return jax.vmap(lambda x: jax.lax.fori_loop(0, rounds, approach, (x, x)))(points)


@jax.jit
def _inside(geometry: Geometry, points: Array) -> Array:
    return jax.vmap(geometry.inside)(points)


def _thinnest(geometry: Geometry, starts: np.ndarray, length: float) -> float:
    """Return a lower bound on the thickness of the walls closest to some points, or infinity."""
    z, normals = compute(_feet, geometry, starts, 6)
    depths = length * _DEPTHS
    inside = np.stack([compute(_inside, geometry, z - depth * normals) for depth in depths], axis=1)
    solid = ~inside & (depths > 8 * rounding() * np.abs(z * normals).sum(axis=1, keepdims=True))
    through = inside & (solid.cumsum(axis=1) > 0)
    beyond = depths[through.argmax(axis=1), None]
    _, far_normals = compute(_feet, geometry, z - beyond * normals, 1)
    faces = compute(_inside, geometry, z + 0.25 * beyond * normals)
    walls = through.any(axis=1) & faces & ((normals * far_normals).sum(axis=1) < _OPPOSED)
    return float(beyond[walls].min(initial=np.inf)) * 0.5**0.5


def _is_implicit(node: object) -> bool:
    return isinstance(node, ImplicitGeometry)


def _with_thick(geometry: Geometry, thick: bool) -> Geometry:
    return jax.tree.map(
        lambda node: replace(node, thick=thick) if isinstance(node, SDFGeometry) else node,
        geometry,
        is_leaf=_is_implicit,
    )


def _measure(geometry: Geometry) -> tuple[float, float] | None:
    """Return the thickness of the thinnest wall seen and the room, if the numbers are known."""
    if (values := known(_with_thick(geometry, False))) is None:
        return None
    try:
        points, _, length = overview(values)
    except EmptyDomainError:  # a user may know of points that the search cannot find
        return None
    # Points between two interior ones also fall within the walls.
    rng = np.random.default_rng(0)
    a, b = np.asarray(points)[rng.integers(len(points), size=(2, _PROBES))]
    starts = a + rng.random((_PROBES, 1)) * (b - a)
    with np.errstate(all="ignore"):
        return _thinnest(values, starts, float(length)), float(length)


def thinnest_wall(geometry: Geometry) -> float:
    """Return the least thickness seen of a wall with the set on both sides, or infinity."""
    found = None if geometry.convex else _measure(geometry)
    return np.inf if found is None else found[0]


def _needs_proof(node: object) -> bool:
    return isinstance(node, SDFGeometry) and not node.thick


def longest_sure_step(geometry: Geometry) -> float:
    """Return the length beyond which a step might pass unseen through an implicit wall."""
    parts = jax.tree.leaves(geometry, is_leaf=_is_implicit)
    unproved = any(_is_implicit(part) and not _needs_proof(part) for part in parts)
    return thinnest_wall(geometry) if unproved else np.inf


def skip_crossing_search(geometry: Geometry) -> Geometry:
    """Spare the signed distances their slow proof of each step, if no wall is seen to be thin."""
    if not any(map(_needs_proof, jax.tree.leaves(geometry, is_leaf=_is_implicit))):
        return geometry
    if (found := _measure(geometry)) is None or found[0] < _THICK * found[1]:
        return geometry
    return _with_thick(geometry, True)
