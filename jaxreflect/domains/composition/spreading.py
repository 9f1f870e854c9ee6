"""Points in every piece of a set: spread over them all, or uniform."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import bits, streams
from jaxreflect.core.host import detach, known, namespace
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.covers import Cover
from jaxreflect.domains.composition.enclosing import count_pieces, enclose, is_bounded
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import dispersed
from jaxreflect.domains.search.walls import descend

_BATCH = 1024
"""Points that are sought in one call, so that any number shares one compilation."""

_TRIES = 64
"""Draws from an enclosure, after which a search through the walls takes over."""


def covers_of(domain: Geometry, *, single: bool = False) -> tuple[Cover, ...]:
    """Return a cover for each factor that has several pieces, or none if any has no bounds.

    With `single`, a domain of one piece gets a cover too.
    """
    factors = enclose(domain) if single or count_pieces(domain) > 1 else []
    bounded = known([is_bounded(enclosures) for _, enclosures in factors])
    return tuple(map(Cover.by_volume, factors)) if bounded is None or all(bounded) else ()


@jax.jit
def _seek(
    domain: Geometry, covers: Sequence[Cover], keys: Array, points: Array, pieces: Array
) -> tuple[Array, Array]:
    def seek(key: Array, x: Array, pieces: Array) -> tuple[Array, Array]:
        def attempt(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            y, count = loop
            for i, cover in enumerate(covers):
                y = cover.draw(
                    bits.words(key, np.array(i, np.uint32), cover.words, count), y, pieces[i]
                )[0]
            return y, count + 1

        def is_outside(loop: tuple[Array, Array]) -> Array:
            return (loop[1] == 0) | ((loop[1] < _TRIES) & ~domain.inside(loop[0]))

        first: tuple[Array, Array] = (x, jnp.zeros((), np.uint32))
        y = jax.lax.while_loop(is_outside, attempt, first)[0]
        y, depth = descend(domain, domain.wrap(y), bits.uniform(key[0]))
        return y, depth < 0

    return jax.vmap(seek)(keys, points, pieces)


def points_in(
    key: Array, domain: Geometry, covers: Sequence[Cover], points: Array, pieces: Array
) -> tuple[Array, Array]:
    """Move some interior points each into the pieces that a row names, one for each cover.

    Where a piece is empty, a point ends in another. Also tell which are inside.
    """
    xp, count = namespace(key, domain, points, pieces), len(points)
    keys = bits.words(key, np.arange(count, dtype=np.uint32), 2).T
    rows = (keys, xp.asarray(points, float), xp.asarray(pieces, np.int32))
    if xp is not np:
        return _seek(domain, covers, *rows)
    batches = (np.arange(first, first + _BATCH) % count for first in range(0, count, _BATCH))
    found = [compute(_seek, domain, covers, *(x[batch] for x in rows)) for batch in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def _dealt(key: Array, cover: Cover, count: int) -> Array:
    """Return pieces in a random order: each once if there is room, and the rest by volume."""
    xp, pieces = namespace(key, cover), cover.enclosures.count
    once = np.arange(pieces if count >= pieces else 0)
    u = bits.uniform(bits.words(key, np.arange(count + 1, dtype=np.uint32), 1)[0])
    places = (u[-1] + np.arange(count - len(once))) / max(count - len(once), 1)
    rest = xp.searchsorted(xp.cumsum(cover.choice.probabilities()), places).clip(max=pieces - 1)
    return xp.concatenate([once, rest])[xp.argsort(u[:-1])]


def interior_points(key: Array, domain: Geometry, count: int) -> Array:
    """Return interior points, of which each piece gets one if there are enough."""
    points = dispersed(key, domain, count)
    if not (covers := covers_of(domain)):
        return points
    xp = namespace(key, domain)
    pieces = [
        _dealt(bits.derive(key, streams.PIECE_CHOICES, i), cover, count)
        for i, cover in enumerate(covers)
    ]
    pieces = xp.stack(pieces, axis=1)
    moved, found = points_in(
        bits.derive(key, streams.PIECE_POINTS), detach(domain), covers, points, pieces
    )
    bounded = functools.reduce(xp.logical_and, [is_bounded(cover.enclosures) for cover in covers])
    return xp.where(found[:, None] & bounded, moved, points)


def into_pieces(
    words: Array, domain: Geometry, covers: Sequence[Cover], x: Array
) -> tuple[Array, Array]:
    """Move a uniform point of the bounding box into the enclosures, if those are smaller.

    Also tell whether it is kept. The points that are kept, and are inside, are uniform.
    """
    (lower, upper), kept = domain.bounds(), jnp.array(True)
    for i, cover in enumerate(covers):
        own = bits.words(words, np.array(i, np.uint32), cover.words + 1)
        y, held = cover.draw(own[1:], x)
        # Enclosures may overlap, and the probabilities of very small ones are rounded up.
        volume = jax.nn.logsumexp(cover.enclosures.log_volumes())
        level = cover.log_density(y)
        held &= (level > -jnp.inf) & (jnp.log(bits.uniform(own[0])) < -volume - level)
        held &= ((lower <= y) & (y <= upper)).all()
        smaller = volume < jnp.sum(jnp.log((upper - lower)[cover.axes]))
        x, kept = jnp.where(smaller, y, x), kept & (held | ~smaller)
    return x, kept
