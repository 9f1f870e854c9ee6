"""Telling a thin wedge from a hidden equality.

A linear program cannot see a way out from between two walls that meet at under its tolerance, of
about 1e-7. It then calls both of them equalities, and with them every wall at the wedge's apex.
So the question is put again in terms of the walls' slacks, where a thin wedge is as wide as any
other. Elimination, which is as precise as the data, gives the relations among those slacks.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxreflect.core.host import is_traced
from jaxreflect.domains.charts import Affine
from jaxreflect.domains.polytopes import programs
from jaxreflect.domains.polytopes.elimination import null_space
from jaxreflect.domains.polytopes.programs import Rows
from jaxreflect.errors import DomainError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FINER = 16
"""Where rows are about as nearly parallel as the data is precise, two eliminations may differ."""

_SLIVER = 1e5
"""Length over thickness, beyond which float32 has under a hundred steps across a polytope."""

_MOST_RESIDUAL = 1e-9
"""Of a relation, beside its terms. Slacks that miss one by more are the solver's own error."""


def _relations(matrix: csr_array, rank: int, precision: float) -> csr_array:
    """Return rows of weights under which a matrix's rows add up to zero."""
    from scipy.sparse import csr_array

    space = null_space(csr_array(matrix.T), precision)
    if len(space.independent) < rank:
        space = null_space(csr_array(matrix.T), precision / _FINER)
    return csr_array(space.basis.T)


def sides_of_wedges(rows: Rows, equal: np.ndarray, rank: int, precision: float) -> np.ndarray:
    """Tell which walls that seem to be `equal` everywhere are not, given the rank of those rows."""
    from scipy import sparse

    sides, hidden = np.zeros(len(equal), bool), np.flatnonzero(equal & ~rows.equal)
    if not hidden.size:
        return sides
    try:
        relations = _relations(rows.matrix[np.flatnonzero(equal)], rank, precision)
    except DomainError:  # too large to eliminate this way round, so the solver's word stands
        return sides
    relations = relations[:, np.flatnonzero(~rows.equal[equal])]
    relations = relations[np.flatnonzero(np.diff(relations.indptr))]

    count = relations.shape[0]
    matrix = sparse.vstack([relations, -sparse.eye_array(len(hidden))], format="csr")
    is_relation = np.arange(matrix.shape[0]) < count
    cone, _ = programs.equilibrated(Rows(matrix, np.zeros(len(is_relation)), is_relation))
    slacks, left = programs.leaving(cone, np.ones(len(is_relation), bool))
    slacks, balances = np.where(left[count:], slacks, 0), cone.matrix[:count]
    if (np.abs(balances @ slacks) <= _MOST_RESIDUAL * (abs(balances) @ slacks)).all():
        sides[hidden] = left[count:]
    return sides


def is_sliver(chart: Affine | None) -> bool:
    """Tell whether a solid polytope with this rounding is very thin, and askew."""
    if chart is None or is_traced(chart) or chart.dim < chart.size:
        return False
    widths = np.linalg.norm(chart.basis, axis=1)
    return bool((np.abs(chart.left_inverse) * widths).max() > _SLIVER)
