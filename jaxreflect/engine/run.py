"""Running a walk: in interruptible legs when eager, and as one computation when traced."""

import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import Array, Tree, float_type, is_eager, is_traced, namespace
from jaxreflect.engine.devices import Layout, tile_width, unrolling
from jaxreflect.engine.loop import Carry, Leg, Shape, advance, output_shapes
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.walk import BLOCK, MAX_STEPS, Clock, Walk
from jaxreflect.errors import Interrupted

_LEG_SECONDS = 0.25
_RECORD_FLOATS = 2**22


class Run(NamedTuple):
    """What a run leaves. Leaves have a leading axis over chains, and are NumPy arrays if eager.

    Attributes:
        state: The last state.
        totals: The sums of the steps' tallies.
        records: Shape `(chains, stops, ...)`.
        steps: The step that was reached.
    """

    state: Tree
    totals: Tree
    records: Tree
    steps: Array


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
        Interrupted: On Ctrl-C, with the `Run` so far.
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
    totals, record = output_shapes(walk, single)
    floats = count_floats((single, totals)) + walk.noise.size
    zeros = jax.tree.map(
        lambda s: np.broadcast_to(np.zeros((), s.dtype), (chains, *s.shape)), totals
    )
    shape = Shape(tile_width(chains, max(floats, 32)), record is not None, unrolling(walk))

    if is_eager(key, walk, state, stops, start):
        layout = Layout.plan(chains, floats)
        room = max(1, _RECORD_FLOATS // (layout.width * 16 * max(1, count_floats(record))))
        records = jax.tree.map(lambda s: np.empty((chains, len(stops), *s.shape), s.dtype), record)
        state = jax.tree.map(lambda x, s: _cast(np.asarray(x), s.dtype), state, single)
        eager = _EagerRun(np.asarray(key), layout.share(walk), layout, first_chain, stops, records)
        shape, slots = shape._replace(width=layout.width), min(slots or len(stops), room, 64)
        return eager.go(
            shape, slots, Carry(state, zeros, zeros), int(start), monitor or Monitor(), name
        )

    if not is_traced(stops, start):
        shape = shape._replace(longest=max(1, int(np.diff(stops, prepend=start).max())))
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
    totals, _ = output_shapes(walk, single)
    zeros = jax.tree.map(lambda s: jnp.zeros((chains + padding, *s.shape), s.dtype), totals)
    carry, records = advance(shape, key, walk, leg, first, None, Carry(state, zeros, zeros))
    return jax.tree.map(lambda x: x[:chains], (carry.state, carry.totals, records))


@functools.lru_cache(maxsize=256)
def _pace(signature: Any) -> list[float]:
    """Return a cell for the seconds per chain and step that a compiled core last took."""
    return []


@dataclasses.dataclass
class _EagerRun:
    """A run in legs of a fraction of a second. Between legs, all chains are at the same step."""

    key: Array
    walk: Walk
    layout: Layout
    first_chain: int
    stops: Array
    records: Tree

    def go(
        self, shape: Shape, slots: int, carry: Carry, step: int, monitor: Monitor, name: str | None
    ) -> Run:
        chains, kept = self.layout.spans[-1][1], 0
        if name and (saved := monitor.recall(name, self._snapshot(carry, 0, 0))) is not None:
            carry, step, kept = saved["carry"], int(saved["step"]), int(saved["kept"])
            self._store((0, chains), 0, kept, saved["records"])
        # One tuple, replaced whole, so that Ctrl-C cannot leave its parts out of step.
        now: tuple[list[Carry] | Carry, int, int] = (carry, step, kept)
        leaves, structure = jax.tree.flatten((self.walk, jax.tree.map(lambda x: x[0], carry)))
        sizes = tuple(map(np.shape, leaves))
        pace = _pace((structure, sizes, shape, slots, self.layout.size, float_type()))

        def snapshot() -> dict[str, Tree]:
            return self._snapshot(self._whole(now[0]), *now[1:])

        try:
            while now[2] < len(self.stops):
                batches, step, kept = now
                budget = int(min(_LEG_SECONDS / (pace[0] * chains), 2**30)) if pace else 1
                ends, reached = self._next_leg(step, kept, self.layout.agree(budget), slots)
                leg = Leg(Clock.at(step), Clock.at(np.resize(ends, slots)), np.int32(len(ends)))
                batches, seconds = self._take(shape, leg, batches, kept, reached, first=not pace)
                now = (batches, int(ends[-1]), kept + reached)
                work = max(1, now[1] - step) * chains
                pace[:] = [max(seconds / work, pace[0] / 16 if pace else 0, 1e-12)]
                monitor.advance((now[1] - step) * chains, seconds)
                if name and self.layout.agree(int(monitor.is_due())):
                    monitor.keep(name, snapshot(), flush=True)
            if name and monitor.saves:
                monitor.keep(name, snapshot())
        except KeyboardInterrupt:
            state = snapshot()
            if name:
                monitor.keep(name, state, flush=True)
            so_far = Run(state["carry"].state, state["carry"].totals, state["records"], now[1])
            raise Interrupted(so_far) from None
        carry = self._whole(now[0], errors=False)
        return Run(carry.state, carry.totals, self.records, now[1])

    def _next_leg(self, step: int, kept: int, budget: int, slots: int) -> tuple[Array, int]:
        """Return where the next leg pauses, and how many of those pauses are real stops.

        A leg ends at a stop or between blocks, where sums are flushed in any case.
        """
        upcoming = self.stops[kept : kept + slots]
        end = -(-(step + max(budget, 1)) // BLOCK) * BLOCK
        if upcoming[0] > end:
            return np.array([end]), 0
        reached = max(1, int(np.sum(upcoming <= step + budget)))
        return upcoming[:reached], reached

    def _take(
        self,
        shape: Shape,
        leg: Leg,
        batches: list[Carry] | Carry,
        kept: int,
        reached: int,
        *,
        first: bool,
    ) -> tuple[list[Carry], float]:
        """Take every batch along a leg. Return the new batches, and the seconds it took."""
        core, spans = self.layout.core(shape), self.layout.spans

        def call(i: int, leg: Leg) -> tuple[Carry, Tree]:
            low, high = spans[i]
            carry = (
                batches[i] if isinstance(batches, list) else self.layout.scatter(batches, spans[i])
            )
            index, active = np.uint32(self.first_chain + low), np.uint32(high - low)
            return jax.block_until_ready(core(self.key, self.walk, leg, index, active, carry))

        def work(i: int) -> Carry:
            carry, records = call(i, leg)
            if reached:
                self._store(spans[i], kept, reached, self.layout.gather(records, spans[i]))
            return carry

        if first:  # compile once, and off the clock
            self.layout.map(lambda i: call(i, leg._replace(count=np.int32(0))), [0])
        began = time.perf_counter()
        return self.layout.map(work, range(len(spans))), time.perf_counter() - began

    def _store(self, span: tuple[int, int], first: int, count: int, records: Tree) -> None:
        for whole, part in zip(*map(jax.tree.leaves, (self.records, records)), strict=True):
            whole[slice(*span), first : first + count] = part[:, :count]

    def _whole(self, batches: list[Carry] | Carry, errors: bool = True) -> Carry:
        if not isinstance(batches, list):
            return batches
        batches = batches if errors else [batch._replace(error=None) for batch in batches]
        parts = map(self.layout.gather, batches, self.layout.spans)
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    def _snapshot(self, carry: Carry, step: int, kept: int) -> dict[str, Tree]:
        records = jax.tree.map(lambda x: x[:, :kept], self.records)
        return {"carry": carry, "step": np.int64(step), "kept": np.int64(kept), "records": records}
