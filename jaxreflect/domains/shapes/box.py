"""Boxes with sides along the axes."""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import known, namespace, show
from jaxreflect.core.labels import Axis, Labels, joined
from jaxreflect.core.numerics import FAR, first_largest, polar, select
from jaxreflect.core.pytree import assign, pytree, replace, static
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.charts import Chained, Chart, Intervals, Pinned
from jaxreflect.domains.domain import Domain, Listing, as_vector, value_check
from jaxreflect.domains.geometry import Cell, Contact, Convex, Geometry, Wall, along
from jaxreflect.domains.polytopes.facets import presolved
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.segments import chord_of_planes
from jaxreflect.domains.shapes.ball import bounce
from jaxreflect.domains.shapes.periodic import with_cell
from jaxreflect.errors import DomainError, EmptyDomainError

T = TypeVar("T")


@value_check
def check_bounds(low: np.ndarray, high: np.ndarray) -> None:
    """Refuse NaN, and a lower bound that is above its upper bound."""
    for name, bound in (("lower", low), ("upper", high)):
        if np.isnan(bound).any():
            raise DomainError(f"{name} contains NaN: {show(bound)}; use ±inf for no bound")
    if (wrong := (low > high) | ((low == high) & np.isinf(low))).any():
        i = int(np.argmax(wrong))
        fault, remedy = ("above", "swap them") if low[i] > high[i] else ("at", "make one finite")
        raise EmptyDomainError(
            f"lower[{i}] = {low[i]:.6g} is {fault} upper[{i}] = {high[i]:.6g}; {remedy}"
        )


@value_check
def _check_cell(cell: Cell) -> None:
    lower, upper = cell.lower, cell.upper
    for i in np.flatnonzero(cell.mask & ~((lower < upper) & (upper - lower < FAR))):
        raise DomainError(
            f"coordinate {i} is periodic, but runs from {lower[i]:.6g} to {upper[i]:.6g}; give it "
            "finite bounds that differ, or pass periodic as one flag for each coordinate"
        )


def _is_number(value: object) -> bool:
    return not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0


def _disagree(lower: Array, upper: Array) -> DomainError:
    return DomainError(
        f"lower has shape {lower.shape} and upper has shape {upper.shape}; make them agree"
    )


def as_bounds(lower: Numbers, upper: Numbers) -> tuple[Array, Array]:
    """Return two vectors of one length. A number stands for every coordinate."""
    single = _is_number(lower) or _is_number(upper)
    lower, upper = as_vector(lower, "lower"), as_vector(upper, "upper")
    if lower.shape != upper.shape and not single:
        raise _disagree(lower, upper)
    zeros = np.zeros(max(lower.size, upper.size))
    return lower + zeros, upper + zeros


def _as_flags(periodic: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return one flag for each coordinate. Bounds that are numbers take the flags' shape."""
    try:
        flags = np.asarray(periodic)
    except (TypeError, ValueError):  # ragged, or traced
        flags = np.zeros(0)
    if flags.dtype != bool or flags.size == 0:
        raise DomainError(
            f"periodic is {periodic!r:.80}; pass True, False, or a list with one of them for each "
            "coordinate"
        )
    if shape and flags.shape != shape[max(len(shape) - flags.ndim, 0) :]:
        raise DomainError(
            f"periodic has shape {flags.shape}, but the bounds have shape {shape}; pass one flag, "
            "or one for each coordinate"
        )
    return np.broadcast_to(flags, shape or flags.shape)


@pytree
class Box(Domain):
    """The points with `lower <= x <= upper`. Bounds may be infinite, and numbers broadcast.

    Bounds may have any shape. A sampled parameter then has that shape, and elsewhere a point is
    the flattened array. A coordinate whose bounds are equal is fixed.

    Args:
        lower: The lower bounds.
        upper: The upper bounds.
        periodic: Whether a coordinate has no walls and wraps round from one bound to the other,
            as an angle does: one flag for all, or one for each. Parts that are subtracted from
            such a box, or intersected with it, repeat with it.
    """

    lower: Array
    upper: Array
    shape: tuple[int, ...] = static(init=False)
    """Of the bounds as they were given, and so of a named parameter on this box."""
    _fixed: tuple[int, ...] = static(init=False)
    """The coordinates whose bounds were equal, for use under `jit`."""
    _periodic: tuple[int, ...] = static(init=False)
    _labels: Labels = static(default=None, repr=False)
    _table: tuple[Labels, Labels] = static(default=(None, None), repr=False)
    """The labels of the rows and the columns, if the bounds are a matrix."""

    def __init__(self, lower: Numbers, upper: Numbers, periodic: Numbers = False) -> None:
        rows, columns = Axis(), Axis()
        lower, upper, periodic = (
            rows.align(columns.align(x, name), name, -2)
            for name, x in (("lower", lower), ("upper", upper), ("periodic", periodic))
        )
        lower, upper = (
            checks.numbers(x, n, DomainError) for n, x in (("lower", lower), ("upper", upper))
        )
        shape = max(lower.shape, upper.shape, key=lambda shape: (len(shape), math.prod(shape)))
        if len(shape) > 1:
            try:
                shape = np.broadcast_shapes(lower.shape, upper.shape)
            except ValueError:
                raise _disagree(lower, upper) from None
        flags = _as_flags(periodic, shape)
        if flags.ndim > 1 or flags.shape != shape:
            shape = flags.shape
            lower, upper = (namespace(x).broadcast_to(x, shape).ravel() for x in (lower, upper))
        lower, upper = as_bounds(lower, upper)
        axes = tuple(np.flatnonzero(flags).tolist())
        assign(self, lower=lower, upper=upper, shape=shape, _fixed=(), _periodic=axes)
        assign(self, _fixed=tuple(self._fixed_now()))
        if len(shape) > 1:
            assign(self, _table=(rows.labels, columns.labels))
        elif len(columns.labels or ()) == self.dim:
            assign(self, _labels=columns.labels)
        self.check()

    @staticmethod
    def joined(boxes: Sequence["Box"]) -> "Box":
        """Return the product of some boxes."""
        xp = namespace(boxes)
        lower, upper = (xp.concatenate([getattr(b, n) for b in boxes]) for n in ("lower", "upper"))
        box = Box(lower, upper, np.concatenate([box.periodic.ravel() for box in boxes]))
        return replace(box, _labels=joined([(part._labels, part.dim) for part in boxes]))

    @staticmethod
    def of_cell(cell: Cell) -> "Box":
        """Return all of space, with some periodic coordinates."""
        far = np.full(len(cell.mask), np.inf)
        return Box(*cell.enclose(-far, far), cell.mask)

    @property
    def periodic(self) -> np.ndarray:
        """Whether each coordinate is periodic, in the shape of the bounds."""
        return np.isin(np.arange(self.dim), self._periodic).reshape(self.shape)

    @property
    def dim(self) -> int:
        return int(self.lower.shape[-1])

    def check(self) -> None:
        check_bounds(self.lower, self.upper)
        if self._periodic:
            _check_cell(self._cell)

    @property
    def _cell(self) -> Cell | None:
        return Cell.of(self.lower, self.upper, self._periodic) if self._periodic else None

    def _align(self, x: T, name: str) -> T:
        if len(self.shape) < 2 or getattr(x, "shape", ())[-2:] != self.shape[-2:]:
            return super()._align(x, name)
        rows, columns = map(Axis, self._table)
        return rows.align(columns.align(x, name), name, -2)

    def _walls(self) -> tuple[Array, Array]:
        """Return the bounds that are walls, and infinity for the others."""
        if not self._periodic:
            return self.lower, self.upper
        xp, free = namespace(self), self.periodic.ravel()
        return xp.where(free, -np.inf, self.lower), xp.where(free, np.inf, self.upper)

    def _fixed_now(self) -> list[int]:
        values = known((self.lower, self.upper))
        return list(self._fixed) if values is None else np.flatnonzero(np.equal(*values)).tolist()

    @property
    def _has_rows(self) -> bool:
        return bool(self._fixed_now())

    def geometry(self) -> Geometry:
        walls = presolved(self._split()[0]) if self._has_rows else BoxGeometry(*self._walls())
        return with_cell(walls, self._cell)

    def _split(self) -> tuple[LinearSystem, Domain | None]:
        system, fixed = LinearSystem.of_bounds(*self._walls()), self._fixed_now()
        rest = None if (cell := self._cell) is None else Box.of_cell(cell)
        if not fixed:
            return system, rest
        rows = {label: i for i, label in enumerate(system.labels)}
        equalities = np.array([rows.pop(f"upper[{i}]") for i in fixed])
        walls = set(rows.values()) - {rows[f"lower[{i}]"] for i in fixed}
        return system.take(equalities, True).stack(system.take(np.array(sorted(walls), int))), rest

    def _bijection(self) -> tuple[Chart, None]:
        lower, upper = BoxGeometry(*self._walls()).bounds()
        if not (fixed := self._fixed_now()):
            return Intervals.between(lower, upper), None
        free = np.setdiff1d(np.arange(self.dim), fixed)
        pinned = Pinned(lower, tuple(free.tolist()))
        return Chained(pinned, Intervals.between(lower[free], upper[free])), None

    def _numbers(self) -> Listing:
        axes = [float(i) for i in self._periodic]
        return {**super()._numbers(), "periodic": axes} if axes else super()._numbers()

    def __repr__(self) -> str:
        shaped = (
            x.reshape(self.shape) if np.size(x) == math.prod(self.shape) else x
            for x in (self.lower, self.upper)
        )
        flags = True if self.periodic.all() else self.periodic.tolist()
        periodic = f", periodic={flags}" if self._periodic else ""
        return f"Box({', '.join(map(as_typed, shaped))}{periodic})"


@pytree
class BoxGeometry(Convex):
    lower: Array
    upper: Array

    flat = True

    @property
    def dim(self) -> int:
        return int(self.lower.shape[-1])

    def chord(self, x: Array, v: Array) -> tuple[Array, Array]:
        below, above = chord_of_planes(x - self.lower, -v), chord_of_planes(self.upper - x, v)
        return jnp.maximum(below[0], above[0]), jnp.minimum(below[1], above[1])

    def bounds(self) -> tuple[Array, Array]:
        xp = namespace(self)
        return xp.maximum(self.lower, -FAR), xp.minimum(self.upper, FAR)

    def inside(self, x: Array) -> Array:
        return jnp.all((x >= self.lower) & (x <= self.upper))

    def _face(self, x: Array) -> tuple[Array, Array]:
        """Return the inward normal of the face that `x` violates most, and that face's bounds."""
        lower, upper = self.bounds()
        low = lower - x > x - upper
        chosen = first_largest(jnp.where(low, lower - x, x - upper))
        return jnp.where(chosen, jnp.where(low, 1.0, -1.0), 0), jnp.where(low, lower, upper)

    def wall(self, x: Array) -> Wall:
        normal, bound = self._face(x)
        return lambda z: along(z, normal, jnp.sum(normal * (bound - z)))

    def contact(self, x: Array, outside: bool = True) -> Contact:
        normal, bound = self._face(x)
        point = jnp.where(normal != 0, bound, self.mirror(x)[0])
        return Contact(point, normal, jnp.sum(normal * (bound - x)))

    def nearest(self, x: Array) -> Contact:
        point = jnp.clip(x, *self.bounds())
        distance, normal = polar(point - x)
        return select(distance > 0, Contact(point, normal, distance), self.contact(x))

    def mirror(self, x: Array) -> tuple[Array, Array, Array]:
        """Fold each coordinate. Also return its summed depth, and whether it ends up reversed."""
        lower, upper = self.bounds()
        low, high = x < lower, x > upper
        excess = jnp.where(low, lower - x, jnp.where(high, x - upper, 0))
        opposite, rest, depth = bounce(excess, upper - lower)
        folded = jnp.clip(jnp.where(low != opposite, lower + rest, upper - rest), lower, upper)
        return jnp.where(low | high, folded, x), depth, (low | high) & ~opposite

    def fold(self, x: Array) -> tuple[Array, Contact]:
        folded, depths, _ = self.mirror(x)
        depth = jnp.sum(depths + 0 * x)  # NaN unless x is finite
        return folded, self.contact(x)._replace(depth=depth)
