"""A domain from a geometry that the user wrote."""

import jax
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import float_type
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import assign, pytree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.errors import DomainError


@pytree
class Shape(Domain):
    """The set that an instance of your own subclass of `Geometry` describes.

    Attributes:
        surface: The instance. Its leaves are the domain's, and can be differentiated.
    """

    surface: Geometry

    def __init__(self, surface: Geometry) -> None:
        if not isinstance(surface, Geometry):
            raise TypeError(
                f"surface is {surface!r:.80}; pass an instance of a subclass of rf.Geometry"
            )
        name = type(surface).__name__
        if any(leaf is surface for leaf in jax.tree.leaves(surface)):
            raise TypeError(
                f"{name} is not a pytree; make it a dataclass, and decorate it with "
                "jax.tree_util.register_dataclass"
            )

        def own(leaf: object) -> object:
            if isinstance(leaf, int | float):
                return np.array(leaf, float)
            return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

        assign(self, surface=jax.tree.map(own, surface))
        self.check()
        point = jax.ShapeDtypeStruct((checks.count(surface.dim, f"{name}.dim"),), float_type())
        found = jax.eval_shape(lambda geometry, x: geometry.nearest(x), self.surface, point)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(found)]
        if not isinstance(found, Contact) or shapes != [point.shape, point.shape, ()]:
            raise DomainError(
                f"{name}.nearest returns a {type(found).__name__} of shapes {shapes}; return "
                f"rf.Contact(point, normal, depth), of shapes {[point.shape, point.shape, ()]}"
            )

    @property
    def dim(self) -> int:
        return self.surface.dim

    def check(self) -> None:
        for path, leaf in jax.tree.leaves_with_path(self.surface):
            name = type(self.surface).__name__ + jax.tree_util.keystr(path)
            if leaf.dtype.kind == "f":
                checks.finite(leaf.clip(-FAR, FAR), name, DomainError)

    def geometry(self) -> Geometry:
        return self.surface
