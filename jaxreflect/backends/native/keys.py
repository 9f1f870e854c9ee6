"""The rules for `jax.random` with its default generator, Threefry-2x32.

A key is held as one 64-bit number, with its first word in the low half. So the rules that
rearrange arrays serve for arrays of keys too.
"""

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxreflect.backends.native.arithmetic import pointwise
from jaxreflect.backends.native.code import Index
from jaxreflect.backends.native.layout import Rule, spread
from jaxreflect.backends.native.passes import Scope
from jaxreflect.backends.native.tensors import Formula, Place, Tensor, flat_index
from jaxreflect.backends.native.values import Unsupported, Value, where
from jaxreflect.tracing.jaxprs import KEY_BITS, plain_type

_WORD = np.dtype(np.uint32)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_EFFORT = 100


def _halves(x: Value) -> tuple[Value, Value]:
    return x.to(_WORD), (x >> 32).to(_WORD)


def _joined(low: Value, high: Value) -> Value:
    return low.to(KEY_BITS) | (high.to(KEY_BITS) << 32)


def _threefry(key: Value, counter: Value) -> tuple[Value, Value]:
    """Encrypt a counter whose first word is zero."""
    first, second = _halves(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    a, b = first, second + counter.to(_WORD)
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b


def _wrap(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    words = scope.for_one(operands[0])

    def entry(place: Place) -> Value:
        return _joined(*(words.at((*place, Index(i))) for i in (0, 1)))

    return [Formula(words.shape[:-1], KEY_BITS, [words], entry, effort=1)]


def _unwrap(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    keys = scope.for_many(operands[0])

    def entry(place: Place) -> Value:
        return where(place[-1].value(scope.code).eq(0), *_halves(keys.at(place[:-1])))

    return [Formula((*keys.shape, 2), _WORD, [keys], entry, effort=1)]


def _seed(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    def key(seed: Value) -> Value:
        high = (seed >> 32).to(_WORD) if seed.dtype.itemsize == 8 else scope.code.constant(0, _WORD)
        return _joined(high, seed.to(_WORD))

    return [pointwise(key, KEY_BITS, *operands)]


def _fold_in(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    shape = plain_type(eqn.outvars[0]).shape
    with scope.keeping(operands):
        keys, data = (spread(scope, x, shape, range(len(x.shape))) for x in operands)
    return [pointwise(lambda *x: _joined(*_threefry(*x)), KEY_BITS, keys, data, effort=_EFFORT)]


def _draw(scope: Scope, eqn: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    """Make new keys or random bits. Each entry encrypts its own place among those of its key."""
    if not jax.threefry_partitionable.value or eqn.params.get("num_streams", 1) != 1:
        raise Unsupported("this layout of random bits")
    keys, result = scope.for_many(operands[0]), plain_type(eqn.outvars[0])
    rank = len(keys.shape)

    def entry(place: Place) -> Value:
        counter = flat_index(result.shape[rank:], place[rank:], Index()).value(scope.code)
        a, b = _threefry(keys.at(place[:rank]), counter)
        if eqn.primitive.name == "random_split":
            return _joined(a, b)
        return _joined(b, a) if result.dtype.itemsize == 8 else (a ^ b).to(result.dtype)

    return [Formula(result.shape, result.dtype, [keys], entry, _EFFORT)]


RULES: dict[str, Rule] = {
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_seed": _seed,
    "random_fold_in": _fold_in,
    "random_split": _draw,
    "random_bits": _draw,
    "random_clone": lambda _, __, operands: operands,
}
