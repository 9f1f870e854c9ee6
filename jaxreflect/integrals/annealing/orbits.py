"""Billiards in a harmonic well: exact paths for a round Gaussian within a polytope.

Under the force `push - stiffness * z` a path is an arc of an ellipse. In the variable
u = tan(ωt/2) / ω, with ω² the stiffness, it is rational, and meets a plane at the root of a
quadratic. So a bounce takes no trigonometry and O(walls) work, and a flight keeps its energy
however many bounces it has. Whatever force the well does not supply is given in kicks between
flights, and a Metropolis test makes the kernel exact for any density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import namespace
from jaxreflect.core.numerics import dot, product
from jaxreflect.core.types import Array
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.polytopes.sparse import dense
from jaxreflect.domains.shapes.box import BoxGeometry
from jaxreflect.kernels.mcmc import hamiltonian
from jaxreflect.kernels.mcmc.hamiltonian import Info, State

_OUT_OF_REACH = 1e12
"""Widths. A wall that is further is put here, so that squares of slacks stay finite."""

_MOST_COSINES = 2**26


class Walls(NamedTuple):
    """The polytope `normals @ z <= limits`.

    Attributes:
        cosines: Between the unit normals, or `None` if there are too many.
    """

    normals: Array
    limits: Array
    cosines: Array | None

    @staticmethod
    def seen(walls: BoxGeometry | Facets, centre: Array, scale: Array) -> "Walls":
        """Return the walls for the coordinates z of the points `centre + scale @ z`."""
        xp = namespace(walls, centre, scale)
        if isinstance(walls, Facets):
            rows, limits = dense(walls.rows), walls.limits
        else:
            rows = np.concatenate([-np.eye(walls.dim), np.eye(walls.dim)])
            limits = xp.concatenate([-walls.lower, walls.upper])
        normals = product(rows, scale) if scale.ndim == 2 else rows * scale
        sizes = xp.maximum(xp.abs(normals).max(axis=1), 1e-30)
        lengths = sizes * xp.maximum(xp.linalg.norm(normals / sizes[:, None], axis=1), 1)
        limits = xp.minimum((limits - product(rows, centre)) / lengths, _OUT_OF_REACH)
        normals = normals / lengths[:, None]
        cosines = product(normals, normals.T) if len(limits) ** 2 <= _MOST_COSINES else None
        return Walls(normals, limits, cosines)

    def inside(self, z: Array) -> Array:
        return jnp.max(dot(self.normals, z) - self.limits) <= 0


class Well(NamedTuple):
    """The force `push - stiffness * z`, where the stiffness is one number, and not negative."""

    push: Array
    stiffness: Array

    def force(self, z: Array) -> Array:
        return self.push - self.stiffness * z


class _Flight(NamedTuple):
    """A flight so far.

    Attributes:
        rates: At which the slacks fall.
        left: Of the variable u.
    """

    position: Array
    velocity: Array
    slack: Array
    rates: Array
    left: Array
    bounces: Array


def fly(walls: Walls, well: Well, z: Array, v: Array, span: Array) -> tuple[Array, Array, Array]:
    """Fly for a `span` of 2u, which for a short flight is its time.

    Return the position, the velocity and the bounces, which stop at `most_bounces`.
    """
    normals, stiffness = jnp.asarray(walls.normals), well.stiffness
    at_wall = dot(normals, well.push) - stiffness * walls.limits  # the outward force there

    def to_next_wall(now: _Flight) -> _Flight:
        # 1/u solves slack w² - 2 rate w - bend = 0. Each form of its root is free of cancellation.
        slack, rates = jnp.maximum(now.slack, 1e-20), now.rates
        bend = 2 * at_wall + stiffness * slack
        square = rates * rates + slack * bend
        both = jnp.abs(rates) + jnp.sqrt(jnp.maximum(square, 0))
        urgency = jnp.where(rates > 0, both, bend) / jnp.where(rates > 0, slack, both)
        urgency = jnp.where(square > 0, urgency, 0)
        wall = jnp.argmax(urgency)
        hit = urgency[wall] * now.left > 1
        u = jnp.where(hit, 1 / urgency[wall], now.left)

        sine = 2 * u / (1 + stiffness * u * u)
        fall, force, outward = u * sine, well.force(now.position), at_wall + stiffness * slack
        cosine = 1 - stiffness * fall
        arrival = cosine * rates + sine * outward
        impulse, normal = jnp.where(hit, 2 * arrival[wall], 0), normals[wall]
        shares = dot(normals, normal) if walls.cosines is None else jnp.asarray(walls.cosines)[wall]
        return _Flight(
            now.position + sine * now.velocity + fall * force,
            cosine * now.velocity + sine * force - impulse * normal,
            slack - sine * rates - fall * outward,
            arrival - impulse * shares,
            (now.left - u) / (1 + stiffness * u * now.left),
            now.bounces + hit,
        )

    def is_flying(now: _Flight) -> Array:
        return (now.left > 0) & (now.bounces < most_bounces(z.size))

    start = _Flight(z, v, walls.limits - dot(normals, z), dot(normals, v), span / 2, jnp.zeros(()))
    end = jax.lax.while_loop(is_flying, to_next_wall, start)
    return end.position, end.velocity, end.bounces


def most_bounces(dim: int) -> int:
    """Return the bounces at which a flight is rejected. A rounded body gives about `dim`."""
    return 200 + 20 * dim


def transition(
    noise: Array,
    state: State,
    logdensity: Callable[[Array], Array],
    walls: Walls,
    well: Well,
    span: Array,
    flights: Array,
) -> tuple[State, Info]:
    """Take so many `flights` of one `span`, between kicks of the force that the well leaves out."""

    def kick(here: State) -> Array:
        return 0.5 * span * (here.logdensity_grad - well.force(here.position))

    def leap(_: Array, path: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        here, v, most = path
        z, v, bounces = fly(walls, well, here.position, v + kick(here), span)
        here = hamiltonian.at(z, logdensity)
        return here, v + kick(here), jnp.maximum(most, bounces)

    first = bits.normal(noise[2:])
    end, last, most = jax.lax.fori_loop(0, flights, leap, (state, first, jnp.zeros(())))
    inside, capped = walls.inside(end.position), most >= most_bounces(first.size)
    odds = jnp.ones(())
    return hamiltonian.metropolis(noise, state, end, (first, last), odds, inside, most, capped)
