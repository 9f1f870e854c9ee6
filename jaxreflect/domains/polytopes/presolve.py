"""Linear programs that find what a polytope really is, in float64 on the host.

No tolerance here is absolute. Rows and variables are first equilibrated, which removes the
user's units. A row then counts as tight at a feasible point if its slack is within the rounding
of its own terms, and hidden equalities follow from the cone of the tight rows, which has no scale.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxreflect.domains.charts import Affine
from jaxreflect.domains.polytopes.linear import MAX_ROWS, MAX_VARIABLES, LinearSystem
from jaxreflect.domains.polytopes.rounding import centre_and_round, irredundant
from jaxreflect.errors import DomainError, EmptyDomainError


class Presolved(NamedTuple):
    """The structure of a polytope.

    Attributes:
        equalities: Independent rows that hold with equality everywhere, hidden ones included.
        walls: The rows that bound the set.
        chart: Coordinates in which the set is roughly a unit ball about the origin.
        rows: The walls in those coordinates, as `rows @ u <= 1`.
        open_direction: A direction in which the set is unbounded, or `None`.
    """

    equalities: np.ndarray
    walls: np.ndarray
    chart: Affine
    rows: np.ndarray
    open_direction: np.ndarray | None


def check_size(rows: int, variables: int) -> None:
    """Refuse a polytope too large for dense linear algebra."""
    if variables > MAX_VARIABLES or rows > MAX_ROWS:
        raise DomainError(
            f"the polytope has {variables:,} variables and {rows:,} rows, but the limits are "
            f"{MAX_VARIABLES:,} and {MAX_ROWS:,}; reduce the model, or use a sparse sampler"
        )


def presolve(system: LinearSystem) -> Presolved:
    """Analyse a concrete system. The last few answers are remembered."""
    rows, limits = np.asarray(system.rows, float), np.asarray(system.limits, float)
    return _presolve(rows.tobytes(), limits.tobytes(), rows.shape[1], system.equal, system.labels)


def _solve(cost: np.ndarray, **constraints: Any) -> Any:
    from scipy.optimize import linprog

    for options in ({}, {"presolve": False}):
        result = linprog(cost, method="highs-ds", options=options, **constraints)  # type: ignore[call-overload]
        if result.status == 0:
            return result
    raise DomainError(
        f"the polytope could not be analysed ({result.message}); look for nearly parallel rows, "
        "and write a missing bound as inf, not as a huge number"
    )


def _units(rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the unit of each variable that brings all entries closest to 1, in logarithms."""
    table = np.abs(np.column_stack([rows, limits]))
    table = table[table.any(axis=1)]
    used = (table > 0).astype(float)
    logs = np.log(np.where(table > 0, table, 1))
    share = used / used.sum(axis=1, keepdims=True)
    normal = np.diag(used.sum(axis=0)) - share.T @ used
    target = share.T @ logs.sum(axis=1) - logs.sum(axis=0)
    ridge = 1e-9 * np.eye(rows.shape[1])  # where nothing sets a unit, keep the user's
    return np.exp(np.linalg.solve(normal[:-1, :-1] + ridge, target[:-1]))


def _precision(rows: np.ndarray, limits: np.ndarray) -> float:
    """Return the relative error of the data, which is larger if it was rounded to float32."""
    data = np.concatenate([rows[rows != 0], limits])
    data = data[data * 1024 != np.round(data * 1024)]
    long = data.astype(np.float16) != data if data.size and np.abs(data).max() < 6e4 else data != 0
    return 2e-7 if long.any() and (data.astype(np.float32) == data).all() else 1e-12


def _feasible(
    rows: np.ndarray,
    limits: np.ndarray,
    equal: np.ndarray,
    precision: float,
    labels: tuple[str, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """Return a feasible point and the rows that are tight there, or name rows that conflict."""
    from scipy import sparse

    (m, n), x = rows.shape, np.zeros(rows.shape[1])
    elastic = sparse.hstack([sparse.csr_array(rows), -sparse.eye_array(m)], format="csr")
    mirrored = sparse.hstack([sparse.csr_array(-rows), -sparse.eye_array(m)], format="csr")
    matrix = sparse.vstack([elastic, mirrored[np.flatnonzero(equal)]])
    index = np.concatenate([np.arange(m), np.flatnonzero(equal)])
    duals = np.zeros(len(index))
    for attempt in range(5):  # each pass solves for the error that the last one left
        slack = limits - rows @ x
        noise = precision * (np.abs(limits) + np.abs(rows) @ np.abs(x)) + 1e-14 * (attempt > 0)
        excess = np.where(equal, np.abs(slack), -slack)
        if (excess <= 2 * noise).all():
            return x, equal | (slack <= 8 * noise)
        unit = (excess * (excess > 2 * noise)).max()
        scaled = np.clip(np.where(np.abs(slack) <= noise, 0, slack) / unit, -1e15, 1e15)
        result = _solve(
            np.r_[np.zeros(n), np.ones(m)],
            A_ub=matrix,
            b_ub=np.r_[scaled, -scaled[equal]],
            bounds=[(None, None)] * n + [(0, None)] * m,
        )
        x, duals = x + unit * result.x[:n], result.ineqlin.marginals
    names = [labels[i] for i in np.unique(index[np.abs(duals) > 1e-9])]
    listed = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
    raise EmptyDomainError(f"no point meets {listed} together; relax one of them")


def _inward(
    rows: np.ndarray, equal: np.ndarray, tight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a direction that leaves every tight row it can, and the rows it cannot leave."""
    from scipy import sparse

    index, n = np.flatnonzero(tight & ~equal), rows.shape[1]
    if index.size == 0:
        return np.zeros(n), equal
    result = _solve(
        np.r_[np.zeros(n), -np.ones(index.size)],
        A_ub=sparse.hstack([sparse.csr_array(rows[index]), sparse.eye_array(index.size)]),
        b_ub=np.zeros(index.size),
        A_eq=sparse.csr_array(np.pad(rows[equal], ((0, 0), (0, index.size)))),
        b_eq=np.zeros(equal.sum()),
        bounds=[(None, None)] * n + [(0, 1)] * index.size,
    )
    equal = equal.copy()
    equal[index[result.x[n:] < 0.5]] = True
    return result.x[:n], equal


def _null_space(rows: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of independent rows, and an orthonormal basis of what they leave free."""
    from scipy import linalg

    if len(rows) == 0:
        return np.zeros(0, int), np.eye(rows.shape[1])
    q, r, order = linalg.qr(rows.T, pivoting=True)
    rank = int(np.sum(np.abs(np.diag(r)) > max(1e-10, 4 * precision)))
    basis = q[:, rank:]
    return np.sort(order[:rank]), basis * (np.linalg.norm(basis, axis=1, keepdims=True) > 1e-12)


def _recession(rows: np.ndarray) -> np.ndarray | None:
    """Return a direction along which no row ever binds, or `None`."""
    _, lines = _null_space(rows, 0)
    if lines.shape[1]:
        return lines[:, 0]
    bounds = np.r_[np.zeros(len(rows)), np.ones(len(rows))]
    result = _solve(rows.sum(axis=0), A_ub=np.r_[rows, -rows], b_ub=bounds, bounds=(None, None))
    return result.x if result.fun < -0.5 else None


def simple_bounds(
    rows: np.ndarray, limits: np.ndarray, equal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds that rows with a single variable state."""
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    for i in np.flatnonzero(np.count_nonzero(rows, axis=1) == 1):
        (j,) = np.flatnonzero(rows[i])
        if rows[i, j] > 0 or equal[i]:
            upper[j] = min(upper[j], limits[i] / rows[i, j])
        if rows[i, j] < 0 or equal[i]:
            lower[j] = max(lower[j], limits[i] / rows[i, j])
    return lower, upper


@functools.lru_cache(maxsize=8)
def _presolve(
    row_bytes: bytes, limit_bytes: bytes, n: int, kinds: tuple[bool, ...], labels: tuple[str, ...]
) -> Presolved:
    rows, limits = np.frombuffer(row_bytes).reshape(-1, n), np.frombuffer(limit_bytes)
    check_size(len(rows) - 2 * n, n)
    equal, precision = np.array(kinds, bool), _precision(rows, limits)
    bounds, units = simple_bounds(rows, limits, equal), _units(rows, limits)
    lengths = np.linalg.norm(rows * units, axis=1)
    lengths[lengths == 0] = 1
    rows, limits = rows * units / lengths[:, None], limits / lengths

    x, tight = _feasible(rows, limits, equal, precision, labels)
    direction, equal = _inward(rows, equal, tight)
    independent, basis = _null_space(rows[equal], precision)
    if basis.shape[1] == 0:
        raise EmptyDomainError(
            f"the constraints leave only the point {np.round(x * units, 12) + 0.0}, so there is "
            "nothing to sample; relax one of them"
        )

    # From here on, coordinates are within the equalities and start at the feasible point.
    walls = np.flatnonzero(~equal & (np.linalg.norm(rows @ basis, axis=1) > 1e-10))
    reduced, slack = rows[walls] @ basis, np.where(tight, 0, limits - rows @ x)[walls]
    direction = direction @ basis
    rates = reduced @ direction
    reach = np.min(slack[rates > 0] / rates[rates > 0], initial=2 / max(np.abs(direction).max(), 1))
    start = 0.5 * reach * direction
    ray = _recession(reduced / np.linalg.norm(reduced, axis=1, keepdims=True))
    shift, shape = centre_and_round(reduced, slack - reduced @ start, bounded=ray is None)
    slack, start = slack - reduced @ (start + shift), start + shift
    keep = irredundant(reduced @ shape / slack[:, None])
    walls, reduced, slack = walls[keep], reduced[keep], slack[keep]
    if not keep.all():
        shift, shape = centre_and_round(reduced, slack, bounded=ray is None)
        slack, start = slack - reduced @ shift, start + shift

    axes = units[:, None] * basis @ shape
    by_size = np.argsort(-np.abs(axes).max(axis=1))  # QR is accurate when large rows come first
    log_volume = np.log(np.abs(np.diag(np.linalg.qr(axes[by_size], mode="r")))).sum()
    left_inverse = np.linalg.solve(shape, basis.T / units)
    chart = Affine(units * (x + basis @ start), axes, left_inverse, log_volume, *bounds)
    if ray is not None:
        ray = units * (basis @ ray)
        ray = np.round(ray / np.linalg.norm(ray), 12)
    equalities = np.flatnonzero(equal)[independent]
    return Presolved(equalities, walls, chart, reduced @ shape / slack[:, None], ray)
