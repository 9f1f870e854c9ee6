"""Eager runs on a CPU, as one native loop over vectors of chains."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxreflect.backends.native import kernel, machine, verification
from jaxreflect.backends.native.kernel import aligned
from jaxreflect.backends.threads import in_threads
from jaxreflect.core.host import float_type
from jaxreflect.core.limits import cores
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine import devices
from jaxreflect.engine.bursts import Driver, Stretch
from jaxreflect.engine.loop import Carry, Shape, until
from jaxreflect.engine.needs import Needs
from jaxreflect.engine.walk import Clock, Walk

_PIECE_SECONDS = 0.004
"""Threads take work in pieces of about this length, so that a slow core holds up little."""

_HANDOVER_SECONDS = 0.0003
"""Less work than this is done sooner by one thread."""

_LONG_ROW = 64
"""A chain that looks up so many numbers at once runs alone, with that row spread over the lanes."""

_LARGEST_PRODUCT = 2**24
"""Operations for one chain, beyond which XLA's library of matrix products is faster."""

_HOT_BYTES = 2**16
"""What the chains of a vector should hold together, if nothing is fused."""

_MOST_BYTES = 2**27


def lanes(compiler: machine.Machine, footprint: int) -> int:
    """Return the chains in one register, or 1 if each takes too many bytes for that."""
    count = compiler.vector_bytes // float_type().itemsize
    return count if footprint * count <= _MOST_BYTES else 1


def _width(compiler: machine.Machine, needs: Needs, chains: int) -> int:
    """Return the chains in a vector. Several registers of them hide the wait for each result."""
    least, each = lanes(compiler, needs.footprint), -(-chains // cores())
    if needs.longest_row >= _LONG_ROW or each < 3:
        return 1
    most = min(each, _HOT_BYTES / needs.footprint)
    return max((n * least for n in (2, 4) if n * least <= most), default=least)


@functools.lru_cache(maxsize=256)
def _trace(needs: Needs) -> ClosedJaxpr:
    def leg(key: Array, walk: Walk, start: Clock, stop: Clock, index: Array, carry: Carry) -> Tree:
        shape = Shape(None, needs.record is not None)
        return until(shape, key, walk, start, stop, index, carry)

    carry, clock = Carry(needs.state, needs.totals, needs.totals), Clock.at(0)
    return jax.make_jaxpr(leg)(
        np.zeros(2, np.uint32), needs.walk, clock, clock, np.uint32(0), carry
    )


def share_out(fill: Callable[[int, int], None], count: int, width: int, seconds: float) -> None:
    """Have threads fill whole vectors of a range, which one would do in about so many seconds."""
    threads = 1 if seconds < _HANDOVER_SECONDS else cores()
    pieces = threads * int(min(max(seconds / _PIECE_SECONDS, 1), 16))
    size = width * -(-count // (width * pieces))
    in_threads(lambda i: fill(i * size, (i + 1) * size), -(-count // size), threads)


def compiler_for(largest_product: int) -> machine.Machine | None:
    """Return the native compiler, unless this work is for XLA."""
    suits = devices.on_cpu() and jax.process_count() == 1 and largest_product <= _LARGEST_PRODUCT
    return machine.available() if suits else None


def _legs(start: int, stops: np.ndarray) -> list[Array]:
    """Return a kernel's items: the clocks at the beginning and the end of the way to each stop."""
    return [*Clock.at(np.append(start, stops[:-1])), *Clock.at(stops)]


class Vectors(Driver):
    """Chains in host memory, shared out between threads."""

    def __init__(self, built: kernel.Kernel, shared: list[Array], chains: range) -> None:
        self.kernel, self.shared, self.key = built, built.share(shared), built.linked.library
        self.indices = np.arange(chains.start, chains.stop, dtype=np.uint32)

    @staticmethod
    def plan(
        key: Array, walk: Walk, needs: Needs, chains: range, carry: Carry, start: int
    ) -> "Vectors | None":
        """Return a driver, unless the walk is for XLA. New code is tried on its first steps."""
        if (compiler := compiler_for(needs.largest_product)) is None:
            return None
        shared, closed = jax.tree.leaves((key, walk)), _trace(needs)
        width = _width(compiler, needs, len(chains))
        built = kernel.build(compiler, closed, kernel.Parts(len(shared), items=4, own=1), width)
        if built is None:
            return None
        driver = Vectors(built, shared, chains)
        legs = _legs(start, start + 1 + np.arange(verification.POINTS))
        rows = [driver.indices, *jax.tree.leaves(carry)]
        return driver if verification.is_right(built, driver.shared, legs, rows) else None

    def take(self, stretch: Stretch, carry: Carry | list[Carry], seconds: float) -> Carry:
        stops, chains = stretch.stops, len(self.indices)
        clocks = _legs(stretch.start, stops)
        leaves, structure = jax.tree.flatten(carry)
        kinds = self.kernel.outputs
        new = [aligned((chains, *kind.shape), kind.dtype) for kind in kinds[: len(leaves)]]
        records = jax.tree.leaves(stretch.records) or [
            np.empty((chains, len(stops), *kind.shape), kind.dtype) for kind in kinds[len(leaves) :]
        ]
        fill = self.kernel.prepare(self.shared, clocks, [self.indices, *leaves], new + records)
        share_out(fill, chains, self.kernel.width, seconds)
        return jax.tree.unflatten(structure, new)
