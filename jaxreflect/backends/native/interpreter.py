"""Emitting a jaxpr: its operations in turn, and its loops and branches.

Chains that disagree at a loop or a branch go through it together, and each keeps its own results.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxreflect.backends.native import (
    arithmetic,
    indexing,
    keys,
    layout,
    matrices,
    reductions,
    tensors,
)
from jaxreflect.backends.native.carried import Carried
from jaxreflect.backends.native.code import Code, Index, Variable
from jaxreflect.backends.native.passes import Scope
from jaxreflect.backends.native.tensors import Edited, Formula, Memory, Registers, Tensor
from jaxreflect.backends.native.values import INT32, INT64, Unsupported, Value, type_name, where
from jaxreflect.tracing import programs
from jaxreflect.tracing.jaxprs import equations, plain_array, plain_type, scan_sizes

_DEEPEST = 100
"""Formulas within formulas, which Python evaluates by recursion."""

_MOST_INSTRUCTIONS = 100_000
"""LLVM's time grows faster than a function's length."""

_WORTH_PACKING = 100
"""Equations in a sparse update."""


_LONG = 64
"""A sparse update with an array of this size takes one chain at a time, and that array in lanes."""


def _opened(eqn: JaxprEqn) -> ClosedJaxpr | None:
    return None if programs.is_sparse(eqn) else programs.called(eqn)


def evaluate(code: Code, closed: ClosedJaxpr, arguments: Sequence[Tensor]) -> list[Tensor]:
    """Emit the code of a jaxpr, and return its results."""
    program, scope = programs.flatten(closed, _opened), Scope(code)
    values = dict(enumerate(arguments))
    for number, (array, atom) in program.constants.items():
        type_name(plain_type(atom).dtype)
        values[number] = tensors.constant(code, plain_array(array, atom))
    last = {i: place for place, op in enumerate(program.operations) for i in op.inputs}
    last |= dict.fromkeys(program.results, len(program.operations))

    for place, (eqn, inputs, outputs) in enumerate(program.operations):
        for i in inputs:
            if isinstance(values[i], Edited):
                scope.live.pop(i, None)
                values[i] = scope.copied(values[i])
        for i in inputs:
            if last[i] == place:
                scope.live.pop(i, None)
        results = _apply(scope, eqn, [values[i] for i in inputs])
        for i, result in zip(outputs, results, strict=True):
            values[i] = result
            if i in last and isinstance(result, Formula | Edited):
                scope.live[i] = result
        if code.count > _MOST_INSTRUCTIONS:
            raise Unsupported("a very long function")
    return [values[i] for i in program.results]


def _apply(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    name = "vote" if programs.is_vote(eqn) else eqn.primitive.name
    if name not in _RULES or eqn.effects:
        raise Unsupported(name)
    for var in eqn.outvars:
        type_name(plain_type(var).dtype)

    def apply(scope: Scope) -> list[Tensor]:
        results = [scope.settled(x) for x in _RULES[name](scope, eqn, operands)]
        for x, kind in zip(results, map(plain_type, eqn.outvars), strict=True):
            if (x.shape, x.dtype) != (kind.shape, kind.dtype):
                raise Unsupported(f"this form of {name}")
            if isinstance(x, Formula) and x.depth > _DEEPEST:
                scope.in_memory(x)
        return results

    # A loop in a branch that is not taken might never end.
    if name in _FLOW or not all(x.fixed for x in operands):
        return apply(scope)

    def early() -> list[Tensor]:
        once = Scope(scope.code)
        results = [once.copied(x) if isinstance(x, Edited) else x for x in apply(once)]
        for x in results:
            once.for_many(x).fixed = True
        return results

    named = [tuple(v.name for v in x.values) if isinstance(x, Registers) else x for x in operands]
    kinds = [var.aval for var in eqn.invars]
    return scope.code.once(programs.identify(eqn, *named, *kinds), early)


def _ready(scope: Scope, operands: list[Tensor]) -> list[Tensor]:
    """Prepare the operands of a loop or a branch, so that its passes do not compute them again."""
    with scope.keeping(operands):
        return [scope.for_many(x) for x in operands]


def _carried(scope: Scope, eqn: JaxprEqn, operands: list[Tensor], count: int) -> Carried:
    """Return room for the first results of an equation."""
    flags = programs.varying_results(eqn, tuple(x.width > 1 for x in operands))
    width = max((x.width for x in operands), default=1)
    types = [plain_type(var) for var in eqn.outvars[:count]]
    return Carried(scope.code, types, [width if flag else 1 for flag in flags[:count]])


@contextlib.contextmanager
def _if_any(code: Code, flags: Value, rare: bool = False) -> Iterator[Value | None]:
    """Write code for the lanes that are flagged. It is given a mask, unless that is all."""
    mask = None if flags.width == 1 else code.masked(flags)
    with code.when(code.any(flags), rare), code.among(mask or code.active):
        yield mask


def _cond(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    code, branches, operands = scope.code, eqn.params["branches"], _ready(scope, operands)
    which = operands[0].item().to(INT32)
    if which.number is not None:
        chosen = branches[int(np.clip(which.number.item(), 0, len(branches) - 1))]
        return evaluate(code, chosen, operands[1:])
    results = _carried(scope, eqn, operands, len(eqn.outvars))
    for i, branch in enumerate(branches):
        low, high = which >= i, which <= i
        flags = high if i == 0 else low if i == len(branches) - 1 else low & high
        with _if_any(code, flags) as mask:
            results.set(evaluate(code, branch, operands[1:]), mask)
    return results.get()


def _platform(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    choices = eqn.params["platforms"]
    own = next(i for i, names in enumerate(choices) if names is None or "cpu" in names)
    return [tensors.constant(scope.code, np.array(own, np.int32))]


def _while(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    code, params, operands = scope.code, eqn.params, _ready(scope, operands)
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = _carried(scope, eqn, operands, len(eqn.outvars))
    carry.set(operands[b:])
    with code.loop() as proceed:
        now = carry.get()
        (test,) = evaluate(code, params["cond_jaxpr"], operands[:a] + now)
        inner = Scope(code)
        test = inner.copied(test) if test.shape else test
        going = (
            reductions.reduce(inner, test, range(len(test.shape)), "or") if test.shape else test
        ).item()
        proceed(code.any(going))
        mask = None if going.width == 1 else code.masked(going)
        with code.among(mask or code.active):
            new = evaluate(code, params["body_jaxpr"], operands[a:b] + now)
            carry.set(_where_going(inner, test, new, now) if test.shape else new, mask)
    return carry.get()


def _where_going(scope: Scope, test: Tensor, new: list[Tensor], old: list[Tensor]) -> list[Tensor]:
    """Under `vmap` a loop has a test for each row, and a row that fails it stays as it is."""
    chosen: list[Tensor] = []
    with scope.keeping(new):
        for x, before in zip(new, old, strict=True):
            x = scope.copied(x) if isinstance(x, Edited) else x
            flags = layout.spread(scope, test, x.shape, range(len(test.shape)))
            chosen.append(scope.settled(arithmetic.pointwise(where, x.dtype, flags, x, before)))
    return chosen


def _row(x: Tensor, index: Index) -> Tensor:
    return layout.view(x, x.shape[1:], lambda place: (index, *place))


def _scan(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    code, (a, n), operands = scope.code, scan_sizes(eqn), _ready(scope, operands)
    length, width = eqn.params["length"], max((x.width for x in operands), default=1)
    carry = _carried(scope, eqn, operands, n)
    carry.set(operands[a : a + n])
    types = map(plain_type, eqn.outvars[n:])
    stacked = [Memory.new(code, kind.shape, kind.dtype, width) for kind in types]
    if length == 0:
        return [*carry.get(), *stacked]
    with code.counting(0, length) as count:
        index, inner = Index.of(length - 1 - count if eqn.params["reverse"] else count), Scope(code)
        items = [inner.settled(_row(x, index)) for x in operands[a + n :]]
        results = evaluate(code, eqn.params["jaxpr"], operands[:a] + carry.get() + items)
        for i, (result, whole) in enumerate(zip(results[n:], stacked, strict=True)):
            with inner.keeping(results[:n] + results[n + i + 1 :]):
                result = inner.copied(result) if isinstance(result, Edited) else result
                inner.write(result, whole, window=lambda place: (index, *place))
        carry.set(results[:n])
    return [*carry.get(), *stacked]


def _vote(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    flags = reductions.reduce(scope, operands[0], range(len(operands[0].shape)), "or")
    return [tensors.scalar(scope.code.any(flags.item()))]


def _sparse(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    """The operands are what the update closes over, the values, and the flag."""
    code, update, (*operands, flagged) = scope.code, eqn.params["jaxpr"], _ready(scope, operands)
    flags, values = flagged.item(), operands[len(operands) - len(eqn.outvars) :]
    inner = list(equations(update.jaxpr))
    certain = tensors.constant(code, np.array(True))

    def updated(operands: list[Tensor]) -> list[Tensor]:
        return evaluate(code, update, [*operands, certain])

    is_long = any(programs.size_of(var) >= _LONG for eqn in inner for var in eqn.outvars)
    narrow = 1 if is_long else code.vector_bytes // 4
    if flags.width > narrow and (is_long or len(inner) > _WORTH_PACKING):
        return _packed(scope, updated, operands, len(values), flags, narrow)
    results = _carried(scope, eqn, [*operands, flagged], len(values))
    results.set(values)
    with _if_any(code, flags, rare=True) as mask:
        results.set(updated(operands), mask)
    return results.get()


def _packed(
    scope: Scope,
    update: Callable[[list[Tensor]], list[Tensor]],
    operands: list[Tensor],
    count: int,
    flags: Value,
    narrow: int,
) -> list[Tensor]:
    """Update the last `count` operands in the flagged lanes, `narrow` of them at a time."""
    code, first = scope.code, len(operands) - count
    inner, waiting = Scope(code), Variable(code, INT64, 1, code.bits(flags))
    wide = {i: scope.in_memory(x) for i, x in enumerate(operands[:first]) if x.width > 1}
    wide |= {i: scope.copied(operands[i], flags.width) for i in range(first, len(operands))}

    @contextlib.contextmanager
    def lanes(bits: Variable, slot: Variable) -> Iterator[tuple[Value, Value]]:
        with code.loop() as proceed:
            rest, own = bits.get(), slot.get()
            yield rest.intrinsic("cttz", flags="i1 true"), own
            bits.set(rest & (rest - 1))
            slot.set(own + 1)
            proceed((rest & (rest - 1)).ne(0) & (own + 1 < narrow) & (narrow > 1))

    with code.loop() as proceed:
        proceed(waiting.get().ne(0))
        packed = {i: Memory.new(code, x.shape, x.dtype, narrow) for i, x in wide.items()}
        filled = Variable(code, INT64, 1, 0)
        with lanes(Variable(code, INT64, 1, waiting.get()), filled) as (lane, slot):
            for i, x in wide.items():
                inner.write(x.lane(lane), packed[i].lane(slot))
        with code.among(code.ramp(narrow) < filled.get().to(INT32) if narrow > 1 else None):
            new = update([inner.settled(packed.get(i, x)) for i, x in enumerate(operands)])
            results = [inner.copied(x, narrow) for x in new]
        with lanes(waiting, Variable(code, INT64, 1, 0)) as (lane, slot):
            for i, x in enumerate(results, first):
                inner.write(x.lane(slot), wide[i].lane(lane))
    return [wide[i] for i in range(first, len(operands))]


_FLOW: dict[str, layout.Rule] = {"cond": _cond, "while": _while, "scan": _scan, "jit": _sparse}
_RULES: dict[str, layout.Rule] = {
    **arithmetic.RULES,
    **indexing.RULES,
    **keys.RULES,
    **layout.RULES,
    **matrices.RULES,
    **reductions.RULES,
    **_FLOW,
    "platform_index": _platform,
    "vote": _vote,
}
