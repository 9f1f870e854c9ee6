"""Brief calls of jitted functions, which XLA would take far longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxreflect.backends.native import kernel, machine, verification
from jaxreflect.backends.threads import to_the_end
from jaxreflect.backends.xla.lapack import without_deadlock
from jaxreflect.core.host import is_traced, known
from jaxreflect.core.types import Tree
from jaxreflect.tracing.jaxprs import Signature, signature, stand_ins
from jaxreflect.tracing.programs import total_work

T = TypeVar("T")

_MOST_WORK = 2**25
"""Operations in a call, beyond which XLA's threads and libraries are worth their compilation."""

_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float, complex)


class _Call(NamedTuple):
    kernel: kernel.Kernel
    structure: PyTreeDef


@functools.lru_cache(maxsize=512)
def _compile(
    compiler: machine.Machine,
    function: jax.stages.Wrapped,
    structure: PyTreeDef,
    types: Signature,
    is_wide: bool,
) -> _Call | None:
    traced = function.trace(*jax.tree.unflatten(structure, stand_ins(types)))
    closed = traced.jaxpr
    if len(closed.jaxpr.invars) != len(types) or total_work(closed.jaxpr) > _MOST_WORK:
        return None
    built = kernel.build(compiler, closed, kernel.Parts(len(types), 0), 1)
    return None if built is None else _Call(built, jax.tree.structure(traced.out_info))


@functools.lru_cache(maxsize=512)
def _by_xla(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return jax.jit(without_deadlock(function))


def call(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Return the NumPy results of a jitted function of concrete arguments, none of them static."""
    is_jitted = isinstance(function, jax.stages.Wrapped)
    if not is_jitted:  # It may need its arguments' values.
        return jax.tree.map(np.asarray, function(*args))
    leaves, structure = jax.tree.flatten(args)
    on_cpu = jax.default_backend() == "cpu"
    if (
        on_cpu
        and (compiler := machine.available())
        and all(isinstance(x, _NUMBERS) for x in leaves)
    ):
        is_wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        if found := _compile(compiler, function, structure, signature(leaves), is_wide):
            results = [kernel.aligned(kind.shape, kind.dtype) for kind in found.kernel.outputs]
            shared = found.kernel.share(leaves)
            if verification.is_right(found.kernel, shared):
                found.kernel.prepare(shared, [], [], [x[None, None] for x in results])(0, 1)
                return jax.tree.unflatten(found.structure, results)
    return to_the_end(lambda: jax.tree.map(np.asarray, _by_xla(function)(*args)))


def compute(function: Callable[..., T], *args: Tree) -> T:
    """Call a jitted function. Concrete arguments give NumPy results, even inside a `jit`."""
    if is_traced(args):
        return function(*args)
    with jax.core.eval_context():
        return call(function, *args)


def evaluate(function: Callable[..., T], *args: Tree) -> T | None:
    """Call a jitted function for a check on the host, or return `None` if that cannot be."""
    values = known(args)
    return None if values is None else compute(function, *values)
