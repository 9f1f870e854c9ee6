"""`sample` and `sample_chunks`: the arguments, and the order of the work."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxreflect.core import checks, storage
from jaxreflect.core.host import Array, is_traced, warn
from jaxreflect.engine.monitor import Monitor, open_monitor
from jaxreflect.errors import Interrupted
from jaxreflect.paths.problem import report_trouble
from jaxreflect.sampling import alarms, summary
from jaxreflect.sampling.request import Request
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sampler import join

DEFAULT_DRAWS = 1000


def sample(
    key: Any,
    logdensity: Callable[[Any], Any] | None,
    domain: Any,
    num_chains: int | None = None,
    num_draws: int = DEFAULT_DRAWS,
    num_warmup: int | None = None,
    thin: int | None = None,
    method: str = "auto",
    step_size: Any = None,
    init: Any = None,
    *,
    constraint: Any = None,
    metric: Any = "auto",
    target_ess: float | None = None,
    extend: Samples | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Samples:
    """Draw from a density restricted to a domain.

    Args:
        key: A JAX key.
        logdensity: An unnormalised log density of one point, or `None` for uniform.
        domain: A domain, or a dict of them. With a dict, `logdensity` takes a dict too.
        num_chains: By default 256, or the number of points in `init`.
        num_draws: Draws kept from each chain.
        num_warmup: Transitions spent tuning. By default, as many as the tuning takes to settle.
            For `"mirror"`, the draws to discard.
        thin: Transitions per draw. By default 1, or for `"mirror"` enough to move appreciably.
        method: `"auto"` chooses among the exact kernels `"reflect"`, `"billiard"` and
            `"bijector"`. `"mirror"` is the paper's walk, whose bias is of the order of its step.
        step_size: Fixes the step, in units of the metric. For `"mirror"` it also turns the
            preconditioner off, unless `metric` is given.
        init: One starting point, or one for each chain. By default they are found.
        constraint: A function of the parameters, all of whose values must be at most zero.
        metric: `"auto"` (dense up to 128 dimensions), `"dense"`, `"diagonal"`, or a fixed
            covariance matrix or vector of variances, in the kernel's coordinates.
        target_ess: Keep drawing until every coordinate's bulk effective sample size reaches this.
        extend: An earlier result for the same density and domain. Its chains go on with their
            tuning, and the result holds its draws followed by `num_draws` more.
        checkpoint: A file to save to as the run goes, and to resume from if it exists.
        checkpoint_every: Seconds between saves.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the draws so far.
    """
    num_draws = checks.count(num_draws, "num_draws")
    if target_ess is not None:
        target_ess = float(checks.positive_scalar(target_ess, "target_ess"))
    request = Request(
        key, logdensity, domain, num_chains=num_chains, num_warmup=num_warmup, thin=thin,
        method=method, step_size=step_size, init=init, constraint=constraint, metric=metric,
        extend=extend,
    )  # fmt: skip
    request.check_memory(
        num_draws, "lower num_chains or num_draws, raise thin, or use rf.sample_chunks"
    )
    if not request.eager and target_ess is not None:
        raise TypeError(
            "target_ess sets the shape of the result, so it cannot be used under jit or vmap"
        )

    def describe(points: Array) -> storage.Problem:
        return request.describe(points, num_draws=num_draws, target_ess=target_ess)

    result = extend
    with open_monitor(progress, checkpoint, checkpoint_every, describe, request.eager) as monitor:
        try:
            sampler, resume = request.start(monitor)
            while num_draws:
                result = join(result, sampler.draw(resume, num_draws, monitor))
                resume, num_draws = result._resume, _still_needed(result, target_ess)
        except KeyboardInterrupt as stop:
            partial = getattr(stop, "result", None)
            raise Interrupted(
                join(result, partial) if isinstance(partial, Samples) else result
            ) from None
        monitor.result = result
    assert result is not None
    _raise_alarms(result)
    return result


def sample_chunks(
    key: Any,
    logdensity: Callable[[Any], Any] | None,
    domain: Any,
    *,
    chunk_size: int = DEFAULT_DRAWS,
    num_draws: int | None = None,
    progress: bool | None = None,
    **options: Any,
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
    request = Request(key, logdensity, domain, **options)
    request.check_memory(int(min(size, total)), "lower num_chains or chunk_size")

    def stream(left: float) -> Iterator[Samples]:
        with Monitor(progress) as monitor:
            sampler, resume = request.start(monitor)
        while left > 0:
            with Monitor(progress) as monitor:
                chunk = sampler.draw(resume, int(min(size, left)), monitor)
            resume, left = chunk._resume, left - size
            _raise_alarms(chunk)
            yield chunk

    return stream(total)


def _still_needed(result: Samples, target_ess: float | None) -> int:
    """Return how many more draws each chain should take to reach an effective sample size."""
    if target_ess is None or (ess := summary.least_ess(np.asarray(result._points))) >= target_ess:
        return 0
    chains, draws, dim = result._points.shape
    more = math.ceil(
        draws * np.clip(np.nan_to_num(1.1 * target_ess / max(ess, 1e-9) - 1, nan=7), 0.2, 7)
    )
    # Chains that never mix gain nothing from more draws.
    if draws < 4000 or ess > 4 * chains:
        with contextlib.suppress(ValueError):
            checks.fits_in_memory(2 * chains * (draws + more) * (dim + 2), "", "")
            return more
    warn(
        f"stopped at an effective sample size of {ess:,.0f}, short of target_ess = "
        f"{target_ess:,.0f}, because the chains do not mix or more draws would not fit in memory; "
        "raise thin"
    )
    return 0


def _raise_alarms(result: Samples) -> None:
    if is_traced(result):
        return
    chains, draws, dim = result._points.shape
    counts, steps = (
        {k: np.asarray(v) for k, v in result.counts.items()},
        draws * int(result._resume["thin"]),
    )
    if result.method == "mirror":
        report_trouble(counts["failed"], counts["nonfinite"], steps * chains)
    else:
        alarms.check_transitions(counts, steps)
    alarms.check_agreement(result._points, result._names.labels(dim))
