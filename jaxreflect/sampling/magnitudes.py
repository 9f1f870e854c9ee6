"""Domains whose numbers are too large or too small for float32, as in SI units they may be."""

import jax
import numpy as np

from jaxreflect.core.host import float_type, known
from jaxreflect.core.numerics import FAR
from jaxreflect.core.pytree import nodes_of
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.shapes.box import Box
from jaxreflect.errors import warn
from jaxreflect.precision import extended, widen

_LARGE = 1e15
"""Float32 holds the square of this, and of its reciprocal, with room for sums and for tails."""

_IN_REACH = 1e-11 * FAR
"""The largest bound that a moved box keeps as one."""


def _bounds(domain: Domain) -> np.ndarray:
    """Return the lower and the upper bounds of all the boxes in a domain whose bounds are known."""
    pairs = (known((box.lower, box.upper)) for box in nodes_of(domain, Box))
    return np.hstack([np.zeros((2, 0)), *(np.array(pair) for pair in pairs if pair is not None)])


def _check(is_extreme: bool) -> None:
    if is_extreme and float_type() == np.float32:
        widen()
        warn(
            f"domain has lengths above {_LARGE:.0e} or below {1 / _LARGE:.0e}, whose squares "
            "float32 cannot hold; change the units, or call "
            "jax.config.update('jax_enable_x64', True)"
        )


def check_boxes(domain: Domain, *, uniform: bool) -> None:
    """Turn to float64 for a box of extreme size. A density's mass may be far from large bounds."""
    lower, upper = bounds = _bounds(domain)
    nearest, width = np.maximum(lower, -upper), upper - lower
    is_large = (np.isfinite(bounds) & (np.abs(bounds) > _LARGE)) if uniform else nearest > _LARGE
    _check(bool(is_large.any() or ((width > 0) & (width < 1 / _LARGE)).any()))


def check_points(points: Array, *, uniform: bool) -> None:
    """Turn to float64 if dispersed points show a domain of any kind to be of extreme size."""
    sizes = np.abs(points).max(axis=0)
    if (uniform and sizes.max() > _LARGE) or 0 < sizes.max() < 1 / _LARGE:
        widen()


def has_far_walls(domain: Domain) -> bool:
    """Tell whether float64 must heed bounds that would pass for infinite, as they do in float32."""
    sizes = np.abs(_bounds(domain))
    return bool(((sizes >= FAR) & (sizes < extended(_LARGE))).any())


def within_reach(domain: Domain) -> Domain:
    """Return the same set, with each box that `has_far_walls` written as a smaller one, scaled."""

    def shrink(box: Tree) -> Tree:
        if not isinstance(box, Box) or not has_far_walls(box) or box._has_rows:
            return box
        sizes = np.abs(_bounds(box))
        factor = 2.0 ** np.ceil(np.log2(sizes[sizes < extended(_LARGE)].max() / _IN_REACH))
        return Box(box.lower / factor, box.upper / factor, box.periodic.ravel()).scale(factor)

    if not has_far_walls(domain):
        return domain
    return jax.tree.map(shrink, domain, is_leaf=lambda node: isinstance(node, Box))
