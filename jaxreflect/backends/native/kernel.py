"""A jaxpr of one chain as one native loop: over vectors of chains, and over items for each.

The jaxpr takes what all chains share, one item, what is a chain's own, and its state. It returns
the new state and a record. Anything that has no rule gives no kernel, and is left to XLA.
"""

import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxreflect.backends.native import interpreter, subnormals
from jaxreflect.backends.native.carried import Carried
from jaxreflect.backends.native.code import ALIGNMENT, Code
from jaxreflect.backends.native.machine import Linked, Machine
from jaxreflect.backends.native.passes import Scope
from jaxreflect.backends.native.tensors import Memory, Tensor
from jaxreflect.backends.native.values import Unsupported, Value, minimum, type_name
from jaxreflect.core.types import Array
from jaxreflect.tracing.jaxprs import type_of

_log = logging.getLogger("jaxreflect")

_POISON = 0xFF
"""Fills the scratch space, so that a float that is read before it is written is NaN."""


class Parts(NamedTuple):
    """How many of a jaxpr's arguments are of each kind. The rest are the state."""

    shared: int
    items: int = 0
    own: int = 0


def _bytes(kind: jax.ShapeDtypeStruct) -> int:
    return int(math.prod(kind.shape) * kind.dtype.itemsize)


def address(array: np.ndarray) -> int:
    """Return where an array's first entry is."""
    return int(array.__array_interface__["data"][0])


def aligned(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> np.ndarray:
    """Return an empty array that starts a cache line, which JAX can take over without a copy."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % ALIGNMENT)


def _rows(array: Array, kind: jax.ShapeDtypeStruct) -> np.ndarray:
    """Return an array whose rows have a type and are each in one piece."""
    array = np.asarray(array)
    if array.shape[1:] != kind.shape:
        raise ValueError(f"rows of shape {array.shape[1:]} were given for {kind.shape}")
    if array.dtype == kind.dtype and array[:1].flags.c_contiguous:
        return array
    return np.ascontiguousarray(array, kind.dtype)


@dataclasses.dataclass(eq=False)
class Kernel:
    """Compiled code, with its source and the types of its arguments and results.

    Attributes:
        width: The chains that go through it together.
        scratch: The bytes of working memory that a call needs.
        constants: Arrays that it reads.
        length: About how many instructions it has.
        is_right: What `verification.is_right` found, once that has looked.
    """

    linked: Linked
    closed: ClosedJaxpr
    inputs: list[jax.ShapeDtypeStruct]
    outputs: list[jax.ShapeDtypeStruct]
    parts: Parts
    width: int
    scratch: int
    constants: list[np.ndarray]
    length: int
    is_right: bool | None = None

    def share(self, arrays: Sequence[Array]) -> "Shared":
        """Convert the shared arguments, once for many calls."""
        held = [
            np.asarray(x, kind.dtype, order="C").reshape(kind.shape)
            for x, kind in zip(arrays, self.inputs[: self.parts.shared], strict=True)
        ]
        return Shared(held, [*map(address, self.constants[::-1]), *map(address, held)])

    def prepare(
        self,
        shared: "Shared",
        items: Sequence[Array],
        rows: Sequence[Array],
        results: Sequence[np.ndarray],
    ) -> Callable[[int, int], None]:
        """Return a function that fills `results` for a range of chains, and lets threads run.

        Args:
            shared: From `share`.
            items: With a leading axis over items. With no arrays, there is one item.
            rows: The chains' own arrays and their state. With no arrays, there is one chain.
            results: The last state, and then the records, of shape `(chains, items, ...)`.
        """
        arrays = list(map(_rows, (*items, *rows), self.inputs[self.parts.shared :]))
        sizes = [len(some[0]) if some else 1 for some in (rows, items)]
        sound = [len(x) for x in arrays] == [sizes[1]] * self.parts.items + [sizes[0]] * len(rows)
        for i, (x, kind) in enumerate(zip(results, self.outputs, strict=True)):
            sound &= x.shape == (*sizes[: 1 if i < len(rows) - self.parts.own else 2], *kind.shape)
            sound &= x.dtype == kind.dtype and x[:1].flags.c_contiguous
        if not sound or self.parts.shared + len(arrays) != len(self.inputs):
            raise ValueError("the arrays do not fit the compiled code")
        arrays += results
        places = [n for x in arrays for n in (address(x), x.strides[0])]
        table = np.array([*shared.addresses, 0, 0, sizes[1], *places], np.int64)

        def fill(first: int, last: int, alive: object = (arrays, shared)) -> None:
            own, scratch = table.copy(), aligned((self.scratch,), np.dtype(np.uint8))
            scratch.fill(_POISON)
            own[len(shared.addresses) :][:2] = first, min(last, sizes[0])
            self.linked.run(address(own) + own.itemsize * len(self.constants), address(scratch))

        return fill


class Shared(NamedTuple):
    """Arrays that are kept alive, and where a kernel finds them."""

    arrays: list[np.ndarray]
    addresses: list[int]


def _emit(code: Code, closed: ClosedJaxpr, parts: Parts, width: int) -> None:
    inputs, outputs = (list(map(type_of, v)) for v in (closed.jaxpr.invars, closed.jaxpr.outvars))
    for kind in (*inputs, *outputs):
        type_name(kind.dtype)
        if math.prod(kind.shape) >= 2**31:
            raise Unsupported("an array that 32 bits cannot index")
    scope, first_own = Scope(code), parts.shared + parts.items
    own, kinds = inputs[first_own:], inputs[first_own + parts.own :]
    begin, end, count = (code.argument(parts.shared + i) for i in range(3))

    def row(array: int, number: Value, kind: jax.ShapeDtypeStruct, item: Value | int = 0) -> Memory:
        """Return a row of one of the arrays after the shared ones. Results follow arguments."""
        start, stride = (code.argument(2 * array - parts.shared + i) for i in (3, 4))
        buffer = code.given(start + number * stride + item * _bytes(kind), kind.dtype)
        return Memory(code, (math.prod(kind.shape),), buffer)

    def hand_over(values: list[Tensor], first: int, item: Value | int = 0) -> None:
        if not values:
            return
        with scope.keeping(values):
            staged = [scope.in_memory(x) for x in values]
        with code.counting(0, minimum(end - base, width)) as lane:
            for i, x in enumerate(staged, first):
                scope.write(x.lane(lane), row(len(inputs) + i, base + lane, outputs[i], item))

    shared: list[Tensor] = []
    with code.beforehand():
        for i, kind in enumerate(inputs[: parts.shared]):
            memory = Memory(code, kind.shape, code.given(code.argument(i), kind.dtype))
            shared.append(scope.settled(memory))
            shared[-1].fixed = bool(own)  # With no chains, nothing is done twice.

    with code.counting(begin, end, width) as base:
        staged = [Memory.new(code, kind.shape, kind.dtype, width) for kind in own]
        with code.counting(0, width) as lane:  # Spare lanes repeat the last chain.
            for i, x in enumerate(staged, first_own):
                scope.write(row(i, minimum(base + lane, end - 1), inputs[i]), x.lane(lane))
        state = Carried(code, kinds, [width] * len(kinds))
        state.set(staged[parts.own :])
        with code.counting(0, count) as item:
            items = [
                scope.settled(row(i, item, inputs[i]).reshaped(inputs[i].shape))
                for i in range(parts.shared, first_own)
            ]
            items += map(scope.settled, staged[: parts.own])
            results = interpreter.evaluate(code, closed, shared + items + state.get())
            with scope.keeping(results[: len(kinds)]):
                hand_over(results[len(kinds) :], len(kinds), item)
            state.set(results[: len(kinds)])
        hand_over(state.get(), 0)


def module(machine: Machine, closed: ClosedJaxpr, parts: Parts, width: int) -> Code:
    """Write the code of a jaxpr for vectors of `width` chains.

    Raises:
        Unsupported: If there is no rule for some part of it.
    """
    code = Code(machine.vector_bytes)
    with subnormals.flushed(code, machine):
        _emit(code, closed, parts, width)
    return code


@functools.lru_cache(maxsize=256)
def build(machine: Machine, closed: ClosedJaxpr, parts: Parts, width: int) -> Kernel | None:
    """Compile a jaxpr for vectors of `width` chains, or return `None` if that cannot be done."""
    began = time.perf_counter()
    try:
        code = module(machine, closed, parts, width)
        text, scratch = code.finish()
        linked = machine.compile(text)
    except Unsupported as reason:
        _log.info("XLA takes over, for want of a native rule: %s", reason)
        return None
    except Exception as error:  # A new JAX may break a rule in any way, and XLA still works.
        _log.info("XLA takes over, as the native compiler failed: %r", error, exc_info=True)
        return None
    seconds = time.perf_counter() - began
    _log.debug("Built %d instructions for %d chains in %.3f s", code.count, width, seconds)
    jax.monitoring.record_event_duration_secs(
        "/jaxreflect/native/backend_compile_duration", seconds
    )
    inputs, outputs = (list(map(type_of, v)) for v in (closed.jaxpr.invars, closed.jaxpr.outvars))
    return Kernel(linked, closed, inputs, outputs, parts, width, scratch, code.arrays, code.count)
