"""Estimating a density's rounding errors in float32 alone, for data that are traced.

Such data have no values when a warning could be given, and float64 within a float32 trace is not
safe. So this measures the noise in second differences, and what the data's lost digits could do.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import float_type, rounding
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.sampling.probe import Underivable
from jaxreflect.tracing.functions import Function
from jaxreflect.tracing.promotion import lost_digits

_POINTS = 16

_STEP = 0.02
"""Of the way to another draw, over √dim. It changes the last digits, and meets little curvature."""

_MOST_NOISE, _MOST_LOST = 0.2, 0.02
"""Median errors of a log density. Either moves a mean by up to 0.03 to 0.05 standard deviations."""


def _typical(errors: Array) -> Array:
    """Return the median size of some errors about their median. A few may be due to jumps."""
    return jnp.nanmedian(jnp.abs(errors - jnp.nanmedian(errors)))


def is_blurred(logdensity: Function | None, draws: Array) -> Array:
    """Tell whether rounding spoils a density at draws of shape `(chains, draws, dim)`."""
    if logdensity is None or isinstance(logdensity, Underivable) or float_type() != np.float32:
        return np.array(False)
    draws, constants = draws.reshape(-1, draws.shape[-1]), logdensity.constants
    x = draws[np.linspace(0, len(draws) - 1, _POINTS).astype(int)]
    step = _STEP / x.shape[1] ** 0.5 * (x - jnp.roll(x, 1, axis=0))
    lost = {
        i: lost_digits(jnp.asarray(c), i) for i, c in enumerate(constants) if c.dtype == np.float32
    }

    def at(share: Array, point: Array) -> Array:
        moved = (c + share * lost[i] if i in lost else c for i, c in enumerate(constants))
        return replace(logdensity, constants=tuple(moved))(point)

    def look(point: Array) -> tuple[Array, Array]:
        with contextlib.suppress(ValueError, NotImplementedError):  # as in a loop over the data
            return jax.value_and_grad(at)(jnp.zeros(()), point)
        return logdensity(point), jnp.zeros(())

    values, slopes = jax.lax.map(look, jnp.concatenate([x - step, x, x + step]))
    before, here, after = values.reshape(3, _POINTS)
    # A density so large that it moves in steps is as blurred, though most differences are zero.
    noise = jnp.maximum(
        _typical((before - here) + (after - here)) / 6**0.5, rounding() * jnp.abs(here).min() / 4
    )
    return (noise > _MOST_NOISE) | (_typical(slopes) > _MOST_LOST)
