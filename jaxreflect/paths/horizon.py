"""The mixing time of a reflected diffusion, from a pilot run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import bits, streams
from jaxreflect.core.host import detach, known, namespace, repeat_while
from jaxreflect.core.numerics import dot
from jaxreflect.core.types import Array
from jaxreflect.domains.search.starts import overview
from jaxreflect.engine.run import run
from jaxreflect.paths.grid import Uniform
from jaxreflect.paths.problem import Problem, default_step, widen_for_pilot
from jaxreflect.paths.walks import Observer, mirror_walk

_CHAINS = 4096
_FIRST_STEPS = 16
_MOST_STEPS = 2**16
_FORGOTTEN = 0.4


class _Pilot(NamedTuple):
    x: Array
    steps: Array
    memory: Array


@jax.jit
def _memory(before: Array, after: Array) -> Array:
    """Return the largest correlation between two ensembles, or 1 if their laws still differ."""
    sd_before, sd_after = before.std(axis=0), after.std(axis=0)
    sd = jnp.maximum(sd_after, 1e-5 * jnp.max(sd_after))
    a, b = (before - before.mean(axis=0)) / sd, (after - after.mean(axis=0)) / sd
    if len(sd) <= 16:  # the whole matrix, since a rotating drift swaps the coordinates
        cross = dot(a.T, b) / len(a)
        gram = dot(cross, cross.T)
        correlation = jnp.sqrt(jnp.max(jnp.abs(gram).sum(axis=1)))
    else:
        correlation = jnp.max(jnp.abs(jnp.mean(a * b, axis=0)))
    moved = jnp.abs(after.mean(axis=0) - before.mean(axis=0)) + jnp.abs(sd_after - sd_before)
    return jnp.where(jnp.max(moved / sd) > 0.25, 1, correlation)


def relaxation_time(key: Array, problem: Problem) -> Array:
    """Return a generous estimate of the time in which the slowest correlation falls by e.

    Half the pilot's chains start at the user's points, and half all over the domain, so that
    bottlenecks show. Its lag doubles until the positions have lost most of their correlation.
    """
    problem = detach(problem)
    h, spread = default_step(problem, 0.0, 4), overview(problem.domain).points
    widen_for_pilot(problem, 0.0, h / 4)
    given = problem.starts.reshape(-1, problem.domain.dim)
    half = np.arange(_CHAINS // 2)
    x = namespace(given, spread).concatenate([given[half % len(given)], spread[half % len(spread)]])
    increments = "normal" if problem.sde._has_interfaces else "uniform"
    walk = mirror_walk(problem, Uniform(0.0, h), Observer(), increments)

    def double(pilot: _Pilot) -> _Pilot:
        steps = 2 * pilot.steps
        own = bits.derive(key, streams.MIXING_PILOT, steps)
        after = run(own, walk, (pilot.x, None), namespace(steps).asarray(steps)[None]).state[0]
        return _Pilot(after, steps, compute(_memory, pilot.x, after))

    def remembers(pilot: _Pilot) -> Array:
        return (pilot.memory > _FORGOTTEN) & (pilot.steps < _MOST_STEPS)

    first = _Pilot(x, np.array(_FIRST_STEPS // 2, np.int32), np.ones(()))
    pilot = repeat_while(remembers, double, first, key, walk)
    if (memory := known(pilot.memory)) is not None and not memory <= _FORGOTTEN:
        raise ValueError(
            f"the paths still remember their start after time {float(pilot.steps * h):.3g}, so no "
            "horizon can be chosen; check that the domain is connected and the process ergodic, "
            "as it is not under a forcing in time, or pass t1 and step_size"
        )
    xp = namespace(pilot)
    return 1.2 * pilot.steps * h / -xp.log(xp.clip(pilot.memory, 0.1, 0.9))
