"""Expectations whose gradients come from a formula, and not from the chains' moves.

For the domain {s ≤ 0}, with s a signed distance, and the normalised density ρ ∝ p:

    d log Z = E[d log p] − ∫ ρ ds
    d E[f]  = E[df] + Cov(f, d log p) − ∫ (f − E f) ρ ds

The integrals are over the surface, and come from the local time of short flights. All terms are
added up as the chains run, so memory does not grow with their length, and f may be discontinuous.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import detach, is_traced, namespace
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.continuity import finds_jump
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry, onto_hull
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import Clock, Noise, Run, Walk
from jaxreflect.errors import warn
from jaxreflect.integrals.tolerance import draws_needed
from jaxreflect.sampling import verdict
from jaxreflect.sampling.chain import Chain
from jaxreflect.sampling.convergence import FAMILIES
from jaxreflect.sampling.distribution import Distribution, restrict
from jaxreflect.sampling.flights import Flights
from jaxreflect.sampling.names import Names
from jaxreflect.sampling.target import EXACT_METHODS, Target
from jaxreflect.sampling.warmup.stages import warm_up
from jaxreflect.sampling.warmup.tuner import Options
from jaxreflect.tracing.functions import Function, jump_of
from jaxreflect.tracing.gradients import is_moving, refusal, refuse_gradient
from jaxreflect.tracing.jumps import Jump

_JUDGED_DRAWS, _JUDGED_FLOATS = 64, 2**22
"""How much of a run is kept for the verdict."""

_SECOND_ORDER = (
    "second derivatives of expectation and log_normalizer are not available; differentiate once"
)


class Model(NamedTuple):
    """What a gradient may be taken with respect to: every leaf of these."""

    f: Function | None
    logdensity: Function | None
    domain: Geometry


class Effort(NamedTuple):
    """How an expectation is to be computed."""

    chains: int
    draws: int
    method: str
    progress: bool | None
    names: Names = Names()
    tolerance: float | None = None


def _observe(f: Function | None, x: Array) -> Array:
    return jnp.zeros(0) if f is None else ravel_pytree(f(x))[0]


@pytree
class _Moments(Walk):
    """Adds up f, and the terms of its gradient with respect to the `moving` leaves of the model.

    `centre` is near the mean of f. Taking it off keeps the covariance free of cancellation.
    """

    flights: Flights
    model: Model
    centre: Array
    moving: tuple[int, ...] = static()

    @property
    def wall_moves(self) -> bool:
        return any(i >= len(jax.tree.leaves(self.model[:2])) for i in self.moving)

    @property
    def noise(self) -> Noise:
        return Noise(self.flights.words) if self.wall_moves else self.flights.walk.noise

    def step(self, state: Chain, noise: Array, clock: Clock) -> tuple[Chain, Tree]:
        if self.wall_moves:
            state, tally, crossing = self.flights.step(state, noise, clock)
        else:
            state, tally = self.flights.walk.step(state, noise, clock)
        x = jnp.asarray(self.flights.walk.target.place(state.state.position))
        deviation = _observe(self.model.f, x) - self.centre
        tally |= {"mean": deviation}
        if not self.moving:
            return state, tally

        leaves, structure = jax.tree.flatten(self.model)

        def vary(values: Sequence[Array], point: jax.Array) -> tuple[Model, jax.Array, Array]:
            changed = dict(zip(self.moving, values, strict=True))
            model = jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])
            # If equalities move, the points move with them.
            shift = onto_hull(model.domain, point) - onto_hull(self.model.domain, point)
            point = point if model.domain.hull is None else point + shift
            # So they do if a periodic cell moves, which also changes their volume.
            cell, old = model.domain.cell, self.model.domain.cell
            if cell is None or old is None:
                return model, point, jnp.zeros(())
            return model, *cell.carry(point, old)

        def inside(values: Sequence[Array]) -> tuple[Array, Array]:
            model, y, log_volume = vary(values, x)
            level = jnp.zeros(()) if model.logdensity is None else model.logdensity(y)
            return _observe(model.f, y), level + log_volume

        def distance(values: Sequence[Array]) -> Array:
            model, z, _ = vary(values, jnp.asarray(crossing.point))
            return model.domain.wall(crossing.before)(z).depth

        values = [jnp.asarray(leaves[i], float) for i in self.moving]
        direct, score = jax.jacrev(inside)(values)
        change = [d + jnp.multiply.outer(deviation, s) for d, s in zip(direct, score, strict=True)]
        if self.wall_moves:
            at_wall = _observe(self.model.f, crossing.point) - self.centre
            for i, slope in enumerate(jax.grad(distance)(values)):
                # Where the density is infinite at a wall that stays put, this is 0 and not NaN.
                loss = jnp.where((crossing.weight == 0) | (slope == 0), 0, crossing.weight * slope)
                score[i] -= loss
                change[i] -= jnp.where(loss == 0, 0, jnp.multiply.outer(at_wall, loss))
        return state, tally | {"change": change, "score": score}

    def record(self, state: Chain, totals: Tree) -> Tree:
        return self.flights.walk.target.place(state.state.position)


@jax.jit
def _rough_mean(f: Function | None, target: Target, positions: Array) -> Array:
    return jax.vmap(lambda u: _observe(f, target.place(u)))(positions).mean(axis=0)


class Moments(NamedTuple):
    """Replicates of the mean of f, and of the derivatives of that and of log Z by each leaf."""

    mean: Array
    slopes: list[Array]
    scores: list[Array]


def measure(
    key: Array, model: Model, distribution: Distribution, effort: Effort, moving: tuple[int, ...]
) -> Moments:
    """Run the chains. Nothing here may carry a derivative.

    Raises:
        Halted: On Ctrl-C after warm-up, with the `Moments` so far.
    """
    with Monitor(effort.progress) as monitor:
        options = Options(method=effort.method)
        given = (effort.names, distribution.init)
        warm = warm_up(key, distribution, options, effort.chains, monitor, *given)
        centre = compute(_rough_mean, model.f, warm.target, warm.chains.state.position[:256])
        walk = _Moments(Flights.after(warm, distribution.prepared), model, centre, moving)
        if walk.wall_moves:
            walk = replace(walk, flights=walk.flights.within_walls())
        room = _JUDGED_FLOATS // (effort.chains * distribution.domain.dim)
        own = bits.derive(key, streams.MOMENTS)
        thin = namespace(warm).asarray(warm.tuning.thin, int)
        result, draws, more = Run(warm.chains, None, None, 0), 0, effort.draws
        while more:
            kept = max(1, min(_JUDGED_DRAWS, more, room))
            stride, draws = more // kept, draws + more
            stops = thin * (draws - stride * np.arange(kept)[::-1])
            evaluate(lambda n: monitor.begin("expectation", effort.chains * int(n)), thin * more)
            try:
                later = run(own, walk, result.state, stops, start=result.steps, monitor=monitor)
            except Halted as stop:
                so_far = _after(result, stop.work)
                partial = _combine(so_far.totals, so_far.steps, centre) if so_far.steps else None
                raise Halted(partial) from None
            result = _after(result, later)
            moments = _combine(result.totals, stops[-1], centre)
            more = draws_needed(moments.mean, effort.chains, draws, effort.tolerance)

    labels = effort.names.labels(distribution.domain.dim)
    evaluate(functools.partial(_judge, labels, warm.method, stride), result, moments)
    return moments


def _after(earlier: Run, later: Run) -> Run:
    """Return a run with the totals of the one that it went on from added to its own."""
    if earlier.totals is None:
        return later
    add = functools.partial(np.add, dtype=float)
    return later._replace(totals=jax.tree.map(add, earlier.totals, later.totals))


def _judge(labels: list[str], method: str, stride: int, result: Run, moments: Moments) -> None:
    counts = {k: v for k, v in result.totals.items() if k not in ("mean", "change", "score")}
    verdict.judge_transitions(counts, int(result.steps), method)
    verdict.judge_draws(result.records, labels, method, stride)
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(moments)):
        warn("the result or its gradient is not finite; check f and logdensity, on the surface too")


def _combine(totals: Tree, draws: Array | int, centre: Array) -> Moments:
    """Turn each chain's totals into replicates: one for each family, whose chains share a start."""
    xp, chains = namespace(totals), len(totals["mean"])
    groups = min(chains, FAMILIES)

    def by_group(x: Array) -> Array:
        return x.reshape(chains // groups, groups, *x.shape[1:]).mean(axis=0, dtype=float) / draws

    mean = by_group(totals["mean"])
    scores = [by_group(score) for score in totals.get("score", [])]
    slopes = [
        by_group(change) - xp.moveaxis(xp.multiply.outer(mean.mean(axis=0), score), 1, 0)
        - xp.multiply.outer(mean - mean.mean(axis=0), score.mean(axis=0))
        for change, score in zip(totals.get("change", []), scores, strict=True)
    ]  # fmt: skip
    return Moments(mean + centre, slopes, scores)


def with_derivative(
    key: Array,
    model: Model,
    domain: Domain,
    init: Array | None,
    value: Callable[[Array, Model, Distribution, tuple[int, ...]], tuple[Array, list[Array]]],
) -> Array:
    """Return replicates from `value`, which also gives their derivatives by the moving leaves.

    `model.domain` is `domain` prepared. Derivatives reach the user's numbers through it.
    """
    leaves, structure = jax.tree.flatten((model, key, *detach((domain, init))))
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]

    def at(values: Sequence[Array], moving: tuple[int, ...]) -> tuple[Array, list[Array]]:
        given = dict(zip(traced, refuse_gradient(list(values), _SECOND_ORDER), strict=True))
        model, key, domain, init = jax.tree.unflatten(
            structure, [given.get(i, v) for i, v in enumerate(leaves)]
        )
        factor = _refuse_jumping_parameters(model, moving)
        result, slopes = value(key, model, restrict(model.logdensity, domain, init), moving)
        return result, [factor * slope for slope in slopes]

    @jax.custom_jvp
    @entry_point
    def replicates(*values: Array) -> Array:
        return jnp.asarray(at(values, ())[0], float)

    @entry_point
    def derivative(values: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        changes = {i: t for i, t in zip(traced, tangents, strict=True) if is_moving(t)}
        result, slopes = at(values, tuple(changes))
        result = jnp.asarray(result, float)
        terms = (
            jnp.tensordot(jnp.asarray(slope, float), t, t.ndim, precision="highest")
            for slope, t in zip(slopes, changes.values(), strict=True)
        )
        return result, sum(terms, jnp.zeros_like(result))

    replicates.defjvp(derivative, symbolic_zeros=True)
    return replicates(*(leaves[i] for i in traced)) if traced else at((), ())[0]


def _refuse_jumping_parameters(model: Model, moving: tuple[int, ...]) -> Array | float:
    """Refuse a derivative that would miss a jump. Return the factor that `refusal` gives."""

    def refuse(
        function: Function | None, constants: list[bool] | None, reason: str
    ) -> Array | float:
        if (jump := jump_of(function, constants)) != Jump.POSSIBLE:
            return refusal(jump == Jump.EVIDENT, reason)
        assert function is not None
        return refusal(finds_jump(detach(function), detach(model.domain), None), reason)

    first = 0
    factor: Array | float = 1.0
    for name, function in (("f", model.f), ("logdensity", model.logdensity)):
        count = len(jax.tree.leaves(function))
        factor *= refuse(
            function,
            [first + i in moving for i in range(count)],
            f"{name} jumps at a place that depends on the parameters, and the gradient would "
            "miss that; move the threshold into the domain, or smooth it with a sigmoid",
        )
        first += count
    moved = {id(leaf) for i, leaf in enumerate(jax.tree.leaves(model)) if i in moving}
    if moved & set(map(id, jax.tree.leaves(model.domain.hull))):
        reason = "f must be continuous when equalities move; smooth it with a sigmoid"
        factor *= refuse(model.f, None, reason)
    if moved & set(map(id, jax.tree.leaves(model.domain.cell))):
        reason = (
            "f and logdensity must be continuous when the bounds of a periodic coordinate move; "
            "smooth them with a sigmoid, or build the periodic box from plain numbers"
        )
        factor *= refuse(model.f, None, reason) * refuse(model.logdensity, None, reason)
    return factor


def check_effort(num_chains: int, num_draws: int, method: str, progress: bool | None) -> Effort:
    """Check the sizes. Beyond 64, the number of chains is rounded up to a multiple of 64."""
    checks.choice(method, "method", ("auto", *EXACT_METHODS))
    chains = checks.count(num_chains, "num_chains", least=2, most=checks.MAX_CHAINS)
    chains = chains if chains <= FAMILIES else -(-chains // FAMILIES) * FAMILIES
    return Effort(chains, checks.count(num_draws, "num_draws"), method, progress)
