"""An exact kernel as a walk for the engine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import Array, Tree
from jaxreflect.core.pytree import pytree
from jaxreflect.domains.charts import Affine, Identity, place
from jaxreflect.engine.lanes import across_chains
from jaxreflect.engine.walk import BLOCK, Clock, Noise, Walk
from jaxreflect.kernels import billiard, hamiltonian, reflect
from jaxreflect.kernels.hamiltonian import Force, Info, Move, State
from jaxreflect.sampling.guide import Guide
from jaxreflect.sampling.target import Target

SLOTS = 128
"""Draws per call. Warm-up and sampling both use it, and so share one compilation."""


class Tuning(NamedTuple):
    """What warm-up learns. Lengths are in units of the metric, `scale @ scale.T`."""

    step_size: Array
    path_length: Array
    scale: Array
    max_bounces: Array

    def move(self, clock: Clock) -> Move:
        """Return the move for a step. Its length varies, but alike for all chains of a tile."""
        index = clock.block.astype(np.uint32) * np.uint32(BLOCK) + clock.offset.astype(np.uint32)
        jitter = 0.5 + bits.uniform(index * np.uint32(0x9E3779B9))  # golden-ratio sequence
        steps = jnp.maximum(jnp.round(jitter * self.path_length / self.step_size), 1)
        return Move(self.step_size, steps.astype(np.int32), self.scale, self.max_bounces)


class Chain(NamedTuple):
    """A kernel's state, and the acceptance rate of the transition that led to it."""

    state: State
    acceptance: Array


class Draw(NamedTuple):
    """What is kept of each draw. The first two are in the kernel's coordinates."""

    position: Array
    logdensity: Array
    acceptance: Array


@pytree
class ExactWalk(Walk):
    """Transitions of the target's kernel, with fixed tuning."""

    target: Target
    tuning: Tuning
    guide: Guide | None
    table: billiard.Table | None

    @property
    def noise(self) -> Noise:
        return Noise(hamiltonian.noise_size(self.tuning.scale))

    def transition(self, state: State, noise: Array, clock: Clock) -> tuple[State, Info]:
        """Move one chain."""
        target, move = self.target, self.tuning.move(clock)

        def take(state: State, force: Force | None = None) -> tuple[State, Info]:
            if target.kernel != "billiard":
                return reflect.transition(noise, state, target.density, target.walls, move, force)
            walls: Any = target.walls
            return billiard.transition(noise, state, target.density, walls, move, self.table, force)

        if (guide := self.guide) is None:
            return take(state)

        def unguided(state: State) -> tuple[State, Info]:
            def refresh(state: State) -> State:
                return hamiltonian.at(state.position, target.density)

            return take(jax.lax.cond(guide.trusted, refresh, lambda state: state, state))

        # One path in 64 follows the true gradient, to reach any tails that a guide misses.
        check = (clock.offset == BLOCK - 1) & (clock.block % 2 == 1)
        return jax.lax.cond(guide.trusted & ~check, lambda s: take(s, guide.force), unguided, state)

    def step(self, state: Chain, noise: Array, clock: Clock) -> tuple[Chain, Tree]:
        new, info = self.transition(state.state, noise, clock)
        # Only billiards are tuned by their bounces, and a count that nothing reads costs nothing.
        bounces = info.num_bounces if self.target.kernel == "billiard" else 0
        tally = {"nonfinite": info.nonfinite, "capped": info.capped, "bounces": bounces}
        return Chain(new, info.acceptance_rate), tally | {"accepted": info.acceptance_rate}

    def record(self, state: Chain, totals: Tree) -> Tree:
        return Draw(state.state.position, state.state.logdensity, state.acceptance)


def walk_for(target: Target, tuning: Tuning, guide: Guide | None) -> ExactWalk:
    """Return the walk for a target and what warm-up has learnt of it."""
    table = _tabulate(target.walls, tuning.scale) if target.kernel == "billiard" else None
    return ExactWalk(target, tuning, guide, table)


_tabulate = jax.jit(billiard.tabulate)


@jax.jit
def begin(target: Target, points: Array) -> Chain:
    """Return chains at some of the user's points."""

    def one(x: Array) -> Chain:
        return Chain(hamiltonian.at(target.chart.inverse(x), target.density), jnp.ones(()))

    return jax.vmap(one)(points)


@jax.jit
def with_gradients(target: Target, chains: Chain) -> Chain:
    """Return the chains with their true gradients, which a guided path leaves out."""
    state = jax.vmap(lambda u: hamiltonian.at(u, target.density))(chains.state.position)
    return chains._replace(state=state)


def in_user_terms(target: Target, draws: Draw) -> Draw:
    """Map draws, with any leading axes, to the user's points and density."""
    return draws if isinstance(target.chart, Identity) else _convert(target, draws)


@jax.jit
def _convert(target: Target, draws: Draw) -> Draw:
    def one(u: Array, value: Array) -> tuple[Array, Array]:
        volume = 0 if target.density is None else target.chart.forward(u)[1]
        return place(target.chart, u), value - volume

    lead = draws.logdensity.shape
    u, values = draws.position.reshape(-1, target.chart.dim), draws.logdensity.ravel()
    if isinstance(target.chart, Affine):  # matrix products, with nothing to transpose
        x, values = jax.lax.map(lambda pair: one(*pair), (u, values), batch_size=lead[-1])
    else:
        x, values = (part.T for part in across_chains(one, u.T, values))
    return Draw(x.reshape(*lead, -1), values.reshape(lead), draws.acceptance)
