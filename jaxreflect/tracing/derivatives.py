"""Custom derivatives as jaxprs: tracing the rule of a call, and making a call from such traces."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.jaxprs import bind, type_of

T = TypeVar("T")
Flat: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""A function of the arrays that rules close over, and of a flat list of arguments."""

_FORMULAS = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", *place.split("/"))
    for place in ("nn/", "numpy/", "scipy/", "ops/", "lax/erf.py", "lax/other.py")
)


def _inexact(values: Sequence[Array | jax.ShapeDtypeStruct], start: int = 0) -> list[int]:
    """Return the positions, from `start` on, of the values that have derivatives."""
    types = [x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in values]
    return [i for i in range(start, len(values)) if jnp.issubdtype(types[i].dtype, jnp.inexact)]


def _pick(values: Sequence[T], places: Sequence[int]) -> list[T]:
    return [values[i] for i in places]


def _put(values: Sequence[T], places: Sequence[int], new: Sequence[T]) -> list[T]:
    changed = dict(zip(places, new, strict=True))
    return [changed.get(i, value) for i, value in enumerate(values)]


def built_in_rule(eqn: JaxprEqn) -> str | None:
    """Return the name of a call's rule if it is one of JAX's own formulas, which read nothing.

    Those need no tracing. A rule that is not recognised costs only time.
    """
    info = getattr(eqn.params.get("jvp_jaxpr_fun"), "debug_info", None)
    if info is None or not (info.func_filename or "").startswith(_FORMULAS):
        return None
    return str(info.func_src_info)


def trace_rule(eqn: JaxprEqn, closed: int) -> tuple[list[ClosedJaxpr], int]:
    """Trace the derivative of a custom call, whose body closed over at least `closed` operands.

    Returns:
        The jaxprs, and the number of operands closed over. A `custom_jvp` has one jaxpr, from
        operands and tangents to results and tangents. A `custom_vjp` has one from operands to
        results and residuals, and one from residuals and cotangents to cotangents. Only floats
        have tangents, and closed-over operands have none.
    """
    try:
        return _trace_rule(eqn, closed), closed
    except Exception as error:
        # A call that went through `vmap` or `grad` has lost the count, but still enforces it.
        if type(error).__name__ != "CustomVJPException" or closed == len(eqn.invars):
            raise
    return trace_rule(eqn, closed + 1)


def _trace_rule(eqn: JaxprEqn, closed: int) -> list[ClosedJaxpr]:
    types, results = [list(map(type_of, atoms)) for atoms in (eqn.invars, eqn.outvars)]
    moving, moved = _inexact(types, closed), _inexact(results)

    def call(operands: list[Array], *floats: Array) -> tuple[list[Array], list[Array]]:
        outputs = bind(eqn, *_put(operands, moving, floats))
        return _pick(outputs, moved), outputs

    def push(operands: list[Array], tangents: list[Array]) -> Tree:
        at = functools.partial(call, operands)
        _, changes, outputs = jax.jvp(at, _pick(operands, moving), tangents, has_aux=True)
        return outputs, changes

    def forward(operands: list[Array]) -> Tree:
        at = functools.partial(call, operands)
        _, pull, outputs = jax.vjp(at, *_pick(operands, moving), has_aux=True)
        return outputs, pull

    if eqn.primitive.name == "custom_jvp_call":
        return [jax.make_jaxpr(push)(types, _pick(types, moving))]
    first, (_, pull) = jax.make_jaxpr(forward, return_shape=True)(types)
    return [first, jax.make_jaxpr(lambda pull, ends: pull(ends))(pull, _pick(results, moved))]


def call_with_rule(
    eqn: JaxprEqn,
    primal: Flat,
    rule: Sequence[Flat],
    shared: Sequence[Array],
    operands: Sequence[Array],
) -> list[Array]:
    """Make the call of `eqn` from its body, and from the functions that `trace_rule` describes."""
    count, closed = len(eqn.outvars), eqn.params["num_consts"]
    moving, moved = _inexact(operands, closed), _inexact(list(map(type_of, eqn.outvars)))

    def body(shared: list[Array], operands: list[Array]) -> list[Array]:
        return primal(shared, operands)

    def push(primals: Tree, tangents: Tree) -> Tree:
        results = rule[0](primals[0], [*primals[1], *_pick(tangents[1], moving)])
        still = [np.zeros(np.shape(x), jax.dtypes.float0) for x in results[:count]]
        return results[:count], _put(still, moved, results[count:])

    def forward(shared: list[Array], operands: list[Array]) -> Tree:
        results = rule[0](shared, operands)
        return results[:count], (shared, results[count:])

    def backward(saved: Tree, ends: list[Array]) -> Tree:
        starts = rule[1](saved[0], [*saved[1], *_pick(ends, moved)])
        return None, _put([None] * len(eqn.invars), moving, starts)

    call: jax.custom_jvp[list[Array]] | jax.custom_vjp[list[Array]]
    if len(rule) == 1:
        call = jax.custom_jvp(body)
        call.defjvp(push)
    else:
        call = jax.custom_vjp(body)
        call.defvjp(forward, backward)
    outputs = call(list(shared), list(operands))
    if not (hidden := _inexact(operands[:closed])):
        return outputs
    zeros = _through_closure(eqn, primal, hidden, moved)(list(shared), list(operands))
    return _put(outputs, moved, list(map(jax.lax.add, _pick(outputs, moved), zeros)))


def _through_closure(eqn: JaxprEqn, primal: Flat, hidden: list[int], moved: list[int]) -> Flat:
    """Return zeros that have the body's own derivative in the operands that it closed over.

    A rule says nothing of those, and JAX would take their derivative for zero.
    """

    def zeros(shared: Sequence[Array], operands: Sequence[Array]) -> list[Array]:
        return [jnp.zeros(t.shape, t.dtype) for t in map(type_of, _pick(eqn.outvars, moved))]

    def push(primals: Tree, tangents: Tree) -> Tree:
        # Plain zeros: the value that the call's own rule gives has its later derivatives.
        (shared, operands), outputs = primals, zeros(*primals)
        places = [i for i in hidden if not isinstance(tangents[1][i], SymbolicZero)]
        if not places:
            return outputs, zero_from_primal(outputs, symbolic_zeros=True)

        def body(*floats: Array) -> list[Array]:
            return _pick(primal(shared, _put(operands, places, floats)), moved)

        return outputs, jax.jvp(body, _pick(operands, places), _pick(tangents[1], places))[1]

    call = jax.custom_jvp(zeros)
    call.defjvp(push, symbolic_zeros=True)
    return call
