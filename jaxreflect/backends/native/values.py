"""Numbers in LLVM's text: a scalar, or a vector with one entry for each lane.

Arithmetic on them appends instructions to a `Listing`. Constants are folded, a repeated
instruction is written once, and one that a loop does not change goes before it. So LLVM's own
optimiser, which would take most of the time, is spared.
"""

import functools
import math
import operator
import struct
from collections.abc import Callable, Hashable, Iterable
from typing import TypeAlias

import numpy as np

Type: TypeAlias = np.dtype
Operand: TypeAlias = "Value | float"

BOOL, INT32, INT64 = np.dtype(bool), np.dtype(np.int32), np.dtype(np.int64)
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

_NAMES: dict[Type, str] = {BOOL: "i1", FLOAT32: "float", FLOAT64: "double"}
_NAMES |= {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}

_TINY = {dtype: np.finfo(dtype).tiny for dtype in (FLOAT32, FLOAT64)}

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_FOLDS: dict[str, Callable[..., np.generic]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "fdiv": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": operator.lshift,
} | {name: getattr(operator, name) for name in _COMPARISONS}


class Unsupported(Exception):
    """There is no rule for something, so XLA must run it."""


def type_name(dtype: Type, width: int = 1) -> str:
    """Return LLVM's name for a scalar or a vector."""
    if dtype not in _NAMES:
        raise Unsupported(f"numbers of type {dtype}")
    return _NAMES[dtype] if width == 1 else f"<{width} x {_NAMES[dtype]}>"


def _literal(number: np.generic) -> str:
    if number.dtype.kind == "f":
        return "0x" + struct.pack(">d", number).hex()
    return str(number.item() if number.dtype != BOOL else bool(number)).lower()


def _is_modest_power(number: float) -> bool:
    mantissa, exponent = math.frexp(number)
    return abs(mantissa) == 0.5 and abs(exponent) < 8


class Listing:
    """The instructions of one function.

    Attributes:
        known: What has been computed in every way to the present instruction.
        nest: For each loop around that instruction, the line before it, and `None` for a branch.
        flushes: Whether the CPU will take subnormal numbers for zero.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.known: dict[Hashable, Value] = {}
        self.declared: dict[str, str] = {}
        self.count = 0
        self.flushes = False
        self.nest: list[int | None] = []

    def name(self) -> str:
        """Return a name that is not yet taken."""
        self.count += 1
        return f"v{self.count}"

    def emit(
        self, dtype: Type, width: int, text: str, *operands: "Value", state: Hashable = 0
    ) -> "Value":
        """Append an instruction, unless it has been run in the same `state` but `None`.

        One with the default `state` is pure. It goes before each loop that changes no operand.
        """
        key = (text, dtype, state)
        if state is None or key not in self.known:
            value = Value(self, dtype, width, "%" + self.name())
            value.depth = self._least_depth(operands) if state == 0 else len(self.nest)
            if value.depth < len(self.nest) and (before := self.nest[value.depth]) is not None:
                self.lines[before] += f"\n{value.name} = {text}"
            else:
                self.lines.append(f"{value.name} = {text}")
            if state is None:
                return value
            self.known[key] = value
        return self.known[key]

    def _least_depth(self, operands: Iterable["Value"]) -> int:
        """Return how deep in the nest a pure instruction must be. It leaves no branch."""
        depth, least = len(self.nest), max((value.depth for value in operands), default=0)
        while depth > least and self.nest[depth - 1] is not None:
            depth -= 1
        return depth

    def constant(self, number: float | np.generic, dtype: Type) -> "Value":
        """Return a scalar that is known now."""
        if not isinstance(number, np.generic) or number.dtype != dtype:
            with np.errstate(all="ignore"):
                number = np.array([number]).astype(dtype)[0]
        assert isinstance(number, np.generic)
        if self.flushes and isinstance(number, np.floating) and abs(number) < _TINY[dtype]:
            number = np.copysign(dtype.type(0), number)  # or folding would disagree with the CPU
        return Value(self, dtype, 1, _literal(number), number)

    def ramp(self, width: int, slope: int = 1) -> "Value":
        """Return the lanes' own numbers, times a slope."""
        return Value(self, INT32, width, f"<{', '.join(f'i32 {slope * i}' for i in range(width))}>")

    def call(self, function: str, width: int, *values: "Value", flags: str = "") -> "Value":
        """Call a pure function whose result has the type of its arguments."""
        arguments = [value.typed(width) for value in values] + ([flags] if flags else [])
        text = self.calling(function, type_name(values[0].dtype, width), *arguments)
        return self.emit(values[0].dtype, width, text, *values)

    def calling(self, function: str, result: str, *arguments: str) -> str:
        """Declare a function, and return the text of a call."""
        if function not in self.declared:
            kinds = (a[: a.index(">") + 1] if a[0] == "<" else a.split()[0] for a in arguments)
            self.declared[function] = f"declare {result} @{function}({', '.join(kinds)})"
        return f"call {result} @{function}({', '.join(arguments)})"


def suffix(dtype: Type, width: int) -> str:
    """Return how the name of one of LLVM's own functions shows a type."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_name(dtype)
    return scalar if width == 1 else f"v{width}{scalar}"


class Value:
    """A scalar or a vector. A scalar that meets a vector is copied to its lanes.

    Attributes:
        number: What it is, if that is known now.
        multiple: Another value and a power of two, whose product this is. Such factors, which
            derivatives are full of, can be moved about with no change in the rounding.
        choice: A condition and two scalars, if it chooses between those in each lane. A scalar
            factor is then applied to the two, and not to every lane.
        mask: The bits that it may have, if it is an integer.
        depth: How many loops and branches lie around the instruction that computes it.
    """

    __slots__ = (
        "choice",
        "depth",
        "dtype",
        "listing",
        "mask",
        "multiple",
        "name",
        "number",
        "width",
    )

    def __init__(
        self, listing: Listing, dtype: Type, width: int, name: str, number: np.generic | None = None
    ) -> None:
        self.listing, self.dtype, self.width = listing, dtype, width
        self.name, self.number = name, number
        self.multiple: tuple[Value, float] | None = None
        self.choice: tuple[Value, Value, Value] | None = None
        self.mask, self.depth = -1, 0

    def like(self, other: Operand) -> "Value":
        """Give a Python number this value's type."""
        return other if isinstance(other, Value) else self.listing.constant(other, self.dtype)

    def at(self, width: int) -> str:
        """Return the name of this value in a vector of some width."""
        if width == self.width:
            return self.name
        assert self.width == 1, (self.width, width)
        scalar, vector = self.typed(), type_name(self.dtype, width)
        if self.number is not None:
            return f"splat ({scalar})"
        emit = functools.partial(self.listing.emit, self.dtype, width)
        first = emit(f"insertelement {vector} poison, {scalar}, i64 0", self)
        lanes = f"<{width} x i32> zeroinitializer"
        return emit(f"shufflevector {first.typed()}, {vector} poison, {lanes}", first).name

    def typed(self, width: int | None = None) -> str:
        """Return the type and the name, as an instruction takes them."""
        return f"{type_name(self.dtype, width or self.width)} {self.at(width or self.width)}"

    def binary(self, name: str, other: Operand) -> "Value":
        """Apply one of LLVM's instructions, named as it is for integers."""
        a, b = self, self.like(other)
        assert a.dtype == b.dtype, (name, a.dtype, b.dtype)
        dtype = BOOL if name in _COMPARISONS else a.dtype
        if a.number is not None and b.number is not None and name in _FOLDS:
            with np.errstate(all="ignore"):
                return self.listing.constant(_FOLDS[name](a.number, b.number), dtype)
        if name in ("add", "mul", "and", "or", "xor") and (a.number is not None or a.name > b.name):
            a, b = (b, a) if b.number is None else (a, b)
        if b.number is not None and (simpler := a._with_constant(name, b)) is not None:
            return simpler
        if a.dtype.kind == "f" and (simpler := a._regrouped(name, b)) is not None:
            return simpler
        if name in _COMPARISONS and a.dtype.kind == "f":
            name = "fcmp une" if name == "ne" else f"fcmp o{name}"
        elif name in _COMPARISONS:
            name = f"icmp {'' if name in ('eq', 'ne') else 's' if a.is_signed else 'u'}{name}"
        elif a.dtype.kind == "f":
            name = f"f{name.removeprefix('f')} contract"
        width = max(a.width, b.width)
        result = self.listing.emit(dtype, width, f"{name} {a.typed(width)}, {b.at(width)}", a, b)
        if name == "and" and b.number is not None:
            result.mask = int(b.number.item())
        return result

    def _with_constant(self, name: str, constant: "Value") -> "Value | None":
        if constant.number == 0 and name in ("add", "sub", "or", "xor", "shl", "lshr", "ashr"):
            return self
        if constant.number == 1 and name in ("mul", "fdiv"):
            return self
        if self.dtype == BOOL and name in ("and", "or"):
            return self if constant.number == (name == "and") else constant
        return None

    def _regrouped(self, name: str, other: "Value") -> "Value | None":
        (a, p), (b, q) = (x.multiple or (x, 1.0) for x in (self, other))
        if name == "add" and a.name == b.name and p == q:
            return a._times(2 * p)
        if name != "mul":
            return None
        for vector, scalar in ((self, other), (other, self)):
            if vector.choice is not None and scalar.width == 1:
                condition, yes, no = vector.choice
                return where(condition, yes * scalar, no * scalar)
        if other.number is not None:
            factor = p * float(other.number.item())
            return a._times(factor) if _is_modest_power(factor) else None
        if a.width != b.width and (q if a.width == 1 else p) != 1:
            return a._times(p * q) * b if a.width == 1 else a * b._times(p * q)
        return None

    def _times(self, power: float) -> "Value":
        if power == 1 or self.number is not None:
            return self * power
        text = f"fmul contract {self.typed()}, {self.like(power).at(self.width)}"
        product = self.listing.emit(self.dtype, self.width, text, self)
        product.multiple = (self, power) if _is_modest_power(power) else None
        return product

    @property
    def is_signed(self) -> bool:
        return self.dtype.kind == "i"

    def intrinsic(self, name: str, *others: Operand, flags: str = "") -> "Value":
        """Call one of LLVM's own functions whose arguments and result have one type."""
        values = [self, *map(self.like, others)]
        width = max(value.width for value in values)
        function = f"llvm.{name}.{suffix(self.dtype, width)}"
        return self.listing.call(function, width, *values, flags=flags)

    def cast(self, instruction: str, dtype: Type) -> "Value":
        """Apply one of LLVM's conversions."""
        text = f"{instruction} {self.typed()} to {type_name(dtype, self.width)}"
        return self.listing.emit(dtype, self.width, text, self)

    def view(self, dtype: Type) -> "Value":
        """Read the same bits as another type."""
        if self.number is not None:
            return self.listing.constant(self.number.view(dtype), dtype)
        if type_name(dtype) == type_name(self.dtype):
            same = Value(self.listing, dtype, self.width, self.name)
            same.depth = self.depth
            return same
        return self.cast("bitcast", dtype)

    def to(self, dtype: Type) -> "Value":
        """Convert as XLA does: a float that is too large for an integer saturates, and NaN is 0."""
        source, target = self.dtype.kind, dtype.kind
        if dtype == self.dtype:
            return self
        if target == "b":
            return self.ne(0)
        if source == "f" and target != "f":
            ends = np.iinfo(dtype)
            whole = where(self > ends.min, self, ends.min)
            whole = where(whole < ends.max, whole, 0).cast(f"fpto{'su'[target == 'u']}i", dtype)
            return where(self >= ends.max, ends.max, where(self.ne(self), 0, whole))
        if self.number is not None:
            return self.listing.constant(self.number, dtype)
        if source == "b":
            return where(self, self.listing.constant(1, dtype), 0)
        grows = dtype.itemsize > self.dtype.itemsize
        if source == "f":
            return self.cast("fpext" if grows else "fptrunc", dtype)
        if target == "f":
            return self.cast("sitofp" if self.is_signed else "uitofp", dtype)
        if dtype.itemsize == self.dtype.itemsize:
            return self.view(dtype)
        return self.cast(("sext" if self.is_signed else "zext") if grows else "trunc", dtype)

    def part(self, first: int, width: int) -> "Value":
        """Return some neighbouring lanes."""
        if width == 1:
            text = f"extractelement {self.typed()}, i64 {first}"
            return self.listing.emit(self.dtype, 1, text, self)
        lanes = ", ".join(f"i32 {first + i}" for i in range(width))
        text = f"shufflevector {self.typed()}, {self.typed()}, <{width} x i32> <{lanes}>"
        return self.listing.emit(self.dtype, width, text, self)

    def __add__(self, other: Operand) -> "Value":
        return self.binary("or" if self.dtype == BOOL else "add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self.binary("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: Operand) -> "Value":
        return self.binary("and" if self.dtype == BOOL else "mul", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.binary("fdiv", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __and__(self, other: Operand) -> "Value":
        return self.binary("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.binary("or", other)

    def __xor__(self, other: Operand) -> "Value":
        return self.binary("xor", other)

    def __lshift__(self, other: Operand) -> "Value":
        return self.binary("shl", other)

    def __rshift__(self, other: Operand) -> "Value":
        return self.binary("ashr" if self.is_signed else "lshr", other)

    def __lt__(self, other: Operand) -> "Value":
        return self.binary("lt", other)

    def __le__(self, other: Operand) -> "Value":
        return self.binary("le", other)

    def __gt__(self, other: Operand) -> "Value":
        return self.binary("gt", other)

    def __ge__(self, other: Operand) -> "Value":
        return self.binary("ge", other)

    def eq(self, other: Operand) -> "Value":
        return self.binary("eq", other)

    def ne(self, other: Operand) -> "Value":
        return self.binary("ne", other)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    __radd__, __rmul__ = __add__, __mul__


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    """Choose in each lane. One of the choices at least is a `Value`."""
    model = yes if isinstance(yes, Value) else no
    assert isinstance(model, Value)
    a, b = model.like(yes), model.like(no)
    if condition.number is not None or a.name == b.name:
        return a if condition.number else b
    width = max(condition.width, a.width, b.width)
    text = f"select {condition.typed(width)}, {a.typed(width)}, {b.typed(width)}"
    chosen = a.listing.emit(a.dtype, width, text, condition, a, b)
    chosen.choice = (condition, a, b) if max(a.width, b.width) < width else None
    return chosen


def _extreme(comparison: str, a: Value, other: Operand) -> Value:
    b = a.like(other)
    a, b = (b, a) if b.number is not None else (a, b)
    chosen = where(a.binary(comparison, b), a, b)  # b, if either is NaN
    return where(a.ne(a), a, chosen) if a.dtype.kind == "f" else chosen


maximum = functools.partial(_extreme, "gt")
minimum = functools.partial(_extreme, "lt")
