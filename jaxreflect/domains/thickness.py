"""Looking for thin walls, which a search along a step may miss and a grid cannot resolve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreflect.core.host import compute, known, rounding
from jaxreflect.core.pytree import replace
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
def _thicknesses(geometry: Geometry, starts: Array, length: Array) -> Array:
    """Return a lower bound on the thickness of the wall closest to each start, or infinity."""

    def behind(start: Array) -> Array:
        def approach(_: int, foot: tuple[Array, Array]) -> tuple[Array, Array]:
            return geometry.wall(foot[0])(foot[0])[:2]

        z, normal = jax.lax.fori_loop(0, 6, approach, (start, start))
        depths = length * _DEPTHS
        inside = jax.vmap(geometry.inside)(z - depths[:, None] * normal)
        solid = ~inside & (depths > 8 * rounding() * jnp.sum(jnp.abs(z * normal)))
        through = inside & (jnp.cumsum(solid) > 0)
        beyond = depths[jnp.argmax(through)]
        _, far_normal = jax.lax.fori_loop(0, 1, approach, (z - beyond * normal, normal))
        faces = geometry.inside(z + 0.25 * beyond * normal) & (normal @ far_normal < _OPPOSED)
        return jnp.where(through.any() & faces, beyond * 0.5**0.5, jnp.inf)

    return jax.vmap(behind)(starts)


def _measure(geometry: Geometry) -> tuple[float, float] | None:
    """Return the thickness of the thinnest wall seen and the room, if the numbers are known."""
    if (values := known(geometry)) is None:
        return None
    try:
        points, _, length = overview(values)
    except EmptyDomainError:  # a user may know of points that the search cannot find
        return None
    # Points between two interior ones also fall within the walls.
    rng = np.random.default_rng(0)
    a, b = np.asarray(points)[rng.integers(len(points), size=(2, _PROBES))]
    starts = a + rng.random((_PROBES, 1)) * (b - a)
    return float(compute(_thicknesses, values, starts, length).min()), float(length)


def thinnest_wall(geometry: Geometry) -> float:
    """Return the least thickness seen of a wall with the set on both sides, or infinity."""
    found = None if geometry.convex else _measure(geometry)
    return np.inf if found is None else found[0]


def _is_implicit(node: object) -> bool:
    return isinstance(node, ImplicitGeometry)


def _needs_proof(node: object) -> bool:
    return isinstance(node, SDFGeometry) and not node.thick


def longest_sure_step(geometry: Geometry) -> float:
    """Return the length beyond which a step might pass unseen through an implicit wall."""
    parts = jax.tree.leaves(geometry, is_leaf=_is_implicit)
    unproved = any(_is_implicit(part) and not _needs_proof(part) for part in parts)
    return thinnest_wall(geometry) if unproved else np.inf


def sped_up(geometry: Geometry) -> Geometry:
    """Spare the signed distances their slow proof of each step, if no wall is seen to be thin."""
    if not any(map(_needs_proof, jax.tree.leaves(geometry, is_leaf=_is_implicit))):
        return geometry
    if (found := _measure(geometry)) is None or found[0] < _THICK * found[1]:
        return geometry
    return jax.tree.map(
        lambda node: replace(node, thick=True) if _needs_proof(node) else node,
        geometry,
        is_leaf=_is_implicit,
    )
