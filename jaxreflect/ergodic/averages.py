"""Time averages and ensemble averages."""

import json
from collections.abc import Callable

import jax
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import is_eager, known, show
from jaxreflect.core.types import Array, FilePath, Key, Numbers, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.search.starts import overview
from jaxreflect.engine.devices import default_chains
from jaxreflect.engine.monitor import Monitor, open_monitor
from jaxreflect.ergodic.fixed_step import FixedStep, make_plan
from jaxreflect.ergodic.result import Averages
from jaxreflect.ergodic.sums import report
from jaxreflect.ergodic.task import Task
from jaxreflect.errors import Interrupted, warn
from jaxreflect.estimate import Estimate
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.unwrapping import refuse_unwrapped
from jaxreflect.paths import multilevel
from jaxreflect.paths.derivatives import refuse_jumps
from jaxreflect.paths.grid import count_steps
from jaxreflect.paths.horizon import relaxation_time
from jaxreflect.paths.problem import default_step, prepare_problem
from jaxreflect.paths.walks import Observer, check_increments, choose_increments
from jaxreflect.precision import widening_entry_point
from jaxreflect.storage import identity
from jaxreflect.tracing.functions import Constant, capture


@widening_entry_point
def time_average(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x0: Numbers | str,
    interior: Callable[[jax.Array], Tree] | None = None,
    boundary: Callable[[jax.Array], Tree] | None = None,
    t1: Numbers | None = None,
    burn_in: Numbers | None = None,
    step_size: Numbers | None = None,
    num_chains: int | None = None,
    *,
    tolerance: float | None = None,
    budget: float | None = None,
    increments: str | None = None,
    extend: Averages | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Averages:
    """Estimate ergodic limits by averaging along paths, storing none of them.

    Standard errors come from the spread across chains or, with fewer than 32 chains, across
    blocks of time. They leave out the bias, which is of the order of the step.

    Args:
        key: A JAX key.
        sde: The equation.
        domain: Where the paths live.
        x0: One starting point, one for each chain, or `"uniform"`.
        interior: A function of a point (φ). It may return any pytree.
        boundary: A function of a surface point (ψ). It may return any pytree.
        t1: The length of each path, burn-in included. By default a pilot run sets it.
        burn_in: The time left out at the start. By default a tenth of `t1`.
        step_size: The largest step. By default it comes from the problem's scales.
        num_chains: By default the number of starting points, or else 1,024. An accelerator gets
            up to 16,384 unless there is a `checkpoint`, which must resume on any device.
        tolerance: The absolute error to stay within, in place of `t1`, `burn_in`, `step_size` and
            `num_chains`. It applies to the surface quantities too, unless only `interior` is given.
        budget: The most steps to spend on a tolerance, summed over paths. By default 2e10.
        increments: `"sign"`, `"uniform"` or `"normal"`, as for `simulate`.
        extend: An earlier result of the same call, to which `num_chains` more chains are added.
        checkpoint: A file to save to as the run goes, and to resume from if it exists.
        checkpoint_every: Seconds between saves.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the averages so far.
    """
    return _average(ensemble=False, **locals())


@widening_entry_point
def ensemble_average(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x0: Numbers | str,
    interior: Callable[[jax.Array], Tree] | None = None,
    boundary: Callable[[jax.Array], Tree] | None = None,
    t1: Numbers | None = None,
    burn_in: Numbers | None = None,
    step_size: Numbers | None = None,
    num_chains: int | None = None,
    *,
    tolerance: float | None = None,
    budget: float | None = None,
    increments: str | None = None,
    extend: Averages | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Averages:
    """Estimate ergodic limits by averaging over many paths, in memory that does not grow with them.

    `interior` is averaged over the positions at `t1`. The surface quantities add up the contacts
    from `burn_in`, by default half of `t1`, to `t1`. There are 16,384 chains by default. The other
    arguments are those of `time_average`.
    """
    return _average(ensemble=True, **locals())


def _average(
    *, ensemble: bool, key: Array, sde: ReflectedSDE, domain: Domain, x0: Numbers | str,
    interior: object, boundary: object, t1: Numbers | None, burn_in: Numbers | None,
    step_size: Numbers | None, num_chains: int | None, tolerance: float | None,
    budget: float | None, increments: str | None, extend: Averages | None,
    checkpoint: FilePath | None, checkpoint_every: float, progress: bool | None,
) -> Averages:  # fmt: skip
    key = checks.key_words(key)
    check_increments(increments)
    t1 = None if t1 is None else checks.positive_scalar(t1, "t1")
    burn_in = None if burn_in is None else checks.scalar(burn_in, "burn_in")
    step_size = None if step_size is None else checks.positive_scalar(step_size, "step_size")
    if (
        burn_in is not None
        and (ends := known((burn_in, np.inf if t1 is None else t1)))
        and not 0 <= ends[0] < ends[1]
    ):
        raise ValueError(
            f"burn_in is {show(ends[0])}; pass a time from 0 up to t1, which includes it"
        )
    refuse_unwrapped((sde, interior, boundary), "an ergodic average")
    problem = prepare_problem(sde, domain, x0, "x0", 0.0)
    if not ensemble and isinstance(sde.drift, Constant) and not np.any(known(sde.drift.value)):
        problem = problem._replace(junction=None)  # with no flow, each material gets its due time
    asked, increments = increments, choose_increments(problem, Observer(), increments)
    given = {"interior": interior, "boundary": boundary}
    functions = {
        name: None if f is None else capture(f, name, domain.dim) for name, f in given.items()
    }
    problem, functions = refuse_jumps(problem, functions)
    task = Task(key, problem, functions, ensemble, domain)
    sizes = {"t1": t1, "burn_in": burn_in, "step_size": step_size}
    eager = is_eager(key, problem, functions, sizes)
    replaced = {"num_chains": num_chains, "extend": extend, **sizes}
    goal = multilevel.check_goal(tolerance, budget, (key, problem, functions), asked, **replaced)
    default = 2**14 if ensemble else 2**10
    if checkpoint is None:  # a file must resume on any device
        default = default_chains(default, domain.dim)
    chains = checks.count_chains(problem.starts, "x0", num_chains, "num_chains", default)
    if goal is not None and problem.starts.ndim > 1:
        raise ValueError(
            "x0 has several points, but tolerance chooses the number of chains; pass one"
        )

    def identify(points: Array | None) -> identity.Problem:
        return task.identify(points, **sizes, increments=increments)

    def identify_call(points: Array | None) -> identity.Problem:
        starts = "uniform" if problem.uniform else problem.starts
        call: dict[str, Tree] = {"key": key, "x0": starts, "num_chains": chains, "tolerance": goal}
        earlier = extend and extend._sums["chains"]
        return task.identify(points, **sizes, increments=increments, extend=earlier, **call)

    if extend is not None:
        if not isinstance(extend, Averages) or extend._problem is None or not eager:
            raise TypeError(
                "extend must be the result of an average with no tolerance, outside jit"
            )
        identity.check_same(identify, json.loads(extend._problem), "extend")
    with open_monitor(progress, checkpoint, checkpoint_every, identify_call, eager) as monitor:
        if goal is not None:
            result = _to_tolerance(task, goal, monitor)
        else:
            plan = extend._sums["plan"] if extend else make_plan(task, **sizes)
            described = json.dumps(identify(None)) if eager else None
            job = FixedStep(task, plan, chains, extend, described, step_size is not None)
            result = job.run(increments, monitor)
        monitor.result = result
    _check_result(result, surface_matters=boundary is not None or interior is None)
    return result


def _to_tolerance(task: Task, goal: multilevel.Goal, monitor: Monitor) -> Averages:
    time = relaxation_time(task.key, task.problem)
    # What is left of the start decays from about the observables' size.
    values = task.probe(task.points)
    sizes = [
        np.abs(np.nan_to_num(x)).max()
        for x in jax.tree.leaves([values[name] for name in task.functions])
    ]
    amplitude = float(np.max([*sizes, 1 / overview(task.problem.domain).length]))
    folds = max(4.0, np.log(amplitude / goal.truncation))
    h = np.minimum(default_step(task.problem, 0.0, multilevel.COARSENING), time / 4)
    skipped = count_steps(folds * time, h)
    counted = count_steps((1 if task.ensemble else 3) * folds * time, h)

    def results(sums: Tree) -> Tree:
        final = jax.tree.map(lambda x: x[:, 0, 0], sums)
        found = report(final, h * counted, ensemble=task.ensemble)
        return found | dict.fromkeys(["boundary_mean_of_ratios", "local_time_mean_of_ratios"])

    def wanted(found: Tree) -> Tree:
        only_interior = (
            task.functions["boundary"] is None and task.functions["interior"] is not None
        )
        return found["interior"] if only_interior else found

    def package(whole: Estimate) -> Averages:
        parts = {
            name: (whole.value[name], whole.stderr[name], whole.bias[name]) for name in whole.value
        }
        fields: dict[str, Tree] = {
            n: None if p[0] is None else Estimate(*p) for n, p in parts.items()
        }
        return Averages(**fields)

    marks = np.array([skipped, skipped + counted])
    task.check_horizon(*h * marks)
    grid, stops, _ = task.grid(h, marks, given=False, coarsening=multilevel.COARSENING)
    walk = task.walk(grid, h * skipped, "normal")
    job = multilevel.Job(walk, task.state, stops[1:], results, wanted)
    try:
        return package(multilevel.refine(task.key, job, goal, monitor, amplitude * np.exp(-folds)))
    except Interrupted as stop:
        raise Interrupted(stop.result and package(stop.result)) from None


def _check_result(result: Averages, *, surface_matters: bool) -> None:
    if (values := known(result)) is None:
        return
    touched = np.isfinite(values.local_time_rate.value)
    if not touched and surface_matters:
        warn(
            "no path touched the surface, so the surface quantities are NaN; raise t1 or "
            "num_chains, or start nearer the wall"
        )
    for name, estimate in (
        ("interior", values.interior),
        ("boundary", values.boundary if touched else None),
    ):
        if estimate is not None and not all(
            np.isfinite(x).all() for x in jax.tree.leaves(estimate.value)
        ):
            warn(
                f"{name} returned NaN or infinity along the paths; make it finite on the whole "
                "domain"
            )
