"""The mass of a density on a domain: the arguments, and the order of the work."""

import math
from typing import NamedTuple

import numpy as np

from jaxreflect.backends.calls import evaluate
from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import to_device
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Key, Tree
from jaxreflect.domains.composition.charting import without_walls
from jaxreflect.domains.domain import prepare
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.errors import Interrupted, warn
from jaxreflect.estimate import Estimate, summarise
from jaxreflect.integrals.annealing import population, schedule
from jaxreflect.integrals.annealing.bridge import Bridge, span
from jaxreflect.integrals.annealing.population import GROUPS, AcceptanceRegion
from jaxreflect.integrals.annealing.schedule import SEGMENTS, PilotRun
from jaxreflect.integrals.annealing.tally import Tally, judge
from jaxreflect.integrals.moments import (
    Effort,
    Model,
    check_effort,
    measure,
    with_derivative,
)
from jaxreflect.integrals.tolerance import AIM, ENOUGH, check_tolerance
from jaxreflect.precision import too_coarse, widening_entry_point
from jaxreflect.sampling.arguments import Arguments
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.names import Constraint, Density, Domains
from jaxreflect.sampling.warmup.stages import warm_up
from jaxreflect.sampling.warmup.tuner import Options

_CHAINS = 256
_LEAST_DEFAULT, _DEFAULT_COORDINATES = 1024, 200_000
"""Particles, and particles times their dimension. The first gives a standard error of 0.02."""

_MOST_AT_ONCE, _MOST_IN_ALL = 2**16, 2**27
"""Particles, where the user does not name their number."""

_USUAL_VARIANCE = 0.35
"""Of the log mass, times the particles."""


class _Plan(NamedTuple):
    """All that is learnt before the particles set out. `start` is any point inside."""

    bridge: Bridge
    region: AcceptanceRegion
    start: Array
    pilot: PilotRun

    def send(self, key: Array, count: int, monitor: Monitor) -> Tally:
        """Take some particles from the reference to the target."""
        slow = self.pilot.schedule
        monitor.begin("particles", 0)
        drawn = population.populate(key, self.bridge, self.region, self.start, count, monitor)
        evaluate(lambda steps: monitor.begin("annealing", count * int(steps)), slow.steps)
        particles = drawn.particles.reshape(count, -1)
        works, _ = schedule.cross(
            bits.derive(key, streams.ANNEALING_MOVES), self.bridge, slow, particles, monitor
        )
        return Tally.of(drawn.log_mass, works.sum(axis=1))


def _plan(
    key: Array,
    distribution: Distribution,
    count: int,
    error: float,
    effort: Effort,
    monitor: Monitor,
) -> _Plan:
    # Without its walls a box or a simplex is close to the reference, so there is little to anneal.
    found = without_walls(distribution.domain) if distribution.logdensity is None else None
    options = Options(method="bijector" if found and found[1] is None else "auto")
    given = (effort.names, distribution.init)
    warm = warm_up(key, distribution, options, _CHAINS, monitor, *given, most_shift=error / 2)
    bridge, chains = span(warm)
    bridge, region = population.aim(bits.derive(key, streams.REFERENCE), bridge, chains[0])
    monitor.begin("pilot run", 0)
    pilot = schedule.run_pilots(bits.derive(key, streams.SCHEDULE), bridge, chains, count, monitor)
    return _Plan(bridge, region, chains[0], pilot)


def _in_groups(particles: float) -> int:
    return GROUPS * math.ceil(particles / GROUPS)


def _sharpen(key: Array, plan: _Plan, tally: Tally, tolerance: float, monitor: Monitor) -> Tally:
    """Send more particles until two standard errors are within a tolerance."""
    if ENOUGH * tolerance / 2 < tally.blur() < np.inf:
        too_coarse(f"a log mass of {tally.log_mass():.3g} is rounded by much of tolerance")
    while (error := float(tally.error())) > ENOUGH * tolerance:
        wanted = tally.particles * (error / (AIM * tolerance)) ** 2
        if wanted > _MOST_IN_ALL:
            least = 1.2 * tolerance * (wanted / _MOST_IN_ALL) ** 0.5
            warn(
                f"tolerance is {tolerance:.3g}, which would take {wanted:.2g} particles, so the "
                f"run stopped with an error of about {2 * error:.2g}; pass at least {least:.2g}"
            )
            break
        count = _in_groups(min(wanted - tally.particles, _MOST_AT_ONCE))
        own = bits.derive(key, streams.PARTICLES, np.asarray(tally.particles))
        try:
            tally = tally.merge(plan.send(own, count, monitor))
        except Halted:
            raise Interrupted(summarise(tally.replicates(plan.pilot.works))) from None
    return tally


def _first_count(num_particles: int | None, tolerance: float | None, dim: int) -> int:
    """Return how many particles set out first."""
    if num_particles is not None:
        if tolerance is not None:
            raise ValueError("tolerance chooses num_particles; pass one or the other")
        return _in_groups(checks.count(num_particles, "num_particles", GROUPS, 2**31))
    if tolerance is None:
        return _in_groups(np.clip(_DEFAULT_COORDINATES / dim, _LEAST_DEFAULT, _MOST_AT_ONCE))
    root = min(_USUAL_VARIANCE**0.5 / AIM / tolerance, _MOST_AT_ONCE**0.5)
    return _in_groups(max(root**2, 2 * GROUPS))


@widening_entry_point
def log_normalizer(
    key: Key,
    logdensity: Density | None,
    domain: Domains,
    *,
    num_particles: int | None = None,
    num_draws: int = 2000,
    constraint: Constraint | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
    init: Tree = None,
) -> Estimate:
    """Estimate the logarithm of the integral of `exp(logdensity)` over a domain.

    With `logdensity=None` this is the log volume. On a domain with equalities, volume is surface
    measure in the user's coordinates. The value can be differentiated like that of `expectation`.

    Args:
        key: A JAX key.
        logdensity: A log density of one point, or `None` for zero.
        domain: A domain, or a dict of them.
        num_particles: Rounded up to a multiple of 64. The standard error is about 0.6 over its
            square root, or less. By default 200,000 over the dimension, from 1,024 to 65,536.
        num_draws: Transitions of each of the 256 chains that estimate a gradient.
        constraint: As for `sample`.
        progress: Whether to show a bar. By default it appears after two seconds.
        tolerance: In place of `num_particles`: go on until two standard errors of the logarithm
            are within this, which is about the relative error of the mass.
        init: One or more points to start warm-up from. By default they are found.

    Raises:
        Interrupted: On Ctrl-C. With `tolerance`, its `result` holds any estimate so far.
    """
    words, effort = checks.key_words(key), check_effort(_CHAINS, num_draws, "auto", progress)
    density, domain, names, init = Arguments.read(logdensity, domain, constraint, init)
    effort = effort._replace(names=names)
    tolerance = check_tolerance(tolerance, "num_particles", words, density, domain, init)
    count = _first_count(num_particles, tolerance, domain.dim)
    error = (_USUAL_VARIANCE / count) ** 0.5 if tolerance is None else AIM * tolerance
    floats = count * (4 * domain.dim + 2 * SEGMENTS)
    checks.fits_in_memory(floats, f"{count:,} particles", "lower num_particles")

    def value(
        key: Array, model: Model, distribution: Distribution, moving: tuple[int, ...]
    ) -> tuple[Array, list[Array]]:
        with Monitor(progress) as monitor:
            plan = _plan(key, distribution, count, error, effort, monitor)
            tally = plan.send(bits.derive(key, streams.PARTICLES), count, monitor)
            if tolerance is not None:
                tally = _sharpen(key, plan, tally, tolerance, monitor)
        evaluate(judge, tally, plan.pilot.works)
        replicates = tally.replicates(plan.pilot.works)
        if not moving:
            return replicates, []
        return replicates, measure(
            bits.derive(key, streams.NORMALIZER_GRADIENT), model, distribution, effort, moving
        ).scores

    model = Model(None, density, prepare(domain))
    result = summarise(with_derivative(words, model, domain, init, value))
    return result if tolerance is None else replace(result, bias=to_device(np.zeros(())))
