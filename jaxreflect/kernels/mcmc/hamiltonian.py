"""What the exact kernels share: their state, their tuning, and the Metropolis test."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, checks
from jaxreflect.core.host import namespace, when
from jaxreflect.core.numerics import select
from jaxreflect.core.types import Array, Key, Numbers
from jaxreflect.domains.domain import value_check
from jaxreflect.domains.geometry import Cell, Hull
from jaxreflect.tracing.gradients import refuse_gradient

LogDensity = Callable[[Array], Array]

DIVERGENCE = 1000
"""The error in energy that counts as a divergence, as in Stan."""

_WIDE_SPREAD = 1.5

_SOUND_HEATING = 3
"""Standard deviations. In d dimensions, a sound path changes the kinetic energy by about √d."""

NO_GRADIENT = (
    "draws cannot be differentiated: that would drop the accept/reject term and give a wrong "
    "gradient. Use rf.expectation(key, f, logdensity, domain), or apply jax.lax.stop_gradient to "
    "whatever the density and the domain are built from"
)


class State(NamedTuple):
    """A point, with the log density and its gradient there."""

    position: Array
    logdensity: Array
    logdensity_grad: Array


class Info(NamedTuple):
    """What happened in one transition.

    Attributes:
        acceptance_rate: The probability that the proposal had of being accepted.
        is_accepted: Whether it was.
        nonfinite: The proposal was inside, but its log density was NaN or +inf.
        capped: The path was rejected for having too many bounces.
        num_bounces: The reflections along the path.
        is_divergent: The path's error in energy was above 1,000, or NaN.
        energy: The Hamiltonian of the state that was kept.
        accuracy: What the acceptance rate would be if the step did not depend on the position.
    """

    acceptance_rate: Array
    is_accepted: Array
    nonfinite: Array
    capped: Array
    num_bounces: Array
    is_divergent: Array | bool = False
    energy: Array | float = np.nan
    accuracy: Array | float = np.nan


class Throttle(NamedTuple):
    """Fits a path's step to the force where it starts, which is what a funnel needs.

    With the force f in units of the metric, the pace at a point is `min(most, sqrt(force / |f|²))`.
    A path's step is in proportion to `pace * U**spread`, for a uniform U. The Metropolis test also
    weighs the chance of that same step from the path's end, so the kernel stays exact.

    Attributes:
        stiff: 1 for the directions whose force counts and whose step varies, and 0 for the rest.
        wide_jitter_probability: The share of paths that take a far wider spread. They let a chain
            pass in one move between places of very different paces.
    """

    stiff: Array
    force: Array
    most: Array
    spread: Array
    wide_jitter_probability: Array

    @staticmethod
    def idle(dim: int) -> "Throttle":
        """Return a throttle that only jitters the step, which breaks resonances."""
        return Throttle(np.ones(dim), *np.array([np.inf, 1, 0.25, 0]))

    def log_pace(self, pull: Array) -> Array:
        xp = namespace(self, pull)
        square = xp.minimum(xp.sum(self.stiff * pull * pull, axis=-1), 1e37)
        return 0.5 * xp.log(xp.minimum(self.most**2, self.force / square))

    def log_jitter(self, uniform: Array) -> Array:
        share = self.wide_jitter_probability
        is_wide, rest = uniform < share, (1 - uniform) / (1 - share)
        spread = jnp.where(is_wide, _WIDE_SPREAD, self.spread)
        return spread * jnp.log(jnp.where(is_wide, jnp.divide(uniform, share), rest))

    def chance(self, log_jitter: Array) -> Array:
        """Return the probability density of a value of `log_jitter`."""
        usual = (1 - self.wide_jitter_probability) / self.spread * jnp.exp(log_jitter / self.spread)
        wide = self.wide_jitter_probability / _WIDE_SPREAD * jnp.exp(log_jitter / _WIDE_SPREAD)
        return jnp.where(log_jitter <= 0, usual + wide, 0)


class Launch(NamedTuple):
    """How a path starts: its velocity and its step, and the logs of its pace and its jitter."""

    velocity: Array
    step: Array
    log_pace: Array
    log_jitter: Array


class Move(NamedTuple):
    """The size and shape of a transition.

    Attributes:
        step_size: The typical leapfrog step, in units of the metric.
        num_steps: Leapfrog steps per transition.
        scale: A diagonal or a matrix whose product with its transpose is the metric.
        max_bounces: The most reflections in one billiard flight.
        throttle: How the step varies.
        cell: What positions are wrapped into, if some coordinates are periodic.
    """

    step_size: Array
    num_steps: Array
    scale: Array
    max_bounces: Array
    throttle: Throttle
    cell: Cell | None = None


def at(position: Array, logdensity: LogDensity | None) -> State:
    """Evaluate the density. Any kick keeps a kernel exact, so a NaN gradient becomes zero."""
    if logdensity is None:
        return State(position, jnp.zeros(()), jnp.zeros_like(position))
    value, gradient = jax.value_and_grad(lambda x: jnp.reshape(logdensity(x), ()))(position)
    return State(position, value, jnp.where(jnp.abs(gradient) < jnp.inf, gradient, 0))


class Steering(NamedTuple):
    """A force that stands in for the gradient. The kernel is exact whatever the force is.

    Attributes:
        at_ends: Whether it gives a path's first and last kicks.
        between: Whether it gives the others too, so that the density is needed at the end alone.
    """

    force: Callable[[Array], Array]
    at_ends: Array
    between: Array


def first_force(state: State, steering: Steering | None) -> Array:
    """Return the force of a path's first kick."""
    if steering is None:
        return state.logdensity_grad
    return jnp.where(steering.at_ends, steering.force(state.position), state.logdensity_grad)


def on_path(
    position: Array, logdensity: LogDensity | None, steering: Steering | None, last: Array
) -> State:
    """Evaluate the density, or the stand-in force alone if that steers the whole path."""
    if steering is None:
        return at(position, logdensity)

    def evaluate(steered: State) -> State:
        true = at(position, logdensity)
        force = jnp.where(steering.at_ends & last, steered.logdensity_grad, true.logdensity_grad)
        return true._replace(logdensity_grad=force)

    steered = State(position, jnp.zeros(()), steering.force(position))
    return when(~steering.between, evaluate, steered)


def at_end(end: State, logdensity: LogDensity | None, steering: Steering | None) -> State:
    """Give the end of a steered path its density. Its gradient is still the stand-in."""
    if steering is None:
        return end
    assert logdensity is not None
    return when(steering.between, lambda s: s._replace(logdensity=logdensity(s.position)), end)


def noise_size(scale: Array) -> int:
    """Return the random words that one transition takes."""
    return int(scale.shape[-1]) + 2


def launch(noise: Array, move: Move, pull: Array | None) -> Launch:
    """Start a path, given the force in units of the metric. Its step has an entry a direction."""
    throttle = move.throttle
    log_pace = jnp.zeros(()) if pull is None else throttle.log_pace(pull)
    log_jitter = throttle.log_jitter(bits.uniform(noise[0]))
    step = move.step_size * jnp.where(throttle.stiff > 0, 1.25 * jnp.exp(log_pace + log_jitter), 1)
    return Launch(bits.normal(noise[2:]), step, log_pace, log_jitter)


def pace_odds(move: Move, start: Launch, pull: Array) -> Array:
    """Return how much likelier a path's step is at its end, where the force is `pull`."""
    slowing = start.log_pace - move.throttle.log_pace(pull)
    return move.throttle.chance(start.log_jitter + slowing) / move.throttle.chance(start.log_jitter)


def metropolis(
    noise: Array,
    old: State,
    new: State,
    velocities: tuple[Array, Array],
    odds: Array | float,
    inside: Array,
    num_bounces: Array,
    capped: Array | bool = False,
) -> tuple[State, Info]:
    """Accept or reject the end of a path. The density outside never reaches the result."""
    first, last = velocities
    cooling = 0.5 * jnp.sum((first - last) * (first + last))
    gain = new.logdensity - old.logdensity + cooling
    capped, finite = jnp.asarray(capped), new.logdensity < jnp.inf
    valid = inside & finite & ~capped
    ratio = jnp.where(valid & ~jnp.isnan(gain), jnp.exp(jnp.minimum(gain, 80)), 0)
    rate, accuracy = jnp.minimum(ratio * odds, 1), jnp.minimum(ratio, 1)
    accepted = bits.uniform(noise[1]) < rate
    # A path that blew up is an ordinary rejection. A NaN at the end of a sound path is not.
    sound = inside & ~capped & (cooling > -_SOUND_HEATING * (1 + first.size**0.5))
    # Where the density is zero or has overflowed, only the velocity can show a blow-up.
    error = -jnp.where(inside & (new.logdensity != -jnp.inf) & (finite | sound), gain, cooling)
    energy = 0.5 * jnp.sum(first * first) - old.logdensity - jnp.where(accepted, gain, 0)
    diverged = ~capped & ~(error <= DIVERGENCE)
    info = Info(rate, accepted, sound & ~finite, capped, num_bounces, diverged, energy, accuracy)
    return select(accepted, new, old), info


def as_position(position: Numbers, dim: int) -> Array:
    """Check the `position` of a public `init`."""
    point = jnp.atleast_1d(jnp.asarray(position, float))
    checks.shaped(point, "position", (dim,))
    return point


@value_check
def _check_definite(metric: np.ndarray) -> None:
    if np.linalg.eigvalsh(metric).min() <= 0:
        raise ValueError("metric is not positive definite; pass a covariance matrix")


def as_scale(metric: Numbers | None, dim: int) -> Array:
    """Return a square root of a user's metric: a vector of variances, or a covariance matrix."""
    given = checks.numbers(np.ones(dim) if metric is None else metric, "metric")
    checks.shaped(given, "metric", (dim,) * max(1, min(given.ndim, 2)))
    checks.finite(given, "metric")
    if given.ndim == 1:
        checks.positive(given, "metric")
        return jnp.sqrt(given)
    _check_definite(given)
    return jnp.linalg.cholesky(given)


def as_move(
    step_size: Numbers,
    num_steps: Numbers,
    scale: Array,
    plane: Hull | None,
    max_bounces: Numbers = 0,
) -> Move:
    """Check the arguments of a public `step`, and keep its moves within any equalities."""
    step = checks.positive_scalar(step_size, "step_size")
    checks.positive_scalar(num_steps, "num_steps")
    if plane is not None:
        scale = jax.vmap(plane.tangent, 1, 1)(scale if scale.ndim == 2 else jnp.diag(scale))
    count, idle = jnp.asarray(num_steps, np.int32), Throttle.idle(scale.shape[-1])
    return Move(step, count, scale, jnp.asarray(max_bounces), idle)


def run_once(
    transition: Callable[[Array], tuple[State, Info]], key: Key, move: Move, domain: object
) -> tuple[State, Info]:
    """Feed a transition from a JAX key, and refuse to be differentiated."""
    refuse_gradient(domain, NO_GRADIENT)  # it may reach the result through comparisons alone
    noise = bits.words(checks.key_words(key), np.zeros(1, np.uint32), noise_size(move.scale))
    return refuse_gradient(transition(noise[:, 0]), NO_GRADIENT)
