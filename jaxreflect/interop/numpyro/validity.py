"""Finding draws at which a distribution's parameter is out of its range.

NumPyro checks parameters only when they are concrete. Under a trace its formulas often give a
number all the same, as `Bernoulli(1.2)` does for a success, and chains then go there unhindered.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import is_traced, rounding, warn
from jaxreflect.core.types import Array, Tree
from jaxreflect.interop import models
from jaxreflect.interop.models import Sites
from jaxreflect.interop.numpyro.program import Program, numpyro
from jaxreflect.sampling.result import Samples

_LOOKED_AT = 1024
"""Draws. A range that holds all of these is missed by under 0.3% of the mass, 19 times in 20."""

_ROUNDINGS = 16
"""A sum of probabilities may pass 1 by so many."""

_distributions = numpyro.distributions


def _ranges(distribution: Tree, used: Array | bool = True) -> Iterator[tuple[str, Array]]:
    """Yield each traced parameter that has fixed bounds, and whether it is beyond them."""
    if isinstance(distribution, _distributions.MaskedDistribution):
        used = jnp.logical_and(used, distribution._mask)
    for name, allowed in distribution.arg_constraints.items():
        value = vars(distribution).get(name)  # a lazy parameter is derived from another
        if not is_traced(value) or _distributions.constraints.is_dependent(allowed):
            continue
        rank = allowed.event_dim
        while hasattr(allowed, "base_constraint"):
            allowed = allowed.base_constraint
        is_simplex = allowed is _distributions.constraints.simplex
        lower = 0 if is_simplex else getattr(allowed, "lower_bound", None)
        upper = getattr(allowed, "upper_bound", None)
        slack = _ROUNDINGS * rounding()
        for sign, bound in ((-1, lower), (1, upper)):
            if bound is not None:
                beyond = sign * (value - bound) > slack * jnp.maximum(1, jnp.abs(bound))
                beyond = beyond.any(axis=tuple(range(-min(rank, beyond.ndim), 0)))
                yield f"{type(distribution).__name__}'s {name}", jnp.any(beyond & used)
    if isinstance(base := getattr(distribution, "base_dist", None), _distributions.Distribution):
        same_batch = len(base.event_shape) == len(distribution.event_shape)
        yield from _ranges(base, used if same_batch else jnp.all(used))


def judge(program: Program, result: Samples) -> None:
    """Warn if a parameter is out of its range at some of the draws."""

    def faults(parameters: Sites) -> Sites:
        found: Sites = {}
        for name, site in program.run(parameters)[1].items():
            if site["type"] == "sample":
                for parameter, beyond in _ranges(site["fn"]):
                    label = f"at site {name!r}, {parameter}"
                    found[label] = found.get(label, False) | beyond
        return found

    draws = np.asarray(result._points).reshape(-1, result._points.shape[-1])
    some = draws[:: -(-len(draws) // _LOOKED_AT)]
    for label, beyond in models.at_draws(faults, some, result._names, "model").items():
        if beyond.any():
            warn(
                f"{label} is out of its range in {beyond.mean():.1%} of the draws. NumPyro gives "
                "a density there all the same, so they are not from a valid model; keep it in "
                "range with the priors or with constraint="
            )
