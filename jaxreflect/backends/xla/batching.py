"""A `vmap` that keeps the chain axis last, for XLA.

`jax.vmap` moves the chain axis to the front whenever operands disagree, and XLA then
vectorises over three coordinates in place of hundreds of chains. Here a one-chain function is
traced and replayed with every array laid out as `(..., chains)`, and with short sums written
out so that they fuse. A primitive with no rule of its own goes through `vmap`, so the result
is always what `vmap` would give, up to rounding.
"""

import logging
from collections.abc import Callable, Sequence
from itertools import compress

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxreflect.backends.xla.batching_rules import RULES, any_chain, spread, store
from jaxreflect.backends.xla.fusion import worth_storing
from jaxreflect.core.numerics import jaxreflect_any_chain
from jaxreflect.core.types import Tree
from jaxreflect.tracing import programs
from jaxreflect.tracing.jaxprs import bind, is_key, scan_sizes, type_of
from jaxreflect.tracing.programs import Flags

_log = logging.getLogger("jaxreflect")


def across_chains(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Map `function` over the last axis of every leaf of `args` and of its result."""
    leaves = jax.tree.leaves(args)
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), args)
    closed, result = jax.make_jaxpr(function, return_shape=True)(*single)
    try:
        outputs = _run(closed, leaves, (True,) * len(leaves), leaves[0].shape[-1])
    except (KeyError, AttributeError) as error:  # A new JAX has renamed what some rule reads.
        _log.info("vmap takes over, as a batching rule failed: %r", error, exc_info=True)
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*args)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _widen(values: Sequence[Array], have: Flags, want: Flags, width: int) -> list[Array]:
    return [
        spread(x, width) if w and not h else x for x, h, w in zip(values, have, want, strict=True)
    ]


def _opened(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The other kinds of call matter to derivatives."""
    return programs.called(eqn) if eqn.primitive.name == "jit" else None


def _run(
    closed: ClosedJaxpr, args: Sequence[Array], flags: Flags, width: int, want: Flags | None = None
) -> list[Array]:
    """Evaluate a jaxpr. The outputs marked in `want`, by default all, get a chain axis."""
    operations, results, constants = programs.flatten(closed, _opened)
    values: dict[int, Tree] = dict(enumerate(args)) | {i: x for i, (x, _) in constants.items()}
    varying = set(compress(range(len(args)), flags))

    def own(numbers: list[int]) -> Flags:
        return tuple(i in varying for i in numbers)

    for eqn, inputs, outputs in operations:
        varying.update(compress(outputs, programs.varying_results(eqn, own(inputs))))
    stored: set[int] = set()
    if width >= 16:
        stored = worth_storing([op for op in operations if op.outputs], results, varying)
    for eqn, inputs, outputs in operations:
        new = _apply(eqn, [values[i] for i in inputs], own(inputs), own(outputs), width)
        for i, value in zip(outputs, new if eqn.primitive.multiple_results else [new], strict=True):
            values[i] = store(value) if i in stored else value
    return _widen([values[i] for i in results], own(results), want or (True,) * len(results), width)


def _apply(eqn: JaxprEqn, operands: list[Array], flags: Flags, want: Flags, width: int) -> Tree:
    name = eqn.primitive.name
    if not any(flags):
        return bind(eqn, *operands)
    if programs.is_vote(eqn):
        return [jaxreflect_any_chain(any_chain(operands[0]))]
    if name in ("checkpoint", "remat2"):
        inner = ClosedJaxpr(eqn.params["jaxpr"], ())
        replay = jax.checkpoint(lambda *args: _run(inner, args, flags, width), prevent_cse=False)
        return replay(*operands)
    if name == "scan":
        return _scan(eqn, operands, flags, want, width)
    if name == "while":
        return _while(eqn, operands, flags, want, width)
    if name == "cond" and not flags[0]:
        branches = [
            lambda *args, branch=branch: _run(branch, args, flags[1:], width, want)
            for branch in eqn.params["branches"]
        ]
        return lax.switch(operands[0], branches, *operands[1:])
    axes = [-1 if flag else None for flag in flags]
    mapped = jax.vmap(lambda *args: bind(eqn, *args), in_axes=axes, out_axes=-1)
    if name == "custom_jvp_call" and _has_loop(eqn):
        primal = jax.custom_jvp(lambda *args: _run(eqn.params["call_jaxpr"], args, flags, width))
        primal.defjvp(lambda args, tangents: jax.jvp(mapped, args, tangents))
        return primal(*operands)
    if name in RULES and not any(is_key(type_of(var)) for var in eqn.invars):
        result = RULES[name](eqn, operands, flags)
        if result is not None:
            return result
    return mapped(*operands)


def _has_loop(eqn: JaxprEqn) -> bool:
    """Tell whether a function with a custom derivative is a solver, and worth looking inside."""
    return any(inner.primitive.name == "while" for inner in eqn.params["call_jaxpr"].jaxpr.eqns)


def _scan(
    eqn: JaxprEqn, operands: list[Array], flags: Flags, want: Flags, width: int
) -> list[Array]:
    a, n = scan_sizes(eqn)
    params, inner = eqn.params, flags[:a] + want[:n] + flags[a + n :]

    def body(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = _run(params["jaxpr"], operands[:a] + carry + items, inner, width, want)
        return outputs[:n], outputs[n:]

    start = _widen(operands[a : a + n], flags[a : a + n], want[:n], width)
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(body, start, operands[a + n :], **options)
    return carry + stacked


def _while(
    eqn: JaxprEqn, operands: list[Array], flags: Flags, want: Flags, width: int
) -> list[Array]:
    params = eqn.params
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    each = programs.varying(params["cond_jaxpr"].jaxpr, flags[:a] + want)

    def proceed(carry: list[Array]) -> Array:
        return _run(params["cond_jaxpr"], operands[:a] + carry, flags[:a] + want, width, each)[0]

    def body(carry: list[Array]) -> list[Array]:
        new = _run(params["body_jaxpr"], operands[a:b] + carry, flags[a:b] + want, width, want)
        if not each[0]:
            return new
        active = proceed(carry)
        return [
            lax.select(jnp.broadcast_to(active, x.shape), x, old)
            for x, old in zip(new, carry, strict=True)
        ]

    start = _widen(operands[b:], flags[b:], want, width)
    return lax.while_loop(lambda carry: any_chain(proceed(carry)), body, start)
