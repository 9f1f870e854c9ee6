"""NumPy's versions of the primitives that act on each entry alone, with XLA's edge cases."""

import functools
import math
import statistics
from collections.abc import Callable

import numpy as np
from numpy import ndarray

Function = Callable[..., ndarray]


def _divide(a: ndarray, b: ndarray) -> ndarray:
    if a.dtype.kind == "f":
        return a / b
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(a: ndarray, b: ndarray) -> ndarray:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _as(kind: str, x: ndarray) -> ndarray:
    """Read the bits of an integer as signed or as unsigned."""
    return x.view(f"{kind}{x.dtype.itemsize}")


def _shift_right(kind: str, a: ndarray, b: ndarray) -> ndarray:
    """NumPy, like XLA, shifts every bit out if the count is negative or too large."""
    return np.asarray(_as(kind, a) >> _as(kind, b)).view(a.dtype)


def _leading_zeros(x: ndarray) -> ndarray:
    lengths = np.vectorize(int.bit_length, otypes=[int])(_as("u", x).astype(object))
    return 8 * x.dtype.itemsize - lengths


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which.astype(int), cases, mode="clip")


def _sign(x: ndarray) -> ndarray:
    return np.where(x == 0, x, np.sign(x))


def _each(function: Callable[[float], float]) -> Function:
    return np.vectorize(function, otypes=[float])


def _log_gamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


def _digamma(x: ndarray) -> ndarray:
    from scipy.special import digamma  # It takes a tenth of a second, which few calls need pay.

    return np.where((x <= 0) & (x == np.floor(x)), np.nan, digamma(x.astype(float)))


def _inverse_erf(x: float) -> float:
    if abs(x) < 1e-4:  # where the quantile below would lose digits
        return math.sqrt(math.pi) / 2 * x * (1 + math.pi / 12 * x * x)
    if not abs(x) < 1:
        return x * math.inf if abs(x) == 1 else math.nan
    return math.copysign(statistics.NormalDist().inv_cdf((1 - abs(x)) / 2), x) / math.sqrt(2)


def convert(x: ndarray, dtype: np.dtype[np.generic]) -> ndarray:
    """Change the type. A float that is too large for an integer saturates, and NaN becomes 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    ends = np.iinfo(dtype.name)
    low, high = x <= ends.min, x >= ends.max
    whole = np.where(low | high | np.isnan(x), 0, x).astype(dtype)
    return np.where(low, dtype.type(ends.min), np.where(high, dtype.type(ends.max), whole))


def round_half_away(x: ndarray) -> ndarray:
    """Round to the nearest whole number, with ties away from zero."""
    return np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


EXACT: dict[str, Function] = {
    "abs": np.abs,
    "neg": np.negative,
    "sign": _sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "nextafter": np.nextafter,
    "is_finite": np.isfinite,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": _select,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_logical": functools.partial(_shift_right, "u"),
    "shift_right_arithmetic": functools.partial(_shift_right, "i"),
    "population_count": lambda x: np.bitwise_count(_as("u", x)),
    "clz": _leading_zeros,
}
"""Those that never round."""

ARITHMETIC: dict[str, Function] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "square": np.square,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
}
"""Those that round, but not if the operands and the result are whole numbers."""

ELEMENTARY: dict[str, Function] = {
    **{
        name: getattr(np, name)
        for name in """acos acosh asin asinh atan atan2 atanh cbrt cos cosh exp exp2 expm1 log
        log1p pow sin sinh sqrt tan tanh""".split()  # noqa: SIM905
    },
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "erf": _each(math.erf),
    "erfc": _each(math.erfc),
    "lgamma": _each(_log_gamma),
    "erf_inv": _each(_inverse_erf),
    "digamma": _digamma,
}
"""Those whose versions differ by a few roundings at any argument."""
