"""Finding draws at which a distribution's parameter is out of its range.

NumPyro checks parameters only when they are concrete. Under a trace its formulas often give a
number all the same, as `Bernoulli(1.2)` does for a success, and chains then go there unhindered.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import rounding
from jaxreflect.core.types import Array, Tree
from jaxreflect.errors import warn
from jaxreflect.interop import models
from jaxreflect.interop.models import Sites
from jaxreflect.interop.numpyro.program import Program, numpyro
from jaxreflect.sampling.result import Samples

_LOOKED_AT = 1024
"""Draws. If 0.3% of the mass is out of range, one of these shows it 19 times in 20."""

_ROUNDINGS = 16
"""A sum of probabilities may pass 1 by so many."""

_distributions = numpyro.distributions
_is_dependent = _distributions.constraints.is_dependent


def _beyond(value: Array, allowed: Tree) -> Array | None:
    """Tell for each of a batch whether a parameter passes its bounds, if it has any."""
    rank = min(allowed.event_dim, value.ndim)
    while hasattr(allowed, "base_constraint"):
        allowed = allowed.base_constraint
    is_simplex = allowed is _distributions.constraints.simplex
    if not (is_simplex or hasattr(allowed, "lower_bound") or hasattr(allowed, "upper_bound")):
        return None
    lower = getattr(allowed, "lower_bound", 0 if is_simplex else -np.inf)
    upper, slack = getattr(allowed, "upper_bound", np.inf), _ROUNDINGS * rounding()
    beyond = (value < lower - slack * (1 + abs(lower))) | (value > upper + slack * (1 + abs(upper)))
    return jnp.any(beyond, axis=tuple(range(-rank, 0)))


def _faults(distribution: Tree, used: Array | bool = True) -> Iterator[tuple[str, Array]]:
    """Yield each traced parameter with bounds, and whether it passes them where it is `used`."""
    if isinstance(distribution, _distributions.MaskedDistribution):
        used = _where_used(jnp.asarray(distribution._mask), used)
    held = vars(distribution)  # a parameter that is not among these is derived from one that is
    for name, allowed in distribution.arg_constraints.items():
        value = held.get(name)
        if not isinstance(value, jax.core.Tracer) or _is_dependent(allowed):
            continue
        if (beyond := _beyond(value, allowed)) is not None:
            yield f"{type(distribution).__name__}'s {name}", jnp.any(_where_used(beyond, used))
    for item in held.values():
        for part in item if isinstance(item, list | tuple) else [item]:
            if isinstance(part, _distributions.Distribution):
                yield from _faults(part, used)


def _where_used(flags: Array, used: Array | bool) -> Array:
    """Apply a mask. One whose axes may not be those of the flags must be true throughout."""
    return flags & (used if flags.shape in ((), jnp.shape(used)) else jnp.all(used))


def judge(program: Program, result: Samples) -> None:
    """Warn if a parameter is out of its range at some of the draws."""

    def faults(parameters: Sites) -> dict[str, Tree]:
        sites = program.run(parameters)[1].values()
        found: dict[str, Tree] = {site["name"]: {} for site in sites}
        for site in sites:
            if site["type"] == "sample":
                own = found[site["name"]]
                for parameter, beyond in _faults(site["fn"]):
                    own[parameter] = own.get(parameter, False) | beyond
        return found

    draws = np.asarray(result._points).reshape(-1, result._points.shape[-1])
    some = draws[:: -(-len(draws) // _LOOKED_AT)]
    found: dict[str, Tree] = models.at_draws(faults, some, result._names, "model")
    for name, parameters in found.items():
        share, parameter = max(((x.mean(), p) for p, x in parameters.items()), default=(0, ""))
        if share:
            warn(
                f"at site {name!r}, {parameter} is out of its range in {share:.1%} of the draws. "
                "NumPyro gives a density there all the same, so they are not from a valid model; "
                "keep it in range with the priors or with constraint="
            )
