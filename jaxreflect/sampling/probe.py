"""Looking at a target from the host.

The density is compiled once here, in the user's coordinates and for one size of batch. Charts and
walls are compiled apart from it, so that trying other coordinates costs little.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.functions import Function
from jaxreflect.core.graphs import Graph
from jaxreflect.core.host import Array, Tree, cast, compute, float_type, is_traced, namespace
from jaxreflect.core.jaxprs import equations
from jaxreflect.core.pytree import pytree
from jaxreflect.domains.charts import Chart, Identity, place
from jaxreflect.domains.geometry import Geometry
from jaxreflect.engine.compiler import quickly
from jaxreflect.engine.fusion import total_work
from jaxreflect.engine.sizes import map_chains
from jaxreflect.kernels.hamiltonian import State
from jaxreflect.sampling.target import Target

T = TypeVar("T")

_LENGTHY = 100_000
_MANY = 2**13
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


def size(logdensity: Function | None) -> int:
    """Return the equations in a density, which are what takes time to compile."""
    return 0 if logdensity is None else sum(1 for _ in equations(logdensity.graph.jaxpr))


def is_brief(logdensity: Function | None) -> bool:
    """Tell whether running a density will take less time than compiling it with care would."""
    return work(logdensity) < _LENGTHY


def batch_size(logdensity: Function | None) -> int:
    """Return how many points the host looks at in one call."""
    return 64 if work(logdensity) > _COSTLY else 256


@jax.jit
def _density(logdensity: Function, x: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(logdensity))(x)


def workable(logdensity: Function, dim: int) -> Function:
    """Return a density that can be batched and differentiated, if need be with a zero gradient."""
    points = jax.ShapeDtypeStruct((batch_size(logdensity), dim), float_type())
    for kind in (type(logdensity), Underivable):
        candidate = kind(logdensity.constants, logdensity.graph)
        try:
            _density.eval_shape(candidate, points)
        except (ValueError, NotImplementedError):
            continue
        return candidate
    return _Unbatchable(logdensity.constants, logdensity.graph)


@jax.jit
def _walls(domain: Geometry, x: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: (domain.inside(x), domain.gauge(x).depth))(x)


@jax.jit
def _forward(chart: Chart, u: Array, gradient: Array) -> tuple[Array, Array, Array]:
    def one(u: Array, gradient: Array) -> tuple[Array, Array, Array]:
        (_, volume), pull = jax.vjp(chart.forward, u)
        return place(chart, u), volume, pull((gradient, jnp.ones_like(volume)))[0]

    return jax.vmap(one)(u, gradient)


@jax.jit
def _inverse(chart: Chart, x: Array) -> Array:
    return jax.vmap(chart.inverse)(x)


def in_batches(function: Callable[..., T], fixed: Tree, *arrays: Array, size: int = 256) -> T:
    """Call a jitted function on rows of some arrays, in batches that share one compilation."""
    if is_traced(fixed, arrays):
        return function(fixed, *arrays)
    count, parts = len(arrays[0]), []
    if not isinstance(fixed, Function) or is_brief(fixed):
        function = quickly(function)
    for first in range(0, count, size):
        last = first + size
        rows = slice(first, last) if last <= count else np.arange(first, last).clip(max=count - 1)
        parts.append(compute(function, fixed, *(np.asarray(x[rows], float_type()) for x in arrays)))
    if count == size:
        return parts[0]
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)


def density_at(logdensity: Function | None, x: Array) -> tuple[Array, Array]:
    """Return the log density and its gradient at some of the user's points."""
    if logdensity is None:
        return np.zeros(len(x)), np.zeros(x.shape)
    if is_traced(logdensity, x):
        return map_chains(jax.value_and_grad(logdensity), jnp.asarray(x, float))
    rows = batch_size(logdensity) * (16 if len(x) > _MANY else 1)
    return cast(in_batches(_density, logdensity, x, size=rows), float)


def depth_at(domain: Geometry, x: Array) -> Array:
    """Return how far outside a prepared domain some points are, roughly."""
    return in_batches(_walls, domain, x)[1]


def is_inside(domain: Geometry, x: Array) -> Array:
    """Tell which of some points are in a prepared domain."""
    return in_batches(_walls, domain, x)[0]


def through_outer(target: Target, y: Array) -> tuple[Array, Array]:
    """Map points of the target's box to the user's. Also return the log of the change of volume."""
    if isinstance(target.outer, Identity):
        return y, 0
    return in_batches(_forward, target.outer, y, np.zeros((len(y), target.outer.size)))[:2]


def box_to_user(target: Target, y: Array) -> Array:
    """Map points of the target's box to the user's."""
    return through_outer(target, y)[0]


def user_to_box(target: Target, x: Array) -> Array:
    """Map the user's points into the target's box."""
    y = x if isinstance(target.outer, Identity) else in_batches(_inverse, target.outer, x)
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
    value, gradient = density_at(target.logdensity, box_to_user(target, y))
    if not isinstance(target.outer, Identity) and not target.is_flat:
        _, volume, gradient = cast(in_batches(_forward, target.outer, y, gradient), float)
        value = value + volume
    gradient = np.zeros(y.shape) if target.is_flat else gradient
    if target.box_walls is not None:
        inside = is_inside(target.box_walls, y)
        value = namespace(inside, value).where(inside, value, -np.inf)
    return value, gradient


def look(target: Target, u: Array) -> State:
    """Return the kernel's states at some points of its coordinates."""
    xp, u = namespace(target, u), cast(u, float)
    edge = target.edge(u) if target.singular else u
    if target.box is None:
        value, gradient = in_box(target, edge)
    else:
        y, slope, log_slope, bend = target.box.stretch(edge)
        value, gradient = in_box(target, y)
        value, gradient = value + log_slope.sum(axis=-1), gradient * slope + bend
    gradient = xp.where(abs(gradient) < np.inf, gradient, 0)
    value = value + (gradient * (u - edge)).sum(axis=-1)
    return State(u, xp.where(value < np.inf, value, -np.inf), gradient)
