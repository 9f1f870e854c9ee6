"""A density in the coordinates that a kernel moves in."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import known, namespace
from jaxreflect.core.numerics import FAR, product
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Affine, Chained, Chart, Identity, Intervals, place
from jaxreflect.domains.composition.assembly import linear_part, meet_of
from jaxreflect.domains.composition.views import Pullback
from jaxreflect.domains.composition.wrapping import Wrapped, own_cell
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Cell, Geometry
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.polytopes.wedges import is_sliver
from jaxreflect.domains.shapes.box import BoxGeometry
from jaxreflect.kernels.mcmc import bijector, billiard, hamiltonian
from jaxreflect.kernels.mcmc.hamiltonian import LogDensity
from jaxreflect.kernels.mcmc.pieces import Pieces
from jaxreflect.tracing.functions import Function

KERNELS = ("reflect", "billiard", "bijector")
EXACT_METHODS = (*KERNELS, "tempered")


@pytree
class Target:
    """The kernel's coordinates u map into a `box`, and from there by `outer` to the user's points.

    Attributes:
        logdensity: Of the user's points.
        box: `None` where it would be all of space.
        box_walls: The walls that are left, in the box's coordinates.
        kernel: One of `KERNELS`.
        singular: Whether the density blows up at a wall that the chart removes.
        whitened: Whether the chart already gives it about zero mean and unit covariance.
        pieces: Of the domain, if chains are to jump between them.
    """

    logdensity: Function | None
    outer: Chart
    box: Intervals | None
    box_walls: Geometry | None
    kernel: str = static()
    singular: bool = static(default=False)
    whitened: bool = static(default=False)
    pieces: Pieces | None = None

    @property
    def dim(self) -> int:
        return self.outer.dim

    @property
    def chart(self) -> Chart:
        if self.box is None:
            return self.outer
        return self.box if isinstance(self.outer, Identity) else Chained(self.outer, self.box)

    @property
    def walls(self) -> Geometry | None:
        """The walls in the kernel's coordinates, or `None` if none are left."""
        return self.box_walls and (
            self.box_walls if self.box is None else Pullback(self.box_walls, self.box)
        )

    @property
    def cell(self) -> Cell | None:
        """What the kernel's periodic coordinates wrap into, if it has any."""
        return own_cell(self.outer)

    @property
    def bends(self) -> bool:
        """Whether the chart sends any wall to infinity."""
        return self.kernel == "bijector" and not isinstance(self.chart, Identity)

    @property
    def is_flat(self) -> bool:
        """Whether the density of the kernel's coordinates is constant."""
        return self.logdensity is None and self.kernel != "bijector"

    @property
    def density(self) -> LogDensity | None:
        """The log density of the kernel's coordinates, or `None` if it is constant."""
        if self.is_flat:
            return None
        pulled = bijector.pull_back(self.logdensity, self.chart)
        if not self.singular:
            return pulled

        def continued(u: Array) -> Array:
            # Mass may lie closer to a wall than rounding can show. There the density is a power of
            # the distance, which in these coordinates is a straight line.
            edge, value, slope = hamiltonian.at(self.edge(jax.lax.stop_gradient(u)), pulled)
            return value + jnp.sum(slope * (u - edge))

        return continued

    def reach(self) -> tuple[Array, Array]:
        """Return the coordinates beyond which a point cannot be told from a wall, or ±`FAR`."""
        low, high = self.outer.reach()
        if self.box is None:
            return low, high
        xp, (least, most) = namespace(self.box), self.box.reach()
        return xp.maximum(low, least), xp.minimum(high, most)

    def edge(self, u: Array) -> Array:
        """Bring coordinates to where a point can be told from every wall."""
        return self.outer.edge(u if self.box is None else self.box.edge(u))

    def place(self, u: Array) -> Array:
        """Return the user's point, which is never on a singular wall."""
        if self.box is not None:
            u = self.box.forward(u)[0]
            u = self.box.resolved(u, 0.5) if self.singular else u
        return place(self.outer, u)

    def unbroken(self, points: Array) -> "Target":
        """Move the seams of periodic coordinates away from some points of the box."""
        if not isinstance(self.outer, Wrapped):
            return self
        return replace(self, outer=self.outer.away_from(points))

    def in_one_cell(self) -> "Target":
        """Make walls of the seams, so that the mass of the coordinates is that of the domain."""
        if self.cell is None:
            return self
        far = np.full(self.dim, FAR)
        seams = BoxGeometry(*self.cell.enclose(-far, far))
        return replace(self, box_walls=meet_of(seams, self.box_walls))

    def about(self, anchor: Array) -> "Target":
        """Put the origin of the kernel's coordinates at a point of the box."""
        return self if self.box is None else replace(self, box=self.box.about(anchor))


def through(
    logdensity: Function | None, chart: Chart, rest: Geometry | None, saved: Chart | None = None
) -> Target:
    """Return the bijector's target, given its chart and the walls that are left."""
    outer, box = chart.split()
    outer = saved or outer
    bounds = known((box.lower, box.upper))
    endless = bounds is not None and (bounds[0] <= -FAR).all() and (bounds[1] >= FAR).all()
    walls = rest and (rest if isinstance(outer, Identity) else Pullback(rest, outer))
    return Target(logdensity, outer, None if endless else box, walls, "bijector")


def build(
    logdensity: Function | None,
    domain: Domain,
    prepared: Geometry,
    kernel: str,
    saved: Chart | None = None,
) -> Target:
    """Choose coordinates for a kernel, or take the `saved` outer chart of an earlier run."""
    # A rounding chart would mix periodic coordinates with the others.
    cell = prepared.cell if kernel == "reflect" else None
    if kernel == "bijector" or (cell is not None and prepared.hull is not None):
        return through(logdensity, *bijector.bijection(domain), saved)
    if cell is not None:
        wrapped = saved or Wrapped.around(Identity(prepared.dim), cell)
        return Target(logdensity, wrapped, None, prepared, kernel)
    walls = prepared
    if kernel == "billiard":
        walls = billiard.flat_walls(walls if isinstance(walls, Facets) else domain)
    facets, curved = linear_part(walls)
    # A density may sit in a tiny part of a polytope, which the user's coordinates resolve best.
    rounds = facets and curved is None and logdensity is None and facets.chart is not None
    if facets is None or (facets.plane is None and not rounds and not is_sliver(facets.chart)):
        return Target(logdensity, Identity(walls.dim), None, walls, kernel)
    chart = saved or facets.coordinates()
    assert isinstance(chart, Affine)
    inner = meet_of(_in_chart(facets, chart), curved and Pullback(curved, chart))
    whitened = bool(rounds) and saved is None and facets.open_direction is None
    return Target(logdensity, chart, None, inner, kernel, whitened=whitened)


def _in_chart(facets: Facets, chart: Affine) -> Facets:
    """Return the walls in any chart of their plane. Rounded ones lose no digits on the way."""
    own, rounded = facets.chart, facets.rounded
    if own is None or rounded is None:
        rows, limits, origin, basis = facets.rows, facets.limits, chart.origin, chart.basis
    elif chart is own:
        return rounded
    else:
        rows, limits = rounded.rows, rounded.limits
        origin, basis = (
            product(own.left_inverse, x) for x in (chart.origin - own.origin, chart.basis)
        )
    return Facets.of(rows @ basis, limits - rows @ origin)
