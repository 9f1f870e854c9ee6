"""Running a walk: in interruptible legs when eager, and as one computation when traced."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import Array, Tree, is_eager, is_traced, namespace
from jaxreflect.engine.devices import (
    TILES_PER_BATCH,
    Layout,
    cached_width,
    on_cpu,
    tile_width,
    unrolling,
)
from jaxreflect.engine.legs import EagerRun
from jaxreflect.engine.loop import Carry, Leg, Shape, advance, needs_of
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.walk import MAX_STEPS, Clock, Run, Walk

_RECORD_FLOATS = 2**22
_MOST_SLOTS = 128


def count_floats(tree: Tree) -> int:
    """Return how many numbers a pytree of arrays or shapes holds."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def run(
    key: Array,
    walk: Walk,
    state: Tree,
    stops: Array,
    *,
    start: Array = 0,
    first_chain: int = 0,
    slots: int | None = None,
    monitor: Monitor | None = None,
    name: str | None = None,
) -> Run:
    """Take chains from step `start` to the last of `stops`, keeping a record at each stop.

    Args:
        key: Two uint32 words.
        walk: What to run.
        state: With a leading axis over chains.
        stops: Step counts, in order.
        start: The step that `state` is at.
        first_chain: The index of the first chain, which selects its random stream.
        slots: The stops per call, for runs of different lengths that should share one compilation.
        monitor: Is told of progress.
        name: What the monitor's checkpoint calls this run. With no name it is not saved.

    Raises:
        Halted: On Ctrl-C, with the `Run` so far.
    """
    stops = namespace(stops).asarray(stops)
    chains = len(jax.tree.leaves(state)[0])
    if first_chain + chains > checks.MAX_CHAINS:
        raise ValueError(f"one key has {checks.MAX_CHAINS:,} random streams; use fewer chains")
    if not is_traced(stops) and stops[-1] > MAX_STEPS:
        raise ValueError(
            f"the run would take {stops[-1]:.3g} steps, and the limit is {MAX_STEPS:.3g}; "
            "raise step_size or shorten the run"
        )
    single = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)), state
    )
    needs = needs_of(walk, single)
    floats = count_floats((single, needs.totals)) + walk.noise.size
    recording, gathers = needs.record is not None, needs.sparse and on_cpu()

    if is_eager(key, walk, state, stops, start):
        layout = Layout.plan(chains, floats, cached_width(floats, needs.longest_axis, gathers))
        shape = Shape(layout.width, recording, unrolling(walk), gathers)
        per_slot = layout.width * TILES_PER_BATCH * max(1, count_floats(needs.record))
        slots = min(slots or len(stops), max(1, _RECORD_FLOATS // per_slot), _MOST_SLOTS)
        records = jax.tree.map(
            lambda s: np.empty((chains, len(stops), *s.shape), s.dtype), needs.record
        )
        zeros = jax.tree.map(
            lambda s: np.broadcast_to(np.zeros((), s.dtype), (chains, *s.shape)), needs.totals
        )
        state = jax.tree.map(lambda x, s: _cast(np.asarray(x), s.dtype), state, single)
        key, walk = np.asarray(key), layout.share(walk)
        eager = EagerRun(key, walk, layout, shape, first_chain, stops, slots, records)
        return eager.go(Carry(state, zeros, zeros), int(start), monitor or Monitor(), name)

    longest = None if is_traced(stops, start) else max(1, int(np.diff(stops, prepend=start).max()))
    gathers = gathers and longest is None
    # In a user's computation our compiler options do not hold, and XLA splits up wider tiles.
    width = tile_width(chains, min(cached_width(floats, needs.longest_axis, gathers), 512))
    shape = Shape(width, recording, unrolling(walk), gathers, longest)
    leg = Leg(Clock.at(start), Clock.at(stops), len(stops))
    state, totals, records = _traced(shape, key, walk, leg, np.uint32(first_chain), state)
    return Run(state, totals, records, stops[-1])


def _cast(x: Array, dtype: Any) -> Array:
    """Change the type, without copying out a state that all chains share."""
    shared = x.strides[0] == 0
    return np.broadcast_to(x[:1].astype(dtype), x.shape) if shared else x.astype(dtype, copy=False)


@functools.partial(jax.jit, static_argnums=0)
def _traced(shape: Shape, key: Array, walk: Walk, leg: Leg, first: Array, state: Tree) -> Tree:
    chains = len(jax.tree.leaves(state)[0])
    padding = -chains % shape.width
    state = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:].repeat(padding, 0)]), state)
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), state)
    totals = needs_of(walk, single).totals
    zeros = jax.tree.map(lambda s: jnp.zeros((chains + padding, *s.shape), s.dtype), totals)
    carry, records = advance(shape, key, walk, leg, first, None, Carry(state, zeros, zeros))
    return jax.tree.map(lambda x: x[:chains], (carry.state, carry.totals, records))
