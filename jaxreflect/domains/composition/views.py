"""A domain seen within a plane, or through a chart."""

import jax

from jaxreflect.core.host import Array
from jaxreflect.core.numerics import polar
from jaxreflect.core.pytree import pytree
from jaxreflect.domains.charts import Chart
from jaxreflect.domains.domain import Contact, Domain, Wall, along
from jaxreflect.domains.polytopes.linear import Hull
from jaxreflect.domains.search.closest import first_order_distance
from jaxreflect.domains.search.walls import meet, perpendicular


@pytree
class _View(Domain):
    base: Domain

    @property
    def _parts(self) -> tuple[Domain, ...]:
        return (self.base,)

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        return meet(self._wall(x), x, perpendicular, 4)[0]

    def _nearest(self, x: Array) -> Contact:
        return meet(self._wall(x), x, perpendicular, 32)[0]


def _rescaled(z: Array, depth: Array, inward: Array) -> Contact:
    slope, normal = polar(inward)
    return along(z, normal, first_order_distance(depth, slope))


@pytree
class Section(_View):
    """The part of `base` that meets some equalities, with normals that keep to them."""

    plane: Hull

    @property
    def dim(self) -> int:
        return self.base.dim

    def _inside(self, x: Array) -> Array:
        return self.base._inside(x)

    def _bounds(self) -> tuple[Array, Array]:
        return self.base._bounds()

    def _wall(self, x: Array) -> Wall:
        wall = self.base._wall(x)

        def within(z: Array) -> Contact:
            contact = wall(z)
            return _rescaled(z, contact.depth, self.plane.tangent(contact.normal))

        return within


@pytree
class Pullback(_View):
    """The coordinates that `chart` maps into `base`."""

    chart: Chart

    @property
    def dim(self) -> int:
        return self.chart.dim

    def _inside(self, x: Array) -> Array:
        return self.base._inside(self.chart.forward(x)[0])

    def _wall(self, x: Array) -> Wall:
        wall = self.base._wall(self.chart.forward(x)[0])

        def pulled(u: Array) -> Contact:
            point, pull = jax.vjp(lambda v: self.chart.forward(v)[0], u)
            contact = wall(point)
            return _rescaled(u, contact.depth, pull(contact.normal)[0])

        return pulled
