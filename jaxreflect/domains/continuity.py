"""Searching a domain for a place at which a function jumps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import namespace
from jaxreflect.core.types import Array, Scalar, Tree
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.tracing.jumps import locate_jumps

_CHORDS, _BRACKETS = 256, 8
"""The chords between interior points that are searched, and the pieces of each."""


@jax.jit
def _search(function: Callable[..., Tree], geometry: Geometry, starts: Array, ends: Array) -> Array:
    """Search between points, which have the time as a first coordinate if the function takes it."""
    dim = geometry.dim

    def values(z: Array) -> Array:
        return ravel_pytree(function(*z[:-dim], z[-dim:]))[0]

    found, places = locate_jumps(values, starts, ends)
    return jnp.any(found & jax.vmap(geometry.inside)(places[:, -dim:]))


@jax.jit
def _feet(geometry: Geometry, points: Array) -> Array:
    feet = jax.vmap(lambda x: geometry.wrap(geometry.contact(x, outside=False).point))(points)
    return jnp.where(jnp.abs(feet) < 1e20, feet, points)


def finds_jump(
    function: Callable[..., Tree],
    geometry: Geometry,
    times: tuple[Scalar, Scalar] | None,
    on_wall: bool = False,
) -> Array:
    """Tell whether a function is found to jump from one point of a domain to the next.

    Args:
        function: A pytree that takes a point, after a time if there are `times`.
        geometry: Where to search.
        times: The ends of the interval in which to search.
        on_wall: Whether the function is read on the wall, so that the search must reach it.
    """
    points = overview(geometry).points
    a, b = points[np.random.default_rng(0).integers(len(points), size=(2, _CHORDS))]
    if on_wall:
        b = compute(_feet, geometry, b)
    if times is not None:
        shares = (np.arange(_CHORDS)[:, None] + 0.5) / _CHORDS
        t = (1 - shares) * times[0] + shares * times[1]
        a, b = (namespace(t, x).concatenate([t, x], axis=1) for x in (a, b))
    cuts = a + np.linspace(0, 1, _BRACKETS + 1)[:, None, None] * (b - a)
    starts, ends = (part.reshape(-1, a.shape[1]) for part in (cuts[:-1], cuts[1:]))
    return compute(_search, function, geometry, starts, ends)
