"""Polytopes and the simplex, as users write them."""

import abc
from typing import Any

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import Array, known
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.domains.charts import Chart, Sticks
from jaxreflect.domains.domain import Domain, as_vector
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.polytopes import simplices
from jaxreflect.domains.polytopes.facets import presolved
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.polytopes.presolve import check_size, presolve
from jaxreflect.domains.shapes.box import check_bounds
from jaxreflect.errors import DomainError

_MOST_SHOWN = 16
"""Rows and variables, beyond which a polytope prints as their counts."""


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


def _matrix(value: Any, name: str) -> Array:
    if len(shape := getattr(value, "shape", ())) == 2:
        check_size(*shape)
    value = checks.numbers(
        value.toarray() if hasattr(value, "toarray") else value, name, DomainError
    )
    value = value[None] if value.ndim == 1 else value
    if value.ndim != 2:
        raise DomainError(f"{name} has shape {value.shape}; pass a matrix, one row a constraint")
    return value


def _pair(matrix: Any, vector: Any, names: tuple[str, str]) -> tuple[Array, Array] | None:
    if matrix is None and vector is None:
        return None
    if matrix is None or vector is None:
        raise DomainError(f"only one of {names[0]} and {names[1]} was given; pass both")
    matrix, vector = _matrix(matrix, names[0]), checks.numbers(vector, names[1], DomainError)
    if vector.shape not in ((), matrix.shape[:1]):
        raise DomainError(
            f"{names[1]} has shape {vector.shape}, but {names[0]} has {len(matrix)} rows; "
            "pass one number for each row"
        )
    return matrix, vector + np.zeros(len(matrix))


def _from_scipy(given: dict[str, Any]) -> dict[str, Any]:
    """Rewrite SciPy's `LinearConstraint` and `Bounds` objects as plain arguments."""
    found: list[Any] = []
    for name, value in list(given.items()):
        items = value if isinstance(value, list | tuple) else [value]
        if items and all(hasattr(item, "lb") for item in items):
            found += items
            given[name] = None
    for item in found:
        if not hasattr(item, "A"):
            if hasattr(item, "fun"):
                raise DomainError("a NonlinearConstraint is not linear; intersect with rf.LevelSet")
            for name, bound, tighter in (
                ("lower", item.lb, np.maximum),
                ("upper", item.ub, np.minimum),
            ):
                bound = np.squeeze(bound)
                given[name] = bound if given[name] is None else tighter(given[name], bound)
            continue
        rows = _matrix(item.A, "LinearConstraint.A")
        low, high = (np.broadcast_to(bound, len(rows)) for bound in (item.lb, item.ub))
        equal = low == high
        above, below = ~equal & (high != np.inf), ~equal & (low != -np.inf)
        for names, matrix, vector in (
            (("A", "b"), np.r_[rows[above], -rows[below]], np.r_[high[above], -low[below]]),
            (("A_eq", "b_eq"), rows[equal], high[equal]),
        ):
            if (old := _pair(given[names[0]], given[names[1]], names)) is not None:
                checks.shaped(rows, "LinearConstraint.A", (None, old[0].shape[1]), DomainError)
                matrix, vector = np.r_[old[0], matrix], np.r_[old[1], vector]
            given.update(zip(names, (matrix, vector), strict=True))
    return given


@pytree
class Polytope(_Linear):
    """The points with `A @ x <= b`, `A_eq @ x == b_eq` and `lower <= x <= upper`.

    Matrices may be sparse. `A` may also be a SciPy `LinearConstraint` or a list of them, and
    `Bounds` may stand in that list, or for `b` or `lower`. Hidden equalities and redundant rows
    are found and handled. The limits are 2,000 variables and 20,000 rows.

    Raises:
        EmptyDomainError: If the constraints conflict. The message names the rows.
    """

    A: Array
    b: Array
    A_eq: Array
    b_eq: Array
    lower: Array
    upper: Array
    _roles: tuple[tuple[str, bool], ...] | None = static()
    """Each row that matters and whether it is an equality, for use under `jit`."""

    def __init__(
        self,
        A: Any = None,
        b: Any = None,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        given = _from_scipy(dict(A=A, b=b, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper))
        pairs = {n: _pair(given[n[0]], given[n[1]], n) for n in (("A", "b"), ("A_eq", "b_eq"))}
        sizes = {names[0]: pair[0].shape[1] for names, pair in pairs.items() if pair is not None}
        for name, default in (("lower", -np.inf), ("upper", np.inf)):
            bound = default if given[name] is None else given[name]
            if isinstance(bound, list | tuple):
                bound = [default if item is None else item for item in bound]
            given[name] = as_vector(bound, name)
            if np.ndim(checks.numbers(bound, name)) > 0:
                sizes[name] = given[name].size
        if len(set(sizes.values())) != 1:
            found = ", ".join(f"{size} in {name}" for name, size in sizes.items()) or "none"
            raise DomainError(f"the numbers of variables are {found}; pass arrays that agree")
        (dim,) = set(sizes.values())
        check_size(sum(len(pair[0]) for pair in pairs.values() if pair is not None), dim)
        for names, pair in pairs.items():
            given.update(zip(names, pair or (np.zeros((0, dim)), np.zeros(0)), strict=True))
        given.update(lower=given["lower"] + np.zeros(dim), upper=given["upper"] + np.zeros(dim))
        assign(self, **given, _roles=None)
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
            checks.finite(getattr(self, name), name, DomainError)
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

    def __repr__(self) -> str:
        if len(self.b) + len(self.b_eq) + self.dim > _MOST_SHOWN:
            sizes = f"{self.dim} variables, {len(self.b)} rows, {len(self.b_eq)} equalities"
            return f"Polytope({sizes})"
        words = [as_typed(self.A), as_typed(self.b)] if len(self.b) else []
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
        check_size(1, self.n)

    @property
    def dim(self) -> int:
        return self.n

    def _split(self) -> tuple[LinearSystem, None]:
        total = LinearSystem(np.ones((1, self.n)), np.ones(1), (True,), ("the simplex's sum",))
        return total.stack(LinearSystem.of(-np.eye(self.n), np.zeros(self.n), "simplex")), None

    def _bijection(self) -> tuple[Chart, None]:
        return Sticks(self.n), None
