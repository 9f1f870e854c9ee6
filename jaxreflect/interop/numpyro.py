"""A NumPyro `MCMCKernel` that samples a model under an extra constraint."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.extras import require
from jaxreflect.core.host import Array, detach
from jaxreflect.domains.base import Domain, prepare
from jaxreflect.domains.starts import check_points
from jaxreflect.engine.walk import Clock
from jaxreflect.interop.models import free_space, without_nan
from jaxreflect.kernels import hamiltonian, reflect
from jaxreflect.sampling import alarms
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.names import Names
from jaxreflect.sampling.target import build, pose
from jaxreflect.sampling.warmup import LEAST_CHAINS, Options, choose_starts, warm_up

__all__ = ["Reflected"]

_numpyro = require("numpyro", "numpyro")
_util = require("numpyro.infer.util", "numpyro")


class ReflectedState(NamedTuple):
    """The state of `Reflected`. Any field can be collected with `extra_fields`.

    Attributes:
        i: The number of transitions so far.
        z: The latent values, in NumPyro's unconstrained space.
        z_grad: The gradient of the log density, as one vector.
        potential_energy: Minus the log density.
        accept_prob: The last transition's acceptance rate.
        diverging: Whether its proposal had a log density that was NaN or +inf.
        adapt_state: The step size, the path length and the metric's square root.
        rng_key: The key of the next transition.
    """

    i: Array
    z: dict[str, Array]
    z_grad: Array
    potential_energy: Array
    accept_prob: Array
    diverging: Array
    adapt_state: Tuning
    rng_key: Array


def _bijector(site: dict[str, Any]) -> Any:
    """Return the map from unconstrained space to a latent site's support, or refuse it by name."""
    name = site["name"]
    support = base = site["fn"].support
    while hasattr(base, "base_constraint"):
        base = base.base_constraint
    if support.is_discrete:
        raise ValueError(f"site {name!r} is discrete; sum it out, or observe it")
    if base is _numpyro.distributions.constraints.circular:
        raise ValueError(
            f"site {name!r} is circular, which has no wall; wrap it in CircularReparam"
        )
    try:
        return _numpyro.distributions.biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"site {name!r} has the support {support}, which is not handled; reparametrise it"
        ) from None


def _start_value(site: dict[str, Any]) -> Any:
    """Give each latent site a value without sampling it, since an improper prior cannot be."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    _bijector(site)
    return _numpyro.infer.init_to_uniform(site)


class Reflected(_numpyro.infer.mcmc.MCMCKernel):  # type: ignore[name-defined,misc]
    """Outside-reflection HMC for a NumPyro model, restricted to `constraint(params) <= 0`.

    The model's own supports are removed by NumPyro's bijectors, so bounds may depend on other
    sites. Tuning is learnt when the run starts, from at least 64 pooled chains, and is then frozen:
    the `num_warmup` steps of `MCMC` are further burn-in.

    The constraint truncates the joint density. It does not renormalise the priors.

    Args:
        model: A NumPyro model with continuous latent sites.
        constraint: Maps a dict of the latent and deterministic sites to one or more numbers.
        metric: `"auto"`, `"dense"` or `"diagonal"`.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self, model: Callable[..., Any], constraint: Any = None, *, metric: str = "auto"
    ) -> None:
        checks.choice(metric, "metric", ("auto", "dense", "diagonal"))
        if not callable(model) or not (constraint is None or callable(constraint)):
            raise TypeError("pass a model function, and a constraint that is a function or None")
        self.model, self._constraint, self._metric = model, constraint, metric
        self._sample_fn: Any = None  # NumPyro reads this to see whether `init` has run

    def _problem(self, args: Any, kwargs: Any) -> tuple[Callable[[Array], Array], Domain, Names]:
        """Return the log density and the domain of the unconstrained vector."""
        handlers, kwargs = _numpyro.handlers, kwargs or {}
        started = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=_start_value)
        sites = handlers.trace(started).get_trace(*args, **kwargs)
        latent = {n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
        shapes = {n: _bijector(s).inverse_shape(jnp.shape(s["value"])) for n, s in latent.items()}
        domain, names = free_space(shapes, self._constraint, self.postprocess_fn(args, kwargs))
        energy = functools.partial(_util.potential_energy, self.model, args, kwargs)
        return lambda u: -energy(names.unpack(u)), domain, names

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        """Return the map from `z` to the model's latent and deterministic sites."""
        return functools.partial(
            _util.constrain_fn,
            self.model,
            model_args,
            model_kwargs or {},
            return_deterministic=True,
        )

    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> ReflectedState:
        """Find starting points and tune the kernel. A batch of keys gives a batch of states."""
        logdensity, domain, names = self._problem(model_args, model_kwargs)
        single = _numpyro.util.is_prng_key(rng_key)
        keys = rng_key[None] if single else rng_key
        key = checks.key_words(jax.random.fold_in(keys[0], 1))
        given = (
            None
            if init_params is None
            else check_points(
                prepare(domain), names.pack(init_params, "init_params"), "init_params"
            )
        )
        posed = detach(pose(without_nan(logdensity), domain, given))
        if given is None:
            starts = choose_starts(key, posed.points, max(len(keys), LEAST_CHAINS))
        else:
            starts = jnp.broadcast_to(given, (len(keys), domain.dim))
        warm = warm_up(
            key, build(posed, "reflect"), Options(metric=self._metric), starts, posed.points
        )
        alarms.check_warmup(warm, adaptive=True)

        def chain(key: Any, here: hamiltonian.State) -> ReflectedState:
            z, first = names.unpack(here.position), jnp.zeros((), np.int32)
            return ReflectedState(
                first,
                z,
                here.logdensity_grad,
                -here.logdensity,
                jnp.ones(()),
                jnp.array(False),
                warm.tuning,
                key,
            )

        states = jax.vmap(chain)(keys, jax.tree.map(lambda x: x[: len(keys)], warm.chains.state))
        self._sample_fn = self.sample
        return jax.tree.map(lambda x: x[0], states) if single else states

    def sample(self, state: ReflectedState, model_args: Any, model_kwargs: Any) -> ReflectedState:
        """Take one transition, of one chain or of a batch."""
        logdensity, domain, names = self._problem(model_args, model_kwargs)

        def one(state: ReflectedState) -> ReflectedState:
            key, own = jax.random.split(state.rng_key)
            here = hamiltonian.State(
                names.pack(state.z, "z"), -state.potential_energy, state.z_grad
            )
            move = state.adapt_state.move(Clock.at(state.i))
            new, info = hamiltonian.run_once(
                lambda n: reflect.transition(n, here, logdensity, domain, move), own, move, domain
            )
            z, rate = names.unpack(new.position), info.acceptance_rate
            return ReflectedState(
                state.i + 1,
                z,
                new.logdensity_grad,
                -new.logdensity,
                rate,
                info.nonfinite,
                state.adapt_state,
                key,
            )

        return one(state) if state.i.ndim == 0 else jax.vmap(one)(state)

    def get_diagnostics_str(self, state: ReflectedState) -> str:
        """Return the text beside NumPyro's progress bar."""
        return f"step size {state.adapt_state.step_size:.2g}"
