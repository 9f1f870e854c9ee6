"""`sample`: from a NumPyro model to ArviZ data in one call."""

from collections.abc import Callable, Mapping

import jax

from jaxreflect.core.types import Array, Key, Tree
from jaxreflect.interop import models
from jaxreflect.interop.models import Constraint
from jaxreflect.interop.numpyro import validity
from jaxreflect.interop.numpyro.program import Program, Strategy, numpyro
from jaxreflect.precision import widening_entry_point
from jaxreflect.sampling.distribution import NoStartError
from jaxreflect.sampling.export import inference_data
from jaxreflect.sampling.result import Samples


def _init(program: Program, values: Mapping[str, Array]) -> dict[str, Array]:
    """Return the parameters for the values of all latent sites, with any leading axis of chains."""
    if set(values) != set(program.domains):
        raise ValueError(
            f"init has {list(values)}; pass {list(program.domains)}, or to give only some, pass "
            "init_strategy=numpyro.infer.init_to_value(values=...)"
        )

    def convert(values: Mapping[str, Array]) -> dict[str, Array]:
        return program.start(numpyro.infer.init_to_value(values=values), jax.random.key(0))

    values = {name: jax.numpy.asarray(x, float) for name, x in values.items()}
    single = jax.eval_shape(program.to_sites, jax.eval_shape(lambda: _any_start(program)))
    axes = {name: 0 if x.ndim > single[name].ndim else None for name, x in values.items()}
    return jax.vmap(convert, (axes,))(values) if 0 in axes.values() else convert(values)


def _any_start(program: Program) -> dict[str, Array]:
    return program.start(numpyro.infer.init_to_feasible, jax.random.key(0))


@widening_entry_point
def sample(
    key: Key,
    model: Callable[..., Tree],
    model_args: tuple[Tree, ...] = (),
    model_kwargs: Mapping[str, Tree] | None = None,
    constraint: Constraint | None = None,
    *,
    num_chains: int | None = None,
    init: Mapping[str, Array] | None = None,
    init_strategy: Strategy | None = None,
    log_likelihood: bool = False,
    idata_kwargs: Mapping[str, Tree] | None = None,
    **options: Tree,
) -> Tree:
    """Sample a NumPyro model restricted to `constraint(params) <= 0`, and return ArviZ data.

    The density is that of NumPyro's `log_density`. A site whose support is a fixed interval, a
    circle or a simplex is sampled on that domain. The others go through NumPyro's bijectors, so a
    bound may depend on another site. The constraint truncates the joint density, and does not
    renormalise the priors.

    Args:
        key: A JAX key.
        model: A NumPyro model with continuous latent sites.
        model_args: Its positional arguments.
        model_kwargs: Its keyword arguments.
        constraint: Maps a dict of the latent and deterministic sites to one or more numbers.
        num_chains: By default the number of points in `init`, or else 64 on a CPU.
        init: The value of each latent site, for all chains or for each.
        init_strategy: One of NumPyro's `init_to_...` functions. Its points are starts among others.
        log_likelihood: Whether to add the group that `arviz.loo` needs.
        idata_kwargs: May hold `log_likelihood`, `coords` and `dims`. Plates name axes by default.
        **options: Passed to `rf.sample`, such as `num_draws` or `target_ess`.
    """
    wanted, extra = models.wants_likelihood(log_likelihood, idata_kwargs), idata_kwargs or {}
    program = Program.read(model, model_args, model_kwargs, keep_supports=True)
    if init is not None:
        options["init"] = _init(program, init)
    options["num_chains"] = num_chains

    def run(strategy: Strategy | None) -> tuple[Samples, dict[str, dict[str, Array]]]:
        guess = {"guess": strategy and program.starts(strategy)}
        likelihood = program.likelihood if wanted else None
        return models.sample(key, program.as_model(), constraint, likelihood, options | guess)

    try:
        result, groups = run(init_strategy)
    except NoStartError:
        if init_strategy is not None:
            raise
        result, groups = run(numpyro.infer.init_to_sample)
    validity.judge(program, result)
    groups["observed_data"] = program.observed
    return inference_data(groups, program.plates | extra.get("dims", {}), extra.get("coords"))
