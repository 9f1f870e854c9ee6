"""The arguments that every job on a density shares, checked and in terms of one vector."""

from typing import NamedTuple

from jaxreflect.core.host import detach
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.composition.named import aligned
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.search.starts import check_points
from jaxreflect.sampling.names import Constraint, Density, Domains, Names, flatten
from jaxreflect.tracing.functions import Function


class Arguments(NamedTuple):
    """A user's density, domain and starting points.

    Attributes:
        logdensity: `None` for uniform.
        domain: The product of any named parts, cut by any constraint.
        names: How the vector splits into the user's parameters.
        init: Of shape `(dim,)` or `(points, dim)`, or `None`. It is in the domain.
    """

    logdensity: Function | None
    domain: Domain
    names: Names
    init: Array | None

    @staticmethod
    def read(
        logdensity: Density | None, domain: Domains, constraint: Constraint | None, init: Tree
    ) -> "Arguments":
        """Check the arguments of `sample`, `sample_boundary`, `expectation` or `log_normalizer`."""
        init = aligned(domain, init, "init")
        whole, names = flatten(domain, constraint)
        density = None if logdensity is None else names.capture(logdensity, "logdensity", whole.dim)
        if init is not None:
            init = check_points(prepare(detach(whole)), names.pack(init, "init"), "init")
        return Arguments(density, whole, names, init)
