"""Crossing a bridge, and choosing how slowly.

A particle raises its power in small steps, with a move after each. Its work is the sum of each rise
times the gain, and the mean of exp(work) is the ratio of the two ends' masses (Neal, 2001). That
holds at any speed, but a mean of uneven weights is usually too low, and looks sure of itself.

So the schedule is first tried in pilot runs, and slowed until the works are close together.
Those go backwards, from the chains of warm-up: they then feel the parts of the target that a
forward particle would seldom find, which are the parts that make an estimate low.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import cast, namespace, repeat_while, when
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import BLOCK, Clock, Noise, Walk
from jaxreflect.integrals.annealing.bridge import Bridge

SEGMENTS = 16
_PILOT_CHAINS = 128

_VARIANCE = 0.27
"""Of the work. The weights are then worth three quarters as many even ones."""

_FEW = 512
"""Particles. Fewer need more even weights, for their mean to be close to normal."""

_CLOSE_ENOUGH = 1.4
_QUICK_ROUNDS, _MOST_ROUNDS = 2, 12
"""Of pilot runs. The quick ones only place the knots and size the steps."""

_SURE_SLOWING = 12
"""One pilot run foretells the variance of a schedule that is slower by at most this factor."""

_BEARABLE = 2.0
"""A variance that many particles can cope with, if going slower does not lower it."""

_ACCEPTANCE, _SHORTEST_STRIDE = 0.7, 0.2


class Schedule(NamedTuple):
    """Powers that rise evenly between knots.

    Attributes:
        knots: From 0 to 1, at the ends of the segments.
        strides: For each segment, the step as a multiple of the bridge's own.
        moves: In each segment.
    """

    knots: Array
    strides: Array
    moves: Array

    @property
    def steps(self) -> Array:
        return SEGMENTS * self.moves

    def backwards(self) -> "Schedule":
        return Schedule(self.knots[::-1], self.strides[::-1], self.moves)

    def at(self, step: Array) -> tuple[Array, Array]:
        """Return the power after so many steps, and the stride of the next."""
        knots, segment = jnp.asarray(self.knots), jnp.minimum(step // self.moves, SEGMENTS - 1)
        share = (step - segment * self.moves) / self.moves
        power = (1 - share) * knots[segment] + share * knots[segment + 1]
        return power, jnp.asarray(self.strides)[segment]


@pytree
class _Crossing(Walk):
    """Adds up the work, and how well the moves are accepted."""

    bridge: Bridge
    schedule: Schedule

    @property
    def noise(self) -> Noise:
        return Noise(self.bridge.words)

    def step(self, state: Array, noise: Array, clock: Clock) -> tuple[Array, Tree]:
        step = clock.block * BLOCK + clock.offset
        (before, stride), (power, _) = self.schedule.at(step), self.schedule.at(step + 1)
        moved, info = self.bridge.transition(state, noise, clock, power, stride)
        return moved.position, ((power - before) * self.bridge.gain(state), info.accuracy)

    def record(self, state: Array, totals: Tree) -> Tree:
        return totals


def cross(
    key: Array, bridge: Bridge, schedule: Schedule, particles: Array, monitor: Monitor
) -> tuple[Array, Array]:
    """Return each particle's work in each segment, and each segment's acceptance rate."""
    stops = schedule.moves * np.arange(1, SEGMENTS + 1, dtype=np.int32)
    totals = run(key, _Crossing(bridge, schedule), particles, stops, monitor=monitor).records
    xp = namespace(totals)
    with np.errstate(invalid="ignore"):
        works, accepted = (xp.diff(x, axis=1, prepend=0) for x in cast(totals, float))
    return works, accepted.mean(axis=0) / schedule.moves


class PilotRun(NamedTuple):
    """A schedule, with the works of some particles that went backwards, in the forward sign."""

    schedule: Schedule
    works: Array
    variance: Array


class _Search(NamedTuple):
    best: PilotRun
    next: Schedule
    rounds: Array
    done: Array


def _variance(works: Array) -> Array:
    """Return the variance over the first axis. More moves would not tame a lone outlier."""
    xp = namespace(works)
    low, middle, high = xp.quantile(works, np.array([0.1, 0.5, 0.9]), axis=0)
    return xp.clip(works - middle, -1.5 * (high - low), 1.5 * (high - low)).var(axis=0)


def _refine(bridge: Bridge, old: Schedule, works: Array, rates: Array) -> Schedule:
    """Move the knots to where the segments' works vary alike, and fit the strides to the rates."""
    xp = namespace(old, works)
    lengths = xp.sqrt(_variance(works))
    ends = xp.concatenate([np.zeros(1), xp.cumsum(lengths + 0.05 * lengths.mean() + 1e-6)])
    even = np.linspace(0, 1, SEGMENTS + 1)
    knots = xp.where(even < 1, xp.interp(even * ends[-1], ends, old.knots), 1)
    stretch = xp.sqrt(np.log(_ACCEPTANCE) / xp.log(xp.clip(rates, 1e-9, 0.999)))
    strides = old.strides * xp.clip(stretch, 0.3, 4)
    strides = xp.clip(strides, _SHORTEST_STRIDE, bridge.longest_stride)
    strides = xp.interp(knots[1:] + knots[:-1], old.knots[1:] + old.knots[:-1], strides)
    return old._replace(knots=knots, strides=strides)


def run_pilots(key: Array, bridge: Bridge, chains: Array, count: int, monitor: Monitor) -> PilotRun:
    """Return a schedule for `count` particles, given some `chains` that follow the target."""
    goal = _VARIANCE * min(count / _FEW, 1) ** 0.5
    chains, most_moves = chains[:_PILOT_CHAINS], 256 + 16 * chains.shape[1]

    def attempt(now: _Search) -> _Search:
        trial, own = now.next, bits.derive(key, streams.SCHEDULE_PILOTS, now.rounds)
        works, rates = cross(own, bridge, trial.backwards(), chains, monitor)
        xp = namespace(now, works)
        works = xp.nan_to_num(-works[:, ::-1], posinf=1e15, neginf=-1e15)
        seen = PilotRun(trial, works.sum(axis=1), _variance(works.sum(axis=1)))
        # Chains that cannot pass between the parts of a domain vary however slowly they go.
        futile = (trial.moves >= 3 * now.best.schedule.moves) & (now.best.variance < _BEARABLE)
        futile &= seen.variance > 0.7 * now.best.variance
        excess, quick = seen.variance / goal, now.rounds < _QUICK_ROUNDS
        done = futile | (excess <= _CLOSE_ENOUGH) | (trial.moves >= most_moves)
        slowing = xp.where(excess <= _SURE_SLOWING, excess, xp.minimum(excess / 6, _SURE_SLOWING))
        moves = xp.where(quick, 1, xp.minimum(xp.ceil(trial.moves * slowing), most_moves))
        after = _refine(bridge, trial, works, rates[::-1])._replace(moves=moves.astype(np.int32))
        done = (done & ~quick) | (now.rounds + 1 >= _MOST_ROUNDS)
        return cast(_Search(when(futile, lambda _: now.best, seen), after, now.rounds + 1, done))

    first = Schedule(np.linspace(0, 1, SEGMENTS + 1), np.ones(SEGMENTS), np.ones((), np.int32))
    nothing = PilotRun(first, np.zeros(len(chains)), np.asarray(np.inf))
    start = cast(_Search(nothing, first, np.zeros((), np.int32), np.array(False)))
    return repeat_while(lambda now: ~now.done, attempt, start, key, bridge, chains).best
