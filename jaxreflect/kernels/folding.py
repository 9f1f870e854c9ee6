"""Mirroring a trial point until it is inside."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreflect.core.host import Array, Tree, rounding
from jaxreflect.core.numerics import if_needed, select, sparsely
from jaxreflect.domains.domain import Contact, Domain
from jaxreflect.domains.search.walls import Direction, bisect, meet, perpendicular

Visit = Callable[[Tree, Contact, Array], Tree]
"""Folds one contact, and the direction of reflection there, into a running value."""


class Reflection(NamedTuple):
    """What happened at the wall in one step.

    Attributes:
        local_time: Twice the depth, summed over the step's contacts.
        failed: The step needed too many mirrors, so its contacts were dropped. The chain stays
            put, except in a ball or a box, where it lands as all the mirrors would have it.
        nonfinite: The trial point was NaN or infinite, so the step was not taken.
        visits: What `visit` made of the contacts.
    """

    local_time: Array
    failed: Array
    nonfinite: Array
    visits: Tree = None


def _reflection(local_time: Array, visits: Tree) -> Reflection:
    """Unpack a local time that is infinite if the step failed, and NaN if it was not finite."""
    finite, sound = local_time <= jnp.inf, local_time < jnp.inf
    return Reflection(jnp.where(sound, local_time, 0), finite & ~sound, ~finite, visits)


def _touch(
    domain: Domain, start: Array, x: Array, direction: Direction | None
) -> tuple[Contact, Array]:
    """Return where `x` is mirrored, and along which direction."""
    rounds = 2 if domain._flat else 3
    if direction is None:
        contact = domain._contact(x)
        nearest = contact, contact.normal
    else:
        nearest = meet(domain._wall(x), x, direction, rounds)
    if not domain._notched:
        return nearest
    # A cut-out's closest face may lie outside the rest of the domain. Take the one crossed.
    beyond = start + bisect(domain, start, x, 10)[1] * (x - start)
    crossed = meet(domain._wall(beyond), x, direction or perpendicular, rounds)
    return select(crossed[0].depth > 0, crossed, nearest)


def fold_once(
    domain: Domain, trial: Array, visit: Visit | None = None, visits: Tree = None
) -> tuple[Array, Reflection]:
    """Do what `fold` does along the normal if one mirror is enough. Otherwise the point is NaN."""

    def outcome(x: Array, contact: Contact) -> Tree:
        seen = visits if visit is None else visit(visits, contact, contact.normal)
        return x, 2 * contact.depth, select(contact.depth > 0, seen, visits)

    def mirror(tried: Tree) -> Tree:
        contact = domain._contact(tried[0])
        contact = contact._replace(depth=jnp.maximum(contact.depth, 0))
        x = tried[0] + 2 * contact.depth * contact.normal
        return outcome(jnp.where(domain._inside(x), x, jnp.nan), contact)

    if (closed := domain._fold(trial, once=True)) is not None:
        x, local_time, seen = outcome(*closed)
    else:
        x, local_time, seen = sparsely(~domain._inside(trial), mirror, (trial, 0.0, visits))
    return x, Reflection(local_time, jnp.array(False), jnp.array(False), seen)


def fold(
    domain: Domain,
    start: Array,
    trial: Array,
    direction: Direction | None = None,
    visit: Visit | None = None,
    visits: Tree = None,
) -> tuple[Array, Reflection]:
    """Mirror `trial` into the domain. If that fails, return `start` and say so."""
    simple = direction is None and (visit is None or domain._smooth)
    if simple and (closed := domain._fold(trial)) is not None:
        x, contact = closed
        # A wild step, as from a singular drift, would swamp the local time. It is counted and its
        # contacts are dropped, but the chain moves: from its old point it would only fail again.
        if visit is not None:
            touched = (contact.depth > 0) & (contact.depth < jnp.inf)
            visits = select(touched, visit(visits, contact, contact.normal), visits)
        return jnp.where(contact.depth <= jnp.inf, x, start), _reflection(2 * contact.depth, visits)

    def mirror(state: Tree) -> Tree:
        x, _, count, local_time, visits = state
        contact, heading = _touch(domain, start, x, direction)
        contact = contact._replace(depth=jnp.maximum(contact.depth, 0))
        # A point outside by mere rounding needs a push that rounding does not swallow.
        push = jax.lax.stop_gradient(count * rounding() * jnp.sum(jnp.abs(x * heading)))
        x = x + (2 * contact.depth + push) * heading
        visits = visits if visit is None else visit(visits, contact, heading)
        return x, ~domain._inside(x), count + 1, local_time + 2 * contact.depth, visits

    def repeat(update: Callable[[Tree], Tree], times: int) -> Callable[[Tree], Tree]:
        # A bounded loop, since `while_loop` has no reverse derivative.
        return lambda state: jax.lax.fori_loop(
            0, times, lambda _, s: if_needed(s[1], update, s), state
        )

    def settle(tried: Tree) -> Tree:
        trial, _, visits = tried
        finite, zero = jnp.isfinite(trial).all(), jnp.zeros(())
        x, outside, *others = mirror((trial, True, zero, zero, visits))
        state = (x, outside & finite & ~domain._inside(trial), *others)
        more = jax.checkpoint(repeat(repeat(mirror, 4), 8 + domain.dim // 2))
        x, failed, _, local_time, folded = if_needed(state[1], more, state)
        local_time = jnp.where(finite, jnp.where(failed, jnp.inf, local_time), jnp.nan)
        return x, local_time, select(local_time < jnp.inf, folded, visits)

    flagged = ~(jnp.isfinite(trial).all() & domain._inside(trial))
    x, local_time, visits = sparsely(flagged, settle, (trial, jnp.zeros(()), visits))
    return jnp.where(local_time < jnp.inf, x, start), _reflection(local_time, visits)
