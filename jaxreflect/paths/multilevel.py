"""Meeting a tolerance: multilevel Monte Carlo with Richardson extrapolation.

Level 0 runs many paths at a coarse step. Each further level runs few, in coupled pairs, to measure
what halving the step changes. Counting the last level twice cancels the first-order bias. What is
left, of order h^1.5, is estimated from the last two levels. See Giles, *Multilevel Monte Carlo
methods* (2015), for the allocation of paths.

The bias may use a third of the tolerance, and the horizon a fifth of that. Two standard errors get
what the bias leaves, up to four fifths.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreflect.core import bits, checks
from jaxreflect.core.host import Array, Tree, is_eager, to_device, warn
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.pool import GROUPS, pool
from jaxreflect.errors import Interrupted
from jaxreflect.estimate import Estimate
from jaxreflect.paths.problem import vouch
from jaxreflect.paths.walks import CoupledWalk, MirrorWalk, halved

DEFAULT_BUDGET = 2e10
COARSENING = 16
"""The coarsest step, as a multiple of the default step."""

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


def check_goal(tolerance: Any, budget: Any, inputs: Tree, **replaced: Any) -> Goal | None:
    """Check `tolerance` and `budget`, and that the arguments that they replace were left out."""
    if tolerance is None:
        if budget is not None:
            raise ValueError("budget limits the work for a tolerance; pass tolerance too")
        return None
    if given := [name for name, value in replaced.items() if value is not None]:
        raise ValueError(f"tolerance chooses {' and '.join(given)}; pass one or the other")
    if not is_eager(tolerance, budget, inputs):
        raise TypeError(
            "tolerance decides the work from the numbers as they come, so it cannot be used under "
            "jit, vmap or grad; pass step_size and the other sizes"
        )
    budget = DEFAULT_BUDGET if budget is None else checks.positive_scalar(budget, "budget")
    return Goal(float(checks.positive_scalar(tolerance, "tolerance")), float(budget))


class Job(NamedTuple):
    """A quantity to estimate, at the coarsest step.

    Attributes:
        walk: With normal increments and a uniform grid.
        state: As `pool` takes it.
        stops: As `pool` takes them.
        report: Turns replicates of the observer's records into replicates of the results.
        wanted: Picks the results that the tolerance applies to.
    """

    walk: MirrorWalk
    state: Tree
    stops: Array
    report: Callable[[Tree], Tree]
    wanted: Callable[[Tree], Tree] = lambda results: results


@dataclasses.dataclass
class _Level:
    """Replicates of level 0's records, or of the change in them from the level before."""

    cost: float
    paths: int = 0
    replicates: Tree = None


def _flat(tree: Tree) -> Array:
    return np.nan_to_num(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]))


class _Ladder:
    def __init__(self, key: Array, job: Job, monitor: Monitor) -> None:
        self.key, self.job, self.monitor = key, job, monitor
        self.levels: list[_Level] = []
        self.cases = jax.tree.leaves(job.state)[0].shape[1]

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
        records = pool(
            bits.derive(self.key, 11, index),
            CoupledWalk(walk) if index else walk,
            (job.state, job.state) if index else job.state,
            paths,
            stops,
            first_copy=level.paths,
            monitor=self.monitor,
            name=f"level{index}/{int(stops[-1])}/{level.paths}",
        ).replicates
        if index:
            # Steps that fail at a coarse level cancel in the sum over levels: only NaN is news.
            coarse, fine = (part | {"failed": 0 * part["failed"]} for part in records)
            new = jax.tree.map(np.subtract, vouch(fine, 2 * stops[-1], paths), coarse["observed"])
        else:
            new = vouch(records | {"failed": 0 * records["failed"]}, stops[-1], paths)
        share = paths / (level.paths + paths)
        old = new if level.replicates is None else level.replicates
        level.replicates = jax.tree.map(lambda a, b: a + share * (b - a), old, new)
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
        count = len(self.levels)
        value, variances = self.combine(np.r_[np.ones(count - 1), 2])
        coarser, _ = self.combine(np.r_[np.ones(count - 2), 2, 0])
        stderr = jax.tree.map(lambda *parts: np.sqrt(sum(parts)), *variances)
        bias = jax.tree.map(lambda a, b: np.abs(a - b) / (2**1.5 - 1), value, coarser)
        return value, stderr, bias, variances

    def bias_noise(self) -> Array:
        """Return the standard error of the estimate of the bias."""
        tables = [level.replicates for level in self.levels]
        base = jax.tree.map(lambda *xs: sum(x.mean(0) for x in xs), *tables)
        change = jax.tree.map(
            lambda m, a, b: m + 2 * (b - b.mean(0)) - (a - a.mean(0)), base, *tables[-2:]
        )
        spread = jax.tree.map(lambda x: x.std(0, ddof=1), self.job.wanted(self.job.report(change)))
        return _flat(spread) / GROUPS**0.5 / (2**1.5 - 1)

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
    result = estimate()
    if not met:
        error = np.max(_flat(job.wanted(result.bias)) + 2 * _flat(job.wanted(result.stderr)))
        warn(
            f"the budget of {goal.budget:.3g} steps ran out with an error of about {error:.3g}, "
            f"against a tolerance of {goal.tolerance:.3g}; raise budget or tolerance"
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
        biased = excess.max() > third - min(truncation, goal.truncation)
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
