"""From the initial ensemble to the chains: coordinates about the mass, a tuning and starts."""

from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import cast, eagerly, float_type, namespace, show
from jaxreflect.core.numerics import product
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Affine
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.polytopes.sparse import dense
from jaxreflect.errors import UnboundedDomainError
from jaxreflect.precision import extended
from jaxreflect.sampling import climb, probe
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.convergence import FAMILIES
from jaxreflect.sampling.distribution import Distribution, refuse_value
from jaxreflect.sampling.rounding import turn_to_float64
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import choice, lengths, metric, modes
from jaxreflect.sampling.warmup.tuner import Options
from jaxreflect.sampling.weighing import within_pieces

RUNAWAY = 1e17
_ON_A_WALL, _DRAWN_IN = 1 - 1e-6, 0.9
"""Shares of the way from the centre to the surface."""

_FINEST = 1e-6
"""Of the ensemble's widths: the least first scale, as float32 could not show a shorter step."""

_OUTPOSTS = 4
"""Families of chains that start as far apart as can be, to miss no mode. So few sway no tuning."""

_PLAUSIBLE = (7.0, 0.4)
"""Nats, and nats for each dimension, by which an outpost's mass may be below a typical member's."""


class Found(NamedTuple):
    """Points in the mass, in the user's coordinates.

    Attributes:
        neighbours: For each, a point that is about one width away in every coordinate.
        log_mass: Roughly, of the place where each is.
    """

    points: Array
    neighbours: Array
    log_mass: Array

    @staticmethod
    def at(points: Array, others: Array) -> "Found":
        """Take points as they are, and their widths from their distances to some `others`."""
        count = len(points)
        return Found(points, others[(np.arange(count) + 1) % len(others)], np.zeros(count))


@eagerly
def refuse_runaways(distribution: Distribution, points: Array, wide_limit: float) -> None:
    """Refuse a target whose chains have run off to infinity.

    They may be on their way to a very distant mass, so float64 follows them up to `wide_limit`.
    """
    if not np.abs(points).max() > (RUNAWAY if float_type() == np.float32 else wide_limit):
        return
    turn_to_float64(distribution.logdensity)
    furthest = points[np.argmax(np.abs(points).max(axis=1))]
    direction = np.sign(furthest) * np.isinf(furthest) if np.isinf(furthest).any() else furthest
    direction = np.round(direction / np.abs(direction).max(), 3)
    raise UnboundedDomainError(
        f"chains ran off to infinity in the direction {show(direction)}, so the target seems "
        "to have infinite mass; bound the domain, or pass a logdensity that decays. If its mass is "
        "really so far out, change the units",
        direction,
    )


@eagerly
def _refuse_invalid(distribution: Distribution, points: Array) -> None:
    """Refuse a density that is NaN or +inf close to its mass. Far off, that is mere overflow."""
    if not (distribution.refuses_invalid and len(distribution.invalid)):
        return
    low, high = np.quantile(points, [0.02, 0.98], axis=0)
    near = (np.abs(distribution.invalid - (low + high) / 2) <= high - low).all(axis=1)
    if near.any():
        refuse_value(
            distribution.logdensity,
            distribution.invalid[np.argmax(near)],
            "which is inside the domain",
        )


def find(key: Array, distribution: Distribution, starts: Array, *, tempered: bool = False) -> Found:
    """Take an initial ensemble from some of the user's points to the mass."""
    frame = distribution.frame
    ensemble = climb.find_mass(key, frame, probe.user_to_box(frame, starts), tempered=tempered)
    signs = np.random.default_rng(0).choice([-1, 1], ensemble.points.shape)
    beside = climb.displace(frame, ensemble.points, signs * ensemble.widths)
    points, neighbours = (probe.box_to_user(frame, y) for y in (ensemble.points, beside))
    refuse_runaways(distribution, points, extended(RUNAWAY))
    _refuse_invalid(distribution, points)
    return Found(points, neighbours, ensemble.log_mass)


def centre_on(target: Target, found: Found) -> tuple[Target, Found]:
    """Return the target about the mass. In its coordinates, `neighbours` become widths."""
    xp = namespace(target, found)
    if target.cell is not None:
        target = target.unbroken(probe.user_to_box(target, found.points))
    middle = xp.median(probe.user_to_box(target, found.points), axis=0)
    target = target.about(cast(cast(middle), float))
    points, neighbours = (probe.from_user(target, x) for x in found[:2])
    widths = xp.abs(neighbours - points)
    typical = xp.median(widths, axis=0)
    typical = xp.where(typical > 0, typical, 1e-2 * (abs(points[0]) + 1e-2))
    target = choice.with_singularity(target, points[xp.argmax(found.log_mass)])
    return target, Found(points, xp.where(widths > 0, widths, typical), found.log_mass)


def off_the_walls(target: Target, u: Array) -> Array:
    """Draw points on a polytope's surface in towards its centre.

    Such a point, as a linear program gives, may be outside by a rounding, and from a vertex nearly
    every path takes too many bounces.
    """
    walls = target.walls
    if not isinstance(walls, Facets) or not isinstance(target.outer, Affine):
        return u
    xp = namespace(walls, u)
    gauge = (product(u, dense(walls.rows).T) / walls.limits).max(axis=1, keepdims=True)
    centred = (walls.limits > 0).all()
    return u * xp.where(centred & (gauge > _ON_A_WALL), _DRAWN_IN / xp.maximum(gauge, 0.5), 1)


def first_tuning(target: Target, options: Options, scale: Array) -> Tuning:
    """Return a cautious step and path, in units of a first metric."""
    step = 0.4 * target.dim**-0.25 if options.step_size is None else options.step_size
    tuning = Tuning(
        namespace(step).asarray(step), np.array(1.5), scale, np.array(50.0 + 10 * target.dim)
    )
    if not lengths.is_rounded(target):
        return tuning
    path, thin = np.array(lengths.ROUNDED_PATH), np.array(lengths.ROUNDED_THIN, np.int32)
    return tuning._replace(path_length=path, thin=thin)


def first_metric(target: Target, options: Options, found: Found) -> Array:
    """Return the metric that the initial ensemble suggests."""
    if options.scale is not None:
        return cast(options.scale, float)
    if target.whitened:
        return np.eye(target.dim) if options.is_dense(target.dim) else np.ones(target.dim)
    points, widths, _ = found
    xp, (count, dim) = namespace(target, points), points.shape
    scale, full = xp.median(widths, axis=0), options.is_dense(dim)
    offsets = points - points[0]
    if target.pieces is not None:
        offsets = within_pieces(target, points)
        scale = xp.minimum(scale, xp.maximum(3 * xp.abs(offsets).mean(axis=0), _FINEST * scale))
    deviations = metric.centred(offsets / scale)[1]
    forces = (
        None
        if target.is_flat
        else metric.centred(probe.value_and_grad(target, points)[2] * scale)[1]
    )
    proposal = metric.propose(deviations, forces, max(1 - 4 * dim / count, 0), full)
    return metric.blend(xp.diag(scale) if full else scale, proposal, 0.99)


def deal(key: Array, found: Found, chains: int) -> Array:
    """Give each family of chains a place of the initial ensemble that may hold some mass."""
    xp, (count, dim) = namespace(key, found), found.points.shape
    lowest = xp.quantile(found.log_mass, 0.75) - (_PLAUSIBLE[0] + _PLAUSIBLE[1] * dim)
    source = climb.survivors(found.log_mass >= lowest)
    points, widths, _ = jax.tree.map(lambda x: xp.asarray(x)[source], found)
    first = (bits.derive(key, streams.FIRST_POINTS)[0] % np.uint32(count)).astype(np.int32)
    index = (first + np.arange(FAMILIES - _OUTPOSTS)) % count
    index = xp.concatenate([index, modes.far_apart(points, widths, first, _OUTPOSTS + 1)[1:]])
    return points[index[np.arange(chains) % FAMILIES]]
