"""How single JAX primitives act on arrays whose last axis runs over chains.

A rule takes an equation, its operands, and which of them have the chain axis. It returns the
results with the chain axis last, or `None` to leave the equation to `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxreflect.tracing.jaxprs import bind, type_of

Rule = Callable[[JaxprEqn, Sequence[Array], Sequence[bool]], Array | None]

UNROLLED = 16
"""Sums of up to this many terms are written out, since XLA fuses small reductions badly."""

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor
    ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not
    one_minus_square or pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sinh sqrt square stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905


_PI_IN_PARTS = (3.140625, 507 * 2.0**-19, np.pi - 3.140625 - 507 * 2.0**-19)
"""The first two are short enough to be multiplied exactly."""

_SERIES = [(-1) ** (n // 2) / math.factorial(n) for n in range(11)]
"""Of cos x + sin x, for x within π/4 of 0."""


def spread(value: Array, width: int) -> Array:
    """Give a value that all chains share a chain axis."""
    value = jnp.asarray(value)
    return lax.broadcast_in_dim(value, (*value.shape, width), tuple(range(value.ndim)))


def _width(operands: Sequence[Array], flags: Sequence[bool]) -> int:
    return int(operands[list(flags).index(True)].shape[-1])


def _all_batched(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> list[Array]:
    width = _width(operands, flags)
    return [
        x if flag else spread(jnp.asarray(x, type_of(var).dtype), width)
        for x, flag, var in zip(operands, flags, eqn.invars, strict=True)
    ]


def _elementwise(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array:
    shape = (*type_of(eqn.outvars[0]).shape, _width(operands, flags))
    return bind(eqn, *(jnp.broadcast_to(x, shape) for x in _all_batched(eqn, operands, flags)))


def _sinusoid(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array:
    """Take a float32 sine or cosine by a polynomial, where XLA would call libm for each chain.

    The error is two roundings of the result, or beyond |x| = 10⁵ one rounding of `x`.
    """
    (x,) = operands
    if x.dtype != np.float32:
        return bind(eqn, x)
    quarters = jnp.rint(x * np.float32(2 / np.pi))
    for part in _PI_IN_PARTS:
        x -= quarters * (part / 2)
    x = jnp.clip(x, -1, 1)
    even, odd = (
        functools.reduce(lambda total, term: total * (x * x) + term, terms[::-1])
        for terms in (_SERIES[::2], _SERIES[3::2])
    )
    quarters += eqn.primitive.name == "cos"
    quarters -= 4 * jnp.floor(0.25 * quarters)
    size = jnp.where(jnp.abs(quarters - 2) == 1, even, x + x * (x * x) * odd)
    return jnp.where(quarters >= 2, -size, size)


def _along_leading_axis(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array:
    return bind(eqn, *_all_batched(eqn, operands, flags))


def _broadcast(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array:
    (x,), shape = operands, eqn.params["shape"]
    kept = (*eqn.params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), kept)


def _reshape(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array | None:
    if eqn.params["dimensions"] is not None:
        return None
    return operands[0].reshape(*eqn.params["new_sizes"], operands[0].shape[-1])


def _pad(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array | None:
    if flags[1]:
        return None
    return lax.pad(operands[0], operands[1], (*eqn.params["padding_config"], (0, 0, 0)))


def store(x: Array) -> Array:
    """Return `x`, in a way that makes XLA compute it once.

    XLA never copies a division. This divisor is 1, which XLA cannot see but LLVM can, so it costs
    nothing. An `optimization_barrier` would say so directly, but JAX 0.10 drops it before fusion.
    """
    if x.dtype == bool:
        return store(jnp.where(x, np.float32(1), np.float32(-1))) > 0
    return lax.div(x, ((x != 0).astype(np.int32) | 1).astype(x.dtype))


def _fold(combine: Callable[[Array, Array], Array], x: Array, axes: Sequence[int]) -> Array:
    """Reduce by combining slices, in rounds, so that every operation runs along the chains."""
    for axis in sorted(axes, reverse=True):
        leftovers, long = [], x.shape[axis] > UNROLLED
        while (length := x.shape[axis]) > UNROLLED:
            count = min(UNROLLED, math.isqrt(length))
            size = length // count
            parts = [lax.slice_in_dim(x, i * size, (i + 1) * size, axis=axis) for i in range(count)]
            leftovers += [lax.index_in_dim(x, i, axis, False) for i in range(count * size, length)]
            x = store(functools.reduce(combine, parts))
        terms = [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(length)]
        x = functools.reduce(combine, terms + leftovers)
        x = store(x) if long else x
    return x


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sum(x: Array, axes: tuple[int, ...]) -> Array:
    return _fold(lax.add, x, axes)


@_sum.defjvp
def _sum_jvp(
    axes: tuple[int, ...], args: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # In reverse this is one broadcast, where the slices would each be padded and added.
    return _sum(args[0], axes), lax.reduce_sum(tangents[0], axes)


def any_chain(flags: Array) -> Array:
    """Tell whether any flag is set. XLA would split a reduction of over 32 into several kernels."""
    if flags.ndim == 1 and flags.size % 32 == 0 and flags.size <= 32 * UNROLLED:
        flags = functools.reduce(lax.bitwise_or, jnp.split(flags, flags.size // 32))
    return jnp.any(flags)


def _reduction(combine: Callable[[Array, Array], Array]) -> Rule:
    def rule(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array:
        (x,), axes = operands, eqn.params["axes"]
        if x.size == 0 or x.shape[-1] < UNROLLED < x.size // x.shape[-1]:
            return bind(eqn, x)
        return _sum(x, axes) if combine is lax.add else _fold(combine, x, axes)

    return rule


def _cumulative_sum(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array:
    (x,), axis = operands, eqn.params["axis"]
    if not 0 < x.shape[axis] <= UNROLLED:
        return bind(eqn, x)
    order = -1 if eqn.params["reverse"] else 1
    sums = [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis])][::order]
    for i in range(1, len(sums)):
        sums[i] = sums[i - 1] + sums[i]
    return lax.concatenate(sums[::order], axis)


def is_library_product(terms: int, results: int) -> bool:
    """Tell whether a shared matrix times each chain's vector is large enough for a library."""
    return terms > UNROLLED or (terms > 4 and terms * results > UNROLLED**2)


def _dot(eqn: JaxprEqn, operands: Sequence[Array], flags: Sequence[bool]) -> Array | None:
    contracted, batch = eqn.params["dimension_numbers"]
    shapes = [type_of(var).shape for var in eqn.invars]
    result = type_of(eqn.outvars[0])
    terms = math.prod(shapes[0][axis] for axis in contracted[0])
    free = [
        [axis for axis in range(len(shapes[side])) if axis not in (*contracted[side], *batch[side])]
        for side in (0, 1)
    ]
    if terms == 0 or result.dtype == np.bool_:
        return None
    if all(flags):
        if free[0] and free[1] and terms > UNROLLED:
            return None
    elif is_library_product(terms, result.size):
        if flags[0] and free[0]:
            return None
        order = -1 if flags[0] else 1
        (shared, own), contracted, batch = operands[::order], contracted[::order], batch[::order]
        if np.ndim(shared) == 2 and contracted[0] == (0,) and not batch[0]:
            # The fast library takes no transposed matrix. This one is transposed outside the loop.
            shared, contracted = store(jnp.asarray(shared).T), ((1,), contracted[1])
        return bind(eqn, shared, own, dimension_numbers=(contracted, batch))

    # Lay both sides out as (contracted, batch, left free, right free, chains), and multiply.
    sides = []
    for side, x in enumerate(operands):
        x = x if flags[side] else jnp.asarray(x)[..., None]
        x = x.astype(result.dtype).transpose(*contracted[side], *batch[side], *free[side], -1)
        first = len(contracted[0]) + len(batch[0]) + (0 if side else len(free[0]))
        sides.append(lax.expand_dims(x, range(first, first + len(free[1 - side]))))
    if len(contracted[0]) == 1 and terms <= UNROLLED and result.size > 1:
        # Term by term, or XLA may store the whole table of products.
        return functools.reduce(lax.add, map(jnp.multiply, *sides))
    return _sum(sides[0] * sides[1], tuple(range(len(contracted[0]))))


RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(
        ["concatenate", "stack", "unstack", "split", "squeeze", "rev"], _along_leading_axis
    ),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "pad": _pad,
    "sin": _sinusoid,
    "cos": _sinusoid,
    "dot_general": _dot,
    "cumsum": _cumulative_sum,
    "reduce_sum": _reduction(lax.add),
    "reduce_prod": _reduction(lax.mul),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_or": _reduction(lax.bitwise_or),
}
