"""Counter-based random bits, with a counter for each chain, and the variates made from them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import float_type, is_traced, namespace
from jaxreflect.core.threefry import threefry
from jaxreflect.core.types import Array, Scalar


def derive(key: Array, stream: int, index: Scalar = 0) -> Array:
    """Return an independent key, for one of the uses that `streams` names."""
    if is_traced(key, index):
        words = threefry(jnp.asarray(key), np.uint32(stream), jnp.asarray(index, np.uint32))
        return jnp.stack(words)
    with np.errstate(over="ignore"):
        return np.stack(threefry(np.asarray(key), np.uint32(stream), np.uint32(index)))


def words(key: Array, chains: Array, size: int, slot: Scalar = 0) -> Array:
    """Return uint32 words of shape `(size, *chains.shape)`, distinct for each chain and slot."""
    xp, pairs = namespace(key, chains, slot), (size + 1) // 2
    counter = xp.arange(pairs, dtype=np.uint32) + xp.asarray(slot, np.uint32) * np.uint32(pairs)
    a, b = threefry(key, chains, counter.reshape(pairs, *[1] * chains.ndim))
    return xp.concatenate([a, b[: size - pairs]])


def uniform(word: Array) -> Array:
    """Map words to (0, 1), symmetrically about one half and never onto an end."""
    return ((word >> np.uint32(9)).astype(np.int32).astype(float_type()) + 0.5) * 2.0**-23


def normal(word: Array) -> Array:
    """Map words to standard normal variates, which stay within ±5.3."""
    return np.sqrt(2).item() * jax.lax.erf_inv(2 * uniform(word) - 1)


def sign(bit: Array) -> Array:
    """Map bits to ±1."""
    one = np.ones((), float_type())
    return jnp.where(bit, one, -one)


def flat(word: Array) -> Array:
    """Map words to uniform variates with mean 0 and variance 1."""
    return np.sqrt(12).item() * (uniform(word) - 0.5)


def three_point(word: Array) -> Array:
    """Map words to ±√3 with probability 1/6 each and else 0: a normal's first five moments."""
    u = uniform(word)
    return np.sqrt(3).item() * ((u > 5 / 6).astype(u.dtype) - (u < 1 / 6).astype(u.dtype))
