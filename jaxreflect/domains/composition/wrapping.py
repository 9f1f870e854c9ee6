"""Coordinates for a domain with a periodic cell."""

import jax
import jax.numpy as jnp

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import namespace
from jaxreflect.core.pytree import pytree, replace
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Chart, Intervals
from jaxreflect.domains.geometry import Cell


@jax.jit
def _ends(chart: Chart, cell: Cell) -> tuple[Array, Array]:
    """Return the corners of a cell in a chart's coordinates, with zeros off its axes."""
    lower, periods = jax.jvp(chart.inverse, (cell.lower,), (cell.periods,))
    return jnp.where(periods > 0, lower, 0), jnp.where(periods > 0, lower + periods, 0)


@pytree
class Wrapped(Chart):
    """`base`, whose points are then wrapped into the user's `cell`.

    Attributes:
        base: At most moves and scales the periodic coordinates.
        own: The cell that chains keep to, in this chart's coordinates. It may lie anywhere.
    """

    base: Chart
    cell: Cell
    own: Cell

    @staticmethod
    def around(base: Chart, cell: Cell) -> "Wrapped":
        """Return the chart whose own cell is the user's."""
        lower, upper = compute(_ends, base, cell)
        return Wrapped(base, cell, Cell(lower, upper, tuple(range(base.dim))))

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def size(self) -> int:
        return self.base.size

    def forward(self, u: Array) -> tuple[Array, Array]:
        x, log_volume = self.base.forward(u)
        return self.cell.wrap(x), log_volume

    def inverse(self, x: Array) -> Array:
        return self.own.wrap(self.base.inverse(x))

    def split(self) -> tuple[Chart, Intervals]:
        outer, box = self.base.split()
        return replace(self, base=outer), box

    def reach(self) -> tuple[Array, Array]:
        return self.base.reach()

    def edge(self, u: Array) -> Array:
        return self.base.edge(u)

    def away_from(self, points: Array) -> "Wrapped":
        """Put each seam of the own cell in the widest gap between some of this chart's points."""
        xp, periods = namespace(self, points), self.own.periods
        ordered = xp.sort(self.own.wrap(points), axis=0)
        gaps = xp.diff(ordered, axis=0, append=ordered[:1] + periods)
        middles = xp.take_along_axis(ordered + gaps / 2, xp.argmax(gaps, axis=0)[None], axis=0)[0]
        # Of the two cells with that seam, take the one whose middle is in the present cell.
        lower = self.own.wrap(middles + periods / 2) - periods / 2
        lower = xp.where(periods > 0, lower, 0).astype(periods.dtype)
        return replace(self, own=replace(self.own, lower=lower, upper=lower + periods))


def own_cell(chart: Chart) -> Cell | None:
    """Return the cell that chains keep to in a chart's coordinates, if any of them is periodic."""
    return chart.own if isinstance(chart, Wrapped) else None
