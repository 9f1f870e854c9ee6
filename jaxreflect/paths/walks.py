"""The mirror step as walks for the engine, with an observer that folds over the steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreflect.core import bits
from jaxreflect.core.host import Tree
from jaxreflect.core.numerics import select
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.domains.geometry import Geometry
from jaxreflect.engine.walk import Clock, Noise, Walk
from jaxreflect.kernels import mirror, second_order
from jaxreflect.kernels.folding import Reflection, Visit
from jaxreflect.kernels.sde import ReflectedSDE
from jaxreflect.paths.grid import Grid, Uniform

INCREMENTS = {"sign": bits.sign, "uniform": bits.flat, "normal": bits.normal}


class Moment(NamedTuple):
    """One step's place in time. `clock` is the engine's count of steps."""

    before: Array
    after: Array
    h: Array
    clock: Clock


@pytree
class Observer:
    """What a job takes from a path. This one takes nothing but the end."""

    def visitor(self, sde: ReflectedSDE, now: Moment) -> tuple[Visit | None, Tree]:
        """Return how to fold over one step's contacts, and the value to start from."""
        return None, None

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> tuple[Tree, Tree]:
        """Return the new memory and a tally, for a step from `x`."""
        return memory, wall.local_time

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        """Return what to keep of one path at a stop."""
        return None


def _tally(wall: Reflection, observed: Tree) -> dict[str, Tree]:
    return {"failed": wall.failed, "nonfinite": wall.nonfinite, "observed": observed}


@pytree
class MirrorWalk(Walk):
    """The first-order walk. A state is a position and the observer's memory."""

    sde: ReflectedSDE
    domain: Geometry
    grid: Grid
    observer: Observer
    increments: str = static(default="sign")
    one_mirror: bool = static(default=False)

    @property
    def noise(self) -> Noise:
        return Noise(self.domain.dim, packed=self.increments == "sign")

    def optimistic(self) -> "MirrorWalk | None":
        plain = self.domain.smooth and self.sde._heading(0.0) is None
        return replace(self, one_mirror=True) if plain else None

    def move(self, state: Tree, noise: Array, now: Moment) -> tuple[Tree, Tree]:
        """Take one step with the given variates."""
        x, memory = state
        visitor = self.observer.visitor(self.sde, now)
        new, wall = mirror.advance(
            self.sde, self.domain, now.before, x, noise, now.h, *visitor, optimistic=self.one_mirror
        )
        memory, observed = self.observer.update(memory, now, x, wall)
        return (new, memory), _tally(wall, observed)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        return self.move(
            state, INCREMENTS[self.increments](noise), Moment(*self.grid(clock), clock)
        )

    def record(self, state: Tree, totals: Tree) -> Tree:
        observed = self.observer.record(state[0], state[1], totals["observed"])
        return None if observed is None else totals | {"observed": observed}


@pytree
class CoupledWalk(Walk):
    """A walk beside one with half its step, driven by the same Brownian path.

    Increments are normal, so the coarse walk has exactly the law that it has alone.
    """

    coarse: MirrorWalk

    @property
    def noise(self) -> Noise:
        return Noise(2 * self.coarse.domain.dim)

    def optimistic(self) -> "CoupledWalk | None":
        walk = self.coarse.optimistic()
        return None if walk is None else CoupledWalk(walk)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        first, second = bits.normal(noise).reshape(2, -1)
        now = Moment(*self.coarse.grid(clock), clock)
        middle = 0.5 * (now.before + now.after)
        half, move = now._replace(h=0.5 * now.h), self.coarse.move
        coarse, coarse_tally = move(state[0], (first + second) * 0.5**0.5, now)
        fine, early = move(state[1], first, half._replace(after=middle))
        fine, late = move(fine, second, half._replace(before=middle))
        early, late = jax.tree.map(lambda x: jnp.asarray(x, float), (early, late))
        return (coarse, fine), (coarse_tally, jax.tree.map(jnp.add, early, late))

    def record(self, state: Tree, totals: Tree) -> Tree:
        return tuple(map(self.coarse.record, state, totals))


def halved(walk: MirrorWalk, times: int) -> MirrorWalk:
    """Return the walk with its uniform step halved a number of times."""
    assert isinstance(walk.grid, Uniform)
    return replace(walk, grid=replace(walk.grid, h=walk.grid.h / 2**times))


@pytree
class SecondOrderWalk(Walk):
    """The second-order walk up to the time `end`. Each chain keeps its own time.

    A state is a position, the time left, and what rounding has cost the time left.
    """

    sde: ReflectedSDE
    domain: Geometry
    end: Array
    h: Array
    least: Array

    @property
    def noise(self) -> Noise:
        return Noise(self.domain.dim)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        x, left, error = state
        t, going = self.end - left, left > 0
        h = second_order.step_size(self.sde, self.domain, t, x, self.h, self.least)
        last = going & (left + error <= 1.001 * h)
        h = jnp.where(last, jnp.maximum(left + error, 1e-6 * self.least), h)
        variates = bits.three_point(noise), bits.sign(noise & 1 != 0)
        new, wall = second_order.advance(self.sde, self.domain, t, x, *variates, h)
        rest = left + (error - h)
        after = (new, jnp.where(last, 0, rest), (error - h) - (rest - left))
        tally = _tally(wall, wall.local_time) | {"steps": True}
        return select(going, after, state), jax.tree.map(lambda v: jnp.where(going, v, 0), tally)

    def finished(self, state: Tree) -> Array:
        return ~(state[1] > 0)
