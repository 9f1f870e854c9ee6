"""An eager run: bursts of a fraction of a second, between which the host watches and saves."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreflect.core.host import Array, Tree, float_type
from jaxreflect.engine.devices import Layout
from jaxreflect.engine.loop import Burst, Carry, Shape
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.walk import BLOCK, Clock, Run, Walk

_BURST_SECONDS = 0.25
_HANDOVER_SECONDS = 0.0015
"""Less work than this is done sooner by one thread."""


class _Place(NamedTuple):
    """Where a run is. It is replaced whole, so that Ctrl-C cannot leave its parts out of step.

    Attributes:
        carry: Of all chains on the host, or a list of one for each batch on the devices.
        step: That every chain has reached.
        kept: How many stops have their records.
    """

    carry: Carry | list[Carry]
    step: int
    kept: int


class _Call(NamedTuple):
    """One call of the compiled core, which fills the records from `first` up to `last`."""

    burst: Burst
    first: int
    last: int


@functools.lru_cache(maxsize=256)
def _pace(signature: Any) -> list[float]:
    """Return a cell for the seconds per chain and step that a compiled core last took."""
    return []


@dataclasses.dataclass
class EagerRun:
    """Fills `records`, of shape `(chains, stops, ...)`, with up to `slots` stops a call."""

    key: Array
    walk: Walk
    layout: Layout
    shape: Shape
    first_chain: int
    stops: Array
    slots: int
    records: Tree

    def go(self, carry: Carry, step: int, monitor: Monitor, name: str | None) -> Run:
        """Run to the last stop, from the checkpoint's entry `name` if it has one."""
        chains, now = self.layout.spans[-1][1], _Place(carry, step, 0)
        if name and (saved := monitor.recall(name, self._snapshot(now))) is not None:
            now = _Place(saved["carry"], int(saved["step"]), int(saved["kept"]))
            self._store((0, chains), 0, now.kept, saved["records"])
        leaves, structure = jax.tree.flatten((self.walk, jax.tree.map(lambda x: x[0], carry)))
        sizes = tuple(map(np.shape, leaves))
        pace = _pace((structure, sizes, self.shape, self.slots, self.layout.size, float_type()))
        try:
            while now.kept < len(self.stops):
                budget = int(min(_BURST_SECONDS / (pace[0] * chains), 2**30)) if pace else 1
                calls, end = self._plan(now, self.layout.agree(budget))
                if not pace:  # compile once, and off the clock
                    idle = _Call(calls[0].burst._replace(count=np.int32(0)), 0, 0)
                    self._take([idle], now.carry, 0)
                work, began = (end - now.step) * chains, time.perf_counter()
                batches = self.layout.map(
                    functools.partial(self._take, calls, now.carry),
                    alone=bool(pace) and pace[0] * work < _HANDOVER_SECONDS,
                )
                now, seconds = _Place(batches, end, calls[-1].last), time.perf_counter() - began
                pace[:] = [max(seconds / max(work, chains), pace[0] / 16 if pace else 0, 1e-12)]
                monitor.advance(work, seconds)
                if name and self.layout.agree(int(monitor.is_due())):
                    monitor.keep(name, self._snapshot(now), flush=True)
            if name and monitor.saves:
                monitor.keep(name, self._snapshot(now))
        except KeyboardInterrupt:
            saved = self._snapshot(now)
            if name:
                monitor.keep(name, saved, flush=True)
            carry = saved["carry"]
            raise Halted(Run(carry.state, carry.totals, saved["records"], now.step)) from None
        carry = self._whole(now.carry, errors=False)
        return Run(carry.state, carry.totals, self.records, now.step)

    def _plan(self, now: _Place, budget: int) -> tuple[list[_Call], int]:
        """Return the calls of a burst of about `budget` steps, and the step at which it ends.

        A burst ends at a stop or between blocks, where sums are flushed in any case.
        """

        def burst(start: int, ends: Array) -> Burst:
            return Burst(
                Clock.at(start), Clock.at(np.resize(ends, self.slots)), np.int32(len(ends))
            )

        end = -(-(now.step + max(budget, 1)) // BLOCK) * BLOCK
        if self.stops[now.kept] > end:
            return [_Call(burst(now.step, [end]), now.kept, now.kept)], end
        # A call is dear on an accelerator, which therefore goes on at least to the block's end.
        limit = end if self.layout.remote else now.step + budget
        reached = max(now.kept + 1, int(np.searchsorted(self.stops, limit, "right")))
        calls, end = [], now.step
        for first in range(now.kept, reached, self.slots):
            last = min(first + self.slots, reached)
            calls.append(_Call(burst(end, self.stops[first:last]), first, last))
            end = int(self.stops[last - 1])
        return calls, end

    def _take(self, calls: list[_Call], carry: Carry | list[Carry], batch: int) -> Carry:
        """Take one batch through the calls of a burst."""
        core, span = self.layout.core(self.shape), self.layout.spans[batch]
        own = carry[batch] if isinstance(carry, list) else self.layout.scatter(carry, span)
        index, active = np.uint32(self.first_chain + span[0]), np.uint32(span[1] - span[0])
        waiting: list[tuple[_Call, list[Tree]]] = []
        for call in calls:
            own, pieces = core(self.key, self.walk, call.burst, index, active, own)
            waiting.append((call, pieces))
            # An accelerator works on the next call while the records of the last are copied.
            if len(waiting) > self.layout.remote:
                self._fetch(span, *waiting.pop(0))
        for call, pieces in waiting:
            self._fetch(span, call, pieces)
        return jax.block_until_ready(own)

    def _fetch(self, span: tuple[int, int], call: _Call, pieces: list[Tree]) -> None:
        """Copy to the host those pieces of a call's records that it filled."""
        first = call.first
        # Ctrl-C can break this wait, and not that of a copy to the host.
        for piece in jax.block_until_ready(pieces):
            length = max((x.shape[1] for x in jax.tree.leaves(piece)), default=0)
            if (last := min(first + length, call.last)) > first:
                self._store(span, first, last, self.layout.gather(piece, span))
            first = last

    def _store(self, span: tuple[int, int], first: int, last: int, records: Tree) -> None:
        for whole, part in zip(*map(jax.tree.leaves, (self.records, records)), strict=True):
            whole[slice(*span), first:last] = part[:, : last - first]

    def _whole(self, carry: Carry | list[Carry], errors: bool = True) -> Carry:
        if not isinstance(carry, list):
            return carry
        batches = carry if errors else [batch._replace(error=None) for batch in carry]
        parts = map(self.layout.gather, batches, self.layout.spans)
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    def _snapshot(self, now: _Place) -> dict[str, Tree]:
        return {
            "carry": self._whole(now.carry),
            "step": np.int64(now.step),
            "kept": np.int64(now.kept),
            "records": jax.tree.map(lambda x: x[:, : now.kept], self.records),
        }
