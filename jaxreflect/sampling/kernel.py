"""A tuned sampler one transition at a time, for a user's own loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import cast, is_traced, namespace, rounding, to_device
from jaxreflect.core.numerics import if_needed, product
from jaxreflect.core.pytree import nodes_of, pytree, replace, static
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers, Tree
from jaxreflect.domains.charts import Affine
from jaxreflect.domains.composition.enclosing import count_pieces
from jaxreflect.domains.composition.named import aligned, coordinate_labels
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import check_points
from jaxreflect.engine.monitor import Monitor
from jaxreflect.engine.rows import over_rows
from jaxreflect.engine.walk import Clock
from jaxreflect.kernels.mcmc import hamiltonian
from jaxreflect.kernels.mcmc.hamiltonian import NO_GRADIENT, Info, State
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import ExactWalk, Tuning, walk_for
from jaxreflect.sampling.conversion import placed
from jaxreflect.sampling.distribution import restrict
from jaxreflect.sampling.names import Constraint, Density, Domains, Names, flatten
from jaxreflect.sampling.request import Request
from jaxreflect.sampling.sample import judge
from jaxreflect.sampling.target import Target, build
from jaxreflect.tracing.functions import Function
from jaxreflect.tracing.gradients import refuse_gradient

_PILOT_CHAINS, _PILOT_DRAWS = 256, 100
"""Enough for the verdict of `sample`, and a small cost beside warm-up."""

_SAME_POINT = 8
"""Roundings by which two evaluations of a change of coordinates may differ."""


class _Kept:
    """Marks an argument that was left out."""

    def __repr__(self) -> str:
        return "<kept>"


_KEPT: Tree = _Kept()


class KernelState(NamedTuple):
    """One chain.

    A step goes by `position` alone. So a state stays right if you change its position, or pass it
    to a kernel with another density or domain.

    Attributes:
        position: In your own names and units.
        logdensity: Yours, at `position`, as of the last `init` or `step`.
        coordinates: The kernel's own. They keep digits of the distance to a wall that `position`
            loses, and are used as long as they lead to it.
        number: Counts the transitions, and so varies their lengths alike for all chains.
    """

    position: Tree
    logdensity: jax.Array
    coordinates: jax.Array
    number: jax.Array


@pytree
class Kernel:
    """An exact Markov transition with fixed tuning, as `warmup` returns it. It is a pytree."""

    _walk: ExactWalk
    _domains: Domains
    _geometry: Geometry
    _constraint: Constraint | None
    _names: Names = static()

    @property
    def method(self) -> str:
        """`"reflect"`, `"billiard"`, `"bijector"` or `"tempered"`."""
        return self._walk.target.kernel if self._walk.tuning.mixture is None else "tempered"

    @property
    def step_size(self) -> Array:
        """The leapfrog step, in units of the metric."""
        return self._walk.tuning.step_size

    @property
    def thin(self) -> Array:
        """The transitions that `sample` would take for each draw."""
        return self._walk.tuning.thin

    def __repr__(self) -> str:
        return f"Kernel({self.method!r}, in {self._geometry.dim} dimensions)"

    @entry_point
    def init(self, position: Tree) -> KernelState:
        """Return the state of a chain at a point, or those of a batch of chains.

        Args:
            position: In the form that `logdensity` takes, with or without a leading axis over
                chains. A point outside is an error, or under `jit` and `vmap` becomes NaN.
        """
        position = aligned(self._names.in_order(self._domains), position, "position")
        x = check_points(self._geometry, self._names.pack(position, "position"), "position")
        target, rows = self._walk.target, x.reshape(-1, x.shape[-1])
        u, values = _located(target, x) if x.ndim == 1 else over_rows(_located, target, rows)
        lead = x.shape[:-1]
        return self._state(x, values.reshape(lead), u.reshape(*lead, -1))

    def _state(self, x: Array, values: Array, u: Array) -> KernelState:
        # The first transition of a count from zero would be the shortest of all.
        fields = self._names.unpack(x), values, u, np.ones(values.shape, np.int32)
        return to_device(cast(KernelState._make(fields)))

    @entry_point
    def step(self, key: Key, state: KernelState) -> tuple[KernelState, Info]:
        """Take one transition of one chain. For a batch, use `jax.vmap` or `rf.scan`.

        Returns:
            The next state, and what happened. `info.nonfinite` is also set if the chain was
            outside the domain, or where the density is zero or NaN. It then stays as it is.
        """
        if not isinstance(state, KernelState):
            raise TypeError(f"state is {state!r:.80}; pass the result of kernel.init(position)")
        if np.ndim(state.number):
            raise ValueError(
                f"state holds {len(state.number):,} chains, but step takes one; use "
                "jax.vmap(kernel.step), or rf.scan(key, kernel.step, states, num_steps)"
            )
        return _step(self, key, refuse_gradient(state, NO_GRADIENT))

    @entry_point
    def replace(self, *, logdensity: Density | None = _KEPT, domain: Domains = _KEPT) -> "Kernel":
        """Return the kernel for another density, another domain or both, with the same tuning.

        It is exact for the new target, and efficient as long as that has about the same scales.
        The modes stay those that warm-up found. The pieces of a union are weighed again.

        Args:
            logdensity: As for `warmup`. It may close over traced arrays.
            domain: Of the same kind, names and shapes. Its numbers may be traced. Any `constraint`
                of `warmup` still holds.
        """
        target, tuning, geometry = self._walk.target, self._walk.tuning, self._geometry
        domains = self._domains if domain is _KEPT else refuse_gradient(domain, NO_GRADIENT)
        if logdensity is not _KEPT:
            target = replace(target, logdensity=self._captured(logdensity))
        if domain is not _KEPT:
            whole = self._joined(domains)
            geometry = prepare(whole)
            moved = build(target.logdensity, whole, geometry, target.kernel)
            tuning = tuning._replace(scale=_carried_over(tuning.scale, target, moved))
            target = replace(_anchored(moved, target), singular=target.singular)
        if count_pieces(geometry) > 1 or self._walk.target.pieces is not None:
            # Jumps between pieces go by their old weights and places, unless those are found anew.
            found = restrict(target.logdensity, self._joined(domains))
            found = found if tuning.mixture is None else found.for_tempering()
            target = replace(target, pieces=found.frame.pieces)
        if not isinstance(target.logdensity, probe.Underivable):
            tuning = tuning._replace(guide=None)  # It imitates the old gradient.
        if domain is _KEPT and not target.whitened:
            walk = replace(self._walk, target=target, tuning=tuning)
        else:
            walk = walk_for(replace(target, whitened=False), tuning)
        return replace(self, _walk=walk, _domains=domains, _geometry=geometry)

    def _joined(self, domains: Domains) -> Domain:
        """Return one domain with the kernel's constraint, if it has the kernel's coordinates."""
        before, domains = (self._names.in_order(x) for x in (self._domains, domains))
        whole, names = flatten(domains, self._constraint)
        new, old = coordinate_labels(domains), coordinate_labels(before)
        if (whole.dim, names, new or old) != (self._geometry.dim, self._names, old or new):
            given, own = (
                new or names.labels(whole.dim),
                old or self._names.labels(self._geometry.dim),
            )
            raise ValueError(
                f"domain has the coordinates {given!r:.100}, but the kernel was tuned for "
                f"{own!r:.100}; call rf.warmup again"
            )
        return whole

    def _captured(self, logdensity: Density | None) -> Function | None:
        if logdensity is None:
            return None
        captured = self._names.capture(logdensity, "logdensity", self._geometry.dim)
        return probe.workable(refuse_gradient(captured, NO_GRADIENT), self._geometry.dim)


def _anchored(new: Target, old: Target) -> Target:
    """Measure points from where warm-up found the mass, as far as that is still in the box."""
    if new.box is None or old.box is None:
        return new
    within = (new.box.lower < old.box.anchor) & (old.box.anchor < new.box.upper)
    return new.about(namespace(new.box, old.box).where(within, old.box.anchor, new.box.anchor))


def _carried_over(scale: Array, old: Target, new: Target) -> Array:
    """Return a metric's scale in new coordinates. A polytope's own depend on its numbers."""
    if new.dim != old.dim:
        raise ValueError(
            f"domain has {new.dim} free dimensions, but the kernel was tuned for {old.dim}; call "
            "rf.warmup again"
        )
    if isinstance(old.outer, Affine):
        basis = old.outer.basis
        scale = product(basis, scale) if scale.ndim == 2 else basis * scale
    if isinstance(new.outer, Affine):
        inverse = new.outer.left_inverse
        scale = product(inverse, scale) if scale.ndim == 2 else inverse * scale
    return scale


@jax.jit
def _located(target: Target, x: Array) -> tuple[Array, Array]:
    """Return the kernel's coordinates of a point, and the user's log density there."""
    value = jnp.zeros(()) if target.logdensity is None else target.logdensity(x)
    return target.edge(target.chart.inverse(x)), value


@jax.jit
def _step(kernel: Kernel, key: Key, state: KernelState) -> tuple[KernelState, Info]:
    walk, target = kernel._walk, kernel._walk.target
    x = jnp.asarray(kernel._names.pack(state.position, "state.position"), float)
    size = jnp.abs(x).max() if nodes_of(target.outer, Affine) else jnp.abs(x)
    u = jnp.asarray(state.coordinates)
    is_usual = (jnp.abs(target.place(u) - x) <= _SAME_POINT * rounding() * size).all()
    is_usual &= True if target.walls is None else target.walls.inside(u)

    def locate(_: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return _located(target, x)[0], jnp.isfinite(check_points(kernel._geometry, x, "x")).all()

    u, is_inside = if_needed(~is_usual, locate, (u, is_usual))
    # The density is evaluated afresh, as that of the state may be another kernel's.
    here = hamiltonian.at(u, target.density)
    noise = jax.random.bits(key, (walk.noise.size,), np.uint32)
    new, info = walk.transition(here, noise, Clock.at(state.number))
    is_sound = jnp.isfinite(here.logdensity) & is_inside
    u, value = jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new[:2], here[:2])
    point, volume = placed(target, u)
    position = kernel._names.unpack(jnp.where(is_sound, point, x))
    info = info._replace(
        acceptance_rate=jnp.where(is_sound, info.acceptance_rate, 0),
        is_accepted=info.is_accepted & is_sound,
        nonfinite=info.nonfinite | ~is_sound,
    )
    value = value if target.is_flat else value - volume
    return KernelState(position, jnp.asarray(value), jnp.asarray(u), state.number + 1), info


@entry_point
def warmup(
    key: Key,
    logdensity: Density | None,
    domain: Domains,
    num_chains: int | None = None,
    *,
    num_warmup: int | None = None,
    method: str = "auto",
    step_size: Numbers | None = None,
    init: Tree = None,
    constraint: Constraint | None = None,
    metric: str | Numbers = "auto",
    progress: bool | None = None,
) -> tuple[Kernel, KernelState]:
    """Choose and tune a kernel as `sample` does, and return it with chains in equilibrium.

    An eager call ends with a short pilot run, and warns of whatever `sample` would. Your loop runs
    in your own precision, so where `sample` would turn to float64, this warns.

    Args:
        key: A JAX key.
        logdensity: As for `sample`.
        domain: As for `sample`.
        num_chains: As for `sample`.
        num_warmup: As for `sample`.
        method: As for `sample`, but not `"mirror"`: that is `rf.mirror_walk` of `rf.langevin`.
        step_size: As for `sample`.
        init: As for `sample`.
        constraint: As for `sample`.
        metric: As for `sample`.
        progress: As for `sample`.

    Returns:
        The kernel, and states whose leaves have a leading axis of length `num_chains`.

    Examples:
        >>> key, box = jax.random.key(0), rf.Box([0, 0], 1)
        >>> kernel, states = rf.warmup(key, lambda x: -x @ x, box, num_chains=100)
        >>> states, draws = rf.scan(key, kernel.step, states, 50, lambda state, _: state.position)
        >>> draws.shape
        (100, 50, 2)
    """
    if method == "mirror":
        raise ValueError(
            "method is 'mirror', which has no Metropolis test to tune; take its steps with "
            "rf.mirror_walk(rf.langevin(logdensity), domain, step_size)"
        )
    request = Request(
        key, logdensity, domain, num_chains=num_chains, num_warmup=num_warmup, method=method,
        step_size=step_size, init=init, constraint=constraint, metric=metric, held_draws=1,
    )  # fmt: skip
    with Monitor(progress) as monitor:
        sampler, resume = request.start(monitor)
        if not is_traced(resume):
            few = {name: resume[name][:_PILOT_CHAINS] for name in State._fields}
            judge(sampler.draw(resume | few, _PILOT_DRAWS, monitor))
    assert sampler.target is not None
    target = sampler.target
    kept = jax.tree_util.Partial(constraint) if callable(constraint) else constraint
    walk = walk_for(target, Tuning.read(resume))
    kernel = Kernel(walk, domain, request.distribution.prepared, kept, request.names)
    x, volumes = over_rows(placed, target, resume["position"])
    values = resume["logdensity"] - (0 if target.is_flat else volumes)
    return kernel, kernel._state(x, values, resume["position"])
