"""A PyMC model's graphs as JAX functions, with the checks that PyMC's own conversion drops."""

import contextvars
import functools
import logging
import os
import warnings
from collections.abc import Callable, Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.core.host import float_type, rounding
from jaxreflect.core.types import Array, Tree
from jaxreflect.errors import warn
from jaxreflect.interop.models import Sites, describe
from jaxreflect.sampling.result import Samples

_CHECKED_DRAWS = 8
"""PyMC evaluates these in Python, which spares a compiler but is slow."""

_MOST_GAP = {"float64": 0.01, "float32": 0.5}
"""In log density. The first changes a probability by 1%. The sampler lets float32 blur a density
by more than that, since such errors average out."""

_ROUNDINGS = 100
"""What another order of summation may do to a log density."""

_converting: contextvars.ContextVar[Tree] = contextvars.ContextVar("converting", default=None)
"""The model whose graph is being converted here, if any."""


def _checked(failure: float, value: Array, *conditions: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value  # an assertion about a shape, which must stay concrete
    holds = jnp.array([jnp.all(condition) for condition in conditions], bool).all()
    return jnp.where(holds, value, failure)


def _convert_check(usual: Callable[..., Tree], op: Tree, **details: Tree) -> Tree:
    """Give a failed check -inf where `compile_logp` does, and NaN where that raises an error."""
    if (model := _converting.get()) is None:
        return usual(op, **details)
    is_of_parameters = hasattr(op, "can_be_replaced_by_ninf")
    if is_of_parameters and not model.check_bounds:
        return lambda value, *conditions: value
    is_zero = is_of_parameters and op.can_be_replaced_by_ninf
    return functools.partial(_checked, -np.inf if is_zero else np.nan)


@functools.cache
def _back_end() -> ModuleType:
    """Import PyMC's JAX back end, and undo what that does to the environment and to JAX.

    Checks are converted by a rule, and not by rewriting the graph, so as to reach those inside a
    scan or a nested graph. The rule leaves any conversion but ours as it was.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    jax.devices()  # start the back end before PyMC asks for 100 devices
    environment = dict(os.environ)
    try:
        back_end = require("pymc.sampling.jax", "pymc")
        rules = require("pytensor.link.jax.dispatch", "pymc").jax_funcify
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
    if jax.config.jax_enable_x64 != x64:  # type: ignore[attr-defined]
        jax.config.update("jax_enable_x64", x64)
    check = require("pytensor.raise_op", "pymc").CheckAndRaise
    for kind, usual in list(rules.registry.items()):
        if issubclass(kind, check):
            rules.register(kind, functools.partial(_convert_check, usual))
    return back_end


def import_pymc() -> ModuleType:
    """Return PyMC, with its JAX back end ready."""
    pymc = require("pymc", "pymc")
    _back_end()
    return pymc


def _working_type(declared: str) -> np.dtype[np.generic]:
    return float_type() if declared.startswith("float") else jax.dtypes.canonicalize_dtype(declared)


def function(model: Tree, outputs: Mapping[str, Tree]) -> Callable[[Sites], Sites]:
    """Turn named PyTensor graphs into a JAX function of the model's value variables."""
    token = _converting.set(model)
    try:
        evaluate = _back_end().get_jaxified_graph(model.value_vars, list(outputs.values()))
    finally:
        _converting.reset(token)

    def call(parameters: Sites) -> Sites:
        values = evaluate(*(parameters[v.name] for v in model.value_vars))
        return {
            name: jnp.asarray(value, _working_type(graph.dtype))
            for (name, graph), value in zip(outputs.items(), values, strict=True)
        }

    return call


def _own_values(model: Tree, points: list[Sites]) -> np.ndarray:
    """Return what `compile_logp` gives at some points, with no compiler."""
    pytensor = require("pytensor", "pymc")
    mode = pytensor.compile.Mode("py", "o2")
    quiet = warnings.catch_warnings(action="ignore")
    with pytensor.config.change_flags(cxx=""), quiet, np.errstate(all="ignore"):
        logp = model.compile_logp(mode=mode)
        return np.array([logp(point) for point in points], float)


def check_density(model: Tree, result: Samples, to_sites: Callable[[Sites], Sites]) -> None:
    """Warn if the density that was sampled is not the model's own, at the last of the draws."""
    last = np.asarray(result._points)[:_CHECKED_DRAWS, -1]
    points = [result._names.unpack(x) for x in last]
    try:
        own = _own_values(model, points)
    except Exception as error:  # an operation may be written for JAX alone
        logging.getLogger("jaxreflect").info("PyMC could not evaluate the model: %s", error)
        return
    ours = np.asarray(result.logdensity, float)[:_CHECKED_DRAWS, -1]
    agrees = np.isclose(own, ours, rtol=_ROUNDINGS * rounding(), atol=_MOST_GAP[float_type().name])
    if not agrees.all():
        i, sites = np.argmin(agrees), to_sites(points[np.argmin(agrees)])
        warn(
            f"the model's log density is {own[i]:.6g} in PyMC and {ours[i]:.6g} in JAX, at "
            f"{describe({v.name: sites[v.name] for v in model.free_RVs})}, so the draws are not "
            "from the model; look for an operation that PyTensor converts wrongly or that loses "
            "its digits, or use pymc.sample"
        )
