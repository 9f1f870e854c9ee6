"""Polytopes and the simplex, as users write them."""

import abc
from collections.abc import Sequence
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import known
from jaxreflect.core.labels import Axis, Labels
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.core.types import Array, Numbers
from jaxreflect.domains.charts import Chart, Sticks
from jaxreflect.domains.domain import Domain, Listing, as_vector, field_numbers
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.polytopes import simplices
from jaxreflect.domains.polytopes.facets import presolved
from jaxreflect.domains.polytopes.fingerprints import fingerprints
from jaxreflect.domains.polytopes.limits import check_dimension, check_size
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.polytopes.presolve import Presolved, presolve
from jaxreflect.domains.polytopes.sparse import (
    Matrix,
    Sparse,
    as_csr,
    dense,
    identity,
    stacked,
    stored,
)
from jaxreflect.domains.shapes.box import check_bounds
from jaxreflect.errors import DomainError

_PAIRS = (("A", "b"), ("A_eq", "b_eq"))

_MOST_SHOWN = 16
"""Rows and variables, beyond which a polytope prints as their counts."""


@runtime_checkable
class _SparseLike(Protocol):
    """A SciPy sparse matrix, or a large polytope's own."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tocsr(self) -> object: ...


@runtime_checkable
class _Limits(Protocol):
    """SciPy's `Bounds`, or with a matrix `A`, its `LinearConstraint`."""

    lb: Numbers
    ub: Numbers


_Given: TypeAlias = Numbers | _SparseLike | _Limits | Sequence[_Limits] | None
_Pair: TypeAlias = tuple[Matrix, Array]


class _Linear(Domain):
    """A domain of linear constraints alone."""

    _has_rows = True

    @abc.abstractmethod
    def _split(self) -> tuple[LinearSystem, None]: ...

    def geometry(self) -> Geometry:
        return presolved(self._split()[0])


@pytree
class _Rows(_Linear):
    """The rows that a chart leaves to be walls."""

    system: LinearSystem

    @property
    def dim(self) -> int:
        return int(self.system.rows.shape[1])

    def _split(self) -> tuple[LinearSystem, None]:
        return self.system, None


def through_simplices(system: LinearSystem) -> tuple[Chart, Domain | None] | None:
    """Return a chart that removes the walls of the boxes and simplices among some rows."""
    values = known(system)
    if values is None or (found := simplices.chart_of(values)) is None:
        return None
    return found[0], _Rows(found[1]) if found[1].labels else None


def linear_structure(domain: Domain) -> Presolved | None:
    """Return what presolve found of a domain's linear constraints, if it has any and knows them."""
    system = known(domain._split()[0]) if domain._has_rows else None
    return None if system is None else presolve(system)


def _matrix(value: _Given, name: str) -> Matrix:
    if len(shape := getattr(value, "shape", ())) == 2:
        check_size(*shape)
    if isinstance(value, Sparse):
        return value
    if isinstance(value, _SparseLike):
        from scipy.sparse import csr_array

        matrix = csr_array(value, copy=True)
        matrix = csr_array(matrix.reshape(1, -1)) if matrix.ndim == 1 else matrix
        matrix.sum_duplicates()
        matrix.data = checks.numbers(matrix.data, name, DomainError)
        return stored(matrix)
    rows = checks.numbers(value, name, DomainError)
    rows = rows[None] if rows.ndim == 1 else rows
    if rows.ndim != 2:
        raise DomainError(f"{name} has shape {rows.shape}; pass a matrix, one row a constraint")
    return rows


def _pair(matrix: _Given, vector: _Given, names: tuple[str, str]) -> _Pair | None:
    if matrix is None and vector is None:
        return None
    if matrix is None or vector is None:
        raise DomainError(f"only one of {names[0]} and {names[1]} was given; pass both")
    rows, limits = _matrix(matrix, names[0]), checks.numbers(vector, names[1], DomainError)
    if limits.shape not in ((), rows.shape[:1]):
        raise DomainError(
            f"{names[1]} has shape {limits.shape}, but {names[0]} has {len(rows)} rows; "
            "pass one number for each row"
        )
    return rows, limits + np.zeros(len(rows))


def _from_constraint(item: _Limits, matrix: _Given) -> tuple[_Pair, _Pair]:
    """Return the inequalities and the equalities of a `LinearConstraint`."""
    rows = as_csr(_matrix(matrix, "LinearConstraint.A"))
    low, high = (np.broadcast_to(np.asarray(x, float), rows.shape[0]) for x in (item.lb, item.ub))
    equal = np.flatnonzero(low == high)
    above, below = (np.flatnonzero((low != high) & (x != np.inf)) for x in (high, -low))
    walls = stacked(stored(rows[above]), stored(-rows[below]))
    return (walls, np.r_[high[above], -low[below]]), (stored(rows[equal]), high[equal])


def _from_scipy(given: dict[str, _Given]) -> dict[str, _Given]:
    """Rewrite SciPy's `LinearConstraint` and `Bounds` objects as plain arguments."""
    found: list[_Limits] = []
    for name, value in list(given.items()):
        items = value if isinstance(value, list | tuple) else [value]
        if items and all(hasattr(item, "lb") for item in items):
            found += [item for item in items if isinstance(item, _Limits)]
            given[name] = None
    for item in found:
        if hasattr(item, "fun"):
            raise DomainError("a NonlinearConstraint is not linear; intersect with rf.LevelSet")
        if not hasattr(item, "A"):
            for name, bound, tighter in (
                ("lower", item.lb, np.maximum),
                ("upper", item.ub, np.minimum),
            ):
                new = np.squeeze(np.asarray(bound))
                given[name] = new if given[name] is None else tighter(np.asarray(given[name]), new)
            continue
        for names, (rows, limits) in zip(_PAIRS, _from_constraint(item, item.A), strict=True):
            if (old := _pair(given[names[0]], given[names[1]], names)) is not None:
                if old[0].shape[1] != rows.shape[1]:
                    raise DomainError(
                        f"LinearConstraint.A has {rows.shape[1]} columns; pass {old[0].shape[1]}, "
                        "as the other constraints have"
                    )
                rows, limits = stacked(old[0], rows), np.r_[old[1], limits]
            given[names[0]], given[names[1]] = rows, limits
    return given


def _aligned(given: dict[str, _Given]) -> tuple[dict[str, _Given], Labels]:
    """Line up the labels of the variables, and those of each matrix's rows. Return the former."""
    variables = Axis()
    for name in ("A", "A_eq", "lower", "upper"):
        given[name] = variables.align(given[name], name)
    for matrix, vector in _PAIRS:
        rows = Axis()
        given[matrix] = rows.align(given[matrix], matrix, -2)
        given[vector] = rows.align(given[vector], vector)
    return given, variables.labels


def _bound(value: _Given, default: float, name: str) -> Array:
    """Return a number or a vector. `None`, also for an entry, is no bound."""
    if isinstance(value, list | tuple):
        return checks.numbers([default if x is None else x for x in value], name, DomainError)
    return checks.numbers(default if value is None else value, name, DomainError)


@pytree
class Polytope(_Linear):
    """The points with `A @ x <= b`, `A_eq @ x == b_eq` and `lower <= x <= upper`.

    Labels of pandas objects are lined up, and the first that has any sets the variables' order.
    Matrices may be sparse. `A` may also be a SciPy `LinearConstraint` or a list of them, and
    `Bounds` may stand in that list, or for `b` or `lower`. Hidden equalities and redundant rows
    are found and handled. The limits are 3,000 dimensions once the equalities are solved, and
    20,000 variables at that size. A large sparse matrix is kept sparse: `.A.tocsr()` returns it.

    Raises:
        EmptyDomainError: If the constraints conflict. The message names the rows.
    """

    A: Matrix
    b: Array
    A_eq: Matrix
    b_eq: Array
    lower: Array
    upper: Array
    _roles: tuple[tuple[str, bool], ...] | None = static()
    """Each row that matters and whether it is an equality, for use under `jit`."""
    _labels: Labels = static(default=None, repr=False)

    def __init__(
        self,
        A: _Given = None,
        b: _Given = None,
        *,
        A_eq: _Given = None,
        b_eq: _Given = None,
        lower: _Given = None,
        upper: _Given = None,
    ) -> None:
        given, labels = _aligned(dict(A=A, b=b, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper))
        given = _from_scipy(given)
        assign(self, _labels=labels)
        pairs = {n: _pair(given[n[0]], given[n[1]], n) for n in _PAIRS}
        sizes = {names[0]: pair[0].shape[1] for names, pair in pairs.items() if pair is not None}
        bounds = {}
        for name, default in (("lower", -np.inf), ("upper", np.inf)):
            bound = _bound(given[name], default, name)
            bounds[name] = as_vector(bound, name)
            if bound.ndim > 0:
                sizes[name] = bound.size
        if len(set(sizes.values())) != 1:
            found = ", ".join(f"{size} in {name}" for name, size in sizes.items()) or "none"
            raise DomainError(f"the numbers of variables are {found}; pass arrays that agree")
        (dim,) = set(sizes.values())
        check_size(sum(len(pair[0]) for pair in pairs.values() if pair is not None), dim)
        for names, pair in pairs.items():
            assign(self, **dict(zip(names, pair or (np.zeros((0, dim)), np.zeros(0)), strict=True)))
        assign(self, **{name: bound + np.zeros(dim) for name, bound in bounds.items()}, _roles=None)
        self.check()
        if (system := known(self._system())) is not None:
            found_roles = presolve(system)
            hidden = {system.labels[i] for i in found_roles.equalities}
            roles = [(system.labels[i], True) for i in found_roles.equalities]
            # Keep redundant rows: they may come to matter when the numbers change.
            roles += [
                (label, False)
                for i, label in enumerate(system.labels)
                if label not in hidden and not system.equal[i]
            ]
            assign(self, _roles=tuple(roles))

    @property
    def dim(self) -> int:
        return int(self.lower.shape[-1])

    def check(self) -> None:
        for name in ("A", "A_eq", "b_eq"):
            value = getattr(self, name)
            checks.finite(value.values if isinstance(value, Sparse) else value, name, DomainError)
        if (limits := known(self.b)) is not None:
            checks.finite(np.minimum(limits, 0), "b", DomainError)
        check_bounds(self.lower, self.upper)

    def _system(self) -> LinearSystem:
        system = LinearSystem.of(self.A, self.b, "A")
        system = system.stack(LinearSystem.of(self.A_eq, self.b_eq, "A_eq", equal=True))
        return system.stack(LinearSystem.of_bounds(self.lower, self.upper))

    def _split(self) -> tuple[LinearSystem, None]:
        system = self._system()
        if self._roles is None or known(system) is not None:
            return system, None
        index = {label: i for i, label in enumerate(system.labels)}
        equalities, walls = (
            system.take([index[label] for label, equal in self._roles if equal == kind], kind)
            for kind in (True, False)
        )
        return equalities.stack(walls), None

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        return through_simplices(self._system())

    def _numbers(self) -> Listing:
        return {
            "inequality rows": fingerprints(self.A, self.b, False),
            "equality rows": fingerprints(self.A_eq, self.b_eq, True),
            **field_numbers(self, ("lower", "upper")),
        }

    def __repr__(self) -> str:
        if len(self.b) + len(self.b_eq) + self.dim > _MOST_SHOWN:
            sizes = f"{self.dim} variables, {len(self.b)} rows, {len(self.b_eq)} equalities"
            return f"Polytope({sizes})"
        words = [as_typed(dense(self.A)), as_typed(self.b)] if len(self.b) else []
        names = ["A_eq", "b_eq"] if len(self.b_eq) else []
        for name in ("lower", "upper"):
            if (bound := known(getattr(self, name))) is None or (np.abs(bound) < FAR).any():
                names.append(name)
        words += [f"{name}={as_typed(getattr(self, name))}" for name in names]
        return f"Polytope({', '.join(words)})"


@pytree
class Simplex(_Linear):
    """The vectors of `n` non-negative numbers that sum to one."""

    n: int = static()

    def __post_init__(self) -> None:
        assign(self, n=checks.count(self.n, "n", least=2))
        check_dimension(self.n - 1, self.n, "variables")

    @property
    def dim(self) -> int:
        return self.n

    def _split(self) -> tuple[LinearSystem, None]:
        total = LinearSystem(np.ones((1, self.n)), np.ones(1), (True,), ("the simplex's sum",))
        return total.stack(LinearSystem.of(identity(self.n, -1), np.zeros(self.n), "simplex")), None

    def _bijection(self) -> tuple[Chart, None]:
        return Sticks(self.n), None
