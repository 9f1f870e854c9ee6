"""An exact kernel as a walk for the engine."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import bits
from jaxreflect.core.host import namespace
from jaxreflect.core.numerics import apply_transposed, dot, select
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Scalar, Tree
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.engine.walk import BLOCK, Clock, Noise, Walk
from jaxreflect.kernels.mcmc import billiard, hamiltonian, jumping, pieces, reflect
from jaxreflect.kernels.mcmc.hamiltonian import Info, Move, State, Steering, Throttle
from jaxreflect.kernels.mcmc.jumping import Mixture
from jaxreflect.sampling import probe
from jaxreflect.sampling.target import Target
from jaxreflect.storage import archive

Part = TypeVar("Part", "SurrogateGradient", Throttle, Mixture)

_NEAR = 12.0
"""Standard deviations. A log-concave density has under 2e-5 of its mass beyond a wall so far off,
so billiards do not look for it, and reject the paths that end beyond it."""

_FREEDOM = 8
"""Degrees of freedom. They cover a bijector's exponential tails, and cost a Gaussian nothing."""

SLOTS = 128
"""Draws per call. Warm-up and sampling both use it, and so share one compilation."""


class SurrogateGradient(NamedTuple):
    """The force `offset + slope @ x`, and whether paths follow it in place of the gradient."""

    offset: Array
    slope: Array
    trusted: Array

    def force(self, x: Array) -> Array:
        return self.offset + dot(self.slope, x)

    def with_heavy_tails(self, scale: Array, x: Array) -> Array:
        """Return the force of a Student's t, given that this is the force of a Gaussian of `scale`.

        Paths that follow a Gaussian seldom reach a tail that is heavier, and then stay there for
        thousands of transitions. A run of ordinary length would give that tail too little weight.
        """
        force = self.force(x)
        pull = apply_transposed(scale, force)
        return force * (_FREEDOM + len(x)) / (_FREEDOM - 2 + (pull * pull).sum())


class Tuning(NamedTuple):
    """What warm-up learns. Lengths are in units of the metric, `scale @ scale.T`.

    Attributes:
        thin: The transitions between draws.
    """

    step_size: Array
    path_length: Array
    scale: Array
    max_bounces: Array
    thin: Array = np.array(1, np.int32)
    throttle: Throttle | None = None
    guide: SurrogateGradient | None = None
    mixture: Mixture | None = None

    def num_steps(self, index: Array) -> Array:
        """Return the leapfrog steps of a transition. They vary, but alike for all chains."""
        jitter = 0.5 + bits.uniform(index * np.uint32(0x9E3779B9))  # golden-ratio sequence
        xp = namespace(self, index)
        return xp.maximum(xp.round(jitter * self.path_length / self.step_size), 1).astype(np.int32)

    def move(self, clock: Clock) -> Move:
        """Return the move for a step."""
        index = clock.number
        throttle = self.throttle or Throttle.idle(self.scale.shape[-1])
        return Move(self.step_size, self.num_steps(index), self.scale, self.max_bounces, throttle)

    @staticmethod
    def read(arrays: Mapping[str, Array]) -> "Tuning":
        """Return the tuning that `storage.flatten` named."""

        def part(name: str, kind: type[Part]) -> Part | None:
            names = [f"{name}/{archive.stored_name(field)}" for field in kind._fields]
            return kind(*(arrays[name] for name in names)) if names[0] in arrays else None

        plain = {name: arrays[name] for name in Tuning._fields[:5]}
        return Tuning(
            **plain,
            throttle=part("throttle", Throttle),
            guide=part("guide", SurrogateGradient),
            mixture=part("mixture", Mixture),
        )


class Chain(NamedTuple):
    """A kernel's state, with the acceptance rate and the energy of the transition into it."""

    state: State
    acceptance: Array
    energy: Scalar

    @staticmethod
    def at(state: State) -> "Chain":
        """Return chains that have yet to move."""
        return Chain(state, np.ones(state.logdensity.shape), -state.logdensity)


class Draw(NamedTuple):
    """What is kept of each draw. The first two are in the kernel's coordinates.

    Attributes:
        divergences: Since the start of the run.
    """

    position: Array
    logdensity: Array
    acceptance: Array
    energy: Scalar
    divergences: Array


@pytree
class ExactWalk(Walk):
    """Transitions of the target's kernel, with fixed tuning."""

    target: Target
    tuning: Tuning
    table: billiard.Table | None

    @property
    def noise(self) -> Noise:
        extra = 0 if self.target.pieces is None else pieces.WORDS
        if self.tuning.mixture is not None:
            return Noise(jumping.noise_size(self.target.dim) + extra)
        return Noise(hamiltonian.noise_size(self.tuning.scale) + extra)

    def _steering(self, clock: Clock) -> Steering | None:
        if (guide := self.tuning.guide) is None:
            return None
        if isinstance(self.target.logdensity, probe.Underivable):
            force = functools.partial(guide.with_heavy_tails, self.tuning.scale)
            return Steering(force, np.array(True), np.array(True))
        # One path in 64 follows the true gradient, to reach any tails that a guide misses.
        check = (clock.offset == BLOCK - 1) & (clock.block % 2 == 1)
        return Steering(guide.force, guide.trusted, guide.trusted & ~check)

    def transition(self, state: State, noise: Array, clock: Clock) -> tuple[State, Info]:
        """Move one chain."""
        density, walls, move = self.target.density, self.target.walls, self.tuning.move(clock)
        move = move._replace(cell=self.target.cell)
        if (found := self.target.pieces) is not None:
            words, noise = noise[: pieces.WORDS], noise[pieces.WORDS :]
            jumped = pieces.jump(words, state, density, walls, self.target.chart, found)
            mixture = self.tuning.mixture  # while its Gaussians are fitted, chains stay by them
            state = jumped if mixture is None else select(mixture.jumps, jumped, state)
        if self.tuning.mixture is not None:
            return jumping.transition(noise, state, density, walls, move, self.tuning.mixture)
        if self.target.kernel != "billiard":
            return reflect.transition(noise, state, density, walls, move, self._steering(clock))
        assert walls is not None
        flat = billiard.flat_walls(walls)
        return billiard.transition(
            noise, state, density, flat, move, self.table, self._steering(clock)
        )

    def step(self, state: Chain, noise: Array, clock: Clock) -> tuple[Chain, Tree]:
        new, info = self.transition(state.state, noise, clock)
        tally = {
            "accepted": info.acceptance_rate,
            "accuracy": info.accuracy,
            # Only billiards are tuned by their bounces, and a count that nothing reads is free.
            "bounces": info.num_bounces if self.target.kernel == "billiard" else 0,
            "capped": info.capped,
            "divergent": info.is_divergent,
            "nonfinite": info.nonfinite,
        }
        return Chain(new, info.acceptance_rate, info.energy), tally

    def record(self, state: Chain, totals: Tree) -> Tree:
        return Draw(*state.state[:2], state.acceptance, state.energy, totals["divergent"])


def walk_for(target: Target, tuning: Tuning) -> ExactWalk:
    """Return the walk for a target and what warm-up has learnt of it."""
    if target.kernel != "billiard":
        return ExactWalk(target, tuning, None)
    walls = target.walls
    if target.whitened and isinstance(walls, Facets):
        walls = walls.within(_NEAR)
    return ExactWalk(target, tuning, compute(_tabulate, walls, tuning.scale))


_tabulate = jax.jit(billiard.tabulate)
