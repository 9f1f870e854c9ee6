"""Like parts as one array, so that the compiled code does not grow with their number."""

from __future__ import annotations

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import evaluate
from jaxreflect.core.host import known, namespace
from jaxreflect.core.numerics import first_largest, norm
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array
from jaxreflect.domains.composition.cells import Cells, sort_into_cells
from jaxreflect.domains.composition.combination import MOST_PASSES, Combination, Group
from jaxreflect.domains.geometry import Contact, Geometry, Wall
from jaxreflect.domains.meshes.padding import padded_alike

T = TypeVar("T")

_LEAST_STACKED = 4
"""Fewer like parts run faster one by one."""

_LEAST_SORTED = 24
"""Fewer parts are all asked in less time than it takes to look up the near ones."""

_MOST_NUMBERS = 512
"""Of one part in a stack. Each chain copies the numbers of the parts that it asks."""


@pytree
class Stack(Combination):
    """Parts that differ in their numbers alone.

    Attributes:
        parts: One geometry, each of whose leaves has a first axis over the parts.
        cells: Which parts of a union are near a point, or `None` to ask them all.
    """

    parts: Geometry
    cells: Cells | None
    union: bool = static()

    @property
    def _example(self) -> Geometry:
        return jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), self.parts)

    @property
    def dim(self) -> int:
        return self._example.dim

    @property
    def convex(self) -> bool:
        return not self.union and self._example.convex

    @property
    def flat(self) -> bool:
        return self._example.flat

    def _near(self, x: Array) -> Geometry:
        if self.cells is None:
            return self.parts
        index = self.cells.members(x)
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf).at[index].get(mode="promise_in_bounds"), self.parts
        )

    def answers(self, question: Callable[[Geometry], T]) -> T:
        return jax.vmap(question)(self.parts)

    def largest(self, question: Callable[[Geometry], Array], x: Array) -> Array:
        answers = jax.vmap(question)(self._near(x))
        return jnp.any(answers) if answers.dtype == bool else jnp.max(answers)

    def _foremost(self, x: Array) -> Geometry:
        """Return the part whose gauge counts."""
        near = self._near(x)
        depths = jax.vmap(lambda part: part.gauge(x).depth)(near)
        chosen = first_largest(jax.lax.stop_gradient(self.sign * depths))

        def pick(leaf: Array) -> Array:
            mask = jnp.expand_dims(chosen, range(1, leaf.ndim))
            return jnp.where(mask, leaf, 0).sum(axis=0).astype(jnp.result_type(leaf))

        return jax.tree.map(pick, near)

    def gauge(self, x: Array) -> Contact:
        return self._foremost(x).gauge(x)

    def wall(self, x: Array) -> Wall:
        return self._foremost(x).wall(x)

    def contact(self, x: Array, outside: bool = True) -> Contact:
        return self._foremost(x).contact(x, outside)

    def clearance(self, x: Array) -> Array:
        listed = super().clearance(x)
        return listed if self.cells is None else jnp.minimum(listed, self.cells.room(x))

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        listed = super().is_clear(x, y, outside)
        if self.cells is None or not outside:
            return listed
        return listed & (jnp.sum((y - x) ** 2) < self.cells.room(y) ** 2)

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        cells = self.cells
        if cells is None or not entering:
            return super().crossing(x, y, entering)
        length = norm(y - x)

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            seen, share, count = state
            z = x + seen * (y - x)
            first = -self.largest(lambda part: -part.crossing(x, y, True), z)
            return seen + cells.room(z) / length, jnp.minimum(share, first), count + 1

        def searching(state: tuple[Array, ...]) -> Array:
            return (state[0] < jnp.minimum(state[1], 1)) & (state[2] < MOST_PASSES)

        start: tuple[Array, ...] = (
            jnp.zeros_like(length),
            jnp.full_like(length, jnp.inf),
            jnp.zeros((), int),
        )
        seen, share, _ = jax.lax.while_loop(searching, advance, start)
        return jnp.where(seen < 1, jnp.minimum(seen, share), share)


@jax.jit
def bounds_of_each(parts: Geometry) -> tuple[Array, Array]:
    """Return the bounds of like parts, whose leaves have a first axis over them."""
    return jax.vmap(lambda part: part.bounds())(parts)


def _stack(parts: Sequence[Geometry], union: bool) -> Stack:
    stacked = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *parts)
    if (values := known(stacked)) is not None:  # so that nothing depends on the parts' order
        numbers = [np.reshape(leaf, (len(parts), -1)) for leaf in jax.tree.leaves(values)]
        order = np.lexsort(np.concatenate(numbers, axis=1).T)
        stacked = jax.tree.map(lambda leaf: leaf[order], stacked)
    boxes = evaluate(bounds_of_each, stacked) if union and len(parts) >= _LEAST_SORTED else None
    return Stack(stacked, None if boxes is None else sort_into_cells(*boxes), union)


def can_stack(part: Geometry) -> bool:
    """Tell whether a part has few enough numbers to be stacked with its like."""
    return 0 < sum(map(np.size, jax.tree.leaves(part))) <= _MOST_NUMBERS


def combine(parts: Sequence[Geometry], *, union: bool) -> Geometry:
    """Return the union or the intersection of some parts, with like ones stacked."""
    kinds: dict[Hashable, list[Geometry]] = collections.defaultdict(list)
    for part in padded_alike(parts, _LEAST_STACKED):
        leaves, structure = jax.tree.flatten(part)
        kinds[structure, *map(np.shape, leaves)].append(part)
    members: list[Geometry] = []
    for like in kinds.values():
        stacks = len(like) >= _LEAST_STACKED and can_stack(like[0])
        members += [_stack(like, union)] if stacks else like
    return members[0] if len(members) == 1 else Group(tuple(members), union)
