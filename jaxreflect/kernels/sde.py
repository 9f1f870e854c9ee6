"""Reflected stochastic differential equations."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxreflect.core import checks
from jaxreflect.core.functions import Constant, Function, capture, coefficient
from jaxreflect.core.host import Array
from jaxreflect.core.numerics import apply, apply_transposed, polar
from jaxreflect.core.pytree import assign, pytree, replace, static
from jaxreflect.core.types import Coefficient, LogDensity, Numbers
from jaxreflect.domains.geometry import Contact, Geometry, Hull
from jaxreflect.domains.search.walls import Direction


def _as_pytree(value: Any, name: str) -> Any:
    """Wrap a function or a constant so that an SDE can be passed through `jit`."""
    if not callable(value):
        value = checks.numbers(value, name)
        checks.finite(value, name)
        return Constant(value)
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
    return jax.tree_util.Partial(value) if is_leaf and jax.tree.leaves(value) else value


@pytree
class _GradientDrift:
    """The drift `a @ grad(logdensity) / 2`, where `a = sigma @ sigma.T`."""

    logdensity: Any
    sigma: Array

    def __call__(self, t: Array, x: Array) -> Array:
        gradient = jax.grad(self.logdensity)(x)
        if jnp.ndim(self.sigma) < 2:
            return 0.5 * self.sigma**2 * gradient
        return 0.5 * apply(self.sigma, apply_transposed(self.sigma, gradient))


@pytree
class ReflectedSDE:
    """The equation dX = drift dt + diffusion dW + direction dL, where L grows on the surface.

    Args:
        drift: A function of `(t, x)` or a constant: a vector, or one number for all coordinates.
        diffusion: A function of `(t, x)` or a constant: a scalar, a diagonal or a matrix (σ).
        direction: `None` reflects along the inward normal ν, and `"conormal"` along σσᵀν. A
            function of the surface point gives any other inward direction. Only its direction
            counts: it is scaled to unit length.
    """

    drift: Any
    diffusion: Any
    direction: Any
    conormal: bool = static()
    _plane: Hull | None
    _bound: bool = static()

    def __init__(self, drift: Coefficient, diffusion: Coefficient, direction: Any = None) -> None:
        conormal = isinstance(direction, str) and direction == "conormal"
        if not (direction is None or conormal or callable(direction)):
            raise ValueError(
                f"direction is {direction!r:.80}; pass None, 'conormal', or a function of z"
            )
        assign(
            self,
            drift=_as_pytree(drift, "drift"),
            diffusion=_as_pytree(diffusion, "diffusion"),
            direction=_as_pytree(direction, "direction") if callable(direction) else None,
            conormal=conormal,
            _plane=None,
            _bound=False,
        )

    def __repr__(self) -> str:
        direction = "'conormal'" if self.conormal else self.direction
        return f"ReflectedSDE({self.drift!r}, {self.diffusion!r}, direction={direction})"

    def _scale(self, t: Array, x: Array, noise: Array) -> Array:
        """Return σ times a vector."""
        return self._tangent(apply(self.diffusion(t, x), noise))

    def _tangent(self, v: Array) -> Array:
        return v if self._plane is None else self._plane.tangent(v)

    def _surface_weight(self, t: Array, contact: Contact, heading: Array) -> Array:
        """Return the weight 2r(η·ν)/α that turns local time into surface measure."""
        across = 0.5 * jnp.sum(
            apply_transposed(self.diffusion(t, contact.point), contact.normal) ** 2
        )
        return 2 * contact.depth * jnp.sum(heading * contact.normal) / across

    def _heading(self, t: Array) -> Direction | None:
        """Return the direction of reflection at time `t`, or `None` for the normal."""

        def oblique(z: Array, normal: Array) -> Array:
            if not self.conormal:
                return polar(self._tangent(self.direction(z)))[1]
            return polar(self._scale(t, z, apply_transposed(self.diffusion(t, z), normal)))[1]

        return oblique if self.conormal or self.direction is not None else None

    @property
    def _isotropic(self) -> bool:
        """Whether the reflection is normal and α is one constant."""
        scalar = isinstance(self.diffusion, Constant) and np.ndim(self.diffusion.value) == 0
        return scalar and self.direction is None

    @property
    def _depends_on_time(self) -> bool:
        graphs = [f.graph.jaxpr for f in (self.drift, self.diffusion) if isinstance(f, Function)]
        return any(
            var is jaxpr.invars[0]
            for jaxpr in graphs
            for variables in (jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns))
            for var in variables
            if not isinstance(var, Literal)
        )


def bind(sde: Any, domain: Geometry) -> ReflectedSDE:
    """Check a user's `sde` argument against a prepared domain, and capture its functions."""
    if not isinstance(sde, ReflectedSDE):
        raise TypeError(
            f"sde is {sde!r:.80}; pass rf.ReflectedSDE(drift, diffusion) or rf.langevin(logdensity)"
        )
    if sde._bound:
        return sde
    dim, drift, direction = domain.dim, sde.drift, sde.direction
    diffusion = coefficient(sde.diffusion, "diffusion", dim, [(), (dim,), (dim, dim)], timed=True)
    if isinstance(drift, _GradientDrift):
        drift = replace(drift, logdensity=capture(drift.logdensity, "logdensity", dim, shapes=[()]))
    else:
        drift = coefficient(drift, "drift", dim, [(dim,), ()], timed=True)
    if direction is not None:
        direction = capture(direction, "direction", dim, shapes=[(dim,)])
    return replace(
        sde,
        drift=drift,
        diffusion=diffusion,
        direction=direction,
        conormal=sde.conormal and diffusion.result.shape != (),
        _plane=domain.hull,
        _bound=True,
    )


def langevin(logdensity: LogDensity | None, sigma: Numbers = 2**0.5) -> ReflectedSDE:
    """Return the gradient system whose invariant law is a density, restricted to any domain.

    The drift is σσᵀ∇log ρ / 2. Reflection is conormal, which keeps the law right when `sigma`
    is a diagonal or a matrix, and is the same as normal reflection when it is a scalar.

    Args:
        logdensity: An unnormalised log density of one point, or `None` for uniform.
        sigma: A constant scalar, diagonal or matrix.
    """
    sigma = checks.numbers(sigma, "sigma")
    checks.finite(sigma, "sigma")
    if logdensity is None:
        return ReflectedSDE(0.0, sigma, "conormal")
    if not callable(logdensity):
        raise TypeError(f"logdensity is {logdensity!r:.80}; pass a function of x, or None")
    drift = _GradientDrift(_as_pytree(logdensity, "logdensity"), sigma)
    return ReflectedSDE(drift, sigma, "conormal")
