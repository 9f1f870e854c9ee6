"""Billiards on boxes and polytopes. `kernels/billiard.py` describes the method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.numerics import apply, apply_transposed, dot, norm
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers
from jaxreflect.domains.composition.assembly import assemble
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry, onto_hull
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.shapes.box import BoxGeometry
from jaxreflect.errors import DomainError
from jaxreflect.kernels.mcmc import hamiltonian
from jaxreflect.kernels.mcmc.hamiltonian import Info, LogDensity, Move, State, Steering
from jaxreflect.kernels.mcmc.reflect import init
from jaxreflect.precision import extended

__all__ = ["init", "step"]

_MOST_GRAM_ROWS = 2**14
"""A Gram matrix of this many walls takes 1 GB."""

_FEW_DIMENSIONS, _MOST_WALLS_EACH = 4, 256
"""In so few dimensions, or with more walls for each, a product costs less than a Gram matrix."""


@entry_point
def step(
    key: Key,
    state: State,
    logdensity: LogDensity | None,
    domain: Domain,
    *,
    step_size: Numbers,
    num_steps: Numbers = 8,
    metric: Numbers | None = None,
    max_bounces: Numbers = 1000,
) -> tuple[State, Info]:
    """Take one transition that leaves the density, restricted to the domain, invariant.

    The arguments are those of `reflect.step`. The domain must have flat walls and be convex, and
    `max_bounces` limits the reflections in one leapfrog step.
    """
    walls = flat_walls(domain)
    scale = hamiltonian.as_scale(metric, walls.dim)
    move = hamiltonian.as_move(step_size, num_steps, scale, walls.hull, max_bounces)
    table = tabulate(walls, move.scale, once=True)
    return hamiltonian.run_once(
        lambda n: transition(n, state, logdensity, walls, move, table), key, move, domain
    )


def flat_walls(domain: Domain | Geometry) -> BoxGeometry | Facets:
    """Return a domain as a box or as facets, or say that it is neither."""
    if isinstance(domain, BoxGeometry | Facets):
        return domain
    if not isinstance(domain, Domain) or not domain.is_polytope:
        raise DomainError(
            "billiards need a box or a polytope that is not periodic, but domain is "
            f"{domain!r:.80}; use method='reflect'"
        )
    walls = domain.geometry()
    walls = walls if isinstance(walls, BoxGeometry | Facets) else assemble(domain)
    assert isinstance(walls, BoxGeometry | Facets)
    return walls


class Table(NamedTuple):
    """The walls as `rows @ x <= limits`, scaled so that slacks are in units of the metric.

    Attributes:
        normals: The walls' unit normals in those units.
        gram: The cosines between those, or `None` if rates are to be recomputed at each bounce.
    """

    rows: Array
    limits: Array
    normals: Array
    gram: Array | None = None


def tabulate(walls: BoxGeometry | Facets, scale: Array, once: bool = False) -> Table | None:
    """Return the table for a metric, or `None` where flights have a closed form.

    A table that is used only `once` does not repay a Gram matrix.
    """
    if isinstance(walls, Facets):
        rows, limits = walls.dense_rows(), walls.limits
    elif scale.ndim == 1:
        return None
    else:
        (lower, upper), eye = walls.bounds(), np.eye(walls.dim)
        rows, limits = jnp.concatenate([-eye, eye]), jnp.concatenate([-lower, upper])
    normals = dot(rows, scale) if scale.ndim == 2 else rows * scale
    lengths = jnp.maximum(norm(normals), extended(1e-30))[:, None]
    normals, (count, dim) = normals / lengths, normals.shape
    pays = dim > _FEW_DIMENSIONS and count <= min(_MOST_GRAM_ROWS, _MOST_WALLS_EACH * dim)
    gram = dot(normals, normals.T) if pays and not once else None
    return Table(rows / lengths, jnp.minimum(limits / lengths[:, 0], 1e30), normals, gram)


class _Flight(NamedTuple):
    """A flight so far, in units of the metric."""

    travel: Array
    velocity: Array
    slack: Array
    rates: Array
    time_left: Array
    bounces: Array


def fly(
    table: Table, move: Move, x: Array, v: Array, time: Array
) -> tuple[jax.Array, Array, Array]:
    """Fly for a time. Return the position, the velocity and the number of bounces."""
    normals = jnp.asarray(table.normals)

    def to_next_wall(flight: _Flight) -> _Flight:
        travel, v, slack, rates, left, bounces = flight
        wall = jnp.argmax(rates / jnp.maximum(slack, 1e-20))
        gap, rate = jnp.maximum(slack[wall], 1e-20), rates[wall]
        hit = rate * left > gap
        lapse, impulse = jnp.where(hit, gap / rate, left), jnp.where(hit, 2 * rate, 0)
        travel, slack = travel + lapse * v, slack - lapse * rates
        v = v - impulse * normals[wall]
        if table.gram is None:
            rates = dot(normals, v)
        else:
            rates = rates - impulse * jnp.asarray(table.gram)[wall]
        return _Flight(travel, v, slack, rates, left - lapse, bounces + hit)

    def is_flying(flight: _Flight) -> Array:
        return (flight.time_left > 0) & (flight.bounces <= move.max_bounces)

    slack = table.limits - dot(table.rows, x)
    start = _Flight(jnp.zeros_like(v), v, slack, dot(normals, v), time, jnp.zeros(()))
    end = jax.lax.while_loop(is_flying, to_next_wall, start)
    return jnp.add(x, apply(move.scale, end.travel)), end.velocity, end.bounces


def transition(
    noise: Array,
    state: State,
    logdensity: LogDensity | None,
    walls: BoxGeometry | Facets,
    move: Move,
    table: Table | None,
    steering: Steering | None = None,
) -> tuple[State, Info]:
    """Take a `step` from random words. The throttle must treat all directions alike."""
    first = hamiltonian.first_force(state, steering)
    pull = None if logdensity is None else apply_transposed(move.scale, first)
    launch = hamiltonian.launch(noise, move, pull)
    odds: Array
    velocity, h, odds = launch.velocity, launch.step[0], jnp.ones(())

    def drift(x: Array, v: Array, time: Array) -> tuple[Array, Array, Array]:
        if table is not None:
            return fly(table, move, x, v, time)
        assert isinstance(walls, BoxGeometry)
        folded, _, turned = walls.mirror(jnp.add(x, time * move.scale * v))
        return folded, jnp.where(turned, -v, v), jnp.zeros(())

    def leap(
        k: Array, path: tuple[State, Array, Array, Array]
    ) -> tuple[State, Array, Array, Array]:
        here, v, total, capped = path
        x, v, bounces = drift(here.position, v, jnp.where(capped, 0, h))
        final = k == move.num_steps - 1
        here = hamiltonian.on_path(onto_hull(walls, x), logdensity, steering, final)
        kick = jnp.where(final, 0.5, 1) * h
        v += kick * apply_transposed(move.scale, here.logdensity_grad)
        return here, v, total + bounces, capped | (bounces > move.max_bounces)

    if logdensity is None:
        # With no kicks, the steps join into one flight. All chains then fly equally far, which
        # is exact because speed is conserved, and spares a batch from waiting for its fastest.
        time = move.step_size * move.num_steps * velocity.size**0.5 / norm(velocity)
        x, last, bounces = drift(state.position, velocity, time * (0.9 + 0.16 * h / move.step_size))
        end, capped = hamiltonian.at(onto_hull(walls, x), None), bounces > move.max_bounces
    else:
        assert pull is not None
        path = (state, velocity + 0.5 * h * pull, jnp.zeros(()), jnp.array(False))
        end, last, bounces, capped = jax.lax.fori_loop(0, move.num_steps, leap, path)
        odds = hamiltonian.pace_odds(
            move, launch, apply_transposed(move.scale, end.logdensity_grad)
        )
        end = hamiltonian.at_end(end, logdensity, steering)
    inside = walls.inside(jnp.asarray(end.position))
    return hamiltonian.metropolis(
        noise, state, end, (velocity, last), odds, inside, bounces, capped
    )
