"""Looking for what a step must resolve or be told of: patches, layers, jumps and fading noise.

These looks need numbers. Where `jit` or `vmap` hides them, nothing is found.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core.host import detach, known, show
from jaxreflect.core.numerics import norm
from jaxreflect.core.types import Array, Scalar
from jaxreflect.domains.geometry import Contact, Geometry, onto_hull
from jaxreflect.domains.search.starts import overview
from jaxreflect.errors import warn
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.fading import has_faded
from jaxreflect.kernels.sde.folding import first_crossing
from jaxreflect.paths.junctions import Junction, find_junction
from jaxreflect.tracing.functions import may_jump, reads_point

_CHORDS, _POINTS_ON_A_CHORD = 128, 513
_JUMP = 0.01
"""The least relative change that is called a jump."""

_DEVIATIONS_IN_A_LAYER = 4
"""A step of more, which could pass a layer unseen, comes once in 16,000."""

_RAYS = 128
"""From each of the overview's points."""

_FEW_HITS = 4
"""Too few to tell the extent of a patch."""


@jax.jit
def spreads(sde: ReflectedSDE, t: Scalar, x: Array) -> Array:
    """Return each coordinate's standard deviation per root of time."""
    sigma = sde.diffusion(t, x)
    return jnp.asarray(norm(sigma) if sigma.ndim == 2 else jnp.abs(sigma) + 0 * x)


@jax.jit
def fades(sde: ReflectedSDE, t: Scalar, domain: Geometry, points: Array) -> Array:
    """Tell whether the noise across the wall closest to any of some points vanishes on it."""

    def at(x: Array) -> Array:
        wall = domain.contact(x, outside=False)
        return has_faded(functools.partial(sde._sigma, t), x, wall) & (wall.depth > -1e20)

    return jnp.any(jax.vmap(at)(points))


def may_fade(sde: ReflectedSDE, domain: Geometry, t: Scalar) -> bool:
    """Tell whether the noise across some wall vanishes on it, or that cannot be ruled out."""
    if not reads_point(sde.diffusion):
        return False
    found = evaluate(fades, sde, t, domain, overview(detach(domain)).points)
    return found is None or bool(found)


@jax.jit
def _material(sde: ReflectedSDE, t: Scalar, points: Array) -> tuple[Array, Array]:
    def at(x: Array) -> tuple[Array, Array]:
        x = sde._wrap(x)
        noise = spreads(sde, t, x)
        if sde._medium is None:
            return noise, noise.max()
        values = jnp.asarray(sde._medium.properties(x))
        # An entry off the diagonal may pass through zero, so its changes count beside the largest.
        return values.at[:-1].add(jnp.abs(values[:-1]).max()), noise.max()

    return jax.vmap(jax.vmap(at))(points)


@jax.jit
def are_inside(domain: Geometry, points: Array) -> Array:
    """Tell for each of an array of points whether it is inside."""
    return jax.vmap(domain.inside)(points.reshape(-1, domain.dim)).reshape(points.shape[:-1])


def _changes(values: Array) -> np.ndarray:
    """Return the relative change from each point of some chords to the next."""
    sizes = np.abs(values[:, 1:]) + np.abs(values[:, :-1])
    floor = np.median(sizes, axis=(0, 1)) * 1e-3 + 1e-6 * sizes.min(axis=(0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(
            np.nan_to_num(2 * np.abs(np.diff(values, axis=1)) / (sizes + floor)).max(2)
        )


def _chords(starts: Array, ends: Array) -> np.ndarray:
    shares = np.linspace(0, 1, _POINTS_ON_A_CHORD)[:, None]
    return np.asarray(starts[:, None] + shares * (ends - starts)[:, None])


class _Profile(NamedTuple):
    """The material along chords between interior points. It has no change outside the domain."""

    points: np.ndarray
    changes: np.ndarray
    spread: float

    @property
    def gaps(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.points[:, 1] - self.points[:, 0], axis=1))


def _profile(sde: ReflectedSDE, domain: Geometry, t: Scalar) -> _Profile:
    ends = overview(domain).points
    points = _chords(ends[:_CHORDS], ends[_CHORDS : 2 * _CHORDS])
    values, spread = compute(_material, sde, t, points)
    inside = compute(are_inside, domain, points)
    if sde._medium is not None and (bad := inside & ~((spread > 0) & (spread < np.inf))).any():
        raise ValueError(
            f"conductivity / capacity is not positive and finite at x = {show(points[bad][0])}; "
            "correct them, or take a perfect insulator out of the domain"
        )
    changes = _changes(np.nan_to_num(values)) * (inside[:, 1:] & inside[:, :-1])
    return _Profile(points, changes, float(np.nanmax(spread[inside])))


def _a_jump(sde: ReflectedSDE, t: Scalar, profile: _Profile) -> np.ndarray | None:
    """Return a point at which a chord's largest change stays, however closely one looks."""
    rows, place = np.arange(_CHORDS), profile.changes.argmax(axis=1)
    points = _chords(profile.points[rows, place], profile.points[rows, place + 1])
    coarse = profile.changes[rows, place]
    values = np.nan_to_num(compute(_material, sde, t, points)[0])
    steps = np.abs(np.diff(values, axis=1)).max(axis=2)
    whole = np.abs(values[:, -1] - values[:, 0]).max(axis=1)
    stays = (coarse > _JUMP) & (steps.max(axis=1) > 0.5 * whole)
    row = stays.argmax()
    return np.asarray(points[row, steps[row].argmax()]) if stays.any() else None


def _finest_layer(profile: _Profile) -> float:
    """Return the longest deviation of a step that resolves the layers and the steep slopes."""
    changes, gaps = profile.changes, profile.gaps
    beside = np.pad(changes, ((0, 0), (1, 1)), constant_values=np.inf)
    jumps = (changes > _JUMP) & (changes > 5 * np.minimum(beside[:, 2:], beside[:, :-2]))
    rows, places = np.nonzero(jumps)
    runs = (np.diff(places) * gaps[rows[1:]])[np.diff(rows) == 0]
    length = np.quantile(runs, 0.25) / _DEVIATIONS_IN_A_LAYER if len(runs) >= _FEW_HITS else np.inf
    smooth = np.where(jumps, 0, changes)
    if smooth.sum(axis=1).max() > 0.1:
        slopes = (smooth / gaps[:, None].clip(1e-300)).ravel()
        order = slopes.argsort()
        weights = smooth.ravel()[order].cumsum()
        length = min(length, 0.3 / slopes[order[np.searchsorted(weights, weights[-1] / 2)]])
    return float(length)


def _conductivity(sde: ReflectedSDE, domain: Geometry, points: Array) -> np.ndarray:
    """Return a multiple of a scalar K, or NaN outside, with the code that the chords compiled."""
    count, padded = (
        points[..., 0].size,
        np.resize(points, (_CHORDS, _POINTS_ON_A_CHORD, domain.dim)),
    )
    values = compute(_material, sde, np.zeros(()), padded)[0][..., 0].astype(float)
    values = np.where(compute(are_inside, domain, padded) & (values > 0), values, np.nan)
    return values.ravel()[:count].reshape(points.shape[:-1])


def check_material(sde: ReflectedSDE, domain: Geometry, t: Scalar) -> tuple[float, Junction | None]:
    """Warn of a jump in `diffusion`. Return the longest step size that resolves a medium.

    The second result is a point that no step resolves, if the medium has one.
    """
    medium = sde._medium
    varies = may_jump(sde.diffusion) if medium is None else reads_point(sde.diffusion)
    if not varies or (values := known((sde, domain, t))) is None:
        return np.inf, None
    sde, domain, t = values
    profile = _profile(sde, domain, t)
    if not sde._has_interfaces and (jump := _a_jump(sde, t, profile)) is not None:
        if medium is not None:
            raise ValueError(
                f"conductivity or capacity jumps at x = {show(jump)}, and conductivity is not a "
                "scalar; pass a scalar, or smooth the jump with jnp.tanh"
            )
        warn(
            f"diffusion jumps at x = {show(jump)}. The walk converges slowly there, and not to the "
            "solution of ∇·(K∇u), since no drift can hold the gradient of a jump. For materials, "
            "pass rf.conduction(K). For this Itô equation itself, pass rf.conduction(0.5, "
            "capacity=lambda x: sigma(x)**-2, drift=drift)"
        )
    if medium is None:
        return np.inf, None
    points, _, room = overview(domain)
    layer, junction = _finest_layer(profile), None
    if sde._has_interfaces and domain.dim > 1 and domain.hull is None:
        time = (min(_DEVIATIONS_IN_A_LAYER * layer, float(room)) / profile.spread) ** 2
        junction = find_junction(functools.partial(_conductivity, sde, domain), points, time)
    return (min(layer, 0.1 * float(room)) / profile.spread) ** 2, junction


@jax.jit
def first_hits(domain: Geometry, starts: Array, ends: Array) -> tuple[Contact, Array]:
    """Return the first wall on each of some segments, and whether there is one."""

    def hit(x: Array, y: Array) -> tuple[Contact, Array]:
        y = onto_hull(domain, y)
        share, _, naming = first_crossing(domain, x, y, jnp.zeros(()))
        return domain.wall(naming)(x + jnp.minimum(share, 1) * (y - x)), share <= 1

    return jax.vmap(hit)(starts, ends)


def smallest_patch(domain: Geometry, marks: Callable[[Contact, float], Array]) -> float | None:
    """Return about the radius of the smallest patch of wall that a test marks.

    The test takes a batch of contacts, and the length of a step. `None` says that it marks nothing.
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    points, _, length = overview(domain)
    room, starts = float(length), np.repeat(points, _RAYS, axis=0)
    rays = np.random.default_rng(0).normal(size=starts.shape)
    walls, met = compute(first_hits, domain, starts, starts + 3 * room * rays)
    marked = marks(walls, 0.05 * room) & met
    if not marked.any():
        return None
    if not 1 < domain.dim <= 3:  # with more, the hits are too far apart to tell
        return np.inf
    z = np.asarray(walls.point if domain.cell is None else domain.cell.wrap(walls.point), float)
    # The far side of a thin wall is not next to a patch, so normals count in the distance.
    facing = np.c_[z, room / 4 * walls.normal]
    own, rest = facing[marked][:: -(-marked.sum() // 2048)], facing[met & ~marked]
    depths = KDTree(rest).query(own)[0] if len(rest) else np.full(len(own), np.inf)
    patches = own[:, : domain.dim]
    links = KDTree(patches).query_pairs(room / 2, output_type="ndarray")
    graph = coo_array((np.ones(len(links)), links.T), shape=(len(patches),) * 2)
    count, labels = csgraph.connected_components(graph, directed=False)

    def radius(members: np.ndarray) -> float:
        extent = np.linalg.norm(patches[members] - patches[members].mean(axis=0), axis=1).max()
        return float(min(depths[members].max(), extent if members.sum() > _FEW_HITS else np.inf))

    return min(radius(labels == label) for label in range(count))
