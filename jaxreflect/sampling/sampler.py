"""A warmed-up ensemble of chains, from which draws are taken. The mirror walk has no `target`."""

import dataclasses
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import bits, streams
from jaxreflect.core.host import is_traced, namespace, to_device
from jaxreflect.core.numerics import dot
from jaxreflect.core.pytree import pytree, replace
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.charts import Identity
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import Run, Walk
from jaxreflect.errors import Interrupted
from jaxreflect.kernels.mcmc.hamiltonian import State
from jaxreflect.kernels.sde.equation import bind, langevin
from jaxreflect.paths.grid import Uniform
from jaxreflect.paths.walks import MirrorWalk, Observer
from jaxreflect.sampling import periodic
from jaxreflect.sampling.blur import is_blurred
from jaxreflect.sampling.chain import SLOTS, Chain, Draw, Tuning, walk_for
from jaxreflect.sampling.conversion import in_user_terms
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.names import Names
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.resume import pack
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup.stages import Warm
from jaxreflect.storage import archive, identity
from jaxreflect.tracing.functions import Function

_MOST_THIN = 1000
_MIRROR_BURN_IN = 40


@jax.jit
def user_scale(target: Target, scale: Array, centre: Array) -> Array:
    """Carry a scale from the kernel's coordinates to the user's, where it may be rectangular."""
    if isinstance(target.chart, Identity):
        return scale
    jacobian = jax.jacfwd(lambda u: target.chart.forward(u)[0])(centre)
    return dot(jacobian, scale) if scale.ndim == 2 else jacobian * scale


@jax.jit
def _mirror_tuning(warm: Warm, step_size: Array | None, sigma: Array | None) -> dict[str, Array]:
    """Derive the mirror walk's settings from those of outside reflection.

    The leapfrog step that is accepted 70% of the time measures both the target's curvature and
    the closeness of the walls. A mirror step of about a fifth that length has a small bias.
    """
    target, tuning = warm.target, warm.tuning
    scale = user_scale(target, tuning.scale, warm.centre)
    # The autocorrelation time, in units of the metric. Even a Gaussian's correlation lasts for 2.
    memory = jnp.maximum(tuning.thin * (tuning.path_length / 1.5) ** 2, 3)
    if sigma is None:
        sigma = (
            scale if scale.ndim == 1 else jnp.pad(scale, ((0, 0), (0, len(scale) - scale.shape[1])))
        )
    else:
        variances = scale**2 if scale.ndim == 1 else jnp.sum(scale**2, axis=1)
        memory *= jnp.max(variances / (jnp.sum(sigma**2, axis=1) if sigma.ndim == 2 else sigma**2))
    if step_size is None:
        step_size = tuning.step_size**2 / 40
    thin = jnp.clip(jnp.ceil(0.1 * memory / step_size), 1, _MOST_THIN).astype(np.int32)
    position = jax.vmap(target.place)(warm.chains.state.position)
    return {"step_size": step_size, "scale": sigma, "thin": thin, "position": position}


class _MirrorDraw(NamedTuple):
    position: Array
    logdensity: Array
    acceptance: Array


@pytree
class _Draws(Observer):
    logdensity: Function | None

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        value = jnp.zeros(()) if self.logdensity is None else self.logdensity(x)
        return _MirrorDraw(x, value, jnp.ones(()))


def exact_start(warm: Warm, thin: int | None) -> dict[str, Array]:
    """Return what an exact kernel goes on from, in the form that results store."""
    return (
        pack(warm)
        | {"drawn": np.array(0, np.int32)}
        | ({"thin": np.array(thin, np.int32)} if thin else {})
    )


def mirror_start(
    warm: Warm,
    step_size: Array | None,
    sigma: Array | None,
    thin: int | None,
    burn_in: int | None,
) -> dict[str, Array]:
    """Return what the mirror walk goes on from. Its first `burn_in` draws are discarded."""
    state = compute(_mirror_tuning, warm, step_size, sigma)
    state["thin"] = state["thin"] if thin is None else np.array(thin, np.int32)
    burn_in = _MIRROR_BURN_IN if burn_in is None else burn_in
    extra = {"path_length": np.float32(np.nan), "num_warmup": burn_in * state["thin"]}
    return state | extra | {"drawn": np.array(burn_in, np.int32), "fresh": np.array(True)}


def mirror_walk(
    distribution: Distribution, resume: dict[str, Array], observer: Observer
) -> MirrorWalk:
    """Return the gradient system's walk. Continuous increments keep its draws off a lattice."""
    sde = langevin(distribution.logdensity, 2**0.5 * resume["scale"])
    grid = Uniform(np.zeros(()), resume["step_size"])
    return MirrorWalk(
        bind(sde, distribution.prepared), distribution.prepared, grid, observer, "uniform"
    )


@dataclasses.dataclass(frozen=True)
class Sampler:
    """All that stays fixed while draws are taken."""

    key: Array
    distribution: Distribution
    target: Target | None
    method: str
    names: Names
    problem: identity.Problem | None

    def draw(self, resume: dict[str, Array], count: int, monitor: Monitor) -> Samples:
        """Take `count` more draws from each chain."""
        xp = namespace(resume["thin"], resume["drawn"])
        thin, drawn = (xp.asarray(resume[name], int) for name in ("thin", "drawn"))
        start, stops = thin * drawn, thin * (drawn + xp.arange(1, count + 1))
        walk: Walk
        if self.target is None:
            walk = mirror_walk(self.distribution, resume, _Draws(self.distribution.logdensity))
            state: Tree = (resume["position"], None)
            start = start if "fresh" not in resume else 0
        else:
            walk = walk_for(self.target, Tuning.read(resume))
            state = Chain.at(State(*(resume[name] for name in State._fields)))
        if not is_traced(stops):
            monitor.begin("sample", int(stops[-1] - start) * len(resume["position"]))
        key, name = bits.derive(self.key, streams.DRAWS), f"draws{drawn}" if monitor.saves else None
        try:
            result = run(
                key, walk, state, stops, start=start, slots=SLOTS, monitor=monitor, name=name
            )
        except Halted as stop:
            done = jax.tree.leaves(stop.work.records)[0].shape[1]
            raise Interrupted(self._package(resume, stop.work) if done else None) from None
        return self._package(resume, result)

    def _package(self, resume: dict[str, Array], result: Run) -> Samples:
        zeros = np.zeros(len(resume["position"]), np.float32)
        counts = {
            name: result.totals.get(name, zeros)
            for name in ("accepted", "capped", "divergent", "nonfinite", "failed")
        }
        if self.target is None:
            draws, state = result.records["observed"], {"position": result.state[0]}
            counts["accepted"] = zeros + resume["thin"] * float(draws.acceptance.shape[1])
            shape = draws.logdensity.shape
            draws = Draw(
                **draws._asdict(), energy=np.full(shape, np.nan), divergences=np.zeros(shape)
            )
        else:
            draws, counts["failed"] = in_user_terms(
                self.target, self.distribution.domain, result.records
            )
            state = result.state.state._asdict()
        if is_traced(self.distribution):  # or else warm-up has compared the density with float64
            blurred = is_blurred(self.distribution.logdensity, draws.position)
            steps = resume["thin"] * float(draws.acceptance.shape[1])
            counts["failed"] = jnp.where(blurred, steps, counts["failed"])
        resume = {name: value for name, value in resume.items() if name != "fresh"} | state
        resume |= periodic.entries(self.distribution.prepared.cell)
        resume["drawn"] = resume["drawn"] + np.int32(draws.acceptance.shape[1])
        problem = None if self.problem is None else json.dumps(self.problem)
        so_far = draws.divergences
        diverging = namespace(draws).hstack([so_far[:, :1] > 0, so_far[:, 1:] > so_far[:, :-1]])
        energy: Tree
        values, acceptance, energy = to_device((draws.logdensity, draws.acceptance, draws.energy))
        diverging, counts = to_device((diverging, counts))
        labels = (self.method, self.names, problem)
        points = archive.restore(draws.position)
        return Samples(points, values, acceptance, counts, resume, *labels, energy, diverging)


def join(earlier: Samples | None, later: Samples) -> Samples:
    """Append draws to those of the same chains."""
    if earlier is None:
        return later
    xp = namespace(earlier, later)
    fields = ("_points", "logdensity", "acceptance", "energy", "diverging")
    joined: dict[str, Tree] = {
        f: xp.concatenate([getattr(earlier, f), getattr(later, f)], axis=1) for f in fields
    }
    counts = jax.tree.map(xp.add, earlier.counts, later.counts)
    points = archive.restore(joined.pop("_points"))  # a polytope's may be in float64
    return replace(later, _points=points, **to_device(joined | {"counts": counts}))
