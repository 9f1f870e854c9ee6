"""A user's density and domain, checked, with points where the density is positive."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import eagerly, float_type, namespace, rounding, show
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import nodes_of, replace
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Affine, Chart
from jaxreflect.domains.composition.assembly import linear_part
from jaxreflect.domains.composition.charting import without_walls
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.identity import describe
from jaxreflect.domains.polytopes.placing import needs_float64
from jaxreflect.domains.polytopes.wedges import is_sliver
from jaxreflect.domains.search.starts import NoVolumeError, check_bounded, dispersed, overview
from jaxreflect.domains.shapes.polytope import linear_structure
from jaxreflect.errors import DomainError, EmptyDomainError
from jaxreflect.indices import check_indices
from jaxreflect.precision import too_coarse, widen
from jaxreflect.sampling import magnitudes, probe
from jaxreflect.sampling.rounding import PrecisionCheck
from jaxreflect.sampling.target import Target, build, through
from jaxreflect.sampling.weighing import weigh, weigh_unwritten
from jaxreflect.storage import identity
from jaxreflect.tracing.functions import Function, capture

_POINTS = 256
_ENOUGH = 16
"""So many different starts end the search."""

_MOST_ROUNDS = 24
_IDENTIFYING = 32
_ROUNDINGS = 1000

_WARM_UP_FLOATS = 4096
"""For each coordinate: the last draws of the fewest chains that warm-up runs, held in float64."""


class NoStartError(ValueError):
    """No point was found where the density is positive."""


class Distribution(NamedTuple):
    """A checked density and domain.

    Attributes:
        logdensity: `None` for uniform.
        domain: As the user gave it.
        prepared: The same, presolved.
        frame: The coordinates with the fewest walls, in which to look for the mass.
        points: Dispersed points where the density is positive.
        invalid: Points of the domain where it is NaN or +inf.
        refuses_invalid: Whether such points near the mass are an error, and not just a warning.
        far: Whether a box has been rewritten, because its walls are very distant.
        observed: A function `f` whose mean is wanted, for warm-up to check where the mass is.
        init: The user's starting points, if there are any.
        may_jump: Whether tempering may add jumps between pieces.
    """

    logdensity: Function | None
    domain: Domain
    prepared: Geometry
    frame: Target
    points: Array
    invalid: Array
    refuses_invalid: bool = True
    far: bool = False
    observed: Function | None = None
    init: Array | None = None
    may_jump: bool = True

    def target(self, kernel: str) -> Target:
        """Return the density in a kernel's coordinates."""
        if kernel == "billiard" and self.far:
            raise DomainError(
                f"billiards take a wall beyond {FAR:.0e} for none; change the units, or leave "
                "method to its default"
            )
        if kernel == self.frame.kernel:
            return self.frame
        if self.frame.whitened and kernel != "bijector":
            return replace(self.frame, kernel=kernel)
        target = build(self.logdensity, self.domain, self.prepared, kernel)
        return replace(target, pieces=self.frame.pieces)

    def for_tempering(self) -> "Distribution":
        """Add jumps between any pieces that were not written as such."""
        if not self.may_jump:
            return self
        pieces = weigh_unwritten(self.frame, self.prepared, self.points)
        return self._replace(frame=replace(self.frame, pieces=pieces))


def _guesses(frame: Target, seed: int, decades: tuple[float, float] | None) -> Array:
    """Return points of the frame's box: at ordinary places, or spread over some `decades`."""
    rng, shape = np.random.default_rng(seed), (_POINTS, frame.dim)
    far = np.full(frame.dim, FAR)
    lower, upper = (-far, far) if frame.box is None else (frame.box.lower, frame.box.upper)
    lower, upper = (lower, upper) if frame.cell is None else frame.cell.enclose(lower, upper)
    xp, has_lower, has_upper, u = (
        namespace(lower, upper),
        lower > -FAR,
        upper < FAR,
        rng.random(shape),
    )
    wall, inward = xp.where(has_lower, lower, upper), xp.where(has_lower, 1, -1)
    plain = xp.where(
        has_lower & has_upper,
        lower + (0.02 + 0.96 * u) * (upper - lower),
        wall + inward * xp.maximum(1, 1e-3 * abs(wall)) * np.exp(4 * u - 2),
    )
    plain = xp.where(has_lower | has_upper, plain, 4 * u - 2)
    if decades is None:
        return plain
    # Half of the points give all coordinates one magnitude, and half give each its own.
    powers = rng.uniform(*decades, shape)
    powers[::2] = powers[::2, :1]
    origin = xp.where((rng.random(shape) < 0.5) & (has_lower | has_upper), wall, 0)
    step = (0.5 + u) * 10**powers * rng.choice([-1, 1], shape)
    spread = xp.where(
        (origin + step > lower) & (origin + step < upper), origin + step, origin - step
    )
    unitless = frame.outer.reach()[1] < FAR
    return xp.where((spread > lower) & (spread < upper) & ~unitless, spread, plain)


def _attempt(frame: Target, y: Array) -> tuple[Array, Array]:
    """Return the user's points for some guesses, and the log density there."""
    return probe.box_to_user(frame, y), probe.in_box(frame, y)[0]


def _first_good(points: Array, values: Array, count: int) -> Array:
    """Return `count` of the points where the density is positive, repeating them if need be."""
    xp = namespace(points, values)
    good = xp.isfinite(values)
    order = xp.argsort(~good, stable=True)[xp.arange(count) % xp.maximum(good.sum(), 1)]
    return xp.where(good.any(), xp.asarray(points)[order], np.nan)


@eagerly
def _check_resolution(prepared: Geometry, points: Array, *, uniform: bool = False) -> None:
    """See that dispersed points differ by many roundings, unless an equality may fix them."""
    magnitudes.check_points(points, uniform=uniform)
    if prepared.hull is not None:
        return
    coarse = np.ptp(points, axis=0) < _ROUNDINGS * rounding() * np.abs(points).max(axis=0)
    if coarse.any():
        widen()
    if coarse.any() and len(np.unique(points, axis=0)) >= _ENOUGH:  # a search may find only a few
        too_coarse(
            f"along coordinate {np.argmax(coarse)}, domain is under {_ROUNDINGS:,} roundings wide "
            "for its distance from the origin"
        )


def _find_points(frame: Target, prepared: Geometry, given: Array | None) -> tuple[Array, Array]:
    """Return starting points, and ordinary points where the density is NaN or +inf."""
    if frame.box_walls is None:
        points, values = _attempt(frame, _guesses(frame, 0, None))
    else:
        points = _interior(frame, prepared, given)
        values = probe.density_at(frame.logdensity, points)[0]
    check_indices(frame.logdensity, "logdensity", points)
    _check_resolution(prepared, points)
    # The units are unknown, so every fourth start is at some other magnitude.
    others, other_values = _attempt(frame, _guesses(frame, 1, (-3, 7)))
    xp, first = namespace(points, values, other_values), (points[0], values[0])
    invalid = points[:0] if xp is not np else points[~(values < np.inf)]
    swap = (np.arange(_POINTS) % 4 == 3) & xp.isfinite(other_values) | ~xp.isfinite(values)
    points, values = xp.where(swap[:, None], others, points), xp.where(swap, other_values, values)
    if given is not None:
        slots, xp = np.arange(_POINTS), namespace(points, values, given)
        taken = (slots % 2 == 0) | ~xp.isfinite(values)
        return xp.where(taken[:, None], given[slots // 2 % len(given)], points), invalid
    for seed in range(2, _MOST_ROUNDS if xp is np else 0):
        if np.isfinite(values).sum() >= _ENOUGH:
            break
        if seed % 3 == 0 and frame.box_walls is not None:
            more = dispersed(np.array([0, seed], np.uint32), prepared, 8 * _POINTS)
            found = probe.density_at(frame.logdensity, more)[0]
        else:
            more, found = _attempt(frame, _guesses(frame, seed, (-14, 14) if seed % 3 else None))
        points, values = np.r_[points, more], np.r_[values, found]
    if xp is np and not np.isfinite(values).any():
        tried = points[:: -(-len(points) // _POINTS)]
        PrecisionCheck(frame.logdensity).where_undefined(tried[probe.is_inside(prepared, tried)])
        raise NoStartError(
            f"logdensity is {first[1]} at {show(first[0])}, and is not finite at any other of the "
            f"{len(values):,} points of the domain that were tried; pass a point where it is "
            "finite as init, or shrink the domain to its support"
        )
    return _first_good(points, values, _POINTS), invalid


@eagerly
def inner_points(frame: Target) -> Array | None:
    """Return points that were found in a polytope's own chart, if that has enough of them.

    In the user's coordinates, the working precision may be too coarse to tell inside from outside.
    """
    if not isinstance(frame.outer, Affine) or frame.box_walls is None:
        return None
    facets, curved = linear_part(frame.box_walls)
    if facets is None or not (facets.limits > 0).all():
        return None
    rng = np.random.default_rng(0)
    u = facets.toward(rng.normal(size=(_POINTS, frame.dim)), rng.uniform(0, 0.98, _POINTS))
    if curved is not None and len(u := u[probe.is_inside(frame.box_walls, u)]) < _POINTS // 4:
        return None
    return probe.box_to_user(frame, u[np.arange(_POINTS) % len(u)])


def _interior(frame: Target, prepared: Geometry, given: Array | None) -> Array:
    if (points := inner_points(frame)) is not None:
        return points
    try:
        return overview(prepared).points
    except EmptyDomainError as error:
        if given is None or isinstance(error, NoVolumeError):
            raise
        return given[np.arange(_POINTS) % len(given)]  # the user found what the search could not


def refuse_value(logdensity: Function | None, point: Array, where: str) -> None:
    """Raise the error for a point where the density must be finite, and is not."""
    PrecisionCheck(logdensity).where_undefined(point[None])
    raise ValueError(
        f"logdensity is {probe.density_at(logdensity, point[None])[0][0]} at {show(point)}, "
        f"{where}; make it finite there, or shrink the domain to where it is"
    )


@eagerly
def _check_init(logdensity: Function, points: Array) -> None:
    for point in points[~np.isfinite(probe.density_at(logdensity, points)[0])]:
        refuse_value(logdensity, point, "a point of init")


@eagerly
def _viable(logdensity: Function, prepared: Geometry, guess: Array | None) -> Array | None:
    """Return the guesses where the density is positive, if there are any."""
    if guess is None:
        return None
    guess = np.reshape(guess, (-1, prepared.dim))
    good = np.isfinite(probe.density_at(logdensity, guess)[0]) & probe.is_inside(prepared, guess)
    return guess[good] if good.any() else None


def _without_walls(domain: Domain, prepared: Geometry) -> tuple[Chart, Geometry | None] | None:
    """Return the chart that removes most walls, unless it leaves some that float32 would blur.

    Those would be tested in the user's coordinates, and not in the polytope's own.
    """
    found, facets = without_walls(domain), linear_part(prepared)[0]
    if found is not None and found[1] is not None and facets and is_sliver(facets.chart):
        return None
    if found is None or not nodes_of(found[0], Affine):
        return found
    linear = linear_structure(domain)
    return None if linear is not None and needs_float64(linear, linear.chart) else found


def _weighed(distribution: Distribution) -> Distribution:
    pieces, points = weigh(distribution.frame, distribution.prepared, distribution.points)
    return distribution._replace(frame=replace(distribution.frame, pieces=pieces), points=points)


def restrict(
    logdensity: Callable[[Array], Array] | None,
    domain: Domain,
    init: Array | None = None,
    guess: Array | None = None,
) -> Distribution:
    """Check a user's density and domain, and find points to start from.

    The density must be positive at `init`, and may be at `guess`.
    """
    what = f"warm-up in {domain.dim:,} dimensions"
    checks.fits_in_memory(_WARM_UP_FLOATS * domain.dim, what, "sample fewer coordinates at once")
    magnitudes.check_boxes(domain, uniform=logdensity is None)
    if far := magnitudes.has_far_walls(domain):
        # Such bounds may only stand for infinity, with the mass at ordinary numbers.
        if guess is None and (found := without_walls(domain)) is not None:
            guess = probe.box_to_user(loose := through(None, *found), _guesses(loose, 0, None))
        domain = magnitudes.within_reach(domain)
    prepared = prepare(domain)
    given = None if init is None else init.reshape(-1, domain.dim)
    if logdensity is None:
        frame = build(None, domain, prepared, "reflect")
        points = _interior(frame, prepared, given)
        _check_resolution(prepared, points, uniform=True)
        check_bounded(prepared, points)
        return _weighed(
            Distribution(None, domain, prepared, frame, points, points[:0], far=far, init=init)
        )

    density = probe.workable(capture(logdensity, "logdensity", domain.dim, shapes=[()]), domain.dim)
    if given is not None:
        check_indices(density, "logdensity", given)
        _check_init(density, given)
    given = _viable(density, prepared, guess) if given is None else given
    found = _without_walls(domain, prepared)
    frame = through(density, *found) if found else build(density, domain, prepared, "reflect")
    with np.errstate(all="ignore"):
        points, invalid = _find_points(frame, prepared, given)
    return _weighed(
        Distribution(density, domain, prepared, frame, points, invalid, far=far, init=init)
    )


def _noise(logdensity: Function | None, points: Array, gradient: Array) -> Array:
    """Return how far other arithmetic might move a gradient, by what rounding the point does."""
    signs = np.random.default_rng(0).choice([-np.inf, np.inf], points.shape)
    nudged = np.nextafter(points.astype(float_type()), signs.astype(float_type()))
    change = np.nan_to_num(np.abs(probe.density_at(logdensity, nudged)[1] - gradient))
    size = np.median(np.nan_to_num(np.abs(gradient)), axis=0)
    return (4 * change + 12 * np.median(change, axis=0) + 2e-5 * size).ravel()


def identify(
    distribution: Distribution, points: Array | None, **settings: object
) -> identity.Problem:
    """Describe a sampling problem at some points: where its chains are, or else at its own."""
    points = (distribution.points if points is None else points)[:_IDENTIFYING]
    value, gradient = probe.density_at(distribution.logdensity, points)
    depth = probe.walls_at(distribution.prepared, points)[1]
    values = {"logdensity": value, "gradient": gradient, "domain": depth}
    with np.errstate(all="ignore"):
        blur = 1e-5 * np.abs(depth).max() + 4 * rounding() * np.abs(points).max()
        noise = {"gradient": _noise(distribution.logdensity, points, gradient), "domain": blur}
    entries = describe(distribution.domain, points) | settings | {identity.NOISE: noise}
    return identity.describe(points, values, **entries)
