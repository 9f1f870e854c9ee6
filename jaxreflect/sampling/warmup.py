"""Warm-up: short windows of all chains, after each of which the pooled draws retune the kernel.

* The metric follows the ensemble (see `metric.py`).
* The step follows the acceptance rate, up to a cap, since a flat target accepts any step.
* The path grows until accepted moves leave almost no correlation, which also tunes a flat target.
* A costly density gets a guide (see `guide.py`).
* The bounce cap is a multiple of the bounces that a path of that length has.

While any of these is changing fast, updates take full effect. Once they are calm, the gain falls,
so that the last windows are averaged.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreflect.core import bits
from jaxreflect.core.host import (
    Array,
    Tree,
    compute,
    float_type,
    is_traced,
    known,
    namespace,
    repeat_while,
    show,
)
from jaxreflect.core.pytree import pytree, static
from jaxreflect.domains.charts import Identity
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.run import run
from jaxreflect.errors import UnboundedDomainError
from jaxreflect.kernels.hamiltonian import State
from jaxreflect.sampling import guide, metric
from jaxreflect.sampling.chain import SLOTS, Chain, Draw, Tuning, begin, walk_for, with_gradients
from jaxreflect.sampling.guide import Guide
from jaxreflect.sampling.target import Target

WINDOW = 8
LEAST_CHAINS = 64
"""Fewer chains than this are joined by companions during warm-up."""

FAMILIES = 64
"""Chain `i` starts from point `i % FAMILIES`, which is what nested R-hat needs."""

_CALM_WINDOWS = 8
_MOST_WINDOWS = 150
_MOST_POOLED = 4096
_MOST_DENSE = 128
_MOST_STEPS = 256
_ACCEPTANCE = {"reflect": 0.7, "billiard": 0.8, "bijector": 0.82}
_CORRELATION = {"reflect": 0.0, "billiard": 0.25, "bijector": -0.15}
"""What a move may leave. Billiards turn diffusive sooner, so a longer path buys them less."""


@pytree
class Options:
    """What the user has fixed. `None` leaves a thing to warm-up."""

    step_size: Array = None
    scale: Array = None
    metric: str = static(default="auto")
    num_warmup: int | None = static(default=None)


class Warm(NamedTuple):
    """The state of warm-up.

    Attributes:
        centre: Of the ensemble, in the kernel's coordinates.
        level: Its mean log density.
        windows: How many have been run.
        calm: For how many of those, roughly, nothing has changed much.
        guide: A stand-in for the gradient, if the density is costly.
    """

    chains: Chain
    tuning: Tuning
    centre: Array
    level: Array
    windows: Array
    calm: Array
    guide: Guide | None

    @property
    def settled(self) -> Array:
        return self.calm >= _CALM_WINDOWS


def _working(tree: Tree, dtype: Any = None) -> Tree:
    """Cast floats to the working precision, or concrete ones to `dtype`."""

    def cast(x: Array) -> Array:
        x = namespace(x).asarray(x)
        return x.astype(dtype or float_type()) if x.dtype.kind == "f" and not is_traced(x) else x

    return jax.tree.map(cast, tree)


def _initial(target: Target, options: Options, chains: Chain, dispersed: State) -> Warm:
    """Guess a tuning from the spread of dispersed points, and the gradients there."""
    xp, dim = namespace(options, dispersed), target.chart.dim
    points, _, gradients = _working(dispersed, float)
    spread = xp.sqrt((metric.centred(points)[1] ** 2).mean(axis=0))
    scale = xp.where(spread > 0, spread, 1e-2 * (abs(points[0]) + 1e-2))
    scale = metric.blend(scale, metric.propose(scale, np.ones((1, dim)), gradients, 0.0), 1.0)
    if options.scale is not None:
        scale = xp.asarray(options.scale)
    elif options.metric == "dense" or (options.metric == "auto" and dim <= _MOST_DENSE):
        scale = xp.diag(scale)
    step = 0.4 * dim**-0.25 if options.step_size is None else options.step_size
    tuning = Tuning(step, 1.0, scale, 50.0 + 10 * dim)
    guided = guide.is_useful(target, len(chains.acceptance))
    first = guide.fit(_working(dispersed, float), scale) if guided else None
    return _working(Warm(chains, tuning, points[0], 0.0, np.int32(0), np.int32(0), first))


def _rescue(chains: Chain, acceptance: Array, shift: Array) -> tuple[Chain, Array]:
    """Replace chains that lag far below the rest by copies of others. Also count them.

    A chain that is stuck where the density is high is kept: it is evidence of another mode.
    """
    xp, values = namespace(chains, shift), _working(chains.state.logdensity, float)
    level, deviations = metric.centred(values)
    spread = xp.abs(deviations).mean()
    stuck = acceptance.mean(axis=1) < 0.02
    behind = (level - values) > xp.where(stuck, 3 * spread + 2, 8 * spread + 15)
    donors = (np.arange(len(values)) + shift) % len(values)
    source = xp.where(behind & ~behind[donors], donors, np.arange(len(values)))
    return jax.tree.map(lambda x: xp.asarray(x)[source], chains), behind.mean()


def _correlation(points: Array, acceptance: Array) -> Array:
    """Return about the largest correlation that an accepted move leaves in a coordinate."""
    xp, points = namespace(points), points.T.copy()  # (dim, draws, chains)
    jumps = (xp.diff(points, axis=1) ** 2).mean(axis=(1, 2))
    rate = xp.maximum(acceptance[:, 1:].mean(), 0.05)
    # Variance within chains, so that separate modes do not make the path grow without end.
    variances = points.var(axis=1, ddof=1).mean(axis=1) * (1 + 2 * (1 / rate - 1) / WINDOW).clip(
        max=2
    )
    correlations = 1 - jumps / (2 * rate * xp.maximum(variances, 1e-30))
    return 0.5 * (correlations.mean() + correlations.max())


def _retune(target: Target, options: Options, warm: Warm, draws: Draw, totals: Tree) -> Warm:
    """Learn from one window."""
    chains, lagging = _rescue(warm.chains, draws.acceptance, warm.windows + 1)
    pooled = (draws, totals, warm.chains.state)
    draws, totals, last = _working(jax.tree.map(lambda x: x[:_MOST_POOLED], pooled), float)
    xp, old, dim = namespace(draws), _working(warm.tuning, float), target.chart.dim
    origin = draws.position[:, -1].mean(axis=0)
    points = metric.whiten(old.scale, draws.position - origin)
    _, deviations = metric.centred(points[:, WINDOW // 4 :].reshape(-1, dim))
    samples = len(deviations) / 2
    gradients = None if target.density is None else last.logdensity_grad
    trust = xp.minimum(samples / (samples + dim), 0.999)
    shape = metric.propose(old.scale, deviations, gradients, trust)

    rate = xp.clip(draws.acceptance.mean(), 1e-9, 0.999)
    stretch = xp.clip(xp.sqrt(np.log(_ACCEPTANCE[target.kernel]) / xp.log(rate)), 0.15, 2)
    stretch = xp.minimum(stretch, (1.5 if target.density is not None else 1.0) / old.step_size)
    coasting = target.density is None and target.kernel == "billiard"
    stretch = 0.25 / old.step_size if coasting else stretch
    stretch = stretch if options.step_size is None else 1.0

    level, wobble = metric.centred(draws.logdensity[:, WINDOW // 2 :].ravel())
    centre = metric.centred(draws.position[:, -1])[0]
    drift = metric.whiten(old.scale, centre - warm.centre) / deviations.std(axis=0)
    noise = xp.sqrt(2 * xp.log(2.0 * dim + 20) / len(points))
    restless = (
        (xp.abs(xp.log(stretch)) > 0.4)
        | (xp.max(xp.abs(drift)) > 0.1 + 2 * noise)
        | (xp.abs(level - warm.level) > (0.1 + noise) * wobble.std() + 1e-5 * xp.abs(level))
        | (lagging > 0.02)
    )
    if options.scale is None:
        restless |= shape.change > 0.5 + 2 * noise
    calm = xp.where(restless, warm.calm // 2, warm.calm + 1)
    gain = 1 / (1 + 0.5 * calm)

    step = old.step_size * stretch ** (1 if coasting else xp.sqrt(gain))
    correlation = xp.clip(_correlation(points, draws.acceptance), -0.5, 0.6)
    path = old.path_length * xp.exp(xp.sqrt(gain) * (correlation - _CORRELATION[target.kernel]))
    path = xp.clip(path, step, step * xp.where(calm > 0, _MOST_STEPS, _MOST_STEPS // 4))
    pace = totals["bounces"].mean() / (WINDOW * old.path_length)
    if coasting:
        path = xp.maximum(xp.minimum(path, (50 + 20 * dim) / pace), step)
    cap = xp.minimum(30 + 5 * pace * (path if coasting else step), 200 + 100 * dim)
    scale = old.scale if options.scale is not None else metric.blend(old.scale, shape, gain)
    tuning = Tuning(
        *(
            xp.where(xp.isfinite(new).all(), new, was)
            for new, was in zip((step, path, scale, cap), old, strict=True)
        )
    )
    refitted = warm.guide and guide.fit(last, tuning.scale, _working(warm.guide, float))
    windows, calm = warm.windows + 1, calm.astype(np.int32)
    return _working(Warm(chains, tuning, centre, level, windows, calm, refitted))


def _check_proper(target: Target, warm: Warm) -> None:
    """Refuse a target whose chains have run off to infinity."""
    if (values := known((target.chart, warm.chains.state.position))) is None:
        return
    chart, positions = values
    furthest = positions[np.argmax(np.abs(positions).max(axis=1))]
    if not isinstance(chart, Identity):
        if np.abs(furthest).max() < 30:
            return
        furthest = compute(lambda c, u: c.forward(u)[0], chart, furthest)
    if np.abs(furthest).max() > 1e17:
        direction = np.sign(furthest) * np.isinf(furthest) if np.isinf(furthest).any() else furthest
        direction = np.round(direction / np.abs(direction).max(), 3)
        raise UnboundedDomainError(
            f"chains ran off to infinity in the direction {show(direction)}, so the target seems "
            "to have infinite mass; bound the domain, or pass a logdensity that decays",
            direction,
        )


def warm_up(
    key: Array,
    target: Target,
    options: Options,
    starts: Array,
    dispersed: Array,
    monitor: Monitor | None = None,
) -> Warm:
    """Run chains from `starts` until the tuning settles, or for as long as the user said.

    `dispersed` points of the domain give the first guess of the metric.
    """
    monitor, count = monitor or Monitor(), len(starts)
    starts = starts[np.arange(max(count, LEAST_CHAINS)) % count]
    chains, scattered = (compute(begin, target, x) for x in (starts, dispersed))
    with np.errstate(all="ignore"):
        warm = _initial(target, options, chains, scattered.state)
    warm = monitor.recall("warmup", warm, optional="guide") or warm
    fixed = None if options.num_warmup is None else -(-options.num_warmup // WINDOW)
    monitor.begin("warm-up", (fixed or 0) * WINDOW * len(starts))

    def proceed(warm: Warm) -> Any:
        if fixed is not None:
            return warm.windows < fixed
        return ~warm.settled & (warm.windows < _MOST_WINDOWS)

    def window(warm: Warm) -> Warm:
        walk, stops = walk_for(target, warm.tuning, warm.guide), np.arange(1, WINDOW + 1)
        own = bits.derive(key, 3, warm.windows)
        result = run(own, walk, warm.chains, stops, slots=SLOTS, monitor=monitor)
        warm = warm._replace(chains=result.state)
        if warm.guide is not None:
            warm = warm._replace(chains=compute(with_gradients, target, warm.chains))
        with np.errstate(all="ignore"):
            warm = _retune(target, options, warm, result.records, result.totals)
        _check_proper(target, warm)
        monitor.keep("warmup", warm)
        return warm

    warm = repeat_while(proceed, window, warm, key, target, options)
    return warm._replace(chains=jax.tree.map(lambda x: x[:count], warm.chains))


def choose_starts(key: Array, points: Array, chains: int) -> Array:
    """Deal a random choice of dispersed points out to the chains."""
    first = bits.derive(key, 4)[0] % np.uint32(len(points))
    index = (first.astype(np.int32) + np.arange(chains) % FAMILIES) % len(points)
    return namespace(points, index).asarray(points)[index]
