"""The laws `reference^(1 - power) * target^power` within the walls, and exact moves under them."""

import abc

import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import cast, namespace
from jaxreflect.core.numerics import FAR, apply, apply_transposed, norm
from jaxreflect.core.pytree import pytree, replace
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.engine.walk import Clock
from jaxreflect.integrals.annealing import orbits
from jaxreflect.integrals.annealing.reference import (
    InPieces,
    Reference,
    StudentMixture,
    StudentReference,
    spread,
)
from jaxreflect.kernels.mcmc import billiard, hamiltonian, jumping, reflect
from jaxreflect.kernels.mcmc.hamiltonian import Info, LogDensity, State
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import metric
from jaxreflect.sampling.warmup.stages import Warm

_MOST_STEPS = 32
"""In a path, on average. The laws are close to the reference, so long paths buy little."""

_ORBIT = 2.0
"""The length of a path in a polytope, in widths: a quarter of a turn in a Gaussian."""


@pytree
class Bridge(abc.ABC):
    """A target and a reference, in coordinates of the bridge's choice.

    Attributes:
        tuning: For the target.
        narrowing: The reference's width, over the target's.
    """

    target: Target
    reference: Reference
    tuning: Tuning
    narrowing: Array

    @property
    @abc.abstractmethod
    def is_convex(self) -> bool:
        """Whether there is one piece and one mode, so that a narrow reference loses neither."""

    @property
    @abc.abstractmethod
    def longest_stride(self) -> float:
        """By how much a step may be longer than the tuning's."""

    @abc.abstractmethod
    def narrowed(self, narrowing: Array, heavy: Array) -> "Bridge":
        """Return a convex bridge with another reference."""

    @abc.abstractmethod
    def inside(self, z: Array) -> Array:
        """Tell whether a point is within the walls."""

    @abc.abstractmethod
    def transition(
        self, z: Array, noise: Array, clock: Clock, power: Array, stride: Array
    ) -> tuple[State, Info]:
        """Move one particle, with a step of `stride` times the usual one."""

    @property
    def words(self) -> int:
        """The random words that one transition takes."""
        if self.tuning.mixture is not None:
            return jumping.noise_size(self.target.dim)
        return hamiltonian.noise_size(self.tuning.scale)

    def log_target(self, z: Array) -> Array:
        density = self.target.density
        return self.target.chart.forward(z)[1] if density is None else density(z)

    def gain(self, z: Array) -> Array:
        """Return the log of the target over the reference, with -inf for NaN and +inf."""
        gain = self.log_target(z) - self.reference(z)
        return jnp.where(gain < jnp.inf, gain, -jnp.inf)

    def _logdensity(self, power: Array) -> LogDensity:
        if self.target.is_flat:
            return lambda z: (1 - power) * self.reference(z)
        return lambda z: (1 - power) * self.reference(z) + power * self.log_target(z)

    def _scaled(self, power: Array, stride: Array) -> Tuning:
        """Return the tuning for the width that a Gaussian target would have at a power."""
        width = ((1 - power) / self.narrowing**2 + power) ** -0.5
        step, path = width * stride * self.tuning.step_size, width * self.tuning.path_length
        path = jnp.minimum(path, _MOST_STEPS * step)
        return self.tuning._replace(step_size=jnp.minimum(step, 2 * path), path_length=path)


@pytree
class _Inflated(Geometry):
    """The points within `margin` of a domain, roughly and in units of a scale."""

    base: Geometry
    units: Array
    margin: Array

    @property
    def dim(self) -> int:
        return self.base.dim

    def excess(self, x: Array) -> Array:
        """Return the least margin that takes in `x`."""
        x = jnp.asarray(x)
        gauge = self.base.gauge(x)
        depth = jnp.abs(gauge.depth) / norm(apply_transposed(self.units, gauge.normal))
        return jnp.where(self.base.inside(x), 0, jnp.where(depth < FAR, depth + 1e-30, FAR))

    def inside(self, x: Array) -> jnp.ndarray:
        return jnp.asarray(self.excess(x) <= self.margin)

    def nearest(self, x: Array) -> Contact:
        return self.base.gauge(jnp.asarray(x))


@pytree
class Reflecting(Bridge):
    """A bridge in any domain, in the target's own coordinates.

    Attributes:
        centre: Of the target.
    """

    centre: Array

    longest_stride = 1.0

    @property
    def walls(self) -> Geometry | None:
        return self.target.walls

    @property
    def is_convex(self) -> bool:
        return self.walls is not None and self.walls.convex and self.tuning.mixture is None

    def narrowed(self, narrowing: Array, heavy: Array) -> "Reflecting":
        reference = StudentReference.of(self.centre, narrowing * self.tuning.scale, heavy)
        return replace(self, reference=reference, narrowing=narrowing)

    def inside(self, z: Array) -> Array:
        return jnp.array(True) if self.walls is None else self.walls.inside(jnp.asarray(z))

    def excess(self, z: Array) -> Array:
        """Return about how far a point is outside the walls, in the target's widths."""
        assert self.walls is not None
        return _Inflated(self.walls, self.tuning.scale, jnp.zeros(())).excess(z)

    def transition(
        self, z: Array, noise: Array, clock: Clock, power: Array, stride: Array
    ) -> tuple[State, Info]:
        return self._move(z, noise, clock, self._logdensity(power), self.walls, power, stride)

    def roam(self, z: Array, noise: Array, clock: Clock, margin: Array) -> Array:
        """Move one particle under the reference, within a margin of the walls."""
        assert self.walls is not None
        walls, power = _Inflated(self.walls, self.tuning.scale, margin), jnp.zeros(())
        return self._move(z, noise, clock, self.reference, walls, power, jnp.ones(()))[0].position

    def _move(
        self, z: Array, noise: Array, clock: Clock, density: LogDensity, walls: Geometry | None,
        power: Array, stride: Array,
    ) -> tuple[State, Info]:  # fmt: skip
        here, move = hamiltonian.at(z, density), self._scaled(power, stride).move(clock)
        if self.tuning.mixture is None:
            return reflect.transition(noise, here, density, walls, move)
        return jumping.transition(noise, here, density, walls, move, self.tuning.mixture)


@pytree
class Orbiting(Bridge):
    """A bridge in a polytope, in coordinates where the target has mean 0 and covariance I.

    Attributes:
        frame: Places and stretches those coordinates into the target's own.
        well: Stands in for the target's force.
    """

    frame: StudentReference
    walls: orbits.Walls
    well: orbits.Well

    is_convex = True
    longest_stride = 1e3

    def narrowed(self, narrowing: Array, heavy: Array) -> "Orbiting":
        dim = self.target.dim
        reference = StudentReference.of(np.zeros(dim), narrowing * np.ones(dim), heavy)
        return replace(self, reference=reference, narrowing=narrowing)

    def inside(self, z: Array) -> Array:
        return self.walls.inside(z)

    def log_target(self, z: Array) -> Array:
        u = self.frame.centre + apply(self.frame.scale, z)
        return super().log_target(u) + self.frame.log_volume

    def transition(
        self, z: Array, noise: Array, clock: Clock, power: Array, stride: Array
    ) -> tuple[State, Info]:
        density, tuning = self._logdensity(power), self._scaled(power, stride)
        stiffness = (1 - power) / self.narrowing**2 + power * self.well.stiffness
        well = orbits.Well(power * self.well.push, stiffness)
        # All particles fly equally far, which spares a batch from waiting for its longest flight.
        length = tuning.path_length * (0.7 + 0.6 * (0.618034 * clock.offset % 1))
        flights = jnp.ceil(length / tuning.step_size)
        here, span = hamiltonian.at(z, density), length / flights
        return orbits.transition(noise, here, density, self.walls, well, span, flights.astype(int))


def _closest_well(points: Array, forces: Array) -> orbits.Well:
    """Fit a well to the forces at some points, by least squares."""
    (middle, offsets), (mean, changes) = metric.centred(points), metric.centred(forces)
    slope = (offsets * changes).sum() / (offsets * offsets).sum()
    stiffness = namespace(slope).where(slope < 0, -slope, 0)
    return orbits.Well(mean + stiffness * middle, stiffness)


def span(warm: Warm) -> tuple[Bridge, Array]:
    """Return a bridge to a warm-up's target, and the chains' positions in its coordinates."""
    tuning, centre, state = cast((warm.tuning, warm.centre, warm.chains.state), float)
    target, points, one = warm.target.in_one_cell(), state.position, np.ones(())
    if tuning.mixture is not None:
        reference = InPieces.of(StudentMixture.of(tuning.mixture), target, points)
        return Reflecting(target, reference, tuning, one, centre), points
    overall = spread(tuning.scale, points - centre)
    # Paths stay within a piece, so they keep the metric that was tuned for that.
    tuning = tuning._replace(scale=overall if target.pieces is None else tuning.scale, guide=None)
    if target.kernel != "billiard":
        reference = InPieces.of(
            StudentReference.of(centre, overall, np.array(True)), target, points
        )
        return Reflecting(target, reference, tuning, one, centre), points

    assert target.walls is not None
    frame = StudentReference.of(centre, tuning.scale, np.array(False))
    walls = orbits.Walls.seen(billiard.flat_walls(target.walls), centre, tuning.scale)
    points = metric.whiten(tuning.scale, points - centre)
    well = _closest_well(points, metric.pulls(tuning.scale, state.logdensity_grad))
    tuning = tuning._replace(path_length=np.asarray(_ORBIT))
    bridge = Orbiting(target, frame, tuning, one, frame, walls, well)
    return bridge.narrowed(one, np.array(True)), points
