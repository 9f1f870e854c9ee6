"""Meeting a tolerance: multilevel Monte Carlo with Richardson extrapolation.

Level 0 runs many paths at a coarse step. Each further level runs few, in coupled pairs, to measure
what halving the step changes. Counting the last level twice cancels the first-order bias. What is
left, of order h^1.5, is estimated from the last two levels. If those show that the changes fall
more slowly than h, as at a singular edge, the bias is the whole of their geometric tail. See Giles,
*Multilevel Monte Carlo methods* (2015), for the allocation of paths.

The bias may use a third of the tolerance, and the horizon a fifth of that. Two standard errors get
what the bias leaves, up to four fifths.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import is_eager, to_device
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.pool import GROUPS, pool
from jaxreflect.errors import Interrupted, warn
from jaxreflect.estimate import Estimate
from jaxreflect.paths.problem import check_failed_steps, report_trouble
from jaxreflect.paths.walks import CoupledWalk, MirrorWalk, halved

DEFAULT_BUDGET = 2e10
COARSENING = 16
"""The coarsest step, as a multiple of the default step."""

LEAST_REFINEMENT = 4
"""The coarsest step, as a multiple of the finest that is always run."""

_STALLED = 0.85
"""A level's change, beside the last one's, from which on the levels are not converging."""

_PILOT_PATHS = 8 * GROUPS
_MOST_LEVELS = 14


class Goal(NamedTuple):
    """The error to stay within, and the most steps to spend, summed over paths."""

    tolerance: float
    budget: float

    @property
    def truncation(self) -> float:
        """The part of the tolerance that a finite horizon may use."""
        return self.tolerance / 15


def check_goal(
    tolerance: float | None,
    budget: float | None,
    inputs: Tree,
    increments: str | None,
    **replaced: object,
) -> Goal | None:
    """Check `tolerance` and `budget`, and that the arguments that they replace were left out."""
    if tolerance is None:
        if budget is not None:
            raise ValueError("budget limits the work for a tolerance; pass tolerance too")
        return None
    if given := [name for name, value in replaced.items() if value is not None]:
        raise ValueError(f"tolerance chooses {' and '.join(given)}; pass one or the other")
    if increments not in (None, "normal"):
        raise ValueError(
            f"increments is {increments!r}, but tolerance couples its levels by normal ones; leave "
            "increments out"
        )
    if not is_eager(tolerance, budget, inputs):
        raise TypeError(
            "tolerance decides the work from the numbers as they come, so it cannot be used under "
            "jit, vmap or grad; pass step_size and the other sizes"
        )
    most = DEFAULT_BUDGET if budget is None else checks.positive_scalar(budget, "budget")
    return Goal(float(checks.positive_scalar(tolerance, "tolerance")), float(most))


class Job(NamedTuple):
    """A quantity to estimate, at the coarsest step.

    Attributes:
        walk: With normal increments.
        state: Gives it as `pool` takes it, from a key and a number of paths.
        stops: As `pool` takes them.
        report: Turns replicates of the observer's records into replicates of the results.
        wanted: Picks the results that the tolerance applies to.
        review: Is shown the mean records of the coarsest walk and of the finest, and returns any
            bias of a finite horizon that they reveal.
    """

    walk: MirrorWalk
    state: Callable[[Array, int], Tree]
    stops: Array
    report: Callable[[Tree], Tree]
    wanted: Callable[[Tree], Tree] = lambda results: results
    review: Callable[[Tree, Tree], float] = lambda coarsest, finest: 0.0


@dataclasses.dataclass
class _Level:
    """Replicates of level 0's records, or of the change in them from the level before."""

    cost: float
    paths: int = 0
    replicates: Tree = None
    finer: Tree = None
    """The mean records of its finer walk, with the counts of steps not taken."""


def _flat(tree: Tree) -> Array:
    return np.nan_to_num(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]))


class _Ladder:
    def __init__(self, key: Array, job: Job, monitor: Monitor) -> None:
        self.key, self.job, self.monitor = key, job, monitor
        self.levels: list[_Level] = []
        self.cases = jax.tree.leaves(job.state(key, 1))[0].shape[1]

    def cost(self, index: int) -> float:
        """Return the steps that one path of a level takes, over all cases."""
        return float(self.job.stops[-1]) * self.cases * (1.5 * 2**index if index else 1)

    def add_level(self, paths: int) -> None:
        level = _Level(self.cost(len(self.levels)))
        self.extend(len(self.levels), level, paths)
        self.levels.append(level)

    def extend(self, index: int, level: _Level, paths: int) -> None:
        """Add paths to a level."""
        job, halvings = self.job, max(index - 1, 0)
        walk, stops = halved(job.walk, halvings), job.stops * 2**halvings
        self.monitor.begin(f"level {index}", paths * self.cases * int(stops[-1]))
        key = bits.derive(self.key, streams.LEVELS, index)
        state = job.state(bits.derive(key, streams.STARTS, level.paths), paths)
        records = pool(
            key,
            CoupledWalk(walk) if index else walk,
            (state, state) if index else state,
            paths,
            stops,
            first_copy=level.paths,
            monitor=self.monitor,
            name=f"level{index}/{int(stops[-1])}/{level.paths}",
        ).replicates
        if index:
            # Steps that fail at a coarse level cancel in the sum over levels: NaN is news at
            # once, and failures only at the finest level.
            coarse, fine = (part | {"failed": 0 * part["failed"]} for part in records)
            new = jax.tree.map(
                np.subtract, check_failed_steps(fine, 2 * stops[-1], paths), coarse["observed"]
            )
        else:
            new = check_failed_steps(records | {"failed": 0 * records["failed"]}, stops[-1], paths)
        share = paths / (level.paths + paths)
        both = new, jax.tree.map(lambda x: x.mean(0), records[1] if index else records)
        old = both if level.replicates is None else (level.replicates, level.finer)
        level.replicates, level.finer = jax.tree.map(lambda a, b: a + share * (b - a), old, both)
        level.paths += paths

    def combine(self, weights: Array) -> tuple[Tree, list[Tree]]:
        """Return the results of a weighted sum of levels, and each level's part of the variance."""
        tables = [level.replicates for level in self.levels]
        means = jax.tree.map(
            lambda *xs: sum(w * x.mean(0) for w, x in zip(weights, xs, strict=True)), *tables
        )

        def varied(weight: float, table: Tree) -> Tree:
            return self.job.report(
                jax.tree.map(lambda m, x: m + weight * (x - x.mean(0)), means, table)
            )

        results = [varied(weight, table) for weight, table in zip(weights, tables, strict=True)]
        variances = [jax.tree.map(lambda x: x.var(0, ddof=1) / len(x), r) for r in results]
        return jax.tree.map(lambda x: x.mean(0), results[0]), variances

    def assess(self) -> tuple[Tree, Tree, Tree, list[Tree]]:
        """Return the extrapolated results, their standard errors and biases, and the variances."""
        value, variances = self.combine(np.r_[np.ones(len(self.levels) - 1), 2])
        stderr = jax.tree.map(lambda *parts: np.sqrt(sum(parts)), *variances)

        def bias(mismatch: Array, decay: Array) -> Array:
            tail = np.minimum(decay, _STALLED) / (1 - np.minimum(decay, _STALLED))
            return np.abs(mismatch) * np.where(decay > 0.5, tail, 1 / (2**1.5 - 1))

        return value, stderr, jax.tree.map(bias, self.change(-1, 2)[0], self.decay()), variances

    def change(self, before: float, last: float) -> tuple[Tree, Tree]:
        """Return what a mix of the last two levels adds to the results, and its standard error."""
        ones = np.ones(len(self.levels))
        tables = [level.replicates for level in self.levels]
        base = jax.tree.map(lambda *xs: sum(x.mean(0) for x in xs), *tables)
        mixed = self.job.report(
            jax.tree.map(lambda m, a, b: m + before * a + last * b, base, *tables[-2:])
        )
        return (
            jax.tree.map(lambda x, plain: x.mean(0) - plain, mixed, self.combine(ones)[0]),
            jax.tree.map(lambda x: x.std(0, ddof=1) / len(x) ** 0.5, mixed),
        )

    def decay(self) -> Tree:
        """Return the last level's change beside the one before, or 0 unless that surely passes 1/2.

        It is taken a standard error low, so that noise does not pass for a stall.
        """

        def ratio(before: Array, last: Array, before_error: Array, last_error: Array) -> Array:
            before, last = np.abs(before), np.abs(last)
            slow = last - 0.5 * before > 3 * np.hypot(last_error, 0.5 * before_error)
            with np.errstate(invalid="ignore", divide="ignore"):
                return np.where(slow, (last - last_error) / (before + before_error), 0)

        (before, before_error), (last, last_error) = self.change(1, 0), self.change(0, 1)
        return jax.tree.map(ratio, before, last, before_error, last_error)

    def bias_noise(self) -> Array:
        """Return the standard error of the estimate of the bias."""
        return _flat(self.job.wanted(self.change(-1, 2)[1])) / (2**1.5 - 1)

    def stalls(self, goal: Goal) -> bool:
        """Tell whether halving the step changes some result much as it did the time before."""
        wanted = self.job.wanted
        matters = np.abs(_flat(wanted(self.change(0, 1)[0]))) > 0.01 * goal.tolerance
        return bool((matters & (_flat(wanted(self.decay())) > _STALLED)).any())

    @property
    def spent(self) -> float:
        return sum(level.cost * level.paths for level in self.levels)


def refine(key: Array, job: Job, goal: Goal, monitor: Monitor, truncation: float = 0.0) -> Tree:
    """Return an `Estimate` of the job's results, with `truncation` added to its bias.

    Raises:
        Interrupted: On Ctrl-C, with the estimate so far.
    """
    ladder = _Ladder(key, job, monitor)

    def estimate() -> Estimate:
        value, stderr, bias, _ = ladder.assess()
        return to_device(Estimate(value, stderr, jax.tree.map(lambda b: b + truncation, bias)))

    try:
        affordable = goal.budget / sum(map(ladder.cost, range(3))) // GROUPS * GROUPS
        for _ in range(3):
            ladder.add_level(int(np.clip(affordable, GROUPS, _PILOT_PATHS)))
        met = _climb(ladder, goal, truncation)
    except KeyboardInterrupt:
        raise Interrupted(estimate() if len(ladder.levels) >= 3 else None) from None
    coarsest, finest = ladder.levels[0], ladder.levels[-1]
    failed = finest.finer["failed"][:, -1].sum() * finest.paths
    report_trouble(failed, 0, finest.cost / 1.5 * finest.paths)
    cut_off = job.review(coarsest.finer["observed"], finest.finer["observed"])
    truncation = max(truncation, cut_off)
    result = estimate()
    error = np.max(_flat(job.wanted(result.bias)) + 2 * _flat(job.wanted(result.stderr)))
    if ladder.stalls(goal):
        warn(
            "the levels are not converging: halving the step changed the result about as much as "
            f"it did the time before, so the error may be well over the {error:.3g} estimated, and "
            f"the tolerance of {goal.tolerance:.3g} is not met; look for a singular or rough "
            "coefficient, or raise budget"
        )
    elif not met:
        warn(
            f"the budget of {goal.budget:.3g} steps ran out with an error of about {error:.3g}, "
            f"against a tolerance of {goal.tolerance:.3g}; raise budget or tolerance"
        )
    elif cut_off > goal.tolerance / 3:
        warn(
            f"paths lose their weight more slowly than a pilot run showed, so {cut_off:.3g} or "
            f"more of the solution is cut off, against a tolerance of {goal.tolerance:.3g}; bound "
            "the domain, or pass a long t1 in place of tolerance"
        )
    return result


def _climb(ladder: _Ladder, goal: Goal, truncation: float) -> bool:
    """Add paths and levels until the goal is met, or the budget is spent."""
    third, wanted = goal.tolerance / 3, ladder.job.wanted
    while True:
        _, stderr, bias, variances = ladder.assess()
        left = goal.budget - ladder.spent
        noise = ladder.bias_noise()
        spare = goal.tolerance - truncation - (_flat(wanted(bias)) + 0.5 * noise).max()
        target = np.clip(spare / 2, third, 0.4 * goal.tolerance)
        # Deepen early where the bias stands clear of its noise: it changes the best allocation.
        precise = _flat(wanted(stderr)).max() <= target
        excess = _flat(wanted(bias)) - (0.5 if precise else 2) * noise
        biased = excess.max() > third - min(truncation, goal.truncation) or ladder.stalls(goal)
        room = len(ladder.levels) < _MOST_LEVELS
        if biased and room and 2 * ladder.cost(len(ladder.levels)) * _PILOT_PATHS <= left:
            ladder.add_level(_PILOT_PATHS)
            continue
        if precise:
            return not biased

        paths = np.array([level.paths for level in ladder.levels])
        costs = np.array([level.cost for level in ladder.levels])
        each = np.array([_flat(wanted(v)) for v in variances]) * paths[:, None]
        ideal = np.sqrt(each / costs[:, None]) * np.sqrt(each * costs[:, None]).sum(axis=0)
        # Grow by stages, so that the variances and the need for more levels are seen in time.
        more = np.clip(1.1 * ideal.max(axis=1) / target**2 - paths, 0, 15 * paths)
        more = np.ceil(more / GROUPS)
        more = np.floor(more * min(1, max(left, 0) / max(GROUPS * more @ costs, 1))) * GROUPS
        if not more.any():
            return False
        for index in np.flatnonzero(more).tolist():
            ladder.extend(index, ladder.levels[index], int(more[index]))
