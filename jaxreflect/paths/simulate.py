"""Simulating paths of a reflected SDE."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, checks
from jaxreflect.core.host import (
    Array,
    Tree,
    compute,
    detach,
    is_eager,
    is_traced,
    namespace,
    to_device,
)
from jaxreflect.core.precision import widening_entry_point
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Key, Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.engine.devices import default_chains
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import MAX_STEPS, Run
from jaxreflect.errors import Interrupted
from jaxreflect.kernels.sde import ReflectedSDE
from jaxreflect.paths import grid
from jaxreflect.paths.problem import (
    Problem,
    check_step,
    crossing_time,
    default_step,
    pose,
    report_trouble,
)
from jaxreflect.paths.walks import INCREMENTS, MirrorWalk, Observer, SecondOrderWalk


@pytree
class Paths:
    """Simulated paths.

    Attributes:
        final: The positions at `t1`, of shape `(paths, dim)`.
        local_time: The local time of each path on the surface.
        saved: The positions at `times`, of shape `(paths, times, dim)`, or `None`.
        times: The times in `save_at`, or `None`.
        saved_local_time: The local time at `times`, of shape `(paths, times)`, or `None`.
        num_steps: The steps that a path took, on average.
        failed: For each path, the steps left out because they could not be reflected.
        nonfinite: For each path, the steps not taken because they were NaN or infinite.
    """

    final: jax.Array
    local_time: jax.Array
    saved: jax.Array | None
    times: jax.Array | None
    saved_local_time: jax.Array | None
    num_steps: jax.Array
    failed: jax.Array
    nonfinite: jax.Array

    def __repr__(self) -> str:
        saved = "" if self.times is None else f", saved at {len(self.times)} times"
        return f"Paths({self.final.shape[-2]:,} paths in {self.final.shape[-1]} dimensions{saved})"


@widening_entry_point
def simulate(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x0: Numbers,
    t0: Numbers = 0.0,
    t1: Numbers = 1.0,
    step_size: Numbers | None = None,
    num_paths: int | None = None,
    order: int = 1,
    save_at: Numbers | None = None,
    *,
    increments: str = "sign",
    progress: bool | None = None,
) -> Paths:
    """Simulate a reflected SDE with the mirror walk.

    Args:
        key: A JAX key.
        sde: The equation.
        domain: Where the paths live.
        x0: One starting point, or one for each path. It may be on the surface.
        t0: The starting time.
        t1: The final time.
        step_size: The largest step. It is shortened so that steps land on `t1` and on `save_at`.
            By default it comes from the scales of the domain and the coefficients.
        num_paths: By default the number of starting points, or else 1,024 on a CPU and up to
            16,384 on an accelerator.
        order: The weak order, 1 or 2. Order 2 takes shorter steps near the wall.
        save_at: Rising times at which to keep the positions.
        increments: For order 1: `"sign"` (±1, the fastest), `"uniform"` or `"normal"`. With no
            drift, ±1 steps visit a lattice: means are right, but histograms are combs.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the paths so far: for order 2, up to the last
            time in `save_at` that all had reached.
    """
    key = checks.key_words(key)
    checks.choice(order, "order", (1, 2))
    checks.choice(increments, "increments", tuple(INCREMENTS))
    t0, t1 = grid.check_interval(t0, t1)
    times = None if save_at is None else grid.check_times(save_at, t0, t1)
    if step_size is not None:
        step_size = checks.positive_scalar(step_size, "step_size")
    problem = pose(sde, domain, x0, "x0", t0)
    dim, saves = problem.domain.dim, 0 if times is None else len(times)
    kept = (dim + 3) * (saves + 2)
    default = default_chains(1024, kept)
    num_paths = checks.count_chains(problem.starts, "x0", num_paths, "num_paths", default)
    checks.fits_in_memory(
        num_paths * kept,
        f"{num_paths:,} paths saved at {saves + 1:,} times",
        "lower num_paths, shorten save_at, or use rf.ensemble_average, which stores no path",
    )
    if step_size is None:
        step_size = default_step(problem, t0)
        step_size = namespace(step_size, t0, t1).minimum(step_size, (t1 - t0) / 256)
    check_step(problem, t0, namespace(step_size, t0, t1).minimum(step_size, t1 - t0))

    xp = namespace(times, t1)
    ends = xp.asarray(t1)[None] if times is None else xp.append(times, t1)
    starts = namespace(problem.starts).broadcast_to(problem.starts, (num_paths, dim))
    with Monitor(progress) as monitor:
        try:
            if order == 2:
                result = _second_order(key, problem, starts, t0, ends, step_size, monitor)
            else:
                steps, stops = grid.through(t0, ends, step_size)
                observer = Observer() if times is None else _Trace()
                walk = MirrorWalk(problem.sde, problem.domain, steps, observer, increments)
                monitor.begin("simulate", 0 if is_traced(stops) else num_paths * int(stops[-1]))
                result = run(key, walk, (starts, None), stops, monitor=monitor)
        except Halted as stop:
            raise Interrupted(stop.work and _paths(stop.work, times)) from None
    report_trouble(
        result.totals["failed"], result.totals["nonfinite"], result.steps * float(num_paths)
    )
    return _paths(result, times)


@pytree
class _Trace(Observer):
    """Keeps the position and the local time at each stop."""

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        return x, totals


def _paths(result: Run, times: Array | None) -> Paths:
    saved = local_times = None
    if times is not None:
        saved, local_times = (x[:, : len(times)] for x in result.records["observed"])
        times = times[: saved.shape[1]]
    totals, steps = result.totals, namespace(result.steps).asarray(result.steps, float)
    counts = (detach(totals[name]).astype(np.int32) for name in ("failed", "nonfinite"))
    return to_device(
        Paths(result.state[0], totals["observed"], saved, times, local_times, steps, *counts)
    )


def _second_order(
    key: Array, problem: Problem, x: Array, t0: Array, ends: Array, h: Array, monitor: Monitor
) -> Run:
    """Run from each saved time to the next, since chains reach them after different step counts."""
    count = grid.count_steps(ends[-1] - t0, h)
    # The least step is h², in units of the time to cross half the domain, or of the horizon.
    span, step, crossing = (
        *detach((ends[-1] - t0, h)),
        compute(crossing_time, *detach((problem, t0))),
    )
    xp = namespace(span, step, crossing)
    least = step * xp.clip(
        step / xp.minimum(2.5 * span, crossing / 4), 0.1 / xp.asarray(count, float) ** 2, 1
    )
    most = 2**31 - 1 if is_traced(count) else min(10 * (int(count) + 1) ** 3, MAX_STEPS)

    def stage(x: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Tree]:
        index, start, end = item
        left = namespace(start, end).full(len(x), end - start)
        walk = SecondOrderWalk(problem.sde, problem.domain, end, h, least)
        state = (x, left, np.zeros(len(x)))
        result = run(bits.derive(key, 2, index), walk, state, [most], monitor=monitor)
        return result.state[0], (result.state[0], result.totals)

    def gather(points: Array, totals: Tree) -> Run:
        records = {"observed": (points.swapaxes(0, 1), totals["observed"].cumsum(axis=0).T)}
        totals = jax.tree.map(lambda t: t.sum(axis=0), totals)
        return Run((points[-1], None), totals, records, totals["steps"].mean())

    items = (np.arange(len(ends)), namespace(t0, ends).append(t0, ends[:-1]), ends)
    if not is_eager(key, problem, items, h):
        return gather(*jax.lax.scan(stage, jnp.asarray(x), items)[1])

    def so_far() -> Run:
        return gather(*jax.tree.map(lambda *parts: np.stack(parts), *stages))

    monitor.begin("simulate", 0)
    stages: list[Tree] = []
    try:
        for item in zip(*items, strict=True):
            x, entry = stage(x, item)
            stages.append(entry)
    except KeyboardInterrupt:
        raise Halted(so_far() if stages else None) from None
    return so_far()
