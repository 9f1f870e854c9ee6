"""Surface integrals from exact interior draws: the local time of a short straight flight.

From a draw x, fly to x + v, with v normal. If the flight crosses the surface at z, weigh z by

    p(z) / p(x) / (E[(v·ν)+] * share),

where `share` is the part of the flights along v through z that would have been seen to cross.
Then E[weight * g(z)] is the integral of ρ g over the surface, ρ being the normalised density.
Unlike the mirror walk's local time, this has no error of first order in the flight's length.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import Array, rounding
from jaxreflect.core.numerics import apply, apply_transposed, norm
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.search.walls import bisect
from jaxreflect.kernels.hamiltonian import LogDensity

_HALVINGS = 8


class Crossing(NamedTuple):
    """A weighted surface point. If the flight stayed inside, the weight is zero and it is `x`.

    Attributes:
        beyond: A point just outside, which names the wall that was crossed.
    """

    point: Array
    beyond: Array
    weight: Array


def cross(
    noise: Array, x: Array, logdensity: LogDensity | None, domain: Domain, scale: Array
) -> Crossing:
    """Fly from `x` with the velocity `scale @ normal`, using one random word a column."""
    v = apply(scale, bits.normal(noise))
    low, high = bisect(domain, x, x + v, _HALVINGS)
    beyond = x + high * v
    gauge = domain._wall(beyond)(x + 0.5 * (low + high) * v)
    z = domain._wall(beyond)(gauge.point).point
    z += 2 * rounding() * norm((jnp.abs(z) + jnp.abs(v)) * gauge.normal) * gauge.normal

    # Flights that start too far back begin outside, and those that start late may come back in.
    back = sum(bisect(domain, x, z - v, _HALVINGS)) / 2
    earliest = jnp.where(domain._inside(z - v), 1, low + (1 - low) * back)
    onward = 1 - sum(bisect(domain, z + v, x + v, _HALVINGS)) / 2
    latest = jnp.where(domain._inside(z + v), low * (1 - onward), 0)
    flux = norm(apply_transposed(scale, gauge.normal)) / np.sqrt(2 * np.pi).item()

    crossed = ~domain._inside(x + v)
    z = jnp.where(crossed, z, x)
    ratio = 1 if logdensity is None else jnp.exp(logdensity(z) - logdensity(x))
    weight = ratio / (flux * jnp.maximum(earliest - latest, 0.5**_HALVINGS))
    return Crossing(z, jnp.where(crossed, beyond, x), jnp.where(crossed, weight, 0))
