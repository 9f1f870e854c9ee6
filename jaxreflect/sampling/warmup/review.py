"""Warnings of what only warm-up can see."""

import numpy as np

from jaxreflect.core.host import rounding
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Identity
from jaxreflect.domains.geometry import Geometry
from jaxreflect.errors import warn
from jaxreflect.precision import too_coarse
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.names import Names
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import metric


def judge_warm_up(
    target: Target, tuning: Tuning, centre: Array, level: Array, names: Names, *, settled: bool
) -> None:
    """Warn if warm-up never settled, or if rounding is large beside the target's width."""
    place, widths = (
        centre,
        1 / np.linalg.norm(np.atleast_2d(metric.inverse(tuning.scale.astype(float))), axis=0),
    )
    if target.box is not None and not target.singular:
        place, slope = target.box.stretch(centre.astype(float))[:2]
        widths = widths * slope
    if not (coarse := rounding() * np.abs(place) / widths).max() <= 0.1:
        own = isinstance(target.outer, Identity)
        name = names.labels(target.dim)[np.argmax(coarse)] if own else "the target"
        too_coarse(f"{name} is only a few roundings wide for its distance from the origin")
    elif not rounding() * np.abs(level) <= 0.25:
        too_coarse(f"logdensity is about {level:.3g}, so rounding blurs the Metropolis test")
    elif not settled:
        warn(
            "warm-up did not settle: the chains were still drifting, or mixed very slowly. Check "
            "that the density has finite mass. If it has separate modes, pass method='tempered', "
            "and otherwise a large num_warmup and thin"
        )


def judge_walls(domain: Geometry, points: Array) -> None:
    """Warn if slow chains, at these points, have walls that give no direction to reflect in."""
    beyond = points[0] + 4 * (points - points[0])
    inside, depths = probe.walls_at(domain, beyond)
    if np.sum(~inside & ~np.isfinite(depths)) > 0.25 * len(points):
        warn(
            "the constraint is NaN outside the domain, so paths that leave are rejected and not "
            "reflected. The draws are right, but slow to come; write it so that it stays finite, "
            "as with eigvalsh in place of cholesky"
        )


def too_many_modes(count: int) -> None:
    """Warn that the mixture is full."""
    warn(
        f"the density has {count} modes or more, and the draws may miss some; sample parts of the "
        "domain apart, and weigh them with rf.log_normalizer"
    )
