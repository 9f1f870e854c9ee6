"""Reflected stochastic differential equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.numerics import apply, apply_transposed, polar
from jaxreflect.core.pytree import assign, pytree, replace, static
from jaxreflect.core.types import Array, Coefficient, LogDensity, Numbers, Scalar, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Cell, Contact, Geometry, Hull
from jaxreflect.domains.search.walls import Direction
from jaxreflect.kernels.sde.faces import Faces, faces_of
from jaxreflect.kernels.sde.media import Medium
from jaxreflect.kernels.sde.unwrapping import honouring, refuse_unwrapped
from jaxreflect.tracing.functions import Constant, capture, coefficient, reads_time

Field = Callable[..., Tree]
"""A user's function or constant, as a pytree."""


def _as_pytree(value: object, name: str) -> Field:
    """Wrap a function or a constant so that an SDE can be passed through `jit`."""
    if not callable(value):
        numbers = checks.numbers(value, name)
        checks.finite(numbers, name)
        return Constant(numbers)
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
    return jax.tree_util.Partial(value) if is_leaf and jax.tree.leaves(value) else value


@pytree
class _GradientDrift:
    """The drift `a @ grad(logdensity) / 2`, where `a = sigma @ sigma.T`."""

    logdensity: Field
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
            function of the surface point gives any other inward direction. For a `Box` or a
            `Polytope`, a matrix has a column for each face: on an orthant, column i is for
            coordinate i. A direction is scaled to unit length.
    """

    drift: Field
    diffusion: Field
    direction: Field | None
    conormal: bool = static()
    _medium: Medium | None
    """What `drift` and `diffusion` come from, if they do."""
    _plane: Hull | None
    _cell: Cell | None
    _faces: Faces | None
    _fades: bool = static()
    """Whether the noise across some wall may vanish on it."""
    _bound: bool = static()
    _differentiated: bool = static(default=False)
    """Whether the mirror must be continuous at edges."""

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        direction: Coefficient | Literal["conormal"] | None = None,
    ) -> None:
        conormal = isinstance(direction, str) and direction == "conormal"
        given = None
        if not (direction is None or isinstance(direction, str)):
            given = _as_pytree(direction, "direction")
        is_matrix = not isinstance(given, Constant) or given.value.ndim == 2
        if not is_matrix or (isinstance(direction, str) and not conormal):
            raise ValueError(
                f"direction is {direction!r:.80}; pass None, 'conormal', a function of z, or a "
                "matrix with a column for each face"
            )
        assign(self, drift=_as_pytree(drift, "drift"), diffusion=_as_pytree(diffusion, "diffusion"))
        assign(self, direction=given, conormal=conormal, _fades=False, _bound=False)
        assign(self, _medium=None, _plane=None, _cell=None, _faces=None)

    def __repr__(self) -> str:
        if self._medium is not None:
            conductivity, capacity = self._medium.conductivity, self._medium.capacity
            return f"conduction({conductivity!r}, capacity={capacity!r}, drift={self.drift!r})"
        direction = "'conormal'" if self.conormal else self.direction
        return f"ReflectedSDE({self.drift!r}, {self.diffusion!r}, direction={direction})"

    def _wrap(self, z: Array) -> Array:
        return z if self._cell is None else self._cell.wrap(z)

    def _sigma(self, t: Scalar, z: Array) -> Array:
        """Return σ at a point that may lie beyond the periodic cell."""
        return jnp.asarray(self.diffusion(t, self._wrap(z)))

    def _scale(self, t: Scalar, x: Array, noise: Array) -> Array:
        """Return σ times a vector."""
        return self._tangent(jnp.asarray(apply(self.diffusion(t, x), noise)))

    def _tangent(self, v: Array) -> Array:
        return v if self._plane is None else self._plane.tangent(v)

    def _surface_weight(self, t: Array, contact: Contact, heading: Array) -> Array:
        """Return the weight 2r(η·ν)/α that turns local time into surface measure."""
        across = 0.5 * jnp.sum(
            apply_transposed(self.diffusion(t, contact.point), contact.normal) ** 2
        )
        return 2 * contact.depth * jnp.sum(heading * contact.normal) / across

    def _heading(self, t: Scalar) -> Direction | None:
        """Return the direction of reflection at time `t`, or `None` for the normal."""

        def oblique(z: Array, normal: Array) -> Array:
            z = self._wrap(z)
            if self.direction is not None:
                vector = self._tangent(self.direction(z))
            else:
                vector = self._scale(t, z, apply_transposed(self.diffusion(t, z), normal))
            return jnp.asarray(polar(vector)[1])

        if self._faces is not None:
            return self._faces.direction
        return oblique if self.conormal or self.direction is not None else None

    @property
    def _across(self) -> Array | None:
        """α, if it is one constant and the reflection is normal."""
        if isinstance(self.diffusion, Constant) and np.ndim(self.diffusion.value) == 0:
            return 0.5 * self.diffusion.value**2 if self._heading(0.0) is None else None
        return None

    @property
    def _depends_on_time(self) -> bool:
        return reads_time(self.drift) or reads_time(self.diffusion)

    @property
    def _has_interfaces(self) -> bool:
        return self._medium is not None and self._medium.has_interfaces

    def _refuse_interfaces(self, what: str, remedy: str) -> None:
        if self._has_interfaces:
            raise ValueError(f"{what} cannot take a conductivity that may jump; {remedy}")


def bind(
    sde: object, geometry: Geometry, domain: Domain | None = None, *, counts_turns: bool = False
) -> ReflectedSDE:
    """Check a user's `sde` argument against a prepared domain, and capture its functions.

    A reflection matrix needs the `domain` as it was written, for the order of its faces. Only a
    caller that `counts_turns` can give unwrapped positions.
    """
    if not isinstance(sde, ReflectedSDE):
        raise TypeError(
            f"sde is {sde!r:.80}; pass rf.ReflectedSDE(drift, diffusion) or rf.langevin(logdensity)"
        )
    if sde._bound:
        return sde
    dim, drift, direction = geometry.dim, sde.drift, sde.direction
    if sde._medium is not None or not counts_turns:
        refuse_unwrapped(sde, "a single step" if sde._medium is None else "rf.conduction")
    shapes: list[tuple[int, ...]] = [(), (dim,), (dim, dim)]
    diffusion = honouring(coefficient, sde.diffusion, "diffusion", dim, shapes, timed=True)
    if isinstance(drift, _GradientDrift):
        drift = replace(drift, logdensity=capture(drift.logdensity, "logdensity", dim, shapes=[()]))
    else:
        drift = honouring(coefficient, drift, "drift", dim, [(dim,), ()], timed=True)
    if (medium := sde._medium) is not None:
        medium = medium.bound(dim)
        drift, diffusion = medium.coefficients(drift, dim)
    faces = None
    if isinstance(direction, Constant):
        faces, direction = faces_of(direction.value, domain, geometry), None
    elif direction is not None:
        direction = capture(direction, "direction", dim, shapes=[(dim,)])
    return replace(
        sde,
        drift=drift,
        diffusion=diffusion,
        direction=direction,
        conormal=sde.conormal and diffusion.result.shape != (),
        _medium=medium,
        _plane=geometry.hull,
        _cell=geometry.cell,
        _faces=faces,
        _bound=True,
    )


def conduction(
    conductivity: Coefficient, *, capacity: Coefficient = 1.0, drift: Coefficient = 0.0
) -> ReflectedSDE:
    """Return the diffusion whose generator is ∇·(K∇u) / C + b·∇u, reflected along the conormal.

    K and C may jump from one material to the next, as with `jnp.where` or a table of voxels. The
    solution and the flux across each interface are then continuous.

    Args:
        conductivity: K: a function of `x` or a constant. A diagonal or a matrix may not jump.
        capacity: C: a positive function of `x`, or a constant.
        drift: b: a function of `(t, x)`, or a constant.
    """
    medium = Medium(_as_pytree(conductivity, "conductivity"), _as_pytree(capacity, "capacity"))
    return replace(ReflectedSDE(drift, 0.0, "conormal"), _medium=medium)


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
