"""Fitting a Gaussian to each mode that the initial ensemble found.

Each Gaussian first has chains of its own, which stay where they are. Once chains jump, each counts
towards the Gaussians that it belongs to.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core.host import each, eagerly, namespace, repeat_while
from jaxreflect.core.numerics import product
from jaxreflect.core.types import Array
from jaxreflect.kernels.mcmc.hamiltonian import State
from jaxreflect.kernels.mcmc.jumping import Mixture
from jaxreflect.sampling.warmup import metric
from jaxreflect.sampling.warmup.window import Window

ROUND = 16
"""So many Gaussians are fitted together, and a mixture has a multiple of them."""

_NEGLIGIBLE = 15.0
"""Nats, plus one for each dimension, by which a mode that is kept may be below the largest."""

_SURPRISE = 3.0
"""Nats by which a member's density, over the mixture's, must exceed any chain's to be news."""

_EVEN_SHARE = 0.1
"""Of the jumps go to all modes alike, so that one whose weight was underrated is soon filled."""


class Fits(NamedTuple):
    """Gaussians along a leading axis, each with the last states of its own chains."""

    means: Array
    scales: Array
    log_mass: Array
    points: Array
    logdensity: Array


def most_modes(dim: int) -> int:
    """Return how many Gaussians a mixture may have. Each costs a product with its metric."""
    return int(np.clip(2048 // dim, 2 * ROUND, 256))


def far_apart(points: Array, widths: Array, first: Array, count: int) -> Array:
    """Return some indices, each of the point that is the most widths from those before it."""
    xp, slots = namespace(points, widths, first), np.arange(count)
    points, widths = xp.asarray(points), xp.asarray(widths)

    def add(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        done, chosen, distances = loop
        index = xp.where(done == 0, first, xp.argmax(distances)).astype(np.int32)
        apart = (abs(points - points[index]) / (widths + widths[index])).max(axis=1)
        return done + 1, xp.where(slots == done, index, chosen), xp.minimum(distances, apart)

    start: tuple[Array, ...] = (
        np.array(0, np.int32),
        np.zeros(count, np.int32),
        np.full(len(points), np.inf),
    )
    return repeat_while(lambda loop: loop[0] < count, add, start, points, widths, first)[1]


def _log_volumes(scales: Array) -> Array:
    return namespace(scales).log(each(metric.diagonal, scales)).sum(axis=1)


def _assemble(means: Array, scales: Array, weights: Array, jumps: Array) -> Mixture:
    xp = namespace(means, scales, weights)
    weights = weights / weights.sum()
    volumes = _log_volumes(scales)
    heights = xp.log(weights) - (volumes - volumes.mean())
    return Mixture(means, scales, each(metric.inverse, scales), weights, heights, jumps)


def seed(points: Array, widths: Array, log_mass: Array, dense: bool) -> tuple[Mixture, Array]:
    """Return Gaussians at members of the ensemble that are far apart, and their indices."""
    xp = namespace(points, widths, log_mass)
    chosen = far_apart(points, widths, xp.argmax(log_mass), ROUND)
    scales = xp.asarray(widths)[chosen]
    scales = scales[:, None] * np.eye(points.shape[1]) if dense else scales
    return _assemble(
        xp.asarray(points)[chosen], scales, np.ones(len(chosen)), np.array(False)
    ), chosen


def _standardise(mixture: Mixture, points: Array) -> Array:
    """Return points in the units of each Gaussian, with shape `(points, Gaussians, dim)`."""
    offsets = points - mixture.means[:, None]
    if mixture.scales.ndim == 2:
        return (offsets * mixture.inverses[:, None]).swapaxes(0, 1)
    return product(offsets, mixture.inverses.swapaxes(1, 2)).swapaxes(0, 1)


def _homes(mixture: Mixture, chains: int) -> Array:
    count = len(mixture.weights)
    return 1.0 * (np.arange(chains)[:, None] % count == np.arange(count))


def _shares(mixture: Mixture, points: Array, chains: int) -> Array:
    """Return how much each point counts towards each Gaussian. Chains vary fastest in `points`."""
    homes = np.tile(_homes(mixture, chains), (len(points) // chains, 1))
    shares = mixture.membership(_standardise(mixture, points))[0]
    return namespace(mixture, points).where(mixture.jumps, shares, homes)


def in_own_units(mixture: Mixture, window: Window) -> tuple[Array, Array]:
    """Return a window's positions and forces, each in the units of its own Gaussian."""
    chains, draws, dim = window.positions.shape
    points = window.positions.swapaxes(0, 1).reshape(-1, dim)
    xp, own = namespace(mixture, window), _shares(mixture, points, chains).argmax(axis=1)
    white = _standardise(mixture, points)[np.arange(len(points)), own]
    scales, gradients = xp.asarray(mixture.scales)[own[-chains:]], window.gradients[:chains]
    forces = gradients * scales if scales.ndim == 2 else product(gradients[:, None], scales)[:, 0]
    return white.reshape(draws, chains, dim).swapaxes(0, 1), forces


def refit(mixture: Mixture, window: Window, gain: Array, flat: bool) -> Mixture:
    """Move each Gaussian towards its points, by as much as their number warrants."""
    xp, (chains, _, dim) = namespace(mixture, window), window.positions.shape
    points = window.positions[:, 2:].swapaxes(0, 1).reshape(-1, dim)
    shares, at_sites = _shares(mixture, points, chains), _shares(mixture, window.sites, chains)

    def spread(values: Array, weights: Array) -> tuple[Array, Array]:
        weights = weights[:, None] / xp.maximum(weights.mean(), 1e-30)
        values = xp.where(weights > 1e-6, values, 0)
        centre = (weights * values).mean(axis=0)
        return centre, xp.sqrt(weights) * (values - centre)

    def one(mean: Array, scale: Array, weights: Array, site_weights: Array) -> tuple[Array, Array]:
        samples = weights.sum() / 2
        shift, deviations = spread(points - mean, weights)
        forces = None if flat else spread(metric.pulls(scale, window.gradients), site_weights)[1]
        trust = samples / (samples + dim)
        proposal = metric.propose(metric.whiten(scale, deviations), forces, trust, scale.ndim == 2)
        own = xp.where(mixture.jumps, gain * samples / (samples + 10 + 2 * dim), gain)
        return mean + own * shift, metric.blend(scale, proposal, own)

    means, scales = each(one, mixture.means, mixture.scales, shares.T, at_sites.T)
    weights = (1 - gain) * mixture.weights + gain * _with_even_share(shares.mean(axis=0))
    return _assemble(means, scales, weights, mixture.jumps)


def _with_even_share(weights: Array) -> Array:
    return (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)


def weigh(mixture: Mixture, state: State) -> Fits:
    """Estimate each Gaussian's mass from the log density of its own chains."""
    each_has = min(len(state.position) // ROUND, 256)
    points, values = (
        x[: each_has * ROUND].reshape(each_has, ROUND, *x.shape[1:]).swapaxes(0, 1)
        for x in state[:2]
    )
    log_mass = values.mean(axis=1) + _log_volumes(mixture.scales)
    return Fits(mixture.means, mixture.scales, log_mass, points, values)


def _alike(fits: Fits) -> Array:
    """Tell which pairs of Gaussians have about one place and one size."""
    xp, (count, dim) = namespace(fits), fits.means.shape
    mixture, volumes = (
        _assemble(*fits[:2], np.ones(count), np.array(True)),
        _log_volumes(fits.scales),
    )
    squares = (_standardise(mixture, fits.means) ** 2).sum(axis=-1)
    near = xp.maximum(squares, squares.T) < 3 + dim / 2
    return near & (xp.abs(volumes[:, None] - volumes) < 0.7 * dim) | np.eye(count, dtype=bool)


def _weighty(fits: Fits) -> Array:
    return ~(fits.log_mass < fits.log_mass.max() - _NEGLIGIBLE - fits.means.shape[1])


def distinct(fits: Fits) -> Array:
    """Return the index of the first of each set of like Gaussians, if its mass may matter."""
    alike, kept = _alike(fits), list[int]()
    for i in np.flatnonzero(_weighty(fits)):
        if not alike[i, kept].any():
            kept.append(int(i))
    return np.array(kept)


@eagerly
def select(fits: Fits) -> Fits:
    """Keep the distinct Gaussians, and fill up with like ones to a multiple of a round."""
    kept = distinct(fits)
    order = np.r_[kept, np.setdiff1d(np.flatnonzero(_weighty(fits)), kept)]
    return jax.tree.map(lambda x: x[np.resize(order, -(-len(kept) // ROUND) * ROUND)], fits)


def _weights(fits: Fits) -> Array:
    return namespace(fits).exp(fits.log_mass - fits.log_mass.max()) / _alike(fits).sum(axis=1)


def connect(fits: Fits) -> Mixture:
    """Return the mixture among which chains may jump."""
    return _assemble(*fits[:2], _with_even_share(_weights(fits)), np.array(True))


def unexplained(fits: Fits, points: Array, values: Array) -> Array:
    """Tell at which points the density is far higher than the Gaussians would have it."""
    mixture, dim = _assemble(*fits[:2], _weights(fits) + 1e-300, np.array(True)), points.shape[1]

    def excess(points: Array, values: Array) -> Array:
        return values - mixture.membership(_standardise(mixture, points))[1]

    usual = excess(fits.points[:, :ROUND].reshape(-1, dim), fits.logdensity[:, :ROUND].ravel())
    return excess(points, values) > np.quantile(usual, 0.95) + _SURPRISE
