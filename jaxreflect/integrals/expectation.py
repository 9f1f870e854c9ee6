"""Expectations that can be differentiated, and gradients with standard errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import known, to_device
from jaxreflect.core.pytree import replace
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Tree
from jaxreflect.domains.domain import prepare
from jaxreflect.engine.devices import default_chains
from jaxreflect.engine.monitor import Halted
from jaxreflect.errors import Interrupted
from jaxreflect.estimate import Estimate, summarise
from jaxreflect.integrals.moments import (
    Model,
    Moments,
    check_effort,
    measure,
    with_derivative,
)
from jaxreflect.integrals.tolerance import check_tolerance
from jaxreflect.precision import widening_entry_point
from jaxreflect.sampling.arguments import Arguments
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.names import Constraint, Density, Domains


@widening_entry_point
def expectation(
    key: Key,
    f: Callable[[Tree], Tree],
    logdensity: Density | None,
    domain: Domains,
    *,
    num_chains: int | None = None,
    num_draws: int = 2000,
    method: str = "auto",
    constraint: Constraint | None = None,
    progress: bool | None = None,
    init: Tree = None,
    tolerance: float | None = None,
) -> Estimate:
    """Estimate the mean of `f` under a density restricted to a domain, with exact kernels.

    The value can be differentiated, once, with respect to the domain's numbers and whatever `f`
    and `logdensity` close over. `rf.gradient` also gives the gradient's standard error.

    Args:
        key: A JAX key.
        f: A function of one point. It may return any pytree, and may be discontinuous.
        logdensity: An unnormalised log density of one point, or `None` for uniform.
        domain: A domain, or a dict of them.
        num_chains: By default 256 on a CPU, and on an accelerator as many as fill it.
            Beyond 64 it is rounded up to a multiple of 64.
        num_draws: Draws from each chain after warm-up. They are not stored.
        method: `"auto"` or an exact kernel, as for `sample`.
        constraint: As for `sample`.
        progress: Whether to show a bar. By default it appears after two seconds.
        init: One or more points to start the chains from. By default they are found.
        tolerance: After `num_draws`, go on until two standard errors of every entry of the value
            are within this. It cannot be used under `jit`, `vmap` or `grad`.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the estimate so far, with no gradient.
    """
    num_chains = default_chains(256, 2**12) if num_chains is None else num_chains
    words, effort = checks.key_words(key), check_effort(num_chains, num_draws, method, progress)
    logdensity, domain, names, init = Arguments.read(logdensity, domain, constraint, init)
    f = names.capture(f, "f", domain.dim, scalar=False)
    tolerance = check_tolerance(tolerance, "num_draws", words, f, logdensity, domain, init)
    effort = effort._replace(names=names, tolerance=tolerance)

    def value(
        key: Array, model: Model, distribution: Distribution, moving: tuple[int, ...]
    ) -> tuple[Array, list[Array]]:
        distribution = distribution._replace(observed=known(model.f))
        return measure(key, model, distribution, effort, moving)[:2]

    try:
        flat = with_derivative(words, Model(f, logdensity, prepare(domain)), domain, init, value)
    except Halted as stop:
        begun = isinstance(stop.work, Moments)
        raise Interrupted(_estimate(stop.work.mean, f.result) if begun else None) from None
    result = _estimate(flat, f.result)
    if tolerance is None:
        return result
    return replace(result, bias=to_device(jax.tree.map(np.zeros_like, result.value)))


def _estimate(flat: Array, result: Tree) -> Estimate:
    """Give replicates of a flat vector the structure of `result`."""
    shapes, structure = jax.tree.flatten(result)
    ends = np.cumsum([shape.size for shape in shapes])
    parts = [
        flat[:, end - s.size : end].reshape(len(flat), *s.shape)
        for s, end in zip(shapes, ends, strict=True)
    ]
    return summarise(jax.tree.unflatten(structure, parts))


@entry_point
def gradient(fun: Callable[[Tree], Estimate], params: Tree) -> Estimate:
    """Return the gradient of an estimate with respect to `params`, with its standard error.

    Args:
        fun: Maps `params` to an `Estimate` whose value is an array: from `expectation`,
            `log_normalizer`, a PDE solver, or a field of an average.
        params: Any pytree of floats, a domain included.

    Returns:
        An estimate in the structure of `params`. The value's own axes come first in each leaf.
    """

    def replicates(params: Tree) -> Array:
        estimate = fun(params)
        if not isinstance(estimate, Estimate) or not hasattr(estimate.replicates, "shape"):
            raise TypeError(
                f"fun returned {estimate!r:.80}; return an Estimate of one array, not its .value"
            )
        return estimate.replicates

    params = jax.tree.map(lambda x: jnp.asarray(x, float), params)
    few = sum(leaf.size for leaf in jax.tree.leaves(params)) <= 128
    return summarise((jax.jacfwd if few else jax.jacrev)(replicates)(params))
