"""Running a walk: in interruptible bursts when eager, and as one computation when traced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.native.kernel import aligned
from jaxreflect.backends.xla.lapack import without_deadlock
from jaxreflect.core import checks
from jaxreflect.core.host import is_eager, is_traced, namespace
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.bursts import EagerRun
from jaxreflect.engine.derivatives import run_checked
from jaxreflect.engine.devices import shape_of, traced_width
from jaxreflect.engine.loop import Burst, Carry, Shape, advance
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.native import Vectors
from jaxreflect.engine.needs import needs_of
from jaxreflect.engine.walk import MAX_STEPS, Clock, Run, Walk
from jaxreflect.engine.xla import Tiles


def run(
    key: Array,
    walk: Walk,
    state: Tree,
    stops: Array | list[int],
    *,
    start: Array | int = 0,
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

    if is_eager(key, walk, state, stops, start):
        own, stops = range(first_chain, first_chain + chains), np.asarray(stops)
        records = jax.tree.map(
            lambda s: aligned((chains, len(stops), *s.shape), s.dtype), needs.record
        )
        zeros = jax.tree.map(
            lambda s: np.broadcast_to(np.zeros((), s.dtype), (chains, *s.shape)), needs.totals
        )
        state = jax.tree.map(lambda x, s: _cast(np.asarray(x), s.dtype), state, single)
        carry = Carry(state, zeros, zeros)
        driver = Vectors.plan(key, walk, needs, own, carry, int(start)) or Tiles(
            key, walk, needs, own, np.diff(stops, prepend=start), slots or len(stops)
        )
        return EagerRun(driver, stops, records).go(carry, int(start), monitor or Monitor(), name)

    gaps = None if is_traced(stops, start) else np.diff(stops, prepend=start)
    shape = shape_of(walk, needs, traced_width(chains, needs), gaps, gaps is not None)
    burst = Burst(Clock.at(start), Clock.at(stops), len(stops))
    state, totals, records = run_checked(
        functools.partial(_traced, shape),
        walk,
        state,
        stops[-1],
        key,
        burst,
        np.uint32(first_chain),
    )
    return Run(state, totals, records, stops[-1])


def _cast(x: np.ndarray, dtype: np.dtype[np.generic]) -> Array:
    """Change the type, without copying out a state that all chains share."""
    shared = x.strides[0] == 0
    return np.broadcast_to(x[:1].astype(dtype), x.shape) if shared else x.astype(dtype, copy=False)


@functools.partial(jax.jit, static_argnums=0)
def _traced(shape: Shape, walk: Walk, state: Tree, key: Array, burst: Burst, first: Array) -> Tree:
    chains = len(jax.tree.leaves(state)[0])
    padding = -chains % (shape.width or 1)
    state = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:].repeat(padding, 0)]), state)
    single = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), state)
    totals = needs_of(walk, single).totals
    zeros = jax.tree.map(lambda s: jnp.zeros((chains + padding, *s.shape), s.dtype), totals)
    loop = without_deadlock(functools.partial(advance, shape))
    carry, records = loop(key, walk, burst, first, None, Carry(state, zeros, zeros))
    return jax.tree.map(lambda x: x[:chains], (carry.state, carry.totals, records))
