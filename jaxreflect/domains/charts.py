"""Changes of coordinates, in which samplers meet fewer walls or rounder ones."""

import abc
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import Array
from jaxreflect.core.numerics import FAR, dot
from jaxreflect.core.pytree import pytree, static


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


@pytree
class Intervals(Chart):
    """Logistic for two bounds, exponential for one, and the identity for none."""

    lower: Array
    upper: Array

    @property
    def dim(self) -> int:
        return int(self.lower.shape[0])

    def forward(self, u: Array) -> tuple[Array, Array]:
        has_lower, has_upper = self.lower > -FAR, self.upper < FAR
        closed, free = has_lower & has_upper, ~has_lower & ~has_upper
        # Measure from the nearer wall, which keeps small distances from either one exact.
        from_lower = jnp.where(closed, u < 0, has_lower)
        exponent = jnp.where(free, 0, jnp.where(from_lower, u, -u))
        growth = jnp.exp(exponent)
        width = jnp.where(closed, self.upper - self.lower, 1)
        share = 1 / jnp.where(closed, 1 + growth, 1)
        distance = width * growth * share
        x = jnp.where(from_lower, self.lower + distance, self.upper - distance)
        return jnp.where(free, u, x), jnp.sum(jnp.log(width) + exponent + 2 * jnp.log(share))

    def inverse(self, x: Array) -> Array:
        has_lower, has_upper = self.lower > -FAR, self.upper < FAR
        below = jnp.where(has_lower, jnp.log(jnp.maximum(x - self.lower, 1e-30)), 0)
        above = jnp.where(has_upper, jnp.log(jnp.maximum(self.upper - x, 1e-30)), 0)
        return jnp.where(has_lower | has_upper, below - above, x)


@pytree
class Sticks(Chart):
    """Stick-breaking onto the simplex, under which a Dirichlet's coordinates are independent."""

    parts: int = static()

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
        return jnp.concatenate([x for x, _ in results]), sum(volume for _, volume in results)

    def inverse(self, x: Array) -> Array:
        pieces = jnp.split(x, list(itertools.accumulate(c.size for c in self.charts))[:-1])
        return jnp.concatenate([c.inverse(y) for c, y in zip(self.charts, pieces, strict=True)])


def place(chart: Chart, u: Array) -> Array:
    """Return the point at `u`, within its bounds exactly. The clip has no effect on gradients."""
    x = chart.forward(u)[0]
    if not isinstance(chart, Affine):
        return x
    clipped = jax.lax.stop_gradient(jnp.clip(x, chart.lower, chart.upper))
    return clipped + (x - jax.lax.stop_gradient(x))
