"""What is to be sampled, by which kernel, and in which coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import storage
from jaxreflect.core.functions import Function, capture
from jaxreflect.core.host import Array, compute, evaluate, namespace, show
from jaxreflect.core.pytree import pytree, static
from jaxreflect.domains.base import Domain, prepare
from jaxreflect.domains.boolean import Intersection
from jaxreflect.domains.box import Box
from jaxreflect.domains.charts import Chart, Identity
from jaxreflect.domains.facets import Facets
from jaxreflect.domains.starts import check_bounded, survey
from jaxreflect.domains.views import Pullback
from jaxreflect.errors import EmptyDomainError
from jaxreflect.kernels import bijector, billiard
from jaxreflect.kernels.hamiltonian import LogDensity

EXACT_METHODS = ("reflect", "billiard", "bijector")
_POINTS = 256
_IDENTIFYING = 32


class Posed(NamedTuple):
    """A checked density and domain.

    Attributes:
        logdensity: `None` for uniform.
        domain: As the user gave it.
        prepared: The same, presolved.
        points: Dispersed points where the density is positive.
    """

    logdensity: Function | None
    domain: Domain
    prepared: Domain
    points: Array


@jax.jit
def _probe(logdensity: Function | None, domain: Domain, points: Array) -> dict[str, Array]:
    values = jnp.zeros(len(points)) if logdensity is None else jax.vmap(logdensity)(points)
    return {"logdensity": values, "domain": jax.vmap(domain._gauge)(points).depth}


def pose(logdensity: Any, domain: Domain, init: Array = None) -> Posed:
    """Check a user's density and domain, and find points to start from."""
    prepared = prepare(domain)
    if logdensity is not None:
        logdensity = capture(logdensity, "logdensity", domain.dim, shapes=[()])
    given = None if init is None else init.reshape(-1, domain.dim)
    try:
        points = survey(prepared).points
    except EmptyDomainError:
        if given is None:
            raise
        points = given[np.arange(_POINTS) % len(given)]  # the user found what the search could not
    if logdensity is None:
        check_bounded(prepared, points)
        return Posed(None, domain, prepared, points)

    if given is not None and (found := evaluate(_probe, logdensity, prepared, given)) is not None:
        _refuse(found["logdensity"], ~np.isfinite(found["logdensity"]), given, "a point of init")
    values = compute(_probe, logdensity, prepared, points)["logdensity"]
    xp = namespace(values)
    good = xp.isfinite(values)
    if xp is np:
        hopeless = given is None and not good.any()
        _refuse(values, ~(values < np.inf) | hopeless, points, "which is inside the domain")
    order = xp.argsort(~good, stable=True)[xp.arange(len(points)) % xp.maximum(good.sum(), 1)]
    otherwise = np.nan if given is None else given[0]
    points = namespace(values, otherwise).where(good.any(), xp.asarray(points)[order], otherwise)
    return Posed(logdensity, domain, prepared, points)


def _refuse(values: Array, bad: Array, points: Array, where: str) -> None:
    if bad.any():
        raise ValueError(
            f"logdensity is {values[np.argmax(bad)]} at {show(points[np.argmax(bad)])}, {where}; "
            "make it finite there, or shrink the domain to where it is"
        )


def identify(posed: Posed, points: Array, **settings: Any) -> storage.Problem:
    """Describe a sampling problem at some points, by default its own."""
    points = posed.points[:_IDENTIFYING] if points is None else points
    values = compute(
        _probe, posed.logdensity, posed.prepared, np.resize(points, posed.points.shape)
    )
    return storage.describe(points, {k: v[: len(points)] for k, v in values.items()}, **settings)


@pytree
class Target:
    """A density in the coordinates that a kernel moves in.

    Attributes:
        logdensity: Of the user's points.
        chart: From the kernel's coordinates to the user's.
        walls: In the kernel's coordinates, or `None` if none are left.
        kernel: One of `EXACT_METHODS`.
    """

    logdensity: Function | None
    chart: Chart
    walls: Domain | None
    kernel: str = static()

    @property
    def density(self) -> LogDensity | None:
        """The log density of the kernel's coordinates, or `None` if it is constant."""
        if self.logdensity is None and self.kernel != "bijector":
            return None
        return bijector.pull_back(self.logdensity, self.chart)


def build(posed: Posed, kernel: str) -> Target:
    """Choose coordinates for a kernel."""
    if kernel == "bijector":
        return Target(posed.logdensity, *bijector.unconstrain(posed.domain), kernel)
    walls = posed.prepared
    if kernel == "billiard":
        walls = billiard.flat_walls(walls if isinstance(walls, Facets) else posed.domain)
    facets = Facets.within(walls)
    # A density may sit in a tiny part of a polytope, which the user's coordinates resolve best.
    rounds = facets is walls and posed.logdensity is None and facets.chart is not None  # type: ignore[union-attr]
    if facets is None or (facets.plane is None and not rounds):
        return Target(posed.logdensity, Identity(walls.dim), walls, kernel)
    chart = facets.coordinates()
    inner: Domain = facets.rounded or Facets.of(
        facets.rows @ chart.basis, facets.limits - facets.rows @ chart.origin
    )
    if isinstance(walls, Intersection):
        inner = Intersection(inner, Pullback(walls.right, chart))
    return Target(posed.logdensity, chart, inner, kernel)


@jax.jit
def _at_the_walls(logdensity: Function, chart: Chart, points: Array) -> tuple[Array, Array]:
    """Tell whether the density is singular at a wall, and whether the chart is too coarse."""
    free = jax.vmap(chart.inverse)(points)

    def along(mask: Array, u: Array) -> Array:
        # At these distances from a wall, a power of the distance is linear in the coordinate.
        values = jnp.stack(
            [
                logdensity(chart.forward(jnp.where(mask != 0, far * mask, u))[0])
                for far in (7, 10, 13)
            ]
        )
        first, second = jnp.abs(jnp.diff(values))
        return (second > 0.05) & (second > 0.6 * first) & (second < 1.3 * first)

    axes = jnp.eye(chart.dim)[:: -(-chart.dim // 256)]
    singular = jax.vmap(along, (0, None))(jnp.concatenate([axes, -axes]), free[0]).any()

    # Points near a distant bound are rounded to its magnitude, which may dwarf the target's width.
    gradients = jax.vmap(jax.grad(logdensity))(points)
    width = jnp.sqrt(
        points.std(axis=0) / jnp.nanmedian(jnp.abs(gradients - gradients[::-1]), axis=0)
    )
    reach = jnp.abs(chart.forward(jnp.zeros(chart.dim))[0]) + points.std(axis=0)
    return singular, (width < 1e-3 * reach).any()


def choose(posed: Posed) -> str:
    """Return the exact kernel that suits a problem."""
    found = posed.domain._bijection()
    flat = posed.domain._split()[1] is None
    otherwise = "billiard" if flat else "reflect"
    if found is None or (posed.logdensity is None and (found[1] or isinstance(posed.domain, Box))):
        return otherwise
    if posed.logdensity is None:
        return "bijector"
    facts = evaluate(_at_the_walls, posed.logdensity, found[0], posed.points[:64])
    singular, coarse = (not flat or found[1] is None, False) if facts is None else facts
    return "bijector" if singular or (found[1] is None and not coarse) else otherwise
