"""What the exact kernels share: their state, their tuning, and the Metropolis test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, checks
from jaxreflect.core.gradients import refuse_gradient
from jaxreflect.core.host import Array, known
from jaxreflect.core.numerics import select
from jaxreflect.domains.linear import Hull

LogDensity = Callable[[Array], Array]
Force = Callable[[Array], Array]
"""Stands in for the gradient along a path. The kernel is exact whatever it is."""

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
    """

    acceptance_rate: Array
    is_accepted: Array
    nonfinite: Array
    capped: Array
    num_bounces: Array


class Move(NamedTuple):
    """The size and shape of a transition.

    Attributes:
        step_size: The typical leapfrog step, in units of the metric.
        num_steps: Leapfrog steps per transition.
        scale: A diagonal or a matrix whose product with its transpose is the metric.
        max_bounces: The most reflections in one billiard flight.
    """

    step_size: Array
    num_steps: Array
    scale: Array
    max_bounces: Array


def at(position: Array, logdensity: LogDensity | None) -> State:
    """Evaluate the density. Any kick keeps a kernel exact, so a NaN gradient becomes zero."""
    if logdensity is None:
        return State(position, jnp.zeros(()), jnp.zeros_like(position))
    value, gradient = jax.value_and_grad(lambda x: jnp.reshape(logdensity(x), ()))(position)
    return State(position, value, jnp.where(jnp.abs(gradient) < jnp.inf, gradient, 0))


def on_path(position: Array, logdensity: LogDensity | None, force: Force | None) -> State:
    """Evaluate the density, or the force alone if there is one."""
    if force is None:
        return at(position, logdensity)
    return State(position, jnp.zeros(()), force(position))


def at_end(end: State, logdensity: LogDensity | None, force: Force | None) -> State:
    """Give the end of a path its density. After a force, the gradient is still that force."""
    return end if force is None else end._replace(logdensity=at(end.position, logdensity)[1])


def noise_size(scale: Array) -> int:
    """Return the random words that one transition takes."""
    return int(scale.shape[-1]) + 2


def launch(noise: Array, move: Move) -> tuple[Array, Array]:
    """Return a velocity and a step. The step varies, which breaks resonances and frees chains."""
    return bits.normal(noise[2:]), move.step_size * 1.25 * jnp.sqrt(
        jnp.sqrt(bits.uniform(noise[0]))
    )


def metropolis(
    noise: Array,
    old: State,
    new: State,
    velocities: tuple[Array, Array],
    inside: Array,
    num_bounces: Array,
    capped: Array = False,
) -> tuple[State, Info]:
    """Accept or reject the end of a path. The density outside never reaches the result."""
    first, last = velocities
    gain = new.logdensity - old.logdensity + 0.5 * jnp.sum((first - last) * (first + last))
    capped, finite = jnp.asarray(capped), new.logdensity < jnp.inf
    valid = inside & finite & ~capped & ~jnp.isnan(gain)
    rate = jnp.where(valid, jnp.exp(jnp.minimum(gain, 0)), 0)
    accepted = bits.uniform(noise[1]) < rate
    # A path that blew up is an ordinary rejection. A NaN at the end of a sound path is not.
    sound = inside & ~capped & (jnp.sum(last * last) < 100 * (first.size + 10))
    return select(accepted, new, old), Info(rate, accepted, sound & ~finite, capped, num_bounces)


def as_position(position: Any, dim: int) -> Array:
    """Check the `position` of a public `init`."""
    position = jnp.atleast_1d(jnp.asarray(position, float))
    checks.shaped(position, "position", (dim,))
    return position


def as_scale(metric: Any, dim: int) -> Array:
    """Return a square root of a user's metric: a vector of variances, or a covariance matrix."""
    metric = checks.numbers(np.ones(dim) if metric is None else metric, "metric")
    checks.shaped(metric, "metric", (dim,) * max(1, min(metric.ndim, 2)))
    checks.finite(metric, "metric")
    if metric.ndim == 1:
        checks.positive(metric, "metric")
        return jnp.sqrt(metric)
    if (values := known(metric)) is not None and np.linalg.eigvalsh(values).min() <= 0:
        raise ValueError("metric is not positive definite; pass a covariance matrix")
    return jnp.linalg.cholesky(metric)


def as_move(
    step_size: Any, num_steps: Any, scale: Array, plane: Hull | None, max_bounces: Any = 0
) -> Move:
    """Check the arguments of a public `step`, and keep its moves within any equalities."""
    step_size = checks.positive_scalar(step_size, "step_size")
    checks.positive(num_steps, "num_steps")
    if plane is not None:
        scale = jax.vmap(plane.tangent, 1, 1)(scale if scale.ndim == 2 else jnp.diag(scale))
    return Move(step_size, jnp.asarray(num_steps, np.int32), scale, jnp.asarray(max_bounces))


def run_once(
    transition: Callable[[Array], tuple[State, Info]], key: Any, move: Move, domain: Any
) -> tuple[State, Info]:
    """Feed a transition from a JAX key, and refuse to be differentiated."""
    refuse_gradient(domain, NO_GRADIENT)  # it may reach the result through comparisons alone
    noise = bits.words(checks.key_words(key), np.zeros(1, np.uint32), noise_size(move.scale))
    return refuse_gradient(transition(noise[:, 0]), NO_GRADIENT)
