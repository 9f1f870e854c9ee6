"""The arrays of one chain, for all the lanes of a vector at once.

A small array is a list of values. A large one is in memory, or is a formula for its entries,
which a later loop evaluates, so that a run of operations takes one pass.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import numpy as np

from jaxreflect.backends.native.code import Buffer, Code, Index
from jaxreflect.backends.native.values import Type, Unsupported, Value, where

Shape: TypeAlias = tuple[int, ...]
Place: TypeAlias = tuple[Index, ...]

SMALL = 4
"""The most entries of an array whose operations are written out."""


@functools.lru_cache(maxsize=256)
def places(shape: Shape) -> list[Place]:
    """Return every place of a small array, in order."""
    return list(itertools.product(*(map(Index, range(length)) for length in shape)))


def flat_index(shape: Shape, place: Place, start: Index, spacing: int = 1) -> Index:
    """Return where a place lies in a row-major array, whose entries are `spacing` apart."""
    for length, index in zip(shape[::-1], place[::-1], strict=True):
        start, spacing = start.plus(index, spacing) if length > 1 else start, spacing * length
    return start


class Tensor(abc.ABC):
    """An array.

    Attributes:
        width: The chains that it holds, or 1 if they all have it in common.
        fixed: Whether it is the same throughout a call, and can be computed beforehand.
    """

    fixed = False

    def __init__(self, code: Code, shape: Shape, dtype: Type, width: int) -> None:
        self.code, self.shape, self.dtype, self.width = code, shape, dtype, width
        self.size = math.prod(shape)

    @abc.abstractmethod
    def at(self, place: Place) -> Value:
        """Return the entry at a place that is in range."""

    def item(self) -> Value:
        """Return the only entry."""
        if self.size != 1:
            raise Unsupported("an array in place of a number")
        return self.at(places(self.shape)[0])


class Stored(Tensor):
    """An array that can be written."""

    @abc.abstractmethod
    def put(self, place: Place, value: Value, mask: Value | None = None) -> None:
        """Change an entry in the lanes of a mask."""


class Registers(Stored):
    """A small array. It cannot be written within a loop or a branch that did not make it."""

    def __init__(self, code: Code, shape: Shape, dtype: Type, values: list[Value]) -> None:
        super().__init__(code, shape, dtype, max((value.width for value in values), default=1))
        self.values = values

    def at(self, place: Place) -> Value:
        if self.size == 1:
            return self.values[0]
        index = flat_index(self.shape, place, Index())
        if index.is_constant:
            return self.values[index.constant]
        number, chosen = index.value(self.code), self.values[0]
        for i in range(1, self.size):
            chosen = where(number.eq(i), self.values[i], chosen)
        return chosen

    def put(self, place: Place, value: Value, mask: Value | None = None) -> None:
        number = flat_index(self.shape, place, Index()).value(self.code)
        for i, old in enumerate(self.values):
            self.values[i] = where(
                number.eq(i) if mask is None else number.eq(i) & mask, value, old
            )
            self.width = max(self.width, self.values[i].width)


class Memory(Stored):
    """An array whose entries follow one another in a buffer, each with its lanes side by side."""

    def __init__(self, code: Code, shape: Shape, buffer: Buffer, width: int = 1) -> None:
        super().__init__(code, shape, buffer.dtype, width)
        self.buffer, self.spacing = buffer, width
        self.start = Index(slope=int(width > 1), width=width)

    @staticmethod
    def new(code: Code, shape: Shape, dtype: Type, width: int) -> "Memory":
        return Memory(code, shape, code.allocate(dtype, math.prod(shape) * width), width)

    def reshaped(self, shape: Shape) -> "Memory":
        return Memory(self.code, shape, self.buffer, self.width)

    def lane(self, number: Value) -> "Memory":
        """Return the array of one chain, as a flat one."""
        one = Memory(self.code, (self.size,), self.buffer)
        one.spacing, one.start = self.width, Index.of(number) if self.width > 1 else Index()
        return one

    def at(self, place: Place) -> Value:
        return self.code.load(self.buffer, flat_index(self.shape, place, self.start, self.spacing))

    def put(self, place: Place, value: Value, mask: Value | None = None) -> None:
        index = flat_index(self.shape, place, self.start, self.spacing)
        self.code.store(self.buffer, index, value, mask)


class Formula(Tensor):
    """An array whose entries are computed where they are read, until it has been `stored`.

    Attributes:
        effort: About the instructions that an entry takes, beyond those of the parents.
        aligned: Whether an entry reads the parents at its own place alone.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: Type,
        parents: Sequence[Tensor],
        entry: Callable[[Place], Value],
        effort: int = 0,
        aligned: bool = False,
    ) -> None:
        super().__init__(parents[0].code, shape, dtype, max(parent.width for parent in parents))
        self.parents, self.entry, self.effort, self.aligned = parents, entry, effort, aligned
        below = (p.depth for p in parents if isinstance(p, Formula) and p.stored is None)
        self.depth: int = 1 + max(below, default=0)

    @property
    def stored(self) -> Memory | None:
        """Its entries in memory, if every way to the present instruction has written them.

        A copy made in a branch or a loop is forgotten after it, since that code may not have run.
        """
        return cast(Memory | None, self.code.recall(self))

    @stored.setter
    def stored(self, memory: Memory) -> None:
        self.code.remember(self, memory)

    def at(self, place: Place) -> Value:
        if (stored := self.stored) is not None:
            return stored.at(place)
        key = (self, place, self.code.epoch)
        if key not in self.code.known:
            value = self.entry(place)
            self.code.known[key] = value
        return self.code.known[key]


class Edited(Tensor):
    """An array with a few entries changed. A loop that carries it changes them in place.

    Attributes:
        edit: Makes the changes to a copy of `base`, in the lanes of a mask.
        parents: What else `edit` reads.
    """

    def __init__(
        self,
        base: Tensor,
        parents: Sequence[Tensor],
        edit: Callable[[Stored, Value | None], None],
    ) -> None:
        super().__init__(base.code, base.shape, base.dtype, max(t.width for t in (base, *parents)))
        self.base, self.parents, self.edit = base, parents, edit

    def at(self, place: Place) -> Value:
        raise AssertionError("an edited array is stored before it is read")


def beneath(tensor: Tensor, aligned: bool = False, known: Sequence[Tensor] = ()) -> list[Formula]:
    """Return the formulas that reading an array would evaluate, or would at the same place."""
    found: dict[Formula, None] = {}
    waiting = [tensor]
    while waiting:
        x = waiting.pop()
        if isinstance(x, Formula) and x.stored is None and x not in found and x not in known:
            found[x] = None
            waiting += x.parents if x.aligned or not aligned else ()
    return list(found)


def effort(tensor: Tensor, known: Sequence[Tensor] = ()) -> int:
    """Return about the instructions that reading an entry takes, if some others are stored."""
    return sum(formula.effort for formula in beneath(tensor, known=known))


def buffers_read(tensor: Tensor) -> tuple[set[Buffer], set[Buffer]]:
    """Return the buffers that an array reads, and those that it reads at others' places."""
    every: set[Buffer] = set()
    elsewhere: set[Buffer] = set()
    waiting, seen = [(tensor, True)], set()
    while waiting:
        tensor, aligned = item = waiting.pop()
        if item in seen:
            continue
        seen.add(item)
        if isinstance(tensor, Edited):
            waiting += [(tensor.base, aligned), *((parent, False) for parent in tensor.parents)]
        elif isinstance(tensor, Formula):
            parents = tensor.parents if tensor.stored is None else [tensor.stored]
            waiting += [(parent, aligned and tensor.aligned) for parent in parents]
        elif isinstance(tensor, Memory):
            every.add(tensor.buffer)
            elsewhere.update(() if aligned else [tensor.buffer])
    return every, elsewhere


def scalar(value: Value) -> Registers:
    """Return a value as an array of no dimensions."""
    assert isinstance(value.listing, Code)
    return Registers(value.listing, (), value.dtype, [value])


def filled(value: Value, shape: Shape) -> Formula:
    """Return an array whose entries are all one value."""
    return Formula(shape, value.dtype, [scalar(value)], lambda _: value)


def constant(code: Code, array: np.ndarray) -> Tensor:
    """Return an array that is known now."""
    tensor: Tensor
    if array.size <= SMALL:
        values = [code.constant(number, array.dtype) for number in array.flat]
        tensor = Registers(code, array.shape, array.dtype, values)
    else:
        tensor = Memory(code, array.shape, code.hold(array))
    tensor.fixed = True
    return tensor


def blank(code: Code, shape: Shape, dtype: Type, width: int) -> Stored:
    """Return an array that is yet to be written."""
    if (size := math.prod(shape)) > SMALL:
        return Memory.new(code, shape, dtype, width)
    return Registers(code, shape, dtype, [code.constant(0, dtype)] * size)
