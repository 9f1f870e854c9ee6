"""Loops over the entries of arrays, and the choice of what a loop stores on its way."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from jaxreflect.backends.native import tensors
from jaxreflect.backends.native.code import Code, Index
from jaxreflect.backends.native.tensors import (
    SMALL,
    Edited,
    Formula,
    Memory,
    Place,
    Registers,
    Shape,
    Stored,
    Tensor,
)
from jaxreflect.backends.native.values import Value

Visit: TypeAlias = Callable[[list[Place], Value | None], None]
"""Takes some places, and a mask of the lanes that no earlier visit had, if any did."""

LEAST_VECTOR = 8
"""A shorter axis is not worth spreading over lanes."""

_CHEAP = 1
"""A formula of no more effort is evaluated again, and not stored."""

_SHORT = 12
"""The effort below which counting would be much of a loop's work."""


def vector_width(code: Code, length: int) -> int:
    """Return the lanes to spread an axis over."""
    return min(1 << length.bit_length() - 1, code.vector_bytes // 2)


def sweep(code: Code, shape: Shape, visit: Visit, along: int | None = None, group: int = 1) -> None:
    """Visit every place of a shape. Short axes are written out, and long ones are loops.

    Args:
        code: What is being written.
        shape: Of the places.
        visit: The body of the loops.
        along: An axis to spread over lanes, if nothing that is read has chains in them.
        group: About how many places a visit should have, so that their work overlaps.
    """
    steps, room = [1] * len(shape), SMALL
    along = along if along is not None and shape and shape[along] >= LEAST_VECTOR else None
    along = None if along is None else along % len(shape)
    for axis in reversed(range(len(shape))):
        if 0 < shape[axis] <= room and axis != along:
            steps[axis], room, group = shape[axis], room // shape[axis], group // shape[axis]
    looped = [axis for axis, step in enumerate(steps) if step < shape[axis] and axis != along]
    if looped and group > 1:
        length = shape[looped[-1]]
        passes = -(-length // group)
        steps[looped[-1]] = length // passes if length % passes == 0 else min(group, length)

    def descend(chosen: list[list[Index]], mask: Value | None) -> None:
        if (axis := len(chosen)) == len(shape):
            return visit(list(itertools.product(*chosen)), mask)
        length = shape[axis]
        step = vector_width(code, length) if axis == along else steps[axis]
        offsets = [Index(slope=1, width=step)] if axis == along else [*map(Index, range(step))]
        whole = length - length % step
        with contextlib.ExitStack() as stack:
            first = (
                Index.of(stack.enter_context(code.counting(0, whole, step)))
                if whole > step
                else Index()
            )
            descend([*chosen, [first.plus(offset) for offset in offsets]], mask)
        if whole < length and axis == along:  # The last vector overlaps the one before.
            last = offsets[0].plus(Index(length - step))
            descend([*chosen, [last]], last.value(code) >= whole)
        elif whole < length:
            descend([*chosen, [*map(Index, range(whole, length))]], mask)

    if 0 not in shape:
        with code.among(code.active if along is None else None):
            descend([], None)


def both(a: Value | None, b: Value | None) -> Value | None:
    """Return the lanes that are in two masks, where `None` is all of them."""
    return b if a is None else a if b is None else a & b


class Scope:
    """A straight run of operations.

    Attributes:
        live: The formulas that later operations will read.
    """

    def __init__(self, code: Code) -> None:
        self.code = code
        self.live: dict[int, Tensor] = {}

    @contextlib.contextmanager
    def keeping(self, others: Sequence[Tensor]) -> Iterator[None]:
        """Count some more arrays as live."""
        saved = self.live
        self.live = dict(enumerate([*saved.values(), *others]))
        yield
        self.live = saved

    def _shared(self, tensor: Tensor) -> list[Formula]:
        """Return the costly formulas within an array's that are needed again, innermost first."""
        if not (own := set(tensors.beneath(tensor, aligned=True))):
            return []
        found: dict[Formula, bool] = {}
        waiting = list(self.live.values())
        while waiting:
            other = waiting.pop()
            if isinstance(other, Edited):
                waiting += [other.base, *other.parents]
            elif isinstance(other, Formula) and other.stored is None and other not in found:
                found[other] = other in own
                waiting += () if other in own else other.parents
        shared: list[Formula] = []
        for formula in sorted(filter(found.__getitem__, found), key=lambda formula: formula.depth):
            if tensors.effort(formula, shared) > _CHEAP:
                shared.append(formula)
        return shared

    @contextlib.contextmanager
    def reading(self, tensor: Tensor) -> Iterator[Callable[[Place, Value | None], Value]]:
        """Give a reader for a pass over every entry. It stores what is needed again."""
        shared = {f: Memory.new(self.code, f.shape, f.dtype, f.width) for f in self._shared(tensor)}

        def read(place: Place, mask: Value | None) -> Value:
            for formula, memory in shared.items():
                memory.put(place, formula.at(place), mask)
            return tensor.at(place)

        yield read
        for formula, memory in shared.items():
            formula.stored = memory

    def write(
        self,
        source: Tensor,
        target: Stored,
        mask: Value | None = None,
        window: Callable[[Place], Place] = lambda place: place,
    ) -> None:
        """Copy an array into another, or into a window of it, in the lanes of a mask."""
        if isinstance(source, Edited):
            with self.keeping(source.parents):
                self.write(source.base, target, mask)
            return source.edit(target, mask)
        if isinstance(source, Memory) and source.buffer is getattr(target, "buffer", None):
            return None
        with self.reading(source) as read:

            def visit(places: list[Place], fresh: Value | None) -> None:
                for place, value in [(place, read(place, fresh)) for place in places]:
                    target.put(window(place), value, both(mask, fresh))

            contiguous = isinstance(target, Memory) and target.spacing == 1
            contiguous &= not isinstance(source, Memory) or source.spacing == 1
            is_short = target.width > 1 and 0 < tensors.effort(source) < _SHORT
            group = 4 * self.code.vector_bytes // (4 * target.width) if is_short else 1
            return sweep(self.code, source.shape, visit, -1 if contiguous else None, group)

    def copied(self, tensor: Tensor, width: int | None = None) -> Memory:
        """Return an array in new memory."""
        memory = Memory.new(self.code, tensor.shape, tensor.dtype, width or tensor.width)
        self.write(tensor, memory)
        return memory

    def in_memory(self, tensor: Tensor) -> Memory:
        """Return an array in memory, where it stays for its later readers."""
        if isinstance(tensor, Formula):
            if (stored := tensor.stored) is None:
                live, self.live = self.live, {i: t for i, t in self.live.items() if t is not tensor}
                stored = tensor.stored = self.copied(tensor)
                self.live = live
            return stored
        return tensor if isinstance(tensor, Memory) else self.copied(tensor)

    def for_many(self, tensor: Tensor) -> Tensor:
        """Prepare an array whose entries will be read many times each, or in a loop or branch."""
        if isinstance(tensor, Formula) and tensors.effort(tensor) > 0:
            if tensor.size <= SMALL:
                return self.settled(tensor)
            self.in_memory(tensor)
        return tensor

    def for_one(self, tensor: Tensor) -> Tensor:
        """Prepare an array whose entries will be read once each, at other places."""
        for formula in self._shared(tensor):
            self.in_memory(formula)
        return tensor

    def settled(self, tensor: Tensor) -> Tensor:
        """Compute a small array now."""
        if tensor.size > SMALL or isinstance(tensor, Registers):
            return tensor
        if isinstance(tensor, Edited):
            if any(parent.size > SMALL for parent in tensor.parents):
                return self.settled(self.copied(tensor))
            edited = tensors.blank(self.code, tensor.shape, tensor.dtype, tensor.width)
            self.write(tensor, edited)
            return edited
        values = [tensor.at(place) for place in tensors.places(tensor.shape)]
        return Registers(self.code, tensor.shape, tensor.dtype, values)
