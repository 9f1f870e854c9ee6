"""The compiled core: tiles of chains, each taken through many steps while it is in cache.

Randomness depends only on the key, the chain's index and the step's index. Tiles, threads,
devices and chunks therefore change a result by rounding at most.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreflect.core import bits
from jaxreflect.core.host import Array, Tree, float_type
from jaxreflect.core.jaxprs import equations
from jaxreflect.core.numerics import select
from jaxreflect.engine import gathering
from jaxreflect.engine.batching import across_chains
from jaxreflect.engine.batching_rules import store
from jaxreflect.engine.footprint import footprint
from jaxreflect.engine.walk import BLOCK, Clock, Walk

T = TypeVar("T")


class Carry(NamedTuple):
    """All that a chain needs to go on. `error` is what rounding has cost the `totals`."""

    state: Tree
    totals: Tree
    error: Tree


class Burst(NamedTuple):
    """A stretch of steps from `start` through the first `count` of `stops`."""

    start: Clock
    stops: Clock
    count: Array


class Shape(NamedTuple):
    """The static facts of a compiled core.

    Attributes:
        width: Chains per tile.
        recording: Whether to keep a record at each stop.
        unroll: Steps per pass of the inner loop.
        gathers: Whether costly updates run on only the chains that need them.
        longest: An upper bound on the steps between stops. If it is given, the loops have fixed
            lengths and checkpoints, so that reverse-mode differentiation works.
        stepwise: Whether stops are at most a step apart, so that there is no loop between two.
    """

    width: int
    recording: bool
    unroll: int = 1
    gathers: bool = False
    longest: int | None = None
    stepwise: bool = False
    bulky: bool = False


@jax.jit
def _step(walk: Walk, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
    new, tally = walk.step(state, noise, clock)
    new = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, state)
    return new, jax.tree.map(lambda x: jnp.asarray(x, float_type()), tally)


@jax.jit
def _record(walk: Walk, state: Tree, totals: Tree) -> Tree:
    return walk.record(state, totals)


class Needs(NamedTuple):
    """What one chain of a walk asks of the machine.

    Attributes:
        totals: The shapes of its sums.
        record: The shapes of what it keeps at a stop.
        floats: How many numbers it carries from step to step, its noise included.
        footprint: The bytes that it holds at the height of a step or of a record.
        longest_axis: Of any array within a step, such as the rows of a polytope or a data set.
        sparse: Whether a step has an update that would gain from gathering.
    """

    totals: Tree
    record: Tree
    floats: int
    footprint: int
    longest_axis: int
    sparse: bool


def count_floats(tree: Tree) -> int:
    """Return how many numbers a pytree of arrays or shapes holds."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def needs_of(walk: Walk, state: Tree) -> Needs:
    """Trace a walk, given the shapes of one chain's state."""
    leaves, structure = jax.tree.flatten((walk, state))
    types = tuple((np.shape(x), np.result_type(getattr(x, "dtype", x))) for x in leaves)
    return _needs_of(structure, types, float_type())


@functools.lru_cache(maxsize=256)
def _needs_of(structure: Any, types: Any, precision: Any) -> Needs:
    leaves = [jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(t)) for shape, t in types]
    walk, state = jax.tree.unflatten(structure, leaves)
    noise = jax.ShapeDtypeStruct((walk.noise.size,), bool if walk.noise.packed else np.uint32)
    step = _step.trace(walk.optimistic() or walk, state, noise, Clock.at(0))
    (_, totals), program = step.out_info, list(equations(step.jaxpr.jaxpr))
    made = [eqn for eqn in program if eqn.primitive.name != "stop_gradient"]  # as of shared tables
    axes = [n for eqn in made for var in eqn.outvars for n in getattr(var.aval, "shape", ())]
    record = _record.trace(walk, state, totals)
    floats = count_floats((state, totals)) + walk.noise.size
    own = (len(jax.tree.leaves((state, noise, Clock.at(0)))), len(jax.tree.leaves((state, totals))))
    jaxprs = (step.jaxpr.jaxpr, record.jaxpr.jaxpr)
    held = max(footprint(j, len(j.invars) - n) for j, n in zip(jaxprs, own, strict=True))
    sparse = any(map(gathering.is_worthwhile, program))
    return Needs(totals, record.out_info, floats, held, max(axes, default=1), sparse)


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


def _has_nan(state: Tree) -> Array:
    return jnp.isnan(sum(leaf.sum() for leaf in jax.tree.leaves(state)))


def _block(
    key: Array, walk: Walk, chains: Array, shape: Shape, carry: Carry, start: Clock, end: Array
) -> Carry:
    """Take a tile from `start` to the offset `end` of the same block."""
    key, (size, packed) = bits.derive(key, 0, start.block), walk.noise
    if packed:  # split into bytes, so that a step reads a quarter as much from the cache
        shifts = np.arange(0, 32, 8, dtype=np.uint32).reshape(4, 1, 1)
        planes = (store(bits.words(key, chains, size)) >> shifts).astype(np.uint8)

    def step(walk: Walk, offset: Array, state: Tree, sums: Tree) -> tuple[Tree, Tree]:
        if packed:
            place = offset.astype(np.uint32)
            plane = lax.dynamic_index_in_dim(planes, place >> 3, keepdims=False)
            noise = store(plane & (np.uint32(1) << (place & 7)).astype(np.uint8)) != 0
        else:
            noise = store(bits.words(key, chains, size, offset))
        clock = Clock(start.block, offset)
        state, tally = across_chains(
            lambda s, n: _step(walk, s, n, clock),
            state,
            noise,
            gathers=shape.gathers,
        )
        return state, jax.tree.map(jnp.add, sums, tally)

    def take(walk: Walk) -> tuple[Tree, Tree]:
        def steps(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
            offset, now = loop[0], step(walk, loop[0], *loop[1])
            for extra in range(1, shape.unroll):
                now = select(offset + extra < end, step(walk, offset + extra, *now), now)
            return offset + shape.unroll, now

        most = shape.longest and -(-min(BLOCK, shape.longest) // shape.unroll)
        # Kahan summation: the block's sums start from what the totals last lost.
        first = (start.offset, (carry.state, carry.error))
        if shape.stepwise:
            return steps(first)[1]
        return _repeat(lambda loop: loop[0] < end, steps, first, most)[1]

    # In reverse mode, the NaN of a discarded attempt would reach the gradient.
    optimistic = walk.optimistic() if shape.longest is None else None
    state, sums = take(optimistic or walk)
    if optimistic is not None:
        spoilt = across_chains(_has_nan, state)
        state, sums = lax.cond(
            spoilt.any(),
            lambda tried: select(spoilt, take(walk), tried),
            lambda t: t,
            (state, sums),
        )
    totals = jax.tree.map(jnp.add, carry.totals, sums)
    error = jax.tree.map(lambda s, new, old: s - (new - old), sums, totals, carry.totals)
    return Carry(state, totals, error)


def _tile(
    key: Array, walk: Walk, burst: Burst, shape: Shape, chains: Array, carry: Carry
) -> tuple[Carry, Tree]:
    """Take one tile, whose chain axis is last, along a burst."""

    def until(stop: Clock, loop: tuple[Clock, Carry]) -> tuple[tuple[Clock, Carry], Tree]:
        def proceed(loop: tuple[Clock, Carry]) -> Array:
            done = across_chains(walk.finished, loop[1].state)
            return loop[0].before(stop) & (True if done is None else ~done.all())

        def block(loop: tuple[Clock, Carry]) -> tuple[Clock, Carry]:
            now, carry = loop
            end = jnp.where(now.block == stop.block, stop.offset, BLOCK)
            carry = _block(key, walk, chains, shape, carry, now, end)
            return Clock(now.block + end // BLOCK, end % BLOCK), carry

        most = shape.longest and (shape.longest + BLOCK - 2) // BLOCK + 1
        if shape.stepwise:
            _, moved = (jax.checkpoint(block, prevent_cse=False) if most else block)(loop)
            carry = select(loop[0].before(stop), moved, loop[1])
        else:
            _, carry = _repeat(proceed, block, loop, most)
        return (stop, carry), record(carry)

    def record(carry: Carry) -> Tree:
        if not shape.recording:
            return None
        return across_chains(lambda s, t: _record(walk, s, t), carry.state, carry.totals)

    if shape.longest is not None:
        (_, carry), records = lax.scan(
            lambda c, stop: until(stop, c), (burst.start, carry), burst.stops
        )
        return carry, records

    def fill(i: Array, loop: tuple[tuple[Clock, Carry], Tree]) -> tuple[tuple[Clock, Carry], Tree]:
        current, entry = until(jax.tree.map(lambda x: x[i], burst.stops), loop[0])
        write = lax.dynamic_update_index_in_dim
        return current, jax.tree.map(lambda all_, one: write(all_, one, i, 0), loop[1], entry)

    slots = len(burst.stops.block)
    empty = jax.tree.map(
        lambda x: jnp.zeros((slots, *x.shape), x.dtype), jax.eval_shape(record, carry)
    )
    (_, carry), records = lax.fori_loop(0, burst.count, fill, ((burst.start, carry), empty))
    return carry, records


def advance(
    shape: Shape, key: Array, walk: Walk, burst: Burst, first: Array, active: Array, carry: Carry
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
    tiles = len(jax.tree.leaves(carry)[0]) // shape.width

    def run(item: tuple[Array, Carry]) -> tuple[Carry, Tree]:
        offset, carry = item
        chains = first + offset + jnp.arange(shape.width, dtype=np.uint32)
        # A tile of padding takes no steps.
        count = burst.count if active is None else jnp.where(offset < active, burst.count, 0)
        carry = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), carry)
        result = _tile(key, walk, burst._replace(count=count), shape, chains, carry)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    if tiles == 1:
        return run((np.uint32(0), carry))
    offsets = np.uint32(shape.width) * jnp.arange(tiles, dtype=np.uint32)
    tiled = jax.tree.map(lambda x: x.reshape(tiles, shape.width, *x.shape[1:]), carry)
    result = lax.map(run, (offsets, tiled))
    return jax.tree.map(lambda x: x.reshape(tiles * shape.width, *x.shape[2:]), result)
