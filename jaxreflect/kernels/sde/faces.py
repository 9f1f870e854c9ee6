"""A reflection matrix: which face each column is for, and whether such a process exists."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import known, namespace, show
from jaxreflect.core.numerics import FAR, dot, first_largest
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.polytope import Polytope
from jaxreflect.errors import warn

_SLIGHT = 1e-5
"""A cosine or a push that counts as none."""

_MOST_SECONDS = 20


@pytree
class Faces:
    """The planes `normals @ x = levels`, with unit inward normals and directions as rows."""

    normals: Array
    levels: Array
    directions: Array

    def slacks(self, x: Array) -> Array:
        return jnp.asarray(dot(self.normals, x) - self.levels)

    def direction(self, z: Array, normal: Array) -> Array:
        """Return the direction of the face that has this normal, and is closest to `z`."""
        cosines = dot(self.normals, normal)
        aligned = cosines >= cosines.max() - _SLIGHT
        face = first_largest(jnp.where(aligned, -jnp.abs(self.slacks(z)), -jnp.inf))
        return jnp.asarray(dot(face.astype(z.dtype), self.directions))


def _planes(domain: Box | Polytope) -> tuple[Array, Array, list[str], np.ndarray]:
    """Return the faces in the order of the matrix's columns, and their names.

    The coordinates that have two bounds come last.
    """
    if (bounds := known((domain.lower, domain.upper))) is None:
        raise TypeError(
            "direction is a matrix, so the faces of domain must be known; build domain outside "
            "jit and vmap, and close over it"
        )
    walls = ~domain.periodic.ravel() if isinstance(domain, Box) else True
    low, high = ((np.abs(np.asarray(bound)) < FAR) & walls for bound in bounds)
    twice = np.flatnonzero(low & high)
    axes = np.r_[np.flatnonzero(low | high), twice]
    lower = np.r_[low[low | high], np.zeros(len(twice), bool)]
    xp, signs = namespace(domain), np.where(lower, 1.0, -1.0)
    normals = signs[:, None] * np.eye(domain.dim)[axes]
    levels = signs * xp.where(lower, domain.lower[axes], domain.upper[axes])
    names = [f"{'lower' if side else 'upper'}[{i}]" for side, i in zip(lower, axes, strict=True)]
    if isinstance(domain, Polytope):
        rows = xp.asarray(domain.A)
        lengths = xp.linalg.norm(rows, axis=1).clip(1 / FAR)
        normals = xp.concatenate([-rows / lengths[:, None], normals])
        levels = xp.concatenate([(-domain.b / lengths).clip(-FAR), levels])
        names = [f"A[{i}]" for i in range(len(rows))] + names
    return normals, levels, names, np.searchsorted(np.flatnonzero(low | high), twice)


def faces_of(matrix: Array, domain: Domain | None, geometry: Geometry) -> Faces:
    """Check a user's reflection matrix against a domain."""
    if not isinstance(domain, Box | Polytope) or geometry.hull is not None:
        raise ValueError(
            f"direction is a matrix, but domain is {domain!r:.80}; write it as one rf.Box or "
            "rf.Polytope with no equalities, or pass direction as a function of z"
        )
    normals, levels, names, twice = _planes(domain)
    xp, count = namespace(matrix, normals), len(names)
    if isinstance(domain, Box) and matrix.shape == (domain.dim, count - len(twice)):
        matrix = xp.concatenate([matrix, -matrix[:, twice]], axis=1)
    if matrix.shape != (domain.dim, count) or count == 0:
        listed = ", ".join(names if count <= 12 else [*names[:10], "...", names[-1]])
        raise ValueError(
            f"direction has shape {matrix.shape}; pass shape ({domain.dim}, {count}), with a "
            f"column for each of the faces {listed}"
        )
    faces = Faces(normals, levels, (matrix / xp.linalg.norm(matrix, axis=0).clip(1 / FAR)).T)
    if (values := known(faces)) is not None:
        _check_existence(jax.tree.map(lambda x: np.asarray(x, float), values), names)
    return faces


def _check_existence(faces: Faces, names: list[str]) -> None:
    """Wherever faces meet, some positive mix of their directions must point inside them all.

    On an orthant that says that the matrix is completely-S, which is necessary and sufficient
    (Reiman and Williams, 1988; Taylor and Williams, 1993).
    """
    cosines = np.asarray(faces.normals @ faces.directions.T)
    if (own := np.diag(cosines)).min() < 1e-3:
        i = int(own.argmin())
        raise ValueError(
            f"column {i} of direction does not point into the domain: its cosine with the inward "
            f"normal {show(faces.normals[i])} of the face {names[i]} is {own[i]:.2g}; pass a "
            "column that does"
        )
    opposite = np.asarray(faces.normals @ faces.normals.T) < _SLIGHT**2 - 1  # these never meet
    hindrance = np.where(opposite, 0, np.maximum(-cosines / own, 0))
    if np.abs(np.linalg.eigvals(hindrance)).max() < 1 - _SLIGHT:
        return
    if len(corner := _trapping_corner(faces, cosines)):
        raise ValueError(
            f"no process has this direction: where the faces {', '.join(names[i] for i in corner)} "
            f"meet, no positive mix of columns {corner.tolist()} points into the domain, so a path "
            "could not leave that corner; turn those columns towards their faces' normals. For "
            "queues, pass I - P.T, where the routing matrix P lets every job leave in the end"
        )


def _trapping_corner(faces: Faces, cosines: np.ndarray) -> np.ndarray:
    """Return some faces that meet, and whose pushes cannot raise some mix of their slacks.

    The unknowns of the integer program are that mix, the choice of faces, and a point on them.
    """
    from scipy.optimize import Bounds, LinearConstraint, linprog, milp

    normals, levels = np.asarray(faces.normals), np.asarray(faces.levels)
    real = levels > -0.1 * FAR
    normals, levels, cosines = normals[real], levels[real], cosines[np.ix_(real, real)]
    (count, dim), eye = normals.shape, np.eye(len(levels))
    levels = levels - normals @ np.linalg.lstsq(normals, levels, rcond=None)[0]
    size = np.abs(levels).max()
    levels = levels / size if size > 1e-9 * np.abs(faces.levels[real]).max() else 0 * levels
    furthest = [linprog(-normal, -normals, -levels, bounds=(None, None)) for normal in normals]
    widths = np.array([-f.fun if f.status == 0 else 1e3 for f in furthest]) - levels
    none, no_point = np.zeros((count, count)), np.zeros((count, dim))
    found = milp(
        np.zeros(2 * count + dim),
        integrality=np.repeat([0, 1, 0], [count, count, dim]),
        bounds=Bounds(
            *(np.repeat([a, b], [2 * count, dim]) for a, b in ((0, -np.inf), (1, np.inf)))
        ),
        constraints=[
            LinearConstraint(np.repeat([1, 0], [count, count + dim]), 1, 1),
            LinearConstraint(np.c_[eye, -eye, no_point], ub=0),
            LinearConstraint(np.c_[cosines.T, eye, no_point], ub=1 + _SLIGHT),
            LinearConstraint(np.c_[none, none, normals], lb=levels),
            LinearConstraint(np.c_[none, np.diag(widths), normals], ub=levels + widths),
        ],
        options={"time_limit": _MOST_SECONDS},
    )
    if found.x is not None:
        return np.flatnonzero(real)[found.x[:count] > _SLIGHT]
    if found.status == 1:
        warn(
            f"it could not be decided in {_MOST_SECONDS} s whether a process has this direction; "
            "check that at each corner some positive mix of its columns points into the domain"
        )
    return np.zeros(0, int)
