"""Particles from the reference within the walls, and the reference's mass there.

Each particle tries the reference many times, and keeps a draw that fell inside. In a convex domain
the reference is narrowed until enough do. That would lose the outlying parts of any other domain,
so there the walls start out inflated, and close in by stages that each keep most of the particles.
Groups of particles never mix, and each estimates the mass without bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import cast, each, namespace, repeat_while
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import Clock, Noise, Walk
from jaxreflect.integrals.annealing.bridge import Bridge, Reflecting

GROUPS = 64

_LEAST_POOL = 2**14
"""Particles that try the reference, however few go on. Closing walls thin out small groups."""

_FAIR_SHARE = 0.05
"""Of the draws, that must fall inside. A draw costs far less than a move."""

_HITS = 24
"""For each particle that goes on. Their count then adds little to the error."""

_NARROWER, _MOST_NARROWINGS = 0.92, 100
_KEPT, _MOVES, _MOST_STAGES = 0.6, 3, 2000
"""The share of particles that a stage of closing keeps, and the moves that follow it."""


class AcceptanceRegion(NamedTuple):
    """Where the draws of the reference are kept.

    Attributes:
        margin: By which the walls are inflated.
        share: Roughly, of the draws.
    """

    margin: Array
    share: Array


class Population(NamedTuple):
    """Particles of shape `(GROUPS, size, dim)`, and each group's log mass."""

    particles: Array
    log_mass: Array


def _closing(bridge: Bridge) -> Reflecting | None:
    """Return the bridge, if its walls may have to close in."""
    if isinstance(bridge, Reflecting) and bridge.walls is not None and not bridge.is_convex:
        return bridge
    return None


def _survey(bridge: Bridge, z: Array) -> tuple[Array, Array]:
    """Return how far outside a particle is, and whether the target is positive there."""
    closing = _closing(bridge)
    return jnp.zeros(()) if closing is None else closing.excess(z), bridge.gain(z) > -jnp.inf


@pytree
class _Tries(Walk):
    """Draws from the reference. It counts those within the margin, and keeps the last."""

    bridge: Bridge
    margin: Array

    @property
    def noise(self) -> Noise:
        return Noise(self.bridge.reference.words)

    def step(self, state: Array, noise: Array, clock: Clock) -> tuple[Array, Tree]:
        z, closing = self.bridge.reference.draw(noise), _closing(self.bridge)
        if closing is None:
            hit = self.bridge.inside(z)
        else:  # the distance to a wall may cost far more than the test
            hit = jax.lax.cond(
                self.margin > 0, lambda z: closing.excess(z) <= self.margin, closing.inside, z
            )
        return jnp.where(hit, z, state), hit

    def record(self, state: Array, totals: Tree) -> Tree:
        return _survey(self.bridge, state)


@pytree
class _Roaming(Walk):
    """Moves under the reference, within the margin."""

    bridge: Reflecting
    margin: Array

    @property
    def noise(self) -> Noise:
        return Noise(self.bridge.words)

    def step(self, state: Array, noise: Array, clock: Clock) -> tuple[Array, Tree]:
        return self.bridge.roam(state, noise, clock, self.margin), None

    def record(self, state: Array, totals: Tree) -> Tree:
        return _survey(self.bridge, state)


def aim(key: Array, bridge: Bridge, start: Array) -> tuple[Bridge, AcceptanceRegion]:
    """Narrow the reference, or else inflate the walls, until a fair share of draws falls inside."""
    states = namespace(start).broadcast_to(start, (_LEAST_POOL, len(start)))
    if not bridge.is_convex:
        if _closing(bridge) is None:
            return bridge, AcceptanceRegion(np.zeros(()), np.ones(()))
        excess = run(key, _Tries(bridge, np.asarray(np.inf)), states, np.array([1])).records[0]
        margin = namespace(excess).quantile(excess, _FAIR_SHARE, method="lower")
        return bridge, AcceptanceRegion(cast(margin), (excess <= margin).mean())

    def attempt(number: Array) -> Bridge:
        # Heavy tails are safest, but a flat target has none, and many walls would cut them off.
        return bridge.narrowed(_NARROWER ** namespace(number).maximum(number - 1, 0), number == 0)

    def narrow(now: tuple[Array, Array]) -> tuple[Array, Array]:
        walk = _Tries(attempt(now[0] + 1), np.zeros(()))
        return now[0] + 1, run(key, walk, states, np.array([1])).totals.mean(dtype=float)

    def is_short(now: tuple[Array, Array]) -> Array:
        return (now[1] < _FAIR_SHARE) & (now[0] < _MOST_NARROWINGS)

    skipped = 0.0 if bridge.target.is_flat else -1.0
    first: tuple[Array, Array] = cast((np.asarray(skipped), np.zeros(())))
    number, share = repeat_while(is_short, narrow, first, key, bridge, start)
    return attempt(number), AcceptanceRegion(
        np.zeros(()), namespace(share).maximum(share, _FAIR_SHARE)
    )


def _resample(key: Array, now: Population, weights: Array, size: int) -> Population:
    """Draw `size` particles in each group, systematically, and put its mean weight in its mass."""

    def one(particles: Array, weights: Array, offset: Array) -> Array:
        xp = namespace(particles, weights, offset)
        ends = xp.cumsum(weights)
        places = (offset + np.arange(size)) / size * ends[-1] * (1 - 1e-6)
        return xp.asarray(particles)[xp.searchsorted(ends, places).clip(max=len(ends) - 1)]

    xp = namespace(key, now, weights)
    weights = xp.asarray(weights, float).reshape(GROUPS, -1)
    offsets = bits.uniform(bits.words(key, np.arange(GROUPS, dtype=np.uint32), 1)[0])
    with np.errstate(divide="ignore"):
        log_mass = now.log_mass + xp.log(weights.mean(axis=1))
    return Population(each(one, now.particles, weights, offsets), log_mass)


class _Closing(NamedTuple):
    """Particles within a margin, with their weights and what `_survey` says of them."""

    population: Population
    weights: Array
    excess: Array
    alive: Array
    margin: Array
    stages: Array


def _close(key: Array, bridge: Reflecting, first: _Closing, monitor: Monitor) -> _Closing:
    """Bring the margin to zero."""
    _, size, dim = first.population.particles.shape

    def stage(now: _Closing) -> _Closing:
        xp = namespace(now)
        margin = xp.quantile(now.excess[:_LEAST_POOL], _KEPT, method="lower")
        margin = xp.where(margin < now.margin, margin, now.margin / 2)
        weights = now.weights * (now.excess <= margin)
        kept = _resample(
            bits.derive(key, streams.STAGE_RESAMPLING, now.stages), now.population, weights, size
        )
        states, walk = kept.particles.reshape(-1, dim), _Roaming(bridge, margin)
        stops = np.array([_MOVES])
        moved = run(
            bits.derive(key, streams.STAGE_MOVES, now.stages), walk, states, stops, monitor=monitor
        )
        kept = kept._replace(particles=moved.state.reshape(GROUPS, size, dim))
        excess, alive = (x[:, 0] for x in moved.records)
        return _Closing(kept, xp.ones_like(weights), excess, alive, margin, now.stages + 1)

    def is_open(now: _Closing) -> Array:
        return (now.margin > 0) & (now.stages < _MOST_STAGES)

    return repeat_while(is_open, stage, first, key, bridge)


def populate(
    key: Array, bridge: Bridge, region: AcceptanceRegion, start: Array, count: int, monitor: Monitor
) -> Population:
    """Return `count` particles where the target is positive. `start` is any point inside."""
    xp, closing = namespace(region, start), _closing(bridge)
    pool = max(count, _LEAST_POOL)
    # Enough for the count of hits to be sharp, and for most particles to have one.
    wanted = (1 - region.share) * max(_HITS * count / pool, 1.5) / region.share
    tries = xp.maximum(xp.ceil(wanted), 1).astype(int)
    states, walk = xp.broadcast_to(start, (pool, len(start))), _Tries(bridge, region.margin)
    drawn = run(
        bits.derive(key, streams.REFERENCE_DRAWS), walk, states, tries[None], monitor=monitor
    )
    population = Population(drawn.state.reshape(GROUPS, -1, len(start)), np.zeros(GROUPS))
    excess, alive = (x[:, 0] for x in drawn.records)
    now = _Closing(
        population, drawn.totals / tries, excess, alive, region.margin, np.zeros((), "i")
    )
    if closing is not None:
        now = _close(key, closing, now, monitor)
    weights = now.weights * (now.alive & (now.excess == 0))
    return _resample(
        bits.derive(key, streams.LAST_RESAMPLING), now.population, weights, count // GROUPS
    )
