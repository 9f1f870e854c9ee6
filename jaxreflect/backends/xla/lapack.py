"""Keeping batches of matrices away from XLA's LAPACK routines, which can deadlock on them.

On a CPU such a routine hands the parts of a costly batch to XLA's thread pool, and waits for them.
It may itself be running on that pool. Once every thread of the pool waits, none is left to do the
work. On two cores it takes only two programs at once, or two independent factorisations in one
program. A single matrix, or a cheap batch, is computed in place and cannot deadlock.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.jaxprs import bind, equations, substitute, type_of

T = TypeVar("T")

_ROUTINES = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)

_CHEAP_BATCH = 2**13
"""The largest sum of n³ over a batch that is computed in place. XLA shares out a batch of 200,000
operations, which leaves room for a routine that counts 24 n³ for each matrix."""


def _stack(eqn: JaxprEqn) -> tuple[tuple[int, ...], int]:
    """Return the batch shape of a routine's matrices, and how many may be taken at a time."""
    shapes = [type_of(var).shape for var in eqn.invars]
    batch = max(shapes, key=len)[:-2]
    longest = max(n for shape in shapes for n in shape[len(batch) :])
    return batch, max(1, _CHEAP_BATCH // max(1, longest) ** 3)


def _may_deadlock(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _ROUTINES:
        return False
    batch, most = _stack(eqn)
    return math.prod(batch) > most


def _in_turn(eqn: JaxprEqn, *operands: Array) -> Tree:
    """Apply a routine to a few of its matrices at a time."""
    batch, most = _stack(eqn)
    count = math.prod(batch)
    size = max(n for n in range(1, most + 1) if count % n == 0)
    groups = [x.reshape(count // size, size, *x.shape[len(batch) :]) for x in operands]
    results = lax.map(lambda group: bind(eqn, *group), groups)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[2:]), results)


def _replacement(eqn: JaxprEqn) -> Callable[..., Tree] | None:
    if not _may_deadlock(eqn):
        return None
    ways = {"cpu": functools.partial(_in_turn, eqn), "default": functools.partial(bind, eqn)}
    return functools.partial(lax.platform_dependent, **ways)


def without_deadlock(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function with the same results, in which LAPACK gets no costly batch on a CPU."""

    def call(*args: Tree) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        if any(map(_may_deadlock, equations(closed.jaxpr))):
            closed = substitute(closed, _replacement)
        results = jaxpr_as_fun(closed)(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
