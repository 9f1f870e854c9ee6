"""Applying a function of one point to the rows of some arrays."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxreflect.backends.native import kernel, verification
from jaxreflect.backends.threads import to_the_end
from jaxreflect.backends.xla.lapack import without_deadlock
from jaxreflect.core.host import float_type, is_traced
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine import native
from jaxreflect.engine.needs import largest_product
from jaxreflect.engine.sizes import fitting_width, map_chains
from jaxreflect.tracing.footprint import footprint
from jaxreflect.tracing.jaxprs import Signature, signature, stand_ins
from jaxreflect.tracing.programs import total_work

_SECONDS_PER_OPERATION = 3e-10
_BATCHES = (64, 256, 4096, 2**16)
"""The sizes for which XLA compiles a function."""


class _Traced(NamedTuple):
    closed: ClosedJaxpr
    structure: PyTreeDef
    work: int
    product: int
    footprint: int


@functools.lru_cache(maxsize=256)
def _trace(
    function: Callable[..., Tree], structure: PyTreeDef, types: Signature, precision: object
) -> _Traced:
    fixed, rows = jax.tree.unflatten(structure, stand_ins(types))
    assert isinstance(function, jax.stages.Wrapped)
    traced = function.trace(fixed, *rows)
    jaxpr, results = traced.jaxpr.jaxpr, jax.tree.structure(traced.out_info)
    held = footprint(jaxpr, len(types) - len(rows))
    return _Traced(traced.jaxpr, results, total_work(jaxpr), largest_product(jaxpr), held)


@functools.cache
def _mapped(function: Callable[..., Tree]) -> Callable[..., Tree]:
    def mapped(fixed: Tree, *rows: Array) -> Tree:
        return jax.vmap(functools.partial(function, fixed))(*rows)

    return jax.jit(without_deadlock(mapped))


def _by_xla(function: Callable[..., Tree], fixed: Tree, rows: list[np.ndarray], most: int) -> Tree:
    count, parts = len(rows[0]), []
    size = min(most, max(size for size in _BATCHES if size <= max(count, _BATCHES[0])))
    for first in range(0, count, size):  # The last batch repeats the last row.
        batch = np.arange(first, first + size).clip(max=count - 1)
        parts.append(_mapped(function)(fixed, *(x[batch] for x in rows)))
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)


def over_rows(function: Callable[..., Tree], fixed: Tree, *arrays: Array) -> Tree:
    """Map the jitted `function(fixed, *rows)` over arrays of floats, in the working precision.

    Concrete arguments give NumPy results, and any number of rows shares one compilation.
    """
    if is_traced(fixed, arrays):
        return map_chains(functools.partial(function, fixed), *(x.astype(float) for x in arrays))
    rows, count = [np.asarray(x, float_type()) for x in arrays], len(arrays[0])
    leaves, structure = jax.tree.flatten((fixed, [0] * len(rows)))
    shared = leaves[: len(leaves) - len(rows)]
    types = signature(shared) + tuple((x.shape[1:], x.dtype) for x in rows)
    with jax.core.eval_context():
        found, built = _trace(function, structure, types, float_type()), None
        if (compiler := native.compiler_for(found.product)) is not None:
            parts = kernel.Parts(len(shared), own=len(rows))
            width = native.lanes(compiler, found.footprint)
            built = kernel.build(compiler, found.closed, parts, width)
        held = built and built.share(shared)
        if not built or not held or (count and not verification.is_right(built, held, [], rows)):
            most = fitting_width(found.footprint)
            return to_the_end(lambda: _by_xla(function, fixed, rows, most))
    results = [kernel.aligned((count, *kind.shape), kind.dtype) for kind in built.outputs]
    if count:
        fill = built.prepare(held, [], rows, [x[:, None] for x in results])
        native.share_out(fill, count, built.width, count * found.work * _SECONDS_PER_OPERATION)
    return jax.tree.unflatten(found.structure, results)
