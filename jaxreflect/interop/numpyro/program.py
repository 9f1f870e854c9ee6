"""Reading a NumPyro model: its sites, their supports and its density. Nothing here compiles."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.core.host import float_type, is_traced
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.polytope import Simplex
from jaxreflect.interop import models
from jaxreflect.interop.models import Sites

numpyro = require("numpyro", "numpyro")
_util = require("numpyro.infer.util", "numpyro")
_constraints, _handlers = numpyro.distributions.constraints, numpyro.handlers

Site: TypeAlias = dict[str, Tree]
Strategy: TypeAlias = Callable[..., Tree]

_JACOBIAN = " (log Jacobian)"
"""Ends the name of a site that is not the model's, and only carries a number out of it."""


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def _base(support: Tree) -> Tree:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _bijector(site: Site) -> Tree:
    """Return the map from unconstrained space to a latent site's support, or refuse it by name."""
    name, support = site["name"], site["fn"].support
    if support.is_discrete:
        raise ValueError(f"site {name!r} is discrete; sum it out, or observe it")
    try:
        return numpyro.distributions.biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"site {name!r} has the support {support}, which is not handled; reparametrise it"
        ) from None


def _own_domain(site: Site, keep_walls: bool) -> Callable[[], Domain] | None:
    """Return a maker of a site's support: a circle, or a box or a simplex which no site moves."""
    base, shape = _base(site["fn"].support), jnp.shape(site["value"])
    if base is _constraints.circular:  # no bijector reaches a circle
        return functools.partial(models.angles, shape)
    if not keep_walls:
        return None
    if base is _constraints.simplex and len(shape) == 1 and shape[0] > 1:
        return functools.partial(Simplex, shape[0])
    bounds = getattr(base, "lower_bound", -np.inf), getattr(base, "upper_bound", np.inf)
    is_box = (
        base is _constraints.real or hasattr(base, "lower_bound") or hasattr(base, "upper_bound")
    )
    if not is_box or is_traced(bounds):
        return None
    return lambda: Box(*(np.broadcast_to(bound, shape) for bound in bounds))


def _constrain(free: Sites, site: Site) -> Array | None:
    """Return a site's value from its unconstrained one, and put the log Jacobian in the trace.

    NumPyro's `potential_energy` adds that as a factor, which the site's scale and mask then change.
    Here it is the value of a site, which no handler changes, and which `scan` collects.
    """
    if site["type"] != "sample" or site["name"] not in free:
        return None
    bijector, u = _bijector(site), free[site["name"]]
    step = site["infer"].get("_scan_current_index")
    if step is not None and jnp.ndim(u) > len(bijector.inverse_shape(site["fn"].shape())):
        u = u[step]
    value = bijector(u)
    log_jacobian = jnp.sum(bijector.log_abs_det_jacobian(u, value))
    numpyro.sample(site["name"] + _JACOBIAN, _nothing(), obs=log_jacobian)
    return value


def _nothing() -> Tree:
    return numpyro.distributions.Normal().mask(False)


def _refuse_subsampling(site: Site) -> None:
    if site["type"] == "plate" and site["kwargs"]["rng_key"] is not None:
        raise ValueError(
            f"plate {site['name']!r} draws a random subsample, so the model has no one density; "
            "leave out subsample_size, or fix the indices with numpyro.handlers.substitute"
        )


def _widened(data: Tree) -> Tree:
    """Return a model's arguments with their floats in float64, if that is the working precision."""
    if float_type() != np.float64:
        return data
    if type(data) is dict:  # JAX's own map would sort the keys
        return {name: _widened(item) for name, item in data.items()}
    if type(data) in (list, tuple):
        return type(data)(map(_widened, data))
    is_narrow = isinstance(data, np.ndarray | jax.Array) and data.dtype == np.float32
    return data.astype(np.float64) if is_narrow else data


@dataclasses.dataclass(frozen=True)
class Program:
    """A model with its arguments.

    Attributes:
        direct: The sites that are sampled as they are. The rest are in unconstrained space.
        plates: The names of the axes of each site that lies wholly within plates.
        observed: The observations that the model is given, and does not compute.
    """

    model: Callable[..., Tree]
    args: tuple[Tree, ...]
    kwargs: Mapping[str, Tree]
    domains: dict[str, Domain]
    direct: frozenset[str]
    plates: dict[str, list[str]]
    observed: Sites

    @staticmethod
    def read(
        model: Callable[..., Tree],
        args: tuple[Tree, ...],
        kwargs: Mapping[str, Tree] | None,
        *,
        keep_supports: bool,
    ) -> "Program":
        """Trace a model once, with no value drawn, since an improper prior cannot be."""
        if not callable(model):
            raise TypeError(f"model is {model!r:.80}; pass a NumPyro model, which is a function")
        if not isinstance(args, tuple | list):
            raise TypeError(f"model_args is {args!r:.60}; pass a tuple, such as (data,)")
        args, kwargs = _widened((tuple(args), dict(kwargs or {})))
        makers, direct, plates, observed = {}, set(), {}, {}

        def inspect(key: Array, zero: Array) -> None:
            bijectors = {}  # of one step, since `scan` stacks bounds that then do not broadcast

            def stand_in(site: Site) -> Array | None:
                if not _is_latent(site):
                    return None
                shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
                bijector = bijectors[site["name"]] = _bijector(site)
                return bijector(jnp.full(bijector.inverse_shape(shape), zero))

            started = _handlers.substitute(_handlers.seed(model, key), substitute_fn=stand_in)
            for name, site in _handlers.trace(started).get_trace(*args, **kwargs).items():
                _refuse_subsampling(site)
                frames = sorted(site.get("cond_indep_stack") or (), key=lambda frame: frame.dim)
                sizes = tuple(frame.size for frame in frames)
                if frames and site["type"] != "plate" and sizes == jnp.shape(site["value"]):
                    plates[name] = [frame.name for frame in frames]
                if _is_observed(site) and not is_traced(site["value"]) and np.size(site["value"]):
                    observed[name] = site["value"]
                if _is_latent(site):
                    bijector = bijectors.get(name) or _bijector(site)
                    shape = bijector.inverse_shape(jnp.shape(site["value"]))
                    own = _own_domain(site, keep_supports)
                    makers[name] = own or functools.partial(models.free, shape)
                    direct.update([name] if own else [])

        key = jax.eval_shape(jax.random.key, 0)
        jax.eval_shape(inspect, key, jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float)))
        domains = {name: make() for name, make in makers.items()}
        return Program(model, args, kwargs, domains, frozenset(direct), plates, observed)

    def _bound(self, parameters: Sites) -> tuple[Tree, ...]:
        """Return the model at its direct sites, its arguments, and the unconstrained values."""
        direct = {name: x for name, x in parameters.items() if name in self.direct}
        rest = {name: x for name, x in parameters.items() if name not in self.direct}
        return _handlers.substitute(self.model, direct), *_widened((self.args, self.kwargs)), rest

    def to_sites(self, parameters: Sites) -> Sites:
        """Return the latent and the deterministic sites."""
        return parameters | _util.constrain_fn(*self._bound(parameters), return_deterministic=True)

    def run(self, parameters: Sites) -> tuple[Sites, dict[str, Site]]:
        """Return the terms of the parameters' log density, and the model's trace."""
        model, args, kwargs, rest = self._bound(parameters)
        model = _handlers.substitute(model, substitute_fn=functools.partial(_constrain, rest))
        terms, trace = _util.compute_log_probs(model, args, kwargs, {})
        for name in [name for name in terms if name.endswith(_JACOBIAN)]:
            terms[name] = jnp.sum(trace.pop(name)["value"])
        return terms, trace

    def as_model(self) -> models.Model:
        """Return the program in the form that all bridges share."""

        def terms(parameters: Sites) -> Sites:
            return self.run(parameters)[0]

        def logdensity(parameters: Sites) -> Array:
            return sum(terms(parameters).values(), jnp.zeros(()))

        latent = list(self.domains)
        return models.Model(self.domains, logdensity, self.to_sites, latent, lambda: terms)

    def likelihood(self, parameters: Sites) -> Sites:
        """Return the log density of each observation."""
        sites = self.run(parameters)[1]
        return {n: s["fn"].log_prob(s["value"]) for n, s in sites.items() if _is_observed(s)}

    def start(self, strategy: Strategy, key: Array) -> Sites:
        """Return the parameters that one of NumPyro's `init_to_...` functions chooses."""
        strategy = strategy if isinstance(strategy, functools.partial) else strategy()
        started = _handlers.substitute(_handlers.seed(self.model, key), substitute_fn=strategy)
        sites = _handlers.trace(started).get_trace(*self.args, **self.kwargs)

        def parameter(site: Site) -> Array:
            value = jnp.broadcast_to(jnp.asarray(site["value"], float), site["fn"].shape())
            return value if site["name"] in self.direct else _bijector(site).inv(value)

        return {name: parameter(sites[name]) for name in self.domains}

    def starts(self, strategy: Strategy) -> Sites:
        """Return many starts, of which some may miss the support or a constraint."""
        keys = jax.random.split(jax.random.key(0), 256)
        return jax.jit(jax.vmap(functools.partial(self.start, strategy)))(keys)
