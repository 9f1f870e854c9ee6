"""Joining the presolved linear constraints of a domain with the rest of its walls."""

from jaxreflect.domains.composition.combination import Group
from jaxreflect.domains.composition.views import Section
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.polytopes.facets import Facets, presolved


def meet_of(a: Geometry | None, b: Geometry | None) -> Geometry | None:
    """Intersect two geometries, where `None` is all of space."""
    return b if a is None else a if b is None else Group((a, b), union=False)


def assemble(domain: Domain) -> Geometry:
    """Return the geometry of a domain that has linear constraints, with those as one part."""
    system, rest = domain._split()
    assert system is not None
    facets = presolved(system)
    if rest is None:
        return facets
    others = rest.geometry() if facets.hull is None else Section(rest.geometry(), facets.hull)
    return Group((facets, others), union=False)


def linear_part(geometry: Geometry) -> tuple[Facets | None, Geometry | None]:
    """Take apart what `assemble` joined."""
    if isinstance(geometry, Facets):
        return geometry, None
    if isinstance(geometry, Group) and not geometry.union:
        first, *others = geometry.parts
        if isinstance(first, Facets) and len(others) == 1:
            return first, others[0]
    return None, geometry
