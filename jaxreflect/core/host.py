"""Where concrete values meet traced ones.

Entry points are written once and run in two modes. With concrete values they validate, warn
and loop in Python. Under `jit` or `vmap` the same code is traced, and these helpers say so.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import concrete_or_error, get_opaque_trace_state

from jaxreflect.core.types import Array, Scalar, Tree

P = ParamSpec("P")
T = TypeVar("T")

_leaves = jax.tree_util.tree_leaves


def float_type() -> np.dtype[np.floating]:
    """Return float32, or float64 when the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def rounding() -> float:
    """Return the machine epsilon of the working precision."""
    return float(np.finfo(float_type()).eps)


with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()
_probe = jax.jit(lambda: 0)


def is_transformed() -> bool:
    """Tell whether the present code runs under `jit`, `vmap`, `grad` or the like."""
    return bool(get_opaque_trace_state() != _EAGER)


def is_traced(*trees: Tree) -> bool:
    """Tell whether any leaf is a tracer."""
    kinds = set(map(type, _leaves(trees))) if is_transformed() else ()
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_eager(*trees: Tree) -> bool:
    """Tell whether computing with these values gives numbers now."""
    return not is_traced(trees) and (not is_transformed() or not is_traced(_probe()))


def known(tree: T) -> T | None:
    """Return the tree with concrete leaves, or `None` if some leaf has no value yet.

    Values are known under an eager `grad`, and unknown under `jit` and `vmap`.
    """
    if not is_traced(tree):
        return tree
    try:
        return jax.tree.map(lambda x: concrete_or_error(None, x) if is_traced(x) else x, tree)
    except jax.errors.ConcretizationTypeError:
        return None


def eagerly(function: Callable[P, T]) -> Callable[P, T | None]:
    """Make work that needs numbers do nothing, and return `None`, if an argument is traced."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T | None:
        return None if is_traced(args, kwargs) else function(*args, **kwargs)

    return call


def detach(tree: T) -> T:
    """Cut the tree off from derivatives, making each leaf concrete if its value is known."""

    def cut(leaf: Array) -> Array:
        value = known(leaf)
        return jax.lax.stop_gradient(leaf) if value is None else value

    return jax.tree.map(cut, tree)


def namespace(*trees: Tree) -> ModuleType:
    """Return NumPy for concrete values, which compiles nothing, and `jax.numpy` for tracers."""
    return jnp if is_traced(trees) else np


def to_device(tree: T) -> T:
    """Turn NumPy leaves into JAX arrays of the working precision."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([x for x in leaves if not isinstance(x, jax.Array)]))
    leaves = [x if isinstance(x, jax.Array) else next(moved) for x in leaves]
    return jax.tree.unflatten(structure, leaves)


def repeat_while(
    proceed: Callable[[T], Scalar], body: Callable[[T], T], carry: T, *uses: Tree
) -> T:
    """Loop in Python when `carry` and all that the body `uses` are concrete, else in XLA."""
    if not is_eager(carry, uses):
        return jax.lax.while_loop(proceed, body, carry)
    while proceed(carry):
        carry = body(carry)
    return carry


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Apply `update` if `condition` holds: in Python when that is concrete, else in XLA."""
    if is_traced(condition):
        return jax.lax.cond(condition, update, lambda value: value, value)
    return update(value) if condition else value


def each(function: Callable[..., T], *args: Tree) -> T:
    """Map over a leading axis: in a loop of NumPy when the values are concrete, else by `vmap`."""
    if is_traced(args):
        return jax.vmap(function)(*args)
    count = len(jax.tree.leaves(args)[0])
    results = [function(*jax.tree.map(operator.itemgetter(i), args)) for i in range(count)]
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *results)


def cast(tree: T, dtype: type | None = None) -> T:
    """Give concrete floats a precision, by default the working one. Other numbers become arrays."""
    precision = dtype or float_type()

    def one(x: Array) -> Array:
        if isinstance(x, jax.core.Tracer):
            return x
        x = np.asarray(x)
        return x.astype(precision, copy=False) if x.dtype.kind == "f" else x

    return jax.tree.map(one, tree)


def show(values: object) -> str:
    """Format a number or a short array for a message."""
    array = np.asarray(values, dtype=float) + 0.0
    return np.array2string(
        array, separator=", ", threshold=12, formatter={"float_kind": "{:.6g}".format}
    )
