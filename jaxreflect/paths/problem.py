"""Checks and scales that every job on a reflected SDE needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import Array, Tree, compute, detach, evaluate, known, rounding, show, warn
from jaxreflect.core.numerics import norm, polar
from jaxreflect.core.precision import too_coarse
from jaxreflect.domains.domain import prepare
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import check_points, overview
from jaxreflect.domains.thickness import longest_sure_step, sped_up
from jaxreflect.kernels.sde import ReflectedSDE, bind

_PROBES = 64
_LOST = 1e-3

REACH = 2.5
"""How far a step may go in one direction, in its standard deviations."""

MOST_SHORTENING = 8
"""Of a step's length by default, so that it cannot span a thin wall."""


class Problem(NamedTuple):
    """A bound equation, a prepared domain, and starting points of shape `(..., dim)`."""

    sde: ReflectedSDE
    domain: Geometry
    starts: Array


def pose(sde: Any, domain: Any, x: Any, name: str, t: Array) -> Problem:
    """Check a user's equation, domain and starting points, which are at time `t`."""
    domain = sped_up(prepare(domain))
    sde = bind(sde, domain)
    starts = check_points(domain, x, name)
    points = starts.reshape(-1, domain.dim)[:_PROBES]
    for what, values in (evaluate(_coefficients, sde, t, points) or {}).items():
        if not (good := np.isfinite(values).reshape(len(points), -1).all(axis=1)).all():
            what = "the gradient of logdensity" if hasattr(sde.drift, "logdensity") else what
            raise ValueError(
                f"{what} is not finite at {name} = {show(known(points)[np.argmin(good)])}; "  # type: ignore[index]
                "correct it, or start elsewhere"
            )
    if sde._heading(t) is not None and known((sde, domain)) is not None:
        _check_direction(sde, domain, t)
    return Problem(sde, domain, starts)


@jax.jit
def _coefficients(sde: ReflectedSDE, t: Array, points: Array) -> dict[str, Array]:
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
    return contacts.point, contacts.normal


@jax.jit
def _cosines(sde: ReflectedSDE, domain: Geometry, t: Array, points: Array) -> tuple[Array, Array]:
    heading = sde._heading(t)
    assert heading is not None
    surface, normals = surface_points(domain, points)
    cosines = jnp.sum(jax.vmap(heading)(surface, normals) * normals, axis=1)
    return surface, jnp.where(norm(surface) < 1e20, cosines, 1)


def _check_direction(sde: ReflectedSDE, domain: Geometry, t: Array) -> None:
    found = evaluate(_cosines, sde, domain, t, overview(domain).points)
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


@jax.jit
def spreads(sde: ReflectedSDE, t: Array, x: Array) -> Array:
    """Return each coordinate's standard deviation per root of time."""
    sigma = sde.diffusion(t, x)
    return norm(sigma) if sigma.ndim == 2 else jnp.broadcast_to(jnp.abs(sigma), x.shape)


def _spread(sde: ReflectedSDE, t: Array, x: Array) -> Array:
    return jnp.max(spreads(sde, t, x))


@jax.jit
def _default_step(sde: ReflectedSDE, t: Array, points: Array, length: Array) -> Array:
    def rates(x: Array) -> tuple[Array, Array, Array]:
        def drift(y: Array) -> Array:
            return jnp.broadcast_to(sde.drift(t, y), y.shape)

        def power(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return polar(jax.jvp(drift, (x,), (state[1],))[1])

        stiffness, _ = jax.lax.fori_loop(0, 8, power, polar(jnp.cos(jnp.arange(x.size) + 1.0)))
        return _spread(sde, t, x) ** 2, norm(drift(x)), stiffness

    variances, speeds, stiffnesses = jax.vmap(rates)(points)
    variance, speed = jnp.nanmedian(variances), jnp.nanmin(speeds)
    rate = jnp.maximum(variance / (0.06 * length) ** 2, 100 * jnp.nanmedian(stiffnesses))
    # A drift that is strong everywhere presses the paths into a thin layer at the wall.
    layer = jnp.minimum(100 * speed**2 / variance, 100 * rate)
    return 1 / jnp.nanmax(jnp.array([rate, layer, 20 * speed / length, 1e-30]))


@jax.jit
def _widest_spread(sde: ReflectedSDE, t: Array, points: Array) -> Array:
    return jnp.nanmax(jax.vmap(lambda x: _spread(sde, t, x))(points))


def _sure_step(problem: Problem, t: Array) -> float:
    """Return the longest step size that cannot span a wall whose crossings may be missed."""
    if (length := longest_sure_step(problem.domain)) == np.inf:
        return np.inf
    spread = evaluate(_widest_spread, problem.sde, t, overview(detach(problem.domain)).points)
    return np.inf if not spread else float(length / (REACH * spread)) ** 2


def warn_of_thin_wall(remedy: str) -> None:
    """Warn that a wall of a user's function is thinner than a step."""
    warn(
        "domain has a wall that is thinner than a step is long, and for a LevelSet or a "
        f"constraint some crossings of it may be missed; {remedy}, or build the wall from shapes "
        "such as rf.Box and rf.Polygon"
    )


def _warn_beyond(sure: float) -> None:
    warn_of_thin_wall(f"pass a step_size of {0.9 * sure:.2g} or less")


def _check_resolution(problem: Problem, t: Array, h: Array) -> None:
    """See that rounding takes little from a step, in space and in time."""
    points = problem.starts.reshape(-1, problem.domain.dim)[:_PROBES]
    if (values := known((points, t, h))) is None:
        return
    if (found := evaluate(_coefficients, problem.sde, t, points)) is None:
        return
    (points, t, h), sigma = map(np.asarray, values), np.abs(found["diffusion"])
    sigma = np.linalg.norm(sigma, axis=2) if sigma.ndim == 3 else sigma.reshape(len(points), -1)
    drift = np.abs(found["drift"]).reshape(len(points), -1)
    steps = np.maximum(sigma * np.max(h) ** 0.5, drift * np.max(h))
    coarse = (rounding() * np.abs(points) > _LOST * steps) & (steps > 0)
    if coarse.all(axis=0).any():
        too_coarse(f"at {show(points[0])}, rounding takes over {_LOST:.1%} of a step")
    elif rounding() * np.abs(t).max() > 0.1 * np.max(h):
        too_coarse(f"at the time {show(t)}, rounding blurs a step of {np.max(h):.3g}")


def default_step(problem: Problem, t: Array = 0.0) -> Array:
    """Return a step that is small beside the room, the drift's time scale and any thin wall."""
    sde, domain, t = detach((problem.sde, problem.domain, t))
    picture = overview(domain)
    h = compute(_default_step, sde, t, picture.points[:_PROBES], picture.length)
    _check_resolution(problem, t, h)
    if (sure := _sure_step(problem, t)) == np.inf or h <= sure:
        return h
    if h <= sure * MOST_SHORTENING**2:
        return np.asarray(0.9 * sure, h.dtype)
    _warn_beyond(sure)
    return h


@jax.jit
def crossing_time(problem: Problem, t: Array) -> Array:
    """Return about the time that the noise takes to cross the domain's bounding box."""
    lower, upper = problem.domain.bounds()
    width = jnp.min(jnp.where(upper > lower, upper - lower, jnp.inf))
    return (width / _spread(problem.sde, t, problem.starts.reshape(-1, problem.domain.dim)[0])) ** 2


def check_step(problem: Problem, t: Array, h: Array) -> None:
    """Warn if one step spans much of the domain, or a wall that it may pass through."""
    _check_resolution(problem, t, h)
    first = problem._replace(starts=problem.starts.reshape(-1, problem.domain.dim)[:1])
    time, h = evaluate(crossing_time, first, t), known(h)
    if time is not None and h is not None and np.max(h) > 0.25 * time:
        warn(
            f"one step of size {np.max(h):.3g} spans over half the domain, so the result is far "
            f"from the diffusion's; pass a step_size well below {0.25 * time:.3g}"
        )
    if h is not None and np.max(h) > (sure := _sure_step(problem, t)):
        _warn_beyond(sure)


def report_trouble(failed: Array, nonfinite: Array, steps: Array) -> None:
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


def vouch(replicates: Tree, steps: Array, copies: int) -> Tree:
    """Return the observed part of pooled records, after warning of any steps not taken.

    Traced code cannot warn. There the result is NaN if a step was NaN, or 1 in 100 failed.
    """
    failed, nonfinite = (replicates[n][:, :, -1].mean(axis=0) for n in ("failed", "nonfinite"))
    if known(failed) is not None:
        report_trouble(failed * copies, nonfinite * copies, steps * float(copies * len(failed)))
        return replicates["observed"]
    spoilt = (nonfinite.sum() > 0) | (failed.mean() > 0.01 * steps)
    return jax.tree.map(lambda x: x * jnp.where(spoilt, jnp.nan, 1), replicates["observed"])
