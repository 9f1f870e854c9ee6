"""Marching through time, to find where coefficients jump and where they change fast.

A cell of time is halved until no switch changes within it and the values change little, or until it
is as short as rounding allows. So the cells close in on each switch from both sides, and a pulse
there is met at every scale. The cells are then joined into a few stages of equal steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import is_traced, namespace, rounding
from jaxreflect.core.numerics import select
from jaxreflect.core.types import Array, Scalar
from jaxreflect.paths.signals import Reading, Signals

LEAST_STEPS = 256
"""In a whole interval, by default. A change that this many steps resolve is no pulse."""

_CHANGE = 0.1
"""The most that a value may change in a step, beside its largest size: 40 steps for a sine."""

_AREA = 1e-3
"""The most that a step's length times that change may be, beside the integral of the value's size.

This resolves the tails of a pulse, and a low pulse beside a tall one.
"""

_LEAST_JUMP = 1e-3
"""Beside a value's mean size. A smaller jump changes its integral by less than this."""

_WASTE = 3
"""A stage ends once its equal steps would be this many times more than its cells need."""

_FINEST = 2.0**-44
"""The shortest cell, as a share of the interval, near a time of 0 where floats have no spacing."""

_MARGIN = 2**10
"""Shortest cells that are left out beside an end at which a value is infinite."""

_BATCH = 512
"""The stages that one call can return. Traced code has one call."""

_MOST_CELLS = 2**20
"""In one call, which then takes a few hundredths of a second for a simple function."""

_MOST_CALLS = 256


class Stages(NamedTuple):
    """Stretches of time, each of which can take equal steps. Traced ones end in empty padding.

    Attributes:
        ends: When each ends.
        rates: The steps per unit of time that resolve it, or 0 if nothing is fast in it.
        jumps: Whether it ends at a jump.
        used: How many are no padding.
        reached: Where the search stopped. That is the last end, unless there was too much to find.
        blur: The largest share of a value's integral that the rounding of time leaves in doubt.
        singular: Whether a value is infinite at an end of the interval.
    """

    ends: Array
    rates: Array
    jumps: Array
    used: Array
    reached: Array
    blur: Array
    singular: Array


class _Sizes(NamedTuple):
    """For each value, its largest size and the integral of its size."""

    peak: Array
    area: Array


class _March(NamedTuple):
    """The state between two cells. The last three fields are of the stage that is still open."""

    t: Array
    width: Array
    reading: Reading
    slopes: Array
    seen: _Sizes
    blur: Array
    start: Array
    rate: Array
    steps: Array


def shortest(t: Scalar, span: Scalar) -> Array:
    """Return the shortest cell at a time. A jump is located to within that."""
    xp = namespace(t, span)
    return xp.maximum(rounding() * xp.abs(t), _FINEST * span)


def _finite(reading: Reading) -> Reading:
    return reading._replace(values=jnp.where(jnp.isfinite(reading.values), reading.values, 0))


@jax.jit
def _begin(signals: Signals, t0: Array, t1: Array) -> tuple[_March, Array]:
    """Return the first state, and the time to march to."""
    ends, span = jnp.stack([t0, t1]), t1 - t0
    margins = jnp.minimum(_MARGIN * shortest(ends, span), span / _MARGIN) * jnp.array([1, -1])

    def inward(item: tuple[Array, Array]) -> Array:
        return jnp.where(jnp.isfinite(signals(item[0]).values).all(), item[0], item[0] + item[1])

    t, last = jax.lax.map(inward, (ends, margins))
    reading, zero = _finite(signals(t)), jnp.zeros(())
    zeros = jnp.zeros_like(reading.values)
    return _March(t, zero, reading, zeros, _Sizes(zeros, zeros), zeros, t, zero, zero), last


def _cell(
    signals: Signals, sizes: _Sizes, last: Array, span: Array, now: _March
) -> tuple[_March, Array, Array]:
    """Try one cell. Return the next state, whether a stage ends, and its end, rate and jump."""
    least, base = shortest(now.t, span), LEAST_STEPS / span
    t = jnp.minimum(now.t + jnp.maximum(now.width, least), last)
    width, finest, reading = t - now.t, now.width <= least, _finite(signals(t))
    size = jnp.abs(reading.values)
    area = now.seen.area + 0.5 * width * (size + jnp.abs(now.reading.values))
    seen = _Sizes(jnp.maximum(now.seen.peak, size), area)
    peak, area = (jnp.maximum(*pair) for pair in zip(sizes, seen, strict=True))
    change = jnp.maximum(jnp.abs(reading.values - now.reading.values) - 8 * rounding() * peak, 0)

    def beside(amount: Array, scale: Array) -> Array:
        return jnp.where(scale > 0, amount / scale, 0)

    moved = beside(change * width, area)
    steps = jnp.maximum(beside(change, peak).max() / _CHANGE, jnp.sqrt(moved.max() / _AREA))
    accepted = finest | ((reading.switches == now.reading.switches).all() & ~(steps > 1))
    # Within a few roundings of time, a steep slope is rough and looks like a run of small jumps.
    sudden = reading.shared & (change > 8 * width * now.slopes + _LEAST_JUMP * area / span)
    jump = finest & sudden.any()
    rate = jnp.maximum(jnp.where(finest, 0, steps / jnp.maximum(width, 16 * least)), base)

    joint, needed = jnp.maximum(now.rate, rate), now.steps + rate * width
    wasteful = (joint * (t - now.start) > _WASTE * needed + 1) & (now.t > now.start)
    stage = select(wasteful, (now.t, rate, rate * width), (now.start, joint, needed))
    stage = select(jump, (t, 0 * rate, 0 * rate), stage)
    following = jnp.minimum(2 * jnp.maximum(now.width, least), 1 / base)
    blur = now.blur + jnp.where(finest & reading.shared & (sudden | (steps > 1)), moved, 0)
    after = _March(t, following, reading, change / width, seen, blur, *stage)
    after = select(accepted, after, now._replace(width=0.5 * jnp.minimum(now.width, width)))
    row = jnp.stack([jnp.where(jump, t, now.t), now.rate, jump.astype(t.dtype)])
    return after, accepted & (jump | wasteful), row


@jax.jit
def _march(
    signals: Signals, sizes: _Sizes, last: Array, span: Array, first: _March
) -> tuple[_March, Array, Array]:
    """Go on for one batch. Return the state, a row for each stage that ended, and their count."""
    Loop = tuple[_March, jax.Array, jax.Array, jax.Array]

    def proceed(loop: Loop) -> Array:
        now, _, count, cells = loop
        return (now.t < last) & (count < _BATCH - 1) & (cells < _MOST_CELLS)

    def advance(loop: Loop) -> Loop:
        now, rows, count, cells = loop
        now, ended, row = _cell(signals, sizes, last, span, now)
        rows = jax.lax.dynamic_update_index_in_dim(rows, row, count, 0)
        return now, rows, count + ended, cells + 1

    zero = jnp.zeros((), int)
    return jax.lax.while_loop(proceed, advance, (first, jnp.zeros((_BATCH, 3)), zero, zero))[:3]


def find_stages(signals: Signals, t0: Array, t1: Array) -> Stages:
    """Divide an interval of time into stages. All arguments are detached."""
    first, last = compute(_begin, signals, t0, t1)
    xp, span = namespace(first, last), t1 - t0

    def sweep(sizes: _Sizes) -> tuple[_March, Array, Array]:
        if is_traced(first, last):
            return _march(signals, sizes, last, span, first)
        now, found = first, [np.zeros((1, 3))]
        while now.t < last and len(found) <= _MOST_CALLS:
            now, rows, count = compute(_march, signals, sizes, last, span, now)
            found.insert(-1, rows[:count])
        return now, np.concatenate(found), np.asarray(sum(map(len, found)) - 1)

    # The first sweep follows the switches alone, and measures the values for the second.
    endless = xp.full_like(first.slopes, np.inf)
    now, rows, count = sweep(sweep(_Sizes(endless, endless))[0].seen)
    index = np.arange(len(rows))
    rates = xp.where(index < count, rows[:, 1], now.rate)
    return Stages(
        xp.where(index < count, rows[:, 0], t1),
        xp.where(rates * span > 1.01 * LEAST_STEPS, rates, 0),
        (index < count) & (rows[:, 2] > 0),
        count + 1,
        xp.where(now.t < last, now.t, t1),
        now.blur.max(),
        (first.t > t0) | (last < t1),
    )
