"""Finding the mass, wherever and however wide it is.

Each member of an initial ensemble has a stride for each coordinate, and steps by it, uphill with
the odds of Barker's proposal (Livingstone and Zanella, 2022). A stride grows until it overshoots,
and then shrinks.

Far from the mass that is a climb by the gradient's signs, which knows no units and crosses a
factor of 10¹² in some thirty steps. Within the mass it is a rough sampler, so members do not fall
down the neck of a funnel, as an optimiser would.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import cast, namespace, repeat_while, when
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.precision import extended
from jaxreflect.sampling import probe
from jaxreflect.sampling.target import Target

_ROUND = 6
"""Steps between looks at the ensemble's progress."""

_MOST_ROUNDS = 40
_LONGEST_LOG_STRIDE = 2.0
"""Towards or away from a wall, whose distance changes by the exponential of the stride."""

_ENDLESS = 1e19
"""A place or a stride whose square float32 can only just hold."""

_NEGLIGIBLE = (20.0, 1.5)
"""Nats, and nats for each dimension. Strides underrate the mass of a correlated mode."""

_HEATS = 4.0 ** np.arange(8)
"""The temperatures to which a tempered ensemble is raised. Each round halves them."""

_CLIMBING, _COOLING, _SPREADING, _DONE = range(4)


class InitialEnsemble(NamedTuple):
    """Points of the frame's box. Densities and lengths refer to the frame's own coordinates.

    Attributes:
        widths: The strides, averaged over the last steps.
        failures: Steps in a row that were refused, with no coordinate to blame.
        heat: Divides the log density.
    """

    points: Array
    logdensity: Array
    gradient: Array
    strides: Array
    widths: Array
    failures: Array
    heat: Array

    @property
    def log_mass(self) -> Array:
        """Roughly, of the place where each member is."""
        return self.logdensity + namespace(self).log(self.widths).sum(axis=1)


class _Search(NamedTuple):
    ensemble: InitialEnsemble
    rounds: Array
    stage: Array


def displace(frame: Target, points: Array, steps: Array) -> Array:
    """Move points of the box by steps of the frame's coordinates."""
    xp = namespace(frame, points, steps)
    if frame.box is None:
        moved = points + steps
    else:
        walled = (frame.box.lower > -FAR) | (frame.box.upper < FAR)
        stretched = replace(frame.box, anchor=points).stretch(steps).x
        moved = frame.box.resolved(xp.where(walled, stretched, points + steps))
    (low, high), endless = frame.outer.reach(), extended(_ENDLESS)
    low, high = xp.where(low > -FAR, low, -endless), xp.where(high < FAR, high, endless)
    return cast(cast(xp.clip(moved, low, high)), float)


def _visit(frame: Target, points: Array) -> tuple[Array, Array]:
    value, gradient = probe.in_box(frame, points)
    xp = namespace(value, gradient)
    if frame.box is not None:
        _, slope, log_slope, bend = replace(frame.box, anchor=points).stretch(np.zeros(frame.dim))
        value, gradient = value + log_slope.sum(axis=1), gradient * slope + bend
    return xp.where(value < np.inf, value, -np.inf), xp.where(
        xp.abs(gradient) < np.inf, gradient, 0
    )


def _longest(frame: Target) -> Array:
    low, high = frame.reach()
    xp, cell = namespace(low, high, frame.cell), frame.cell
    longest = xp.where((low > -FAR) | (high < FAR), _LONGEST_LOG_STRIDE, extended(_ENDLESS))
    return longest if cell is None else xp.where(cell.periods > 0, cell.periods / 4, longest)


def _step(
    frame: Target, ensemble: InitialEnsemble, words: Array, longest: Array
) -> InitialEnsemble:
    xp, dim = namespace(frame, ensemble, words), frame.dim
    toss, size, pick = (
        ((words >> shift) & 1023).astype(np.int32) / 1024 + 1 / 2048 for shift in (0, 10, 20)
    )
    # After a failure, moving a random half of the coordinates shows in time which are at fault.
    active = (ensemble.failures[:, None] == 0) | (pick < 0.5) | (pick == pick.min(axis=1)[:, None])
    lengths = ensemble.strides * (0.5 + size) * active
    power = 1 / ensemble.heat[:, None]
    steps = (
        xp.where(xp.log(toss / (1 - toss)) < lengths * ensemble.gradient * power, 1, -1) * lengths
    )
    points = displace(frame, ensemble.points, steps)
    value, gradient = _visit(frame, points)

    valid = value > -np.inf
    steered = (ensemble.gradient != 0).any(axis=1)
    slack = xp.where(steered, 1 + dim / 4, 1) * -xp.log(size[:, 0])
    blur = 1e-6 * xp.abs(ensemble.logdensity)
    taken = (value - ensemble.logdensity + blur) * power[:, 0] > -slack
    before, after = steps * ensemble.gradient * power, steps * gradient * power
    overshot = valid[:, None] & (after < -1.5) & (before - after > 1)
    failed = ~taken & ~overshot.any(axis=1)
    # Shrink to where the slope turned, but no further than the width that its change implies.
    turn = xp.where(overshot, before - after, 1)
    shrink = xp.clip(xp.maximum(before / turn, turn**-0.5), 0.1, 0.6)
    hurry = (after > 2) | (abs(before) + abs(after) < 0.1)
    growth = xp.where(taken[:, None], xp.where(hurry, 2.5, 1.15), 1)
    retreat = xp.where(ensemble.failures < 2, 0.5, 0.2)[:, None]
    factor = xp.where(overshot, shrink, xp.where(failed[:, None], retreat, growth))
    strides = xp.clip(ensemble.strides * xp.where(active, factor, 1), extended(1e-30), longest)
    return InitialEnsemble(
        xp.where(taken[:, None], points, ensemble.points),
        xp.where(taken, value, ensemble.logdensity),
        xp.where(taken[:, None], gradient, ensemble.gradient),
        strides,
        xp.sqrt(ensemble.widths * xp.sqrt(ensemble.widths * strides)),
        xp.where(failed, ensemble.failures + 1, 0).astype(np.int32),
        ensemble.heat,
    )


def _is_busy(before: InitialEnsemble, after: InitialEnsemble) -> Array:
    """Tell whether the best member, or a fair share, still climbs or changes its strides."""
    xp, dim = namespace(before, after), before.points.shape[1]
    chance = 4 + 3 * dim**0.5 + 1e-5 * xp.abs(after.logdensity)
    climbing = after.logdensity - before.logdensity > chance
    # Strides that walls cut short say nothing of the mass, so only a lasting run of those counts.
    growing = (after.strides > 20 * before.strides).any(axis=1) | (after.failures >= _ROUND)
    shrinking = (after.strides < before.strides / 200).any(axis=1)
    leading = after.log_mass.max() - before.log_mass.max() > chance.min()
    return (xp.mean(climbing | growing | shrinking) > 0.15) | leading | (after.heat > 1).any()


def survivors(good: Array) -> Array:
    """Return each item's own index if it is good, and otherwise that of one which is."""
    xp, own = namespace(good), np.arange(len(good))
    return xp.where(good, own, xp.argsort(~good, stable=True)[own % xp.maximum(good.sum(), 1)])


def _matters(ensemble: InitialEnsemble) -> Array:
    masses, dim = ensemble.log_mass, ensemble.points.shape[1]
    margin = _NEGLIGIBLE[0] + _NEGLIGIBLE[1] * dim + 1e-5 * abs(masses.max())
    return masses >= masses.max() - margin


def _cull(ensemble: InitialEnsemble) -> InitialEnsemble:
    """Replace the members at places with next to no mass by copies of the others."""
    source = survivors(_matters(ensemble))
    return jax.tree.map(lambda x: namespace(ensemble).asarray(x)[source], ensemble)


def _first_strides(frame: Target, points: Array) -> Array:
    xp, longest = namespace(frame, points), _longest(frame)
    offsets = abs(points - xp.median(points, axis=0))
    spread = xp.maximum(offsets, xp.median(offsets, axis=0))
    unknown = 1e-2 * xp.where(points == 0, 1, abs(points))
    free = xp.where(spread > 0, 0.3 * spread, unknown)
    return xp.where(longest < extended(_ENDLESS), longest / 4, free)


def find_mass(
    key: Array, frame: Target, points: Array, *, tempered: bool = False
) -> InitialEnsemble:
    """Climb from some points of the frame's box.

    If `tempered`, it is then heated and cooled, to find modes near those that it reaches.
    """
    count, dim = points.shape
    points, longest = displace(frame, points, np.zeros((count, dim))), _longest(frame)
    strides = _first_strides(frame, points)
    rest = (strides, strides, np.zeros(count, np.int32), np.ones(count))
    first = InitialEnsemble(points, *_visit(frame, points), *rest)

    def take_round(search: _Search) -> _Search:
        rows = np.arange(count, dtype=np.uint32)
        words = bits.words(bits.derive(key, streams.MASS_SEARCH, search.rounds), rows, _ROUND * dim)
        words = words.T.reshape(count, _ROUND, dim)

        def step(loop: tuple[Array, InitialEnsemble]) -> tuple[Array, InitialEnsemble]:
            return loop[0] + 1, _step(frame, loop[1], words[:, loop[0]], longest)

        first_step: tuple[Array, InitialEnsemble] = (np.array(0, np.int32), search.ensemble)
        ensemble = repeat_while(lambda loop: loop[0] < _ROUND, step, first_step, words, frame)[1]
        xp, stage, rounds = namespace(ensemble), search.stage, search.rounds + 1
        patient = rounds < _MOST_ROUNDS * xp.where(stage == _COOLING, 2, 1)
        over = ~(_is_busy(search.ensemble, ensemble) & patient) | (stage == _SPREADING)
        stage = stage + over * xp.where((stage == _CLIMBING) & (not tempered), 2, 1)
        heat = xp.where(over & (stage == _COOLING), np.resize(_HEATS, count), ensemble.heat / 2)
        ensemble, arrived = (
            ensemble._replace(heat=xp.maximum(heat, 1)),
            over & (stage == _SPREADING),
        )
        stage = stage + (arrived & (_matters(ensemble).mean() > 0.75))  # many copies must spread
        ensemble = when(arrived, _cull, ensemble)
        return _Search(ensemble, rounds, stage.astype(np.int32))

    search = _Search(first, np.array(0, np.int32), np.array(_CLIMBING, np.int32))
    return repeat_while(lambda s: s.stage < _DONE, take_round, search, key, frame).ensemble
