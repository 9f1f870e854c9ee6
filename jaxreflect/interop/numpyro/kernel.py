"""A NumPyro `MCMCKernel` that samples a model under an extra constraint."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import bits, checks
from jaxreflect.core.host import is_traced, to_device
from jaxreflect.core.pytree import replace
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.composition.wrapping import own_cell
from jaxreflect.domains.domain import prepare
from jaxreflect.domains.geometry import Cell
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.walk import Clock
from jaxreflect.interop import models
from jaxreflect.interop.models import Constraint, Sites
from jaxreflect.interop.numpyro import validity
from jaxreflect.interop.numpyro.program import Program, Strategy, numpyro
from jaxreflect.kernels.mcmc.hamiltonian import NO_GRADIENT, State
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import ExactWalk, Tuning
from jaxreflect.sampling.names import Names, flatten
from jaxreflect.sampling.request import Request
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sampler import Sampler
from jaxreflect.sampling.target import Target, build
from jaxreflect.sampling.warmup.tuner import LEAST_CHAINS
from jaxreflect.storage import identity
from jaxreflect.tracing.gradients import refuse_gradient

_PILOT_DRAWS = 100
_WARM_UP_KEY = np.zeros(2, np.uint32)
"""All chains of a run must have one form of tuning, and NumPyro may start them one at a time."""


@contextlib.contextmanager
def _outside_any_trace() -> Iterator[None]:
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield


class ReflectedState(NamedTuple):
    """The state of `Reflected`. Any field can be collected with `extra_fields`.

    Attributes:
        i: The number of draws so far.
        z: The latent values, in NumPyro's unconstrained space. A circular site is its angle.
        z_grad: The gradient of the log density, as one vector.
        potential_energy: Minus the log density.
        accept_prob: The last transition's acceptance rate.
        diverging: Whether an error in energy since the last draw was above 1,000, or NaN.
        adapt_state: The step size, the path length, the metric's square root and the thinning.
        rng_key: The key of the next draw.
        energy: The Hamiltonian.
        num_steps: The leapfrog steps since the last draw.
        cell: With circular sites, the turn of each that the tuning refers to.
        nonfinite: The proposals since the last draw at which the log density was NaN or +inf.
    """

    i: Array
    z: dict[str, Array]
    z_grad: Array
    potential_energy: Array
    accept_prob: Array
    diverging: Array
    adapt_state: Tuning
    rng_key: Array
    energy: Array | float = np.nan
    num_steps: Array | int = 0
    cell: Cell | None = None
    nonfinite: Array | int = 0


class Reflected(numpyro.infer.mcmc.MCMCKernel):  # type: ignore[name-defined,misc]
    """Outside-reflection HMC for a NumPyro model, restricted to `constraint(params) <= 0`.

    The model's own supports are removed by NumPyro's bijectors, so bounds may depend on other
    sites. When the run starts, at least 64 pooled chains are warmed up as by `rf.sample`, and a
    pilot run of theirs gets its verdict. The tuning is then frozen: the `num_warmup` steps of
    `MCMC` are further burn-in.

    The density is that of NumPyro's `log_density`. Unlike `NUTS`, this kernel does not apply a
    site's scale or mask to its bijector's Jacobian.

    The constraint truncates the joint density. It does not renormalise the priors.

    Args:
        model: A NumPyro model with continuous latent sites.
        constraint: Maps a dict of the latent and deterministic sites to one or more numbers.
        metric: `"auto"`, `"dense"` or `"diagonal"`.
        method: `"tempered"` looks for separate modes from the start.
        thin: Transitions for each of NumPyro's steps. By default, enough for the draws to mix.
        init_strategy: One of NumPyro's `init_to_...` functions. Its points are starts among others.
    """

    sample_field = "z"
    default_fields = ("z", "diverging", "energy", "num_steps")

    def __init__(
        self,
        model: Callable[..., Tree],
        constraint: Constraint | None = None,
        *,
        metric: str = "auto",
        method: str = "auto",
        thin: int | None = None,
        init_strategy: Strategy | None = None,
    ) -> None:
        checks.choice(metric, "metric", ("auto", "dense", "diagonal"))
        checks.choice(method, "method", ("auto", "tempered"))
        if not callable(model) or not (constraint is None or callable(constraint)):
            raise TypeError("pass a model function, and a constraint that is a function or None")
        self.model, self._constraint, self._strategy = model, constraint, init_strategy
        self._options: dict[str, Tree] = {"metric": metric, "method": method, "thin": thin}
        self._sample_fn: Tree = None  # NumPyro reads this to see whether `init` has run
        self._pilots: dict[Hashable, tuple[Sampler, Samples]] = {}

    def _read(self, args: tuple[Tree, ...], kwargs: Mapping[str, Tree] | None) -> Program:
        return Program.read(self.model, args, kwargs, keep_supports=False)

    def postprocess_fn(
        self, model_args: tuple[Tree, ...], model_kwargs: Mapping[str, Tree] | None
    ) -> Callable[[Sites], Sites]:
        """Return the map from `z` to the model's latent and deterministic sites."""
        return self._read(model_args, model_kwargs).to_sites

    def _warm_up(self, program: Program, chains: int, init: Tree) -> tuple[Sampler, Sites]:
        """Return a warmed-up sampler, and what its chains go on from."""
        model = program.as_model()
        domains, constraint = model.prepare(self._constraint)
        guess = self._strategy and program.starts(self._strategy)
        if init is not None:  # as many points as warm-up has chains
            packed = jnp.atleast_2d(flatten(domains)[1].pack(init, "init_params"))
            init = packed[np.arange(chains) % len(packed)]
        given: dict[str, Tree] = dict(self._options, constraint=constraint, init=init, guess=guess)
        key = jax.device_put(_WARM_UP_KEY)
        request = Request(
            key, model.logdensity, domains, num_chains=chains, refuses_invalid=False, **given
        )
        # NumPyro's own transitions take no jumps between pieces, so the pilot must not either.
        request.distribution = request.distribution._replace(may_jump=False)
        if not request.eager:
            return request.start(Monitor())

        leaves, structure = jax.tree.flatten((request.distribution[:2], init))
        problem = (chains, structure, *map(identity.digest, leaves))
        if problem not in self._pilots:
            with Monitor(None) as monitor:
                sampler, resume = request.start(monitor)
                self._pilots = {problem: (sampler, sampler.draw(resume, _PILOT_DRAWS, monitor))}
        sampler, pilot = self._pilots[problem]
        models.posterior(model, pilot, self._constraint)
        validity.judge(program, pilot)
        return sampler, pilot._resume

    @entry_point
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None = None,
        model_args: tuple[Tree, ...] = (),
        model_kwargs: Mapping[str, Tree] | None = None,
    ) -> ReflectedState:
        """Find starting points and tune the kernel. A batch of keys gives a batch of states."""
        single = numpyro.util.is_prng_key(rng_key)
        chains = max(1 if single else len(rng_key), LEAST_CHAINS)
        program = self._read(model_args, model_kwargs)
        # Parallel chains start under a trace, but their warm-up need not, and so it can warn.
        traced = is_traced(init_params, self._target(program)[0].logdensity)
        with contextlib.nullcontext() if traced else _outside_any_trace():
            sampler, resume = self._warm_up(program, chains, init_params)
        target, names = sampler.target, sampler.names
        assert target is not None
        tuning, cell = to_device((Tuning.read(resume), own_cell(target.outer)))
        pool = to_device(State(*(resume[name] for name in State._fields)))

        def chain(key: Array, index: Array) -> ReflectedState:
            position, value, gradient = (x[index] for x in pool)
            zero, rate = jnp.zeros((), np.int32), jnp.ones(())
            z = names.unpack(target.place(position))
            fields = (z, gradient, -value, rate, zero > 0, tuning, key)
            return ReflectedState(zero, *fields, -value, zero, cell, zero)

        self._sample_fn = self.sample
        if single:
            return jax.jit(lambda key: chain(key, jax.random.randint(key, (), 0, chains)))(rng_key)
        return jax.jit(jax.vmap(chain))(rng_key, np.arange(len(rng_key)))

    def _target(self, program: Program) -> tuple[Target, Names]:
        model = program.as_model()
        domains, constraint = model.prepare(self._constraint)
        domain, names = flatten(domains, constraint)
        density = probe.workable(names.capture(model.logdensity, "model", domain.dim), domain.dim)
        density, domain = refuse_gradient((density, domain), NO_GRADIENT)
        target = build(density, domain, prepare(domain), "reflect")
        return replace(target, box_walls=None) if constraint is None else target, names

    @entry_point
    def sample(
        self,
        state: ReflectedState,
        model_args: tuple[Tree, ...],
        model_kwargs: Mapping[str, Tree] | None,
    ) -> ReflectedState:
        """Take one draw, of one chain or of a batch."""
        target, names = self._target(self._read(model_args, model_kwargs))
        batched = state.i.ndim > 0
        shared = (state.i, state.adapt_state, state.cell)
        count, tuning, cell = jax.tree.map(lambda x: x[0] if batched else x, shared)
        if cell is not None:
            target = replace(target, outer=replace(target.outer, own=cell))
        walk = ExactWalk(target, tuning, None)

        def transition(j: Array, state: ReflectedState) -> ReflectedState:
            clock, (key, own) = Clock.at(count * tuning.thin + j), jax.random.split(state.rng_key)
            noise = bits.words(checks.key_words(own), np.zeros(1, np.uint32), walk.noise.size)
            position = target.outer.inverse(names.pack(state.z, "z"))
            here = State(position, -state.potential_energy, state.z_grad)
            new, info = walk.transition(here, noise[:, 0], clock)
            return state._replace(
                z=names.unpack(target.place(new.position)),
                z_grad=new.logdensity_grad,
                potential_energy=-new.logdensity,
                accept_prob=info.acceptance_rate,
                diverging=state.diverging | info.is_divergent,
                rng_key=key,
                energy=info.energy,
                num_steps=state.num_steps + tuning.move(clock).num_steps,
                nonfinite=state.nonfinite + info.nonfinite,
            )

        def one(state: ReflectedState) -> ReflectedState:
            zero = jnp.zeros((), np.int32)
            state = state._replace(
                i=state.i + 1, diverging=zero > 0, num_steps=zero, nonfinite=zero
            )
            return jax.lax.fori_loop(0, tuning.thin, transition, state)

        return jax.vmap(one)(state) if batched else one(state)

    def get_diagnostics_str(self, state: ReflectedState) -> str:
        """Return the text beside NumPyro's progress bar."""
        return f"step size {state.adapt_state.step_size:.2g}"
