"""Exact chains that also try a flight to the wall after each move."""

from jaxreflect.core.host import Array, Tree, compute, namespace
from jaxreflect.core.pytree import pytree
from jaxreflect.domains.geometry import Geometry
from jaxreflect.engine.walk import Clock
from jaxreflect.kernels import flight
from jaxreflect.sampling.chain import Chain, ExactWalk, walk_for
from jaxreflect.sampling.sampler import user_scale
from jaxreflect.sampling.warmup.stages import Warm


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
        # The estimate holds for any length on a convex set. Elsewhere, flights must not jump gaps.
        convex = target.walls is None or target.kernel == "billiard"
        length = min(length, 1.0) if convex else xp.minimum(length, 0.7 * tuning.step_size)
        scale = length * compute(user_scale, target, tuning.scale, warm.centre)
        return Flights(walk_for(target, tuning), domain, scale)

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
