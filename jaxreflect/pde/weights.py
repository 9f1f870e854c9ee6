"""The Feynman–Kac weights Y and Z along the mirror walk."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreflect.core.functions import Coefficient, Constant, coefficient
from jaxreflect.core.host import Tree, is_traced
from jaxreflect.core.pytree import pytree, static
from jaxreflect.domains.geometry import Contact
from jaxreflect.kernels.folding import Reflection, Visit
from jaxreflect.kernels.sde import ReflectedSDE
from jaxreflect.paths.walks import Moment, Observer

Term = Coefficient | None


def terms(dim: int, timed: bool, **given: Any) -> dict[str, Term]:
    """Capture scalar coefficients. One that is absent or zero becomes `None`, and costs nothing."""

    def capture(name: str, value: Any) -> Term:
        term = None if value is None else coefficient(value, name, dim, [()], timed=timed)
        return (
            None if isinstance(term, Constant) and not is_traced(term) and term.value == 0 else term
        )

    return {name: capture(name, value) for name, value in given.items()}


@pytree
class FeynmanKac(Observer):
    """Carries the weight Y as its memory, and tallies Z. The solution is the mean of φY + Z.

    Attributes:
        terminal: φ, of a point.
        source: g.
        potential: c.
        robin: γ.
        flux: ψ.
        timed: Whether the last four take time first.
    """

    terminal: Term = None
    source: Term = None
    potential: Term = None
    robin: Term = None
    flux: Term = None
    timed: bool = static(default=False)

    def _at(self, term: Term, t: Array, x: Array) -> Array | float:
        return 0.0 if term is None else term(t, x) if self.timed else term(x)

    def visitor(self, sde: ReflectedSDE, now: Moment) -> tuple[Visit | None, Tree]:
        """Fold the contacts into the change of Y, and the term for Z, both per unit of Y."""
        if self.robin is None and self.flux is None:
            return None, (0.0, 0.0, False)

        def visit(so_far: Tree, contact: Contact, heading: Array) -> Tree:
            growth, gain, coarse = so_far
            loss = contact.depth * self._at(self.robin, now.after, contact.point)
            inflow = 2 * contact.depth * self._at(self.flux, now.after, contact.point) * (1 + loss)
            change = 2 * loss * (1 + loss)
            return (
                growth + (1 + growth) * change,
                gain - (1 + growth) * inflow,
                coarse | (loss < -1),
            )

        return visit, (jnp.zeros(()), jnp.zeros(()), jnp.array(False))

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> tuple[Tree, Tree]:
        growth, gain, coarse = wall.visits
        growth += now.h * self._at(self.potential, now.before, x)
        gain += now.h * self._at(self.source, now.before, x)
        tally = {"integral": memory * gain, "local": wall.local_time}
        if self.potential is not None or self.robin is not None:
            tally["overshoots"] = coarse | (growth < -1)
        return memory + memory * growth, tally

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        end = 0.0 if self.terminal is None else memory * self.terminal(x)
        counts = {"local": totals["local"], "overshoots": totals.get("overshoots", jnp.zeros(()))}
        return {"value": totals["integral"] + end, "weight": jnp.abs(memory)} | counts
