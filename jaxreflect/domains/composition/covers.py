"""Mixtures with one component in each piece of a set, which are easy to draw and to evaluate."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import known, namespace
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.cells import Cells, sort_into_cells
from jaxreflect.domains.composition.enclosing import Factor
from jaxreflect.domains.search.enclosures import Categorical, Enclosures

_LEAST_SORTED = 64
"""Fewer enclosures are all tested in less time than it takes to look up the near ones."""


class Peaks(NamedTuple):
    """A Gaussian in the ball or the cube of each enclosure, and its share of that component."""

    means: Array
    widths: Array
    shares: Array


@pytree
class Cover:
    """A mixture of a law in each enclosure: a uniform one, and perhaps a Gaussian.

    A Gaussian is cut off at its enclosure, and what is cut off is lost.

    Attributes:
        choice: Of the component.
        levels: The log density of each component's uniform law, times the component's probability.
        heights: The same of its Gaussian, at the mean.
        cells: Which enclosures are near a point, or `None` to test them all.
        start: The first of the coordinates that it is a law of.
    """

    enclosures: Enclosures
    choice: Categorical
    levels: Array
    peaks: Peaks | None
    heights: Array | None
    cells: Cells | None
    start: int = static()

    @staticmethod
    def by_volume(factor: Factor) -> Cover:
        """Return the mixture whose density is in proportion to the enclosures that hold a point."""
        start, enclosures = factor
        boxes = known(enclosures.bounds()) if enclosures.count >= _LEAST_SORTED else None
        cells = None if boxes is None else sort_into_cells(*boxes)
        volumes = enclosures.log_volumes()
        weights = namespace(volumes).exp(volumes - volumes.max())
        cover = Cover(enclosures, Categorical.of(weights), volumes, None, None, cells, start)
        return cover.weighted(weights, None)

    def weighted(self, weights: Array, peaks: Peaks | None) -> Cover:
        """Return a mixture in the same enclosures."""
        xp, choice, heights = namespace(self, weights, peaks), Categorical.of(weights), None
        logs = xp.log(choice.probabilities())
        levels = logs - self.enclosures.log_volumes()
        if peaks is not None:
            spreads = xp.log(np.sqrt(2 * np.pi) * peaks.widths).sum(axis=1)
            heights = logs + xp.log(peaks.shares) - spreads - self.enclosures.log_stretches()
            levels += xp.log1p(-peaks.shares)
        return replace(self, choice=choice, levels=levels, peaks=peaks, heights=heights)

    @property
    def axes(self) -> slice:
        return slice(self.start, self.start + self.enclosures.dim)

    @property
    def words(self) -> int:
        """The random words that one draw takes."""
        return self.enclosures.dim + 3

    def draw(self, words: Array, x: Array, index: Array | None = None) -> tuple[Array, Array]:
        """Return `x` with the cover's coordinates drawn afresh, and whether the draw is kept.

        It is from the component `index`, if that is given.
        """
        index = self.choice.draw(words[0]) if index is None else index
        enclosure = self.enclosures.take(index)
        unit = enclosure.uniform(words[2:])
        if self.peaks is not None:
            mean, width, share = (jnp.asarray(leaf)[index] for leaf in self.peaks)
            peaked = mean + width * bits.normal(words[2:-1])
            unit = jnp.where(bits.uniform(words[1]) < share, peaked, unit)
        return self.insert(enclosure.place(unit), x), enclosure.holds(unit)

    def insert(self, own: Array, x: Array) -> Array:
        """Return `x` with other values of the cover's coordinates."""
        return jnp.concatenate([x[: self.start], own, x[self.axes.stop :]])

    def _near(self, x: Array) -> tuple[Array, Array]:
        """Return the indices of the components near a point, and their log densities there."""
        x = x[self.axes]
        index: Array = np.arange(self.enclosures.count, dtype=np.int32)
        near = (self.enclosures, self.levels, self.peaks, self.heights)
        if self.cells is not None:
            index = self.cells.members(x)
            near = jax.tree.map(
                lambda leaf: jnp.asarray(leaf).at[index].get(mode="promise_in_bounds"), near
            )
        enclosures, logs, peaks, heights = near
        unit = enclosures.locate(x)
        if peaks is not None and heights is not None:
            squares = jnp.sum(((unit - peaks.means) / peaks.widths) ** 2, axis=-1)
            logs = jnp.logaddexp(logs, heights - 0.5 * squares)
        return index, jnp.where(enclosures.holds(unit), logs, -jnp.inf)

    def log_density(self, x: Array) -> Array:
        return jax.nn.logsumexp(self._near(x)[1])

    def piece(self, x: Array) -> Array:
        """Return the index of the component whose density at a point is highest."""
        index, logs = self._near(x)
        return jnp.asarray(index)[jnp.argmax(logs)]
