"""The list of a step's contacts with the wall, as the public step reports it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Contact
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.folding import Reflection, Visit
from jaxreflect.paths.result import Trace
from jaxreflect.paths.walks import Moment


class Contacts(NamedTuple):
    """Where one step touched the wall and how hard, in order, in `max_contacts` rows.

    An unused row has no local time. It holds the step's start, so that a function of the points is
    finite there. Contacts beyond the last row add their local time and weight to that row.

    Attributes:
        point: On the wall, of shape `(max_contacts, dim)`.
        normal: The inward unit normal there, of shape `(max_contacts, dim)`.
        direction: The unit direction of reflection there, of shape `(max_contacts, dim)`.
        local_time: Twice the depth, of shape `(max_contacts,)`.
        surface_weight: The same in terms of surface measure, of shape `(max_contacts,)`. Its sum
            over a long run, for each unit of time, tends to the surface integral of the density.
        number: How many contacts there were.
    """

    point: jax.Array
    normal: jax.Array
    direction: jax.Array
    local_time: jax.Array
    surface_weight: jax.Array
    number: jax.Array


def listing(sde: ReflectedSDE, t: Array, x: Array, rows: int) -> tuple[Visit, Contacts]:
    """Return the fold that lists the contacts of a step from `x`, and its first value."""
    places = np.arange(rows, dtype=np.int32)

    def visit(listed: Contacts, contact: Contact, heading: Array) -> Contacts:
        touched = contact.depth > 0
        own = touched & (places == listed.number)
        adds = touched & (places == jnp.minimum(listed.number, rows - 1))
        vectors = (contact.point, contact.normal, heading)
        weights = (2 * contact.depth, sde._surface_weight(t, contact, heading))
        return Contacts._make(
            [jnp.where(own[:, None], new, old) for new, old in zip(vectors, listed, strict=False)]
            + [old + jnp.where(adds, new, 0) for new, old in zip(weights, listed[3:], strict=False)]
            + [listed.number + touched]
        )

    start, nothing = jnp.broadcast_to(x, (rows, len(x))), jnp.zeros(rows)
    return visit, Contacts(start, 0 * start, 0 * start, nothing, nothing, jnp.zeros((), np.int32))


@pytree
class Listed(Trace):
    """A `Trace` whose tally is the list of contacts of a step from `start`."""

    start: Array
    rows: int = static()

    def visitor(self, sde: ReflectedSDE, now: Moment) -> tuple[Visit, Contacts]:
        return listing(sde, now.late, self.start, self.rows)

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> tuple[Tree, Tree]:
        return memory, wall.visits
