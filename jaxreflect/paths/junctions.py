"""Points at which good conductors touch across poor ones, as the squares of a checkerboard do.

There the solution goes as r^α, with α far below 1 at a high contrast, and the flux crowds through
the point. A walk resolves it only down to a step's length, so its error falls as h^α.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import show
from jaxreflect.core.types import Array

_SIDE, _WINDOW = 256, 32
"""Pixels across the domain, and across each of the 64 windows that zoom in on a suspect."""

_ZOOM, _ZOOMS = 4, 3
"""Together they tell a contact from a gap of 1/4,000 of the domain."""

_PLANES = 3
"""In three dimensions and more, junctions are edges, and a few slanted planes cut them."""

_RING = np.array(
    [(-2, j) for j in range(-2, 2)] + [(i, 2) for i in range(-2, 2)]
    + [(2, -j) for j in range(-2, 2)] + [(-i, -2) for i in range(-2, 2)]
)  # fmt: skip

_LEAST_CONTRAST = 2
"""With less, α is over 0.78, and the error is of the order of any other."""

_SCALE, _POWER = 1.8, 6
"""Of the error's constant, fitted to periodic checkerboards with contrasts of 4, 10 and 100."""

_DOUBTFUL = 0.02
"""The relative error in a flux that is worth a warning."""

_AFFORDABLE = 1e4
"""The most times by which it is of use to advise a shorter step."""

Conductivity = Callable[[Array], np.ndarray]
"""Gives K at an array of points, and NaN outside the domain."""


class Junction(NamedTuple):
    """One such point.

    Attributes:
        exponent: α.
        time: That the noise takes to cross one of the pieces which meet there.
    """

    point: Array
    exponent: float
    time: float

    def error(self, h: float) -> float:
        """Return about the relative error in the flux."""
        return float(_SCALE * (1 - self.exponent) ** _POWER * (h / self.time) ** self.exponent)

    def complaint(self, h: float) -> str | None:
        """Say why a result at this step is doubtful, if it is."""
        if (error := self.error(h)) <= _DOUBTFUL:
            return None
        enough = 0.5 * h * (_DOUBTFUL / error) ** (1 / self.exponent)
        remedy = (
            f"pass a step_size of {enough:.2g} or less"
            if enough * _AFFORDABLE > h
            else "no affordable step_size mends that. The flux depends on how the materials touch, "
            "so give the contact or the gap its true width, or use finite elements that are "
            "graded towards the point"
        )
        return (
            f"good conductors touch at a corner near x = {show(self.point)}, where the flux is "
            f"singular. Fluxes and effective conductivities may be off by up to about {error:.0%}, "
            f"which falls only as step_size^{self.exponent:.2g}; {remedy}"
        )


def _alternates(images: np.ndarray) -> np.ndarray:
    """Tell at which pixels of some images a ring passes twice from a high K to a low one."""
    side = images.shape[-1]
    rings = np.stack([images[:, 2 + i : side - 2 + i, 2 + j : side - 2 + j] for i, j in _RING])
    low, high = rings.min(axis=0), rings.max(axis=0)
    above = rings > np.sqrt(low) * np.sqrt(high)
    changes = (above != np.roll(above, 1, axis=0)).sum(axis=0)
    return np.pad((changes >= 4) & (high > _LEAST_CONTRAST * low), ((0, 0), (2, 2), (2, 2)))


def _pixels(side: int) -> np.ndarray:
    return np.moveaxis(np.indices((side, side)), 0, -1) - (side - 1) / 2


def _contacts(conductivity: Conductivity, centre: Array, basis: Array) -> tuple[Array, Array]:
    """Return points of a plane at which K alternates however closely one looks, and a pixel."""
    points, pixels = centre + _pixels(_SIDE) @ basis, _pixels(_WINDOW)
    suspects = points[_alternates(conductivity(points)[None])[0]]
    suspects = np.random.default_rng(0).permutation(suspects)[: (_SIDE // _WINDOW) ** 2]
    for _ in range(_ZOOMS):
        if not len(suspects):
            break
        basis = basis / _ZOOM
        points = suspects[:, None, None] + pixels @ basis
        found = _alternates(conductivity(points))
        # A window may hold several junctions, so keep to the one that is nearest its middle.
        distances = np.where(found, np.linalg.norm(pixels, axis=-1), np.inf).reshape(len(found), -1)
        nearest = points.reshape(*distances.shape, -1)[np.arange(len(found)), distances.argmin(1)]
        suspects = nearest[found.any(axis=(1, 2))]
    return suspects, basis


def _exponents(rings: np.ndarray) -> np.ndarray:
    """Return the least α > 0 for which some r^α f(θ) solves ∇·(K∇u) = 0, given K round circles.

    The pair (f, K f′ / α) turns by αθ in each sector's own scale, and must come back to itself.
    """
    alphas = np.linspace(0.005, 1, 200)[:, None, None]
    angles = alphas * 2 * np.pi / rings.shape[1]
    cos, sin, shape = np.cos(angles), np.sin(angles), (len(alphas), len(rings), 2)
    value, flux = np.broadcast_to([1.0, 0], shape), np.broadcast_to([0, 1.0], shape)
    for k in rings.T[:, :, None]:
        value, flux = cos * value + sin * flux / k, cos * flux - sin * value * k
    returns = value[..., 0] + flux[..., 1] >= 2
    return np.where(returns.any(axis=0), alphas.ravel()[returns.argmax(axis=0)], 1)


def find_junction(conductivity: Conductivity, points: Array, time: float) -> Junction | None:
    """Return a typical junction in the region that some interior points span, if one is seen."""
    centre, dim = (points.min(axis=0) + points.max(axis=0)) / 2, points.shape[1]
    pixel = 2.2 * np.linalg.norm(points - centre, axis=1).max() / _SIDE
    generator, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 256, endpoint=False)
    circle = _WINDOW * np.c_[np.cos(angles), np.sin(angles)]
    places, exponents = [], []
    for _ in range(1 if dim == 2 else _PLANES):
        plane = np.linalg.qr(generator.normal(size=(dim, 2)))[0].T
        found, basis = _contacts(conductivity, centre, pixel * plane)
        if len(found):
            rings = conductivity(found[:, None] + circle @ basis)
            whole = np.isfinite(rings).all(axis=1)
            places += list(found[whole])
            exponents += list(_exponents(rings[whole]))
    if not places:
        return None
    typical = np.argsort(exponents)[len(places) // 4]
    return Junction(places[typical], float(exponents[typical]), time)
