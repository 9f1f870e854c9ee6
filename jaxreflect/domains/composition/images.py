"""The copies of a part that reach into a periodic cell."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core.host import detach
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.combination import Combination
from jaxreflect.domains.composition.moved import MovedGeometry, Similarity
from jaxreflect.domains.composition.stack import can_stack, combine
from jaxreflect.domains.geometry import Cell, Contact, Geometry, Wall
from jaxreflect.errors import DomainError

T = TypeVar("T")

MARGIN = 1 / 16
"""Of a period: how far about the cell all copies are present."""

_LONGEST = 2 - 2 * MARGIN
"""In periods. With its middle in the cell, a shorter part needs only the next copy either way."""

_MOST_COPIES = 3**6


@pytree
class Copies(Combination):
    """The union of one part at several places. Its numbers are too many to hold for each."""

    part: Geometry
    shifts: Array

    union = True

    @property
    def dim(self) -> int:
        return self.part.dim

    @property
    def flat(self) -> bool:
        return self.part.flat

    def answers(self, question: Callable[[Geometry], T]) -> T:
        # In turn, so that a copy which is far away is spared its search.
        return jax.lax.map(lambda shift: question(_shifted(self.part, shift)), self.shifts)

    def largest(self, question: Callable[[Geometry], Array], x: Array) -> Array:
        answers = self.answers(question)
        return jnp.any(answers) if answers.dtype == bool else jnp.max(answers)

    def _foremost(self, x: Array) -> Geometry:
        depths = self.answers(lambda copy: copy.gauge(x).depth)
        return _shifted(self.part, jnp.asarray(self.shifts)[jnp.argmin(depths)])

    def wall(self, x: Array) -> Wall:
        return self._foremost(x).wall(x)

    def contact(self, x: Array, outside: bool = True) -> Contact:
        return self._foremost(x).contact(x, outside)


def _shifted(part: Geometry, shift: Array) -> Geometry:
    return MovedGeometry(part, Similarity(shift=shift))


class _Places(NamedTuple):
    """Where the copies of a part go.

    Attributes:
        turns: For each copy, the whole periods by which it is moved.
        cut: Whether the part may be too long to repeat along some coordinate.
    """

    turns: Array
    cut: bool


@jax.jit
def _extent(part: Geometry, cell: Cell) -> tuple[Array, Array]:
    """Return the ends of a part along the periodic coordinates, where the cell is from 0 to 1."""
    axes = np.array(cell.axes)
    lower, upper = ((bound - cell.lower)[axes] / cell.periods[axes] for bound in part.bounds())
    return lower, upper


def _places(part: Geometry, cell: Cell) -> _Places:
    """List the copies that come within the margin, or if the numbers are unknown, that may."""
    own = np.isin(cell.axes, () if part.cell is None else part.cell.axes)
    ends = evaluate(_extent, part, cell)
    turns: Array
    if ends is None:
        lower, upper = compute(_extent, *detach((part, cell)))
        repeats, cut = (upper - lower < _LONGEST) & ~own, not own.all()
        moves = _combinations([range(1) if periodic else range(-1, 2) for periodic in own])
        turns = jnp.where(repeats, moves - jnp.floor(0.5 * (lower + upper)), 0)
    else:
        repeats = (ends[1] - ends[0] < _LONGEST) & ~own
        cut = not (repeats | own).all()
        turns = _combinations([
            range(math.ceil(-MARGIN - high), math.floor(1 + MARGIN - low) + 1) if one else range(1)
            for low, high, one in zip(*ends, repeats, strict=True)
        ])  # fmt: skip
    return _Places(turns @ np.eye(part.dim)[list(cell.axes)], cut)


def _combinations(choices: Sequence[range]) -> np.ndarray:
    if (count := math.prod(map(len, choices))) > _MOST_COPIES:
        raise DomainError(
            f"a part of domain would need {count:,} copies to repeat along {len(choices)} periodic "
            f"coordinates, and the limit is {_MOST_COPIES}; write it as an rf.LevelSet of a "
            "periodic function, with no bounds"
        )
    return np.array(list(itertools.product(*choices)), float)


def repeated(parts: Sequence[Geometry], cell: Cell) -> tuple[Geometry, bool]:
    """Return the union of some parts and their copies about a cell, and whether any is cut."""
    places = [_places(part, cell) for part in parts]
    alone = all(len(turns) == 1 and not turns.any() for turns, _ in places)
    copies: list[Geometry] = list(parts) if alone else []
    for part, (turns, _) in zip(() if alone else parts, places, strict=False):
        shifts = turns * cell.periods
        if len(shifts) == 1 or (len(parts) > 1 and can_stack(part)):
            copies += [_shifted(part, shift) for shift in shifts]
        else:
            copies.append(Copies(part, shifts))
    return combine(copies, union=True), any(cut for _, cut in places)
