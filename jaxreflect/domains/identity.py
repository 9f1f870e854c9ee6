"""A domain's numbers, in a form that no order or scaling of its rows and parts alters."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import float_type
from jaxreflect.core.pytree import nodes_of
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.polytopes.fingerprints import patternless
from jaxreflect.storage.identity import Part
from jaxreflect.tracing.functions import Function

_DIRECTIONS = 128
_REACHES = (2.0, 30.0, 1e4)
"""In widths of the chains: where a user's function is asked about its walls."""


def _parts(domain: Domain) -> Iterator[Part]:
    for part in nodes_of(list(vars(domain).values()), Domain):
        yield from _parts(part)
    if numbers := domain._numbers():
        yield type(domain).__name__, numbers


@jax.jit
def _depths(domain: Geometry, points: Array) -> Array:
    return jax.vmap(lambda x: domain.gauge(x).depth)(points)


def _far_walls(domain: Domain, points: Array) -> list[float]:
    """Return how far outside the user's functions put points that are far from the chains.

    A function's own numbers cannot be read. But far along an axis, the wall across it decides.
    """
    if not nodes_of(domain, Function):
        return []
    dim, curved = points.shape[1], domain._split()[1]
    assert curved is not None
    axes = np.eye(dim)[:: -(-dim // 512)]
    directions = np.r_[axes, -axes, patternless(_DIRECTIONS * dim).reshape(-1, dim)]
    widths = np.ptp(points, axis=0) + 1e-3 * np.abs(points[0])
    far = np.concatenate([points[0] + reach * widths * directions for reach in _REACHES])
    depths = compute(_depths, curved.geometry(), far.astype(float_type())).astype(float)
    return (depths / np.repeat(_REACHES, len(directions))).tolist()


def describe(domain: Domain, points: Array) -> dict[str, Tree]:
    """Return the entries of a problem for a domain as the user built it, given points inside."""

    def order(part: Part) -> tuple[str, str]:
        rounded = (
            x if isinstance(x, str) else np.array(x, np.float32).tolist() for x in part[1].values()
        )
        return part[0], repr(list(rounded))

    return {"parts": sorted(_parts(domain), key=order), "far walls": _far_walls(domain, points)}
