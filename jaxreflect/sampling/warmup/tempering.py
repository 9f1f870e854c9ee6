"""The warm-up of `"tempered"`: look for modes, fit a Gaussian to each, and tune jumps among them.

Gaussians are fitted in rounds of one size, which share a compilation. Each round starts from the
members of the initial ensemble that the earlier ones do not explain.
"""

import itertools

import jax
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import cast, is_traced, namespace
from jaxreflect.core.types import Array
from jaxreflect.sampling import probe
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import mixing, modes, review, starts
from jaxreflect.sampling.warmup.modes import ROUND, Fits
from jaxreflect.sampling.warmup.schedule import Schedule
from jaxreflect.sampling.warmup.starts import Found
from jaxreflect.sampling.warmup.tuner import Progress
from jaxreflect.sampling.weighing import has_good_jumps

_ENSEMBLE_BATCHES = 8
_LONE_WINDOWS = 10
"""In which each Gaussian has chains of its own, and none jumps."""

_SLIGHT = 1e-3
"""A round that adds less than this share of the mass is the last."""

_CHAINS_PER_MODE = 4


def _fit(
    job: Schedule, name: str, target: Target, found: Found, spent: Array
) -> tuple[Progress, Fits]:
    """Fit one round of Gaussians, from members of the ensemble that are far apart."""
    mixture, homes = modes.seed(*found, job.options.is_dense(target.dim))
    chains = np.arange(max(job.chains, mixing.CHAINS))
    points = namespace(found, homes).asarray(found.points)[homes[chains % ROUND]]
    tuning = starts.first_tuning(target, job.options, mixture.scales[0])._replace(mixture=mixture)
    own, now = job.begin(name, target, points, tuning, spent)
    now = job.tune(name, own, now, lambda now: now.windows >= _LONE_WINDOWS)
    assert now.tuning.mixture is not None
    return now, modes.weigh(cast(now.tuning.mixture, float), cast(now.chains.state, float))


def _cover(job: Schedule, target: Target, found: Found, spent: Array) -> tuple[Progress, Fits]:
    """Fit Gaussians until they explain the ensemble. Under `jit` there is one round."""
    now, fits = _fit(job, "modes0", target, found, spent)
    if is_traced(fits) or has_good_jumps(target):
        return now, fits
    values = probe.value_and_grad(target, found.points).logdensity
    for count in itertools.count(1):
        if not (missed := modes.unexplained(fits, found.points, values)).any():
            break
        kept, before = modes.distinct(fits), len(fits.log_mass)
        if len(kept) + ROUND > modes.most_modes(target.dim):
            review.too_many_modes(len(kept))
            break
        rest = jax.tree.map(lambda x, missed=missed: x[missed], found)
        now, more = _fit(job, f"modes{count}", target, rest, now.transitions)
        fits = jax.tree.map(lambda *parts: np.concatenate(parts), fits, more)
        kept = modes.distinct(fits)
        masses = np.exp(fits.log_mass[kept] - fits.log_mass[kept].max())
        if masses.sum() - masses[kept < before].sum() < _SLIGHT * masses.sum():
            break
    return now, fits


def tempered(job: Schedule, points: Array, spent: Array) -> tuple[Target, Progress]:
    """Warm up from some of the user's points, with `spent` transitions taken already."""
    count = _ENSEMBLE_BATCHES * probe.batch_size(job.distribution.logdensity)
    ensemble = points[np.arange(count) % len(points)]
    found = starts.find(
        bits.derive(job.key, streams.MODE_SEARCH), job.distribution, ensemble, tempered=True
    )
    target, found = starts.centre_on(job.distribution.for_tempering().frame, found)
    job.check_precision(target, found.points)
    now, fits = _cover(job, target, found, spent)

    fits = modes.select(fits) or fits
    count, each, _ = fits.points.shape
    chains = np.arange(max(job.chains, mixing.CHAINS, _CHAINS_PER_MODE * count))
    tuning = cast(now.tuning, float)._replace(mixture=modes.connect(fits))
    points = fits.points[chains % count, chains // count % each]
    target, now = job.begin("jumps", target, points, tuning, now.transitions)
    return target, job.tune("jumps", target, now, job.is_over)
