"""What users build: a checked set of numbers, which prepares a `Geometry` for the kernels."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import is_traced, known
from jaxreflect.core.labels import Labels, align_points
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers
from jaxreflect.domains.charts import Chart
from jaxreflect.domains.display import as_html
from jaxreflect.domains.geometry import Cell, Contact, Geometry
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.search import queries
from jaxreflect.domains.search.starts import overview
from jaxreflect.errors import DomainError
from jaxreflect.storage.identity import digest
from jaxreflect.tracing.functions import Function

T = TypeVar("T")
Listing = dict[str, list[float] | str]
"""Numbers by name. A digest stands for a long list, or for data that are not floats."""

_MOST_LISTED = 2**16

MOST_DEPTH = 80
"""Of nested compositions. JAX traces each in about seven Python calls, of the 1,000 allowed."""

SHALLOW = 8
"""Up to this depth motions and products stay as they were written. Beyond it they are merged."""


def _operators() -> ModuleType:
    """Return the module that combines and moves domains, whose results are domains in turn."""
    from jaxreflect.domains.composition import operators

    return operators


class Domain(abc.ABC):
    """A closed set in space. Domains are immutable pytrees whose numbers are leaves.

    Combine them with `a & b` (intersection), `a | b` (union) and `a - b` (difference). The methods
    take one point or a batch. A domain that is built from pandas objects keeps their labels, and
    lines later ones up with them.
    """

    _labels: Labels = None
    """Of the coordinates."""
    _depth: int = 0
    """How many compositions and motions are nested in this one, itself included."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates of a point."""

    @abc.abstractmethod
    def geometry(self) -> Geometry:
        """Return the set as the kernels take it. Its leaves are differentiable in the domain's."""

    def check(self) -> None:  # noqa: B027
        """Raise a `DomainError` if the numbers are known and invalid, as after a gradient step."""

    def sdf(self, x: Numbers) -> Array:
        """Return the distance to the surface, negative inside."""
        return self._ask(queries.signed_distance, x, "x")

    def contains(self, x: Numbers) -> Array:
        """Tell whether `x` is inside or, up to rounding, on the surface."""
        return self._ask(queries.contains, x, "x")

    def project(self, x: Numbers) -> Array:
        """Return the closest point of the surface, from inside or outside."""
        return self._ask(queries.projection, x, "x")

    def normal(self, z: Numbers) -> Array:
        """Return the inward unit normal at the surface point closest to `z`."""
        return self._ask(queries.normal, z, "z")

    def contact(self, x: Numbers) -> Contact:
        """Return the wall that `x` lies furthest beyond. The depth is zero inside."""
        return self._ask(queries.contact, x, "x")

    def wrap(self, x: Numbers) -> Array:
        """Return `x` with its periodic coordinates brought within their bounds."""
        return self._ask(queries.wrap, x, "x")

    @entry_point
    def interior_points(self, key: Key, num_points: int) -> Array:
        """Return points spread over the interior, though not uniformly.

        Each piece of a union or a mesh gets one, if there are enough, and larger pieces get more.
        """
        size = checks.count(num_points, "num_points")
        return jnp.asarray(_operators().interior_points(checks.key_words(key), prepare(self), size))

    @entry_point
    def interior_point(self) -> Array:
        """Return one point well inside, the same at every call."""
        return jnp.asarray(overview(prepare(self)).center)

    @entry_point
    def translate(self, v: Numbers) -> Domain:
        """Return the domain moved by the vector `v`."""
        return _operators().translate(self, v)

    @entry_point
    def rotate(self, Q: Numbers) -> Domain:
        """Return the domain turned about the origin by an orthogonal matrix, or a 2D angle."""
        return _operators().rotate(self, Q)

    @entry_point
    def scale(self, s: Numbers) -> Domain:
        """Return the domain enlarged about the origin by the positive number `s`."""
        return _operators().scale(self, s)

    def __and__(self, other: Domain) -> Domain:
        return _operators().intersect(self, other) if isinstance(other, Domain) else NotImplemented

    def __or__(self, other: Domain) -> Domain:
        return _operators().unite(self, other) if isinstance(other, Domain) else NotImplemented

    def __sub__(self, other: Domain) -> Domain:
        return _operators().subtract(self, other) if isinstance(other, Domain) else NotImplemented

    def __init_subclass__(cls) -> None:
        # A dataclass would write over a repr that it only inherits.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        fields = [f.name for f in dataclasses.fields(self) if f.repr]  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(as_typed(getattr(self, f)) for f in fields)})"

    @entry_point
    def _repr_html_(self) -> str:
        return as_html(repr(self), lambda: prepare(self), self.dim == 2 and not is_traced(self))

    @entry_point
    def _ask(self, question: Callable[[Geometry, Array], T], x: Numbers, name: str) -> T:
        points = queries.as_points(self.dim, self._align(x, name), name)
        return queries.over_points(question, self.geometry(), points)

    def _align(self, x: T, name: str) -> T:
        """Put the coordinates of labelled points in the domain's order."""
        return align_points(self._labels, x, name)

    def _numbers(self) -> Listing:
        """Return what tells this domain from another of its kind, leaving out any parts."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return field_numbers(self, [f.name for f in fields if not f.metadata.get("static")])

    # Linear and periodic structure, which only `composition` reads.

    @property
    def _cell(self) -> Cell | None:
        """The cell of the geometry, without the work of preparing that."""
        return None

    @property
    def _has_rows(self) -> bool:
        """Whether the linear constraints of `_split` need presolve."""
        return False

    def _split(self) -> tuple[LinearSystem | None, Domain | None]:
        """Write the set as the intersection of linear constraints and a remainder."""
        return None, self

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        """Return a map from all of space that removes some walls, and the walls that remain."""
        return None

    @property
    def is_polytope(self) -> bool:
        """Whether the set was built from boxes, simplices and polytopes, with no `|` or `-`."""
        _, remainder = self._split()
        return remainder is None


def field_numbers(domain: Domain, names: Iterable[str]) -> Listing:
    """List the arrays in some fields of a domain."""
    numbers: Listing = {}
    for name in names:
        nodes = jax.tree.leaves(getattr(domain, name), lambda x: isinstance(x, Domain | Function))
        if arrays := [np.ravel(x) for x in nodes if not isinstance(x, Domain | Function)]:
            values = np.concatenate(arrays).astype(float)
            numbers[name] = values.tolist() if values.size <= _MOST_LISTED else digest(values)
    return numbers


def prepare(domain: object) -> Geometry:
    """Check a user's `domain` argument, and return its geometry."""
    if not isinstance(domain, Domain):
        wrapped = "rf.Shape(domain)" if isinstance(domain, Geometry) else "rf.Ball([0, 0], 1)"
        raise TypeError(f"domain is {domain!r:.80}; pass a domain, such as {wrapped}")
    domain.check()
    return domain.geometry()


def depth_over(*parts: Domain) -> int:
    """Return the `_depth` of a composition of some parts, or refuse one that is too deep."""
    if (depth := 1 + max(part._depth for part in parts)) > MOST_DEPTH:
        raise DomainError(
            f"the domain would be nested more than {MOST_DEPTH} levels deep; any number of parts "
            "may be joined by one operator, so group them, as in (a | b | c) - (d | e | f)"
        )
    return depth


def value_check(check: Callable[..., None]) -> Callable[..., None]:
    """Make a check of NumPy values take any arrays, and pass those that have no values yet."""

    @functools.wraps(check)
    def checked(*arrays: object) -> None:
        if (values := known(arrays)) is not None:
            check(*jax.tree.map(np.asarray, values))

    return checked


def as_vector(value: Numbers, name: str) -> Array:
    """Return a domain's argument as a vector. A number is a vector of length one."""
    numbers = checks.numbers(value, name, DomainError)
    numbers = numbers if np.ndim(numbers) else numbers[None]
    checks.shaped(numbers, name, (None,), DomainError)
    return numbers
