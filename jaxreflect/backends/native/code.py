"""The structure of the emitted function: branches, loops, variables and memory."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeVar, cast

import numpy as np

from jaxreflect.backends.native.values import (
    BOOL,
    INT32,
    INT64,
    Listing,
    Operand,
    Type,
    Unsupported,
    Value,
    suffix,
    type_name,
    where,
)

T = TypeVar("T")

ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)


class Index(NamedTuple):
    """A whole number for each lane: `constant + scalar + vector + slope * lane`.

    The parts are kept apart, so that neighbouring lanes are seen to read neighbouring addresses.
    """

    constant: int = 0
    scalar: Value | None = None
    vector: Value | None = None
    slope: int = 0
    width: int = 1

    @staticmethod
    def of(value: Value) -> "Index":
        if value.number is not None:
            return Index(int(value.number.item()))
        if value.width == 1:
            return Index(scalar=value.to(INT64))
        return Index(vector=value.to(INT32), width=value.width)

    @property
    def is_constant(self) -> bool:
        return self.scalar is None and self.width == 1

    def plus(self, other: "Index", times: int = 1) -> "Index":
        def add(a: Value | None, b: Value | None) -> Value | None:
            return a if b is None else b * times if a is None else a + b * times

        return Index(
            self.constant + times * other.constant,
            add(self.scalar, other.scalar),
            add(self.vector, other.vector),
            self.slope + times * other.slope,
            max(self.width, other.width),
        )

    def value(self, listing: Listing) -> Value:
        total = listing.constant(self.constant, INT32)
        total = total if self.scalar is None else total + self.scalar.to(INT32)
        total = total if self.vector is None else total + self.vector
        return total + listing.ramp(self.width, self.slope) if self.slope else total


@dataclasses.dataclass(eq=False)
class _Span:
    first: int
    last: int = 0


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory that the caller gave, or a part of the scratch space.

    Attributes:
        size: The bytes of scratch space that it takes.
        life: The lines of code from its making to its last use.
        loops: Those that use it and did not make it. It lasts until they end.
        version: Counts the stores, so that an old load is not taken for a new one.
    """

    pointer: Value
    dtype: Type
    size: int = 0
    life: _Span = dataclasses.field(default_factory=lambda: _Span(0))
    loops: set[_Span] = dataclasses.field(default_factory=set)
    version: int = 0


class Variable:
    """A value that changes. LLVM keeps it in a register."""

    def __init__(
        self, code: "Code", dtype: Type, width: int, first: Value | float | None = None
    ) -> None:
        self.code, self.dtype, self.width, self.pointer = code, dtype, width, "%" + code.name()
        code.entry.append(f"{self.pointer} = alloca {type_name(dtype, width)}")
        if first is not None:
            self.set(first)

    def get(self) -> Value:
        text = f"load {type_name(self.dtype, self.width)}, ptr {self.pointer}"
        return self.code.emit(self.dtype, self.width, text, state=None)

    def set(self, value: Operand) -> None:
        value = value if isinstance(value, Value) else self.code.constant(value, self.dtype)
        self.code.lines.append(f"store {value.typed(self.width)}, ptr {self.pointer}")


class Code(Listing):
    """A function of a table of arguments and of some scratch space.

    Args:
        vector_bytes: The size of one of the CPU's vector registers.

    Attributes:
        active: The lanes whose results will be used, if not all will.
        arrays: Constants that the code reads by their addresses.
    """

    def __init__(self, vector_bytes: int) -> None:
        super().__init__()
        self.vector_bytes = vector_bytes
        self.active: Value | None = None
        self.entry: list[str] = []
        self.arrays: list[np.ndarray] = []
        self._early = (list[str](), dict(self.known), list[int | None]())
        self._done: dict[Hashable, object] = {}
        self._facts: list[dict[Hashable, object]] = [{}, {}]
        """What holds after the early code, after the main code so far, and in each open region."""
        self._buffers: list[Buffer] = []
        self._loops: list[_Span] = []
        self.epoch = 0

    @contextlib.contextmanager
    def beforehand(self) -> Iterator[None]:
        """Write code that runs once in a call, before all the rest."""
        if self.lines is self._early[0]:
            yield
            return
        saved = self.lines, self.known, self.nest, self._facts
        self.lines, self.known, self.nest = self._early
        self._facts = self._facts[:1]
        with self.among(None):
            yield
        self.lines, self.known, self.nest, self._facts = saved

    def remember(self, key: Hashable, fact: object) -> None:
        """Note what the code so far has done. It is forgotten when its branch or loop ends."""
        self._facts[-1][key] = fact

    def recall(self, key: Hashable) -> object:
        """Return what was noted on every way to the present instruction, or `None`."""
        return next((facts[key] for facts in self._facts if key in facts), None)

    def once(self, key: Hashable, write: Callable[[], T]) -> T:
        """Write code `beforehand`, unless that has been done under the same key."""
        if key not in self._done:
            with self.beforehand():
                self._done[key] = write()
        return cast(T, self._done[key])

    @contextlib.contextmanager
    def among(self, active: Value | None) -> Iterator[None]:
        """Write code of which only some lanes matter."""
        saved, self.active = self.active, active
        yield
        self.active = saved

    def masked(self, flags: Value) -> Value:
        """Clear the lanes that do not matter."""
        return flags if self.active is None or flags.width == 1 else flags & self.active

    def bits(self, flags: Value) -> Value:
        """Return an integer with a bit for each lane that is flagged and that matters."""
        flags = self.masked(flags)
        packed = self.emit(BOOL, 0, f"bitcast {flags.typed()} to i{flags.width}", flags)
        text = f"{'bitcast' if flags.width == 64 else 'zext'} i{flags.width} {packed.name} to i64"
        return self.emit(INT64, 1, text, packed)

    def any(self, flags: Value) -> Value:
        """Tell whether any lane that matters is flagged."""
        return flags if flags.width == 1 else self.bits(flags).ne(0)

    @contextlib.contextmanager
    def _region(self, before: int | None = None) -> Iterator[None]:
        """What is computed within is not known afterwards."""
        count = len(self.known)
        self.nest.append(before)
        self._facts.append({})
        yield
        self._facts.pop()
        self.nest.pop()
        while len(self.known) > count:
            self.known.popitem()

    def _branch(self, condition: Value, otherwise: str, weights: str = "") -> None:
        then = self.name()
        self.lines += [f"br {condition.typed()}, label %{then}, label %{otherwise}{weights}"]
        self.lines += [f"{then}:"]

    @contextlib.contextmanager
    def when(self, condition: Value, rare: bool = False) -> Iterator[None]:
        """Write code that runs if a scalar is true."""
        end = self.name()
        self._branch(condition, end, ", !prof !0" if rare else "")
        with self._region():
            yield
        self.lines += [f"br label %{end}", f"{end}:"]

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[Value], None]]:
        """Write code that repeats. It is given a function that leaves unless a scalar is true."""
        top, end = self.name(), self.name()
        self.lines += ["", f"br label %{top}", f"{top}:"]
        self._loops.append(_Span(self.count))
        self.epoch += 1
        with self._region(len(self.lines) - 3):
            yield lambda proceed: self._branch(proceed, end)
        self._loops.pop().last = self.count
        self.lines += [f"br label %{top}", f"{end}:"]

    @contextlib.contextmanager
    def counting(self, first: Operand, end: Operand, step: int = 1) -> Iterator[Value]:
        """Write code that runs for each number of a range."""
        counter = Variable(self, INT64, 1, first)
        certain = not isinstance(first, Value) and not isinstance(end, Value) and first < end
        with self.loop() as proceed:
            now = counter.get()
            if not certain:
                proceed(now < end)
            yield now
            counter.set(now + step)
            if certain:
                proceed(now + step < end)

    def argument(self, place: int) -> Value:
        """Return an entry of the table of arguments."""
        name = self.name()
        self.entry.append(f"%{name}.at = getelementptr i64, ptr %table, i64 {place}")
        self.entry.append(f"%{name} = load i64, ptr %{name}.at")
        return Value(self, INT64, 1, "%" + name)

    def given(self, address: Value, dtype: Type) -> Buffer:
        """Return the memory at an address."""
        return Buffer(self.emit(INT64, 0, f"inttoptr {address.typed()} to ptr", address), dtype)

    def hold(self, array: np.ndarray) -> Buffer:
        """Return the memory of a constant. Their addresses precede the table, last first."""
        self.arrays.append(np.array(array, order="C"))
        with self.beforehand():
            return self.given(self.argument(-len(self.arrays)), array.dtype)

    def allocate(self, dtype: Type, count: int) -> Buffer:
        """Return scratch space, which later buffers take over once this one is no longer used."""
        if count >= 2**31:
            raise Unsupported("an array that 32 bits cannot index")
        size = -(-max(1, count) * dtype.itemsize // ALIGNMENT) * ALIGNMENT
        pointer, lasting = Value(self, INT64, 0, "%" + self.name()), self.lines is self._early[0]
        life = _Span(0, 2**62) if lasting else _Span(self.count, self.count)
        self._buffers.append(Buffer(pointer, dtype, size, life))
        return self._buffers[-1]

    def _address(self, buffer: Buffer, index: Index) -> str:
        """Return a pointer, or one for each lane unless they are neighbours."""
        buffer.life.last = max(buffer.life.last, self.count + 1)
        buffer.loops.update(loop for loop in self._loops if loop.first > buffer.life.first)
        kind, pointer = type_name(_stored(buffer.dtype)), buffer.pointer
        for step in (index.scalar, self.constant(index.constant, INT64)):
            if step is not None and step.number != 0:
                text = f"getelementptr {kind}, ptr {pointer.name}, {step.typed()}"
                pointer = self.emit(INT64, 0, text, pointer, step)
        if index.vector is None and (index.width == 1 or index.slope == 1):
            return f"ptr {pointer.name}"
        steps = index._replace(constant=0, scalar=None).value(self)
        text = f"getelementptr {kind}, ptr {pointer.name}, {steps.typed(index.width)}"
        return f"<{index.width} x ptr> {self.emit(INT64, 0, text, pointer, steps).name}"

    def _scattered(self, buffer: Buffer, width: int) -> tuple[str, str, str]:
        """Return the end of the name of a gather or a scatter, and two of its arguments."""
        ending = f"{suffix(_stored(buffer.dtype), width)}.v{width}p0"
        return ending, "i32 1", self.constant(True, BOOL).typed(width)

    def load(self, buffer: Buffer, index: Index) -> Value:
        """Read at an index that is within the buffer in every lane."""
        dtype, address = _stored(buffer.dtype), self._address(buffer, index)
        kind = type_name(dtype, index.width)
        text = f"load {kind}, {address}, align 1"
        if address[0] == "<":
            ending, *options = self._scattered(buffer, index.width)
            name = f"llvm.masked.gather.{ending}"
            text = self.calling(name, kind, address, *options, f"{kind} zeroinitializer")
        state = (buffer.version, self.epoch)
        return self.emit(dtype, index.width, text, state=state).to(buffer.dtype)

    def store(self, buffer: Buffer, index: Index, value: Value, mask: Value | None = None) -> None:
        """Write in the lanes of a mask, at an index that is within the buffer in every lane."""
        value = value if mask is None else where(mask, value, self.load(buffer, index))
        typed = value.to(_stored(buffer.dtype)).typed(index.width)
        address = self._address(buffer, index)
        buffer.version += 1
        if address[0] == "<":
            ending, *options = self._scattered(buffer, index.width)
            name = f"llvm.masked.scatter.{ending}"
            self.lines.append(self.calling(name, "void", typed, address, *options))
        else:
            self.lines.append(f"store {typed}, {address}, align 1")

    def _place_buffers(self) -> tuple[list[str], int]:
        """Return the lines that point at the buffers, and the bytes that they take together."""
        lines, total = [], 0
        taken: list[tuple[int, int, int]] = []
        for buffer in sorted(self._buffers, key=lambda buffer: buffer.life.first):
            taken = sorted(block for block in taken if block[2] >= buffer.life.first)
            offset = 0
            for start, end, _ in taken:
                if start >= offset + buffer.size:
                    break
                offset = end
            last = max(span.last for span in (buffer.life, *buffer.loops))
            taken.append((offset, offset + buffer.size, last))
            total = max(total, offset + buffer.size)
            lines.append(f"{buffer.pointer.name} = getelementptr i8, ptr %scratch, i64 {offset}")
        return lines, total

    def finish(self) -> tuple[str, int]:
        """Return the text of a module with the function `run`, and its bytes of scratch space."""
        pointers, scratch = self._place_buffers()
        text = [
            # On a stack that is not aligned, every spilt vector would straddle two cache lines.
            "define void @run(ptr %table, ptr %scratch) nounwind alignstack(64) #0 {",
            *(*self.entry, *pointers, *self._early[0], *self.lines, "ret void", "}"),
            *self.declared.values(),
            f'attributes #0 = {{ "min-legal-vector-width"="{8 * self.vector_bytes}" }}',
            '!0 = !{!"branch_weights", i32 1, i32 200}',
        ]
        return "\n".join(text), scratch


def _stored(dtype: Type) -> Type:
    return _BYTE if dtype == BOOL else dtype
