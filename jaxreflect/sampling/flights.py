"""Exact chains that also try a flight to the wall after each move."""

import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core.host import namespace
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.thickness import longest_sure_step, skip_crossing_search
from jaxreflect.engine.walk import Clock
from jaxreflect.kernels.mcmc import flight
from jaxreflect.paths.problem import MOST_SHORTENING, REACH, warn_of_thin_wall
from jaxreflect.sampling.chain import Chain, ExactWalk, walk_for
from jaxreflect.sampling.sampler import user_scale
from jaxreflect.sampling.warmup.stages import Warm
from jaxreflect.sampling.weighing import within_finest


def reach_in_walls(domain: Geometry, scale: Array) -> float:
    """Return how many times a step of this scale is too long to be sure of its crossings.

    That is zero if the scale has no value yet.
    """

    def reach(scale: Array) -> float:
        spread = np.linalg.norm(np.reshape(scale, (domain.dim, -1)), axis=1).max()
        return REACH * spread / longest_sure_step(domain)

    return float(evaluate(reach, scale) or 0)


@pytree
class Flights:
    """Exact transitions, each followed by a trial flight to the wall."""

    walk: ExactWalk
    domain: Geometry
    scale: Array

    @staticmethod
    def after(warm: Warm, domain: Geometry) -> "Flights":
        """Size the flights from a warm-up: short beside the metric and beside the kernel's step."""
        xp, target, tuning = namespace(warm), warm.target, warm.tuning
        length = 1.5 / target.dim**0.5
        # The estimate holds for any length. But in a narrow part, long flights weigh unevenly.
        convex = target.walls is None or target.kernel == "billiard"
        length = min(length, 1.0) if convex else xp.minimum(length, 0.7 * tuning.step_size)
        scale = length * compute(user_scale, target, tuning.scale, warm.centre)
        return Flights(walk_for(target, tuning), domain, within_finest(target, scale))

    def within_walls(self) -> "Flights":
        """Shorten the flights until they cannot miss a thin wall, or warn that they may."""
        domain = skip_crossing_search(self.domain)
        if (excess := reach_in_walls(domain, self.scale)) > MOST_SHORTENING:
            warn_of_thin_wall("thicken it")
            excess = 1
        return Flights(self.walk, domain, self.scale / max(excess, 1))

    @property
    def words(self) -> int:
        return self.walk.noise.size + int(self.scale.shape[-1])

    def step(self, chain: Chain, noise: Array, clock: Clock) -> tuple[Chain, Tree, flight.Crossing]:
        """Return the next state, the kernel's tally, and the crossing."""
        own, target = self.walk.noise.size, self.walk.target
        chain, tally = self.walk.step(chain, noise[:own], clock)
        x = target.place(chain.state.position)
        return (
            chain,
            tally,
            flight.cross(noise[own:], x, target.logdensity, self.domain, self.scale),
        )
