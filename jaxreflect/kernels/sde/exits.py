"""Walls that absorb, with weak order 1.

A path that stops when its step crosses the wall stops too late, by about a step's length. The
opposite step was as likely, so look along both. If they reach the wall after the shares `a` and `b`
of their lengths, a share being 1 if there is no wall, go the first way with probability
`b / (a + b)`. That keeps the mean displacement, as Shortley and Weller's differences do on a grid.
It asks for crossings alone, so it needs no distance, and holds for any symmetric increments.

A Robin wall acts as one that absorbs, but lies 1/|γ| further out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import if_needed, norm, select, sparsely
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.domains.search.walls import Direction
from jaxreflect.kernels.sde.folding import Absorption, first_crossing, is_clear
from jaxreflect.tracing.functions import Captured, Constant

_MOST_WALLS = 6
"""That one step is followed through. Any later wall reflects it."""

_SECOND_LOOK = 0.82
"""How far along the wall to look again, as a share of the step's part along it.

A Brownian path touches the wall at many points near its crossing. With one look, the edge of an
absorbing patch acts as if it lay 0.4 of a step's deviation further in. This share cancels that for
normal increments. It was fitted to the harmonic function Re √z, whose wall changes kind at 0.
"""

_SAME_WALL = 0.9
"""The cosine between two normals, above which no corner lies between them."""


class Exit(NamedTuple):
    """Where a step ends on the wall.

    Attributes:
        found: Whether it does.
        share: How much of the step comes before, or 1.
        point: On the wall, and not wrapped.
        absorbs: Whether the wall is absorbing there, and not a stiff Robin wall.
        back: From `point` to the crossing, if only the boundary correction makes the wall absorb.
    """

    found: Array
    share: Array
    point: Array
    absorbs: Array
    back: Array


class Absorber(NamedTuple):
    """The walls that take a path's weight.

    Attributes:
        region: Is positive where the wall absorbs.
        stiffness: Gives -γ at a point of the wall, if that may be large.
        has_edges: Whether either may jump along the wall.
        collect: Gives what a unit of weight yields at an exit. Without it, chance decides whether
            the whole path is absorbed.
    """

    region: Captured | None
    stiffness: Callable[[Array], Array] | None = None
    has_edges: bool = False
    collect: Callable[[Exit], Tree] | None = None


def absorbs(region: Captured | None, geometry: Geometry, wall: Contact, length: Array) -> Array:
    """Tell whether a point of the wall absorbs. `length` is about that of a step.

    A test such as `norm(z) <= radius` turns on rounding at the wall itself, so the region is read
    just beyond it. An equality is true on the wall alone, and counts too.
    """
    if region is None or isinstance(region, Constant):
        return jnp.array(region is not None)
    z, normal, length = jax.lax.stop_gradient((wall.point, wall.normal, length))
    margin = 1e-3 * length
    if not geometry.convex:  # stay in the near half of a thin wall
        margin *= ~jax.lax.stop_gradient(geometry).inside(z - 3 * margin * normal)
    nudge = (16 * rounding() * (jnp.sum(jnp.abs(z * normal)) + length) + margin) * normal
    beyond, on, within = (region(geometry.wrap(p)) > 0 for p in (z - nudge, z, z + nudge))
    return beyond | (on & ~within)


class _Leg(NamedTuple):
    """What is left of a step, after the walls that have reflected it so far."""

    start: Array
    end: Array
    done: Array
    misses: Array
    going: Array
    exit: Exit


class _Follower(NamedTuple):
    geometry: Geometry
    direction: Direction | None
    absorber: Absorber

    def _kind(self, wall: Contact, length: Array) -> tuple[Array, Array]:
        """Return whether the wall absorbs, and else its stiffness."""
        region, stiffness = self.absorber[:2]
        return (
            absorbs(region, self.geometry, wall, length),
            jnp.zeros(()) if stiffness is None else stiffness(self.geometry.wrap(wall.point)),
        )

    def _look_again(self, wall: Contact, slide: Array, length: Array) -> tuple[Contact, Array]:
        """Return a point further along the wall, and whether it is of the same smooth piece."""
        geometry, (z, normal, _), slide = jax.lax.stop_gradient((self.geometry, wall, slide))
        other = geometry.gauge(z + _SECOND_LOOK * slide + 1e-2 * length * normal)
        near = jnp.abs(other.depth) < 0.5 * length
        return other, near & (jnp.sum(other.normal * normal) > _SAME_WALL)

    def _in_sight(self, wall: Contact, other: Contact, length: Array) -> Array:
        """Tell whether no other wall, such as a thin partition, stands between two points."""
        geometry, wall, other, length = jax.lax.stop_gradient((self.geometry, wall, other, length))
        x, y = (side.point + 1e-2 * length * side.normal for side in (wall, other))
        share, _, naming = first_crossing(geometry, x, y, jnp.zeros(()))
        met = geometry.wall(naming)(x + jnp.minimum(share, 1) * (y - x))
        return (share > 1) | (jnp.sum(met.normal * wall.normal) > _SAME_WALL)

    def _to_next_wall(self, leg: _Leg) -> _Leg:
        x, y = leg.start, leg.end
        share, before, naming = first_crossing(self.geometry, x, y, leg.misses)
        crossed, share, length = share <= 1, jnp.minimum(share, 1), norm(y - x)
        piece = self.geometry.wall(naming)
        wall = piece(x + share * (y - x))
        normal = wall.normal
        heading = normal if self.direction is None else self.direction(wall.point, normal)
        cosine = jnp.maximum(jnp.sum(heading * normal), 1e-6)
        depth, rate = jnp.sum((wall.point - y) * normal) / cosine, jnp.sum((x - y) * normal)
        met = crossed & (depth > 0)
        # The search has no derivative, but the wall's own equation has.
        slip = (wall.depth - jax.lax.stop_gradient(wall.depth)) / jnp.where(rate > 0, rate, 1)
        slide = y - x + rate / cosine * heading
        share, point = share - slip, wall.point - slip * slide

        absorbing, stiffness = self._kind(wall, length)
        stops = absorbing | (stiffness * depth > 1)
        if self.absorber.stiffness is not None:
            lag = jnp.where(absorbing, 0, 1 / jnp.where(stops & ~absorbing, stiffness * depth, 1))
            point = piece(point + lag * (y + depth * heading - point)).point
        crossing = point
        if self.absorber.has_edges:
            other, same = self._look_again(wall, slide / jnp.maximum(1 - leg.done, 1e-3), length)
            there = self._kind(other, length)
            turns = same & ~stops & (there[0] | (there[1] > 10 * stiffness + 1 / depth))
            if not self.geometry.convex:
                turns = if_needed(turns, lambda _: self._in_sight(wall, other, length), turns)
            point, (absorbing, stiffness) = select(
                turns, (other.point, there), (point, (absorbing, stiffness))
            )
            stops |= turns
        found = met & stops
        lag = jnp.where(absorbing, 0, 1 / jnp.where(found & ~absorbing, stiffness * depth, 1))
        total = leg.done + (1 - leg.done) * (share + (1 - share) * lag)

        push = 4 * rounding() * (jnp.sum(jnp.abs(y * normal)) + length)
        mirrored = before + push * normal, y + 2 * depth * heading, 1 - (1 - leg.done) * (1 - share)
        start, end, done = select(met, mirrored, leg[:3])
        going = crossed & ~found & (met | (leg.misses < 3))
        return _Leg(
            start,
            end,
            done,
            jnp.where(met, 0, leg.misses + 1),
            going & ~(met & is_clear(self.geometry, start, end)),
            select(found, Exit(found, total, point, absorbing, crossing - point), leg.exit),
        )

    def follow(self, x: Array, y: Array, doubtful: Array) -> Exit:
        """Follow a step through the walls that reflect it, up to one that stops it."""
        zero, no = jnp.zeros(()), jnp.array(False)
        leg = _Leg(x, y, zero, zero, doubtful, Exit(no, jnp.ones(()), x, no, jnp.zeros_like(x)))
        # A bounded loop, since `while_loop` has no reverse derivative.
        last: _Leg = jax.lax.fori_loop(
            0, _MOST_WALLS, lambda _, leg: if_needed(leg.going, self._to_next_wall, leg), leg
        )
        return last.exit


def absorb(
    absorber: Absorber,
    geometry: Geometry,
    direction: Direction | None,
    x: Array,
    ends: tuple[Array, Array],
    uniform: Array | None,
    active: Array | bool,
) -> Absorption:
    """Return how much of a path the walls take, in a step to the first of two opposite `ends`.

    `uniform` is a variate on (0, 1), and is needed unless the absorber collects weights.
    """
    follower, collect = _Follower(geometry, direction, absorber), absorber.collect

    def settle(given: Tree) -> Tree:
        ends, doubts, _ = given
        both = jax.lax.map(
            lambda side: follower.follow(x, *side), (jnp.stack(ends), jnp.stack(doubts))
        )
        ahead, behind = (Exit(*(field[i] for field in both)) for i in range(2))
        total = ahead.share + behind.share
        turn = jnp.maximum(ahead.share - behind.share, 0) / jnp.where(total > 0, total, 1)
        turn = turn if uniform is None else jnp.asarray(uniform < turn, turn.dtype)
        chances = jnp.where(ahead.found, 1 - turn, 0), turn

        def mean(of: Callable[[Exit], Tree]) -> Tree:
            def weigh(a: Array, b: Array) -> Array:
                return jnp.where(ahead.found, chances[0] * a, 0) + jnp.where(turn > 0, turn * b, 0)

            return jax.tree.map(weigh, of(ahead), of(behind))

        early = mean(lambda exit: 1 - exit.share**2)
        gains = mean(collect or (lambda exit: exit.point))
        return ends, doubts, Absorption(jnp.where(ahead.found, 1, turn), early, gains)

    zero, no = jnp.zeros(()), jnp.array(False)
    shapes = x if collect is None else jax.eval_shape(collect, Exit(no, zero, x, no, x))
    nothing = Absorption(zero, zero, jax.tree.map(lambda s: jnp.zeros(s.shape), shapes))
    finite = jnp.isfinite(ends[0]).all() & active
    doubts = tuple(finite & ~is_clear(geometry, x, end) for end in ends)
    taken: Absorption = sparsely(doubts[0] | doubts[1], settle, (ends, doubts, nothing))[2]
    return taken
