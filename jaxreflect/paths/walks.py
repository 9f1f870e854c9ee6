"""The mirror step as walks for the engine, with an observer that folds over the steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import bits, checks
from jaxreflect.core.numerics import select
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.walk import Clock, Noise, Walk
from jaxreflect.kernels.sde import mirror, second_order
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.exits import Absorber
from jaxreflect.kernels.sde.folding import Reflection, Visit
from jaxreflect.kernels.sde.unwrapping import anchored
from jaxreflect.paths.derivatives import DiffusionWalk, Interval, off_lattice
from jaxreflect.paths.grid import Grid
from jaxreflect.paths.problem import INTERFACES_HAVE_NO_GRADIENT, Problem
from jaxreflect.tracing.functions import Captured, Function
from jaxreflect.tracing.gradients import refuse_gradient

INCREMENTS = {"sign": bits.sign, "uniform": bits.flat, "normal": bits.normal}

_UNIFORM_BITS = 12
"""In a uniform number beside ±1 steps. Its error in a probability is a bias of 1e-4 steps."""


class Moment(NamedTuple):
    """One step's place in time. `clock` is the engine's count of steps."""

    before: Array
    after: Array
    h: Array
    clock: Clock
    centred: Array | bool = False

    @staticmethod
    def of(grid: Grid, clock: Clock) -> "Moment":
        return Moment(*grid(clock), clock, grid.centred)

    @property
    def middle(self) -> Array:
        return 0.5 * (self.before + self.after)

    @property
    def early(self) -> Array:
        """When the coefficients of the interior are read."""
        return self._unless_centred(self.before)

    @property
    def late(self) -> Array:
        """When those of the wall are read."""
        return self._unless_centred(self.after)

    def _unless_centred(self, t: Array) -> Array:
        return t if self.centred is False else jnp.where(self.centred, self.middle, t)


@pytree
class Observer:
    """What a job takes from a path. This one takes nothing but the end."""

    def visitor(self, sde: ReflectedSDE, now: Moment) -> tuple[Visit | None, Tree]:
        """Return how to fold over one step's contacts, and the value to start from."""
        return None, None

    def absorber(self, sde: ReflectedSDE, now: Moment | None) -> Absorber | None:
        """Return the walls that absorb, if any do. Their functions need `now` to be called."""
        return None

    def stopped(self, memory: Tree) -> Array | None:
        """Tell whether the walls have absorbed the whole path. `None` if they never do."""
        return None

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> tuple[Tree, Tree]:
        """Return the new memory and a tally, for a step from `x`."""
        return memory, wall.local_time

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        """Return what to keep of one path at a stop."""
        return None


def tally(wall: Reflection, observed: Tree) -> dict[str, Tree]:
    """Return what the engine sums over steps: their faults, and what was observed of them."""
    return {"failed": wall.failed, "nonfinite": wall.nonfinite, "observed": observed}


@pytree
class MirrorWalk(DiffusionWalk):
    """The first-order walk. A state is a position and the observer's memory.

    If a function asks for unwrapped positions, the turns round the periodic cell come third.
    """

    grid: Grid
    observer: Observer
    increments: str = static(default="sign")

    @property
    def draws(self) -> int:
        """The uniform numbers that a step needs beside its increments."""
        absorber = self.observer.absorber(self.sde, None)
        return self.sde._has_interfaces + (absorber is not None and absorber.collect is None)

    @property
    def noise(self) -> Noise:
        packed = self.increments == "sign"
        return Noise(self.domain.dim + self.draws * (_UNIFORM_BITS if packed else 1), packed)

    def move(
        self, state: Tree, noise: Array, uniforms: Array | None, now: Moment
    ) -> tuple[Tree, Tree]:
        """Take one step with the given variates."""
        x, memory, *turns = state
        sde, observer = anchored((self.sde, self.observer), self.domain.cell, x, *turns)
        stopped = observer.stopped(memory)
        new, wall = mirror.advance(
            sde,
            self.domain,
            now.early,
            x,
            noise,
            now.h,
            *observer.visitor(sde, now),
            absorber=observer.absorber(sde, now),
            active=True if stopped is None else ~stopped,
            uniforms=uniforms,
        )
        memory, observed = observer.update(memory, now, x, wall)
        return (new, memory, *(n + wall.turns for n in turns)), tally(wall, observed)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        dim, uniforms = self.domain.dim, None
        if self.draws:
            noise, uniforms = noise[:dim], _uniforms(noise[dim:], self.draws)
        variates = jnp.asarray(INCREMENTS[self.increments](noise))
        if self.increments == "sign" and self.sde._differentiated:
            variates *= off_lattice(clock)
        return self.move(state, variates, uniforms, Moment.of(self.grid, clock))

    def record(self, state: Tree, totals: Tree) -> Tree:
        x, memory, *turns = state
        observer = anchored(self.observer, self.domain.cell, x, *turns)
        observed = observer.record(x, memory, totals["observed"])
        return None if observed is None else totals | {"observed": observed}

    def finished(self, state: Tree) -> Array | None:
        return self.observer.stopped(state[1])

    def movers(self, state: Tree) -> Tree:
        return self.sde, self.domain, self.grid, state[0]

    def interval(self, state: Tree, steps: Array) -> Interval:
        return compute(_ends, self.grid, Clock.at(steps - 1))


@jax.jit
def _ends(grid: Grid, last: Clock) -> Interval:
    return grid(Clock.at(0))[0], grid(last)[1]


def _uniforms(noise: Array, count: int) -> Array:
    """Make uniform numbers of words, or of bits."""
    if noise.dtype != bool:
        return jnp.asarray(bits.uniform(noise))
    digits = jnp.where(noise.reshape(count, -1), 0.5 ** np.arange(1, _UNIFORM_BITS + 1), 0)
    return digits.sum(axis=1) + 0.5 ** (_UNIFORM_BITS + 1)


def check_increments(increments: str | None) -> None:
    """Refuse an unknown kind of increments."""
    if increments is not None:
        checks.choice(increments, "increments", tuple(INCREMENTS))


def check_second_order(problem: Problem, region: Captured | None, increments: str | None) -> None:
    """Refuse what the walk of order 2 cannot do."""
    problem.sde._refuse_interfaces("order=2", "pass order=1")
    if region is not None:
        raise ValueError("order is 2, but walls that absorb have order 1; pass order=1")
    if increments is not None:
        raise ValueError(
            f"increments is {increments!r}, but order 2 has its own, which match five moments of "
            "a normal; leave increments out, or pass order=1"
        )


def choose_increments(problem: Problem, observer: Observer, increments: str | None) -> str:
    """Return the user's choice, or else ±1 unless interfaces or patches need normal increments."""
    sde, line = problem.sde, problem.domain.dim == 1
    if sde._has_interfaces and not line and increments not in (None, "normal"):
        raise ValueError(
            f"increments is {increments!r}, which is biased at a slanted interface between "
            "materials; pass 'normal', or leave it out"
        )
    absorber = observer.absorber(sde, None)
    edges = absorber is not None and absorber.has_edges
    return increments or ("normal" if sde._has_interfaces or edges else "sign")


def mirror_walk(
    problem: Problem, grid: Grid, observer: Observer, increments: str | None
) -> MirrorWalk:
    """Return the walk of a problem."""
    if problem.sde._has_interfaces:
        grid = refuse_gradient(grid, INTERFACES_HAVE_NO_GRADIENT)
    increments = choose_increments(problem, observer, increments)
    return MirrorWalk(problem.sde, problem.domain, grid, observer, increments)


@pytree
class CoupledWalk(Walk):
    """A walk beside one with half its step, driven by the same Brownian path.

    Increments are normal, so the coarse walk has exactly the law that it has alone.
    """

    coarse: MirrorWalk

    @property
    def noise(self) -> Noise:
        return Noise(2 * self.coarse.noise.size)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        dim, draws = self.coarse.domain.dim, self.coarse.draws
        first, second = jnp.asarray(bits.normal(noise[: 2 * dim])).reshape(2, -1)
        uniforms = _uniforms(noise[2 * dim :], 2 * draws).reshape(2, -1) if draws else (None, None)
        now = Moment.of(self.coarse.grid, clock)
        half, move = now._replace(h=0.5 * now.h), self.coarse.move
        coarse, coarse_tally = move(state[0], (first + second) * 0.5**0.5, uniforms[0], now)
        fine, early = move(state[1], first, uniforms[0], half._replace(after=now.middle))
        fine, late = move(fine, second, uniforms[1], half._replace(before=now.middle))
        early, late = jax.tree.map(lambda x: jnp.asarray(x, float), (early, late))
        return (coarse, fine), (coarse_tally, jax.tree.map(jnp.add, early, late))

    def record(self, state: Tree, totals: Tree) -> Tree:
        return tuple(map(self.coarse.record, state, totals))

    def finished(self, state: Tree) -> Array | None:
        coarse, fine = map(self.coarse.finished, state)
        return None if coarse is None or fine is None else coarse & fine


def halved(walk: MirrorWalk, times: int) -> MirrorWalk:
    """Return the walk with each step halved a number of times."""
    return replace(walk, grid=walk.grid.halved(times))


@pytree
class SecondOrderWalk(DiffusionWalk):
    """The second-order walk up to the time `end`. Each chain keeps its own time.

    A state is a position, the time left, and what rounding has cost the time left. Any turns for
    unwrapped positions follow. No coefficient is read before `earliest`, which is clear of a jump.
    """

    end: Array
    h: Array
    least: Array
    earliest: Array
    integrand: Function | None = None

    @property
    def noise(self) -> Noise:
        return Noise(self.domain.dim)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        x, left, error, *turns = state
        sde = anchored(self.sde, self.domain.cell, x, *turns)
        t, going = jnp.maximum(self.end - left, self.earliest), left > 0
        h = second_order.step_size(sde, self.domain, t, x, self.h, self.least)
        last = going & (left + error <= 1.001 * h)
        h = jnp.where(last, jnp.maximum(left + error, 1e-6 * self.least), h)
        new, wall = second_order.advance(sde, self.domain, t, x, noise, h)
        later = [n + wall.turns for n in turns]
        sums = {"local": wall.local_time, "turns": wall.turns, "integral": None}
        if self.integrand is not None:
            ends = (
                anchored(self.integrand, self.domain.cell, *place)(t + 0.5 * h, place[0])
                for place in ((x, *turns), (new, *later))
            )
            sums["integral"] = jax.tree.map(lambda a, b: 0.5 * h * (a + b), *ends)
        rest = left + (error - h)
        after = (new, jnp.where(last, 0, rest), (error - h) - (rest - left), *later)
        counts = tally(wall, sums) | {"steps": True}
        return select(going, after, state), jax.tree.map(lambda v: jnp.where(going, v, 0), counts)

    def finished(self, state: Tree) -> Array:
        return ~(state[1] > 0)

    def movers(self, state: Tree) -> Tree:
        return self.sde, self.domain, self.end, self.h, state

    def interval(self, state: Tree, steps: Array) -> Interval:
        return self.end - state[1].max(), self.end
