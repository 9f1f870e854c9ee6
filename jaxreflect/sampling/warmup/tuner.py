"""One turn of warm-up's loop, in which each part of the tuning learns from a window.

While anything changes fast, updates take full effect. Once they converge the gain falls, so that
the last windows are averaged. Then the chains' mixing is checked. If their autocorrelation is still
high, the windows grow longer and tuning goes on. A NaN never counts as converged.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core.host import cast, eagerly, namespace, when
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array
from jaxreflect.kernels.mcmc.hamiltonian import Throttle
from jaxreflect.sampling.chain import Chain, Tuning
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import ensemble, funnel, guide, lengths, metric, mixing, modes
from jaxreflect.sampling.warmup.ensemble import Ensemble
from jaxreflect.sampling.warmup.window import DRAWS, Window
from jaxreflect.sampling.weighing import within_pieces

LEAST_CHAINS = 64
"""Fewer chains than this are joined by companions during warm-up."""

_CONVERGED_WINDOWS = 6
_PATIENCE = 24
"""Windows after which the mixing is checked though the tuning is restless."""

_CONVERGED_STEP, _CONVERGED_METRIC = 0.4, 0.5
"""Beyond chance: the logs of a change of the step, and of a variance, that count as none."""

_CONVERGED_LAGGING = 0.02
_WINDOWS_TO_SPREAD = 3
"""Before which chains that share a start look correlated, whatever the target."""


@pytree
class Options:
    """What the user has fixed. `None` leaves a thing to warm-up."""

    step_size: Array | None = None
    scale: Array | None = None
    method: str = static(default="auto")
    metric: str = static(default="auto")
    num_warmup: int | None = static(default=None)

    def is_dense(self, dim: int) -> bool:
        """Tell whether the first metric is a matrix."""
        return self.metric == "dense" or (self.metric == "auto" and dim <= metric.ALWAYS_DENSE)


class Progress(NamedTuple):
    """The state of the loop.

    Attributes:
        centre: Of the ensemble, in the kernel's coordinates.
        level: Its mean log density.
        recent: Some chains' last draws, each followed by its log density.
        converged_windows: For how many windows, roughly, nothing has changed much.
        unchecked: The windows since the mixing was last checked.
        checks: How often it has been.
        settled: Whether the last check was passed, after the tuning had converged.
        hopeless: Whether it was failed at the most thinning that is affordable.
    """

    chains: Chain
    tuning: Tuning
    centre: Array
    level: Array
    recent: Array
    ceiling: lengths.Ceiling
    funnel: funnel.Funnel
    windows: Array = np.array(0, np.int32)
    transitions: Array = np.array(0, np.int32)
    converged_windows: Array = np.array(0, np.int32)
    unchecked: Array = np.array(0, np.int32)
    checks: Array = np.array(0, np.int32)
    settled: Array = np.array(False)
    hopeless: Array = np.array(False)


def begin(target: Target, options: Options, chains: Chain, tuning: Tuning) -> Progress:
    """Return the loop's first state, given a first metric."""
    points, values, gradients = cast(chains.state, float)
    unseen, centre = funnel.Funnel.unseen(target.dim), metric.centred(points)[0]
    throttle = _throttle(target, options, unseen, metric.pulls(tuning.scale, gradients))
    tuning = tuning._replace(throttle=throttle)
    if tuning.mixture is None and guide.is_useful(target, len(points)):
        tuning = tuning._replace(guide=guide.learn(target, tuning, centre, points, gradients))
    recent = np.zeros((min(len(points), mixing.CHAINS), mixing.DRAWS, target.dim + 1))
    return cast(Progress(chains, tuning, centre, values.mean(), recent, lengths.Ceiling(), unseen))


def learn(target: Target, options: Options, last: Progress, window: Window) -> Progress:
    """Retune from one window. `last.chains` are those that it left."""
    chains, recent = last.chains, mixing.remember(last.recent, window)
    now = cast(last._replace(chains=None, recent=None), float)  # type: ignore[arg-type]
    xp, old = namespace(now, window), now.tuning
    seen = ensemble.measure(window, old.scale, now.centre, now.level)
    if old.mixture is None:
        white, forces = seen.white, metric.pulls(old.scale, window.gradients)
        if target.pieces is not None:
            white = metric.whiten(old.scale, within_pieces(target, window.positions))
        chains, lagging = ensemble.rescue(chains, window, forces, now.windows + 1)
    else:
        (white, forces), lagging = modes.in_own_units(old.mixture, window), np.zeros(())

    neck = _watch_funnel(target, options, now, window, forces, seen)
    ceiling = lengths.watch_ceiling(target, now.ceiling, old.step_size, window)
    free_step = options.step_size is None
    stretch = lengths.stretch(target, ceiling, old.step_size, window) if free_step else 1.0
    proposal = _propose(target, old, neck, white, forces) if _learns(options, old) else None

    quiet = (
        seen.steady & (lagging <= _CONVERGED_LAGGING) & (abs(xp.log(stretch)) <= _CONVERGED_STEP)
    )
    quiet &= proposal is None or _is_slight(proposal, seen, neck)
    converged = xp.where(quiet, now.converged_windows + 1, now.converged_windows // 2).astype(
        np.int32
    )
    gain = 1 / (1 + 0.5 * converged)

    new = lengths.retune(target, old, stretch, window, white, gain, neck.present)
    if proposal is not None:
        new = new._replace(scale=funnel.decouple(neck, metric.blend(old.scale, proposal, gain)))
        forces = metric.pulls(new.scale, window.gradients)
    if old.mixture is not None:
        mixture = modes.refit(old.mixture, window, gain, target.is_flat)
        new = new._replace(mixture=mixture, scale=mixture.scales[xp.argmax(mixture.weights)])
    new = new._replace(throttle=_throttle(target, options, neck, forces))
    if old.guide is not None:
        fitted = guide.learn(target, new, seen.centre, window.sites, window.gradients)
        new = new._replace(guide=fitted)
    new = jax.tree.map(lambda value, was: xp.where(xp.isnan(value).any(), was, value), new, old)
    if _needs_dense(target, options, now, window):
        new, converged = new._replace(scale=np.diag(new.scale)), np.array(0, np.int32)

    now = now._replace(
        tuning=new, centre=seen.centre, level=seen.level, converged_windows=converged
    )
    now = now._replace(ceiling=ceiling, funnel=neck, transitions=now.transitions + DRAWS * old.thin)
    now = cast(now._replace(windows=now.windows + 1, unchecked=now.unchecked + 1))
    now = now._replace(chains=chains, recent=recent)
    return when(_is_check_due(now), lambda now: _check(target, options, now), now)


def _learns(options: Options, tuning: Tuning) -> bool:
    """Tell whether there is one metric, and it is ours to learn."""
    return options.scale is None and tuning.mixture is None


def _is_throttled(target: Target, options: Options) -> bool:
    return options.step_size is None and not target.is_flat


def _throttle(target: Target, options: Options, neck: funnel.Funnel, forces: Array) -> Throttle:
    active = _is_throttled(target, options)
    return funnel.throttle(neck, forces) if active else Throttle.idle(target.dim)


def _watch_funnel(
    target: Target, options: Options, now: Progress, window: Window, forces: Array, seen: Ensemble
) -> funnel.Funnel:
    if not _is_throttled(target, options):
        return now.funnel
    by_axis = _learns(options, now.tuning) and target.kernel != "billiard"
    return funnel.watch(now.funnel, forces, window.gradients[: len(forces)], seen.arrived, by_axis)


def _propose(
    target: Target, old: Tuning, neck: funnel.Funnel, white: Array, forces: Array
) -> Array:
    """Return the metric that a window suggests, in units of the current one."""
    # In a funnel, the neck's gradients and the mouth's points would swamp all the others.
    xp, narrow = namespace(old, white), funnel.narrowness(neck, forces)
    kept = white[:, DRAWS // 4 :] * xp.minimum(narrow[: len(white), None], 1)
    deviations = metric.centred(kept.reshape(-1, target.dim))[1]
    felt = None if target.is_flat else metric.centred(forces / xp.maximum(narrow, 1))[1]
    samples = len(deviations) / 2
    trust = min(samples / (samples + target.dim), 0.999)
    return metric.propose(deviations, felt, trust, old.scale.ndim == 2)


def _is_slight(proposal: Array, seen: Ensemble, neck: funnel.Funnel) -> Array:
    """Tell whether a proposed metric differs from the current one by little more than its noise."""
    chains, draws, dim = seen.white.shape
    noise = 2 * seen.chance + (4 * dim / (chains * draws) if proposal.ndim == 2 else 0)
    return metric.change(proposal) <= (_CONVERGED_METRIC + noise) * (1 + 2 * neck.present)


@eagerly
def _needs_dense(target: Target, options: Options, now: Progress, window: Window) -> bool:
    """Tell whether a diagonal metric should give way. Under `jit` a shape cannot change."""
    scale = now.tuning.scale
    if scale.ndim == 2 or options.metric != "auto" or now.windows < _WINDOWS_TO_SPREAD:
        return False
    if not _learns(options, now.tuning) or len(scale) > metric.MOST_DENSE:
        return False
    # Where walls do most of the confining, gradients lie in a few directions, whatever the metric.
    evidence = (window.sites,) if target.whitened else (window.sites, window.gradients)
    return any(metric.is_correlated(x[: mixing.CHAINS]) for x in evidence)


def _is_check_due(now: Progress) -> Array:
    ready = (now.converged_windows >= _CONVERGED_WINDOWS) & (now.unchecked >= mixing.DRAWS // DRAWS)
    mixture = now.tuning.mixture
    return (ready | (now.unchecked >= _PATIENCE)) & (mixture is None or mixture.jumps)


def _check(target: Target, options: Options, now: Progress) -> Progress:
    """Measure the chains' autocorrelation, and if it is high, thin them."""
    xp, converged = namespace(now), now.converged_windows >= _CONVERGED_WINDOWS
    memory = mixing.memory(now.recent[..., :-1])
    mixes, thin = mixing.thinning(target, now.tuning, memory, now.funnel.present)
    thin = thin if options.step_size is None else now.tuning.thin
    return now._replace(
        tuning=now.tuning._replace(thin=thin),
        converged_windows=xp.where(mixes, now.converged_windows, now.converged_windows // 2),
        unchecked=np.array(0, np.int32),
        checks=now.checks + 1,
        settled=mixes & converged,
        hopeless=~mixes & (thin == now.tuning.thin) & converged,
    )
