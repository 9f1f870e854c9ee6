"""Starting points that are uniform over a domain, by rejection from boxes about it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core import bits, streams
from jaxreflect.core.host import each, known, namespace
from jaxreflect.core.numerics import FAR
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.covers import Cover
from jaxreflect.domains.composition.spreading import covers_of, into_pieces
from jaxreflect.domains.geometry import Geometry
from jaxreflect.errors import DomainError
from jaxreflect.tracing.gradients import refuse_gradient

_BATCH = 4096
_MOST_ROUNDS = 2000
_REMEDY = "pass points from rf.sample(key, None, domain)"


@jax.jit
def _batch(domain: Geometry, covers: tuple[Cover, ...], key: Array) -> Array:
    """Return a batch of points, which ends in NaN if too few were found."""
    (lower, upper), index = domain.bounds(), np.arange(_BATCH, dtype=np.uint32)

    def draw(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        points, found, rounds = state
        tried = lower + (upper - lower) * bits.uniform(bits.words(key, index, domain.dim, rounds)).T
        kept: Array = np.array(True)
        if covers:
            words = bits.words(bits.derive(key, streams.UNIFORM_TRIES), index, 2, rounds).T
            tried, kept = jax.vmap(into_pieces, (0, None, None, 0))(words, domain, covers, tried)
        good = kept & jax.vmap(domain.inside)(tried)
        places = jnp.where(good, found + good.cumsum() - 1, _BATCH)
        return points.at[places].set(tried, mode="drop"), found + good.sum(), rounds + 1

    zero = jnp.zeros((), int)
    first: tuple[jax.Array, ...] = (jnp.full((_BATCH, domain.dim), jnp.nan), zero, zero)
    return jax.lax.while_loop(lambda s: (s[1] < _BATCH) & (s[2] < _MOST_ROUNDS), draw, first)[0]


def check_solid(domain: Geometry, name: str) -> None:
    """Refuse a domain that rejection cannot sample."""
    bounds = evaluate(lambda d: d.bounds(), domain)
    if domain.hull is not None or (bounds is not None and (bounds[1] - bounds[0] >= FAR).any()):
        raise DomainError(
            f"{name} is 'uniform', which needs a solid domain with finite bounds; {_REMEDY}"
        )


def uniform_points(key: Array, domain: Geometry, count: int) -> Array:
    """Return independent uniform points. The first ones do not depend on `count`."""
    domain = refuse_gradient(
        domain, f"uniform starts are found by rejection, which has no gradient; {_REMEDY}"
    )

    covers = covers_of(domain)

    def batch(index: Array) -> Array:
        points = compute(_batch, domain, covers, bits.derive(key, streams.UNIFORM_STARTS, index))
        if (values := known(points)) is not None and np.isnan(values[-1, 0]):
            raise DomainError(
                f"under 1 in {_MOST_ROUNDS:,} points of its bounding box is in domain, so uniform "
                f"starts cannot be found by rejection; {_REMEDY}"
            )
        return points

    indices = namespace(key, domain).arange(-(-count // _BATCH))
    return each(batch, indices).reshape(-1, domain.dim)[:count]
