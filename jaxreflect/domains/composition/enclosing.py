"""Finding an enclosure for each piece of a set, from the way in which the set was built.

A piece is a part of a union, a body of a mesh, or a product of such. Pieces may overlap or be
empty. Like parts are handled at once, so within this module every leaf has a first axis over them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import cast, detach, is_traced, namespace, rounding
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.composition.combination import Combination, Group
from jaxreflect.domains.composition.extents import enclose_polytopes
from jaxreflect.domains.composition.images import Copies
from jaxreflect.domains.composition.moved import MovedGeometry, Similarity
from jaxreflect.domains.composition.product import ProductGeometry
from jaxreflect.domains.composition.stack import Stack, bounds_of_each
from jaxreflect.domains.composition.tiling import Tiling
from jaxreflect.domains.composition.views import Section
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.meshes.bodies import enclose_bodies
from jaxreflect.domains.meshes.geometry import MeshGeometry
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.search.enclosures import Enclosures, turned
from jaxreflect.domains.shapes.ball import BallGeometry, L1BallGeometry
from jaxreflect.domains.shapes.box import BoxGeometry
from jaxreflect.domains.shapes.ellipsoid import EllipsoidGeometry
from jaxreflect.domains.shapes.periodic import Periodic

_MOST_PRODUCTS = 2**18
"""Pieces of a product that is rotated or united, whose factors cannot be taken one at a time."""

_MARGIN = 4
"""Roundings by which enclosures are widened, so that they hold every point that passes `inside`."""

_Window = tuple[Array, Array]
"""The corners of a box outside which nothing matters."""


class Factor(NamedTuple):
    """Enclosures of a set's shadow on some neighbouring coordinates, from `start` on."""

    start: int
    enclosures: Enclosures


def _first(parts: Geometry) -> Geometry:
    """Return a geometry with the structure of one of some like parts."""
    return jax.tree.map(lambda leaf: np.broadcast_to(0.0, leaf.shape[1:]), parts)


def count_pieces(geometry: Geometry) -> int:
    """Return how many pieces a set is written in. This looks at no numbers."""
    match geometry:
        case Group():
            return (sum if geometry.union else max)(map(count_pieces, geometry.parts))
        case Stack():
            count = len(jax.tree.leaves(geometry.parts)[0]) if geometry.union else 1
            return count * count_pieces(_first(geometry.parts))
        case Copies():
            return len(geometry.shifts) * count_pieces(geometry.part)
        case ProductGeometry():
            return math.prod(map(count_pieces, geometry.factors))
        case MovedGeometry() | Periodic() | Section() | Tiling():
            return count_pieces(geometry.base)
        case MeshGeometry():
            return geometry.index.bodies
    return 1


def _bounds(parts: Geometry) -> _Window:
    if isinstance(parts, BoxGeometry):
        return parts.bounds()
    return cast(compute(bounds_of_each, parts), float)


def _clipped(box: _Window, window: _Window) -> _Window:
    xp = namespace(box, window)
    return xp.clip(box[0], *window), xp.clip(box[1], *window)


def _before(motion: Similarity, window: _Window) -> _Window:
    """Return a window about what a motion takes into this one."""
    box = Enclosures.between(*window)
    centres = box.centres if motion.shift is None else box.centres - motion.shift
    factor = 1 if motion.factor is None else motion.factor[:, None]
    back = None if motion.rotation is None else motion.rotation.swapaxes(1, 2)
    if back is not None:
        return Enclosures(
            turned(back, centres) / factor, box.radii / factor, box.round, back
        ).bounds()
    ends = (end if motion.shift is None else end - motion.shift for end in window)
    lower, upper = (end / factor for end in ends)
    return lower, upper


def _moved(found: Enclosures, motion: Similarity) -> Enclosures:
    centres, radii, turns = found.centres, found.radii, found.turns
    if motion.rotation is not None:
        rotation = motion.rotation[:, None]
        centres = turned(rotation, centres)
        turns = (rotation[..., None] * found.matrices()[..., None, :, :]).sum(axis=-2)
    if motion.factor is not None:
        centres, radii = (motion.factor[:, None, None] * x for x in (centres, radii))
    centres = centres if motion.shift is None else centres + motion.shift[:, None]
    return Enclosures(centres, radii, found.round, turns)


def _joined(found: Sequence[Enclosures]) -> Enclosures:
    if any(item.turns is not None for item in found):
        found = [replace(item, turns=item.matrices()) for item in found]
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves, axis=1), *found)


def _multiplied(found: Sequence[Enclosures]) -> Enclosures:
    """Return a box for each choice of one enclosure from every factor."""
    xp, choices = namespace(found), np.indices([item.count for item in found])
    found = [
        jax.tree.map(lambda leaf, index=index: leaf[:, index.ravel()], item)
        for item, index in zip(found, choices, strict=True)
    ]
    centres = xp.concatenate([item.centres for item in found], axis=-1)
    radii = xp.concatenate([item.radii for item in found], axis=-1)
    turns, dim = None, radii.shape[-1]
    if any(item.turns is not None for item in found):
        ends = np.cumsum([item.dim for item in found])
        rows = [
            xp.pad(item.matrices(), ((0, 0), (0, 0), (0, 0), (end - item.dim, dim - end)))
            for item, end in zip(found, ends, strict=True)
        ]
        turns = xp.concatenate(rows, axis=2)
    return Enclosures(centres, radii, np.zeros(radii.shape[:-1], bool), turns)


def _of_factors(product: ProductGeometry, window: _Window) -> list[tuple[int, Geometry, _Window]]:
    start, found = 0, []
    for factor in product.factors:
        end = start + _first(factor).dim
        found.append((start, factor, (window[0][:, start:end], window[1][:, start:end])))
        start = end
    return found


def _of_members(members: Tree, count: int, window: _Window) -> Enclosures:
    """Enclose geometries whose leaves have a second axis, of `count` parts of a union."""
    xp, like = namespace(members, window), len(window[0])
    flat = jax.tree.map(lambda leaf: leaf.reshape(like * count, *leaf.shape[2:]), members)
    found = _enclose(flat, (xp.repeat(window[0], count, 0), xp.repeat(window[1], count, 0)))
    return jax.tree.map(lambda leaf: leaf.reshape(like, -1, *leaf.shape[2:]), found)


def _inner(parts: Geometry, window: _Window) -> tuple[Geometry, _Window] | None:
    """Return a set that contains an intersection or a periodic cell and has its pieces."""
    if isinstance(parts, Section):
        return parts.base, window
    if isinstance(parts, Periodic | Tiling):
        return parts.base, _clipped(_bounds(parts), window)
    if not isinstance(parts, Combination) or parts.union:
        return None
    if isinstance(parts, Group):
        counts = [count_pieces(_first(part)) for part in parts.parts]
        return parts.parts[int(np.argmax(counts))], _clipped(_bounds(parts), window)
    assert isinstance(parts, Stack)
    return jax.tree.map(lambda leaf: leaf[:, 0], parts.parts), _clipped(_bounds(parts), window)


def _whole(parts: Geometry, window: _Window) -> Enclosures:
    """Enclose sets of one piece, with no axis for the pieces."""
    match parts:
        case BallGeometry() | L1BallGeometry():
            radii = parts.radius[:, None] * np.ones(parts.dim)
            return Enclosures(parts.center, radii, np.ones(len(radii), bool))
        case EllipsoidGeometry():
            return Enclosures(parts.center, parts.semi_axes, np.ones(len(parts.center), bool))
        case Facets() if not is_traced(parts, window) and (
            found := enclose_polytopes(parts, window)
        ):
            return found
    return Enclosures.between(*_clipped(_bounds(parts), window))


def _smaller(found: Enclosures, window: _Window) -> Enclosures:
    """Replace enclosures by their boxes within a window, where those are smaller."""
    xp, (lower, upper) = namespace(found, window), found.bounds()
    huge = found.radii.max(axis=-1, keepdims=True) > 1e-10 * FAR  # their ends are lost in rounding
    box = (xp.where(huge, -FAR, lower), xp.where(huge, FAR, upper))
    boxes = Enclosures.between(*_clipped(box, (window[0][:, None], window[1][:, None])))
    boxes = boxes if found.turns is None else replace(boxes, turns=boxes.matrices())
    better = (boxes.log_volumes() < found.log_volumes()) | huge[..., 0]
    return jax.tree.map(lambda new, old: xp.where(better.T, new.T, old.T).T, boxes, found)


def _enclose(parts: Geometry, window: _Window) -> Enclosures:
    """Return enclosures with the leading axes `(like parts, pieces)`."""
    if (inner := _inner(parts, window)) is not None:
        return _smaller(_enclose(*inner), inner[1])
    match parts:
        case Group():
            return _joined([_enclose(part, window) for part in parts.parts])
        case Stack():
            return _of_members(parts.parts, jax.tree.leaves(parts.parts)[0].shape[1], window)
        case Copies():
            shifts = parts.shifts.swapaxes(0, 1)
            copies = [MovedGeometry(parts.part, Similarity(shift=shift)) for shift in shifts]
            return _joined([_enclose(copy, window) for copy in copies])
        case MovedGeometry():
            return _moved(_enclose(parts.base, _before(parts.motion, window)), parts.motion)
        case ProductGeometry() if count_pieces(_first(parts)) <= _MOST_PRODUCTS:
            return _multiplied([_enclose(*factor[1:]) for factor in _of_factors(parts, window)])
        case MeshGeometry():
            return enclose_bodies(parts)
    return jax.tree.map(lambda leaf: leaf[:, None], _whole(parts, window))


def _by_factor(parts: Geometry, window: _Window) -> list[Factor]:
    """Enclose each factor that has several pieces by itself, as far as the factors stay apart."""
    if (inner := _inner(parts, window)) is not None:
        lower, upper = inner[1]
        return [
            Factor(i, _smaller(found, (lower[:, i : i + found.dim], upper[:, i : i + found.dim])))
            for i, found in _by_factor(*inner)
        ]
    if isinstance(parts, ProductGeometry):
        return [
            Factor(start + i, found)
            for start, factor, own in _of_factors(parts, window)
            if count_pieces(_first(factor)) > 1
            for i, found in _by_factor(factor, own)
        ]
    if isinstance(parts, MovedGeometry) and (motion := parts.motion).rotation is None:

        def along(start: int, dim: int) -> Similarity:
            shift = None if motion.shift is None else motion.shift[:, start : start + dim]
            return replace(motion, shift=shift)

        factors = _by_factor(parts.base, _before(motion, window))
        return [Factor(i, _moved(found, along(i, found.dim))) for i, found in factors]
    return [Factor(0, _enclose(parts, window))]


def _widened(found: Enclosures) -> Enclosures:
    size = namespace(found).abs(found.centres) + found.radii
    size = size if found.turns is None else size.sum(axis=-1, keepdims=True)
    return replace(found, radii=found.radii + _MARGIN * rounding() * size + 1 / FAR)


def enclose(geometry: Geometry) -> list[Factor]:
    """Enclose the pieces of a set. One that has no bounds gets a huge enclosure."""
    far = np.full((1, geometry.dim), FAR)
    parts = jax.tree.map(lambda leaf: cast(leaf, float)[None], detach(geometry))
    with np.errstate(all="ignore"):
        if count_pieces(geometry) == 1:
            factors = [Factor(0, _enclose(parts, (-far, far)))]
        else:
            factors = _by_factor(parts, (-far, far))
    return [Factor(i, _widened(jax.tree.map(lambda leaf: leaf[0], found))) for i, found in factors]


def is_bounded(enclosures: Enclosures) -> Array:
    """Tell whether every piece has bounds."""
    return namespace(enclosures).all(enclosures.radii < 1e-10 * FAR)
