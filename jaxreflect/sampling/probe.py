"""Looking at a target from the host.

The density is compiled once here, in the user's coordinates. Charts and walls are compiled apart
from it, so that trying other coordinates costs little.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import cast, float_type, is_traced, namespace
from jaxreflect.core.numerics import product
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.charts import Affine, Chart, Identity, place
from jaxreflect.domains.geometry import Geometry
from jaxreflect.engine.rows import over_rows
from jaxreflect.kernels.mcmc.hamiltonian import State
from jaxreflect.sampling.target import Target
from jaxreflect.tracing.functions import Function
from jaxreflect.tracing.graphs import Graph
from jaxreflect.tracing.programs import total_work

_COSTLY = 20_000
"""Operations in one evaluation, beyond which the density dwarfs the host's own work."""


@pytree
class Underivable(Function):
    """A density that JAX cannot differentiate, and perhaps cannot batch."""

    def __call__(self, *args: Array) -> Tree:
        call = functools.partial(Function.__call__, self)
        return call(*jax.lax.stop_gradient(args))


@pytree
class _Unbatchable(Underivable):
    def __call__(self, *args: Array) -> Tree:
        call = jax.custom_batching.sequential_vmap(functools.partial(Function.__call__, self))
        return call(*jax.lax.stop_gradient(args))


def work(logdensity: Function | None) -> int:
    """Return about the operations in one evaluation."""
    return 0 if logdensity is None else _work(logdensity.graph)


@functools.lru_cache(maxsize=16)
def _work(graph: Graph) -> int:
    return total_work(graph.jaxpr)


def batch_size(logdensity: Function | None) -> int:
    """Return how many points the host looks at in one call."""
    return 64 if work(logdensity) > _COSTLY else 256


@jax.jit
def _density(logdensity: Function, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(logdensity)(x)


_densities = jax.jit(jax.vmap(_density, (None, 0)))


def workable(logdensity: Function, dim: int) -> Function:
    """Return a density that can be batched and differentiated, if need be with a zero gradient."""
    points = jax.ShapeDtypeStruct((batch_size(logdensity), dim), float_type())
    for kind in (type(logdensity), Underivable):
        candidate = kind(logdensity.constants, logdensity.graph)
        try:
            _densities.eval_shape(candidate, points)
        except (ValueError, NotImplementedError):
            continue
        return candidate
    return _Unbatchable(logdensity.constants, logdensity.graph)


@jax.jit
def _walls(domain: Geometry, x: Array) -> tuple[Array, Array]:
    return domain.inside(x), domain.gauge(x).depth


@jax.jit
def _forward(chart: Chart, u: Array) -> tuple[Array, Array]:
    return place(chart, u), chart.forward(u)[1]


@jax.jit
def _backward(chart: Chart, u: Array, gradient: Array) -> Array:
    (_, volume), pull = jax.vjp(functools.partial(_forward, chart), u)
    return pull((gradient, jnp.ones_like(volume)))[0]


@jax.jit
def _inverse(chart: Chart, x: Array) -> Array:
    return chart.inverse(x)


def _linearised(chart: Chart, u: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Return the points, the logs of the change of volume, and the map of gradients back to `u`.

    A concrete affine chart is applied in float64, since the user's coordinates of a polytope may
    need more digits than its own do.
    """
    if isinstance(chart, Affine) and not is_traced(chart, u):
        x = np.clip(chart.origin + np.asarray(u, float) @ chart.basis.T, chart.lower, chart.upper)
        return x, np.full(len(u), chart.log_volume), lambda gradient: product(gradient, chart.basis)
    x, volume = over_rows(_forward, chart, u)
    return x, volume, functools.partial(over_rows, _backward, chart, u)


def density_at(logdensity: Function | None, x: Array) -> tuple[Array, Array]:
    """Return the log density and its gradient at some of the user's points."""
    if logdensity is None:
        return np.zeros(len(x)), np.zeros(x.shape)
    return cast(over_rows(_density, logdensity, x), float)


def walls_at(domain: Geometry, x: Array) -> tuple[Array, Array]:
    """Tell which of some points are in a prepared domain, and roughly how far outside they are."""
    return over_rows(_walls, domain, x)


def is_inside(domain: Geometry, x: Array) -> Array:
    """Tell which of some points are in a prepared domain."""
    return walls_at(domain, x)[0]


def through_outer(target: Target, y: Array) -> tuple[Array, Array]:
    """Map points of the target's box to the user's. Also return the log of the change of volume."""
    if isinstance(target.outer, Identity):
        return y, np.zeros(())
    return _linearised(target.outer, y)[:2]


def box_to_user(target: Target, y: Array) -> Array:
    """Map points of the target's box to the user's."""
    return through_outer(target, y)[0]


def user_to_box(target: Target, x: Array) -> Array:
    """Map the user's points into the target's box."""
    if isinstance(chart := target.outer, Affine):
        y = product(cast(x, float) - chart.origin, chart.left_inverse.T)
    else:
        y = x if isinstance(chart, Identity) else over_rows(_inverse, chart, x)
    y = target.outer.edge(cast(y, float))
    return y if target.box is None else target.box.resolved(y)


def to_user(target: Target, u: Array) -> Array:
    """Map the kernel's coordinates to the user's."""
    return box_to_user(target, u if target.box is None else target.box.stretch(cast(u, float)).x)


def from_user(target: Target, x: Array) -> Array:
    """Map the user's points to the kernel's coordinates."""
    y = user_to_box(target, x)
    return y if target.box is None else target.box.inverse(y)


def in_box(target: Target, y: Array) -> tuple[Array, Array]:
    """Return the log density of the box's coordinates, -inf beyond the walls, and its gradient."""
    if target.is_flat or isinstance(target.outer, Identity):
        value, gradient = density_at(target.logdensity, y)
    else:
        x, volume, back = _linearised(target.outer, y)
        value, gradient = density_at(target.logdensity, x)
        value, gradient = value + cast(volume, float), cast(back(gradient), float)
    if target.box_walls is not None:
        inside = is_inside(target.box_walls, y)
        value = namespace(inside, value).where(inside, value, -np.inf)
    return value, gradient


def value_and_grad(target: Target, u: Array) -> State:
    """Return the kernel's states at some points of its coordinates."""
    xp, u = namespace(target, u), cast(u, float)
    edge = target.edge(u) if target.singular else u
    if target.box is None:
        value, gradient = in_box(target, edge)
    else:
        y, slope, log_slope, bend = target.box.stretch(edge)
        value, gradient = in_box(target, y)
        value, gradient = value + log_slope.sum(axis=-1), gradient * slope + bend
    gradient = xp.where(xp.abs(gradient) < np.inf, gradient, 0)
    value = value + (gradient * (u - edge)).sum(axis=-1)
    return State(u, xp.where(value < np.inf, value, -np.inf), gradient)
