"""The rules for primitives that rearrange entries."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from jax.extend.core import JaxprEqn

from jaxreflect.backends.native import tensors
from jaxreflect.backends.native.code import Index
from jaxreflect.backends.native.passes import Scope
from jaxreflect.backends.native.tensors import Formula, Place, Registers, Shape, Tensor
from jaxreflect.backends.native.values import Unsupported
from jaxreflect.tracing.jaxprs import plain_type

Rule: TypeAlias = Callable[[Scope, JaxprEqn, list[Tensor]], list[Tensor]]


def view(x: Tensor, shape: Shape, source: Callable[[Place], Iterable[Index]]) -> Tensor:
    """Return the array that has at each place the entry of `x` at another."""
    return Formula(shape, x.dtype, [x], lambda place: x.at(tuple(source(place))))


def spread(scope: Scope, x: Tensor, shape: Shape, axes: Iterable[int]) -> Tensor:
    """Broadcast to a shape, in which the axes of `x` become these."""
    kept = list(zip(axes, x.shape, strict=True))
    if shape == x.shape and kept == list(enumerate(shape)):
        return x
    repeats = any(n > 1 and (axis, n) not in kept for axis, n in enumerate(shape))
    x = scope.for_many(x) if repeats else scope.for_one(x)
    return view(x, shape, lambda place: (place[axis] if n > 1 else Index() for axis, n in kept))


def reshaped(scope: Scope, x: Tensor, shape: Shape) -> Tensor:
    """Return the same entries, in the same order, in another shape."""
    if isinstance(x, Registers):
        return Registers(scope.code, shape, x.dtype, x.values)
    if [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
        return scope.in_memory(x).reshaped(shape)
    long = (axis for axis, n in enumerate(shape) if n != 1)
    axes = [next(long) if n != 1 else -1 for n in x.shape]
    return spread(scope, x, shape, axes)


def _shifted(starts: Sequence[int], strides: Sequence[int]) -> Callable[[Place], Place]:
    return lambda place: tuple(map(Index.plus, map(Index, starts), place, strides))


def _along(axis: int, rank: int, start: int) -> Callable[[Place], Place]:
    return _shifted([start * (i == axis) for i in range(rank)], [1] * rank)


def _shape(eqn: JaxprEqn) -> Shape:
    return tuple(plain_type(eqn.outvars[0]).shape)


def _broadcast(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    return [spread(scope, operands[0], _shape(eqn), eqn.params["broadcast_dimensions"])]


def _reshape(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
        raise Unsupported("a reshape that also transposes")
    return [reshaped(scope, operands[0], _shape(eqn))]


def _transpose(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    order = list(eqn.params["permutation"])
    return [spread(scope, operands[0], _shape(eqn), map(order.index, range(len(order))))]


def _slice(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    starts = eqn.params["start_indices"]
    source = _shifted(starts, eqn.params["strides"] or [1] * len(starts))
    return [view(scope.for_one(operands[0]), _shape(eqn), source)]


def _reverse(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    (x,), axes = operands, eqn.params["dimensions"]
    starts = [(n - 1) * (axis in axes) for axis, n in enumerate(x.shape)]
    strides = [-1 if axis in axes else 1 for axis in range(len(x.shape))]
    return [view(scope.for_one(x), x.shape, _shifted(starts, strides))]


def _split(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    x, axis, parts, start = scope.for_one(operands[0]), eqn.params["axis"], [], 0
    for var, length in zip(eqn.outvars, eqn.params.get("sizes", itertools.repeat(1)), strict=False):
        shape = (*x.shape[:axis], int(length), *x.shape[axis + 1 :])
        part = view(x, shape, _along(axis, len(shape), start))
        parts.append(reshaped(scope, part, plain_type(var).shape))
        start += int(length)
    return parts


def _join(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    shape, stacks = _shape(eqn), eqn.primitive.name == "stack"
    axis, start = eqn.params["axis" if stacks else "dimension"], 0
    joined = tensors.blank(scope.code, shape, operands[0].dtype, max(x.width for x in operands))
    for i, part in enumerate(operands):
        with scope.keeping(operands[i + 1 :]):
            part = reshaped(scope, part, (*shape[:axis], 1, *shape[axis + 1 :])) if stacks else part
            scope.write(part, joined, window=_along(axis, len(shape), start))
        start += part.shape[axis]
    return [joined]


def _pad(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    (x, filler), shape, padding = operands, _shape(eqn), eqn.params["padding_config"]
    strides = [int(gap) + 1 for _, _, gap in padding]
    # Negative padding cuts entries off.
    before, after = (
        [
            -(min(0, int(ends[side])) // stride)
            for ends, stride in zip(padding, strides, strict=True)
        ]
        for side in (0, 1)
    )
    left = tuple(max(0, n - a - b) for n, a, b in zip(x.shape, before, after, strict=True))
    x = x if left == x.shape else view(scope.for_one(x), left, _shifted(before, [1] * len(left)))
    starts = [int(ends[0]) + a * s for ends, a, s in zip(padding, before, strides, strict=True)]
    padded = tensors.blank(scope.code, shape, x.dtype, max(x.width, filler.width))
    scope.write(tensors.filled(filler.item(), shape), padded)
    scope.write(x, padded, window=_shifted(starts, strides))
    return [padded]


def _tile(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    x = operands[0]
    shape = tuple(itertools.chain(*zip(eqn.params["reps"], x.shape, strict=True)))
    return [reshaped(scope, spread(scope, x, shape, range(1, len(shape), 2)), _shape(eqn))]


def counting(scope: Scope, shape: Shape, axis: int, dtype: tensors.Type) -> Tensor:
    """Return the array of each place's index along an axis."""
    nothing = tensors.scalar(scope.code.constant(0, dtype))
    return Formula(shape, dtype, [nothing], lambda place: place[axis].value(scope.code).to(dtype))


def _iota(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    return [counting(scope, _shape(eqn), eqn.params["dimension"], plain_type(eqn.outvars[0]).dtype)]


def _empty(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    return [tensors.filled(scope.code.constant(0, plain_type(eqn.outvars[0]).dtype), _shape(eqn))]


RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ["copy", "name", "optimization_barrier", "stop_gradient"], lambda _, __, operands: operands
    ),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _split,
    "concatenate": _join,
    "stack": _join,
    "pad": _pad,
    "tile": _tile,
    "iota": _iota,
    **dict.fromkeys(["empty", "empty2"], _empty),
}
