"""Simulating paths of a reflected SDE."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import detach, is_eager, is_traced, known, namespace
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Key, Numbers, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.engine.devices import default_chains
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.needs import count_floats
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import MAX_STEPS, Clock, Run
from jaxreflect.errors import Interrupted, warn
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.unwrapping import honouring
from jaxreflect.paths import grid
from jaxreflect.paths.absorbing import NO_GRADIENT, Region, check_region, with_patches
from jaxreflect.paths.derivatives import refuse_jumps
from jaxreflect.paths.functions import check_functions
from jaxreflect.paths.problem import (
    Problem,
    check_step,
    crossing_time,
    default_step,
    prepare_problem,
    report_trouble,
    with_fading,
)
from jaxreflect.paths.pulses import LEAST_STEPS, shortest
from jaxreflect.paths.result import Paths, Trace, paths_of
from jaxreflect.paths.timeline import Timeline, survey
from jaxreflect.paths.walks import (
    SecondOrderWalk,
    check_increments,
    check_second_order,
    mirror_walk,
)
from jaxreflect.precision import widening_entry_point
from jaxreflect.tracing.functions import Function, capture
from jaxreflect.tracing.gradients import refuse_gradient

_RESULTS = ("final", "local_time", "saved", "exit_time", "integral", "saved_integral")


@widening_entry_point
def simulate(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x0: Numbers | str,
    t0: Numbers = 0.0,
    t1: Numbers = 1.0,
    step_size: Numbers | None = None,
    num_paths: int | None = None,
    order: int = 1,
    save_at: Numbers | None = None,
    *,
    absorbing: Region = None,
    integrate: Callable[[jax.Array, jax.Array], Tree] | None = None,
    increments: str | None = None,
    progress: bool | None = None,
) -> Paths:
    """Simulate a reflected SDE with the mirror walk.

    Args:
        key: A JAX key.
        sde: The equation.
        domain: Where the paths live.
        x0: One starting point, or one for each path. It may be on the surface. With
            `"uniform"`, each path starts at a uniform point of a bounded domain.
        t0: The starting time.
        t1: The final time.
        step_size: The largest step. It is shortened so that steps land on `t1`, on `save_at` and
            on jumps in time, and within a narrow pulse. By default it comes from the scales of the
            domain and the coefficients.
        num_paths: By default the number of starting points, or else 1,024 on a CPU and up to
            16,384 on an accelerator.
        order: The weak order, 1 or 2. Order 2 takes shorter steps near the wall.
        save_at: Rising times at which to keep the positions.
        absorbing: `True`, or a function that tells whether a point of the wall absorbs. The rest
            reflects. An absorbed path stays at its exit point. For order 1.
        integrate: A function of `(t, x)` that returns any pytree, real or complex. It is integrated
            in time along each path, up to any exit. In a periodic cell, see `unwrapped`.
        increments: For order 1: `"sign"` (±1, the fastest), `"uniform"` or `"normal"`. With no
            drift, ±1 steps visit a lattice: means are right, but histograms are combs. By default
            they are ±1, or normal with a function for `absorbing` or a conductivity that jumps.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the paths so far: for order 2, up to the last
            time in `save_at` that all had reached.
    """
    words = checks.key_words(key)
    checks.choice(order, "order", (1, 2))
    check_increments(increments)
    t0, t1 = grid.check_interval(t0, t1)
    times = None if save_at is None else grid.check_times(save_at, t0, t1)
    h = None if step_size is None else checks.positive_scalar(step_size, "step_size")
    problem = prepare_problem(sde, domain, x0, "x0", t0)
    dim, saves = problem.domain.dim, 0 if times is None else len(times)
    region, integrand = check_region(absorbing, dim), None
    if integrate is not None:
        integrand = honouring(capture, integrate, "integrate", dim, timed=True, pairs=True)
    if order == 2:
        check_second_order(problem, region, increments)
    kept = (dim + 3 + count_floats(integrand and integrand.result)) * (saves + 2)
    default = default_chains(1024, kept)
    num_paths = checks.count_chains(problem.starts, "x0", num_paths, "num_paths", default)
    checks.fits_in_memory(
        num_paths * kept,
        f"{num_paths:,} paths saved at {saves + 1:,} times",
        "lower num_paths, shorten save_at, or use rf.ensemble_average, which stores no path",
    )
    problem, guarded = refuse_jumps(with_patches(problem, region), {"integrate": integrand}, t0, t1)
    functions = problem.coefficients | guarded
    timeline = survey(functions.values(), problem.domain, t0, t1)
    problem = with_fading(problem, timeline.times)
    check_functions(problem, guarded, timeline.times)
    if h is None:
        longest = default_step(problem, timeline.times, longest=detach(t1 - t0) / LEAST_STEPS)
        sizes = timeline.default_steps(longest)
    else:
        timeline, sizes = timeline.given_steps(h)
    check_step(problem, timeline, sizes, t0)

    xp = namespace(times, t1)
    ends = xp.asarray(t1)[None] if times is None else xp.append(times, t1)
    if region is not None:
        problem, t0, ends = refuse_gradient((problem, t0, ends), NO_GRADIENT)
    given = problem.origins(words, num_paths).reshape(-1, dim)
    starts, *turns = (
        namespace(x).broadcast_to(x.reshape(-1, dim), (num_paths, dim))
        for x in (given, *problem.first_turns(integrand))
    )
    trace = Trace(region, guarded["integrate"], times is not None)
    with Monitor(progress) as monitor:
        try:
            if order == 2:
                stages = timeline, *timeline.cut(t0, ends, sizes)
                state, lost = (starts, *turns), timeline.lost
                result = _second_order(words, problem, state, t0, *stages, trace.integrand, monitor)
            else:
                steps, stops = timeline.grid(t0, ends, sizes, h)
                lost = is_traced(timeline.lost) and jnp.isnan(steps(Clock.at(0))[2])
                walk = mirror_walk(problem, steps, trace, increments)
                monitor.begin("simulate", 0 if is_traced(stops) else num_paths * int(stops[-1]))
                state = (starts, None if region is None else np.full(num_paths, np.inf))
                result = run(words, walk, (*state, *turns), stops, monitor=monitor)
        except Halted as stop:
            raise Interrupted(stop.work and paths_of(stop.work, problem, given, times)) from None
    report_trouble(
        result.totals["failed"], result.totals["nonfinite"], result.steps * float(num_paths)
    )
    paths = paths_of(result, problem, given, times)
    if is_traced(lost):
        paths = replace(paths, **{name: _spoilt(getattr(paths, name), lost) for name in _RESULTS})
    if order == 2 and problem.sde._fades and np.any(known(paths.local_time)):
        warn(
            "diffusion vanishes at a wall, and steps of order 2 that are mirrored there are "
            "biased; pass order=1"
        )
    return paths


def _spoilt(result: Tree, lost: Array | bool) -> Tree:
    """Turn a result into NaN if a traced grid had no room for the pulses."""
    return jax.tree.map(lambda x: jnp.where(lost, jnp.nan, x), result)


def _second_order(
    key: Array,
    problem: Problem,
    state: tuple[Array, ...],
    t0: Array,
    timeline: Timeline,
    ends: Array,
    h: Array,
    saved: Array,
    integrand: Function | None,
    monitor: Monitor,
) -> Run:
    """Run from each of `ends` to the next, since chains reach them after different step counts.

    Each has its step in `h`, and `saved` lists those at which a record is kept.
    """
    starts = namespace(t0, ends).append(t0, ends[:-1])
    count = grid.count_steps(ends[-1] - t0, h)
    # The least step is h², in units of the time to cross half the domain, or of the horizon.
    (span, step), crossing = (
        detach((ends[-1] - t0, h)),
        crossing_time(problem, timeline.times).min(),
    )
    xp = namespace(span, step, crossing)
    least = step * xp.clip(
        step / xp.minimum(2.5 * span, crossing / 4), 0.1 / xp.asarray(count, float) ** 2, 1
    )
    xp, (first, last) = namespace(timeline, detach(ends)), detach((starts, ends))
    needed = grid.count_between(t0, ends, 0.99 * least).max()
    most = 2**31 - 1 if is_traced(needed) else min(int(needed) + 1, MAX_STEPS)
    clear = xp.minimum(first + 4 * shortest(abs(first) + abs(last), span), (first + last) / 2)
    earliest = xp.where(timeline.jumps.any(), clear, -np.inf)

    def stage(state: tuple[Array, ...], item: Tree) -> tuple[tuple[Array, ...], Tree]:
        (index, start, end, step, floor, after), (x, *turns) = item, state
        left = namespace(start, end).full(len(x), end - start)
        walk = SecondOrderWalk(problem.sde, problem.domain, end, step, floor, after, integrand)
        whole = (x, left, np.zeros(len(x)), *turns)
        result = run(
            bits.derive(key, streams.SECOND_ORDER, index),
            walk,
            whole,
            np.array([most]),
            monitor=monitor,
        )
        return (result.state[0], *result.state[3:]), (result.state[0], result.totals)

    def gather(points: Array, totals: Tree) -> Run:
        kept = saved if len(points) == len(ends) else saved[saved < len(points)]
        so_far = points, jax.tree.map(lambda t: t.cumsum(axis=0), totals["observed"])
        records = {"observed": jax.tree.map(lambda t: t[kept].swapaxes(0, 1), so_far)}
        totals = jax.tree.map(lambda t: t.sum(axis=0), totals)
        return Run((points[-1], None), totals, records, totals["steps"].mean())

    items = (np.arange(len(ends)), starts, ends, h, least, earliest)
    if not is_eager(key, problem, state, items, integrand):
        return gather(*jax.lax.scan(stage, jax.tree.map(jnp.asarray, state), items)[1])

    def so_far() -> Run:
        return gather(*jax.tree.map(lambda *parts: np.stack(parts), *stages))

    monitor.begin("simulate", 0)
    stages: list[Tree] = []
    try:
        for item in zip(*items, strict=True):
            state, entry = stage(state, item)
            stages.append(entry)
    except KeyboardInterrupt:
        raise Halted(so_far() if stages else None) from None
    return so_far()
