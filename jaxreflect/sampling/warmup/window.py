"""A short run of all chains, in the form that the parts of warm-up learn from."""

from typing import NamedTuple

import jax
import numpy as np

from jaxreflect.core.host import cast, namespace
from jaxreflect.core.types import Array
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.run import run
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import SLOTS, Chain, Tuning, walk_for
from jaxreflect.sampling.target import Target

DRAWS = 8
_MOST_POOLED = 4096
_GRADIENTS_PER_DIMENSION = 4


class Window(NamedTuple):
    """What the pooled chains did, in float64 if it is concrete. Rates are for one transition.

    Attributes:
        positions: Shape `(chains, DRAWS, dim)`.
        logdensity: Shape `(chains, DRAWS)`.
        sites: Each chain's last position, and then earlier ones if the dimension needs more.
        gradients: The true gradients at those.
        acceptance: Of each chain.
        accuracy: The acceptance rate that the error in energy alone would give.
    """

    positions: Array
    logdensity: Array
    sites: Array
    gradients: Array
    acceptance: Array
    accuracy: Array
    divergent: Array
    bounces: Array


def take(
    key: Array, target: Target, tuning: Tuning, chains: Chain, monitor: Monitor
) -> tuple[Chain, Window]:
    """Run one window."""
    thin = namespace(tuning.thin).asarray(tuning.thin, int)
    stops = thin * np.arange(1, DRAWS + 1)
    result = run(key, walk_for(target, tuning), chains, stops, slots=SLOTS, monitor=monitor)
    chains = result.state
    if tuning.guide is not None:  # a guided path leaves the true gradient out
        true = cast(probe.value_and_grad(target, chains.state.position).logdensity_grad)
        chains = chains._replace(state=chains.state._replace(logdensity_grad=true))
    pooled = (result.records[:2], result.totals, chains.state)
    (positions, values), totals, last = cast(
        jax.tree.map(lambda x: x[:_MOST_POOLED], pooled), float
    )
    sites, gradients, xp = last.position, last.logdensity_grad, namespace(positions)
    more = min(_GRADIENTS_PER_DIMENSION * target.dim // len(sites), DRAWS - 2)
    if more and not target.is_flat and tuning.scale.ndim == 2:
        earlier = positions[:, -1 - more : -1].swapaxes(0, 1).reshape(-1, target.dim)
        sites = xp.concatenate([sites, earlier])
        gradients = xp.concatenate(
            [gradients, probe.value_and_grad(target, earlier).logdensity_grad]
        )
    rates = [totals[name].mean() / stops[-1] for name in ("accuracy", "divergent", "bounces")]
    return chains, Window(
        positions, values, sites, gradients, totals["accepted"] / stops[-1], *rates
    )
