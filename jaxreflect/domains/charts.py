"""Changes of coordinates, in which samplers meet fewer walls or rounder ones."""

import abc
import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import float_type, namespace, rounding
from jaxreflect.core.numerics import FAR, dot
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array
from jaxreflect.precision import extended

T = TypeVar("T")

_RESOLVED = 8
"""A distance of this many roundings is known to a few percent."""

_LEAST_GAP = 1e-30
"""The closest approach to a wall at zero, whose reciprocal float32 can still hold."""


_FURTHEST = 87.0
"""A coordinate whose exponential, and the reciprocal of that, float32 can still hold."""

_SATURATED = 7.0
"""Log odds beyond which the log of a share is linear in them, to one part in a thousand."""


class Chart(abc.ABC):
    """A smooth, invertible map from coordinates `u` to the user's points `x`."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The length of `u`."""

    @property
    def size(self) -> int:
        """The length of `x`."""
        return self.dim

    @abc.abstractmethod
    def forward(self, u: Array) -> tuple[Array, Array]:
        """Return `x`, and the logarithm of the volume of `x` per volume of `u`."""

    @abc.abstractmethod
    def inverse(self, x: Array) -> Array:
        """Return the coordinates of `x`."""

    def split(self) -> tuple["Chart", "Intervals"]:
        """Write the chart as another one, applied after a map onto a box."""
        return self, Intervals.between(np.full(self.dim, -FAR), np.full(self.dim, FAR))

    def reach(self) -> tuple[Array, Array]:
        """Return the coordinates beyond which `x` cannot be told from a wall, or ±`FAR`."""
        return np.full(self.dim, -FAR), np.full(self.dim, FAR)

    def edge(self, u: Array) -> Array:
        """Bring coordinates, along a last axis, to where `x` can be told from every wall."""
        xp, (low, high) = namespace(self, u), self.reach()
        return xp.clip(u, xp.where(low > -FAR, low, -np.inf), xp.where(high < FAR, high, np.inf))


@pytree
class Identity(Chart):
    """The user's own coordinates."""

    length: int = static()

    @property
    def dim(self) -> int:
        return self.length

    def forward(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.zeros(())

    def inverse(self, x: Array) -> Array:
        return x


@pytree
class Affine(Chart):
    """`x = origin + basis @ u`, clipped to bounds that only rounding could cross."""

    origin: Array
    basis: Array
    left_inverse: Array
    log_volume: Array
    lower: Array
    upper: Array

    @property
    def dim(self) -> int:
        return int(self.basis.shape[1])

    @property
    def size(self) -> int:
        return int(self.basis.shape[0])

    def forward(self, u: Array) -> tuple[Array, Array]:
        return self.origin + dot(self.basis, u), self.log_volume

    def inverse(self, x: Array) -> Array:
        return dot(self.left_inverse, x - self.origin)

    def after(self, shift: np.ndarray, axes: np.ndarray) -> "Affine":
        """Return the chart of `v`, where `u = shift + axes @ v`."""
        origin, log_volume = self.origin + self.basis @ shift, np.linalg.slogdet(axes)[1]
        maps = self.basis @ axes, np.linalg.solve(axes, self.left_inverse)
        return Affine(origin, *maps, self.log_volume + log_volume, self.lower, self.upper)


@pytree
class Pinned(Chart):
    """Sets the `free` coordinates of a point, and leaves the others at their `values`."""

    values: Array
    free: tuple[int, ...] = static()

    @property
    def dim(self) -> int:
        return len(self.free)

    @property
    def size(self) -> int:
        return len(self.values)

    def forward(self, u: Array) -> tuple[Array, Array]:
        sources = self.dim + np.arange(self.size)
        sources[list(self.free)] = np.arange(self.dim)
        return jnp.concatenate([u, self.values])[sources], jnp.zeros(())

    def inverse(self, x: Array) -> Array:
        return x[np.array(self.free, int)]


class Stretch(NamedTuple):
    """What `Intervals` does to each coordinate: `x`, its slope, and the slope's log and rate."""

    x: Array
    slope: Array
    log_slope: Array
    bend: Array


@pytree
class Intervals(Chart):
    """Logistic for two bounds, exponential for one, and the identity for none.

    Zero maps to `anchor`. A point is measured from the anchor or from a wall, whichever is nearer,
    so a narrow mass about the anchor keeps its digits however distant the walls are.
    The methods take any leading axes, and compute in NumPy if they can.
    """

    lower: Array
    upper: Array
    anchor: Array

    @staticmethod
    def between(lower: Array, upper: Array) -> "Intervals":
        """Anchor a box at its middle, or one unit from its only wall."""
        xp, has_lower, has_upper = namespace(lower, upper), lower > -FAR, upper < FAR
        wall = xp.where(has_lower, lower, xp.where(has_upper, upper, 0))
        unit = xp.maximum(1, _RESOLVED * rounding() * abs(wall))
        open_ = wall + xp.where(has_lower, unit, xp.where(has_upper, -unit, 0))
        return Intervals(lower, upper, xp.where(has_lower & has_upper, (lower + upper) / 2, open_))

    @property
    def dim(self) -> int:
        return int(self.lower.shape[-1])

    def about(self, anchor: Array) -> "Intervals":
        """Return the same map, with its coordinates shifted."""
        return Intervals(self.lower, self.upper, self.resolved(anchor))

    def resolved(self, x: Array, roundings: float = _RESOLVED) -> Array:
        """Keep points far enough from the walls that the working precision tells them apart."""
        xp = namespace(self, x)

        def inset(wall: Array, side: int) -> Array:
            gap = xp.maximum(roundings * rounding() * xp.abs(wall), extended(_LEAST_GAP))
            moved = wall + side * xp.minimum(gap, 0.25 * (self.upper - self.lower))
            return moved.astype(float_type()).astype(moved.dtype)

        return xp.clip(x, inset(self.lower, 1), inset(self.upper, -1))

    def stretch(self, u: Array) -> Stretch:
        xp, has_lower, has_upper = namespace(self, u), self.lower > -FAR, self.upper < FAR
        free = ~has_lower & ~has_upper
        below = xp.where(has_lower, self.anchor - self.lower, 1)
        above = xp.where(has_upper, self.upper - self.anchor, 1)
        # The anchor's shares of the way up and down. A missing wall is infinitely far.
        up = xp.where(has_upper, xp.where(has_lower, below / (below + above), 1), 0)
        down = xp.where(has_upper, xp.where(has_lower, above / (below + above), 0), 1)
        unit = xp.where(has_lower, below * down, above)

        live = xp.where(free, 0, u)
        w = xp.clip(live, -_FURTHEST, _FURTHEST)
        growth = xp.exp(w)
        to_upper = 1 / (down + up * growth)
        to_lower = growth * to_upper
        series = w * (1 + w * (1 / 2 + w * (1 / 6 + w * (1 / 24 + w * (1 / 120)))))
        x = self.anchor + unit * (xp.where(abs(w) < 0.05, series, growth - 1) * to_upper)
        x = xp.where(to_upper < 0.5, self.upper - above * to_upper, x)
        x = xp.where(to_lower < 0.5, self.lower + below * to_lower, x)
        bend = xp.where(free, 0, 1 - 2 * up * to_lower)
        log_slope = xp.log(unit) + w + 2 * xp.log(to_upper) + bend * (live - w)
        return Stretch(xp.where(free, u, x), unit * to_lower * to_upper, log_slope, bend)

    def forward(self, u: Array) -> tuple[Array, Array]:
        # The derivatives are known, and cost far less than autodiff would through the branches.
        held = jax.lax.stop_gradient(jnp.asarray(u))
        x, slope, log_slope, bend = self.stretch(held)
        return x + slope * (u - held), jnp.sum(log_slope + bend * (u - held))

    def inverse(self, x: Array) -> Array:
        xp, has_lower, has_upper = namespace(self, x), self.lower > -FAR, self.upper < FAR

        def log_ratio(wall: Array, present: Array) -> Array:
            reach = xp.where(present, self.anchor - wall, 1)
            change = xp.where(present, (x - self.anchor) / reach, 0)
            close = xp.log(xp.maximum(abs(x - wall), extended(_LEAST_GAP))) - xp.log(abs(reach))
            return xp.where(change < -0.5, close, xp.log1p(xp.maximum(change, -0.5)))

        logit = log_ratio(self.lower, has_lower) - log_ratio(self.upper, has_upper)
        return xp.where(has_lower | has_upper, logit, x)

    def split(self) -> tuple[Chart, "Intervals"]:
        return Identity(self.dim), self

    def reach(self) -> tuple[Array, Array]:
        xp, walls = namespace(self), (self.lower, self.upper)
        low, high = (xp.clip(self.inverse(self.resolved(x)), -_FURTHEST, _FURTHEST) for x in walls)
        return xp.where(self.lower > -FAR, low, -FAR), xp.where(self.upper < FAR, high, FAR)


@pytree
class Sticks(Chart):
    """Stick-breaking onto the simplex, under which a Dirichlet's coordinates are independent."""

    parts: int = static()
    depth: float = static(default=60.0)
    """Minus the log of the smallest part that can be told from zero."""

    @property
    def dim(self) -> int:
        return self.parts - 1

    @property
    def size(self) -> int:
        return self.parts

    def forward(self, u: Array) -> tuple[Array, Array]:
        odds = u - np.log(np.arange(self.dim, 0, -1))
        low, high = jnp.where(odds < 0, odds, 0), jnp.where(odds < 0, 0, odds)
        soft = jnp.log1p(jnp.exp(low - high))
        taken, left = low - soft, jnp.cumsum(-high - soft)
        logs = jnp.pad(taken, (0, 1)) + jnp.pad(left, (1, 0))
        return jnp.exp(logs), jnp.sum(logs) + 0.5 * np.log(self.parts)

    def inverse(self, x: Array) -> Array:
        x = jnp.maximum(x, 1e-30)
        left = jnp.cumsum(x[::-1])[::-1]
        return jnp.log(x[:-1]) - jnp.log(left[1:]) + np.log(np.arange(self.dim, 0, -1))

    def reach(self) -> tuple[Array, Array]:
        middle = np.log(np.arange(self.dim, 0, -1))
        return middle - self.depth, middle + self.depth

    def edge(self, u: Array) -> Array:
        # Breaks that take nearly all the stick each shrink the later parts, so share the depth.
        xp, middle = namespace(u), np.log(np.arange(self.dim, 0, -1))
        greedy = xp.sum(u - middle > _SATURATED, axis=-1, keepdims=True)
        depth = xp.maximum(self.depth / (greedy + 1), min(self.depth, _SATURATED))
        return xp.clip(u, middle - depth, middle + depth)


@pytree
class Blocks(Chart):
    """One chart for each factor of a product."""

    charts: tuple[Chart, ...]

    @property
    def dim(self) -> int:
        return sum(chart.dim for chart in self.charts)

    @property
    def size(self) -> int:
        return sum(chart.size for chart in self.charts)

    def forward(self, u: Array) -> tuple[Array, Array]:
        pieces = jnp.split(u, list(itertools.accumulate(c.dim for c in self.charts))[:-1])
        results = [chart.forward(v) for chart, v in zip(self.charts, pieces, strict=True)]
        points, volumes = zip(*results, strict=True)
        return jnp.concatenate(points), sum(volumes[1:], volumes[0])

    def inverse(self, x: Array) -> Array:
        pieces = jnp.split(x, list(itertools.accumulate(c.size for c in self.charts))[:-1])
        return jnp.concatenate([c.inverse(y) for c, y in zip(self.charts, pieces, strict=True)])

    def split(self) -> tuple[Chart, Intervals]:
        outers, boxes = zip(*(chart.split() for chart in self.charts), strict=True)
        plain = all(isinstance(outer, Identity) for outer in outers)
        return Identity(self.dim) if plain else Blocks(outers), _joined(boxes)

    def reach(self) -> tuple[Array, Array]:
        return _joined([chart.reach() for chart in self.charts])

    def edge(self, u: Array) -> Array:
        xp, ends = namespace(self, u), list(itertools.accumulate(c.dim for c in self.charts))
        pairs = zip(self.charts, xp.split(u, ends[:-1], axis=-1), strict=True)
        return xp.concatenate([chart.edge(piece) for chart, piece in pairs], axis=-1)


def _joined(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *trees)


@pytree
class Chained(Chart):
    """`outer` after `inner`."""

    outer: Chart
    inner: Chart

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def size(self) -> int:
        return self.outer.size

    def forward(self, u: Array) -> tuple[Array, Array]:
        y, first = self.inner.forward(u)
        x, second = self.outer.forward(y)
        return x, first + second

    def inverse(self, x: Array) -> Array:
        return self.inner.inverse(self.outer.inverse(x))

    def split(self) -> tuple[Chart, Intervals]:
        middle, box = self.inner.split()
        return Chained(self.outer, middle), box

    def reach(self) -> tuple[Array, Array]:
        return self.inner.reach()

    def edge(self, u: Array) -> Array:
        return self.inner.edge(u)


def place(chart: Chart, u: Array) -> Array:
    """Return the point at `u`, within its bounds exactly. The clip has no effect on gradients."""
    x = chart.forward(u)[0]
    if not isinstance(chart, Affine):
        return x
    clipped = jax.lax.stop_gradient(jnp.clip(x, chart.lower, chart.upper))
    return clipped + (x - jax.lax.stop_gradient(x))
