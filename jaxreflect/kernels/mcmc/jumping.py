"""Exact moves within and between the modes of a density, given a Gaussian for each.

A point belongs to each Gaussian in proportion to its weighted density there. A path uses the
metric of one that is drawn so. A jump carries the point to the like place in another Gaussian, or
to a fresh one. That keeps the mixture invariant, so a Metropolis test on the ratio of the density
to the mixture makes it exact: a poor mixture costs time, and biases nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreflect.core import bits
from jaxreflect.core.host import namespace
from jaxreflect.core.numerics import apply, dot, select
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Geometry
from jaxreflect.kernels.mcmc import hamiltonian, reflect
from jaxreflect.kernels.mcmc.hamiltonian import Info, LogDensity, Move, State


class Mixture(NamedTuple):
    """Gaussians along a leading axis.

    Attributes:
        scales: Square roots of their covariances: triangular matrices, or diagonals.
        inverses: Of those.
        weights: They sum to one.
        heights: The logs of the weighted densities at the means, up to one constant.
        jumps: Whether chains may jump.
    """

    means: Array
    scales: Array
    inverses: Array
    weights: Array
    heights: Array
    jumps: Array

    def standardise(self, x: Array) -> Array:
        """Return a point in the units of each Gaussian."""
        if self.scales.ndim == 2:
            return self.inverses * (x - self.means)
        return jnp.einsum("kij,kj->ki", self.inverses, x - self.means, precision="highest")

    def membership(self, standard: Array) -> tuple[Array, Array]:
        """Return each Gaussian's share of a standardised point, and the mixture's log density."""
        xp = namespace(self, standard)
        logs = self.heights - 0.5 * xp.minimum(xp.sum(standard * standard, axis=-1), 1e30)
        top = xp.max(logs, axis=-1, keepdims=True)
        shares = xp.exp(logs - top)
        total = xp.sum(shares, axis=-1, keepdims=True)
        return shares / total, (top + xp.log(total))[..., 0]

    def scale_of(self, chosen: Array) -> Array:
        flat = self.scales.reshape(len(chosen), -1)
        return dot(chosen, flat).reshape(self.scales.shape[1:])


def noise_size(dim: int) -> int:
    """Return the random words that one transition takes."""
    return 2 * dim + 8


def _draw(word: Array, shares: Array) -> Array:
    """Return a vector that is 1 for an index drawn with these chances, and 0 elsewhere."""
    totals = jnp.cumsum(shares)
    index = jnp.sum((totals < bits.uniform(word) * totals[-1]).astype(shares.dtype))
    return (jnp.arange(len(shares), dtype=shares.dtype) == index).astype(shares.dtype)


def transition(
    noise: Array,
    state: State,
    logdensity: LogDensity | None,
    walls: Geometry | None,
    move: Move,
    mixture: Mixture,
) -> tuple[State, Info]:
    """Try a jump, and then take a path."""
    dim = state.position.size
    words, fresh, noise = noise[:6], bits.normal(noise[6 : dim + 6]), noise[dim + 6 :]

    standard = mixture.standardise(state.position)
    shares, level = mixture.membership(standard)
    source, goal = _draw(words[0], shares), _draw(words[1], mixture.weights)
    carried = (bits.uniform(words[2]) < 0.5) & (jnp.sum(source * goal) == 0)
    place = jnp.where(carried, dot(source, standard), fresh)
    landed = hamiltonian.at(
        dot(goal, mixture.means) + apply(mixture.scale_of(goal), place), logdensity
    )
    new_shares, new_level = mixture.membership(mixture.standardise(landed.position))
    gain = landed.logdensity - state.logdensity + level - new_level
    valid = mixture.jumps & (landed.logdensity < jnp.inf)
    valid &= True if walls is None else walls.inside(landed.position)
    if move.cell is not None:  # the mixture is a density of one cell
        valid &= (move.cell.turns(landed.position) == 0).all()
    taken = valid & (jnp.log(bits.uniform(words[3])) < gain)
    state, shares = select(taken, (landed, new_shares), (state, shares))

    own = _draw(words[4], shares)
    move = move._replace(scale=mixture.scale_of(own))
    end, info = reflect.transition(noise, state, logdensity, walls, move)
    after = mixture.membership(mixture.standardise(end.position))[0]
    kept = bits.uniform(words[5]) * jnp.sum(own * shares) <= jnp.sum(own * after)
    return select(kept, end, state), info._replace(is_accepted=info.is_accepted & kept)
