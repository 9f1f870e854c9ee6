"""Mirroring a trial point until it is inside, and on the same side of every wall as its start.

In a convex set a step that ends inside has met no wall, so the end alone is mirrored.
Elsewhere the step is followed as a segment, and mirrored in each wall that it crosses.

A mirror in one wall jumps where the next wall takes over, and a derivative would miss the jump.
So a walk that is differentiated asks for a `continuous` mirror, which is in all the walls of an
edge at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import if_needed, norm, select, sparsely
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Contact, Geometry, along
from jaxreflect.domains.search.walls import Direction, meet
from jaxreflect.domains.segments import beside
from jaxreflect.kernels.sde.projection import project

Visit = Callable[[Tree, Contact, Array], Tree]
"""Folds one contact, and the direction of reflection there, into a running value."""


class Absorption(NamedTuple):
    """What absorbing walls took of a path in one step.

    Attributes:
        chance: The share of its weight. Without weights it is 0 or 1.
        early: The share of the step's time that was not spent, on average.
        gains: The mean of what the exits yield, times `chance`. Without weights, the exit point.
    """

    chance: Array
    early: Array
    gains: Tree


class Reflection(NamedTuple):
    """What happened at the wall in one step.

    Attributes:
        local_time: Twice the depth, summed over the step's contacts.
        failed: The step needed too many mirrors, so its contacts were dropped. The chain stays
            put, except in a ball or a box, where it lands as all the mirrors would have it.
        nonfinite: The trial point was NaN or infinite, so the step was not taken.
        visits: What `visit` made of the contacts.
        turns: By how many periods each coordinate was wrapped, or `None` if none is periodic.
        absorbed: What absorbing walls took, or `None` if there are none.
    """

    local_time: Array
    failed: Array
    nonfinite: Array
    visits: Tree = None
    turns: Array | None = None
    absorbed: Absorption | None = None


def outcome(local_time: Array, visits: Tree) -> Reflection:
    """Unpack a local time that is infinite if the step failed, and NaN if it was not finite."""
    finite, sound = local_time <= jnp.inf, local_time < jnp.inf
    return Reflection(jnp.where(sound, local_time, 0), finite & ~sound, ~finite, visits)


def is_clear(geometry: Geometry, x: Array, y: Array) -> Array:
    """Tell cheaply that a step meets no wall, or else say `False`."""
    if geometry.convex:
        return geometry.inside(y)
    geometry, x, y = jax.lax.stop_gradient((geometry, x, y))
    return geometry.is_clear(x, y)


def first_crossing(geometry: Geometry, x: Array, y: Array, misses: Array) -> tuple[Array, ...]:
    """Return the share of a step before a wall, a point short of it, and a point that names it.

    In a corner, a point before the crossing may be closer to another wall. After such `misses`,
    try one that is closer to the crossing, and then two past it.
    """
    geometry, x, y = jax.lax.stop_gradient((geometry, x, y))
    share = geometry.crossing(x, y)
    offset = jnp.where(misses < 2, -1, 1) * jnp.where((misses == 1) | (misses == 2), 2.0**-6, 1)
    return share, beside(x, y, share), beside(x, y, share, offset)


class _Step(NamedTuple):
    """A step in the course of its mirrors.

    Attributes:
        reached: How far the step has been followed, or `None` if only its end is mirrored.
        unsettled: Whether it may need another mirror.
        misses: How many times in a row the wall that was named was not the one crossed.
        untried: Whether the end came from closest walls, and may be out of sight of the start.
    """

    reached: Array | None
    end: Array
    unsettled: Array
    mirrors: Array
    local_time: Array
    visits: Tree
    misses: Array
    untried: Array


class _Folder(NamedTuple):
    """The ways to mirror a step once, and their repetition."""

    geometry: Geometry
    direction: Direction | None
    visit: Visit | None
    continuous: bool

    def _mirrored(self, step: _Step, contact: Contact, heading: Array, push: Array) -> _Step:
        contact = contact._replace(depth=jnp.maximum(contact.depth, 0))
        return step._replace(
            end=step.end + (2 * contact.depth + jax.lax.stop_gradient(push)) * heading,
            mirrors=step.mirrors + 1,
            local_time=step.local_time + 2 * contact.depth,
            visits=step.visits if self.visit is None else self.visit(step.visits, contact, heading),
        )

    def _closest_wall(self, x: Array) -> tuple[Contact, Array]:
        geometry = self.geometry
        if self.direction is None:
            contact = geometry.contact(x)
            return contact, contact.normal
        return meet(geometry.wall(x), x, self.direction, 2 if geometry.flat else 3)

    def in_closest_wall(self, step: _Step) -> _Step:
        """Mirror an end that is outside."""
        contact, heading = self._closest_wall(step.end)
        # A point outside by mere rounding needs a push that rounding does not swallow.
        push = step.mirrors * rounding() * jnp.sum(jnp.abs(step.end * heading))
        step = self._mirrored(step, contact, heading, push)
        return step._replace(unsettled=~self.geometry.inside(step.end))

    def in_closest_point(self, step: _Step) -> _Step:
        """Mirror an end that is outside in its projection, with a contact for each wall there."""
        geometry, visit = self.geometry, self.visit
        walls = project(geometry, step.end, *self._closest_wall(step.end), self.direction)
        shares, visits = walls[0].depth, step.visits
        if visit is not None:

            def touch(visits: Tree, wall: tuple[Contact, Array]) -> tuple[Tree, None]:
                return select(wall[0].depth > 0, visit(visits, *wall), visits), None

            visits, _ = jax.lax.scan(touch, visits, walls)
        end = step.end + 2 * jnp.sum(shares[:, None] * walls[1], axis=0)
        return step._replace(
            end=end,
            unsettled=~geometry.inside(end),
            mirrors=step.mirrors + 1,
            local_time=step.local_time + 2 * shares.sum(),
            visits=visits,
        )

    def in_first_wall(self, step: _Step) -> _Step:
        """Follow the step to any first crossing, and mirror the end in the tangent plane."""
        assert step.reached is not None
        fixed, x, y = jax.lax.stop_gradient((self.geometry, step.reached, step.end))
        turn = step.misses
        share, before, naming = first_crossing(fixed, x, y, turn)
        foot = self.geometry.wall(naming)(naming)

        def plane(z: Array) -> Contact:
            return along(z, foot.normal, jnp.sum((foot.point - z) * foot.normal))

        if self.direction is None:
            contact, heading = plane(step.end), foot.normal
        else:
            contact, heading = meet(plane, step.end, self.direction, 2)
        push = (step.mirrors + 1) * rounding() * (jnp.sum(jnp.abs(y * foot.normal)) + norm(y - x))
        new = self._mirrored(step, contact, heading, push)
        on_wall = (turn == 0) & (foot.depth > -push)
        reached = jax.lax.stop_gradient(before + on_wall * push * foot.normal)
        new = new._replace(
            reached=reached,
            unsettled=~is_clear(fixed, reached, new.end),
            misses=jnp.where((contact.depth <= 0) & (turn < 3), turn + 1, 0),
        )
        arrived = (share > 1) & fixed.inside(y)
        return select(arrived, step._replace(unsettled=jnp.array(False)), new)

    def finish(self, mirror: Callable[[_Step], _Step], step: _Step, rare: bool = True) -> _Step:
        """Mirror until the step is settled: a few times, or if even `rare` cases count, many."""

        def repeat(update: Callable[[_Step], _Step], times: int) -> Callable[[_Step], _Step]:
            # A bounded loop, since `while_loop` has no reverse derivative.
            return lambda step: jax.lax.fori_loop(
                0, times, lambda _, s: if_needed(s.unsettled, update, s), step
            )

        more = repeat(mirror, 4)
        more = repeat(more, 8 + self.geometry.dim // 2) if rare else more
        return if_needed(step.unsettled, jax.checkpoint(more), step)

    def settle(self, start: Array | None, first: _Step) -> _Step:
        """Mirror a step from `start`, or a lone point. `unsettled` tells that it is finite."""
        geometry, finite = self.geometry, first.unsettled
        mirror = self.in_closest_point if self.continuous else self.in_closest_wall
        if start is None or geometry.convex:
            step = mirror(first)
            going = step.unsettled & finite & ~geometry.inside(first.end)
            return self.finish(self.in_closest_wall, step._replace(unsettled=going))
        doubtful = finite & ~is_clear(geometry, start, first.end)
        if geometry.flat and not self.continuous:
            step = self.in_first_wall(first._replace(reached=start))
            step = step._replace(unsettled=step.unsettled & doubtful)
            return self.finish(self.in_first_wall, step)
        # A curved wall's tangent plane would leave an error of order 1/2. So it serves only the
        # few steps that their closest walls send out of sight of their start.
        outside = finite & ~geometry.inside(first.end)
        step = select(outside, mirror(first), first._replace(unsettled=outside))
        step = self.finish(self.in_closest_wall, step, rare=False)
        doubtful &= ~is_clear(geometry, start, step.end)

        def follow(step: _Step) -> _Step:
            new = self.in_first_wall(step)._replace(untried=jnp.array(False))
            astray = step.untried & (new.mirrors > step.mirrors)
            return select(astray, first._replace(reached=start), new)

        return self.finish(
            follow, step._replace(reached=start, unsettled=doubtful, untried=outside)
        )


def fold(
    geometry: Geometry,
    start: Array,
    trial: Array,
    direction: Direction | None = None,
    visit: Visit | None = None,
    visits: Tree = None,
    *,
    segment: bool = True,
    active: Array | bool = True,
    continuous: bool = False,
) -> tuple[Array, Reflection]:
    """Mirror `trial` into the set. If that fails, return `start` and say so.

    Unless it is the end of a `segment` from `start`, the trial is just a point outside. A chain
    that is not `active` has `start` for its trial, and asks for no search.
    """
    simple = direction is None and (visit is None or geometry.smooth)
    if simple and (closed := geometry.fold(trial)) is not None:
        x, contact = closed
        # A wild step, as from a singular drift, would swamp the local time. It is counted and its
        # contacts are dropped, but the chain moves: from its old point it would only fail again.
        if visit is not None:
            touched = (contact.depth > 0) & (contact.depth < jnp.inf)
            visits = select(touched, visit(visits, contact, contact.normal), visits)
        return jnp.where(contact.depth <= jnp.inf, x, start), outcome(2 * contact.depth, visits)

    def settle(tried: Tree) -> Tree:
        trial, _, visits = tried
        finite, zero = jnp.isfinite(trial).all(), jnp.zeros(())
        step = _Folder(geometry, direction, visit, continuous).settle(
            start if segment else None,
            _Step(None, trial, finite, zero, zero, visits, zero, jnp.array(False)),
        )
        local_time = jnp.where(finite, jnp.where(step.unsettled, jnp.inf, step.local_time), jnp.nan)
        return step.end, local_time, select(local_time < jnp.inf, step.visits, visits)

    clear = is_clear(geometry, start, trial) if segment else geometry.inside(trial)
    flagged = ~(jnp.isfinite(trial).all() & clear) & active
    x, local_time, visits = sparsely(flagged, settle, (trial, jnp.zeros(()), visits))
    return jnp.where(local_time < jnp.inf, x, start), outcome(local_time, visits)
