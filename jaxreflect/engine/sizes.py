"""How many chains, and how many of their records, fit a cache or a memory."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxreflect.backends.xla.lapack import without_deadlock
from jaxreflect.core import checks
from jaxreflect.core.host import float_type
from jaxreflect.core.types import Tree
from jaxreflect.engine.needs import Needs
from jaxreflect.tracing.footprint import footprint

T = TypeVar("T")

_CACHED_WIDTHS = ((16, 2048), (32, 1024), (64, 256), (1024, 128), (math.inf, 32))
"""Chains per tile, by the numbers that each holds."""

_CACHE_FLOATS = 2**19
_FILLING_CHAINS = 2**14
"""About one for each core of a large GPU, which shares out a chain's coordinates and data too."""

_TILE_SHARE = 1 / 4
"""Of the memory, for the tiles that run at once. XLA may hold more than their footprint."""

_RESULT_SHARE = 1 / 8
"""Of the memory, for a result of the default size, which is copied as it is gathered."""

_RECORD_SHARE = 1 / 32
"""Of an accelerator's memory, for the records of one call. Several copies exist at a time."""

_MOST_RECORD_FLOATS = 2**26


def _power_below(value: float) -> int:
    """Return the largest power of two that is no greater, from 1 to what an int32 holds."""
    return 1 << max(1, int(min(value, 2**30))).bit_length() - 1


def _floats_in(share: float) -> float:
    return share * checks.memory_limit() / float_type().itemsize


def filling_chains(floats: int) -> int:
    """Return the chains that fill an accelerator, if the memory holds `floats` numbers of each."""
    return min(_FILLING_CHAINS, _power_below(_floats_in(_RESULT_SHARE) / max(1, floats)))


def record_room() -> int:
    """Return how many numbers the records of one call may take on an accelerator."""
    return int(min(_MOST_RECORD_FLOATS, _floats_in(_RECORD_SHARE)))


def fitting_width(bytes_each: int, tiles: int = 1) -> int:
    """Return the most chains per tile with which that many tiles fit one memory."""
    return _power_below(_TILE_SHARE * checks.memory_limit() / (tiles * bytes_each))


def cached_width(needs: Needs) -> int:
    """Return the chains that fit a CPU's cache."""
    width = next(width for most, width in _CACHED_WIDTHS if needs.floats <= most)
    return min(width, _power_below(max(_CACHE_FLOATS // needs.longest_axis, 128)))


def map_chains(function: Callable[..., T], *args: Tree) -> T:
    """Map a function over the leading axis like `vmap`, in tiles if the memory needs that."""
    chains = len(jax.tree.leaves(args)[0])
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.typeof(x).dtype), args)
    width = fitting_width(footprint(jax.make_jaxpr(function)(*single).jaxpr, 0))
    if chains <= width:
        return without_deadlock(jax.vmap(function))(*args)
    in_tiles = functools.partial(jax.lax.map, lambda one: function(*one), batch_size=width)
    return without_deadlock(in_tiles)(args)
