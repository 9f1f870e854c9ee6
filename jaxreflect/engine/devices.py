"""Where batches of chains run: threads on one CPU device, or shards over many devices."""

import collections
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxreflect.core.host import Array, Tree
from jaxreflect.engine.compiler import cpu_options
from jaxreflect.engine.loop import Carry, Leg, Shape, advance
from jaxreflect.engine.walk import Walk

T = TypeVar("T")

_AXIS = "chains"
TILES_PER_BATCH = 16
_CACHED_WIDTHS = ((16, 2048), (32, 1024), (64, 256), (1024, 128), (np.inf, 32))
"""Chains per tile, by the numbers that each holds."""

_CACHE_FLOATS = 2**19
_ACCELERATOR_FLOATS = 2**25


def on_cpu() -> bool:
    """Tell whether chains run on the CPU, where they are tiled to fit its cache."""
    return bool(_devices()[0].platform == "cpu")


def _devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    # Some libraries split the CPU into far more devices than it has cores.
    crowded = devices[0].platform == "cpu" and jax.local_device_count("cpu") > max(8, 2 * cores())
    return devices[:1] if crowded and jax.process_count() == 1 else devices


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cached_width(floats: int, longest_axis: int, gathers: bool) -> int:
    """Return the chains that fit a CPU's cache, if each holds about `floats` numbers."""
    width = next(width for most, width in _CACHED_WIDTHS if floats <= most)
    if gathers and floats <= 64:  # the narrow tile must be wide enough to pay for its operations
        width *= 2
    fitting = 1 << max(_CACHE_FLOATS // longest_axis, 128).bit_length() - 1
    return min(width, fitting)


def tile_width(chains: int, cached: int, workers: int = 1) -> int:
    """Return the chains per tile, which on the CPU is at most `cached`."""
    share = -(-chains // workers)
    if not on_cpu():
        return share
    if chains <= 16:
        return chains
    return min(cached, max(16, 1 << (share - 1).bit_length()))


def unrolling(walk: Walk) -> int:
    """Return the steps per loop pass. On an accelerator, several fuse into one kernel."""
    return 4 if walk.noise.packed and not on_cpu() else 1


class Layout(NamedTuple):
    """How chains are dealt out.

    Attributes:
        width: Chains per tile.
        size: Chains per call, padding included.
        spans: The range of real chains in each call.
        devices: What each call is sharded over.
        threads: How many calls run at once.
    """

    width: int
    size: int
    spans: list[tuple[int, int]]
    devices: tuple[Any, ...]
    threads: int

    @staticmethod
    def plan(chains: int, floats: int, cached: int) -> "Layout":
        devices = tuple(_devices())
        threads = cores() if on_cpu() and len(devices) == 1 else 1
        workers = threads * len(devices)
        most = chains if on_cpu() else max(1, _ACCELERATOR_FLOATS // floats) * workers
        width = tile_width(min(chains, most), cached, workers)
        tiles = -(-chains // width)
        each = TILES_PER_BATCH if on_cpu() and tiles > workers else 1
        size = width * each * len(devices)
        rounds = -(-chains // (size * threads))
        stride = size if len(devices) > 1 else width * -(-tiles // (rounds * threads))
        spans = [(start, min(start + stride, chains)) for start in range(0, chains, stride)]
        return Layout(width, size, spans, devices, threads)

    def scatter(self, tree: Tree, span: tuple[int, int]) -> Tree:
        """Cut one call's chains from host arrays, padded with copies of its last chain."""

        def cut(x: Array) -> Array:
            part, count = np.empty((self.size, *x.shape[1:]), x.dtype), span[1] - span[0]
            if x.strides[0] == 0:  # shared by all chains; whole tiles copy faster than short rows
                tile = x[:1].repeat(self.width, axis=0)
                part.reshape(self.size // self.width, *tile.shape)[:] = tile
            else:
                part[:count], part[count:] = x[slice(*span)], x[span[1] - 1]
            if len(self.devices) == 1:
                return part
            sharding = NamedSharding(_mesh(self.devices), PartitionSpec(_AXIS))
            return jax.make_array_from_callback(part.shape, sharding, lambda index: part[index])

        return jax.tree.map(cut, tree)

    def gather(self, tree: Tree, span: tuple[int, int]) -> Tree:
        """Bring one call's real chains to every host."""
        if not all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(tree)):
            tree = jax.tree.map(lambda x: x.addressable_data(0), _replicate(self.devices)(tree))
        return jax.tree.map(lambda x: np.asarray(x)[: span[1] - span[0]], tree)

    def share(self, walk: Walk) -> Walk:
        """Put the walk's large arrays where every call can use them."""
        if len(self.devices) > 1:
            return jax.device_get(walk)
        return jax.tree.map(lambda x: jax.device_put(x) if np.size(x) > 1024 else x, walk)

    def agree(self, value: int) -> int:
        """Return the least of the values that the hosts propose."""
        if jax.process_count() == 1 or len(self.devices) == 1:
            return value
        mine = self._replace(width=1, size=len(self.devices))
        span = (0, mine.size)
        return int(mine.gather(mine.scatter(np.full(mine.size, value, np.int32), span), span).min())

    def core(self, shape: Shape) -> Callable[..., tuple[Carry, Tree]]:
        """Return the compiled `advance` for this layout."""
        return _core(shape, self.devices)

    def map(self, work: Callable[[int], T], *, alone: bool = False) -> list[T]:
        """Apply `work` to each call's index, on this thread and, unless `alone`, on others."""
        waiting, done = collections.deque(range(len(self.spans))), {}
        x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

        def serve() -> None:
            while True:
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                done[index] = work(index)

        def assist() -> None:  # JAX's settings belong to a thread
            with jax.enable_x64(x64), jax.default_device(device):
                serve()

        others = 0 if alone else min(self.threads, len(self.spans)) - 1
        try:
            futures = [_pool(self.threads - 1, os.getpid()).submit(assist) for _ in range(others)]
            serve()
            for future in futures:
                future.result()
        finally:
            waiting.clear()
        return [done[index] for index in range(len(self.spans))]


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxreflect")


@functools.cache
def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))


@functools.cache
def _replicate(devices: tuple[Any, ...]) -> Callable[[Tree], Tree]:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(_mesh(devices), PartitionSpec()))


@functools.cache
def _core(shape: Shape, devices: tuple[Any, ...]) -> Callable[..., tuple[Carry, Tree]]:
    options = cpu_options() if devices[0].platform == "cpu" else None
    if len(devices) == 1:
        return jax.jit(functools.partial(advance, shape), compiler_options=options)

    def shard(key: Array, walk: Walk, leg: Leg, first: Array, active: Array, carry: Carry) -> Tree:
        skipped = (jax.lax.axis_index(_AXIS) * len(jax.tree.leaves(carry)[0])).astype(np.uint32)
        active = active - jnp.minimum(active, skipped)
        return advance(shape, key, walk, leg, first + skipped, active, carry)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        shard, mesh=_mesh(devices), in_specs=(*[whole] * 5, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, compiler_options=options)
