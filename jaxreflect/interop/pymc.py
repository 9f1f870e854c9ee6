"""Sampling a PyMC model under an extra constraint."""

import os
from typing import Any

import jax
import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.core.host import Array
from jaxreflect.interop.models import free_space, without_nan
from jaxreflect.sampling.export import inference_data
from jaxreflect.sampling.sample import sample as sample_vector

__all__ = ["sample"]


def _import_bridge() -> Any:
    """Import PyMC's JAX back end, and undo what that does to the environment and to JAX."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    jax.devices()  # start the back end before PyMC asks for 100 devices
    environment = dict(os.environ)
    try:
        bridge = require("pymc.sampling.jax", "pymc")
        require("pytensor.link.jax.dispatch", "pymc")
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
    if jax.config.jax_enable_x64 != x64:  # type: ignore[attr-defined]
        jax.config.update("jax_enable_x64", x64)
    return bridge


def sample(
    key: Any, model: Any = None, constraint: Any = None, *, num_chains: int = 64, **options: Any
) -> Any:
    """Sample a PyMC model restricted to `constraint(params) <= 0`, and return ArviZ data.

    The model's own supports are removed by PyMC's transforms. The run is in the model's precision.
    The constraint truncates the joint density, and does not renormalise the priors.

    Args:
        key: A JAX key.
        model: By default, the model of the enclosing `with` block.
        constraint: Maps a dict of the free and deterministic variables, as JAX arrays, to one or
            more numbers.
        num_chains: How many chains.
        **options: Passed to `rf.sample`, such as `num_draws` or `target_ess`.
    """
    pymc, bridge = require("pymc", "pymc"), _import_bridge()
    model = pymc.modelcontext(model)
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"variable {variable.name!r} is discrete; marginalise it, or observe it"
            )
        if getattr(model.rvs_to_transforms.get(variable), "name", None) == "circular":
            raise ValueError(
                f"variable {variable.name!r} is circular, which has no wall; reparametrise it"
            )

    with jax.enable_x64(any(v.dtype == "float64" for v in model.value_vars)):
        point = model.initial_point()
        shown = {v.name for v in (*model.free_RVs, *model.deterministics)}
        outputs = [v for v in model.unobserved_value_vars if v.name in shown]
        evaluate, logp = (
            bridge.get_jaxified_graph(model.value_vars, outputs),
            bridge.get_jaxified_logp(model),
        )

        def to_model(free: dict[str, Array]) -> dict[str, Array]:
            return dict(zip((v.name for v in outputs), evaluate(*free.values()), strict=True))

        shapes = {v.name: point[v.name].shape for v in model.value_vars}
        domain, names = free_space(shapes, constraint, to_model)
        logdensity = without_nan(lambda u: logp(list(names.unpack(u).values())))
        options.setdefault("method", "reflect")
        out = sample_vector(key, logdensity, domain, num_chains, **options)
        posterior = jax.jit(jax.vmap(jax.vmap(lambda u: to_model(names.unpack(u)))))(out.draws)
        observed = pymc.backends.arviz.find_observations(model)
        groups = {
            "posterior": posterior,
            "sample_stats": out._statistics(),
            "observed_data": observed,
        }
        dims = {name: axes for name, axes in model.named_vars_to_dims.items() if None not in axes}
        coords = {
            name: np.asarray(labels) for name, labels in model.coords.items() if labels is not None
        }
        return inference_data(groups, dims, coords)
