"""A `vmap` that keeps the chain axis last.

`jax.vmap` moves the chain axis to the front whenever operands disagree, and XLA then
vectorises over three coordinates in place of hundreds of chains. Here a one-chain function is
traced and replayed with every array laid out as `(..., chains)`, and with short sums written
out so that they fuse. A primitive with no rule of its own goes through `vmap`, so the result
is always what `vmap` would give, up to rounding.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxreflect.core.host import Array, Tree
from jaxreflect.core.jaxprs import bind, scan_sizes
from jaxreflect.core.numerics import jaxreflect_any_chain
from jaxreflect.engine import gathering
from jaxreflect.engine.batching_rules import RULES, any_chain, spread, store
from jaxreflect.engine.fusion import Operation, worth_storing

Flags = list[bool]
"""For each value, whether it has a chain axis."""


class _Tile(NamedTuple):
    width: int
    gathers: bool = False


def across_chains(function: Callable[..., Tree], *args: Tree, gathers: bool = False) -> Tree:
    """Map `function` over the last axis of every leaf of `args` and of its result.

    If `gathers`, an update that is made `sparsely` runs on the flagged chains alone. That takes a
    loop of unknown length, which has no reverse derivative.
    """
    leaves = jax.tree.leaves(args)
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), args)
    closed, result = jax.make_jaxpr(function, return_shape=True)(*single)
    tile = _Tile(leaves[0].shape[-1], gathers)
    outputs = _run(closed, leaves, [True] * len(leaves), tile)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _is_vote(eqn: Any) -> bool:
    return bool(eqn.params.get("name") == "jaxreflect_any_chain")


def _varying(closed: Any, flags: Sequence[bool]) -> Flags:
    """Return which outputs of a jaxpr differ between chains."""
    varying = {var for var, flag in zip(closed.jaxpr.invars, flags, strict=True) if flag}

    def read(variables: Sequence[Any]) -> Flags:
        return [not isinstance(var, Literal) and var in varying for var in variables]

    for eqn in closed.jaxpr.eqns:
        outputs = _varying_results(eqn, read(eqn.invars))
        varying.update(var for var, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return read(closed.jaxpr.outvars)


def _varying_carry(body: Any, before: Flags, carry: Flags, after: Flags) -> Flags:
    while True:
        outputs = _varying(body, before + carry + after)
        grown = [a or b for a, b in zip(carry, outputs, strict=False)]
        if grown == carry:
            return carry
        carry = grown


def _varying_results(eqn: Any, flags: Flags) -> Flags:
    name, params = eqn.primitive.name, eqn.params
    if not any(flags) or _is_vote(eqn):
        return [False] * len(eqn.outvars)
    if name == "jit" and not gathering.is_sparse(eqn):
        return _varying(params["jaxpr"], flags)
    if name == "scan":
        a, n = scan_sizes(eqn)
        carry = _varying_carry(params["jaxpr"], flags[:a], flags[a : a + n], flags[a + n :])
        return carry + [True] * (len(eqn.outvars) - n)
    if name == "while":
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = _varying_carry(params["body_jaxpr"], flags[a:b], flags[b:], [])
        if not _varying(params["cond_jaxpr"], flags[:a] + carry)[0]:
            return carry
    if name == "cond" and not flags[0]:
        branches = [_varying(branch, flags[1:]) for branch in params["branches"]]
        return [any(column) for column in zip(*branches, strict=True)]
    return [True] * len(eqn.outvars)


def _widen(values: Sequence[Array], have: Flags, want: Flags, tile: _Tile) -> list[Array]:
    return [
        spread(x, tile.width) if w and not h else x
        for x, h, w in zip(values, have, want, strict=True)
    ]


def _inline(
    closed: Any, inputs: list[int], values: list[Array], program: list[Operation], tile: _Tile
) -> list[int]:
    """Append a jaxpr to `program`, with its `jit` calls opened. Return its results' numbers.

    `values` has an entry for every number: a constant, or `None` for what is yet to be computed.
    """

    def number(value: Array = None) -> int:
        values.append(value)
        return len(values) - 1

    def read(variables: Sequence[Any]) -> list[int]:
        return [number(v.val) if isinstance(v, Literal) else names[v] for v in variables]

    jaxpr = closed.jaxpr
    names = dict(zip(jaxpr.constvars, map(number, closed.consts), strict=True))
    names.update(zip(jaxpr.invars, inputs, strict=True))
    for eqn in jaxpr.eqns:
        gathered = tile.gathers and gathering.is_worthwhile(eqn, tile.width)
        if eqn.primitive.name == "jit" and not (gathered or _is_vote(eqn)):
            outputs = _inline(eqn.params["jaxpr"], read(eqn.invars), values, program, tile)
        else:
            outputs = [number() for _ in eqn.outvars]
            program.append(Operation(eqn, read(eqn.invars), outputs))
        names.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _merge(program: list[Operation], results: list[int], values: list[Array]) -> list[int]:
    """Point the readers of a repeated operation at its first instance. Return the new results."""
    same: dict[int, int] = {}
    seen: dict[Hashable, Any] = {}
    for i, value in enumerate(values):
        if isinstance(value, int | float | np.ndarray | np.generic) and np.size(value) == 1:
            same[i] = seen.setdefault((jax.typeof(value), np.asarray(value).tobytes()), i)
    for eqn, inputs, outputs in program:
        inputs[:] = [same.get(i, i) for i in inputs]
        if eqn.primitive.name in RULES or eqn.primitive.name in ("iota", "slice"):
            first = seen.setdefault((eqn.primitive, *inputs, repr(eqn.params)), outputs)
            same.update(zip(outputs, first, strict=True))
    return [same.get(i, i) for i in results]


def _prune(program: list[Operation], results: list[int]) -> list[Operation]:
    """Drop the operations that nothing needs."""
    needed, kept = set(results), []
    for operation in reversed(program):
        if operation.eqn.effects or needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _run(
    closed: Any, args: Sequence[Array], flags: Flags, tile: _Tile, want: Flags | None = None
) -> list[Array]:
    """Evaluate a jaxpr. The outputs marked in `want`, by default all, get a chain axis."""
    values: list[Array] = list(args)
    program: list[Operation] = []
    results = _inline(closed, list(range(len(args))), values, program, tile)
    results = _merge(program, results, values)
    program = _prune(program, results)
    varying = {i for i, flag in enumerate(flags) if flag}
    for eqn, inputs, outputs in program:
        varying.update(compress(outputs, _varying_results(eqn, [i in varying for i in inputs])))
    stored: set[int] = set()
    if tile.width >= 16:
        stored = worth_storing([op for op in program if op.outputs], results, varying)
    for eqn, inputs, outputs in program:
        if gathering.is_sparse(eqn):
            stored |= varying.intersection(inputs[-len(outputs) - 1 : -1])

    for eqn, inputs, outputs in program:
        have, wanted = [i in varying for i in inputs], [i in varying for i in outputs]
        new = _apply(eqn, [values[i] for i in inputs], have, wanted, tile)
        for i, value in zip(outputs, new if eqn.primitive.multiple_results else [new], strict=True):
            values[i] = store(value) if i in stored else value
    have = [i in varying for i in results]
    return _widen([values[i] for i in results], have, want or [True] * len(have), tile)


def _apply(eqn: Any, operands: list[Array], flags: Flags, want: Flags, tile: _Tile) -> Any:
    name = eqn.primitive.name
    if not any(flags):
        return bind(eqn, *operands)
    if _is_vote(eqn):
        return [jaxreflect_any_chain(any_chain(operands[0]))]
    if gathering.is_sparse(eqn):
        return _gathered(eqn, operands, flags, tile)
    if name in ("checkpoint", "remat2"):
        inner = ClosedJaxpr(eqn.params["jaxpr"], ())
        replay = jax.checkpoint(lambda *args: _run(inner, args, flags, tile), prevent_cse=False)
        return replay(*operands)
    if name == "scan":
        return _scan(eqn, operands, flags, want, tile)
    if name == "while":
        return _while(eqn, operands, flags, want, tile)
    if name == "cond" and not flags[0]:
        branches = [
            lambda *args, branch=branch: _run(branch, args, flags[1:], tile, want)
            for branch in eqn.params["branches"]
        ]
        return lax.switch(operands[0], branches, *operands[1:])
    axes = [-1 if flag else None for flag in flags]
    mapped = jax.vmap(lambda *args: bind(eqn, *args), in_axes=axes, out_axes=-1)
    if name == "custom_jvp_call" and _has_loop(eqn):
        primal = jax.custom_jvp(lambda *args: _run(eqn.params["call_jaxpr"], args, flags, tile))
        primal.defjvp(lambda args, tangents: jax.jvp(mapped, args, tangents))
        return primal(*operands)
    if name in RULES and not any(_is_key(var) for var in eqn.invars):
        result = RULES[name](eqn, operands, flags)
        if result is not None:
            return result
    return mapped(*operands)


def _is_key(var: Any) -> bool:
    return bool(jax.dtypes.issubdtype(var.aval.dtype, jax.dtypes.extended))


def _has_loop(eqn: Any) -> bool:
    """Tell whether a function with a custom derivative is a solver, and worth looking inside."""
    return any(inner.primitive.name == "while" for inner in eqn.params["call_jaxpr"].jaxpr.eqns)


def _gathered(eqn: Any, operands: list[Array], flags: Flags, tile: _Tile) -> list[Array]:
    """Run a sparse update. Its operands are what it closes over, the values, and the flag."""
    closed, split = eqn.params["jaxpr"], len(operands) - len(eqn.outvars) - 1
    inner = flags[:split] + [True] * len(eqn.outvars)
    *values, flag = _widen(operands, flags, [*inner, True], tile)[split:]

    def update(narrow: list[Array]) -> list[Array]:
        taken = iter(narrow)
        args = [next(taken) if own else x for x, own in zip(operands, inner, strict=False)]
        return _run(closed, [*args, np.True_], [*inner, False], _Tile(narrow[0].shape[-1]))

    return gathering.update_flagged(update, list(compress(operands[:split], flags)), values, flag)


def _scan(eqn: Any, operands: list[Array], flags: Flags, want: Flags, tile: _Tile) -> list[Array]:
    a, n = scan_sizes(eqn)
    params, inner = eqn.params, flags[:a] + want[:n] + flags[a + n :]

    def body(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = _run(params["jaxpr"], operands[:a] + carry + items, inner, tile, want)
        return outputs[:n], outputs[n:]

    start = _widen(operands[a : a + n], flags[a : a + n], want[:n], tile)
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(body, start, operands[a + n :], **options)
    return carry + stacked


def _while(eqn: Any, operands: list[Array], flags: Flags, want: Flags, tile: _Tile) -> list[Array]:
    params = eqn.params
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    each = _varying(params["cond_jaxpr"], flags[:a] + want)

    def proceed(carry: list[Array]) -> Array:
        return _run(params["cond_jaxpr"], operands[:a] + carry, flags[:a] + want, tile, each)[0]

    def body(carry: list[Array]) -> list[Array]:
        new = _run(params["body_jaxpr"], operands[a:b] + carry, flags[a:b] + want, tile, want)
        if not each[0]:
            return new
        active = proceed(carry)
        return [
            lax.select(jnp.broadcast_to(active, x.shape), x, old)
            for x, old in zip(new, carry, strict=True)
        ]

    start = _widen(operands[b:], flags[b:], want, tile)
    return lax.while_loop(lambda carry: any_chain(proceed(carry)), body, start)
