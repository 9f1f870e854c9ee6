"""The Feynman–Kac weights Y and Z along the mirror walk."""

import functools

import jax
import jax.numpy as jnp

from jaxreflect.core.host import is_traced
from jaxreflect.core.numerics import select
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, Scalar, Tree
from jaxreflect.domains.geometry import Contact
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.exits import Absorber, Exit
from jaxreflect.kernels.sde.folding import Reflection, Visit
from jaxreflect.kernels.sde.unwrapping import honouring
from jaxreflect.paths.absorbing import check_region
from jaxreflect.paths.walks import Moment, Observer
from jaxreflect.tracing.functions import (
    Captured,
    Constant,
    Function,
    coefficient,
    may_jump,
    reads_point,
)
from jaxreflect.tracing.pairs import Pair, has_pairs

Term = Captured | None

ON_THE_WALL = ("robin", "flux", "dirichlet")


def terms(dim: int, timed: bool, **given: object) -> dict[str, Term]:
    """Capture scalar coefficients. One that is absent or zero becomes `None`, and costs nothing."""

    def capture(name: str, value: object) -> Term:
        if value is None:
            return None
        term = honouring(coefficient, value, name, dim, [()], timed=timed, pairs=True)
        zero = isinstance(term, Constant) and not is_traced(term) and term.value == 0
        return None if zero else term

    return {name: capture(name, value) for name, value in given.items()}


def is_complex(*given: Term) -> bool:
    """Tell whether any of some coefficients is."""
    return has_pairs([term.result for term in given if term is not None])


def _zero(*given: Term) -> Tree:
    """Return a zero of the kind that products of some coefficients have."""
    return Pair(jnp.zeros(()), jnp.zeros(())) if is_complex(*given) else jnp.zeros(())


@pytree
class FeynmanKac(Observer):
    """Carries the weight Y as its memory, and tallies Z. The solution is the mean of φY + Z.

    A complex number is a `Pair`.

    Attributes:
        terminal: φ, of a point.
        source: g.
        potential: c.
        robin: γ.
        flux: ψ.
        dirichlet: The solution where the wall absorbs.
        region: Is positive there. It is of a point.
        stiff: Whether γ is too large for the paper's weights. `None` if it is known not to be.
        timed: Whether the others take time first.
    """

    terminal: Term = None
    source: Term = None
    potential: Term = None
    robin: Term = None
    flux: Term = None
    dirichlet: Term = None
    region: Term = None
    stiff: Array | None = None
    timed: bool = static(default=False)

    @staticmethod
    def of(
        dim: int, timed: bool, terminal: Term, absorbing: object, **given: object
    ) -> "FeynmanKac":
        """Check and capture a user's coefficients."""
        mixed = [name for name in ("robin", "flux") if given[name] is not None]
        if given["dirichlet"] is not None and absorbing is None and not mixed:
            absorbing = True
        region, found = check_region(absorbing, dim), terms(dim, timed, **given)
        if given["dirichlet"] is not None and region is None:
            raise ValueError(
                "dirichlet was given, but no wall absorbs; pass absorbing, a function that is true "
                "at the points of the wall where dirichlet holds"
            )
        if isinstance(region, Constant) and (found["robin"] or found["flux"]):
            raise ValueError(
                f"absorbing is True, so no wall is left for {' and '.join(mixed)}; pass a function "
                "that is true on the absorbing part alone"
            )
        named: dict[str, Tree] = found
        return FeynmanKac(terminal, **named, region=region, timed=timed)

    @property
    def coefficients(self) -> dict[str, Term]:
        names = ("terminal", "source", "potential", "robin", "flux", "dirichlet")
        return {name: getattr(self, name) for name in names}

    def at(self, term: Term, t: Scalar, x: Array) -> Tree:
        """Evaluate a coefficient."""
        return 0.0 if term is None else term(jnp.asarray(t), x) if self.timed else term(x)

    def first_weight(self, one: Array) -> Tree:
        """Return Y at the start."""
        return Pair(one, 0 * one) if is_complex(self.potential, self.robin) else one

    def contact_terms(self, now: Moment, contact: Contact, signed: bool = False) -> Tree:
        """Return a contact's relative change of Y, its term for Z, and whether it was too deep.

        The paper's factor of Y is the start of the series of (1 + rγ) / (1 - rγ), which serves for
        any γ < 0. Unless it may be `signed`, that stops at zero, where the path is absorbed.
        """
        loss = contact.depth * self.at(self.robin, now.late, contact.point)
        inflow = 2 * contact.depth * self.at(self.flux, now.late, contact.point)
        scale, coarse = 1 + loss, (abs(loss) > 1 if isinstance(loss, Pair) else loss < -1)
        if self.stiff is not None:
            divisor = 1 - jnp.minimum(loss, 0)
            divisor = divisor if signed else jnp.maximum(divisor, -2 * loss)
            scale = jnp.where(self.stiff & (loss < 0), 1 / divisor, scale)
            coarse &= ~jnp.asarray(self.stiff)
        return 2 * loss * scale, -inflow * scale, coarse

    def folder(self, contact_terms: Tree) -> tuple[Visit, Tree]:
        """Fold the contacts into the change of Y, and the term for Z, both per unit of Y."""

        def visit(so_far: Tree, contact: Contact, heading: Array) -> Tree:
            (growth, gain, coarse), (change, more, deep) = so_far, contact_terms(contact)
            return growth + (1 + growth) * change, gain + (1 + growth) * more, coarse | deep

        gain = _zero(self.robin, self.flux, self.dirichlet)
        return visit, (_zero(self.robin), gain, jnp.array(False))

    def visitor(self, sde: ReflectedSDE, now: Moment) -> tuple[Visit | None, Tree]:
        if self.robin is None and self.flux is None:
            return None, (0.0, 0.0, False)
        return self.folder(lambda contact: self.contact_terms(now, contact))

    def absorber(self, sde: ReflectedSDE, now: Moment | None) -> Absorber | None:
        if self.region is None and self.stiff is None:
            return None

        def stiffness(z: Array) -> Array:
            assert now is not None and self.stiff is not None
            return jnp.where(self.stiff, jnp.maximum(-self.at(self.robin, now.late, z), 0), 0)

        def value(exit: Exit, z: Array) -> Tree:
            assert now is not None
            t, zero = now.before + exit.share**2 * (now.after - now.before), _zero(*data)
            held = zero + self.at(self.dirichlet, t, z)
            if self.stiff is None:
                return held
            robin = self.at(self.robin, now.late, z)
            ambient = self.at(self.flux, now.late, z) * (1 / jnp.where(robin < 0, robin, -1))
            return select(exit.absorbs, held, zero + ambient)

        def collect(exit: Exit) -> Tree:
            at, z = functools.partial(value, exit), sde._wrap(exit.point)
            if not (edges and any(map(reads_point, data))):
                return at(z)
            # The data hold on the patch alone, so they are carried to the crossing by their slope.
            there, change = jax.jvp(at, (z,), (exit.back,))
            return there + jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), change)

        data = self.dirichlet, self.flux
        patchy = [self.region, self.robin if self.stiff is not None and may_jump(self.robin) else 0]
        edges = any(isinstance(term, Function) and term.size > 1 for term in patchy)
        return Absorber(self.region, None if self.stiff is None else stiffness, edges, collect)

    def stopped(self, memory: Tree) -> Array | None:
        if self.region is None and self.stiff is None:
            return None
        return jnp.stack([part == 0 for part in jax.tree.leaves(memory)]).all()

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> Tree:
        growth, gain, coarse = wall.visits
        if is_complex(self.potential):
            # A first-order factor would turn a phase into growth. Pulses switch on the grid.
            factor = (1 + growth) * (now.h * self.at(self.potential, now.middle, x)).exp()
            new = memory * factor
        else:
            growth += now.h * self.at(self.potential, now.early, x)
            coarse |= False if isinstance(growth, Pair) else growth < -1
            new = memory + memory * growth
        inner = now.h * self.at(self.source, now.early, x)
        if (absorbed := wall.absorbed) is None:
            integral = memory * (gain + inner)
        else:
            new, stopped = new * (1 - absorbed.chance), self.stopped(memory)
            assert stopped is not None
            gain = gain * (1 - absorbed.chance) + inner * (1 - absorbed.early) + absorbed.gains
            integral = jax.tree.map(lambda part: jnp.where(stopped, 0, part), memory * gain)
            coarse &= ~stopped
        tally = {"integral": integral, "local": wall.local_time}
        if self.potential is not None or self.robin is not None:
            tally["overshoots"] = coarse
        return new, tally

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        end = 0.0 if self.terminal is None else memory * self.terminal(x)
        counts = {"local": totals["local"], "overshoots": totals.get("overshoots", jnp.zeros(()))}
        return {"value": totals["integral"] + end, "weight": abs(memory)} | counts
