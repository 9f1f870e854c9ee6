"""Mapping draws from the kernel's coordinates to the user's points and log density."""

import jax
import numpy as np

from jaxreflect.core.host import cast, float_type, is_traced, namespace
from jaxreflect.core.types import Array, Scalar
from jaxreflect.domains.charts import Affine, Identity, place
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.polytopes import placing
from jaxreflect.domains.shapes.polytope import linear_structure
from jaxreflect.engine.rows import over_rows
from jaxreflect.sampling.chain import Draw
from jaxreflect.sampling.target import Target


def in_user_terms(target: Target, domain: Domain, draws: Draw) -> tuple[Draw, Array]:
    """Convert draws with axes for chains and draws. Also count each chain's infeasible ones."""
    (chains, count, dim), chart = draws.position.shape, target.chart
    missed = np.zeros(chains, np.float32)
    if isinstance(chart, Identity):
        return draws, missed
    x: Array
    concrete = not is_traced(target, draws)
    if concrete and isinstance(chart, Affine) and (found := linear_structure(domain)) is not None:
        dtype = np.float64 if placing.needs_float64(found, chart) else float_type().type
        x, outside = placing.place(found, chart, draws.position.reshape(-1, dim), dtype)
        x, volumes = x.reshape(chains, count, -1), cast(chart.log_volume)
        missed += outside.reshape(chains, count).sum(axis=1)
    else:
        x, volumes = over_rows(placed, target, draws.position.reshape(-1, dim))
        x, volumes = x.reshape(chains, count, -1), volumes.reshape(chains, count)
    values = draws.logdensity - (0 if target.is_flat else namespace(volumes).asarray(volumes))
    return draws._replace(position=x, logdensity=values), missed


@jax.jit
def placed(target: Target, u: Array) -> tuple[Array, Array]:
    """Return the user's point, and the log of the change of volume."""
    volume: Scalar = 0.0
    if target.box is not None:
        u, _, log_slope, _ = target.box.stretch(u)
        u, volume = target.box.resolved(u, 0.5) if target.singular else u, log_slope.sum()
    return place(target.outer, u), volume + target.outer.forward(u)[1]
