"""Weighing every piece of a domain by importance sampling, to fit the proposal of jumps.

Each piece gets the same number of draws, however small it is. Where the density is far from flat
in a piece, a Gaussian is fitted to it over a few rounds. Nothing here depends on a key, so a run
that is resumed finds the same proposal again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import cast, eagerly, is_traced, known, namespace, repeat_while
from jaxreflect.core.numerics import FAR
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.covers import Cover, Peaks
from jaxreflect.domains.composition.enclosing import count_pieces, is_bounded
from jaxreflect.domains.composition.spreading import covers_of, points_in
from jaxreflect.domains.geometry import Geometry
from jaxreflect.engine.rows import over_rows
from jaxreflect.errors import warn
from jaxreflect.kernels.mcmc.pieces import TRIES, Pieces, is_within
from jaxreflect.sampling import climb, probe
from jaxreflect.sampling.target import Target

_FIXED_KEY = np.zeros(2, np.uint32)

_FEW = 16
"""Pieces. `"tempered"` fits a Gaussian to so many in one round, and so is sure to find them."""

_DRAWS, _LEAST_EACH, _MOST_EACH = 2**16, 16, 1024
"""In one round, and from one piece. A round then costs as much as a window of warm-up or two."""

_ANCHORS = 8
"""Places of the coordinates that a cover leaves alone. The numbers above are multiples of it."""

_MOST_ROUNDS = 10
"""Each narrows a Gaussian by half at most, so these reach a thousandth of a piece's width."""

_GOOD, _POOR = 0.5, 0.02
"""Efficiencies. The first is not worth improving, and below the second no thinning makes up."""

_PEAK_SHARE, _PEAK_WIDENING = 0.8, 1.15
"""Of a component that has a Gaussian, and the width of that over the weighted draws' own."""

_MEMORY = 0.3
"""The draws that a Gaussian's last width counts as. With one useful draw, the width halves."""

_DEFENSIVE = 0.03
"""Of the proposals go to all pieces alike, and as many by volume, in case any was underrated."""

_NEGLIGIBLE = 0.01
"""Of the mass or of the surface."""

_LONGEST_FLIGHT = 8
"""In half widths of a piece. A flight's weight is capped where it is 256 times its chord."""

_LOW_DIMENSIONS = 3
"""In so many, any shape fills enough of its enclosure for jumps to be worth having untested."""


class _Weights(NamedTuple):
    """What a round of draws shows of each piece.

    Attributes:
        weights: For the next proposal.
        masses: They sum to one.
        bounds: The log of the most that the mass may be.
        qualities: The effective share of the draws that fell inside.
        best: The draw of the greatest weight.
        means: Of the weighted draws, in the enclosure's ball or cube.
        effective: The effective number of the draws.
    """

    weights: Array
    masses: Array
    bounds: Array
    qualities: Array
    best: Array
    means: Array
    variances: Array
    effective: Array
    efficiency: Array


@jax.jit
def _draw(fixed: tuple[Geometry, Cover, Array, Array], row: Array) -> tuple[Array, Array]:
    """Return a draw for a row `(piece, number)`, and the cover's log density if it is inside."""
    domain, cover, anchors, key = fixed
    piece, number = row.astype(np.uint32)
    words = bits.words(key, piece, cover.words, number)
    y, kept = cover.draw(words, anchors[number % len(anchors)], piece.astype(np.int32))
    return y, jnp.where(kept & is_within(domain, y), cover.log_density(y), -jnp.inf)


@jax.jit
def _level(cover: Cover, x: Array) -> Array:
    return cover.log_density(x)


def _log_ratios(frame: Target, points: Array, levels: Array) -> Array:
    """Return the log of the density over the cover's, with -inf for whatever is not finite."""
    ratios = probe.density_at(frame.logdensity, points)[0] - cast(levels, float)
    xp = namespace(ratios)
    return xp.where(xp.isfinite(ratios), ratios, -np.inf)


@eagerly
def _seek_missed(
    frame: Target, domain: Geometry, cover: Cover, anchors: Array, missed: Array
) -> tuple[Array, Array] | None:
    """Search the pieces where no draw fell inside. Return points, and their log ratios or -inf."""
    if not _is_whole(domain, [cover]):  # at another anchor, the piece may not be empty
        return None
    points, ratios = np.tile(anchors[0], (len(missed), 1)), np.full(len(missed), -np.inf)
    if (pieces := np.flatnonzero(missed)).size:
        found, inside = points_in(_FIXED_KEY, domain, [cover], points[pieces], pieces[:, None])
        own = cover.enclosures.take(pieces)
        inside &= own.holds(own.locate(found))
        points[pieces] = found
        ratios[pieces] = _log_ratios(frame, found, over_rows(_level, cover, found))
        ratios[pieces[~inside]] = -np.inf
    return points, ratios


def _measure(
    frame: Target, domain: Geometry, cover: Cover, anchors: Array, turn: Array
) -> _Weights:
    """Draw from every component of a cover."""
    count, chances = cover.enclosures.count, cover.choice.probabilities()
    each = int(np.clip(_DRAWS // count // _ANCHORS * _ANCHORS, _LEAST_EACH, _MOST_EACH))
    rows = np.indices((count, each)).reshape(2, -1).T.astype(float)
    fixed = (domain, cover, anchors, bits.derive(_FIXED_KEY, streams.PIECE_WEIGHTS, turn))
    points, levels = over_rows(_draw, fixed, rows)
    xp = namespace(frame, points, levels)
    hits = (levels > -np.inf).reshape(count, each).sum(axis=1)
    logs = _log_ratios(frame, points, levels).reshape(count, each // len(anchors), len(anchors))
    # The density is scaled for each anchor apart, so that all have an equal say.
    tops = xp.maximum((logs + xp.log(chances)[:, None, None]).max(axis=(0, 1)), -FAR)
    sums = (chances[:, None, None] * xp.exp(logs - tops)).sum(axis=(0, 1)) * len(anchors) / each
    scales = tops + xp.log(xp.maximum(sums, 1e-30))
    logs = (logs - scales).reshape(count, each)

    top = xp.maximum(logs.max(axis=1), -FAR)
    own = xp.exp(logs - top[:, None])
    total = own.sum(axis=1)
    own /= xp.maximum(total, 1)[:, None]
    effective = xp.where(total > 0, 1 / xp.maximum((own**2).sum(axis=1), 1e-30), 0)
    qualities = xp.where(hits > 1, (effective - 1).clip(min=0) / xp.maximum(hits - 1, 1), 1)
    points = cast(points, float).reshape(count, each, -1)
    units = cover.enclosures.locate(points[..., cover.axes].swapaxes(0, 1)).swapaxes(0, 1)
    means = (own[..., None] * units).sum(axis=1)
    variances = (own[..., None] * (units - means[:, None]) ** 2).sum(axis=1)
    best = points[np.arange(count), logs.argmax(axis=1)]

    # A piece in which nothing fell is thin or empty. Unless a search tells, it is taken to be thin.
    ratios, fills = top + xp.log(total / xp.maximum(hits, 1)), xp.maximum(hits, 0.5) / each
    if (sought := _seek_missed(frame, domain, cover, anchors, hits == 0)) is None:
        volumes = cover.enclosures.log_volumes()
        usual = -_log_total(volumes + xp.log(hits / each))
        missed = usual + volumes - xp.log(chances)
    else:
        best, missed = np.where(hits[:, None] > 0, best, sought[0]), sought[1] - scales[0]
    weights = xp.where(hits > 0, ratios, missed) + xp.log(chances)
    weights -= _log_total(weights + xp.log(fills))
    # Where one draw outweighs all others, better ones may lie as far again above it.
    lowest = xp.where(logs > -np.inf, logs, top[:, None]).min(axis=1)
    bounds = weights + xp.log(fills) + xp.where(effective < 3, top - lowest, 0)
    weights = xp.exp(weights)
    masses = weights * fills
    inside = (masses * (hits > 0)).sum() / weights.sum()
    efficiency = xp.nan_to_num((masses * qualities).sum() * (1 - (1 - inside.clip(0, 1)) ** TRIES))

    # The defensive shares are of the draws that fall inside, since a jump tries until one does.
    by_volume = xp.exp(cover.enclosures.log_volumes() - _log_total(cover.enclosures.log_volumes()))
    weights = xp.nan_to_num(weights) + _DEFENSIVE * (1 / count + by_volume)
    return _Weights(
        weights, masses, bounds, qualities, best, means, variances, effective, efficiency
    )


def _log_total(logs: Array) -> Array:
    xp = namespace(logs)
    top = xp.maximum(logs.max(), -FAR)
    return top + xp.log(xp.exp(logs - top).sum())


def _refit(peaks: Peaks, seen: _Weights) -> Peaks:
    """Move the Gaussians to the weighted draws, in the pieces where the density is not flat."""
    xp = namespace(peaks, seen)
    effective = seen.effective[:, None]
    active = (peaks.shares > 0) | (seen.qualities < _GOOD)
    moved = active[:, None] & (effective > 0)
    variances = effective * _PEAK_WIDENING**2 * seen.variances + _MEMORY * peaks.widths**2
    widths = xp.sqrt(variances / (effective + _MEMORY)).clip(min=peaks.widths / 2)
    means, widths = xp.where(moved, seen.means, peaks.means), xp.where(moved, widths, peaks.widths)
    return Peaks(means, widths, _PEAK_SHARE * active)


def _fit(frame: Target, domain: Geometry, cover: Cover, anchors: Array) -> tuple[Cover, _Weights]:
    """Return a cover that follows the density, and what its last round of draws showed."""
    seen, shape = _measure(frame, domain, cover, anchors, np.array(0)), cover.enclosures.radii.shape
    good = known(seen.efficiency >= _GOOD)
    if frame.logdensity is None or good:
        return cover.weighted(seen.weights, None), seen

    def improve(loop: tuple[Array, Peaks, _Weights]) -> tuple[Array, Peaks, _Weights]:
        turn, peaks, seen = loop
        peaks = _refit(peaks, seen)
        fitted = cover.weighted(seen.weights, peaks)
        return turn + 1, peaks, _measure(frame, domain, fitted, anchors, turn)

    def is_poor(loop: tuple[Array, Peaks, _Weights]) -> Array:
        return (loop[0] < _MOST_ROUNDS) & (loop[2].efficiency < _GOOD)

    unused = Peaks(np.zeros(shape), np.full(shape, 0.5), np.zeros(shape[0]))
    first: tuple[Array, Peaks, _Weights] = (np.array(1), unused, seen)
    _, peaks, seen = repeat_while(is_poor, improve, first, frame, domain, cover, anchors)
    return cover.weighted(seen.weights, peaks), seen


def _anchors(frame: Target, points: Array) -> Array:
    """Return some of the user's points that are in the mass."""
    if frame.logdensity is None:
        return points[:_ANCHORS]
    count = probe.batch_size(frame.logdensity)
    ensemble = climb.find_mass(_FIXED_KEY, frame, probe.user_to_box(frame, points[:count]))
    xp = namespace(ensemble)
    # The better half, but not just the very best, which would all be in one place.
    order = xp.argsort(-ensemble.log_mass)[: count // 2 : count // 2 // _ANCHORS]
    return probe.box_to_user(frame, xp.asarray(ensemble.points)[order])


def _finest(cover: Cover, masses: Array) -> Array:
    xp, radii = namespace(cover, masses), cover.enclosures.radii.min(axis=1)
    order = xp.argsort(radii)
    surfaces = xp.cumsum(xp.asarray(masses / radii)[order])
    return xp.asarray(radii)[order][xp.argmax(surfaces >= _NEGLIGIBLE * surfaces[-1])]


def _are_apart(cover: Cover) -> bool:
    """Tell whether the boxes about a few pieces fall into groups that do not touch, or may."""
    if (boxes := known(cover.enclosures.bounds())) is None:
        return cover.enclosures.dim <= _LOW_DIMENSIONS
    touch = ((boxes[0][:, None] <= boxes[1]) & (boxes[0] <= boxes[1][:, None])).all(axis=-1)
    return not np.linalg.matrix_power(touch, cover.enclosures.count).all()


def _cuts_across(domain: Geometry, cover: Cover) -> bool:
    """Tell whether equalities bind a cover's coordinates, or may, so that no draw meets them."""
    if domain.hull is None:
        return False
    if (hull := known(domain.hull)) is None:
        return True
    axes = np.eye(domain.dim)[cover.axes]
    with jax.core.eval_context():
        return not np.allclose(jax.vmap(hull.tangent)(axes), axes, atol=1e-5)


def _warn_unweighed(count: int, reason: str, remedy: str) -> None:
    warn(
        f"domain has {count:,} pieces, which cannot all be weighed because {reason}. If they are "
        f"separate, their shares may be wrong and some may be missed; {remedy}sample each piece by "
        "itself, and weigh them with rf.log_normalizer"
    )


@eagerly
def _judge(count: int, seen: Sequence[_Weights]) -> None:
    """Warn if jumps seldom succeed, and more pieces may matter than `"tempered"` surely finds."""
    for weights in seen:
        beyond = np.exp(np.sort(weights.bounds)[:-_FEW].clip(max=0)).sum()
        if weights.efficiency < _POOR and not beyond < _NEGLIGIBLE:
            _warn_unweighed(count, "their mass is in a tiny part of the boxes about them", "")
            return


def _with_starts(points: Array, seen: _Weights) -> Array:
    """Put every second start in one of the heaviest pieces."""
    xp, slots = namespace(points, seen), np.arange(len(points))
    found = (seen.effective > 0) & (seen.masses > 0)
    order = xp.argsort(xp.where(found, -seen.masses, 1))[slots // 2 % xp.maximum(found.sum(), 1)]
    taken = (slots % 2 == 1) & found.any()
    return xp.where(taken[:, None], xp.asarray(seen.best)[order], points)


def _weigh(
    frame: Target, domain: Geometry, covers: Sequence[Cover], points: Array
) -> tuple[Pieces, Sequence[_Weights]]:
    with np.errstate(all="ignore"):
        anchors = points[:1] if _is_whole(domain, covers) else _anchors(frame, points)
        fitted, seen = zip(*(_fit(frame, domain, cover, anchors) for cover in covers), strict=True)
        xp, centres, finest = namespace(fitted, seen), [], []
        for cover, weights in zip(fitted, seen, strict=True):
            bounded = is_bounded(cover.enclosures)  # which traced numbers do not show beforehand
            centres.append(xp.where(bounded, cover.enclosures.place(weights.means), 0))
            finest.append(_finest(cover, weights.masses))
    efficiency = xp.stack([weights.efficiency for weights in seen]).min()
    return Pieces(domain, fitted, tuple(centres), efficiency, xp.stack(finest).min()), seen


def _is_whole(domain: Geometry, covers: Sequence[Cover]) -> bool:
    """Tell whether one cover has all the coordinates, and no equality binds them."""
    return bool(covers) and covers[0].enclosures.dim == domain.dim and domain.hull is None


def _weigh_few(frame: Target, domain: Geometry, points: Array) -> Pieces | None:
    """A few pieces need no jumps if they touch, and `"tempered"` does better than poor ones."""
    if not (_is_whole(domain, covers := covers_of(domain)) and _are_apart(covers[0])):
        return None
    pieces = _weigh(frame, domain, covers, points)[0]
    return None if known(pieces.efficiency < _GOOD) else pieces


def weigh(frame: Target, domain: Geometry, points: Array) -> tuple[Pieces | None, Array]:
    """Weigh the pieces of a prepared domain, if it needs jumps, and add to dispersed `points`."""
    if (count := count_pieces(domain)) <= _FEW:
        return None if count == 1 else _weigh_few(frame, domain, points), points
    covers = covers_of(domain)
    usable = [cover for cover in covers if not _cuts_across(domain, cover)]
    if not covers and not is_traced(domain):
        bounds = "give each part finite bounds, as with part & rf.Box(lower, upper). Or "
        _warn_unweighed(count, "some have no bounds", bounds)
    elif len(usable) < len(covers) and not is_traced(domain):
        solve = "write the pieces in the coordinates that the equalities leave free. Or "
        _warn_unweighed(count, "equalities cut across them", solve)
    if not usable:
        return None, points
    pieces, seen = _weigh(frame, domain, usable, points)
    _judge(count, seen)
    return pieces, _with_starts(points, seen[0])


def weigh_unwritten(frame: Target, domain: Geometry, points: Array) -> Pieces | None:
    """Return jumps for a domain whose pieces may not be written out, if they are any good.

    A difference or a level set can fall apart too. Then jumps come from the box about all of it.
    """
    if frame.pieces is not None or domain.convex or domain.hull is not None:
        return frame.pieces
    if not (covers := covers_of(domain, single=True)):
        return None
    if is_traced(frame, domain) and domain.dim > _LOW_DIMENSIONS:
        return None
    pieces = _weigh(frame, domain, covers, points)[0]
    return None if known(pieces.efficiency < _POOR) else pieces


@jax.jit
def _offset(fixed: tuple[Target, Array], u: Array) -> Array:
    target, origin = fixed
    assert target.pieces is not None
    chart, x = target.chart, target.chart.forward(u)[0]
    home = target.pieces.centre_of(x, chart.forward(origin)[0])
    offset = u - chart.inverse(home)
    return jnp.where(jnp.isfinite(offset), offset, 0)


def within_pieces(target: Target, positions: Array) -> Array:
    """Return the kernel's positions as offsets from the centres of their pieces.

    Jumps go from one piece to another, so paths need only be tuned to the spread within them.
    """
    flat = positions.reshape(-1, target.dim)
    return cast(over_rows(_offset, (target, flat[0]), flat), float).reshape(positions.shape)


def has_good_jumps(target: Target) -> bool:
    """Tell whether jumps between pieces are known to reach all of the mass by themselves."""
    if (pieces := target.pieces) is None or not _is_whole(pieces.domain, pieces.covers):
        return False
    return bool(known(pieces.efficiency >= _GOOD))


def within_finest(target: Target, scale: Array) -> Array:
    """Shorten flights to the surface until few are far longer than the pieces that they cross."""
    if target.pieces is None:
        return scale
    xp = namespace(target, scale)
    spreads = xp.abs(scale) if scale.ndim == 1 else xp.linalg.norm(scale, axis=1)
    longest = xp.stack([spreads[cover.axes].max() for cover in target.pieces.covers]).max()
    return scale * xp.minimum(_LONGEST_FLIGHT * target.pieces.finest / longest, 1)
