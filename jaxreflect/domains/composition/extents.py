"""Boxes about many polytopes at once, by one linear program for each side."""

import numpy as np

from jaxreflect.core.numerics import FAR
from jaxreflect.core.types import Array
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.search.enclosures import Enclosures, turned

_MOST_DIMENSIONS = 12
"""In more, a polytope is too small a part of its box for the programs to be worth their time."""

_SLACK = 1e-5
"""Of a polytope's width: more than the solver's tolerance."""


def enclose_polytopes(parts: Facets, window: tuple[Array, Array]) -> Enclosures | None:
    """Return boxes along the principal axes of like polytopes, as far as those are in a window.

    All are concrete, with a first axis over the polytopes. If any is unbounded, return `None`.
    """
    from scipy import optimize, sparse

    chart, dim = parts.chart, parts.dim
    if chart is None or parts.plane is not None or dim > _MOST_DIMENSIONS:
        return None
    if not isinstance(parts.rows, np.ndarray):
        return None
    rows, limits, like = np.asarray(parts.rows), np.asarray(parts.limits), len(chart.origin)
    if parts.open_direction is not None:
        sides = np.broadcast_to(np.r_[-np.eye(dim), np.eye(dim)], (like, 2 * dim, dim))
        rows, limits = np.hstack([rows, sides]), np.hstack([limits, -window[0], window[1]])
    # In these coordinates each polytope is about round, and of unit size.
    turns, widths, _ = np.linalg.svd(chart.basis)
    normals = rows @ (turns * widths[:, None])
    lengths, real = np.linalg.norm(normals, axis=-1), (limits < 1e-10 * FAR).ravel()
    lengths[lengths == 0] = 1
    slack = ((limits - turned(rows, chart.origin)) / lengths).ravel()[real]
    blocks = list(map(sparse.coo_array, normals / lengths[..., None]))
    matrix = sparse.block_diag(blocks, format="csr")[real]

    ends = np.zeros((2, like, dim))
    for side, axis in np.ndindex(2, dim):
        cost = np.tile((1 - 2 * side) * np.eye(dim)[axis], like)
        if (result := optimize.linprog(cost, matrix, slack, bounds=(None, None))).status != 0:
            return None
        ends[side, :, axis] = result.x[axis::dim]
    box = Enclosures.between((ends[0] - _SLACK) * widths, (ends[1] + _SLACK) * widths)
    return Enclosures(chart.origin + turned(turns, box.centres), box.radii, box.round, turns)
