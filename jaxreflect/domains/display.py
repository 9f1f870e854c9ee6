"""Rasters of a domain, for plots and for notebooks."""

import html
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.numerics import FAR
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.errors import DomainError

_PIXELS = 160


@jax.jit
def _extent(domain: Geometry, points: Array) -> tuple[Array, Array]:
    walls = jax.vmap(domain.gauge)(points).point
    # From deep inside a level set, the estimate of the wall overshoots.
    close = jnp.abs(jax.vmap(domain.gauge)(walls).depth) < 0.05 * jnp.ptp(points, axis=0).max()
    close = close[:, None] & (jnp.abs(walls - points) < 10 * jnp.ptp(points, axis=0))
    seen = jnp.concatenate([points, jnp.where(close, walls, points)])
    (lower, upper), pad = domain.bounds(), 0.15 * jnp.ptp(seen, axis=0)
    return jnp.where(lower > -FAR, lower, seen.min(0) - pad), jnp.where(
        upper < FAR, upper, seen.max(0) + pad
    )


def frame(domain: Geometry) -> tuple[Array, Array]:
    """Return a box that shows a prepared domain, with a small margin."""
    lower, upper = compute(_extent, domain, overview(domain).points)
    margin = 0.04 * (upper - lower).max()
    return lower - margin, upper + margin


@jax.jit
def _levels(domain: Geometry, points: Array) -> Array:
    def level(x: Array) -> Array:
        return jnp.where(domain.inside(x), -1, 1) * (jnp.abs(domain.gauge(x).depth) + 1e-30)

    return jax.vmap(level)(points)


def raster(
    domain: Geometry, lower: Array, upper: Array, size: int
) -> tuple[list[np.ndarray], Array]:
    """Return a grid over a box, and values on it that are negative inside a prepared domain."""
    grid = list(np.meshgrid(*np.linspace(lower, upper, size).T, indexing="ij"))
    points = np.stack(grid, axis=-1).reshape(-1, domain.dim)
    return grid, compute(_levels, domain, points).reshape(grid[0].shape)


def as_html(description: str, prepare: Callable[[], Geometry], draw: bool) -> str:
    """Return a domain's description and, if it is to be drawn, its silhouette."""
    text = f"<pre>{html.escape(description)}</pre>"
    if not draw:
        return text
    try:
        prepared = prepare()
        lower, upper = frame(prepared)
    except DomainError:  # such as a gradient, which has the form of a domain
        return text
    middle, half = (lower + upper) / 2, (upper - lower).max() / 2
    inside = raster(prepared, middle - half, middle + half, _PIXELS)[1].T[::-1] <= 0
    edges = np.argwhere(np.diff(inside, axis=1, prepend=False, append=False)).reshape(-1, 4)
    runs = "".join(f"M{start} {row}H{end}v1H{start}z" for row, start, _, end in edges)
    if prepared.hull is not None:
        return text
    return (
        f'{text}<svg width="{_PIXELS}" height="{_PIXELS}"><path fill="#4878a8" d="{runs}"/></svg>'
    )
