"""The kernels as BlackJAX sampling algorithms, and as inner kernels of its SMC."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect import kernels
from jaxreflect.core import bits, checks
from jaxreflect.core.extras import require
from jaxreflect.core.host import eagerly, is_traced, show
from jaxreflect.core.numerics import select
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers, Tree
from jaxreflect.domains.composition.named import aligned
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.search.starts import check_points
from jaxreflect.kernels.mcmc import hamiltonian
from jaxreflect.kernels.sde.equation import langevin
from jaxreflect.sampling import verdict
from jaxreflect.sampling.names import Constraint, Density, Domains, flatten
from jaxreflect.sampling.target import KERNELS

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["bijector", "billiard", "check", "mirror", "reflect", "smc_kernel"]

_blackjax = require("blackjax", "blackjax")

State = TypeVar("State", hamiltonian.State, kernels.bijector.State)
LogDensity: TypeAlias = Callable[[Array], jax.Array]
Init: TypeAlias = Callable[[Tree, Density | None], Tree]
Step: TypeAlias = Callable[..., tuple[Tree, hamiltonian.Info]]


class _Mirror:
    """The mirror walk, with the interface of the exact kernels."""

    init = staticmethod(kernels.reflect.init)

    @staticmethod
    @entry_point
    def step(
        key: Key,
        state: hamiltonian.State,
        logdensity: LogDensity | None,
        domain: Domain,
        *,
        step_size: Numbers,
        metric: Numbers | None = None,
    ) -> tuple[hamiltonian.State, hamiltonian.Info]:
        sde = langevin(logdensity, 2**0.5 * hamiltonian.as_scale(metric, domain.dim))
        noise = bits.flat(jax.random.bits(key, (domain.dim,), "uint32"))
        h = checks.positive_scalar(step_size, "step_size")
        x, wall = kernels.mirror.step(sde, domain, 0.0, state.position, noise, h)
        new = hamiltonian.at(x, logdensity)
        # A density may be NaN where its gradient is not, as the log of a negative number is.
        nonfinite = wall.nonfinite | ~(new.logdensity < jnp.inf)
        taken, touched = ~(wall.failed | nonfinite), wall.local_time > 0
        info = hamiltonian.Info(
            taken.astype(x.dtype), taken, nonfinite, wall.failed, touched.astype(x.dtype)
        )
        return select(nonfinite, state, new), info


@eagerly
def _refuse_start(position: Array, value: Array) -> None:
    if not value < np.inf:
        raise ValueError(
            f"logdensity_fn is {value} at the position {show(position)}, which no chain could "
            "leave; start where it is finite"
        )


def _bind(
    kernel: ModuleType | type[_Mirror], domains: Domains, constraint: Constraint | None
) -> tuple[Init, Step]:
    """Fix a kernel's domain, and let its positions be dicts if the domain is one."""
    domain, names = flatten(domains, constraint)
    prepared = prepare(domain)

    def of_vector(logdensity_fn: Density | None) -> LogDensity | None:
        if logdensity_fn is None:
            return None
        return lambda x: jnp.asarray(logdensity_fn(names.unpack(x)))

    def convert(state: State, function: Callable[[Array], Array]) -> State:
        state = state._replace(position=function(state.position))
        return (
            state
            if hasattr(state, "free")
            else state._replace(logdensity_grad=function(state.logdensity_grad))
        )

    @entry_point
    def init(position: Tree, logdensity_fn: Density | None) -> Tree:
        position = aligned(domains, position, "position")
        x = check_points(prepared, names.pack(position, "position"), "position")
        state = kernel.init(x, of_vector(logdensity_fn), domain)
        _refuse_start(x, state.logdensity)
        return convert(state, names.unpack)

    @entry_point
    def step(
        rng_key: Key, state: Tree, logdensity_fn: Density | None, **parameters: Numbers
    ) -> tuple[Tree, hamiltonian.Info]:
        state = convert(state, lambda values: jnp.asarray(names.pack(values, "position")))
        state, info = kernel.step(rng_key, state, of_vector(logdensity_fn), domain, **parameters)
        return convert(state, names.unpack), info

    return init, step


def _algorithm(
    kernel: ModuleType | type[_Mirror],
    logdensity_fn: Density | None,
    domain: Domains,
    constraint: Constraint | None,
    parameters: Mapping[str, Numbers | None],
) -> "SamplingAlgorithm":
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
    **parameters: Numbers,
) -> "SamplingAlgorithm":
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
    **parameters: Numbers,
) -> "SamplingAlgorithm":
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
    **parameters: Numbers,
) -> "SamplingAlgorithm":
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
) -> "SamplingAlgorithm":
    """Return the mirror walk as a `SamplingAlgorithm`. Its bias is of the order of `step_size`."""
    return _algorithm(
        _Mirror, logdensity_fn, domain, constraint, {"step_size": step_size, "metric": metric}
    )


def smc_kernel(
    domain: Domains, method: str = "reflect", *, constraint: Constraint | None = None
) -> tuple[Step, Init]:
    """Return `(mcmc_step_fn, mcmc_init_fn)` for BlackJAX's tempered SMC.

    `method` must be exact, since SMC's weights assume that. Its parameters go in `mcmc_parameters`.
    The first particles must be draws from the prior restricted to the domain.
    """
    checks.choice(method, "method", KERNELS)
    return _bind(getattr(kernels, method), domain, constraint)[::-1]


def check(info: hamiltonian.Info) -> None:
    """Warn as `rf.sample` does of NaN densities, divergences, capped paths and stuck moves.

    BlackJAX runs its loops under a trace, where nothing can warn, so call this after one.

    Args:
        info: What the steps returned, stacked along any axes. For SMC it is the `update_info`.
    """
    if not isinstance(info, hamiltonian.Info):
        raise TypeError(f"info is a {type(info).__name__}; pass the info that the steps returned")
    if is_traced(info):
        raise TypeError("check needs numbers; call it outside jit and vmap")
    rates = np.asarray(info.acceptance_rate)
    tallies = {
        "accepted": rates,
        "nonfinite": info.nonfinite,
        "divergent": info.is_divergent,
        "capped": info.capped,
    }
    counts = {name: np.sum(np.asarray(x), dtype=float).reshape(1) for name, x in tallies.items()}
    verdict.judge_transitions(counts, rates.size, "reflect")
