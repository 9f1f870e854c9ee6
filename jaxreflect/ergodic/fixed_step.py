"""Averages at one step size, with errors from chains or from blocks of time."""

import dataclasses
import functools

import jax
import numpy as np

from jaxreflect.core import bits, streams
from jaxreflect.core.host import is_traced, known, namespace
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.pool import Pooled, pool
from jaxreflect.ergodic.result import Averages
from jaxreflect.ergodic.sums import report
from jaxreflect.ergodic.task import Task
from jaxreflect.errors import Interrupted, warn
from jaxreflect.estimate import equalise, summarise
from jaxreflect.paths.grid import count_steps
from jaxreflect.paths.horizon import relaxation_time
from jaxreflect.paths.problem import check_failed_steps, default_step
from jaxreflect.paths.pulses import LEAST_STEPS

_MANY_CHAINS = 32
"""From this many on, errors come from the spread across chains, and not across blocks of time."""

_BLOCKS = 64
_PARTS = 8


def make_plan(
    task: Task, t1: Array | None, burn_in: Array | None, step_size: Array | None
) -> dict[str, Array]:
    """Return the step, and the counts of steps in the burn-in and in all.

    If the equation depends on time, these only mark the times, and the grid may take other steps.
    """
    if t1 is None:
        time = relaxation_time(task.key, task.problem)
        burn_in = 8 * time if burn_in is None else burn_in
        t1 = burn_in + (4 if task.ensemble else 40) * time
        task.check_horizon(burn_in, t1)
    elif burn_in is None:
        burn_in = t1 * (0.5 if task.ensemble else 0.1)
    if step_size is None:
        step_size = default_step(task.problem)
        step_size = namespace(step_size, t1).minimum(step_size, t1 / LEAST_STEPS)
    steps = count_steps(t1, step_size)
    skipped = count_steps(burn_in, t1 / steps)
    return {
        "h": t1 / steps,
        "steps": steps,
        "skipped": namespace(skipped).minimum(skipped, steps - 1),
    }


@dataclasses.dataclass
class FixedStep:
    """An average at one step size."""

    task: Task
    plan: dict[str, Array]
    chains: int
    earlier: Averages | None
    described: str | None
    step_given: bool

    @functools.cached_property
    def stops(self) -> Array:
        """An ensemble's last step, or else the ends of the burn-in and of equal blocks of time."""
        skipped, counted = self.plan["skipped"], self.plan["steps"] - self.plan["skipped"]
        if self.task.ensemble:
            return skipped + counted * np.ones(1, int)
        blocks = _PARTS if self.chains >= _MANY_CHAINS else -(-_BLOCKS // self.chains)
        blocks = blocks if is_traced(counted) else min(blocks, int(counted))
        index = np.arange(blocks + 1)
        return skipped + counted // blocks * index + counted % blocks * index // blocks

    def run(self, increments: str, monitor: Monitor) -> Averages:
        h, skipped = self.plan["h"], self.plan["skipped"]
        grid, stops, equal = self.task.grid(h, self.stops, self.step_given)
        # A time average takes differences between stops, which is cheaper than masking each step.
        walk = self.task.walk(grid, h * skipped if self.task.ensemble else None, increments)
        first = int(self.earlier._sums["chains"]) if self.earlier else 0
        monitor.begin("average", 0 if is_traced(stops) else self.chains * int(stops[-1]))
        try:
            pooled = pool(
                self.task.key,
                walk,
                self.task.state(bits.derive(self.task.key, streams.STARTS, first), self.chains),
                self.chains,
                stops,
                first_copy=first,
                monitor=monitor,
                # A count of steps in a checkpoint means nothing on another grid.
                name="average" if equal or is_traced(stops) else f"average/{stops[-1]}",
            )
        except Halted as stop:
            reached = stop.work and stop.work.replicates["failed"].shape[2]
            usable = reached and reached >= min(2, len(self.stops))
            raise Interrupted(self._finish(stop.work, stops) if usable else self.earlier) from None
        return self._finish(pooled, stops)

    def _finish(self, pooled: Pooled, steps: Array) -> Averages:
        blocks = pooled.replicates["failed"].shape[2]
        stops, whole = self.stops[:blocks], blocks == len(self.stops)
        observed = check_failed_steps(pooled.replicates, steps[blocks - 1], pooled.copies)
        sums = jax.tree.map(lambda x: x[:, 0], observed)
        xp = namespace(sums, self.plan)
        if self.task.ensemble:
            rates = jax.tree.map(lambda x: x[:, 0], sums)
            span = self.plan["h"] * (stops[0] - self.plan["skipped"])
        else:
            durations = self.plan["h"] * xp.diff(stops)
            parts = jax.tree.map(lambda x: xp.diff(x, axis=1), sums)
            _check_stationary(parts, durations, self.chains)
            rates, span = _replicates(parts, durations, by_block=self.chains < _MANY_CHAINS), 1.0
        chains = pooled.copies
        if self.earlier is not None and whole:
            old, before = self.earlier._sums["rates"], int(self.earlier._sums["chains"])
            groups = [len(tree["local"]) for tree in (old, rates)]
            weights = np.repeat([before / groups[0], chains / groups[1]], groups)
            joined = jax.tree.map(lambda a, b: np.concatenate([a, b]), old, rates)
            rates, chains = equalise(joined, weights), chains + before
        results = report(rates, span, ensemble=self.task.ensemble)
        estimates: dict[str, Tree] = {
            name: None if r is None else summarise(r) for name, r in results.items()
        }
        if not whole or self.described is None:
            return Averages(**estimates)
        kept = {"rates": rates, "chains": np.int64(chains), "plan": self.plan}
        return Averages(**estimates, _sums=kept, _problem=self.described)


def _replicates(parts: Tree, durations: Array, *, by_block: bool) -> Tree:
    """Turn sums of shape `(groups, blocks, ...)` into replicates of their rate."""
    if not by_block:
        return jax.tree.map(lambda x: x.sum(axis=1) / durations.sum(), parts)

    def rates(x: Array) -> Array:
        lengths = durations.reshape((-1,) + (1,) * (x.ndim - 2))
        mean = x.sum(axis=(0, 1)) / (len(x) * durations.sum())
        return (mean + (x - mean * lengths) / durations.mean()).reshape(-1, *x.shape[2:])

    return jax.tree.map(rates, parts)


def _check_stationary(parts: Tree, durations: Array, chains: int) -> None:
    """Warn if the blocks of time show that the error bars cannot be trusted."""
    watched = known(([parts["interior"], parts["local"]], durations))
    if watched is None or len(durations) < 2:
        return
    leaves = [np.reshape(x, (*x.shape[:2], -1)) for x in jax.tree.leaves(watched[0])]
    with np.errstate(invalid="ignore", divide="ignore"):
        x = np.concatenate(leaves, axis=2) / np.asarray(watched[1], float)[:, None]
        x = x[:, :, x.std(axis=(0, 1)) > 1e-5 * np.abs(x.mean(axis=(0, 1)))]
        if chains >= _MANY_CHAINS:
            # The early blocks' excess, diluted over the whole run, against the standard error.
            half = len(durations) // 2
            gap = x[:, :half].mean(axis=1) - x[:, half:].mean(axis=1)
            doubtful = np.abs(gap.mean(axis=0)) > 6 * gap.std(axis=0, ddof=1) / len(gap) ** 0.5
            fault = "the first half of the run disagrees with the second; raise burn_in and t1"
        else:
            x = x - x.mean(axis=(0, 1))
            doubtful = (x[:, 1:] * x[:, :-1]).mean(axis=(0, 1)) > 0.55 * (x**2).mean(axis=(0, 1))
            fault = "the blocks of time are correlated; raise t1, or use 32 chains or more"
    if doubtful.any():
        warn(f"the standard errors are too small, because {fault}")
