"""Time grids. Time comes from the step counter, so it gathers no rounding."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import detach, is_traced, known, namespace, show
from jaxreflect.core.pytree import pytree, replace
from jaxreflect.core.types import Array, Numbers, Scalar
from jaxreflect.engine.walk import BLOCK, Clock

_FEW_STAGES = 16
"""Up to this many, comparing a step with all of them is quicker than bisection."""


@pytree
class Uniform:
    """Steps of size `h` from `origin`. Time runs backwards if `sense` is -1."""

    origin: Scalar
    h: Scalar
    sense: Scalar = 1.0

    centred = False

    def __call__(self, clock: Clock) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the time before a step, the time after it, and its size."""
        origin, h, sense = map(jnp.asarray, (self.origin, self.h, self.sense))
        t = origin + sense * h * clock.steps
        return t, t + sense * h, h

    def halved(self, times: int) -> "Uniform":
        """Return the grid with each step halved a number of times."""
        return replace(self, h=self.h / 2**times)


@pytree
class Staged:
    """Stages of equal steps: each begins at a step count and a time, and has its own size.

    Attributes:
        sense: -1 if time runs backwards.
        centred: Whether a step reads the coefficients at its middle. It then sees one side of a
            jump whatever the rounding, and unequal steps add up a pulse to second order.
    """

    firsts: Clock
    origins: Array
    sizes: Array
    sense: Scalar = 1.0
    centred: Array | bool = False

    def _stage(self, clock: Clock) -> jax.Array:
        """Return the last stage that has begun."""
        count, firsts = len(self.sizes), jax.tree.map(jnp.asarray, self.firsts)
        if count <= _FEW_STAGES:
            return jnp.sum(~clock.before(firsts)) - 1
        stage = jnp.zeros((), int)
        for power in reversed(range((count - 1).bit_length())):
            later = jnp.minimum(stage + 2**power, count - 1)
            begun = ~clock.before(Clock(firsts.block[later], firsts.offset[later]))
            stage = jnp.where(begun, later, stage)
        return stage

    def __call__(self, clock: Clock) -> tuple[jax.Array, jax.Array, jax.Array]:
        stage = self._stage(clock)
        first, origin, h = jax.tree.map(
            lambda x: jnp.asarray(x)[stage], (self.firsts, self.origins, self.sizes)
        )
        since = Clock(clock.block - first.block, clock.offset - first.offset)
        t = origin + self.sense * h * since.steps
        return t, t + self.sense * h, h

    def halved(self, times: int) -> "Staged":
        """Return the concrete grid with each step halved a number of times."""
        steps = self.firsts.block.astype(np.int64) * BLOCK + self.firsts.offset
        return replace(self, firsts=Clock.at(steps * 2**times), sizes=self.sizes / 2**times)


Grid = Uniform | Staged


def count_steps(duration: Scalar, step_size: Scalar) -> Array:
    """Return the fewest steps of at most `step_size` that cover a duration, up to rounding."""
    duration, step_size = detach((duration, step_size))
    xp = namespace(duration, step_size)
    exact = xp.asarray(duration, float) / xp.asarray(step_size, float)
    steps = xp.ceil(exact - xp.minimum(1e-6 * exact, 0.5))
    return xp.minimum(steps, 2.0**62 if xp is np else 2.0**31 - 128).astype(int)


def count_between(t0: Array, ends: Array, step_size: Scalar) -> Array:
    """Return the steps from `t0` to the first of `ends`, and from each of those to the next."""
    t0, ends = detach((t0, ends))
    return count_steps(abs(ends - namespace(t0, ends).append(t0, ends[:-1])), step_size)


def check_interval(t0: Numbers, t1: Numbers) -> tuple[Array, Array]:
    """Return two times, the second of which is later."""
    t0, t1 = checks.scalar(t0, "t0"), checks.scalar(t1, "t1")
    if (values := known((t0, t1))) is not None and values[1] <= values[0]:
        raise ValueError(f"t1 is {show(values[1])}; pass a time after {show(values[0])}")
    return t0, t1


def check_times(save_at: Numbers, t0: Array, t1: Array) -> Array:
    """Return the times to save at, which must rise from `t0` to `t1`."""
    times = checks.numbers(save_at, "save_at")
    times = namespace(times).atleast_1d(times)
    checks.shaped(times, "save_at", (None,))
    checks.finite(times, "save_at")
    if (values := known((times, t0, t1))) is not None:
        at, first, last = map(np.asarray, values)
        slack = 1e-6 * max(abs(first), abs(last))
        if at.min() < first - slack or at.max() > last + slack or (np.diff(at) < 0).any():
            raise ValueError(
                f"save_at is {show(at)}; pass rising times from t0 = {first:g} to t1 = {last:g}"
            )
    return namespace(times, t0, t1).clip(times, t0, t1)


def staged(
    t0: Array, ends: Array, counts: Array, sense: float = 1.0, centred: Array | bool = False
) -> Staged:
    """Return a grid from `t0` that takes so many steps up to each of `ends`."""
    origins = namespace(t0, ends).append(t0, ends[:-1])
    fields = counts.cumsum() - counts, origins, sense * (ends - origins) / counts.clip(1)
    if not is_traced(counts):
        # Grids of about one size share their compiled code. Of equal stages, the last is taken.
        padding = (1 << (len(ends) - 1).bit_length()) - len(ends)
        fields = jax.tree.map(lambda x: namespace(x).pad(x, (0, padding), "edge"), fields)
    return Staged(Clock.at(fields[0]), *fields[1:], sense, centred)


def through(t0: Array, times: Array, step_size: Array, sense: float = 1.0) -> tuple[Grid, Array]:
    """Return a grid from `t0` that passes through each of `times`, and its steps at those."""
    duration = sense * (times[-1] - t0)
    steps = count_steps(duration, step_size)
    h = duration / steps
    if len(times) == 1:
        return Uniform(t0, h, sense), steps[None]
    if (places := known(sense * (times - t0) / h)) is not None:
        whole = np.round(np.asarray(places))
        if np.allclose(places, whole, rtol=1e-6, atol=1e-6):
            return Uniform(t0, h, sense), whole.astype(int)
    counts = count_between(t0, times, step_size)
    return staged(t0, times, counts, sense), counts.cumsum()
