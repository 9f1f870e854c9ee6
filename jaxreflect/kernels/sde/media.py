"""An operator in divergence form, as the drift and the diffusion of an SDE."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.functions import Captured, coefficient, may_jump


@pytree
class Medium:
    """The coefficients of ∇·(K∇u) / C.

    Attributes:
        has_interfaces: Whether K is a scalar, and it or C may jump.
    """

    conductivity: Callable[..., Tree]
    capacity: Callable[..., Tree]
    has_interfaces: bool = static(default=False)

    def properties(self, x: Array) -> Array:
        """Return the entries of K, and then C."""
        return jnp.append(self.conductivity(x), self.capacity(x))

    def bound(self, dim: int) -> Medium:
        """Capture the user's functions."""
        shapes: list[tuple[int, ...]] = [(), (dim,), (dim, dim)] if dim > 1 else [()]
        conductivity = coefficient(self.conductivity, "conductivity", dim, shapes)
        capacity = coefficient(self.capacity, "capacity", dim, [()])
        rough = may_jump(conductivity) or may_jump(capacity)
        return Medium(conductivity, capacity, rough and conductivity.result.shape == ())

    def coefficients(self, flow: Callable[..., Tree], dim: int) -> tuple[Captured, Captured]:
        """Return the drift and σ that hold away from any interface."""

        def drift(t: Array, x: Array) -> Array:
            slopes = jax.jacfwd(self.conductivity)(x)
            if slopes.ndim > 1:
                slopes = jnp.diagonal(slopes, 0, -2, -1).reshape(-1, dim)
                slopes = slopes[0] if len(slopes) == 1 else slopes.sum(axis=1)
            return jnp.asarray(flow(t, x) + slopes / self.capacity(x))

        def sigma(t: Array, x: Array) -> Array:
            square = 2 * self.conductivity(x) / self.capacity(x)
            return jnp.linalg.cholesky(square) if square.ndim == 2 else jnp.sqrt(square)

        return (
            coefficient(drift, "drift", dim, [(dim,)], timed=True),
            coefficient(sigma, "diffusion", dim, [(), (dim,), (dim, dim)], timed=True),
        )
