"""Arrays that change from one pass of a loop to the next, or that branches choose between."""

import math
from collections.abc import Sequence

import jax

from jaxreflect.backends.native import tensors
from jaxreflect.backends.native.code import Code, Variable
from jaxreflect.backends.native.passes import Scope
from jaxreflect.backends.native.tensors import SMALL, Memory, Registers, Tensor
from jaxreflect.backends.native.values import Value, where


class Carried:
    """Some arrays of given types and widths. A large one is changed in place where it can be."""

    def __init__(
        self, code: Code, types: Sequence[jax.ShapeDtypeStruct | Tensor], widths: Sequence[int]
    ) -> None:
        self.code, self.types = code, types
        self.homes: list[Memory | list[Variable]] = [
            Memory.new(code, kind.shape, kind.dtype, width)
            if (size := math.prod(kind.shape)) > SMALL
            else [Variable(code, kind.dtype, width, 0) for _ in range(size)]
            for kind, width in zip(types, widths, strict=True)
        ]

    def get(self) -> list[Tensor]:
        """Return the arrays as they are now. They are good until the next `set`."""
        return [
            home.reshaped(home.shape)
            if isinstance(home, Memory)
            else Registers(self.code, kind.shape, kind.dtype, [cell.get() for cell in home])
            for kind, home in zip(self.types, self.homes, strict=True)
        ]

    def set(self, values: Sequence[Tensor], mask: Value | None = None) -> None:
        """Replace the arrays, in the lanes of a mask, by some that may be made from them."""
        scope, waiting = Scope(self.code), {}
        for home, value in zip(self.homes, values, strict=True):
            if isinstance(home, Memory):
                waiting[home] = value
                continue
            value = scope.settled(value)
            for cell, place in zip(home, tensors.places(value.shape), strict=True):
                new = value.at(place)
                cell.set(new if mask is None else where(mask, new, cell.get()))
        while waiting:
            reads = {home: tensors.buffers_read(value) for home, value in waiting.items()}
            readers = {
                home: [other for other in waiting if home.buffer in reads[other][other is home]]
                for home in waiting
            }
            home = min(waiting, key=lambda home: len(readers[home]))
            source = readers[home][0] if readers[home] else home
            with scope.keeping([value for other, value in waiting.items() if other is not source]):
                if readers[home]:
                    waiting[source] = scope.copied(waiting[source])
                else:
                    scope.write(waiting.pop(home), home, mask)
