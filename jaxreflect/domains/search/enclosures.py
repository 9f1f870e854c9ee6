"""Boxes and ellipsoids that enclose the pieces of a set, and drawing one of many."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import namespace
from jaxreflect.core.numerics import polar
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array

_BITS = 30
"""Of a probability. Whole numbers keep that of a small piece exact, as float32 would not."""


def turned(turns: Array | None, v: Array) -> Array:
    """Multiply vectors by matrices, over any leading axes. `None` is the identity."""
    return v if turns is None else (turns * v[..., None, :]).sum(axis=-1)


@pytree
class Enclosures:
    """Images of the unit ball or of the cube [-1, 1]^dim, along any leading axes.

    Attributes:
        radii: Half of the length of each axis.
        round: Whether it is the image of the ball.
        turns: Orthogonal matrices whose columns are the axes, or `None` for the coordinates' own.
    """

    centres: Array
    radii: Array
    round: Array
    turns: Array | None = None

    @staticmethod
    def between(lower: Array, upper: Array) -> Enclosures:
        """Return boxes with these corners."""
        radii = namespace(lower, upper).maximum(upper - lower, 0) / 2
        return Enclosures((lower + upper) / 2, radii, np.zeros(radii.shape[:-1], bool))

    @property
    def count(self) -> int:
        return int(self.centres.shape[-2])

    @property
    def dim(self) -> int:
        return int(self.centres.shape[-1])

    def take(self, index: Array) -> Enclosures:
        """Index the first axis."""
        xp = namespace(self, index)
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], self)

    def matrices(self) -> Array:
        """Return `turns`, with the identity written out."""
        if self.turns is not None:
            return self.turns
        return np.broadcast_to(np.eye(self.dim), (*self.radii.shape, self.dim))

    def log_stretches(self) -> Array:
        """Return the logs of the volumes, over that of the ball or the cube."""
        return namespace(self).log(self.radii).sum(axis=-1)

    def log_volumes(self) -> Array:
        ball = self.dim / 2 * math.log(math.pi) - math.lgamma(self.dim / 2 + 1)
        return self.log_stretches() + namespace(self).where(self.round, ball, self.dim * np.log(2))

    def bounds(self) -> tuple[Array, Array]:
        """Return the corners of boxes along the coordinates."""
        xp, reach = namespace(self), self.radii
        if self.turns is not None:
            spans = xp.abs(self.turns * self.radii[..., None, :])
            reach = xp.where(self.round[..., None], xp.linalg.norm(spans, axis=-1), spans.sum(-1))
        return self.centres - reach, self.centres + reach

    def place(self, unit: Array) -> Array:
        """Map points of the ball or the cube into the enclosures."""
        return self.centres + turned(self.turns, self.radii * unit)

    def locate(self, x: Array) -> Array:
        """Undo `place`."""
        back = None if self.turns is None else self.turns.swapaxes(-1, -2)
        return turned(back, x - self.centres) / self.radii

    def holds(self, unit: Array) -> Array:
        """Tell whether located points are within the enclosures."""
        xp, squares = namespace(self, unit), unit * unit
        return xp.where(self.round, squares.sum(axis=-1), squares.max(axis=-1)) <= 1

    def uniform(self, words: Array) -> Array:
        """Turn `dim + 1` random words into a uniform point of one enclosure's ball or cube."""
        u = bits.uniform(words)
        in_ball = polar(bits.normal(words[:-1]))[1] * u[-1] ** (1 / self.dim)
        return jnp.where(self.round, in_ball, 2 * u[:-1] - 1)


class Categorical(NamedTuple):
    """A law of indices, as the running total of whole numbers that add up to 2³⁰."""

    totals: Array

    @staticmethod
    def of(weights: Array) -> Categorical:
        """Round weights to probabilities, none of which is zero."""
        xp, count = namespace(weights), len(weights)
        # Leave room for the rounding of float32, and give what is left over to the largest.
        shared = (1 - 1e-5) * (2**_BITS - count) * (weights / weights.sum())
        counts = xp.nan_to_num(shared).astype(np.int32) + 1
        counts += (np.arange(count) == xp.argmax(counts)) * (2**_BITS - counts.sum(dtype=np.int32))
        return Categorical(xp.cumsum(counts, dtype=np.int32))

    def probabilities(self) -> Array:
        return namespace(self).diff(self.totals, prepend=0) * 2.0**-_BITS

    def draw(self, word: Array) -> Array:
        """Turn a random word into an index, by bisection."""
        totals, number = jnp.asarray(self.totals), (word >> np.uint32(32 - _BITS)).astype(np.int32)
        index = jnp.zeros((), np.int32)
        for power in reversed(range((len(totals) - 1).bit_length())):
            further = jnp.minimum(index + 2**power, len(totals) - 1)
            index = jnp.where(totals[further - 1] <= number, further, index)
        return index
