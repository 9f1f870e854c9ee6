"""Checks and scales that every job on a reflected SDE needs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core.host import detach, is_traced, known, namespace, rounding, show
from jaxreflect.core.numerics import norm, polar
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Numbers, Scalar, Tree
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import check_points, overview
from jaxreflect.domains.thickness import longest_sure_step, skip_crossing_search
from jaxreflect.errors import warn
from jaxreflect.kernels.sde.corners import hardest_push
from jaxreflect.kernels.sde.equation import ReflectedSDE, bind
from jaxreflect.kernels.sde.unwrapping import asks_unwrapped
from jaxreflect.paths.features import check_material, fades, may_fade, spreads
from jaxreflect.paths.junctions import Junction
from jaxreflect.paths.timeline import SAMPLES, Timeline
from jaxreflect.paths.uniform import check_solid, uniform_points
from jaxreflect.precision import too_coarse, widen
from jaxreflect.tracing.functions import reads_point, reads_time
from jaxreflect.tracing.gradients import refuse_gradient

_PROBES = 64
_LOST = 1e-3

REACH = 2.5
"""How far a step may go in one direction, in its standard deviations."""

MOST_SHORTENING = 8
"""Of a step's length by default, so that it resolves a thin wall, a layer or a patch."""

_THIN_WALL = (
    "domain has a wall that is thinner than a step is long, and for a LevelSet or a constraint "
    "some crossings of it may be missed; {}, or build the wall from shapes such as rf.Box and "
    "rf.Polygon"
)
_UNRESOLVED = {
    "wall": _THIN_WALL,
    "layer": "conductivity or capacity has layers or slopes that a step is too long to resolve; {}",
    "patch": "a patch of the wall that absorbs is small beside a step, which biases the exits; {}",
    "obstacle": "an obstacle that absorbs is small beside a step, so too few paths exit; {}",
}

_ALLOWANCES = {"wall": 1, "layer": 2, "patch": 2, "obstacle": 6}
"""By which a step may pass each limit with no warning. An obstacle then misses 3% of its exits.

Only a thin wall is a matter of all or nothing.
"""

INTERFACES_HAVE_NO_GRADIENT = (
    "conductivity or capacity may jump, and a gradient through the walk would miss the interface; "
    "smooth it with jnp.tanh, or take a central difference with one key"
)


class Problem(NamedTuple):
    """A bound equation, a prepared domain, and starting points of shape `(..., dim)`.

    Attributes:
        limits: The longest step size that resolves a medium, which does not depend on time.
        lengths: The longest deviation of a step that resolves each kind of feature of the wall.
        uniform: Whether each path starts at a uniform point. `starts` is then a typical one.
        turns: How many periods beyond any periodic cell each start was given.
        junction: A point of the medium that no step resolves.
    """

    sde: ReflectedSDE
    domain: Geometry
    starts: Array
    limits: dict[str, float]
    lengths: dict[str, float]
    uniform: bool = False
    turns: Array | None = None
    junction: Junction | None = None

    def origins(self, key: Array, paths: int) -> Array:
        """Return where paths start, with leading axes `(1 or paths, points)`."""
        if self.uniform:
            return uniform_points(key, self.domain, paths)[:, None]
        return self.starts.reshape(1, -1, self.domain.dim)

    def first_turns(self, functions: object) -> tuple[Array, ...]:
        """Return the end of a walk's first state: the turns, if some function asks for them."""
        if self.domain.cell is None or not asks_unwrapped((self.sde, functions)):
            return ()
        turns = np.zeros(self.starts.shape) if self.turns is None else self.turns
        return (turns.reshape(1, -1, self.domain.dim),)

    @property
    def material(self) -> dict[str, object]:
        """The functions of `x` that the coefficients are made from, if there is a medium."""
        if (medium := self.sde._medium) is None:
            return {}
        return {"conductivity": medium.conductivity, "capacity": medium.capacity}

    @property
    def coefficients(self) -> dict[str, object]:
        """The equation's functions of `(t, x)`."""
        return {"drift": self.sde.drift, "diffusion": self.sde.diffusion}


def prepare_problem(sde: object, domain: Domain, x: Numbers | str, name: str, t: Scalar) -> Problem:
    """Check a user's equation, domain and starting points, which are at time `t`."""
    geometry = skip_crossing_search(prepare(domain))
    bound = bind(sde, geometry, domain, counts_turns=True)
    if isinstance(x, str):
        if x != "uniform":
            raise ValueError(f"{name} is {x!r:.80}; pass a point, a batch of them, or 'uniform'")
        check_solid(geometry, name)
        starts = overview(detach(geometry)).center
    else:
        starts = check_points(geometry, domain._align(x, name), name)
    _check_coefficients(bound, t, _in_cell(geometry, starts), name)
    if bound._faces is None and bound._heading(t) is not None:
        _check_direction(bound, geometry, t)
    bound = replace(bound, _fades=may_fade(bound, geometry, t))
    layer, junction = check_material(bound, geometry, t)
    limits = {"layer": layer}
    lengths = {"wall": longest_sure_step(geometry) / REACH}
    turns = None if geometry.cell is None else detach(geometry.cell).turns(detach(starts))
    problem = Problem(bound, geometry, starts, limits, lengths, isinstance(x, str), turns, junction)
    if bound._has_interfaces:
        problem = refuse_gradient(problem, INTERFACES_HAVE_NO_GRADIENT)
    return problem._replace(starts=_in_cell(geometry, problem.starts))


def _in_cell(domain: Geometry, x: Array) -> Array:
    return x if domain.cell is None else domain.cell.wrap(x)


def _check_coefficients(sde: ReflectedSDE, t: Scalar, starts: Array, name: str) -> None:
    points = starts.reshape(-1, starts.shape[-1])[:_PROBES]
    for what, values in (evaluate(_coefficients, sde, t, points) or {}).items():
        if not (good := np.isfinite(values).reshape(len(points), -1).all(axis=1)).all():
            what = "the gradient of logdensity" if hasattr(sde.drift, "logdensity") else what
            fault = f"{what} is not finite"
            if sde._medium is not None:
                fault = "conductivity / capacity is not positive, or it or the drift is not finite,"
            raise ValueError(
                f"{fault} at {name} = {show(detach(points)[np.argmin(good)])}; correct it, or "
                "start elsewhere"
            )


@jax.jit
def _coefficients(sde: ReflectedSDE, t: Scalar, points: Array) -> dict[str, Array]:
    def at(x: Array) -> dict[str, Array]:
        drift = sde.drift(t, x)
        if hasattr(sde.drift, "logdensity"):  # a density that is NaN may have a finite gradient
            drift += 0 * sde.drift.logdensity(x)
        return {"diffusion": sde.diffusion(t, x), "drift": drift}

    return jax.vmap(at)(points)


@jax.jit
def surface_points(domain: Geometry, points: Array) -> tuple[Array, Array]:
    """Return the wall points closest to some interior points, and their normals."""
    contacts = jax.vmap(lambda x: domain.contact(x, outside=False))(points)
    return jax.vmap(domain.wrap)(contacts.point), contacts.normal


@jax.jit
def _cosines(sde: ReflectedSDE, domain: Geometry, t: Scalar, points: Array) -> tuple[Array, Array]:
    heading = sde._heading(t)
    assert heading is not None
    surface, normals = surface_points(domain, points)
    cosines = jnp.sum(jax.vmap(heading)(surface, normals) * normals, axis=1)
    return surface, jnp.where(norm(surface) < 1e20, cosines, 1)


def _check_direction(sde: ReflectedSDE, domain: Geometry, t: Scalar) -> None:
    if (values := known((sde, domain))) is None:
        return
    found = evaluate(_cosines, *values, t, overview(values[1]).points)
    if found is None or (good := found[1] > (1e-6 if sde.conormal else 1e-3)).all():
        return
    point, cosine = found[0][np.argmin(good)], found[1][np.argmin(good)]
    fault = (
        "is not finite"
        if np.isnan(cosine)
        else "points outward"
        if cosine < -1e-3
        else "is tangent"
    )
    raise ValueError(
        f"direction {fault} at z = {show(point)}: its cosine with the inward normal is "
        f"{cosine:.2g}; pass a direction that points into the domain everywhere"
    )


def _spread(sde: ReflectedSDE, t: Scalar, x: Array) -> Array:
    return jnp.max(spreads(sde, t, x))


@jax.jit
def _default_step(sde: ReflectedSDE, t: Scalar, points: Array, length: Array) -> Array:
    def rates(x: Array) -> tuple[Array, Array, Array]:
        def drift(y: Array) -> Array:
            return jnp.broadcast_to(sde.drift(t, y), y.shape)

        def power(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return polar(jax.jvp(drift, (x,), (state[1],))[1])

        stiffness, _ = jax.lax.fori_loop(0, 8, power, polar(jnp.cos(jnp.arange(x.size) + 1.0)))
        speed = norm(drift(x))
        if sde._faces is not None and len(sde._faces.levels) <= x.size:
            # Each face's push adds to the drift that presses on the others.
            speed = jnp.maximum(speed, hardest_push(sde._faces, drift(x)))
        return _spread(sde, t, x) ** 2, speed, stiffness

    variances, speeds, stiffnesses = jax.vmap(rates)(points)
    variance, speed = jnp.nanmedian(variances), jnp.nanmin(speeds)
    rate = jnp.maximum(variance / (0.06 * length) ** 2, 100 * jnp.nanmedian(stiffnesses))
    # A drift that is strong everywhere presses the paths into a thin layer at the wall.
    layer = jnp.minimum(100 * speed**2 / variance, 100 * rate)
    return 1 / jnp.nanmax(jnp.array([rate, layer, 20 * speed / length, 1e-30]))


@jax.jit
def _widest_spread(sde: ReflectedSDE, t: Scalar, points: Array) -> Array:
    return jnp.nanmax(jax.vmap(lambda x: _spread(sde, t, x))(points))


@functools.cache
def _mapped(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.jit(lambda sde, t, *args: jax.lax.map(lambda s: function(sde, s, *args), t))


def at_times(function: Callable[..., Array], sde: ReflectedSDE, t: Scalar, *args: Tree) -> Array:
    """Call a jitted function of `(sde, t, ...)` at one time, or at a timeline's `times`.

    There is one result if the equation does not depend on time.
    """
    sde, t, args = detach((sde, t if sde._depends_on_time else 0.0, args))
    if np.ndim(t) == 0:
        return compute(function, sde, t, *args)
    if is_traced(sde, t, args):
        return _mapped(function)(sde, t, *args)
    batches = np.reshape(t, (-1, min(SAMPLES, np.size(t))))
    return np.concatenate([compute(_mapped(function), sde, batch, *args) for batch in batches])


def with_fading(problem: Problem, times: Array) -> Problem:
    """Tell the equation if its noise vanishes on a wall at a timeline's times, or may do so."""
    sde, domain = problem.sde, detach(problem.domain)
    if sde._fades or not (reads_time(sde.diffusion) and reads_point(sde.diffusion)):
        return problem
    found = known(at_times(fades, sde, times, domain, overview(domain).points))
    return problem._replace(sde=replace(sde, _fades=found is None or bool(found.any())))


def _limits(problem: Problem, t: Scalar) -> dict[str, Array | float]:
    """Return the longest step size that resolves each kind of fine feature, at some times."""
    lengths = {name: length for name, length in problem.lengths.items() if length < np.inf}
    limits: dict[str, Array | float] = dict(problem.limits)
    if not lengths:
        return limits
    spread = at_times(_widest_spread, problem.sde, t, overview(detach(problem.domain)).points)
    xp = namespace(spread)
    spread = xp.asarray(spread, float)
    noisy = xp.where(spread > 0, spread, 1)
    return limits | {k: xp.where(spread > 0, (v / noisy) ** 2, np.inf) for k, v in lengths.items()}


def warn_of_thin_wall(remedy: str) -> None:
    """Warn that a wall of a user's function is thinner than a step."""
    warn(_THIN_WALL.format(remedy))


def _rounding_fault(problem: Problem, t: Scalar, h: Scalar) -> str | None:
    """Say so if rounding takes much from a step, in space or in time."""
    if (values := known((problem.starts.reshape(-1, problem.domain.dim)[:_PROBES], t, h))) is None:
        return None
    if (found := evaluate(_coefficients, problem.sde, t, values[0])) is None:
        return None
    points, time, size = np.asarray(values[0]), np.asarray(values[1]), np.max(values[2])
    sigma = np.abs(found["diffusion"])
    sigma = np.linalg.norm(sigma, axis=2) if sigma.ndim == 3 else sigma.reshape(len(points), -1)
    drift = np.abs(found["drift"]).reshape(len(points), -1)
    steps = np.maximum(sigma * size**0.5, drift * size)
    coarse = (rounding() * np.abs(points) > _LOST * steps) & (steps > 0)
    if coarse.all(axis=0).any():
        return f"at {show(points[0])}, rounding takes over {_LOST:.1%} of a step"
    if rounding() * np.abs(time).max() > 0.1 * size:
        return f"at the time {show(time)}, rounding blurs a step of {size:.3g}"
    return None


def widen_for_pilot(problem: Problem, t: Scalar, h: Scalar) -> None:
    """Start the call again in float64 if a pilot run needs that. The main run will warn."""
    if _rounding_fault(problem, t, h) is not None:
        widen()


def default_step(
    problem: Problem, t: Scalar = 0.0, coarsening: int = 1, longest: Scalar = np.inf
) -> Array:
    """Return a step that is small beside the room, the drift's time scale and any fine feature.

    A `coarsening` makes it longer, but by 4 at most beside such a feature. For `t`, see `at_times`.
    `longest` is what the job would take anyway, before that coarsening.
    """
    picture, limits = overview(detach(problem.domain)), _limits(problem, t)
    h = at_times(_default_step, problem.sde, t, picture.points[:_PROBES], picture.length)
    xp = namespace(h, limits, longest)
    h = xp.minimum(h, longest)
    step = coarsening * h
    for limit in limits.values():
        shortened = xp.minimum(step, 0.9 * limit * min(coarsening, 4))
        step = xp.where(h <= limit * MOST_SHORTENING**2, shortened, step)
    return step


@jax.jit
def _crossing_time(sde: ReflectedSDE, t: Scalar, domain: Geometry, x: Array) -> jax.Array:
    lower, upper = domain.bounds()
    walled = upper > lower if domain.cell is None else (upper > lower) & ~domain.cell.mask
    width = jnp.min(jnp.where(walled, upper - lower, jnp.inf))
    return (width / _spread(sde, t, x)) ** 2


def crossing_time(problem: Problem, t: Scalar) -> Array:
    """Return about the time that the noise takes to cross the domain's bounding box."""
    first = problem.starts.reshape(-1, problem.domain.dim)[0]
    return at_times(_crossing_time, problem.sde, t, problem.domain, first)


def check_step(problem: Problem, timeline: Timeline, steps: Array, t: Scalar) -> None:
    """Warn if a step is lost in rounding, spans much of the domain, or misses a fine feature.

    There is one of `steps` for each stage of the timeline, and the paths start at the time `t`.
    """
    sizes = timeline.around(steps, times := timeline.times)
    if (fault := _rounding_fault(problem, t, sizes)) is not None:
        too_coarse(fault)
    if (values := known(sizes)) is None:
        return
    sizes = np.broadcast_to(values, times.shape)

    def exceeded(limit: Array | float, factor: float = 1.0) -> float | None:
        """Return the least of the limits that the steps pass by a factor, if they do."""
        if (value := known(limit)) is None or not (over := sizes > factor * value).any():
            return None
        return float(np.broadcast_to(value, sizes.shape)[over].min())

    if (limit := exceeded(0.25 * crossing_time(problem, times))) is not None:
        warn(
            f"one step of size {sizes.max():.3g} spans over half the domain, so the result is far "
            f"from the diffusion's; pass a step_size well below {limit:.3g}"
        )
    if problem.junction and (complaint := problem.junction.complaint(float(sizes.max()))):
        warn(complaint)
        return  # the steps that the features below call for would not be enough
    for feature, limits in _limits(problem, times).items():
        if (limit := exceeded(limits, _ALLOWANCES[feature])) is not None:
            warn(_UNRESOLVED[feature].format(f"pass a step_size of {0.9 * limit:.2g} or less"))


def report_trouble(failed: Scalar, nonfinite: Scalar, steps: Scalar) -> None:
    """Warn of steps that were not taken."""
    if (counts := known((failed, nonfinite, steps))) is None:
        return
    failed, nonfinite, steps = (round(float(np.sum(count, dtype=float))) for count in counts)
    if nonfinite:
        warn(
            f"{nonfinite:,} of {steps:,} steps came out NaN or infinite and were not taken, which "
            "biases the result; make the drift and the diffusion, or logdensity and its gradient, "
            "finite over the whole domain"
        )
    if failed:
        warn(
            f"{failed:,} of {steps:,} steps could not be reflected into the domain and were left "
            "out; lower step_size, and check that any direction points inward"
        )


def check_failed_steps(replicates: Tree, steps: Array, copies: int) -> Tree:
    """Return the observed part of pooled records, after warning of any steps not taken.

    Traced code cannot warn. There the result is NaN if a step was NaN, or 1 in 100 failed.
    """
    failed, nonfinite = (replicates[n][:, :, -1].mean(axis=0) for n in ("failed", "nonfinite"))
    if known(failed) is not None:
        report_trouble(failed * copies, nonfinite * copies, steps * float(copies * len(failed)))
        return replicates["observed"]
    spoilt = (nonfinite.sum() > 0) | (failed.mean() > 0.01 * steps)
    return jax.tree.map(lambda x: x * jnp.where(spoilt, jnp.nan, 1), replicates["observed"])
