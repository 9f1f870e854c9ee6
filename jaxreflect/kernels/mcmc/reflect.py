"""Hamiltonian Monte Carlo with Neal's outside reflection: exact on any domain.

Where a leapfrog position is outside, the kick is replaced by a reflection of the velocity in
the wall's normal there. Every map keeps volume and the path is reversible, so a Metropolis test
of the end point makes the kernel exact, with no search for the wall.
"""

import jax
import jax.numpy as jnp

from jaxreflect.core.numerics import apply, apply_transposed
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry, onto_hull
from jaxreflect.kernels.mcmc import hamiltonian
from jaxreflect.kernels.mcmc.hamiltonian import Info, LogDensity, Move, State, Steering

__all__ = ["init", "step"]


@entry_point
def init(position: Numbers, logdensity: LogDensity | None, domain: Domain) -> State:
    """Return the state at a point inside the domain. `logdensity=None` is uniform."""
    position = domain._align(position, "position")
    x, cell = hamiltonian.as_position(position, domain.dim), domain._cell
    return hamiltonian.at(x if cell is None else cell.wrap(x), logdensity)


@entry_point
def step(
    key: Key,
    state: State,
    logdensity: LogDensity | None,
    domain: Domain,
    *,
    step_size: Numbers,
    num_steps: Numbers = 8,
    metric: Numbers | None = None,
) -> tuple[State, Info]:
    """Take one transition that leaves the density, restricted to the domain, invariant.

    Args:
        key: A JAX key.
        state: From `init` or from the last step.
        logdensity: An unnormalised log density of one point, or `None` for uniform.
        domain: Any domain.
        step_size: The typical leapfrog step, in units of the metric.
        num_steps: Leapfrog steps per transition.
        metric: The target's covariance, roughly: a matrix, or a vector of variances.
    """
    walls = domain.geometry()
    scale = hamiltonian.as_scale(metric, domain.dim)
    move = hamiltonian.as_move(step_size, num_steps, scale, walls.hull)._replace(cell=walls.cell)
    return hamiltonian.run_once(
        lambda n: transition(n, state, logdensity, walls, move), key, move, walls
    )


def transition(
    noise: Array,
    state: State,
    logdensity: LogDensity | None,
    walls: Geometry | None,
    move: Move,
    steering: Steering | None = None,
) -> tuple[State, Info]:
    """Take a `step` from random words. With no walls this is plain HMC."""
    first = hamiltonian.first_force(state, steering)
    pull = apply_transposed(move.scale, first)
    launch = hamiltonian.launch(noise, move, None if logdensity is None else pull)
    # Directions with steps of their own amount to another metric, in which each step is 1. The
    # loop carries the velocity times the step.
    velocity, h = launch.velocity, launch.step
    squares = h * h

    def leap(k: Array, path: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        here, w, bounces = path
        x = here.position + apply(move.scale, w)
        x, final = x if walls is None else onto_hull(walls, x), k == move.num_steps - 1
        x = x if move.cell is None else move.cell.wrap(x)
        here, kick = hamiltonian.on_path(x, logdensity, steering, final), jnp.where(final, 0.5, 1)
        if walls is None:
            push = apply_transposed(move.scale, here.logdensity_grad)
            return here, w + kick * squares * push, bounces
        inside, normal = walls.inside(here.position), walls.gauge(here.position).normal
        push = apply_transposed(move.scale, jnp.where(inside, here.logdensity_grad, normal))
        mirror = -2 * jnp.sum(w * push) / jnp.sum(squares * push * push)
        return here, w + jnp.where(inside, kick, mirror) * squares * push, bounces + ~inside

    start = (state, h * velocity + 0.5 * squares * pull, jnp.zeros(()))
    end, last, bounces = jax.lax.fori_loop(0, move.num_steps, leap, start)
    pull = apply_transposed(move.scale, end.logdensity_grad)
    odds = 1.0 if logdensity is None else hamiltonian.pace_odds(move, launch, pull)
    end = hamiltonian.at_end(end, logdensity, steering)
    inside = jnp.array(True) if walls is None else walls.inside(end.position)
    return hamiltonian.metropolis(noise, state, end, (velocity, last / h), odds, inside, bounces)
