"""A checked call of either average."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import detach, known, namespace
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.identity import describe
from jaxreflect.domains.search.starts import overview
from jaxreflect.ergodic.sums import Sums
from jaxreflect.errors import warn
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.paths import multilevel
from jaxreflect.paths.functions import check_functions
from jaxreflect.paths.grid import Grid, Uniform
from jaxreflect.paths.problem import (
    Problem,
    at_times,
    check_step,
    default_step,
    surface_points,
    with_fading,
)
from jaxreflect.paths.pulses import LEAST_STEPS
from jaxreflect.paths.timeline import SAMPLES, survey
from jaxreflect.paths.walks import MirrorWalk, mirror_walk
from jaxreflect.storage import identity
from jaxreflect.tracing.functions import Function

_LATER = 1e4
"""Horizons, up to which the equation is tried to see whether it has settled."""


@jax.jit
def _probe(
    sde: ReflectedSDE, domain: Geometry, functions: dict[str, Function | None], points: jax.Array
) -> dict[str, Tree]:
    """Evaluate everything that defines the averages at some interior points."""
    surface, normals = surface_points(domain, points)
    heading = sde._heading(0.5)
    places = {"interior": points, "boundary": surface}
    return {name: f and jax.vmap(f)(places[name]) for name, f in functions.items()} | {
        "domain": jax.vmap(domain.gauge)(points).depth,
        "sde": (
            jax.vmap(lambda x: (sde.drift(0.5, x), sde.diffusion(0.5, x)))(points),
            heading and jax.vmap(heading)(surface, normals),
            *([] if sde._medium is None else [jax.vmap(sde._medium.properties)(points)]),
            *([] if sde._faces is None else [sde._faces.directions]),
        ),
    }


@jax.jit
def _coefficients(sde: ReflectedSDE, t: Array, points: Array) -> jax.Array:
    return jax.vmap(lambda x: jnp.append(sde.drift(t, x), sde.diffusion(t, x)))(points)


@dataclasses.dataclass
class Task:
    """A checked call of either average."""

    key: Array
    problem: Problem
    functions: dict[str, Function | None]
    ensemble: bool
    domain: Domain
    """As the user built it."""

    def grid(
        self, h: Array, stops: Array, given: bool, coarsening: int = 1
    ) -> tuple[Grid, Array, bool]:
        """Return a checked grid through the times `h * stops`, and its steps at those.

        Unless `h` was `given`, it suits the time 0 alone. A coarsened grid is the first level of
        several. The last result tells whether the steps are those of `h` after all.
        """
        problem, times = self.problem, h * stops
        timeline = survey(problem.coefficients.values(), problem.domain, 0.0, times[-1])
        self.problem = with_fading(problem, timeline.times)
        check_functions(problem, self.functions, timeline.times, may_unwrap=False)
        if given or not timeline.varies:
            timeline, steps = timeline.given_steps(h)
        else:
            cap = detach(times[-1]) / LEAST_STEPS
            longest = default_step(problem, timeline.times, coarsening, cap)
            steps = timeline.default_steps(longest, coarsening)
        short = known(steps[0] < 0.9 * detach(h)) if timeline.varies and not given else False
        if equal := timeline.is_plain and short is not None and not short:
            steps = detach(namespace(h).asarray(h))[None]
        check_step(problem, timeline, steps / min(coarsening, multilevel.LEAST_REFINEMENT), 0.0)
        if equal:
            return Uniform(0.0, h), stops, True
        return *timeline.grid(np.zeros(()), times, steps, h if given else None), False

    def check_horizon(self, burn_in: Array, t1: Array) -> None:
        """Warn if the equation still changes after a burn-in, when a pilot run chose `t1`."""
        sde = self.problem.sde
        if not sde._depends_on_time or (values := known((sde, self.points, burn_in, t1))) is None:
            return
        sde, points, burn_in, t1 = values
        times = burn_in + t1 * np.geomspace(1 / _LATER, _LATER, SAMPLES)
        later = at_times(_coefficients, sde, times, points)
        if not np.allclose(later, later[0], 1e-2, 1e-2 * np.abs(later).mean(), equal_nan=True):
            warn(
                f"sde keeps changing in time, and the horizon of {t1:.3g} that a pilot run chose "
                "takes no account of that, so the averages may be far from their limits; pass t1 "
                "and burn_in, with no tolerance, that span whole periods of any forcing"
            )

    def walk(self, grid: Grid, burn_in: Array | None, increments: str | None) -> MirrorWalk:
        interior, boundary = self.functions["interior"], self.functions["boundary"]
        sums = Sums(interior, boundary, burn_in, self.problem.sde._across, self.ensemble)
        return mirror_walk(self.problem, grid, sums, increments)

    def state(self, key: Array, chains: int) -> Tree:
        """Return the chains' first state, as `pool` takes it."""
        return self.problem.origins(key, chains).reshape(-1, 1, self.problem.domain.dim), None

    @functools.cached_property
    def points(self) -> Array:
        return overview(self.problem.domain).points[:32]

    def probe(self, points: Array) -> dict[str, Tree]:
        return compute(_probe, self.problem.sde, self.problem.domain, self.functions, points)

    def identify(self, points: Array | None, **settings: Tree) -> identity.Problem:
        if points is None:  # the chains are likelier to be near their starts than anywhere else
            starts = np.reshape(self.problem.starts, (-1, self.domain.dim))[:4]
            points = np.r_[starts, self.points[len(starts) :]]
        settings = {
            k: v if v is None or isinstance(v, str) else identity.digest(v)
            for k, v in settings.items()
        }
        call = "ensemble_average" if self.ensemble else "time_average"
        return identity.describe(
            points, self.probe(points), call=call, **settings, **describe(self.domain, points)
        )
