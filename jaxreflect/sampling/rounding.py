"""Measuring what float32 does to a user's functions where the mass is, and acting on it.

An error in the log density that varies over the mass with a standard deviation s moves any mean by
at most s of its own standard deviations. Most rounding errors change from one point to the next and
average out, which leaves about s²/2. So errors that neighbouring points share have a lower limit.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core.host import cast, float_type, is_traced, rounding, show
from jaxreflect.core.types import Array
from jaxreflect.domains.geometry import Geometry
from jaxreflect.engine.rows import over_rows
from jaxreflect.errors import warn
from jaxreflect.precision import can_widen, forget_conversions, widen
from jaxreflect.sampling import probe
from jaxreflect.sampling.target import Target
from jaxreflect.tracing import promotion
from jaxreflect.tracing.functions import Function


class _Limits(NamedTuple):
    """Standard deviations of the error in the log density: of all of it, and of its smooth part."""

    whole: float
    smooth: float


_TO_WIDEN = _Limits(0.14, 0.01)
"""Each moves a mean by up to 0.01 standard deviations, which a default run can just detect."""

_TO_WARN = _Limits(0.3, 0.05)
"""Each moves a mean by up to 0.05 standard deviations."""

_POINTS = 64
_NEIGHBOUR = 0.05
"""The share of the way to another point. It changes the last digits, and not a smooth error."""

_OF_THE_SPREAD = 1e-3
"""Points that have yet to reach the mass differ in log density by far more than by this error."""

_NEGLIGIBLE = 6.0
"""Nats below the lowest tenth of the chains. A Gaussian has 1e-4 of its mass further out."""

_SEARCH_BATCHES = 4
"""Of points around the chains. Among 1,024, NaN in 1% of a Gaussian is all but sure to show."""

_FEW_ROUNDINGS = 4


def _exactly(function: Function, points: Array) -> Array:
    """Return a function's results in float64, at points of the working precision."""
    points = cast(points)
    with jax.enable_x64(True):
        return over_rows(promotion.promoted, function, points)


def _deviations(errors: Array) -> Array:
    """Centre some errors, and clip the largest: rounding may carry a lone point over a jump."""
    clipped = np.clip(errors, *np.quantile(errors, [0.03, 0.97]))
    return clipped - clipped.mean()


def _around(positions: Array, count: int) -> Array:
    """Return points where chains could be, and a little further out, in any dimension."""
    rng, (chains, dim) = np.random.default_rng(0), positions.shape
    centre = positions.mean(axis=0)
    a, b, c = (positions - centre)[rng.integers(chains, size=(3, count))]
    reach, angle = rng.uniform(0, [[[2.5 / dim**0.5]], [[2 * np.pi]]], (2, count, 1))
    # A turn about the centre suits a Gaussian, and a short step suits any shape.
    turned, stepped = (1 + reach) * (np.cos(angle) * a + np.sin(angle) * b), a + reach * (b - c)
    return centre + np.where(np.arange(count)[:, None] % 2 == 0, turned, stepped)


def _log_volume(target: Target, u: Array) -> Array:
    """Return what the kernel's coordinates add to the log density."""
    if target.box is None:
        return probe.through_outer(target, u)[1]
    y, _, log_slope, _ = target.box.stretch(u)
    return log_slope.sum(axis=-1) + probe.through_outer(target, y)[1]


def turn_to_float64(function: Function | None) -> None:
    """Start the call again in float64, unless it or this function cannot be run so."""
    if function is None or not can_widen():
        widen()
        return
    if not promotion.can_promote(function):
        return
    wide = promotion.in_float64(function)
    if wide is not None and not promotion.holds_float32_copies(wide):
        widen()
    forget_conversions()
    if promotion.in_float64(function) is not None:
        widen(forget=True)


class PrecisionCheck:
    """Compares a function with its float64 self. It starts the call again, or else warns once.

    Args:
        function: A log density, or a function whose mean is wanted.
        name: Its argument name.
        most_shift: The error that a log density may have at all points alike.
    """

    def __init__(
        self, function: Function | None, name: str = "logdensity", most_shift: float = np.inf
    ) -> None:
        self._function, self._name, self._most_shift = function, name, most_shift
        self.has_warned = False

    @functools.cached_property
    def _reference(self) -> Function | None:
        function = self._function
        if function is None or is_traced(function) or not promotion.can_promote(function):
            return None
        if not promotion.has_float32(function):
            return None
        return promotion.reference(function) if can_widen() else function

    def is_due(self, *arrays: object) -> bool:
        """Tell whether there is anything to compare, at points that depend on these arrays."""
        return not (self.has_warned or is_traced(arrays) or self._reference is None)

    def _values(self, points: Array) -> tuple[Array, Array]:
        """Return the log density in the working precision, and in float64."""
        assert self._reference is not None
        rough = probe.density_at(self._function, points)[0]
        return rough, _exactly(self._reference, points)[:, 0]

    def _act(self, fault: str) -> None:
        turn_to_float64(self._function)
        as_numpy = "give it its data as float64 NumPy arrays, with no cast to float32"
        if can_widen():
            remedy = f"JAX cannot trace it in float64, so {as_numpy}"
        elif float_type() == np.float64:
            remedy = f"a float32 array has lost its digits for good, so {as_numpy}"
        else:
            remedy = (
                "this call cannot turn to float64 by itself, so call "
                "jax.config.update('jax_enable_x64', True) before the data are made"
            )
        self.has_warned = True
        warn(f"float32 is too coarse for {self._name}: {fault}; {remedy}")

    def where_undefined(self, points: Array, least: Array | float = -np.inf) -> None:
        """Act if float64 gives a log density above `least` at points where float32 gives none."""
        if not (len(points) and self.is_due(points)):
            return
        rough, exact = self._values(points)
        if (lost := ~np.isfinite(rough) & np.isfinite(exact) & (exact > least)).any():
            i = np.argmax(lost)
            self._act(f"at {show(points[i])} it is {rough[i]}, and in float64 {exact[i]:.6g}")

    def _blur(self, points: Array) -> str | None:
        """Say how large the rounding errors among some points are, if they matter."""
        rough, exact = self._values(points)
        # Points that are still on their way to the mass are lower, and have larger errors.
        kept = np.isfinite(rough) & (rough >= np.median(rough) - _NEGLIGIBLE - points.shape[1])
        if np.mean(kept & ~np.isfinite(exact)) > 0.1:
            return "it is finite at points where in float64 it is not"
        if (kept := kept & np.isfinite(exact)).sum() < _POINTS // 8:
            return None
        points, errors = points[kept], _deviations((rough - exact)[kept])
        limits, slack = _TO_WIDEN if can_widen() else _TO_WARN, _OF_THE_SPREAD * exact[kept].std()
        shift, most = abs(np.median((rough - exact)[kept])), self._most_shift
        most = (most if can_widen() else max(most, limits.smooth)) + float(slack + errors.std())
        if shift > most + _FEW_ROUNDINGS * rounding() * np.abs(exact[kept]).mean():
            return f"rounding shifts it by about {shift:.2g}, and its normaliser too"
        fault = f"rounding changes it by about {errors.std():.2g} where the mass is"
        if errors.std() <= limits.smooth + slack:
            return None
        if errors.std() > limits.whole + slack:
            return fault
        nearby = np.subtract(*self._values(points + _NEIGHBOUR * (np.roll(points, 1, 0) - points)))
        if (both := np.isfinite(nearby)).sum() < _POINTS // 8:
            return None
        shared = np.mean(errors[both] * _deviations(nearby[both]))
        chance = 4 * errors.var() / both.sum() ** 0.5
        return fault if shared > (limits.smooth + slack) ** 2 + chance else None

    def in_the_mass(self, target: Target, walls: Geometry, positions: Array, far: Array) -> None:
        """Check a density among some points of the kernel's coordinates, and around them.

        No chain can be where float32 is NaN, so such places are searched for. `far` has some of
        the user's points that are known to be such.
        """
        if not self.is_due(target, positions):
            return
        positions = cast(positions[: 4 * _POINTS], float)
        points = probe.to_user(target, positions[:_POINTS])
        if (fault := self._blur(points)) is not None:
            self._act(fault)
            return
        u = _around(positions, _SEARCH_BATCHES * probe.batch_size(self._function))
        u = target.edge(np.r_[u, probe.from_user(target, far)] if len(far) else u)
        others = probe.to_user(target, u)
        if (lost := ~np.isfinite(probe.density_at(self._function, others)[0])).any():
            lost &= probe.is_inside(walls, others)
        if lost.any():
            level = np.quantile(probe.value_and_grad(target, positions[:_POINTS]).logdensity, 0.1)
            self.where_undefined(others[lost], level - _NEGLIGIBLE - _log_volume(target, u[lost]))

    def results(self, points: Array) -> None:
        """Act if the results of a function whose mean is wanted are wrong beside their spread."""
        if not self.is_due(points):
            return
        assert self._reference is not None
        rough = over_rows(_results, self._function, points)
        exact = _exactly(self._reference, points)
        sound = np.isfinite(exact).all(axis=0)
        rough, exact = rough[:, sound], exact[:, sound]
        errors = np.where(np.isfinite(rough), rough - exact, np.inf)
        limit = (_TO_WIDEN if can_widen() else _TO_WARN).smooth * exact.std(axis=0)
        limit += 4 * _FEW_ROUNDINGS * np.finfo(np.float32).eps * np.abs(exact).mean(axis=0)
        wrong = (np.quantile(np.abs(errors), 0.9, axis=0, method="lower") > limit) & (limit > 0)
        if (wrong := wrong | np.isinf(errors).any(axis=0)).any():
            entry = np.argmax(wrong)
            i = np.argmax(np.abs(errors[:, entry]))
            self._act(
                f"at {show(points[i])} it returns {rough[i, entry]:.8g}, and in float64 "
                f"{exact[i, entry]:.8g}"
            )


@jax.jit
def _results(function: Function, x: Array) -> Array:
    return jax.numpy.concatenate([leaf.ravel() for leaf in jax.tree.leaves(function(x))])
