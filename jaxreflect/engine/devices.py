"""Where XLA runs batches of chains: threads on one CPU device, or shards over many devices."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxreflect.backends.xla.lapack import without_deadlock
from jaxreflect.backends.xla.options import cpu_options
from jaxreflect.core.limits import cores
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine import sizes
from jaxreflect.engine.loop import Burst, Carry, Shape, advance
from jaxreflect.engine.needs import Needs, count_floats
from jaxreflect.engine.walk import Walk

_AXIS = "chains"
_TILES_PER_BATCH = 16
_ACCELERATOR_FLOATS = 2**25
_CPU_RECORD_FLOATS = 2**18
"""For each tile of a call."""

_MOST_SLOTS = 128
_LEAST_PIECE = 32
"""The stops in the shortest copy of records from an accelerator."""


def on_cpu() -> bool:
    """Tell whether chains run on the CPU, where they are tiled to fit its cache."""
    return bool(_devices()[0].platform == "cpu")


def _devices() -> list[jax.Device]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    # Some libraries split the CPU into far more devices than it has cores.
    crowded = devices[0].platform == "cpu" and jax.local_device_count("cpu") > max(8, 2 * cores())
    return devices[:1] if crowded and jax.process_count() == 1 else devices


def default_chains(on_a_cpu: int, floats: int) -> int:
    """Return the chains to run if the user named no number, and `floats` numbers are kept of each.

    On an accelerator that is enough to fill it, as far as the memory holds them, and never fewer
    than `on_a_cpu`. It does not grow with the number of devices, and so neither does the result.
    """
    return on_a_cpu if on_cpu() else max(on_a_cpu, sizes.filling_chains(floats))


def _tile_width(chains: int, cached: int, most: int, workers: int = 1) -> int:
    """Return the chains per tile: at `most` so many, and on the CPU at most `cached`."""
    if not on_cpu():  # as few tiles as will do, of one size
        return math.ceil(chains / (workers * math.ceil(chains / (workers * most))))
    if chains <= 16:
        return min(chains, most)
    return min(cached, most, max(16, 1 << (-(-chains // workers) - 1).bit_length()))


def shape_of(walk: Walk, needs: Needs, width: int, gaps: Array | None, reversible: bool) -> Shape:
    """Return the static facts of a core, given the steps between its stops if they are known.

    Each pass of a loop makes an accelerator wait for the host, so it gets fewer loops: several
    steps in a pass, or no loop at all between stops that are at most a step apart.
    """
    stepwise = not on_cpu() and gaps is not None and bool(np.all(gaps <= 1))
    unroll = 4 if walk.noise.packed and not on_cpu() and not stepwise else 1
    longest = max(1, int(np.max(gaps))) if reversible and gaps is not None else None
    return Shape(width, needs.record is not None, unroll, longest, stepwise)


def traced_width(chains: int, needs: Needs) -> int:
    """Return the chains per tile within a user's computation."""
    # Our compiler options do not hold there, and XLA splits up wider tiles.
    cached = min(sizes.cached_width(needs), 512)
    return _tile_width(chains, cached, sizes.fitting_width(needs.footprint))


class Layout(NamedTuple):
    """How chains are dealt out.

    Attributes:
        width: Chains per tile.
        size: Chains per call, padding included.
        spans: The range of real chains in each call.
        devices: What each call is sharded over.
        threads: How many calls run at once.
        remote: Whether the devices have a memory of their own, so that calls and copies are dear.
    """

    width: int
    size: int
    spans: list[tuple[int, int]]
    devices: tuple[jax.Device, ...]
    threads: int
    remote: bool

    @staticmethod
    def plan(chains: int, needs: Needs) -> "Layout":
        devices = tuple(_devices())
        threads = cores() if on_cpu() and len(devices) == 1 else 1
        workers = threads * len(devices)
        most = _agree(devices, sizes.fitting_width(needs.footprint, workers if on_cpu() else 1))
        most = most if on_cpu() else min(most, max(1, _ACCELERATOR_FLOATS // needs.floats))
        width = _tile_width(chains, sizes.cached_width(needs), most, workers)
        tiles = -(-chains // width)
        each = _TILES_PER_BATCH if on_cpu() and tiles > workers else 1
        size = width * each * len(devices)
        rounds = -(-chains // (size * threads))
        stride = size if len(devices) > 1 else width * -(-tiles // (rounds * threads))
        spans = [(start, min(start + stride, chains)) for start in range(0, chains, stride)]
        return Layout(width, size, spans, devices, threads, not on_cpu())

    def slots(self, wanted: int, needs: Needs) -> int:
        """Return how many stops one call can keep the records of."""
        room = self.agree(sizes.record_room()) if self.remote else _CPU_RECORD_FLOATS
        fitting = room // (self.width * max(1, count_floats(needs.record)))
        return min(wanted, max(1, fitting), _MOST_SLOTS)

    def scatter(self, tree: Tree, span: tuple[int, int]) -> Tree:
        """Cut one call's chains from host arrays, padded with copies of its last chain."""

        def cut(x: np.ndarray) -> Array:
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

    def share(self, tree: Tree) -> Tree:
        """Put what every call reads where it is used, so that no call has to copy it."""
        if len(self.devices) == 1:
            least = 0 if self.remote else 1024  # a CPU takes small arrays faster as they are
            return jax.tree.map(lambda x: jax.device_put(x) if np.size(x) > least else x, tree)
        sharding = NamedSharding(_mesh(self.devices), PartitionSpec())

        def replicate(x: Tree) -> Tree:
            if jax.process_count() == 1:
                return jax.device_put(x, sharding)
            if np.isscalar(x):  # as an array it would lose its weak type
                return x
            whole = np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
            return jax.make_array_from_callback(whole.shape, sharding, lambda _: whole)

        return jax.tree.map(replicate, tree)

    def agree(self, value: int) -> int:
        """Return the least of the values that the hosts propose."""
        return _agree(self.devices, value)

    def core(self, shape: Shape) -> Callable[..., tuple[Carry, list[Tree]]]:
        """Return the compiled `advance` for this layout, with its records in pieces of stops."""
        return _core(shape, self.devices, self.remote)


def _agree(devices: tuple[jax.Device, ...], value: int) -> int:
    if jax.process_count() == 1 or len(devices) == 1:
        return value
    span = (0, len(devices))
    layout = Layout(1, len(devices), [span], devices, 1, False)
    return int(layout.gather(layout.scatter(np.full(span[1], value, np.int32), span), span).min())


@functools.cache
def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))


@functools.cache
def _replicate(devices: tuple[jax.Device, ...]) -> Callable[[Tree], Tree]:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(_mesh(devices), PartitionSpec()))


def _in_pieces(records: Tree) -> list[Tree]:
    """Cut records into pieces that double in length, so that slots left empty need no copying."""
    slots = max((x.shape[1] for x in jax.tree.leaves(records)), default=0)
    cuts = [0, *(cut for i in range(slots.bit_length()) if (cut := _LEAST_PIECE << i) < slots)]
    parts = map(slice, cuts, [*cuts[1:], slots])
    return [jax.tree.map(operator.itemgetter((slice(None), part)), records) for part in parts]


@functools.cache
def _core(
    shape: Shape, devices: tuple[jax.Device, ...], remote: bool
) -> Callable[..., tuple[Carry, list[Tree]]]:
    def chains(*args: Tree) -> tuple[Carry, list[Tree]]:
        carry, records = without_deadlock(functools.partial(advance, shape))(*args)
        return carry, _in_pieces(records) if remote else [records]

    options = cpu_options() if devices[0].platform == "cpu" else None
    if len(devices) == 1:
        return jax.jit(chains, compiler_options=options)

    def shard(
        key: Array, walk: Walk, burst: Burst, first: Array, active: Array, carry: Carry
    ) -> Tree:
        skipped = (jax.lax.axis_index(_AXIS) * len(jax.tree.leaves(carry)[0])).astype(np.uint32)
        active = active - jnp.minimum(active, skipped)
        return chains(key, walk, burst, first + skipped, active, carry)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        shard, mesh=_mesh(devices), in_specs=(*[whole] * 5, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, compiler_options=options)
