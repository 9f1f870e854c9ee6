"""The rules for sorting and for triangular factors. They are plain loops, for small sizes."""

import math
from collections.abc import Callable

from jax.extend.core import JaxprEqn

from jaxreflect.backends.native.code import Index, Variable
from jaxreflect.backends.native.layout import Rule
from jaxreflect.backends.native.passes import Scope, sweep
from jaxreflect.backends.native.tensors import Formula, Place, Shape, Tensor
from jaxreflect.backends.native.values import BOOL, Unsupported, Value, where

_LONGEST = 64
"""Beyond this, XLA's libraries are faster."""


def _for_each(scope: Scope, shape: Shape, length: int, work: Callable[[Place], None]) -> None:
    if length > _LONGEST:
        raise Unsupported("a large sort or factorisation")

    def visit(places: list[Place], _: Value | None) -> None:
        for place in places:
            work(place)

    sweep(scope.code, shape, visit)


def _precedes(a: Value, b: Value) -> Value:
    return (a < b) | (a.eq(a) & b.ne(b))


def _sort(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    """Swap neighbours, which keeps equal entries in order and takes the same steps in each lane."""
    code, axis, shape = scope.code, eqn.params["dimension"], operands[0].shape
    rows = [scope.copied(x, max(x.width for x in operands)) for x in operands]

    def sort(place: Place) -> None:
        with code.counting(1, shape[axis]) as done, code.counting(0, done) as back:
            left, right = (
                (*place[:axis], Index.of(done - back).plus(Index(i)), *place[axis:])
                for i in (-1, 0)
            )
            pairs, swap = (
                [(row.at(left), row.at(right)) for row in rows],
                code.constant(False, BOOL),
            )
            for a, b in reversed(pairs[: eqn.params["num_keys"]]):
                swap = _precedes(b, a) | (swap & ~_precedes(a, b))
            for row, (a, b) in zip(rows, pairs, strict=True):
                row.put(left, where(swap, b, a))
                row.put(right, where(swap, a, b))

    _for_each(scope, shape[:axis] + shape[axis + 1 :], shape[axis], sort)
    return list(rows)


def _cholesky(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    code, factor = scope.code, scope.copied(operands[0])
    size = factor.shape[-1]

    def factorise(batch: Place) -> None:
        def at(i: Value, j: Value) -> Place:
            return (*batch, Index.of(i), Index.of(j))

        with code.counting(0, size) as j, code.counting(j, size) as i:
            rest = Variable(code, factor.dtype, factor.width, factor.at(at(i, j)))
            with code.counting(0, j) as k:
                rest.set(rest.get() - factor.at(at(i, k)) * factor.at(at(j, k)))
            left = rest.get()
            root = where(left > 0, left, math.nan).intrinsic("sqrt")
            factor.put(at(i, j), where(i.eq(j), root, left / factor.at(at(j, j))))

    def entry(place: Place) -> Value:
        last = factor.at((*place[:-2], Index(size - 1), Index(size - 1)))
        lower = place[-2].value(code) >= place[-1].value(code)
        return where(last.ne(last), last, where(lower, factor.at(place), 0))

    _for_each(scope, factor.shape[:-2], size, factorise)
    return [Formula(factor.shape, factor.dtype, [factor], entry, effort=2)]


def _triangular_solve(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    code, params, a = scope.code, eqn.params, scope.for_many(operands[0])
    x, size, left = (
        scope.copied(operands[1], max(t.width for t in operands)),
        a.shape[-1],
        params["left_side"],
    )
    # From the right, it is the transposed system that is solved for each row.
    order = -1 if params["transpose_a"] == left else 1
    forwards = params["lower"] == (order == 1)

    def solve(place: Place) -> None:
        def row(count: Value) -> Index:
            return Index.of(count if forwards else size - 1 - count)

        def unknown(i: Value) -> Place:
            return (*place[:-1], *(row(i), place[-1])[:: 1 if left else -1])

        def coefficient(i: Value, j: Value) -> Value:
            return a.at((*place[:-1], *(row(i), row(j))[::order]))

        with code.counting(0, size) as i:
            rest = Variable(code, x.dtype, x.width, x.at(unknown(i)))
            with code.counting(0, i) as j:
                rest.set(rest.get() - coefficient(i, j) * x.at(unknown(j)))
            x.put(unknown(i), rest.get() / (1 if params["unit_diagonal"] else coefficient(i, i)))

    _for_each(scope, (*x.shape[:-2], x.shape[-1 if left else -2]), size, solve)
    return [x]


RULES: dict[str, Rule] = {
    "sort": _sort,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
