"""Finding what a polytope really is, in float64 on the host.

Everything is sparse until the equalities are solved and parallel walls are merged. Only the
rounding is dense, and it has a column for each dimension that is left.
"""

from __future__ import annotations

import dataclasses
import hashlib
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxreflect.domains.charts import Affine
from jaxreflect.domains.polytopes import programs, rounding
from jaxreflect.domains.polytopes.elimination import NullSpace, Slabs, null_space, slabs_of
from jaxreflect.domains.polytopes.limits import check_dimension, check_size
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.polytopes.programs import Rows
from jaxreflect.domains.polytopes.rounding import Frame
from jaxreflect.domains.polytopes.sparse import as_csr
from jaxreflect.domains.polytopes.wedges import sides_of_wedges
from jaxreflect.errors import EmptyDomainError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_QUIET_SECONDS = 2.0
_MOST_REMEMBERED, _MOST_REMEMBERED_BYTES = 4096, 2**29
"""Every part of a union of many small polytopes must fit, or each call would presolve them all."""

_SOLVER_NOISE = (0, 1e-13, 1e-11)
"""Slacks, beside a point's largest coordinate, that may count as zero if no room is found."""


@dataclasses.dataclass(frozen=True, eq=False)
class Presolved:
    """The structure of a polytope.

    Attributes:
        given: The user's rows.
        precision: Their relative error.
        equalities: Independent rows that hold with equality everywhere, hidden ones included.
        walls: The rows that bound the set.
        chart: Coordinates in which the uniform distribution has about zero mean and unit
            covariance. An unbounded set is cut by a box for this.
        normals: The walls in those coordinates, as `normals @ u <= distances`.
        open_direction: A direction in which the set is unbounded, or `None`.
    """

    given: Rows
    precision: float
    equalities: np.ndarray
    walls: np.ndarray
    chart: Affine
    normals: np.ndarray
    distances: np.ndarray
    open_direction: np.ndarray | None

    @property
    def nbytes(self) -> int:
        return self.normals.nbytes + 3 * self.chart.basis.nbytes


_remembered: dict[bytes, Presolved] = {}
_lock = threading.Lock()


def forget() -> None:
    """Drop the answers that `presolve` remembers."""
    with _lock:
        _remembered.clear()


def presolve(system: LinearSystem) -> Presolved:
    """Analyse a concrete system. The latest answers are remembered."""
    from tqdm import tqdm

    matrix = as_csr(system.rows)
    matrix.eliminate_zeros()
    rows = Rows(matrix, np.array(system.limits, float), np.array(system.equal, bool))
    parts = (np.array(matrix.shape), matrix.data, matrix.indices, matrix.indptr, *rows[1:])
    key = b"".join(hashlib.sha256(np.ascontiguousarray(part).data).digest() for part in parts)
    if (found := _remembered.get(key)) is None:
        layout = "presolve: {desc} [{elapsed}]"
        with tqdm(delay=_QUIET_SECONDS, leave=False, bar_format=layout) as bar:

            def report(stage: str) -> None:
                bar.set_description_str(stage, refresh=False)
                bar.update()

            found = _presolve(rows, system.labels, report)
    with _lock:
        is_new = _remembered.pop(key, None) is None
        while is_new and (
            len(_remembered) >= _MOST_REMEMBERED
            or sum(x.nbytes for x in _remembered.values()) > _MOST_REMEMBERED_BYTES
        ):
            del _remembered[next(iter(_remembered))]
        _remembered[key] = found
    return found


def _open_direction(rows: Rows, space: NullSpace, slabs: Slabs) -> np.ndarray | None:
    """Return a direction along which no row ever binds, or `None`."""
    bounded = np.isfinite(rows.bounds()).all(axis=0)
    if bounded.all():
        return None
    if not (bounded | np.isfinite(rows.bounds()).any(axis=0)).all():
        lines = null_space(slabs.rows, 1e-12).basis
        if lines.shape[1]:
            return np.asarray(space.basis @ lines[:, [0]].toarray()[:, 0])
    direction, left = programs.leaving(rows, ~rows.equal)
    return direction if left.any() else None


def _round(slabs: Slabs, bounded: bool, report: Callable[[str], None]) -> Frame | None:
    """Return a frame in which the slabs are round, or `None` if they leave no room."""
    from scipy import sparse

    rows, room, dim = slabs.rows, slabs.room, slabs.rows.shape[1]
    if not bounded:
        closed = room[np.isfinite(room)]
        side = 2 * max(1.0, float(np.median(closed)) if closed.size else 1.0)
        rows = sparse.vstack([rows, sparse.eye_array(dim)], format="csr")
        room = np.c_[room, np.full((2, dim), side)]
    rows = rows.toarray() if rows.nnz > 0.03 * rows.shape[0] * dim else rows
    with np.errstate(all="ignore"):
        start = rounding.analytic_centre(
            rows, room, lambda: report(f"centring in {dim:,} dimensions")
        )
        if start is None:
            return None
        return rounding.fit_gaussian(
            rows, room, start, lambda: report(f"rounding in {dim:,} dimensions")
        ).frame


def chart_with(
    origin: np.ndarray, axes: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Affine:
    """Return the chart `origin + axes @ u`, whose inverse trusts each variable by its width."""
    from scipy import linalg

    widths = np.sqrt(np.einsum("ij,ij->i", axes, axes))
    free = np.argsort(-widths)[: np.count_nonzero(widths)]  # QR is accurate if large rows are first
    log_volume = np.log(np.abs(np.diag(np.linalg.qr(axes[free], mode="r")))).sum()
    q, r = linalg.qr(axes[free] / widths[free, None], mode="economic", overwrite_a=True)
    q /= widths[free, None]
    left_inverse = np.zeros(axes.shape[::-1])
    left_inverse[:, free] = linalg.solve_triangular(r, q.T, overwrite_b=True)
    return Affine(origin, axes, left_inverse, log_volume, lower, upper)


def _walls(slabs: Slabs, frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that may bound the set, with their normals and distances in a frame."""
    side, slab = np.nonzero(slabs.sources >= 0)
    order = np.argsort(slabs.sources[side, slab])
    side, slab, sign = side[order], slab[order], 2.0 * side[order] - 1
    normals = _times(slabs.rows[slab], frame.axes)
    slack = slabs.room[side, slab] - sign * (slabs.rows @ frame.centre)[slab]
    normals *= (sign / slack)[:, None]
    if not (keep := rounding.irredundant(normals)).all():
        normals = normals[keep]
    distances = 1 / np.sqrt(np.einsum("ij,ij->i", normals, normals))
    normals *= distances[:, None]
    return slabs.sources[side, slab][keep], normals, distances


def _times(matrix: csr_array, other: np.ndarray) -> np.ndarray:
    full = matrix.nnz > 0.03 * matrix.shape[0] * matrix.shape[1]
    return np.asarray((matrix.toarray() if full else matrix) @ other)


def _equalities(
    rows: Rows, tight: np.ndarray, precision: float, report: Callable[[str], None]
) -> Iterator[tuple[np.ndarray, NullSpace]]:
    """Return the rows that may hold with equality everywhere, and their solutions.

    The fewest come first. Only a point that is clear of all walls proves that a wedge is open.
    """
    report("finding hidden equalities")
    equal, found = programs.always_tight(rows, tight), []
    while True:
        check_dimension(rows.matrix.shape[1] - int(equal.sum()), 0, "")
        report("solving the equalities")
        space = null_space(rows.matrix[np.flatnonzero(equal)], precision)
        found.append((equal, space))
        if not (sides := sides_of_wedges(rows, equal, len(space.independent), precision)).any():
            return reversed(found)
        equal = equal & ~sides


def _presolve(given: Rows, labels: tuple[str, ...], report: Callable[[str], None]) -> Presolved:
    size, precision = given.matrix.shape[1], given.precision()
    check_size(int(np.sum(~given.is_single())), size)
    report("finding a point")
    rows, units = programs.equilibrated(given)
    x, tight = programs.feasible(rows, precision, labels)
    slack = np.where(tight, 0, rows.limits - rows.matrix @ x)
    check_dimension(size - int(tight.sum()), 0, "")

    tights = (slack <= noise * np.abs(x).max() for noise in _SOLVER_NOISE)
    for equal, space in (way for t in tights for way in _equalities(rows, t, precision, report)):
        if (dim := space.basis.shape[1]) == 0:
            raise EmptyDomainError(
                f"the constraints leave only the point {np.round(x * units, 12) + 0.0}, so there "
                "is nothing to sample; relax one of them"
            )
        check_dimension(dim, size, "variables")
        loose = np.flatnonzero(~equal)
        slabs = slabs_of(space.restrict(rows.matrix[loose]), slack[loose])
        check_dimension(dim, slabs.rows.shape[0], "distinct rows")
        ray = _open_direction(rows._replace(equal=equal), space, slabs)
        if (frame := _round(slabs, ray is None, report)) is not None:
            break
    else:
        raise programs.not_analysed("no point is clear of all its walls")

    report("building coordinates")
    lower, upper = given.bounds()
    origin = np.clip(units * (x + space.basis @ frame.centre), lower, upper)
    axes = _times(space.basis, frame.axes)
    axes *= units[:, None]
    chart = chart_with(origin, axes, lower, upper)
    walls, normals, distances = _walls(slabs, frame)
    if ray is not None:
        ray = np.round(units * ray / np.linalg.norm(units * ray), 12)
    equalities = np.flatnonzero(equal)[space.independent]
    return Presolved(given, precision, equalities, loose[walls], chart, normals, distances, ray)
