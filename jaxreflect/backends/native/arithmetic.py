"""The rules for primitives that act on each entry alone. They give what XLA gives at the edges."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxreflect.backends.native import elementary
from jaxreflect.backends.native.layout import Rule, spread
from jaxreflect.backends.native.passes import Scope
from jaxreflect.backends.native.tensors import Formula, Tensor
from jaxreflect.backends.native.values import Type, Unsupported, Value, maximum, minimum, where
from jaxreflect.tracing.jaxprs import plain_type

_COSTLY = 8
"""The effort of anything more than an instruction or two."""


def _divide(remainder: bool, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return elementary.from_library("fmod", a, b) if remainder else a / b
    # The CPU would stop the process on either of these.
    zero, overflows = b.eq(0), b.eq(-1) & a.is_signed
    safe = where(zero | overflows, 1, b)
    result = a.binary(("s" if a.is_signed else "u") + ("rem" if remainder else "div"), safe)
    return where(zero, a, result) if remainder else where(zero, -1, where(overflows, -a, result))


def _shift(name: str, a: Value, b: Value) -> Value:
    bits = 8 * a.dtype.itemsize
    if 0 <= b.mask < bits:
        return a.binary(name, b)
    within = b.view(np.dtype(f"u{a.dtype.itemsize}")) < bits
    shifted = a.binary(name, where(within, b, bits - 1))
    return shifted if name == "ashr" else where(within, shifted, 0)


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x))


def _select(which: Value, *cases: Value) -> Value:
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = where(which if which.dtype == bool else which >= i, case, chosen)
    return chosen


def _integer_power(x: Value, n: int) -> Value:
    if n < 0:
        return 1 / _integer_power(x, -n)
    if n < 2:
        return x if n else x.like(1)
    half = _integer_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power(x: Value, y: Value) -> Value:
    if y.number is not None and y.number.item() in (1, 2, 3, 4):
        return _integer_power(x, int(y.number.item()))
    return elementary.power(x, y.to(x.dtype))


def _intrinsic(name: str, flags: str = "") -> Callable[[Value], Value]:
    return lambda x: x.intrinsic(name, flags=flags)


_PLAIN: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in "abs add ge gt le lt mul neg sub xor".split()},  # noqa: SIM905
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Value.eq,
    "ne": Value.ne,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "select_n": _select,
    "sign": _sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "is_finite": lambda x: abs(x) < math.inf,
    "floor": _intrinsic("floor"),
    "ceil": _intrinsic("ceil"),
    "population_count": _intrinsic("ctpop"),
    "clz": _intrinsic("ctlz", "i1 false"),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
}

_LONG: dict[str, Callable[..., Value]] = {
    **{
        name: getattr(elementary, name)
        for name in "cos digamma erf erf_inv erfc exp expm1 lgamma log log1p logistic sin tanh".split()  # noqa: E501, SIM905
    },
    **{
        name: functools.partial(elementary.from_library, name)
        for name in "acos acosh asin asinh atan atan2 atanh cbrt cosh exp2 nextafter sinh tan".split()  # noqa: E501, SIM905
    },
    "div": functools.partial(_divide, False),
    "rem": functools.partial(_divide, True),
    "pow": _power,
    "sqrt": _intrinsic("sqrt"),
    "rsqrt": lambda x: 1 / x.intrinsic("sqrt"),
}

_WITH_PARAMETERS: dict[str, Callable[[JaxprEqn], Callable[[Value], Value]]] = {
    "convert_element_type": lambda eqn: lambda x: x.to(plain_type(eqn.outvars[0]).dtype),
    "bitcast_convert_type": lambda eqn: lambda x: x.view(plain_type(eqn.outvars[0]).dtype),
    "integer_pow": lambda eqn: lambda x: _integer_power(x, eqn.params["y"]),
    "round": lambda eqn: _intrinsic(
        "roundeven"
        if eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
        else "round"
    ),
}


def pointwise(
    function: Callable[..., Value], dtype: Type, *operands: Tensor, effort: int = 1
) -> Formula:
    """Apply a function to the entries of arrays of one shape."""
    return Formula(
        operands[0].shape,
        dtype,
        operands,
        lambda place: function(*[operand.at(place) for operand in operands]),
        effort,
        aligned=True,
    )


def _rule(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    name, result = eqn.primitive.name, plain_type(eqn.outvars[0])
    if name == "convert_element_type" and result.dtype == operands[0].dtype:
        return operands
    if name == "bitcast_convert_type" and result.shape != operands[0].shape:
        raise Unsupported("a bitcast that changes the shape")
    function = _PLAIN.get(name) or _LONG.get(name) or _WITH_PARAMETERS[name](eqn)
    if eqn.params.get("out_dtype") is not None:
        raise Unsupported("a product of mixed types")
    with scope.keeping(operands):
        operands = [spread(scope, x, result.shape, range(len(x.shape))) for x in operands]
    return [pointwise(function, result.dtype, *operands, effort=_COSTLY if name in _LONG else 1)]


RULES: dict[str, Rule] = dict.fromkeys([*_PLAIN, *_LONG, *_WITH_PARAMETERS], _rule)
