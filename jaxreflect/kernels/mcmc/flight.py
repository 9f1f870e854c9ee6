"""Surface integrals from exact interior draws: the local time of a short straight flight.

From a draw x, fly to x + v, with v normal. If the flight first crosses the surface at z, weigh z by

    p(z) / p(x) / (E[(v·ν)+] * share),

where `share` is the part of the flights along v through z that would have crossed there first.
Then E[weight * g(z)] is the integral of ρ g over the surface, ρ being the normalised density.
Unlike the mirror walk's local time, this has no error of first order in the flight's length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import apply, apply_transposed, norm
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.segments import beside
from jaxreflect.kernels.mcmc.hamiltonian import LogDensity

_LEAST_SHARE = 2.0**-8
"""Bounds the weight of a flight that clips a corner."""


class Crossing(NamedTuple):
    """A weighted surface point. If the flight stayed inside, the weight is zero and it is `x`.

    Attributes:
        before: A point just short of it, which names the wall that was crossed.
    """

    point: Array
    before: Array
    weight: Array


def cross(
    noise: Array, x: Array, logdensity: LogDensity | None, domain: Geometry, scale: Array
) -> Crossing:
    """Fly from `x` with the velocity `scale @ normal`, using one random word a column."""
    v = apply(scale, bits.normal(noise))
    domain, x, v = jax.lax.stop_gradient((domain, x, v))
    share = domain.crossing(x, x + v)
    crossed, before, share = share <= 1, beside(x, x + v, share), jnp.minimum(share, 1)
    wall = domain.wall(before)
    gauge = wall(x + share * v)
    z = gauge.point if domain.flat else wall(gauge.point).point
    z += 2 * rounding() * norm((jnp.abs(z) + jnp.abs(v)) * gauge.normal) * gauge.normal

    # Flights that start too far back begin beyond another wall.
    back = jnp.minimum(domain.crossing(x, x - (1 - share) * v), 1)
    seen = jnp.maximum(share + (1 - share) * back, _LEAST_SHARE)
    flux = norm(apply_transposed(scale, gauge.normal)) / np.sqrt(2 * np.pi).item()

    if domain.cell is not None:
        z, before = domain.wrap(z), before - domain.cell.shift(z)
    z = jnp.where(crossed, z, x)
    ratio = 1 if logdensity is None else jnp.exp(logdensity(z) - logdensity(x))
    return Crossing(z, jnp.where(crossed, before, x), jnp.where(crossed, ratio / (flux * seen), 0))
