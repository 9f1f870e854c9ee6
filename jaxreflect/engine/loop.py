"""The compiled core: chains taken through many steps while they are in cache.

`until` is written for one chain, which the native back end takes, and for a tile, which XLA does.

Randomness depends only on the key, the chain's index and the step's index. Tiles, threads,
devices and chunks therefore change a result by rounding at most.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreflect.backends.xla.batching import across_chains
from jaxreflect.backends.xla.batching_rules import store
from jaxreflect.core import bits, streams
from jaxreflect.core.host import float_type
from jaxreflect.core.numerics import jaxreflect_any_chain, select
from jaxreflect.core.types import Array, Scalar, Tree
from jaxreflect.engine.walk import BLOCK, Clock, Walk

T = TypeVar("T")


class Carry(NamedTuple):
    """All that a chain needs to go on. `error` is what rounding has cost the `totals`."""

    state: Tree
    totals: Tree
    error: Tree


class Burst(NamedTuple):
    """A stretch of steps from `start` through the first `used` of `stops`."""

    start: Clock
    stops: Clock
    used: Scalar


class Shape(NamedTuple):
    """The static facts of a compiled core.

    Attributes:
        width: Chains per tile, or `None` for one chain with no axis over chains.
        recording: Whether to keep a record at each stop.
        unroll: Steps per pass of the inner loop.
        longest: An upper bound on the steps between stops. If it is given, the loops have fixed
            lengths and checkpoints, so that reverse-mode differentiation works.
        stepwise: Whether stops are at most a step apart, so that there is no loop between two.
    """

    width: int | None
    recording: bool
    unroll: int = 1
    longest: int | None = None
    stepwise: bool = False

    def across(self, function: Callable[..., Tree], *args: Tree) -> Tree:
        """Apply a function of one chain to all."""
        return function(*args) if self.width is None else across_chains(function, *args)

    def stored(self, noise: jax.Array) -> jax.Array:
        """Keep XLA from making a tile's noise again for each reader."""
        return noise if self.width is None else store(noise)

    def bit_reader(self, words: jax.Array) -> Callable[[Array], jax.Array]:
        """Return a function that gives one bit of each word. XLA reads bytes thrice as fast."""
        if self.width is None:
            return lambda place: (words << (~place & 31)).view(np.int32) < 0
        planes = (words >> np.arange(0, 32, 8, dtype=np.uint32).reshape(4, 1, 1)).astype(np.uint8)

        def read(place: Array) -> jax.Array:
            plane = lax.dynamic_index_in_dim(planes, place >> 3, keepdims=False)
            return store(plane & (np.uint32(1) << (place & 7)).astype(np.uint8)) != 0

        return read


@jax.jit
def one_step(walk: Walk, state: Tree, noise: jax.Array, clock: Clock) -> tuple[Tree, Tree]:
    """Take a step that keeps the state's types. Everyone who needs it shares its trace."""
    new, tally = walk.step(state, noise, clock)
    new = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, state)
    return new, jax.tree.map(lambda x: jnp.asarray(x, float_type()), tally)


@jax.jit
def one_record(walk: Walk, state: Tree, totals: Tree) -> Tree:
    """Return what one chain keeps at a stop."""
    return walk.record(state, totals)


def _repeat(proceed: Callable[[T], Array], body: Callable[[T], T], carry: T, most: int | None) -> T:
    """Loop while `proceed`. Given `most` passes, store only about their square root in reverse."""
    if most is None:
        return lax.while_loop(proceed, body, carry)
    if most > 2 * BLOCK:
        inner = math.isqrt(most - 1) + 1
        return _repeat(
            proceed, lambda c: _repeat(proceed, body, c, inner), carry, -(-most // inner)
        )
    guarded = jax.checkpoint(
        lambda c: lax.cond(proceed(c), body, lambda c: c, c), prevent_cse=False
    )
    return lax.scan(lambda c, _: (guarded(c), None), carry, length=most)[0]


def _block(
    key: Array, walk: Walk, chains: Array, shape: Shape, carry: Carry, start: Clock, end: Array
) -> Carry:
    """Go from `start` to the offset `end` of the same block."""
    key, (size, packed) = bits.derive(key, streams.BLOCKS, start.block), walk.noise

    def words(slot: Scalar) -> jax.Array:
        return shape.stored(jnp.asarray(bits.words(key, chains, size, slot)))

    signs = shape.bit_reader(words(0)) if packed else None

    def step(offset: Array, state: Tree, sums: Tree) -> tuple[Tree, Tree]:
        noise = words(offset) if signs is None else signs(offset.astype(np.uint32))
        clock = Clock(start.block, offset)
        state, tally = shape.across(lambda s, n: one_step(walk, s, n, clock), state, noise)
        return state, jax.tree.map(jnp.add, sums, tally)

    def steps(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        offset, now = loop[0], step(loop[0], *loop[1])
        for extra in range(1, shape.unroll):
            now = select(offset + extra < end, step(offset + extra, *now), now)
        return offset + shape.unroll, now

    most = shape.longest and -(-min(BLOCK, shape.longest) // shape.unroll)
    # Kahan summation: the block's sums start from what the totals last lost.
    first = (start.offset, (carry.state, carry.error))
    last = steps(first) if shape.stepwise else _repeat(lambda at: at[0] < end, steps, first, most)
    state, sums = last[1]
    totals = jax.tree.map(jnp.add, carry.totals, sums)
    error = jax.tree.map(lambda s, new, old: s - (new - old), sums, totals, carry.totals)
    return Carry(state, totals, error)


def _record(shape: Shape, walk: Walk, carry: Carry) -> Tree:
    if not shape.recording:
        return None
    return shape.across(lambda s, t: one_record(walk, s, t), carry.state, carry.totals)


def until(
    shape: Shape, key: Array, walk: Walk, start: Clock, stop: Clock, chains: Array, carry: Carry
) -> tuple[Carry, Tree]:
    """Take chains with these indices to a stop, and make their record. Any chain axis is last."""

    def proceed(loop: tuple[Clock, Carry]) -> Array:
        done = shape.across(walk.finished, loop[1].state)
        return loop[0].before(stop) & (True if done is None else jaxreflect_any_chain(~done.all()))

    def block(loop: tuple[Clock, Carry]) -> tuple[Clock, Carry]:
        now, carry = loop
        within = now.block == stop.block
        end = lax.select(within, stop.offset, np.int32(BLOCK))
        after = Clock(now.block + ~within, lax.select(within, stop.offset, np.int32(0)))
        return after, _block(key, walk, chains, shape, carry, now, end)

    most = shape.longest and (shape.longest + BLOCK - 2) // BLOCK + 1
    if shape.stepwise:
        _, moved = (jax.checkpoint(block, prevent_cse=False) if most else block)((start, carry))
        carry = select(start.before(stop), moved, carry)
    else:
        _, carry = _repeat(proceed, block, (start, carry), most)
    return carry, _record(shape, walk, carry)


def _tile(
    key: Array, walk: Walk, burst: Burst, shape: Shape, chains: Array, carry: Carry
) -> tuple[Carry, Tree]:
    """Take one tile along a burst."""

    def leg(loop: tuple[Clock, Carry], stop: Clock) -> tuple[tuple[Clock, Carry], Tree]:
        carry, record = until(shape, key, walk, loop[0], stop, chains, loop[1])
        return (stop, carry), record

    if shape.longest is not None:
        (_, carry), records = lax.scan(leg, (burst.start, carry), burst.stops)
        return carry, records

    def fill(i: Array, loop: tuple[tuple[Clock, Carry], Tree]) -> tuple[tuple[Clock, Carry], Tree]:
        current, entry = leg(loop[0], jax.tree.map(lambda x: x[i], burst.stops))
        write = lax.dynamic_update_index_in_dim
        return current, jax.tree.map(lambda all_, one: write(all_, one, i, 0), loop[1], entry)

    slots = len(burst.stops.block)
    kept = jax.eval_shape(lambda carry: _record(shape, walk, carry), carry)
    empty = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), kept)
    (_, carry), records = lax.fori_loop(0, burst.used, fill, ((burst.start, carry), empty))
    return carry, records


def advance(
    shape: Shape,
    key: Array,
    walk: Walk,
    burst: Burst,
    first: Array,
    active: Array | None,
    carry: Carry,
) -> tuple[Carry, Tree]:
    """Take a batch of chains along a burst.

    Args:
        shape: The static facts.
        key: Two uint32 words.
        walk: What to run.
        burst: Which steps to take.
        first: The index of the batch's first chain, as uint32.
        active: How many of the chains are real, if whole tiles may be padding.
        carry: With a leading axis over chains, of a length that `shape.width` divides.

    Returns:
        The new carry, and records of shape `(chains, stops, ...)`.
    """
    width = shape.width or 1
    tiles = len(jax.tree.leaves(carry)[0]) // width

    def run(item: tuple[Scalar, Carry]) -> tuple[Carry, Tree]:
        offset, carry = item
        chains = first + offset + jnp.arange(width, dtype=np.uint32)
        # A tile of padding takes no steps.
        count = burst.used if active is None else jnp.where(offset < active, burst.used, 0)
        carry = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), carry)
        result = _tile(key, walk, burst._replace(used=count), shape, chains, carry)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    if tiles == 1:
        return run((np.uint32(0), carry))
    offsets = np.uint32(width) * jnp.arange(tiles, dtype=np.uint32)
    tiled = jax.tree.map(lambda x: x.reshape(tiles, width, *x.shape[1:]), carry)
    result = lax.map(run, (offsets, tiled))
    return jax.tree.map(lambda x: x.reshape(tiles * width, *x.shape[2:]), result)
