"""NumPy's versions of the primitives of `jax.random`, on Threefry keys held as 64-bit numbers."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from jaxreflect.backends.reference.arrays import Rule
from jaxreflect.core.threefry import threefry
from jaxreflect.tracing.jaxprs import KEY_BITS


def _wrap(words: ndarray) -> ndarray:
    return np.ascontiguousarray(words, np.uint32).view(KEY_BITS)[..., 0]


def _unwrap(keys: ndarray) -> ndarray:
    return keys[..., None].copy().view(np.uint32)


def _encrypted(keys: ndarray, counters: ndarray) -> ndarray:
    words = np.moveaxis(_unwrap(keys), -1, 0)
    return np.stack(threefry(words, np.uint32(0), counters.astype(np.uint32)), axis=-1)


def _streams(keys: ndarray, shape: Sequence[int]) -> ndarray:
    counters = np.arange(math.prod(shape)).reshape(shape)
    return _encrypted(keys.reshape(keys.shape + (1,) * len(shape)), counters)


def _bits(keys: ndarray, *, shape: Sequence[int], bit_width: int) -> ndarray:
    words = _streams(keys, shape)
    return _wrap(words[..., ::-1]) if bit_width == 64 else words[..., 0] ^ words[..., 1]


def _seed(seeds: ndarray) -> ndarray:
    high = seeds >> 32 if seeds.dtype.itemsize == 8 else np.zeros_like(seeds)
    return _wrap(np.stack([high, seeds], axis=-1).astype(np.uint32))


RULES: dict[str, Rule] = {
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_seed": _seed,
    "random_fold_in": lambda keys, data: _wrap(_encrypted(keys, data)),
    "random_split": lambda keys, shape: _wrap(_streams(keys, shape)),
    "random_bits": _bits,
    "random_clone": lambda keys: keys,
}
