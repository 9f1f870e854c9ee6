"""Eager runs through XLA: on accelerators, and for whatever the native back end leaves."""

import jax
import numpy as np

from jaxreflect.backends.threads import in_threads, to_the_end
from jaxreflect.core import settings
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.bursts import Driver, Stretch
from jaxreflect.engine.devices import Layout, shape_of
from jaxreflect.engine.loop import Burst, Carry
from jaxreflect.engine.needs import Needs
from jaxreflect.engine.walk import Clock, Walk

_HANDOVER_SECONDS = 0.0015
"""Less work than this is done sooner by one thread."""


class Tiles(Driver):
    """Batches of tiles, each taken through up to `slots` stops in a call."""

    def __init__(
        self, key: Array, walk: Walk, needs: Needs, chains: range, gaps: np.ndarray, slots: int
    ) -> None:
        self.layout = layout = Layout.plan(len(chains), needs)
        shape = shape_of(walk, needs, layout.width, gaps, reversible=False)
        self.core, self.slots = layout.core(shape), layout.slots(slots, needs)
        self.shared, self.first = layout.share((np.asarray(key), walk)), chains.start
        self.key, self.remote = (needs, shape, self.slots, layout.size), layout.remote

    def agree(self, value: int) -> int:
        return self.layout.agree(value)

    def compile(self, carry: Carry | list[Carry]) -> None:
        to_the_end(lambda: self._take_batch(Stretch(0, np.zeros(0, int), None), carry, 0))

    def take(self, stretch: Stretch, carry: Carry | list[Carry], seconds: float) -> list[Carry]:
        own = settings.current()

        def work(batch: int) -> Carry:
            with settings.applied(own):  # JAX's settings belong to a thread
                return self._take_batch(stretch, carry, batch)

        threads = 1 if seconds < _HANDOVER_SECONDS else self.layout.threads
        return in_threads(work, len(self.layout.spans), threads)

    def whole(self, carry: Carry | list[Carry]) -> Carry:
        if isinstance(carry, Carry):
            return carry
        parts = map(self.layout.gather, carry, self.layout.spans)
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    def _take_batch(self, stretch: Stretch, carry: Carry | list[Carry], batch: int) -> Carry:
        span, start = self.layout.spans[batch], stretch.start
        own = carry[batch] if isinstance(carry, list) else self.layout.scatter(carry, span)
        index, active = np.uint32(self.first + span[0]), np.uint32(span[1] - span[0])
        waiting: list[tuple[int, list[Tree]]] = []
        for first in range(0, max(1, len(stretch.stops)), self.slots):
            stops = stretch.stops[first : first + self.slots]
            padded = Clock.at(np.resize(stops, self.slots))
            burst = Burst(Clock.at(start), padded, np.int32(len(stops)))
            own, pieces = self.core(*self.shared, burst, index, active, own)
            start = int(stops.max(initial=start))
            waiting.append((first, pieces))
            # An accelerator works on the next call while the records of the last are copied.
            if len(waiting) > self.remote:
                self._fetch(stretch, span, *waiting.pop(0))
        for first, pieces in waiting:
            self._fetch(stretch, span, first, pieces)
        return jax.block_until_ready(own)

    def _fetch(
        self, stretch: Stretch, span: tuple[int, int], first: int, pieces: list[Tree]
    ) -> None:
        """Copy to the host those pieces of a call's records that it filled."""
        wholes = jax.tree.leaves(stretch.records)
        # Ctrl-C can break this wait, and not that of a copy to the host.
        for piece in jax.block_until_ready(pieces):
            if wholes and first < len(stretch.stops):
                last = min(first + jax.tree.leaves(piece)[0].shape[1], len(stretch.stops))
                parts = jax.tree.leaves(self.layout.gather(piece, span))
                for whole, part in zip(wholes, parts, strict=True):
                    whole[slice(*span), first:last] = part[:, : last - first]
                first = last
