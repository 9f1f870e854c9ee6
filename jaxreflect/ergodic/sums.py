"""What the averages add up along a path, and how the sums become estimates."""

import jax
import jax.numpy as jnp

from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Contact
from jaxreflect.estimate import ratio
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.folding import Reflection, Visit
from jaxreflect.paths.walks import Moment, Observer
from jaxreflect.tracing.functions import Function


@pytree
class Sums(Observer):
    """Adds up observables, from the time `burn_in` on.

    Attributes:
        interior: φ, or `None`.
        boundary: ψ, or `None`.
        burn_in: A time on the grid, or `None` to add up from the start.
        across: α, if it is one constant. Surface weights are then a multiple of local time.
        ensemble: Whether φ is taken at the stops alone.
    """

    interior: Function | None
    boundary: Function | None
    burn_in: Array | None
    across: Array | None
    ensemble: bool = static()

    def visitor(self, sde: ReflectedSDE, now: Moment) -> tuple[Visit | None, Tree]:
        if self.boundary is None and self.across is not None:
            return None, {}

        def terms(contact: Contact, heading: Array) -> dict[str, Tree]:
            values = None if self.boundary is None else self.boundary(contact.point)
            sums = {"local_psi": jax.tree.map(lambda v: 2 * contact.depth * v, values)}
            if self.across is None:
                weight = sde._surface_weight(now.early, contact, heading)
                sums |= {
                    "surface": weight,
                    "surface_psi": jax.tree.map(lambda v: weight * v, values),
                }
            return sums

        def visit(sums: Tree, contact: Contact, heading: Array) -> Tree:
            return jax.tree.map(jnp.add, sums, terms(contact, heading))

        psi = self.boundary and jax.tree.map(lambda s: jnp.zeros(s.shape), self.boundary.result)
        surface: dict[str, Tree] = {"surface": jnp.zeros(()), "surface_psi": psi}
        return visit, {"local_psi": psi} | (surface if self.across is None else {})

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> tuple[Tree, Tree]:
        sums = wall.visits | {"local": wall.local_time}
        if self.interior is not None and not self.ensemble:
            sums["interior"] = jax.tree.map(lambda v: now.h * v, self.interior(x))
        if self.burn_in is None:
            return memory, sums
        counting = now.before > self.burn_in - 0.5 * now.h
        return memory, jax.tree.map(lambda v: jnp.where(counting, v, 0), sums)

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        sums = {"interior": None, "local_psi": None} | totals
        if self.across is not None:
            scaled = jax.tree.map(lambda v: v / self.across, (sums["local"], sums["local_psi"]))
            sums["surface"], sums["surface_psi"] = scaled
        if not self.ensemble:
            return sums
        touched = sums["local"] > 0

        def mean(name: str) -> Tree:
            return jax.tree.map(
                lambda v: v / jnp.where(touched, sums[name], 1), sums[f"{name}_psi"]
            )

        own = {"surface_ratio": mean("surface"), "local_ratio": mean("local")}
        final = self.interior and self.interior(x)
        return sums | own | {"interior": final, "touched": touched.astype(x.dtype)}


def report(sums: dict[str, Tree], duration: Array, *, ensemble: bool) -> dict[str, Tree]:
    """Turn replicates of the sums over a duration into replicates of the averages.

    Where no path touched the surface, its averages are NaN and not zero.
    """

    def rate(tree: Tree) -> Tree:
        return jax.tree.map(lambda v: v / duration, tree)

    one_or_nan = ratio(sums["local"], sums["local"]).mean()
    surface = {
        "boundary": ratio(sums["surface_psi"], sums["surface"]),
        "kappa": rate(sums["surface"]),
        "boundary_integral": rate(sums["surface_psi"]),
        "local_time_mean": ratio(sums["local_psi"], sums["local"]),
        "local_time_rate": rate(sums["local"]),
        "local_time_integral": rate(sums["local_psi"]),
        "boundary_mean_of_ratios": None,
        "local_time_mean_of_ratios": None,
    }
    if ensemble:
        surface["boundary_mean_of_ratios"] = ratio(sums["surface_ratio"], sums["touched"])
        surface["local_time_mean_of_ratios"] = ratio(sums["local_ratio"], sums["touched"])
    interior = sums["interior"] if ensemble else rate(sums["interior"])
    return {"interior": interior} | jax.tree.map(lambda v: v * one_or_nan, surface)
