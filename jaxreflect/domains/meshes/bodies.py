"""A box about each body of a mesh, along the coordinates or along the body's principal axes."""

import jax
import numpy as np

from jaxreflect.core.host import namespace
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.domains.meshes.geometry import MeshGeometry
from jaxreflect.domains.search.enclosures import Enclosures, turned

_WORTH_TURNING = 0.7
"""Of the volume of the box along the coordinates. A turned box costs more to test."""


def _by_body(kind: str, values: Array, body: Array, count: int) -> Array:
    """Return the sum or the maximum of the rows of `values` that belong to each body."""
    xp = namespace(values, body)
    totals = xp.full((count, *values.shape[1:]), 0.0 if kind == "add" else -np.inf)
    if xp is not np:
        return getattr(totals.at[body], kind)(values)
    (np.add if kind == "add" else np.maximum).at(totals, body, values)
    return totals


def _box(corners: Array, body: Array, count: int) -> Enclosures:
    lower, upper = (_by_body("max", x.max(axis=1), body, count) for x in (-corners, corners))
    return Enclosures.between(-lower, upper)


def _principal_axes(corners: Array, body: Array, count: int) -> Array:
    """Return the axes of the covariance of each body's surface, however it is cut into faces."""
    xp, dim = namespace(corners, body), corners.shape[-1]
    edges = corners[:, 1:] - corners[:, :1]
    areas = xp.linalg.norm(edges[:, 0] if dim == 2 else xp.cross(edges[:, 0], edges[:, 1]), axis=1)
    areas /= _by_body("add", areas, body, count)[body]
    means = _by_body("add", areas[:, None] * corners.mean(axis=1), body, count)
    offsets = corners - means[body, None]
    # A simplex's second moment is in proportion to that of its corners and of their sum.
    terms = xp.concatenate([offsets, offsets.sum(axis=1, keepdims=True)], axis=1)
    moments = areas[:, None, None] * (terms[..., None] * terms[..., None, :]).sum(axis=1)
    return xp.linalg.eigh(_by_body("add", moments, body, count))[1]


def enclose_bodies(meshes: MeshGeometry) -> Enclosures:
    """Enclose the bodies of like meshes or polygons, whose leaves have a first axis over them."""
    xp, index, like = namespace(meshes), meshes.index, len(meshes.vertices)
    own, dim, count = np.arange(like)[:, None], meshes.vertices.shape[-1], like * index.bodies
    corners = xp.asarray(meshes.vertices)[own[..., None], index.faces].reshape(-1, dim, dim)
    body = np.zeros(index.faces.shape[:2], int) if index.body is None else index.body
    body = (body + index.bodies * own).ravel()

    found = _box(corners, body, count)
    offsets = corners - found.centres[body, None]
    scaled = offsets / found.radii.max(axis=1)[body, None, None]
    turns = _principal_axes(scaled, body, count)
    tilted = _box(turned(turns.swapaxes(1, 2)[body, None], offsets), body, count)
    tilted = replace(tilted, centres=found.centres + turned(turns, tilted.centres), turns=turns)
    better = tilted.log_volumes() < found.log_volumes() + np.log(_WORTH_TURNING)
    if xp is not np or better.any():
        plain = replace(found, turns=found.matrices())
        found = jax.tree.map(lambda new, old: xp.where(better, new.T, old.T).T, tilted, plain)
    return jax.tree.map(lambda leaf: leaf.reshape(like, index.bodies, *leaf.shape[1:]), found)
