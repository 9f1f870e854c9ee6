"""Pushing a point back to a convex edge or corner, with each wall's share of the push.

The walls are found one at a time: the next is the one that the point still lies beyond, once it has
been pushed back by those so far. Each wall pushes along its own direction, and only if the point
ends on it. For normal reflection that gives the closest point. Unlike the push of one wall, it is
continuous. Local time is the sum of the shares, and not the length of the whole push, which would
leave an error of order 1/2 in a flux.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import first_largest, if_needed, select
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.domains.search.walls import Direction

_MOST_WALLS = 4
"""Beyond them the push may jump. The share of a path's steps that meet k walls goes as h^(k/2)."""

_SPARE_SEARCHES = 2
"""For walls that are found first, and then give way to others."""

_CURVED_TURN = 0.01
"""The error that the normal of a curved wall may have, since its closest point is searched for."""


def least_turn() -> float:
    """Return the angle below which two flat walls count as one. Their shares go by its square."""
    return float(4 * rounding() ** 0.5)


def _times(matrix: Array, v: Array) -> Array:
    """Multiply, in code that fuses."""
    return jnp.sum(matrix * v, axis=1)


class _Basis(NamedTuple):
    """The walls that push, each in a slot. A free slot has zeros. Nothing here has a derivative.

    Attributes:
        used: Whether each slot has a wall.
        shares: How far each pushes along its heading.
        inverse: Of the matrix of rates at which a column's push clears a row's wall.
    """

    used: Array
    shares: Array
    inverse: Array

    def without(self, slot: Array) -> "_Basis":
        column, row = _times(self.inverse, slot), _times(self.inverse.T, slot)
        inverse, used = self.inverse - column[:, None] * row / (row * slot).sum(), self.used & ~slot
        return _Basis(used, used * self.shares, (used[:, None] & used) * inverse)


def _enter(
    basis: _Basis, across: tuple[Array, Array, Array], excess: Array, tiny: float
) -> tuple[_Basis, Array]:
    """Let a wall push until its `excess` is gone, while the others keep the point on them.

    This is a step of the dual method of Goldfarb and Idnani (1983). `across` has the column, the
    row and the corner that the wall adds to the matrix of rates.

    Returns:
        The new basis, and a mask for the wall's slot, which is all false if it found none.
    """
    column, row, corner = across

    def rates(basis: _Basis) -> tuple[Array, Array]:
        relief = _times(basis.inverse, column)
        return relief, corner - jnp.sum(row * relief)

    def limits(basis: _Basis) -> Array:
        relief = rates(basis)[0]
        return jnp.where(basis.used & (relief > 0), basis.shares / relief, jnp.inf)

    def is_blocked(state: tuple[_Basis, Array, Array]) -> Array:
        basis, excess, _ = state
        rate, limit = rates(basis)[1], limits(basis).min()
        return (limit < jnp.inf) & (excess > 0) & (excess > limit * rate)

    def drop(state: tuple[_Basis, Array, Array]) -> tuple[_Basis, Array, Array]:
        basis, excess, share = state
        (relief, rate), lengths = rates(basis), limits(basis)
        length = lengths.min()
        basis = basis._replace(shares=basis.shares - length * relief)
        return basis.without(first_largest(-lengths)), excess - length * rate, share + length

    new, excess, share = jax.lax.while_loop(is_blocked, drop, (basis, excess, 0 * excess))
    relief, rate = rates(new)
    slot = first_largest(1.0 - new.used) & ~new.used & (rate > tiny) & (excess > 0)
    inverse = new.inverse + (slot - relief)[:, None] * (slot - _times(new.inverse.T, row)) / rate
    shares = new.shares + share * slot + excess / rate * (slot - relief)
    return select(jnp.any(slot), _Basis(new.used | slot, shares, inverse), basis), slot


class _Search(NamedTuple):
    """The tangent planes in the slots, with the derivatives that they have at a fixed point.

    Attributes:
        excess: How far the point lies beyond each.
        found: Whether each came from a search, and is not the first wall.
        going: Whether the last search found a wall.
    """

    normals: Array
    headings: Array
    excess: Array
    found: Array
    basis: _Basis
    going: Array


def project(
    geometry: Geometry, x: Array, first: Contact, heading: Array, direction: Direction | None
) -> tuple[Contact, Array]:
    """Return a stack of the contacts and directions that push `x` back, given its closest wall.

    A contact's depth is its share of the push, and is zero if it takes no part.
    """
    slots = min(geometry.dim, _MOST_WALLS)
    start, held = np.arange(slots) == 0, stop_gradient(x)
    least = least_turn() if geometry.flat else _CURVED_TURN

    def search(old: _Search) -> _Search:
        normals, headings = stop_gradient(old[:2])
        push = _times(headings.T, old.basis.shares)
        z = held + push
        point, normal, depth = geometry.wall(z)(z)
        along = normal if direction is None else direction(point, normal)
        excess = depth + jnp.sum((z - held) * normal)
        n, d, beyond = stop_gradient((normal, along, excess - jnp.sum(push * normal)))
        is_new = jnp.all(~old.basis.used | (jnp.sum((normals - n) ** 2, axis=1) > least**2))
        across = _times(normals, d), _times(headings, n), jnp.sum(n * d)
        basis, slot = _enter(
            old.basis, across, jnp.where(is_new & old.going, beyond, 0), least**2 / 4
        )
        planes = select(slot[:, None], (normal, along), old[:2])
        return _Search(
            *planes, jnp.where(slot, excess, old.excess), old.found | slot, basis, jnp.any(slot)
        )

    cosine, outside = jnp.sum(first.normal * heading), first.depth > 0
    own = jnp.tile(first.normal, (slots, 1)), jnp.tile(heading, (slots, 1)), first.depth * cosine
    used = start & outside
    basis = _Basis(used, jnp.where(used, first.depth, 0), jnp.where(jnp.diag(used), 1 / cosine, 0))
    walls = stop_gradient(
        _Search(*own[:2], jnp.zeros(slots), jnp.zeros(slots, bool), basis, outside)
    )
    if geometry.dim == 2:  # the closest wall is one of the corner's two
        walls = search(walls)
    else:
        rounds = slots - 1 + _SPARE_SEARCHES
        walls = jax.lax.fori_loop(0, rounds, lambda _, w: if_needed(w.going, search, w), walls)

    normals, headings = select(walls.found[:, None], walls[:2], own[:2])
    excess = jnp.where(walls.found, walls.excess - _times(normals, x - held), own[2])
    used, shares, inverse = walls.basis
    # The searches have no derivative, but the equations that they solved have.
    residual = excess - _times(normals, _times(headings.T, shares))
    shares += _times(inverse, residual - stop_gradient(residual))
    point = jnp.where(walls.found.any(), x + _times(headings.T, shares), first.point)
    # A direction that points outward gives a NaN depth, by which the step is seen to fail.
    shares = jnp.where(jnp.isnan(first.depth), jnp.nan, shares)
    return Contact(jnp.tile(point, (slots, 1)), normals, shares), headings
