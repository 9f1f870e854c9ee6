"""A solution on a grid, and its interpolation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import float_type
from jaxreflect.core.labels import Labels, align_points
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search import queries
from jaxreflect.domains.search.starts import check_points
from jaxreflect.precision import on_host

P = ParamSpec("P")
T = TypeVar("T")


def _in_own_precision(
    method: Callable[Concatenate["GridSolution", P], T],
) -> Callable[Concatenate["GridSolution", P], T]:
    """Make an entry point that computes in float64 if the solution needed it."""

    @functools.wraps(method)
    def enter(self: "GridSolution", /, *args: P.args, **kwargs: P.kwargs) -> T:
        wide = self._field.real.dtype == np.float64 != float_type()
        with jax.enable_x64(True) if wide else contextlib.nullcontext():
            result = method(self, *args, **kwargs)
        return on_host(result) if wide else result

    return entry_point(enter)


def interpolate(values: Array, origin: Array, spacing: Array, x: Array) -> jax.Array:
    """Evaluate the tensor-product cubic through the 4^d nodes around `x`."""
    place = (x - origin) / spacing
    corner = jnp.clip(jnp.floor(place).astype(int) - 1, 0, jnp.array(values.shape) - 4)
    patch = jax.lax.dynamic_slice(values, corner, (4,) * x.size)
    for s in place - corner:
        weights = [
            -(s - 1) * (s - 2) * (s - 3) / 6,
            s * (s - 2) * (s - 3) / 2,
            -s * (s - 1) * (s - 3) / 2,
            s * (s - 1) * (s - 2) / 6,
        ]
        patch = functools.reduce(jnp.add, (weight * patch[i] for i, weight in enumerate(weights)))
    return patch


@pytree
class GridSolution:
    """A solution on a grid. Call it on one point or a batch to interpolate."""

    _field: Array
    _origin: Array
    _spacing: Array
    _domain: Geometry
    _labels: Labels = static(default=None)

    @property
    @_in_own_precision
    def axes(self) -> tuple[jax.Array, ...]:
        """The nodes' coordinates along each axis."""
        sizes = enumerate(self._field.shape)
        return tuple(self._origin[i] + self._spacing[i] * jnp.arange(n) for i, n in sizes)

    @property
    @_in_own_precision
    def values(self) -> jax.Array:
        """The solution at the nodes, with NaN outside the domain."""
        nodes = jnp.stack(jnp.meshgrid(*self.axes, indexing="ij"), axis=-1)
        return jnp.where(
            queries.over_points(queries.contains, self._domain, nodes), self._field, jnp.nan
        )

    @_in_own_precision
    def __call__(self, x: Numbers) -> jax.Array:
        points = check_points(self._domain, align_points(self._labels, x, "x"), "x")
        return _evaluate(self, points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    def __repr__(self) -> str:
        return f"GridSolution({' × '.join(map(str, self._field.shape))} nodes)"


@jax.jit
def _evaluate(solution: GridSolution, points: Array) -> jax.Array:
    at = functools.partial(interpolate, solution._field, solution._origin, solution._spacing)
    return jax.vmap(lambda x: at(solution._domain.wrap(x)))(points)
