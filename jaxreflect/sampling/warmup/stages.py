"""Warm-up from end to end: find the mass, choose a kernel, tune it, and think again if need be."""

import contextlib
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core.host import cast, is_eager, is_traced, namespace
from jaxreflect.core.types import Array
from jaxreflect.engine.monitor import Monitor
from jaxreflect.indices import check_indices, takes_indices
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import Chain, Tuning
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.names import Names
from jaxreflect.sampling.rounding import PrecisionCheck
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import choice, gaussian, review, starts
from jaxreflect.sampling.warmup.schedule import Schedule
from jaxreflect.sampling.warmup.starts import Found
from jaxreflect.sampling.warmup.tempering import tempered
from jaxreflect.sampling.warmup.tuner import LEAST_CHAINS, Options, Progress

_NONE_SPENT = np.array(0, np.int32)


class Warm(NamedTuple):
    """Chains in equilibrium, with the coordinates and the tuning that they go on with.

    Attributes:
        centre: Of the ensemble, in the kernel's coordinates.
        transitions: That each chain took.
    """

    target: Target
    chains: Chain
    tuning: Tuning
    centre: Array
    transitions: Array

    @property
    def method(self) -> str:
        return self.target.kernel if self.tuning.mixture is None else "tempered"

    def places(self) -> Array:
        """Return the user's points where some of the chains are."""
        return cast(cast(probe.to_user(self.target, self.chains.state.position[:256])), float)


def _begin(
    job: Schedule, kernel: str, found: Found, given: Array | None, spent: Array = _NONE_SPENT
) -> tuple[Target, Progress]:
    """Start one kernel's chains at the initial ensemble, or at `given` points of the user's."""
    target, found = starts.centre_on(job.distribution.target(kernel), found)
    pooled = max(job.chains, LEAST_CHAINS)
    if given is None:
        points = starts.deal(job.key, found, pooled)
    else:
        points = probe.from_user(target, given)[np.arange(pooled) % len(given)]
        points = starts.off_the_walls(target, points) if target.whitened else points
    scale = starts.first_metric(target, job.options, found)
    return job.begin(kernel, target, points, starts.first_tuning(target, job.options, scale), spent)


def _reconsider(job: Schedule, target: Target, now: Progress) -> tuple[Target, Progress]:
    """Tune a kernel, and ask at each check of the mixing whether another would do better."""

    def is_due(checks: Array, now: Progress) -> Array:
        return job.is_over(now) | (now.checks > checks)

    may_switch = True
    while True:
        if now.checks and not now.unchecked:
            before, here = (probe.to_user(target, now.recent[:, i, :-1]) for i in (0, -1))
            if choice.has_modes(now):
                return tempered(job, np.r_[here, job.distribution.points], now.transitions)
            if may_switch and now.checks == 1:
                may_switch = False
                if other := choice.better_kernel(job.distribution, target, now, here):
                    found = Found(here, before, np.zeros(len(here)))
                    target, now = _begin(job, other, found, None, now.transitions)
                    continue
        if job.is_over(now):
            return target, now
        now = job.tune(target.kernel, target, now, functools.partial(is_due, now.checks))


def _plain(job: Schedule, given: Array | None) -> tuple[Target, Progress]:
    """Warm up with one metric for the whole target, unless `"auto"` finds that it has modes."""
    distribution, options, kernel = job.distribution, job.options, job.options.method
    count = probe.batch_size(distribution.logdensity)
    points = distribution.points if given is None else given[np.arange(count) % len(given)]
    if distribution.logdensity is None or options.num_warmup == 0 or distribution.frame.whitened:
        found = Found.at(points, distribution.points)
        frame = starts.centre_on(distribution.frame, found)[0] if kernel == "auto" else None
    else:
        found, given = starts.find(job.key, distribution, points[:count]), None
        frame, ensemble = starts.centre_on(distribution.frame, found)
        job.check_precision(frame, ensemble.points)
    if kernel == "auto" and frame is not None:
        kernel = choice.first_kernel(distribution, frame, found.points)
    target, now = _begin(job, kernel, found, given)
    free = options.method == "auto" and options.scale is None and options.step_size is None
    if free and is_eager(job.key, target, now):
        return _reconsider(job, target, now)
    return target, job.tune(kernel, target, now, job.is_over)


def _may_fit(distribution: Distribution, options: Options) -> bool:
    """Tell whether a density's mass is to be found, for one metric that is ours to learn."""
    free = options.method != "tempered" and options.scale is None and options.num_warmup != 0
    return free and distribution.logdensity is not None


def _check_functions(distribution: Distribution, target: Target, positions: Array) -> None:
    """Check the functions' indices in the mass, and the precision of one whose mean is wanted."""
    density, observed = distribution.logdensity, distribution.observed
    if observed is None and not takes_indices(density):
        return
    points = probe.to_user(target, positions[:LEAST_CHAINS])
    check_indices(density, "logdensity", points)
    check_indices(observed, "f", points)
    PrecisionCheck(observed, "f").results(points)


def _check_before_tracing(job: Schedule) -> None:
    """Find the mass on the host, so that a traced call can still check the user's functions."""
    distribution = job.distribution
    if is_eager(job.key) or is_traced(distribution):
        return
    if distribution.observed is None and not job.precision.is_due():
        return
    points = distribution.points[: probe.batch_size(distribution.logdensity)]
    # A traced call refuses no density for its values.
    with jax.core.eval_context(), contextlib.suppress(ValueError):
        found = Found.at(points, distribution.points)
        if distribution.logdensity is not None:
            found = starts.find(np.zeros(2, np.uint32), distribution, points)
        frame, ensemble = starts.centre_on(distribution.frame, found)
        job.check_precision(frame, ensemble.points)
        _check_functions(distribution, frame, ensemble.points)


def _review(job: Schedule, target: Target, now: Progress, names: Names) -> None:
    if is_traced(job.distribution, job.options, target, now) or not now.windows:
        return
    positions = now.chains.state.position
    job.check_precision(target, positions)
    _check_functions(job.distribution, target, positions)
    if job.precision.has_warned:
        return
    settled = bool(now.settled) or job.options.num_warmup is not None
    review.judge_warm_up(target, now.tuning, now.centre, now.level, names, settled=settled)
    if target.walls is not None and now.tuning.thin > 1:
        review.judge_walls(job.distribution.prepared, probe.to_user(target, now.recent[:, -1, :-1]))


def warm_up(
    key: Array,
    distribution: Distribution,
    options: Options,
    chains: int,
    monitor: Monitor,
    names: Names,
    init: Array | None = None,
    *,
    most_shift: float = np.inf,
) -> Warm:
    """Bring chains to equilibrium and tune them, or go on for as long as the user said.

    `init` is one of the user's points, or one for each chain. `most_shift` is how far rounding may
    shift the whole log density, which matters only to its normaliser.
    """
    if _may_fit(distribution, options) and (whitened := gaussian.fitted(distribution)):
        distribution, init = whitened, None
    precision = PrecisionCheck(distribution.logdensity, most_shift=most_shift)
    job = Schedule(key, distribution, options, chains, monitor, precision)
    if options.method not in ("auto", "tempered"):
        distribution.target(
            options.method
        )  # refuse a kernel that does not suit the domain, at once
    monitor.begin("warm-up", (options.num_warmup or 0) * max(chains, LEAST_CHAINS))
    given = None if init is None else init.reshape(-1, distribution.domain.dim)
    with np.errstate(all="ignore"):
        _check_before_tracing(job)
        if options.method == "tempered":
            points = (
                [distribution.points]
                if given is None
                else [given[:LEAST_CHAINS], distribution.points]
            )
            target, now = tempered(job, namespace(points).concatenate(points), _NONE_SPENT)
        else:
            target, now = _plain(job, given)
        _review(job, target, now, names)
    kept = jax.tree.map(lambda x: x[:chains], now.chains)
    return Warm(target, kept, now.tuning, now.centre, now.transitions)
