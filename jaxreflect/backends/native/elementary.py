"""Elementary functions in vector arithmetic, where the C library would take one lane at a time.

Each is a short series after a reduction of its argument, with as many terms as the precision
needs. Rare arguments, and rarely used functions, go to the C library.
"""

import functools
import math
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from jaxreflect.backends.native.code import Code, Index, Variable
from jaxreflect.backends.native.tensors import Memory
from jaxreflect.backends.native.values import FLOAT32, FLOAT64, Type, Value, maximum, minimum, where

_LN2, _LN2_REST = math.log(2), 2.3190468138462996e-17
_PI_REST = math.sin(math.pi)
"""What the float64 constants lack."""

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _code(x: Value) -> Code:
    assert isinstance(x.listing, Code)
    return x.listing


def _terms(x: Value, single: int, double: int) -> int:
    return single if x.dtype == FLOAT32 else double


def from_library(name: str, *arguments: Value) -> Value:
    """Call a function of the C library for each lane."""
    code, dtype = _code(arguments[0]), arguments[0].dtype
    name, width = name + "f" * (dtype == FLOAT32), max(x.width for x in arguments)
    if width == 1:
        return code.call(name, 1, *arguments)
    cells = [Memory.new(code, (), dtype, width) for _ in arguments]
    for cell, x in zip(cells, arguments, strict=True):
        cell.put((), x)
    with code.counting(0, width) as number:
        lanes = [cell.lane(number) for cell in cells]
        result = code.call(name, 1, *(lane.item() for lane in lanes))
        lanes[0].put((Index(),), result)
    return cells[0].item()


def _unless(rare: Value, usual: Value, other: Callable[[], Value]) -> Value:
    """Replace a result in the lanes where a rare thing holds, if there are any."""
    code = _code(usual)
    result = Variable(code, usual.dtype, max(usual.width, rare.width), usual)
    with code.when(code.any(rare), rare=True):
        result.set(where(rare, other(), usual))
    return result.get()


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Sum a series, lowest power first."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@functools.cache
def _fit(function: Callable[[float], float], low: float, high: float, terms: int) -> list[float]:
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(function), terms - 1, (low, high))
    return [float(c) for c in np.polynomial.chebyshev.cheb2poly(series.coef)]


def _fitted(function: Callable[[float], float], low: float, high: float, x: Value, n: int) -> Value:
    """Interpolate a smooth function at `n` Chebyshev points of a range."""
    scaled = x * (2 / (high - low)) - (high + low) / (high - low)
    return _polynomial(scaled, _fit(function, low, high, n))


def _integers(dtype: Type) -> Type:
    return np.dtype(f"i{dtype.itemsize}")


def _less_multiple(x: Value, times: Value, unit: float, rest: float, parts: int) -> Value:
    """Subtract a multiple of `unit + rest`, in parts that are short enough to multiply exactly."""
    bits = _terms(x, 11, 26)
    for i in range(1, parts):
        part = round(unit * 2.0 ** (bits * i - 2)) / 2.0 ** (bits * i - 2)
        x, unit = x - times * part, unit - part
    return x - times * (unit + rest)


def _nearest(x: Value) -> tuple[Value, Value]:
    """Round a number of modest size. Return it as a float, and as an integer."""
    shift = x.like(1.5 * 2.0 ** np.finfo(x.dtype).nmant)
    shifted, integers = x + shift, _integers(x.dtype)
    return shifted - shift, shifted.view(integers) - shift.view(integers)


def _exponential(x: Value) -> tuple[Value, Value]:
    """Return `s` and `p` with exp(x) = 2s(1 + p). A subnormal `s` is zero."""
    info = np.finfo(x.dtype)
    x = minimum(maximum(x, info.minexp * _LN2), (info.maxexp + 0.25) * _LN2)
    times, power = _nearest(x * (1 / _LN2))
    r = _less_multiple(x, times, _LN2, _LN2_REST, 2)
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, _terms(x, 8, 14))])
    return ((power + (info.maxexp - 2)) << info.nmant).view(x.dtype), r * r * series + r


def exp(x: Value) -> Value:
    half, rest = _exponential(x)
    return half * (2 * rest + 2)


def expm1(x: Value) -> Value:
    half, rest = _exponential(x)
    return where(abs(x) < 0.25, rest, 2 * (half * rest + (half - 0.5)))


def _log_of_normal(x: Value) -> Value:
    """Write x as 2ⁿm with m near 1, and take log m = 2 atanh((m - 1) / (m + 1))."""
    integers, shift = _integers(x.dtype), np.finfo(x.dtype).nmant
    power = (x.view(integers) - x.like(0.5**0.5).view(integers)) >> shift
    f = (x.view(integers) - (power << shift)).view(x.dtype) - 1
    s = f / (f + 2)
    series = _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, _terms(x, 5, 11))])
    return power.to(np.dtype(np.int32)).to(x.dtype) * _LN2 + (s * (s * s * series - f) + f)


def log(x: Value) -> Value:
    if x.listing.flushes:
        usual = _log_of_normal(x)
    else:
        info = np.finfo(x.dtype)
        lift = where(x < float(info.tiny), x.like(2.0**info.nmant), 1)
        usual = _log_of_normal(x * lift) - _log_of_normal(lift)
    return where(x > 0, where(x < math.inf, usual, x), where(x.eq(0), x.like(-math.inf), math.nan))


def log1p(x: Value) -> Value:
    u = x + 1
    return log(u) + where(abs(x) < 1, (x - (u - 1)) / u, 0)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def tanh(x: Value) -> Value:
    growth = expm1(2 * minimum(abs(x), 20))
    return (growth / (growth + 2)).intrinsic("copysign", x)


def power(x: Value, y: Value) -> Value:
    if x.dtype == FLOAT64:
        return from_library("pow", x, y)
    usual = exp(y.to(FLOAT64) * log(x.to(FLOAT64))).to(FLOAT32)
    return _unless((x <= 0) | usual.ne(usual), usual, lambda: from_library("pow", x, y))


def _sinusoid(name: str, x: Value) -> Value:
    """Reduce to within π/4 of a quarter turn, so that the extremes are exactly ±1."""
    times, quarters = _nearest(x * (2 / math.pi))
    r = _less_multiple(x, times, math.pi / 2, _PI_REST / 2, 3)
    series = [(-1) ** (n // 2) / math.factorial(n) for n in range(_terms(x, 11, 18))]
    sine = r * (r * r) * _polynomial(r * r, series[3::2]) + r
    quarters = quarters + 1 if name == "cos" else quarters
    size = where((quarters & 1).ne(0), _polynomial(r * r, series[::2]), sine)
    usual = where((quarters & 2).ne(0), -size, size)
    return _unless(abs(x) > _terms(x, 10**4, 10**8), usual, lambda: from_library(name, x))


sin, cos = functools.partial(_sinusoid, "sin"), functools.partial(_sinusoid, "cos")


def _inverse_ratio(w: float) -> float:
    """Return erfinv(x) / x, where w = -log(1 - x²). In this variable it is nearly linear."""
    x = math.sqrt(-math.expm1(-w))
    return -statistics.NormalDist().inv_cdf(0.5 * math.exp(-w) / (1 + x)) / (2**0.5 * x)


def _inverse_ratio_of_root(root: float) -> float:
    return _inverse_ratio(root * root)


def erf_inv(x: Value) -> Value:
    """The change of variable is that of Giles, *Approximating the erfinv function* (2011)."""
    w = -_log_of_normal((1 - x) * (1 + x))
    usual = x * _fitted(_inverse_ratio, 0, 6.25, w, _terms(x, 11, 25))

    def in_tails() -> Value:
        end, terms = _terms(x, 41, 61) / 10, _terms(x, 10, 34)
        tail = x * _fitted(_inverse_ratio_of_root, 2.5, end, w.intrinsic("sqrt"), terms)
        return where(abs(x) < 1, tail, where(abs(x).eq(1), x * math.inf, math.nan))

    return _unless(~(abs(x) < math.sqrt(-math.expm1(-6.25))), usual, in_tails)


def _scaled_tail(t: float) -> float:
    x = 2 / t - 2
    return math.erfc(x) * math.exp(x * x) / t


def erfc(x: Value) -> Value:
    if x.dtype == FLOAT64:
        return from_library("erfc", x)
    size = minimum(abs(x), 10)
    t = 2 / (2 + size)
    tail = exp(-(size * size)) * t * _fitted(_scaled_tail, 1 / 6, 1, t, 11)
    return where(x < 0, 2 - tail, tail)


def erf(x: Value) -> Value:
    if x.dtype == FLOAT64:
        return from_library("erf", x)
    terms = [2 / math.pi**0.5 * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(8)]
    far = (1 - erfc(abs(x))).intrinsic("copysign", x)
    return where(abs(x) < 0.7, x * _polynomial(x * x, terms), far)


def _shifted(x: Value) -> tuple[Value, Value, Value]:
    """Raise a small x to where Stirling's series holds.

    Also return the product of the numbers passed, and its derivative.
    """
    count = _terms(x, 4, 9)
    small, product, slope = x < count, x, x.like(1)
    for i in range(1, count):
        product, slope = product * (x + i), slope * (x + i) + product
    return where(small, x + count, x), where(small, product, 1), where(small, slope, 0)


def _stirling(z: Value, divisor: Callable[[int], int]) -> Value:
    numbers = _BERNOULLI[: _terms(z, 4, 8)]
    return _polynomial(1 / (z * z), [b / divisor(2 * n) for n, b in enumerate(numbers, 1)])


def lgamma(x: Value) -> Value:
    z, product, _ = _shifted(x)
    series = _stirling(z, lambda n: n * (n - 1)) / z + (0.5 * math.log(2 * math.pi) - 0.5)
    usual = (z - 0.5) * (log(z) - 1) - log(product) + series
    return _unless(x < 0, usual, lambda: from_library("lgamma", x))


def digamma(x: Value) -> Value:
    z, product, slope = _shifted(where(x > 0, x, 1 - x))
    usual = log(z) - 0.5 / z - _stirling(z, lambda n: n) / (z * z) - slope / product

    def reflected() -> Value:
        part = x - x.intrinsic("roundeven")
        return where(part.eq(0), math.nan, usual - math.pi / from_library("tan", math.pi * part))

    return _unless(x <= 0, usual, reflected)
