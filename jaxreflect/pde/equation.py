"""What the three Monte Carlo solvers share: running a checked equation."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.gradients import refuse_jumps
from jaxreflect.core.host import (
    Array,
    Tree,
    compute,
    detach,
    is_traced,
    known,
    namespace,
    show,
    warn,
)
from jaxreflect.core.pytree import replace
from jaxreflect.domains.search.starts import overview
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.pool import pool
from jaxreflect.errors import Interrupted
from jaxreflect.estimate import Estimate, summarise
from jaxreflect.paths import multilevel
from jaxreflect.paths.grid import Grid, Uniform, count_steps
from jaxreflect.paths.problem import (
    Problem,
    check_step,
    default_step,
    spreads,
    surface_points,
    vouch,
)
from jaxreflect.paths.walks import INCREMENTS, MirrorWalk
from jaxreflect.pde.weights import FeynmanKac

DEFAULT_PATHS = 2**16


@jax.jit
def _probe(weights: FeynmanKac, domain: Any, t: Array, points: Array) -> dict[str, Array]:
    surface, _ = surface_points(domain, points)
    surface = jnp.where(jnp.abs(surface) < 1e20, surface, points)
    places = {"source": points, "potential": points, "robin": surface, "flux": surface}
    values = {
        name: jax.vmap(lambda x, name=name: weights._at(getattr(weights, name), t, x))(where)
        for name, where in places.items()
    }
    return values | {"terminal": jax.vmap(weights.terminal or (lambda x: 0.0))(points)}


@dataclasses.dataclass
class Equation:
    """A boundary value problem at some points, whose paths start at time `t`."""

    key: Array
    problem: Problem
    weights: FeynmanKac
    t: Array
    progress: bool | None

    def __post_init__(self) -> None:
        given = {name: term for name, term in vars(self.weights).items() if name != "timed"}
        self.problem, guarded = refuse_jumps(self.problem, given)
        self.weights = replace(self.weights, **guarded)
        for name, values in (known(self.samples) or {}).items():
            if np.isnan(values).any():
                raise ValueError(f"{name} is NaN in the domain; make it finite there")

    @functools.cached_property
    def samples(self) -> dict[str, Array]:
        """Each coefficient at dispersed points of the domain or its surface."""
        weights, domain, t = detach((self.weights, self.problem.domain, self.t))
        return compute(_probe, weights, domain, t, overview(domain).points)

    @property
    def inputs(self) -> Tree:
        return self.key, self.problem, self.weights, self.t

    def step(self, horizon: Array, coarsening: int = 1) -> Array:
        """Return the default step, which is also short beside the coefficients' rates."""
        sde, starts, t, horizon = detach((self.problem.sde, self.problem.starts, self.t, horizon))
        spread = compute(spreads, sde, t, starts.reshape(-1, starts.shape[-1])[0]).max()
        rates = [
            1 / default_step(self.problem, t),
            100 * abs(self.samples["potential"]).max(),
            100 * (spread * abs(self.samples["robin"]).max()) ** 2,
            128 / horizon,
        ]
        return coarsening / namespace(rates).asarray(rates).max()

    def check_step(self, h: Array) -> None:
        """Refuse a step that would turn Y negative, and warn of one that spans the domain."""
        if (values := known((h, self.samples["potential"]))) is not None and np.min(
            values[0] * values[1]
        ) < -1:
            raise ValueError(
                f"step_size is {show(values[0])} and potential reaches {values[1].min():.3g}, so "
                "the weight Y turns negative; pass a step_size well below "
                f"{-1 / values[1].min():.3g}"
            )
        check_step(self.problem, self.t, h)

    def _state(self) -> Tree:
        starts = self.problem.starts.reshape(1, -1, self.problem.domain.dim)
        return starts, np.ones(starts.shape[:2])

    def _walk(self, grid: Grid, increments: str) -> MirrorWalk:
        return MirrorWalk(self.problem.sde, self.problem.domain, grid, self.weights, increments)

    def _at_points(self, records: Tree, name: str = "value") -> Array:
        return records[name][:, :, -1].reshape(-1, *self.problem.starts.shape[:-1])

    def run(
        self,
        key: Array,
        grid: Grid,
        stops: Array,
        paths: int,
        increments: str,
        monitor: Monitor | None = None,
    ) -> Tree:
        """Return replicates of the records, of shape `(groups, points, stops)`."""
        pooled = pool(
            key, self._walk(grid, increments), self._state(), paths, stops, monitor=monitor
        )
        return vouch(pooled.replicates, stops[-1], paths)

    def solve(
        self, grid: Grid, steps: Array, num_paths: Any, increments: str
    ) -> tuple[Estimate, Array]:
        """Return the solution on a grid, and the mean size of Y at its end."""
        checks.choice(increments, "increments", tuple(INCREMENTS))
        paths = (
            DEFAULT_PATHS
            if num_paths is None
            else checks.count(num_paths, "num_paths", most=checks.MAX_CHAINS)
        )
        points = self.problem.starts.size // self.problem.domain.dim
        with Monitor(self.progress) as monitor:
            monitor.begin("solve", 0 if is_traced(steps) else int(steps) * paths * points)
            try:
                records = self.run(
                    self.key,
                    grid,
                    namespace(steps).asarray(steps)[None],
                    paths,
                    increments,
                    monitor,
                )
            except Halted as stop:
                raise Interrupted(
                    stop.work and summarise(self._at_points(stop.work.replicates["observed"]))
                ) from None
        overshoots = detach(records["overshoots"].mean())
        if not is_traced(overshoots) and overshoots > 1e-3:
            raise ValueError(
                f"step_size is too large for potential or robin: in {overshoots:.3g} steps a path, "
                "the weight Y turned negative, or grew where it should shrink; lower step_size"
            )
        values = self._at_points(records)
        if is_traced(overshoots):
            values = values * jnp.where(overshoots > 1e-3, jnp.nan, 1)
        return self._checked(summarise(values)), self._at_points(records, "weight").mean(axis=0)

    def refine(
        self, goal: multilevel.Goal, horizon: Array, sense: float = 1.0, truncation: float = 0.0
    ) -> Estimate:
        """Return the solution to within a tolerance."""
        steps = count_steps(horizon, self.step(horizon, multilevel.COARSENING))
        walk = self._walk(Uniform(self.t, horizon / steps, sense), "normal")
        job = multilevel.Job(walk, self._state(), steps[None], self._at_points)
        with Monitor(self.progress) as monitor:
            return self._checked(multilevel.refine(self.key, job, goal, monitor, truncation))

    def refine_steady(self, goal: multilevel.Goal, time: Array, size: Array) -> Estimate:
        """Refine up to the horizon at which `size`, falling by e in each `time`, is negligible."""
        folds = max(3.0, np.log(max(size, goal.tolerance) / goal.truncation))
        return self.refine(goal, folds * time, truncation=size * np.exp(-folds))

    @staticmethod
    def _checked(estimate: Estimate) -> Estimate:
        if (value := known(estimate.value)) is not None and not np.isfinite(value).all():
            warn(
                "the solution is NaN or infinite; make every coefficient finite over the whole "
                "domain"
            )
        return estimate
