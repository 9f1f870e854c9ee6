"""Steps near a wall where the noise across it dies out, as √x does at 0.

The diffusion is not pushed by such a wall, but a mirrored step would be, and often: that biases
even the mean. So the noise across the wall is cut until neither it nor its opposite leaves the
domain. The mean is then exact, and the variance that is lost is of the order of h² a step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import apply_transposed, if_needed, sparsely
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Contact, Geometry

_FADED = 1e-2
"""The variance across the wall, on it beside off it, below which the noise has died out."""

_SPARE = 1e-3
"""The share of its distance from the wall that a step keeps, since √x has no slope at 0."""


def has_faded(sigma: Callable[[Array], Array], x: Array, wall: Contact) -> Array:
    """Tell whether the noise across a wall is far less on it than as far from it as `x`."""
    distance = jnp.abs(jnp.sum((x - wall.point) * wall.normal))
    # Keep just inside, since a user's function may be anything beyond.
    least = 2 * rounding() * jnp.sum(jnp.abs(wall.point * wall.normal)) + 1e-6 * distance
    on, off = (
        jnp.sum(apply_transposed(sigma(wall.point + height * wall.normal), wall.normal) ** 2)
        for height in (least, jnp.maximum(distance, 1e3 * least))
    )
    return on < _FADED * off


def cut(
    sigma: Callable[[Array], Array], geometry: Geometry, x: Array, centre: Array, kick: Array
) -> Array:
    """Return the random part of a step from `x`, whose other part leads to `centre`."""

    def leaves(kick: Array) -> Array:
        return ~(geometry.inside(centre + kick) & geometry.inside(centre - kick))

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kick = state[0]
        ahead, behind = (geometry.gauge(centre + side * kick).depth for side in (1, -1))
        wall = geometry.contact(centre + jnp.where(ahead > behind, 1, -1) * kick)
        across = jnp.sum(kick * wall.normal)
        room = (1 - _SPARE) * jnp.maximum(jnp.abs(across) - wall.depth, 0)
        faded = has_faded(sigma, *jax.lax.stop_gradient((x, wall))) & (wall.depth > 0)
        kick += jnp.where(faded, jnp.clip(across, -room, room) - across, 0) * wall.normal
        return kick, faded & (room > 0) & leaves(kick)

    def settle(kick: Array) -> Array:
        state = (kick, jnp.isfinite(kick).all())
        walls = min(geometry.dim, 16) + 1
        last: Array = jax.lax.fori_loop(0, walls, lambda _, s: if_needed(s[1], shorten, s), state)[
            0
        ]
        return last

    return sparsely(leaves(kick), settle, kick)
