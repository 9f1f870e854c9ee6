"""Running windows until the tuning is done, with a checkpoint after each."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import eagerly, repeat_while
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.engine.monitor import Monitor
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import Chain, Tuning
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.rounding import PrecisionCheck
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import starts, tuner, window
from jaxreflect.sampling.warmup.tuner import Options, Progress

_MOST_WINDOWS = 150
_NEAR = 30
"""Coordinates below this cannot be those of a runaway, even through an exponential."""

_FURTHEST, _ROAMING = 1e36, 1e3
"""In float64, chains have run away when they are about as far as an exponential chart can take
them, and also so many times as far as they started."""


@eagerly
def _refuse_runaways(
    distribution: Distribution, target: Target, first: Array, positions: Array
) -> None:
    if np.abs(positions).max() < _NEAR:
        return
    if np.abs(points := probe.to_user(target, positions)).max() > starts.RUNAWAY:
        usual = np.abs(np.r_[probe.to_user(target, first), distribution.points]).max()
        starts.refuse_runaways(distribution, points, max(_FURTHEST, _ROAMING * float(usual)))


@dataclasses.dataclass(frozen=True)
class Schedule:
    """What stays fixed through one warm-up."""

    key: Array
    distribution: Distribution
    options: Options
    chains: int
    monitor: Monitor
    precision: PrecisionCheck

    def check_precision(self, target: Target, positions: Array) -> None:
        """Compare the density with float64, at the kernel's coordinates of points in the mass."""
        walls, invalid = self.distribution.prepared, self.distribution.invalid
        self.precision.in_the_mass(target, walls, positions, invalid)

    def is_over(self, now: Progress) -> Array:
        """Tell whether warm-up has done what it was asked, or all that it can."""
        if self.options.num_warmup is not None:
            return now.transitions >= self.options.num_warmup
        return now.settled | now.hopeless | (now.windows >= _MOST_WINDOWS)

    def begin(
        self, name: str, target: Target, points: Array, tuning: Tuning, spent: Array
    ) -> tuple[Target, Progress]:
        """Put chains at some points, or where the checkpoint has them under `name`."""
        now = tuner.begin(
            target, self.options, Chain.at(probe.value_and_grad(target, points)), tuning
        )
        now = now._replace(transitions=now.transitions + spent)
        if (
            saved := self.monitor.recall(f"tuning/{name}", (target.outer, target.box, now))
        ) is None:
            return target, now
        same = all(map(np.array_equal, *map(jax.tree.leaves, (target.outer, saved[0]))))
        return (replace(target, box=saved[1]), saved[2]) if same else (target, now)

    def tune(
        self, name: str, target: Target, now: Progress, until: Callable[[Progress], Array]
    ) -> Progress:
        """Run windows, and keep each in the checkpoint under `name`."""
        first = now.chains.state.position

        def step(now: Progress) -> Progress:
            key = bits.derive(self.key, streams.WARM_UP, now.transitions)
            chains, seen = window.take(key, target, now.tuning, now.chains, self.monitor)
            now = tuner.learn(target, self.options, now._replace(chains=chains), seen)
            _refuse_runaways(self.distribution, target, first, chains.state.position)
            self.monitor.keep(f"tuning/{name}", (target.outer, target.box, now))
            return now

        return repeat_while(lambda now: ~until(now), step, now, self.key, target, self.options)
