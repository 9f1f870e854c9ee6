"""Exact jumps between the pieces of a domain.

A jump is an independence Metropolis move. Its proposal is drawn from a cover of the pieces, again
and again until it falls inside. The chance that it ever does is the same from both ends of the
jump, so only the cover's density enters the test. A poor cover costs time, and biases nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.numerics import select
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Chart, Identity
from jaxreflect.domains.composition.covers import Cover
from jaxreflect.domains.geometry import Geometry
from jaxreflect.kernels.mcmc import hamiltonian
from jaxreflect.kernels.mcmc.hamiltonian import LogDensity, State

WORDS = 2
"""The random words that the jumps of one transition take."""

TRIES = 64
"""Draws for one proposal. Most jumps then find a piece that fills 2% of its enclosure."""


class Pieces(NamedTuple):
    """The pieces of a domain, weighed under a density. All is in the user's coordinates.

    Attributes:
        covers: One for each factor of the domain that has several pieces.
        centres: For each cover, the centre of the mass in each of its pieces.
        efficiency: About the share of jumps that succeed, for the worst of the covers.
        finest: Half the width of the narrowest pieces that have much of the surface.
    """

    domain: Geometry
    covers: tuple[Cover, ...]
    centres: tuple[Array, ...]
    efficiency: Array
    finest: Array

    def centre_of(self, x: Array, rest: Array) -> Array:
        """Return the centre of a point's piece, with the other coordinates from `rest`."""
        for cover, centres in zip(self.covers, self.centres, strict=True):
            rest = cover.insert(jnp.asarray(centres)[cover.piece(x)], rest)
        return rest


def is_within(domain: Geometry, x: Array) -> Array:
    """Tell whether a point is in a domain, and in its home cell if it is periodic."""
    inside = domain.inside(x)
    return inside if domain.cell is None else inside & (domain.cell.turns(x) == 0).all()


def _propose(key: Array, cover: Cover, domain: Geometry, x: Array) -> tuple[Array, Array]:
    def attempt(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        y, kept = cover.draw(bits.words(key, np.zeros((), np.uint32), cover.words, loop[2]), x)
        return y, kept & is_within(domain, y), loop[2] + 1

    first: tuple[Array, ...] = (x, jnp.array(False), jnp.zeros((), np.uint32))
    y, found, _ = jax.lax.while_loop(lambda loop: ~loop[1] & (loop[2] < TRIES), attempt, first)
    return jnp.where(found, y, x), found


def jump(
    noise: Array,
    state: State,
    logdensity: LogDensity | None,
    walls: Geometry | None,
    chart: Chart,
    pieces: Pieces,
) -> State:
    """Try a jump in each factor. All but `pieces` are in the chart's coordinates."""
    for i, cover in enumerate(pieces.covers):
        x, log_volume = chart.forward(state.position)
        y, valid = _propose(bits.derive(noise, streams.PIECE_PROPOSALS, i), cover, pieces.domain, x)
        u = chart.inverse(y)
        if not isinstance(chart, Identity):
            # Other coordinates stay as they are, even where the user's could not tell them apart.
            u = jnp.where(u == chart.inverse(x), state.position, u)
            valid &= True if walls is None else walls.inside(u)
        landed = hamiltonian.at(u, logdensity)
        here, there = jax.vmap(cover.log_density)(jnp.stack([x, y]))
        gain = landed.logdensity - state.logdensity + log_volume - chart.forward(u)[1]
        valid &= (landed.logdensity < jnp.inf) & (there > -jnp.inf)
        threshold = jnp.log(bits.uniform(bits.derive(noise, streams.PIECE_TESTS, i)[0]))
        state = select(valid & (threshold < gain + here - there), landed, state)
    return state
