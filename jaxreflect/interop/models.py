"""What the bridges to probabilistic programming languages share."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import Array, Tree
from jaxreflect.domains.base import Domain
from jaxreflect.domains.box import Box
from jaxreflect.sampling.names import Names, constrain


def free_space(
    shapes: dict[str, tuple[int, ...]], constraint: Any, to_model: Callable[[Tree], Tree]
) -> tuple[Domain, Names]:
    """Return the unconstrained values whose image under `to_model` meets a constraint."""
    if not shapes:
        raise ValueError("model has no latent variable, so there is nothing to sample")
    names = Names(tuple((name, tuple(shape)) for name, shape in shapes.items()))
    space = Box(np.full(sum(map(math.prod, shapes.values())), -np.inf), np.inf)
    if constraint is None:
        return space, names
    return constrain(space, lambda free: constraint(to_model(free)), names), names


def without_nan(logdensity: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Read NaN as a density of zero, as these languages do for invalid parameters."""

    def cleaned(u: Array) -> Array:
        value = logdensity(u)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return cleaned
