"""Diffusion in a medium whose conductivity may jump from one material to the next.

A step near an interface is a walk on its own line, among points that lie a step apart in each
material's own units. These form a network of resistors. Each side of the walker gets the links that
carry the diffusion's flux, and no point has more of them than its capacity allows: what is short is
spent at rest, and what is over goes to a link that skips the point. So the walk is reversible, each
material gets its due share of time, and across the interface the weak order is 1. The errors along
it cancel to leading order only if the increments have no preferred axes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxreflect.core.numerics import if_needed, select, sparsely
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Geometry

Properties = Callable[[Array], Array]
"""Gives the conductivity and the capacity at a point, as one vector."""

_HALVINGS = 10

_LEAST_JUMP = 2e-3
"""The relative change within a step, beyond its slope, that may be an interface."""

_CLEAR_JUMP = 0.1
"""One that is no curvature, however large the change after it."""


def _links(share: Array, contrast: Array, speed: Array) -> jax.Array:
    """Return the lengths of one side's two links, over their chances. A plain step is 1 and ½.

    Args:
        share: The distance to the interface in steps, up to 2.
        contrast: √(KC) on this side of it, over that on the other.
        speed: √(K/C) on the other side, over that on this one.
    """
    adjacent, weaker = share <= 1, contrast < 1
    part = jnp.where(adjacent, share, share - 1)
    # Of the link through the interface, beside a link within the weaker material.
    resistance = jnp.where(weaker, part + (1 - part) * contrast, 1 - part + part / contrast)
    through, skip = 1 / (1 + resistance), (1 - resistance) / (2 * (1 + resistance) ** 2)
    first, second = (share + (steps - share) * speed for steps in (1, 2))
    beside = jnp.where(
        weaker, jnp.array([0.5 / resistance, 0]), jnp.stack([through, skip]) / contrast
    )
    further = jnp.where(weaker, jnp.stack([1 - through, skip]), jnp.array([0.5, 0]))
    lengths = jnp.stack([jnp.where(adjacent, first, 1), second])
    return jnp.stack([lengths, jnp.where(adjacent, beside, further)])


def _choose(ahead: Array, behind: Array, uniform: Array) -> tuple[Array, Array]:
    """Return the length of a step and of its opposite. It keeps its sign where the odds allow."""
    total = jnp.maximum(ahead[1].sum() + behind[1].sum(), 1)
    forth, back = (2 * side[1].sum() / total for side in (ahead, behind))
    keep, turn = jnp.minimum(forth, 1), jnp.maximum(back - 1, 0)

    def length(side: Array, within: Array) -> Array:
        return jnp.where(within * side[1].sum() < side[1, 1], side[0, 1], side[0, 0])

    kept = length(ahead, uniform / keep), -behind[0, 0]
    turned = -length(behind, (uniform - keep) / jnp.where(turn > 0, turn, 1)), ahead[0, 0]
    rest = jnp.zeros(()), jnp.zeros(())
    lengths: tuple[Array, Array] = select(
        uniform <= keep, kept, select(uniform < keep + turn, turned, rest)
    )
    return lengths


def cross(
    properties: Properties, geometry: Geometry, x: Array, kick: Array, uniform: Array
) -> tuple[Array, Array, Array]:
    """Return the random part of a step and of its opposite, and whether the first crosses."""

    def at(share: Array | float) -> Array:
        return properties(geometry.wrap(x + share * kick))

    own, slope = jax.jvp(at, (jnp.zeros(()),), (jnp.ones(()),))
    plain = jnp.array([[1.0, 2.0], [0.5, 0.0]])

    def change(first: Array, second: Array, span: Array | float) -> Array:
        return jnp.sum(jnp.abs(second - first - span * slope) / own)

    def look(side: float) -> tuple[Array, ...]:
        """Return whether a jump lies within two steps, and the step that has the first."""
        one, two = at(side), at(2 * side)
        changes = change(own, one, side), change(one, two, side)
        later = changes[0] < jnp.minimum(0.25 * changes[1], _CLEAR_JUMP)
        bracket = select(later, (jnp.ones(()), one, two), (jnp.zeros(()), own, one))
        return (jnp.maximum(*changes) > _LEAST_JUMP, jnp.asarray(side), *bracket)

    def locate(side: Array, low: Array, near: Array, far: Array) -> jax.Array:
        def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            low, width, near, far = state
            width = 0.5 * width
            middle = at(side * (low + width))
            # Of two interfaces, this leans to the first.
            later = change(near, middle, side * width) < 0.25 * change(middle, far, side * width)
            return select(later, (low + width, width, middle, far), (low, width, near, middle))

        low, width, near, far = jax.lax.fori_loop(
            0, _HALVINGS, halve, (low, jnp.ones(()), near, far)
        )
        ratios = near / far
        contrast, speed = jnp.sqrt(ratios[0] * ratios[1]), jnp.sqrt(ratios[1] / ratios[0])
        # What a function does as it leaves the domain is no interface.
        before, after = (geometry.inside(x + side * s * kick) for s in (low, low + 2 * width))
        counts = (ratios > 0).all() & (ratios < jnp.inf).all() & (after | ~before)
        return jnp.where(counts, _links(low + 0.5 * width, contrast, speed), plain)

    def links(side: tuple[Array, ...]) -> Array:
        return if_needed(side[0], lambda _: locate(*side[1:]), plain)

    def settle(_: Tree) -> Tree:
        ahead, behind = jax.lax.map(links, tuple(map(jnp.stack, zip(*sides, strict=True))))
        return _choose(ahead, behind, uniform)

    sides = look(1.0), look(-1.0)
    taken, other = sparsely(sides[0][0] | sides[1][0], settle, (jnp.ones(()), -jnp.ones(())))
    return taken * kick, other * kick, jnp.abs(taken) != 1
