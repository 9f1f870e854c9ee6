"""The kernels as BlackJAX sampling algorithms, and as inner kernels of its SMC."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxreflect import kernels
from jaxreflect.core import bits, checks
from jaxreflect.core.extras import require
from jaxreflect.core.host import Array
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Key, Numbers
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.search.starts import check_points
from jaxreflect.kernels import hamiltonian
from jaxreflect.kernels.sde import langevin
from jaxreflect.sampling.names import Constraint, Density, Domains, flatten
from jaxreflect.sampling.target import KERNELS

__all__ = ["bijector", "billiard", "mirror", "reflect", "smc_kernel"]

_blackjax = require("blackjax", "blackjax")


class _Mirror:
    """The mirror walk, with the interface of the exact kernels."""

    init = staticmethod(kernels.reflect.init)

    @staticmethod
    @entry_point
    def step(
        key: Key,
        state: Any,
        logdensity: Any,
        domain: Domain,
        *,
        step_size: Numbers,
        metric: Numbers | None = None,
    ) -> tuple[hamiltonian.State, hamiltonian.Info]:
        sde = langevin(logdensity, 2**0.5 * hamiltonian.as_scale(metric, domain.dim))
        noise = bits.flat(jax.random.bits(key, (domain.dim,), "uint32"))
        h = checks.positive_scalar(step_size, "step_size")
        x, wall = kernels.mirror.step(sde, domain, 0.0, state.position, noise, h)
        taken, touched = ~(wall.failed | wall.nonfinite), wall.local_time > 0
        info = hamiltonian.Info(
            taken.astype(x.dtype), taken, wall.nonfinite, wall.failed, touched.astype(x.dtype)
        )
        return hamiltonian.at(x, logdensity), info


def _bind(
    kernel: Any, domain: Any, constraint: Any
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Fix a kernel's domain, and let its positions be dicts if the domain is one."""
    domain, names = flatten(domain, constraint)
    prepared = prepare(domain)

    def of_vector(logdensity_fn: Any) -> Any:
        return logdensity_fn and (lambda x: logdensity_fn(names.unpack(x)))

    def convert(state: Any, function: Callable[[Array], Array]) -> Any:
        state = state._replace(position=function(state.position))
        return (
            state
            if hasattr(state, "free")
            else state._replace(logdensity_grad=function(state.logdensity_grad))
        )

    @entry_point
    def init(position: Any, logdensity_fn: Any) -> Any:
        x = check_points(prepared, names.pack(position, "position"), "position")
        return convert(kernel.init(x, of_vector(logdensity_fn), domain), names.unpack)

    @entry_point
    def step(rng_key: Key, state: Any, logdensity_fn: Any, **parameters: Any) -> Any:
        state = convert(state, lambda values: jnp.asarray(names.pack(values, "position")))
        state, info = kernel.step(rng_key, state, of_vector(logdensity_fn), domain, **parameters)
        return convert(state, names.unpack), info

    return init, step


def _algorithm(
    kernel: Any,
    logdensity_fn: Density | None,
    domain: Domains,
    constraint: Any,
    parameters: dict[str, Any],
) -> Any:
    init, step = _bind(kernel, domain, constraint)
    return _blackjax.base.SamplingAlgorithm(
        lambda position, rng_key=None: init(position, logdensity_fn),
        lambda rng_key, state: step(rng_key, state, logdensity_fn, **parameters),
    )


def reflect(
    logdensity_fn: Density | None,
    domain: Domains,
    step_size: Numbers,
    *,
    constraint: Constraint | None = None,
    **parameters: Any,
) -> Any:
    """Return outside-reflection HMC as a `SamplingAlgorithm`.

    `domain` and `constraint` are as for `rf.sample`. The parameters, `num_steps` and `metric`, are
    those of `rf.kernels.reflect.step`.
    """
    return _algorithm(
        kernels.reflect, logdensity_fn, domain, constraint, parameters | {"step_size": step_size}
    )


def billiard(
    logdensity_fn: Density | None,
    domain: Domains,
    step_size: Numbers,
    *,
    constraint: Constraint | None = None,
    **parameters: Any,
) -> Any:
    """Return billiards as a `SamplingAlgorithm`, with the parameters of its kernel."""
    return _algorithm(
        kernels.billiard, logdensity_fn, domain, constraint, parameters | {"step_size": step_size}
    )


def bijector(
    logdensity_fn: Density | None,
    domain: Domains,
    step_size: Numbers,
    *,
    constraint: Constraint | None = None,
    **parameters: Any,
) -> Any:
    """Return HMC through a bijector as a `SamplingAlgorithm`. Positions stay in the domain."""
    return _algorithm(
        kernels.bijector, logdensity_fn, domain, constraint, parameters | {"step_size": step_size}
    )


def mirror(
    logdensity_fn: Density | None,
    domain: Domains,
    step_size: Numbers,
    *,
    constraint: Constraint | None = None,
    metric: Numbers | None = None,
) -> Any:
    """Return the mirror walk as a `SamplingAlgorithm`. Its bias is of the order of `step_size`."""
    return _algorithm(
        _Mirror, logdensity_fn, domain, constraint, {"step_size": step_size, "metric": metric}
    )


def smc_kernel(
    domain: Domains, method: str = "reflect", *, constraint: Constraint | None = None
) -> tuple[Any, Any]:
    """Return `(mcmc_step_fn, mcmc_init_fn)` for BlackJAX's tempered SMC.

    `method` must be exact, since SMC's weights assume that. Its parameters go in `mcmc_parameters`.
    The first particles must be draws from the prior restricted to the domain.
    """
    checks.choice(method, "method", KERNELS)
    return _bind(getattr(kernels, method), domain, constraint)[::-1]
