"""What the engine asks of the thing it runs, and what it gives back."""

import abc
from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import float_type, namespace
from jaxreflect.core.types import Array, Tree

BLOCK = 32
"""Steps per block. One random word feeds a block's ±1 steps, and sums are flushed after it."""

MAX_STEPS = BLOCK * (2**31 - 1)


class Clock(NamedTuple):
    """A count of steps as two int32, so that it does not overflow without 64-bit types."""

    block: Array
    offset: Array

    @staticmethod
    def at(steps: Array | int) -> "Clock":
        xp = namespace(steps)
        return Clock(xp.asarray(steps // BLOCK, np.int32), xp.asarray(steps % BLOCK, np.int32))

    @property
    def steps(self) -> Array:
        """The count as a float."""
        return self.block.astype(float_type()) * BLOCK + self.offset.astype(float_type())

    @property
    def number(self) -> Array:
        """The count as a uint32, which wraps round."""
        return self.block.astype(np.uint32) * np.uint32(BLOCK) + self.offset.astype(np.uint32)

    def before(self, other: "Clock") -> Array:
        same = self.block == other.block
        return (self.block < other.block) | (same & (self.offset < other.offset))


class Noise(NamedTuple):
    """The randomness of one step: `size` bits as booleans if `packed`, else `size` uint32 words."""

    size: int
    packed: bool = False


class Walk(abc.ABC):
    """A pytree that says how one chain moves, what is summed, and what is kept."""

    @property
    @abc.abstractmethod
    def noise(self) -> Noise:
        """What `step` is given."""

    @abc.abstractmethod
    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        """Return the next state, and a pytree of numbers to add to the chain's totals."""

    def record(self, state: Tree, totals: Tree) -> Tree:
        """Return what to keep at a stop."""
        return None

    def finished(self, state: Tree) -> Array | None:
        """Tell whether more steps would change nothing. `None` if that never happens."""
        return None

    @property
    def may_jump(self) -> bool:
        """Whether a path may jump as its `movers` change. Only then are the next three called."""
        return False

    def movers(self, state: Tree) -> Tree:
        """Return those of the walk's numbers and the state's on which a path depends."""
        return self, state

    def check_derivative(self, state: Tree, steps: Array) -> Array | float:
        """Refuse a derivative of these chains' paths if it would be wrong, as `refusal` does."""
        return 1.0

    def differentiable(self) -> "Walk":
        """Return the walk to run in this one's place, when its paths are differentiated."""
        return self


class Run(NamedTuple):
    """What a run leaves. Leaves have a leading axis over chains, and are NumPy arrays if eager.

    Attributes:
        state: The last state.
        totals: The sums of the steps' tallies.
        records: Shape `(chains, stops, ...)`.
        steps: The step that was reached.
    """

    state: Tree
    totals: Tree
    records: Tree
    steps: Array | int
