"""Checking, on the last draws of warm-up, that the chains' autocorrelation is low."""

import numpy as np

from jaxreflect.core.host import cast, namespace
from jaxreflect.core.types import Array
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import metric
from jaxreflect.sampling.warmup.window import Window

CHAINS, DRAWS = 256, 32
"""How much of the past is kept for the check."""

_LAG = 4
_TOLERABLE, _AIM = 0.25, 0.1
"""Correlations after four draws. The first gives an R-hat of 1.005 in chains of 1,000 draws. A
funnel, or a target that needs thinning, tends to have slower tails, so it is held to the second."""

_MOST_THIN = 64
_MOST_STEPS, _MOST_WORK = 1024, 4e6
"""Leapfrog steps and operations for one draw, beyond which to thin is the user's choice."""

_FEATURES = 8


def remember(recent: Array, window: Window) -> Array:
    """Append a window's draws, each followed by its log density, and drop the oldest."""
    xp, parts = namespace(recent, window), (window.positions, window.logdensity[..., None])
    latest = cast(xp.concatenate([part[:CHAINS] for part in parts], axis=-1))
    return xp.concatenate([recent[:, latest.shape[1] :], latest], axis=1)


def memory(recent: Array) -> Array:
    """Return the largest correlation over four draws, of any coordinate or of its size.

    What chance alone would give is taken off. NaN, and chains that do not move, count as 1.
    """
    xp, (chains, _, dim) = namespace(recent), recent.shape
    series = recent.T.copy()  # (dim, draws, chains)
    offsets = series - xp.median(series[:, -1], axis=1)[:, None, None]
    bounded = offsets / (xp.median(abs(offsets[:, -1]), axis=1)[:, None, None] * 2 + abs(offsets))
    values = xp.concatenate([bounded, abs(bounded)])
    values -= values.mean(axis=(1, 2), keepdims=True)
    correlations = (values[:, _LAG:] * values[:, :-_LAG]).mean(axis=(1, 2)) / (values**2).mean(
        axis=(1, 2)
    )
    chance = np.sqrt(2 * np.log(2 * dim) / (12 * chains))
    return xp.nan_to_num(correlations, nan=2).max() - chance


def thinning(target: Target, tuning: Tuning, memory: Array, funnel: Array) -> tuple[Array, Array]:
    """Return whether the autocorrelation is low enough, and the thinning to try if it is not."""
    xp = namespace(tuning, memory)
    steps = tuning.path_length / tuning.step_size
    evaluations = steps if tuning.guide is None else xp.where(tuning.guide.trusted, 1, steps)
    affordable = _MOST_WORK / (evaluations * max(probe.work(target.logdensity), 1))
    most = xp.clip(xp.minimum(_MOST_STEPS / steps, affordable), tuning.thin, _MOST_THIN)
    factor = xp.clip(np.log(_AIM / 3) / xp.log(xp.clip(memory, _AIM / 3, 0.99)), 1.5, 4)
    strict = ((tuning.thin > 1) | funnel) & (tuning.thin < xp.floor(most))
    mixes = memory < xp.where(strict, _AIM, _TOLERABLE)
    thin = xp.where(mixes, tuning.thin, xp.minimum(xp.ceil(tuning.thin * factor), most))
    return mixes, thin.astype(np.int32)


def are_grouped(recent: Array, scale: Array, gap: float, lone: bool = True) -> bool:
    """Tell whether the chains fall into groups, with `gap` times their own widths between them.

    Groups may differ in their place, in their distance from the centre, or in their log density.
    `lone` says whether one chain makes a group.
    """
    recent, values = recent[..., :-1], recent[..., -1]
    white = metric.whiten(scale, recent.astype(float) - np.median(recent[:, -1], axis=0))
    radii = np.linalg.norm(white, axis=-1)
    white /= np.sqrt(np.median(white.var(axis=1), axis=0)) + 1e-30
    means = white.mean(axis=1)
    if not np.isfinite(means).all():
        return False
    if white.shape[-1] > _FEATURES:
        white = white @ np.linalg.svd(means - means.mean(axis=0), False)[2][:_FEATURES].T
    features = np.dstack([white, radii, values])
    means, sds = features.mean(axis=1), features.std(axis=1)
    moving = (np.diff(features[..., 0]) != 0).mean(axis=1) > 0.25  # a stuck chain has no width
    means, sds = means[moving], sds[moving]
    if not moving.any() or (np.ptp(means, axis=0) <= 2 * gap * sds.min(axis=0)).all():
        return False
    linked = np.ones((len(means),) * 2, bool)
    for mean, sd in zip(means.T, sds.T, strict=True):
        linked &= np.abs(mean[:, None] - mean) <= gap * (sd[:, None] + sd)
    counted = linked.sum(axis=1) > (0 if lone else 1)
    reached = frontier = np.arange(len(means)) == counted.argmax()
    while frontier.any():
        frontier = linked[frontier].any(axis=0) & ~reached
        reached = reached | frontier
    return bool((counted & ~reached).any())
