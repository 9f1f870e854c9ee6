"""What the solvers share: choosing a step for a checked equation, and running it."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import checks
from jaxreflect.core.host import detach, is_traced, known, namespace, show
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Scalar, Tree
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.pool import pool
from jaxreflect.errors import Interrupted, warn
from jaxreflect.estimate import Estimate, summarise
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.paths import multilevel
from jaxreflect.paths.absorbing import NO_GRADIENT, with_patches
from jaxreflect.paths.derivatives import refuse_jumps
from jaxreflect.paths.features import spreads
from jaxreflect.paths.functions import check_functions
from jaxreflect.paths.grid import Grid
from jaxreflect.paths.problem import (
    Problem,
    at_times,
    check_failed_steps,
    check_step,
    default_step,
    surface_points,
    with_fading,
)
from jaxreflect.paths.timeline import Timeline, survey
from jaxreflect.paths.walks import MirrorWalk, mirror_walk
from jaxreflect.pde.weights import ON_THE_WALL, FeynmanKac, is_complex
from jaxreflect.tracing.functions import Function, may_jump, reads_time
from jaxreflect.tracing.gradients import refuse_gradient
from jaxreflect.tracing.pairs import joined

DEFAULT_PATHS = 2**16

_LEAST_STEPS = 128
"""By default, up to the horizon."""

_MOST_PROBES = 2**22
"""Pairs of a time and a point at which a coefficient is tried."""

_STIFF_BY_DEFAULT, _STIFF = 0.2, 0.5
"""The size of γ times a step's deviation beyond which the paper's weights are not used.

Below the first, the default step is shortened for them. The second is for a step that is given.
"""

_OVERSHOOTS = 1e-3
"""The steps a path in which Y may turn negative."""


@jax.jit
def _probe(weights: FeynmanKac, domain: Geometry, times: Array, points: Array) -> dict[str, Tree]:
    surface, _ = surface_points(domain, points)
    surface = jnp.where(jnp.abs(surface) < 1e20, surface, points)

    def sample(name: str, where: Array) -> Tree:
        term = getattr(weights, name)
        over_points = jax.vmap(lambda t, x: weights.at(term, t, x), (None, 0))
        moving = weights.timed and reads_time(term)
        return jax.vmap(over_points, (0, None))(times if moving else times[:1], where)

    places = {"source": points, "potential": points} | dict.fromkeys(ON_THE_WALL, surface)
    values = {name: sample(name, where) for name, where in places.items()}
    return values | {"terminal": jax.vmap(weights.terminal or (lambda x: 0.0))(points)}


@jax.jit
def _robin(weights: FeynmanKac, domain: Geometry, t: Scalar, points: Array) -> jax.Array:
    return jax.vmap(lambda z: weights.at(weights.robin, t, domain.wrap(z)))(points)


@jax.jit
def _widest_spread(sde: ReflectedSDE, t: Scalar, x: Array) -> jax.Array:
    return jnp.max(spreads(sde, t, x))


@dataclasses.dataclass
class Equation:
    """A boundary value problem at some points, whose paths start at the time `t`.

    Attributes:
        timeline: Of the coefficients. A steady problem's has no end.
        rough: Whether the paths' exits jump as the paths move, so that they have no gradient.
    """

    key: Array
    problem: Problem
    weights: FeynmanKac
    t: Scalar
    timeline: Timeline
    progress: bool | None
    rough: bool = False

    @staticmethod
    def of(
        key: Array,
        problem: Problem,
        weights: FeynmanKac,
        step_size: Scalar | None,
        progress: bool | None,
        interval: tuple[Scalar, Scalar] = (0.0, np.inf),
        sense: float = 1.0,
        others: Sequence[Function] = (),
        *,
        may_unwrap: bool = True,
    ) -> "Equation":
        """Check the coefficients, see how the walls absorb, and guard the gradients.

        Paths run through the `interval`, backwards if `sense` is -1. Steps must also follow the
        `others`, which are functions of `(t, x)`.
        """
        problem, guarded = refuse_jumps(problem, weights.coefficients, *interval)
        timed = [term for name, term in guarded.items() if weights.timed and name != "terminal"]
        functions = [*problem.coefficients.values(), *timed, *others]
        timeline, t = survey(functions, problem.domain, *interval), interval[sense < 0]
        problem = with_fading(problem, timeline.times)
        equation = Equation(key, problem, replace(weights, **guarded), t, timeline, progress)
        named = {"initial" if (k, sense) == ("terminal", -1) else k: v for k, v in guarded.items()}
        check_functions(problem, named, timeline.times, may_unwrap=may_unwrap)
        for name, values in (known(equation.samples) or {}).items():
            if np.isnan(values).any() and not (name in ON_THE_WALL and weights.region):
                raise ValueError(f"{name} is NaN in the domain; make it finite there")
        equation._meet_walls(step_size)
        return equation

    def _meet_walls(self, step_size: Scalar | None) -> None:
        weights, domain = self.weights, self.problem.domain
        surely_stiff, marks = False, None
        if weights.robin is not None and not is_complex(weights.robin):
            times = self.timeline.times
            h = default_step(self.problem, times) if step_size is None else detach(step_size)
            robin = namespace(self.samples).nan_to_num(self.samples["robin"])
            size = (-robin.min(axis=1) * self._spread * h**0.5).max()
            stiff = size > (_STIFF_BY_DEFAULT if step_size is None else _STIFF)
            stiff |= may_jump(weights.robin)  # the probes may miss a patch
            if (value := known(stiff)) is None or value:
                self.weights, surely_stiff = replace(weights, stiff=stiff), value is not None
        if surely_stiff and isinstance(weights.robin, Function):
            stiffest = namespace(robin, times).asarray(times)[robin.min(axis=1).argmin()]
            fixed, room = detach((weights, domain, stiffest)), overview(detach(domain)).length
            marks = known(fixed) and (lambda z: compute(_robin, *fixed, z) * room < -5)
        self.problem = with_patches(self.problem, weights.region, marks)
        absorbs = weights.region is not None or (surely_stiff and not may_jump(weights.robin))
        self.rough = isinstance(weights.region, Function) or (absorbs and not domain.convex)
        self.problem = self.guard(self.problem)

    def guard(self, tree: Tree) -> Tree:
        """Refuse a gradient in something that moves the paths, if it would be wrong."""
        return refuse_gradient(tree, NO_GRADIENT) if self.rough else tree

    @functools.cached_property
    def samples(self) -> dict[str, Array]:
        """Each coefficient at the timeline's times, and points of the domain or its surface."""
        (weights, domain), times = detach((self.weights, self.problem.domain)), self.timeline.times
        points = overview(domain).points[: max(_MOST_PROBES // len(times), 8)]
        return dict(joined(compute(_probe, weights, domain, times, points)))

    @functools.cached_property
    def _spread(self) -> Array:
        first = self.problem.starts.reshape(-1, self.problem.domain.dim)[0]
        return at_times(_widest_spread, self.problem.sde, self.timeline.times, first)

    @property
    def _wall_changes(self) -> bool:
        return self.weights.timed and any(reads_time(getattr(self.weights, n)) for n in ON_THE_WALL)

    @property
    def inputs(self) -> Tree:
        return self.key, self.problem, self.weights, self.t, self.timeline.edges

    def steps(self, horizon: Scalar, coarsening: int = 1) -> Array:
        """Return each stage's default step, which is also short beside the coefficients' rates."""
        xp = namespace(self.samples, detach(self.weights.stiff))
        robin = xp.nan_to_num(self.samples["robin"])
        if self.weights.stiff is not None:
            robin = xp.where(detach(self.weights.stiff), xp.maximum(robin, 0), robin)
        rates = [
            100 * xp.abs(self.samples["potential"]).max(axis=1),
            100 * (self._spread * xp.abs(robin).max(axis=1)) ** 2,
            _LEAST_STEPS / detach(horizon),
        ]
        rate = functools.reduce(namespace(rates).maximum, rates, 1e-30)
        longest = default_step(self.problem, self.timeline.times, coarsening, 1 / rate)
        return self.timeline.default_steps(longest, coarsening)

    def check_steps(self, timeline: Timeline, steps: Array) -> None:
        """Refuse a step that would turn Y negative, and warn of one that spans the domain."""
        lowest = self.samples["potential"].real.min(axis=1)
        values = known((timeline.around(steps, self.timeline.times), lowest))
        if values is not None and (products := values[0] * values[1]).min() < -1:
            h, potential = (x[products.argmin()] for x in np.broadcast_arrays(*values))
            raise ValueError(
                f"step_size is {show(h)} and potential reaches {potential:.3g}, so the "
                f"weight Y turns negative; pass a step_size well below {-1 / values[1].min():.3g}"
            )
        check_step(self.problem, timeline, steps, self.t)

    def grid(
        self,
        until: Scalar,
        h: Scalar | None,
        sense: float = 1.0,
        coarsening: int = 1,
        *,
        graded: bool = False,
    ) -> tuple[Grid, Array]:
        """Return a checked grid from `t` to `until` with steps of at most `h`, and its length.

        A coarsened grid is the first level of several. A `graded` one is for a method that has
        only steps of ±1.
        """
        t, end = (namespace(x).asarray(x) for x in (self.t, until))
        timeline, horizon = self.timeline, sense * (end - t)
        if h is None:
            steps = self.steps(horizon, coarsening)
        else:
            timeline, steps = timeline.given_steps(h)
        if graded and self._wall_changes:
            timeline, steps = timeline.graded(steps)
        grid, stops = timeline.grid(t, end[None], steps, h, sense)
        if timeline.is_plain:
            steps = detach(horizon / stops)
        self.check_steps(timeline, steps / min(coarsening, multilevel.LEAST_REFINEMENT))
        return grid, stops[0]

    def _state(self, key: Array, paths: int) -> Tree:
        starts, turns = self.problem.origins(key, paths), self.problem.first_turns(self.weights)
        return starts, self.weights.first_weight(np.ones((1, starts.shape[1]))), *turns

    def _walk(self, grid: Grid, increments: str | None) -> MirrorWalk:
        if increments is None and self._wall_changes and not self.timeline.is_plain:
            # The lattice of long ±1 steps is too coarse for the layer that a brief pulse heats.
            increments = "normal"
        return mirror_walk(self.problem, self.guard(grid), self.weights, increments)

    def _at_points(self, records: Tree, name: str = "value") -> Array:
        values: Array = joined(records[name])
        return values[:, :, -1].reshape(-1, *self.problem.starts.shape[:-1])

    def run(
        self,
        key: Array,
        grid: Grid,
        stops: Array,
        paths: int,
        increments: str | None,
        monitor: Monitor | None = None,
    ) -> Tree:
        """Return replicates of the records, of shape `(groups, points, stops)`."""
        walk, state = self._walk(grid, increments), self._state(key, paths)
        pooled = pool(key, walk, state, paths, stops, monitor=monitor)
        return joined(check_failed_steps(pooled.replicates, stops[-1], paths))

    def solve(
        self, grid: Grid, steps: Scalar, num_paths: int | None, increments: str | None
    ) -> tuple[Estimate, Array]:
        """Return the solution on a grid, and the mean size of Y at its end."""
        paths = DEFAULT_PATHS
        if num_paths is not None:
            paths = checks.count(num_paths, "num_paths", most=checks.MAX_CHAINS)
        points = self.problem.starts.size // self.problem.domain.dim
        stops = namespace(steps).asarray(steps)[None]
        with Monitor(self.progress) as monitor:
            monitor.begin("solve", 0 if is_traced(steps) else int(steps) * paths * points)
            try:
                records = self.run(self.key, grid, stops, paths, increments, monitor)
            except Halted as stop:
                raise Interrupted(
                    stop.work and summarise(self._at_points(stop.work.replicates["observed"]))
                ) from None
        overshoots = detach(records["overshoots"].mean())
        _refuse_overshoots(overshoots, "lower step_size")
        values = self._at_points(records) * namespace(overshoots).where(
            overshoots > _OVERSHOOTS, np.nan, 1
        )
        return _checked(summarise(values)), self._at_points(records, "weight").mean(axis=0)

    def refine(
        self,
        goal: multilevel.Goal,
        until: Scalar,
        sense: float = 1.0,
        truncation: float = 0.0,
        size: float = 0.0,
    ) -> Estimate:
        """Return the solution to within a tolerance. Weight left at the end costs `size` a unit."""

        def review(coarsest: Tree, finest: Tree) -> float:
            _refuse_overshoots(
                finest["overshoots"].mean(), "pass a small one in place of tolerance"
            )
            return float(size * coarsest["weight"].max())

        grid, steps = self.grid(until, None, sense, multilevel.COARSENING)
        walk = self._walk(grid, "normal")
        job = multilevel.Job(walk, self._state, steps[None], self._at_points, review=review)
        with Monitor(self.progress) as monitor:
            return _checked(multilevel.refine(self.key, job, goal, monitor, truncation))

    def refine_steady(
        self, goal: multilevel.Goal, time: float, size: float, *, decays: bool
    ) -> Estimate:
        """Refine up to the horizon at which `size`, falling by e in each `time`, is negligible."""
        folds = max(3.0, float(np.log(max(size, goal.tolerance) / goal.truncation)))
        return self.refine(goal, folds * time, 1.0, size * np.exp(-folds), size * decays)


def _refuse_overshoots(overshoots: Array, remedy: str) -> None:
    if (count := known(overshoots)) is not None and count > _OVERSHOOTS:
        raise ValueError(
            f"step_size is too large for potential or robin: in {count:.3g} steps a path, the "
            f"weight Y turned negative, or grew where it should shrink; {remedy}"
        )


def _checked(estimate: Estimate) -> Estimate:
    if (value := known(estimate.value)) is not None and not np.isfinite(value).all():
        warn("the solution is NaN or infinite; make every coefficient finite over the whole domain")
    return estimate
