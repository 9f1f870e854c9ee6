"""`sample` and `sample_chunks`: the arguments, and the order of the work."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import eagerly, float_type
from jaxreflect.core.settings import entry_point, own_settings
from jaxreflect.core.types import Array, FilePath, Key, Numbers, Tree
from jaxreflect.engine.monitor import Monitor, open_monitor
from jaxreflect.errors import Interrupted, warn
from jaxreflect.precision import in_enough_precision, on_host, widen, widening_entry_point
from jaxreflect.sampling import migration, summary, verdict
from jaxreflect.sampling.names import Constraint, Density, Domains, Names
from jaxreflect.sampling.request import DEFAULT_DRAWS, Request
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sampler import Sampler, join
from jaxreflect.storage import identity

_FIRST_DRAWS = 32
"""With `target_ess`: enough to judge how many more are needed."""


@widening_entry_point
def sample(
    key: Key,
    logdensity: Density | None,
    domain: Domains,
    num_chains: int | None = None,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    method: str = "auto",
    step_size: Numbers | None = None,
    init: Tree = None,
    *,
    constraint: Constraint | None = None,
    metric: str | Numbers = "auto",
    target_ess: float | None = None,
    extend: Samples | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Samples:
    """Draw from a density restricted to a domain.

    Args:
        key: A JAX key.
        logdensity: An unnormalised log density of one point, or `None` for uniform.
        domain: A domain, or a dict of them, which may be nested. `logdensity` takes the same form.
        num_chains: By default the number of points in `init`, or else 256 on a CPU, and on an
            accelerator as many as fill it. A polytope of over 256 variables gets 64 on a CPU.
        num_draws: Draws kept from each chain. By default 1,000, or as few as `target_ess` needs.
            A polytope of over 500 variables gets fewer, down to 100.
        num_warmup: Transitions spent tuning. By default, as many as the tuning takes to settle.
            For `"mirror"`, the draws to discard.
        thin: Transitions per draw. By default, enough for the draws to mix, which is usually 1.
        method: `"auto"` chooses among the exact kernels `"reflect"`, `"billiard"`,
            `"bijector"` and `"tempered"`, which is for separate modes and pieces. `"mirror"` is the
            paper's walk, whose bias is of the order of its step.
        step_size: Fixes the step, in units of the metric. For `"mirror"` it also turns the
            preconditioner off, unless `metric` is given.
        init: One starting point, or one for each chain. By default they are found.
        constraint: A function of the parameters, all of whose values must be at most zero.
        metric: `"auto"` (dense up to 128 dimensions, and beyond if need be), `"dense"`,
            `"diagonal"`, or a fixed covariance matrix or vector of variances, in the kernel's
            coordinates.
        target_ess: Keep drawing until every coordinate's bulk effective sample size reaches this.
        extend: An earlier result for the same density and domain. Its chains go on with their
            tuning, and the result holds its draws followed by `num_draws` more.
        checkpoint: A file to save to as the run goes, and to resume from if it exists.
        checkpoint_every: Seconds between saves.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the draws so far.
    """
    result = draw(
        key, logdensity, domain, num_chains=num_chains, num_draws=num_draws, num_warmup=num_warmup,
        thin=thin, method=method, step_size=step_size, init=init, constraint=constraint,
        metric=metric, target_ess=target_ess, extend=extend, checkpoint=checkpoint,
        checkpoint_every=checkpoint_every, progress=progress,
    )  # fmt: skip
    judge(result)
    return result


def draw(
    key: Key,
    logdensity: Density | None,
    domain: Domains,
    *,
    num_draws: int | None = None,
    target_ess: float | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    shown: Callable[[Samples], dict[str, Array]] | None = None,
    **options: Tree,
) -> Samples:
    """Do all that `sample` does but judge the draws. `target_ess` is of what will be `shown`."""
    given = 0 if num_draws is None else checks.count(num_draws, "num_draws")
    if target_ess is not None:
        target_ess = float(checks.positive_scalar(target_ess, "target_ess"))
    held = given if checkpoint is None else None  # a file must resume on any device
    first = given or (None if target_ess is None else _FIRST_DRAWS)
    remedy = "lower num_chains or num_draws, raise thin, or use rf.sample_chunks"
    request = Request(
        key, logdensity, domain, held_draws=held, first_draws=first, remedy=remedy, **options
    )
    stated, count = given or request.usual_draws, request.first_draws
    if not request.eager and target_ess is not None:
        raise TypeError(
            "target_ess sets the shape of the result, so it cannot be used under jit or vmap"
        )

    def describe(points: Array | None) -> identity.Problem:
        return request.describe(points, num_draws=stated, target_ess=target_ess)

    result, upgrade = (
        request.extend,
        functools.partial(migration.upgrade_checkpoint, request.method),
    )
    saving = (checkpoint, checkpoint_every, describe, request.eager, upgrade)
    with open_monitor(progress, *saving) as monitor:
        try:
            sampler, resume = request.start(monitor)
            count = int(monitor.entries("start").get("first_draws", count))
            while count:
                result = join(result, sampler.draw(resume, count, monitor))
                resume, count = result._resume, _still_needed(result, target_ess, shown)
        except KeyboardInterrupt as stop:
            partial = getattr(stop, "result", None)
            raise Interrupted(
                join(result, partial) if isinstance(partial, Samples) else result
            ) from None
        monitor.result = result
    assert result is not None
    return result


@entry_point
def sample_chunks(
    key: Key,
    logdensity: Density | None,
    domain: Domains,
    *,
    chunk_size: int = DEFAULT_DRAWS,
    num_draws: int | None = None,
    progress: bool | None = None,
    **options: Tree,
) -> Iterator[Samples]:
    """Yield the draws of `sample` a chunk at a time, holding none of them.

    Args:
        key: A JAX key.
        logdensity: As for `sample`.
        domain: As for `sample`.
        chunk_size: Draws from each chain in one chunk.
        num_draws: Draws from each chain in all. By default the stream does not end.
        progress: As for `sample`.
        **options: Any of `num_chains`, `num_warmup`, `thin`, `method`, `step_size`, `init`,
            `constraint`, `metric` and `extend`, as for `sample`.
    """
    size = checks.count(chunk_size, "chunk_size")
    total = math.inf if num_draws is None else checks.count(num_draws, "num_draws")

    def check() -> Request:
        first, remedy = int(min(size, total)), "lower num_chains or chunk_size"
        return Request(
            key, logdensity, domain, held_draws=size, first_draws=first, remedy=remedy, **options
        )

    requests = {float_type(): in_enough_precision(check)}

    def start() -> tuple[Sampler, dict[str, Array]]:
        request, widened = requests.get(float_type()) or (check(), False)
        if widened:
            widen()
        with Monitor(progress) as monitor:
            return request.start(monitor)

    def stream(left: float) -> Iterator[Samples]:
        with own_settings():
            (sampler, resume), wide = in_enough_precision(start)
        while left > 0:
            x64 = jax.enable_x64(wide or float_type() == np.float64)
            with own_settings(), x64, Monitor(progress) as monitor:
                chunk = sampler.draw(resume, int(min(size, left)), monitor)
            resume, left = chunk._resume, left - size
            judge(chunk)
            yield on_host(chunk) if wide else chunk

    return stream(total)


def _seen(result: Samples, shown: dict[str, Array] | None) -> tuple[Array, Names]:
    """Return the draws that the user will see, and their names."""
    if shown is None:
        return result._unrolled(), result._names
    names = Names.of({name: np.shape(x)[2:] for name, x in shown.items()})
    return names.pack(shown, "posterior"), names


def _still_needed(
    result: Samples, target_ess: float | None, shown: Callable[[Samples], dict[str, Array]] | None
) -> int:
    """Return how many more draws each chain should take to reach an effective sample size."""
    if target_ess is None:
        return 0
    if (ess := summary.least_ess(_seen(result, shown and shown(result))[0])) >= target_ess:
        return 0
    chains, draws, dim = result._points.shape
    width = result._points.dtype.itemsize // float_type().itemsize
    more = math.ceil(
        draws * np.clip(np.nan_to_num(1.1 * target_ess / max(ess, 1e-9) - 1, nan=7), 0.2, 7)
    )
    # Chains that never mix gain nothing from more draws.
    if draws < 4000 or ess > 4 * chains:
        with contextlib.suppress(ValueError):
            checks.fits_in_memory(2 * chains * (draws + more) * (dim * width + 2), "", "")
            return more
    warn(
        f"stopped at an effective sample size of {ess:,.0f}, short of target_ess = "
        f"{target_ess:,.0f}, because the chains do not mix or more draws would not fit in memory; "
        "raise thin"
    )
    return 0


@eagerly
def judge(result: Samples, shown: dict[str, Array] | None = None) -> None:
    """Warn of anything doubtful in a result, or in the parameters that are `shown` in its place."""
    points, names = _seen(result, shown)
    steps = points.shape[1] * int(result._resume["thin"])
    verdict.judge_transitions(result.counts, steps, result.method)
    verdict.judge_draws(points, names.labels(points.shape[-1]), result.method)
