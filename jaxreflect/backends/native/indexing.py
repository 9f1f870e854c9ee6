"""The rules for primitives that read and write at computed places.

Every index is clamped, whatever the caller promised, so no input can reach foreign memory.
"""

import operator
from collections.abc import Callable, Sequence

from jax import lax
from jax.extend.core import JaxprEqn

from jaxreflect.backends.native.code import Index
from jaxreflect.backends.native.layout import Rule
from jaxreflect.backends.native.passes import Scope, both, sweep
from jaxreflect.backends.native.tensors import Edited, Formula, Place, Stored, Tensor
from jaxreflect.backends.native.values import (
    BOOL,
    INT32,
    Unsupported,
    Value,
    maximum,
    minimum,
    where,
)
from jaxreflect.tracing.jaxprs import plain_type

_UPDATES: dict[str, Callable[[Value, Value], Value]] = {
    "scatter": lambda _, new: new,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": minimum,
    "scatter-max": maximum,
}


def _clamped(start: Value, most: int) -> tuple[Index, Value]:
    """Return an index in [0, most], and whether it was there already."""
    start = start.to(INT32) if start.dtype.itemsize < 4 else start
    within = minimum(maximum(start, 0) if start.is_signed else start, most)
    return Index.of(within) if most else Index(), within.eq(start)


def _corner(x: Tensor, sizes: Sequence[int], starts: Sequence[Tensor]) -> list[Index]:
    rooms = map(operator.sub, x.shape, sizes)
    return [_clamped(start.item(), room)[0] for start, room in zip(starts, rooms, strict=True)]


def _dynamic_slice(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    x, shape = scope.for_one(operands[0]), plain_type(eqn.outvars[0]).shape
    corner = _corner(x, shape, operands[1:])
    return [Formula(shape, x.dtype, operands, lambda at: x.at(tuple(map(Index.plus, corner, at))))]


def _dynamic_update(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    x, update, *starts = operands
    corner = _corner(x, update.shape, starts)

    def edit(target: Stored, mask: Value | None) -> None:
        Scope(scope.code).write(update, target, mask, lambda at: tuple(map(Index.plus, corner, at)))

    return [Edited(x, [scope.for_one(update), *starts], edit)]


def _locator(
    x: Tensor,
    indices: Tensor,
    sizes: Sequence[int],
    numbers: lax.GatherDimensionNumbers,
) -> Callable[[Place], tuple[Place, Value]]:
    """Return a map from a place among the windows to one in `x`, and whether its window fits."""
    absent = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    spanned = [axis for axis in range(len(x.shape)) if axis not in absent]

    def locate(place: Place) -> tuple[Place, Value]:
        batch = [index for axis, index in enumerate(place) if axis not in numbers.offset_dims]
        found, fits = [Index()] * len(x.shape), x.code.constant(True, BOOL)
        for i, axis in enumerate(numbers.start_index_map):
            found[axis], fit = _clamped(indices.at((*batch, Index(i))), x.shape[axis] - sizes[axis])
            fits &= fit
        batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
        for axis, source in zip(*batching, strict=True):
            found[axis] = batch[source]
        for axis, source in zip(spanned, numbers.offset_dims, strict=True):
            found[axis] = found[axis].plus(place[source])
        return tuple(found), fits

    if x.size == 0:
        raise Unsupported("an index into an empty array")
    return locate


def _gather(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    x, indices = operands = [scope.for_many(operand) for operand in operands]
    locate = _locator(x, indices, eqn.params["slice_sizes"], eqn.params["dimension_numbers"])
    fills = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def entry(place: Place) -> Value:
        source, fits = locate(place)
        return where(fits, x.at(source), eqn.params["fill_value"]) if fills else x.at(source)

    # Lanes that read unrelated addresses take many times as long as those that read a row.
    is_row = indices.width == 1 and indices.size <= len(x.shape)
    return [Formula(plain_type(eqn.outvars[0]).shape, x.dtype, operands, entry, 0 if is_row else 8)]


def _scatter(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    x, indices, updates = operands[0], scope.for_many(operands[1]), scope.for_one(operands[2])
    if eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None:
        raise Unsupported("a scatter that applies a function")
    own = eqn.params["dimension_numbers"]
    numbers = lax.GatherDimensionNumbers(*own)  # the same five, under other names
    absent = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    lengths = (updates.shape[axis] for axis in numbers.offset_dims)
    sizes = [1 if axis in absent else next(lengths) for axis in range(len(x.shape))]
    locate, combine = _locator(x, indices, sizes, numbers), _UPDATES[eqn.primitive.name]
    clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP

    def edit(target: Stored, mask: Value | None) -> None:
        def visit(places: list[Place], _: Value | None) -> None:
            for place in places:
                spot, fits = locate(place)
                new = combine(target.at(spot), updates.at(place))
                target.put(spot, new, mask if clips else both(mask, fits))

        sweep(scope.code, updates.shape, visit)

    return [Edited(x, [indices, updates], edit)]


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **dict.fromkeys(_UPDATES, _scatter),
}
