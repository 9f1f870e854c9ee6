"""The rules for sums, products of arrays, and running totals."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxreflect.backends.native import tensors
from jaxreflect.backends.native.arithmetic import pointwise
from jaxreflect.backends.native.code import Code, Index, Variable
from jaxreflect.backends.native.layout import Rule, counting, spread
from jaxreflect.backends.native.passes import LEAST_VECTOR, Scope, sweep, vector_width
from jaxreflect.backends.native.tensors import SMALL, Formula, Place, Shape, Tensor
from jaxreflect.backends.native.values import (
    FLOAT32,
    FLOAT64,
    INT32,
    Type,
    Value,
    maximum,
    minimum,
    where,
)
from jaxreflect.tracing.jaxprs import plain_type

_IN_FLIGHT = 4
"""Independent vector registers that hide the wait for a sum's last term."""

_ACCUMULATORS = 16
"""Vector registers for the results of a matrix product, which share what they load."""

_NARROW = 64
"""The most columns of a table that is turned on its side."""

_RUN = 64
"""Terms that a float32 total takes before it moves to a float64 one."""


class _Monoid(NamedTuple):
    combine: Callable[[Value, Value], Value]
    neutral: Callable[[Type], float]


def _end(sign: int, dtype: Type) -> float:
    if dtype.kind in "fb":
        return sign * math.inf if dtype.kind == "f" else sign > 0
    return int(np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min)


_MONOIDS = {
    "sum": _Monoid(operator.add, lambda _: 0),
    "prod": _Monoid(operator.mul, lambda _: 1),
    "max": _Monoid(maximum, functools.partial(_end, -1)),
    "min": _Monoid(minimum, functools.partial(_end, 1)),
    "and": _Monoid(operator.and_, lambda _: -1),
    "or": _Monoid(operator.or_, lambda _: 0),
    "xor": _Monoid(operator.xor, lambda _: 0),
}


def _fold(
    code: Code,
    monoid: _Monoid,
    neutral: Value,
    terms: Callable[[Place, Value | None], list[Value]],
    sizes: tuple[int, int],
    shape: Shape,
    along: int | None,
) -> list[Value]:
    """Combine over a shape the terms of several results. `sizes` is their number and width."""
    count, width = sizes
    registers = count * max(1, width * neutral.dtype.itemsize // code.vector_bytes)
    ways = max(1, min(_IN_FLIGHT // registers, math.prod(shape) // (4 * SMALL)))
    parts = [
        [Variable(code, neutral.dtype, width, neutral) for _ in range(count)] for _ in range(ways)
    ]
    # The rounding of a long sum would otherwise show in the Metropolis test.
    long = math.prod(shape) > 4 * _RUN * (1 if along is None else width)
    long &= monoid is _MONOIDS["sum"] and neutral.dtype == FLOAT32
    totals = [Variable(code, FLOAT64, width, 0) for _ in range(count * long)]
    visits = Variable(code, INT32, 1, 0)

    def joined() -> list[Value]:
        rows = ([part.get() for part in row] for row in parts)
        return [functools.reduce(monoid.combine, column) for column in zip(*rows, strict=True)]

    def visit(places: list[Place], fresh: Value | None) -> None:
        for i, place in enumerate(places):
            for part, term in zip(parts[i % ways], terms(place, fresh), strict=True):
                term = term if fresh is None else where(fresh, term, neutral)
                part.set(monoid.combine(term, part.get()))
        if long:
            visits.set(visits.get() + 1)
            with code.when((visits.get() & (_RUN - 1)).eq(0), rare=True):
                for total, value in zip(totals, joined(), strict=True):
                    total.set(total.get() + value.to(FLOAT64))
                for part in (part for row in parts for part in row):
                    part.set(0)

    sweep(code, shape, visit, along, ways)
    results = joined()
    if long:
        results = [total.get() + x.to(FLOAT64) for total, x in zip(totals, results, strict=True)]
    while along is not None and (half := results[0].width // 2):
        results = [monoid.combine(x.part(0, half), x.part(half, half)) for x in results]
    return [x.to(neutral.dtype) for x in results]


def reduce(scope: Scope, x: Tensor, axes: Sequence[int], name: str, grain: int = -1) -> Tensor:
    """Reduce over some axes. Neighbours along the axis `grain` are neighbours in memory."""
    code, monoid, axes = scope.code, _MONOIDS[name], sorted(axes)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, inner = (tuple(x.shape[axis] for axis in some) for some in (kept, axes))
    order = np.argsort([*kept, *axes])
    neutral = code.constant(monoid.neutral(x.dtype), x.dtype)

    def merged(outer: Place, place: Place) -> Place:
        return tuple((*outer, *place)[i] for i in order)

    if math.prod(inner) <= SMALL:

        def entry(outer: Place) -> Value:
            terms = [x.at(merged(outer, place)) for place in tensors.places(inner)]
            return functools.reduce(monoid.combine, terms or [neutral])

        return Formula(shape, x.dtype, [scope.for_one(x)], entry, math.prod(inner))

    grain %= len(x.shape)
    spreads = x.width == 1 and x.shape[grain] >= LEAST_VECTOR
    width = vector_width(code, x.shape[grain]) if spreads else x.width
    within, across = (
        some.index(grain) if spreads and grain in some else None for some in (axes, kept)
    )
    result = tensors.blank(code, shape, x.dtype, x.width)
    with scope.reading(x) as read:

        def visit(outers: list[Place], new: Value | None) -> None:
            def terms(place: Place, fresh: Value | None) -> list[Value]:
                return [read(merged(outer, place), fresh or new) for outer in outers]

            totals = _fold(code, monoid, neutral, terms, (len(outers), width), inner, within)
            for outer, total in zip(outers, totals, strict=True):
                result.put(outer, total)

        registers = max(1, width * x.dtype.itemsize // code.vector_bytes)
        sweep(
            code, shape, visit, across, min(8, _ACCUMULATORS * code.vector_bytes // 64 // registers)
        )
    return result


def _reduce(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    name = eqn.primitive.name.removeprefix("reduce_")
    return [reduce(scope, operands[0], eqn.params["axes"], name)]


def _place_of_extreme(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    (x,), (axis,), dtype = operands, eqn.params["axes"], plain_type(eqn.outvars[0]).dtype
    with scope.keeping(operands):
        best = scope.settled(reduce(scope, x, [axis], eqn.primitive.name.removeprefix("arg")))
        best = spread(scope, best, x.shape, (i for i in range(len(x.shape)) if i != axis))

    def candidate(value: Value, best: Value, index: Value) -> Value:
        return where(value.eq(best) | value.ne(value), index, x.shape[axis] - 1)

    places = pointwise(candidate, dtype, x, best, counting(scope, x.shape, axis, dtype))
    return [reduce(scope, places, [axis], "min")]


def _is_tall_table(x: Tensor) -> bool:
    """Tell whether a matrix is better turned on its side, since its rows would not fill lanes."""
    return x.fixed and len(x.shape) == 2 and 4 * x.shape[1] <= min(x.shape[0], 4 * _NARROW)


def _turned(x: Tensor) -> Tensor:
    scope = Scope(x.code)
    return scope.copied(spread(scope, x, x.shape[::-1], (1, 0)))


def _dot(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    (contracted, batch), result = eqn.params["dimension_numbers"], plain_type(eqn.outvars[0])
    shape = (*result.shape, *(operands[0].shape[axis] for axis in contracted[0]))
    free, factors, lasts = iter(range(len(batch[0]), len(result.shape))), [], []
    for side, x in enumerate(operands):
        known = dict(zip(batch[side], range(len(shape)), strict=False))
        known.update(zip(contracted[side], range(len(result.shape), len(shape)), strict=True))
        axes = [known[axis] if axis in known else next(free) for axis in range(len(x.shape))]
        if _is_tall_table(x) and operands[1 - side].width == 1 and not operands[1 - side].fixed:
            x = scope.code.once(("turned", x), functools.partial(_turned, x))
            axes.reverse()
        with scope.keeping(operands[side + 1 :]):
            factors.append(spread(scope, x, shape, axes))
        lasts.append((x.size, axes[-1] if axes else -1))
    products = pointwise(
        lambda a, b: a.to(result.dtype) * b.to(result.dtype), result.dtype, *factors
    )
    return [reduce(scope, products, range(len(result.shape), len(shape)), "sum", max(lasts)[1])]


def _converted(x: Tensor, dtype: Type) -> Tensor:
    return x if x.dtype == dtype else pointwise(lambda value: value.to(dtype), dtype, x)


def _accumulate(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    (x,), axis, code = operands, eqn.params["axis"], scope.code
    combine = _MONOIDS[eqn.primitive.name.removeprefix("cum")].combine
    # The rounding of a long running total adds up, where XLA's tree of sums keeps it small.
    is_long = (
        x.dtype == FLOAT32 and x.shape[axis] > _RUN and combine in (operator.add, operator.mul)
    )
    dtype = FLOAT64 if is_long else x.dtype
    result = tensors.blank(code, x.shape, dtype, x.width)
    scope.write(_converted(x, dtype), result)
    first, sign = (x.shape[axis] - 1, -1) if eqn.params["reverse"] else (0, 1)

    def visit(places: list[Place], _: Value | None) -> None:
        for place in places:
            before, here = (
                (*place[:axis], Index(first + i * sign).plus(place[axis], sign), *place[axis + 1 :])
                for i in (0, 1)
            )
            result.put(here, combine(result.at(before), result.at(here)))

    if x.size:
        sweep(code, (*x.shape[:axis], x.shape[axis] - 1, *x.shape[axis + 1 :]), visit)
    return [_converted(result, x.dtype)]


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduce for name in _MONOIDS},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "max", "min")},
    "argmax": _place_of_extreme,
    "argmin": _place_of_extreme,
    "dot_general": _dot,
}
