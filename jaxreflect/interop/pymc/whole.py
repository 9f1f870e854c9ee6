"""`sample`: from a PyMC model to ArviZ data in one call."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Key, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.interop import models
from jaxreflect.interop.models import Constraint, Sites
from jaxreflect.interop.pymc import graphs
from jaxreflect.precision import in_enough_precision
from jaxreflect.sampling.export import inference_data


def _refuse_unsuited(model: Tree) -> None:
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"variable {variable.name!r} is discrete; marginalise it, or observe it"
            )


def _domain(model: Tree, value: Tree, shape: tuple[int, ...]) -> Domain:
    """Return where a value variable lives, after the model's own transform."""
    transform = model.rvs_to_transforms.get(model.values_to_rvs[value])
    circular = getattr(transform, "name", None) == "circular"
    return models.angles(shape) if circular else models.free(shape)


def _likelihood(model: Tree, wanted: bool | Sequence[str]) -> Callable[[Sites], Sites] | None:
    if not wanted:
        return None
    observed = {v.name: v for v in model.observed_RVs}
    names = list(observed) if wanted is True else list(wanted)
    if not names or not set(names) <= set(observed):
        raise ValueError(f"log_likelihood is {wanted}, but the model observes {list(observed)}")
    terms = model.logp([observed[name] for name in names], sum=False)
    return graphs.function(model, dict(zip(names, terms, strict=True)))


def _start(model: Tree, overrides: Mapping[str, Tree] | None) -> Sites:
    """Return the value variables at the model's initial values, some of them overridden."""
    if unknown := {getattr(n, "name", n) for n in overrides or ()} - {
        v.name for v in (*model.free_RVs, *model.value_vars)
    }:
        raise ValueError(f"initvals has {sorted(unknown)}, which are not free variables")
    make = require("pymc.initial_point", "pymc").make_initial_point_fn
    point = make(model=model, overrides=overrides, jitter_rvs=set(), return_transformed=True)(0)
    return {v.name: point[v.name] for v in model.value_vars}


def _read(model: Tree, point: Sites) -> models.Model:
    """Return a model in the form that all bridges share, given any values of its parameters."""
    latent = [v.name for v in model.free_RVs]
    shown = {*latent, *(v.name for v in model.deterministics)}
    logp = graphs.function(model, {"logp": model.logp()})

    def terms() -> Callable[[Sites], Sites]:
        names = [v.name for v in (*model.basic_RVs, *model.potentials)]
        each = graphs.function(model, dict(zip(names, model.logp(sum=False), strict=True)))
        return lambda parameters: {name: x.sum() for name, x in each(parameters).items()}

    return models.Model(
        {v.name: _domain(model, v, point[v.name].shape) for v in model.value_vars},
        lambda parameters: logp(parameters)["logp"],
        graphs.function(model, {v.name: v for v in model.unobserved_value_vars if v.name in shown}),
        latent,
        terms,
    )


@entry_point
def sample(
    key: Key,
    model: Tree = None,
    constraint: Constraint | None = None,
    *,
    num_chains: int | None = None,
    initvals: Mapping[str, Tree] | Sequence[Mapping[str, Tree]] | None = None,
    log_likelihood: bool = False,
    idata_kwargs: Mapping[str, Tree] | None = None,
    **options: Tree,
) -> Tree:
    """Sample a PyMC model restricted to `constraint(params) <= 0`, and return ArviZ data.

    The density is that of `model.compile_logp()`, so it is zero where a parameter is invalid. The
    model's own supports are removed by PyMC's transforms, and a circular variable is periodic.
    The run is in the model's precision, or in float64 if float32 is too coarse. The constraint
    truncates the joint density, and does not renormalise the priors.

    Args:
        key: A JAX key.
        model: By default, the model of the enclosing `with` block.
        constraint: Maps a dict of the free and deterministic variables, as JAX arrays, to one or
            more numbers.
        num_chains: By default 64 on a CPU.
        initvals: Where to start, as for `pymc.sample`: a dict, or a list of them that the chains
            share out. By default the model's initial values are one start among others.
        log_likelihood: Whether to add the group that `arviz.loo` needs.
        idata_kwargs: May hold `log_likelihood`, `coords` and `dims`, as for `pymc.sample`.
        **options: Passed to `rf.sample`, such as `num_draws` or `target_ess`.
    """
    pymc = graphs.import_pymc()
    model, extra = pymc.modelcontext(model), idata_kwargs or {}
    wanted = models.wants_likelihood(log_likelihood, idata_kwargs)
    _refuse_unsuited(model)

    with jax.enable_x64(any(v.dtype == "float64" for v in model.value_vars)):
        overrides = initvals if isinstance(initvals, Sequence) else [initvals]
        starts = [_start(model, values) for values in overrides]
        if initvals is None:
            options["guess"] = starts[0]
        else:
            dealt = [starts[i % len(starts)] for i in range(num_chains or models.CHAINS)]
            options["init"] = jax.tree.map(lambda *values: np.stack(values), *dealt)

        program = _read(model, starts[0])
        likelihood, options["num_chains"] = _likelihood(model, wanted), num_chains
        job = functools.partial(models.sample, key, program, constraint, likelihood, options)
        (result, groups), widened = in_enough_precision(job, options.get("checkpoint"))
        if not widened:  # or the model's own float32 is known to be wrong
            graphs.check_density(model, result, program.to_sites)

    groups["observed_data"] = pymc.backends.arviz.find_observations(model)
    dims = {name: axes for name, axes in model.named_vars_to_dims.items() if None not in axes}
    coords = {name: np.asarray(x) for name, x in model.coords.items() if x is not None}
    return inference_data(groups, dims | extra.get("dims", {}), coords | extra.get("coords", {}))
