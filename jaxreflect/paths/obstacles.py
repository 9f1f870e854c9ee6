"""The size of the absorbing obstacles that paths are likely to meet.

Rays from afar miss a small obstacle. So this goes to the closest wall, and backs away along its
normal until a cone of rays passes the wall by. That happens at about the obstacle's radius, whether
it is round or has edges, and never for a wall that is flat or hollow.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import rounding
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.paths.features import are_inside, first_hits

_STARTS, _ORIGINS, _RAYS = 16, 64, 8
_HEIGHTS = 2.0 ** (-0.6 * np.arange(64)[::-1])
"""Above the wall, in units of the domain's room. That is a mere guess if there are no bounds."""

_SINE = 0.5
"""Of the cone's half-angle. Its rays graze a ball from one radius above it, in any dimension."""

_REACH = 4
"""The length of a ray, in heights. It then meets the sides of a right-angled edge."""


@jax.jit
def _closest(domain: Geometry, points: Array) -> Contact:
    return jax.vmap(lambda x: domain.contact(x, outside=False))(points)


def _radii(domain: Geometry, walls: Contact, room: float) -> np.ndarray:
    """Return the height above each of some walls at which most rays first miss, or infinity."""
    z, normals = (np.asarray(x, float)[:, None, None] for x in (walls.point, walls.normal))
    sideways = np.random.default_rng(0).normal(size=(len(z), 1, _RAYS // 2, domain.dim))
    sideways -= (sideways * normals).sum(axis=-1, keepdims=True) * normals
    sideways /= np.linalg.norm(sideways, axis=-1, keepdims=True).clip(1e-30)
    rays = _SINE * np.concatenate([sideways, -sideways], axis=2) - (1 - _SINE**2) ** 0.5 * normals
    heights = room * _HEIGHTS[:, None, None]
    starts, ends = np.broadcast_arrays(
        z + heights * normals, z + heights * (normals + _REACH * rays)
    )
    met = compute(first_hits, domain, *(x.reshape(-1, domain.dim) for x in (starts, ends)))[1]
    hits = met.reshape(starts.shape[:3]).mean(axis=2) >= 0.5
    inside = compute(are_inside, domain, starts[:, :, 0])
    resolved = heights.ravel() > 256 * rounding() * np.abs(z[:, 0]).max(axis=-1)
    in_room = (resolved & ~inside).cumsum(axis=1) == 0
    passes = in_room & ~hits & ((hits & resolved).cumsum(axis=1) > 0)
    between = (_HEIGHTS[0] / _HEIGHTS[1]) ** 0.5
    return np.where(passes.any(axis=1), between * heights.ravel()[passes.argmax(axis=1)], np.inf)


def obstacle_radius(
    domain: Geometry, starts: Array | None, marks: Callable[[Contact, float], Array]
) -> float | None:
    """Return about the radius of the marked obstacles beside the starts, or beside many points.

    `marks` is as for `smallest_patch`. `None` says that it marks no wall that was tried.
    """
    points, _, length = overview(domain)
    own = points[:0] if starts is None else np.reshape(starts, (-1, domain.dim))
    own = own[:: max(-(-len(own) // _STARTS), 1)]
    walls = compute(_closest, domain, np.concatenate([own, points])[:_ORIGINS])
    found = np.abs(walls.depth) < 1e20
    radii = _radii(domain, jax.tree.map(np.nan_to_num, walls), float(length))
    marked = found & marks(walls, 0.05 * min(float(length), radii[found].min(initial=np.inf)))
    if not marked.any():
        return None
    # One small obstacle that is far from the starts matters little.
    groups = zip(np.split(radii, [len(own)]), np.split(marked, [len(own)]), (2, 4), strict=True)
    return min(float(np.sort(r[m])[(m.sum() - 1) // part]) for r, m, part in groups if m.any())
