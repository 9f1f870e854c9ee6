"""Sampling on the surface of a domain."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute, evaluate
from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import namespace, to_device
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Key, Numbers, Tree
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.thickness import skip_crossing_search
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import Clock, Noise, Run, Walk
from jaxreflect.errors import DomainError, Interrupted, warn
from jaxreflect.kernels.mcmc.hamiltonian import NO_GRADIENT
from jaxreflect.kernels.sde import mirror
from jaxreflect.kernels.sde.folding import fold
from jaxreflect.paths.problem import warn_of_thin_wall
from jaxreflect.paths.walks import MirrorWalk, Observer
from jaxreflect.precision import widening_entry_point
from jaxreflect.sampling import verdict
from jaxreflect.sampling.arguments import Arguments
from jaxreflect.sampling.chain import Chain
from jaxreflect.sampling.distribution import restrict
from jaxreflect.sampling.flights import Flights, reach_in_walls
from jaxreflect.sampling.names import Constraint, Density, Domains, Names
from jaxreflect.sampling.sampler import mirror_start, mirror_walk
from jaxreflect.sampling.warmup.stages import warm_up
from jaxreflect.sampling.warmup.tuner import Options
from jaxreflect.tracing.gradients import refuse_gradient

_CONTACTS_PER_DRAW = 3
_TOUCHES_PER_CONTACT = 4
_PILOT_STEPS = 64


@pytree
class BoundarySamples:
    """Points on the surface.

    Attributes:
        draws: Equally weighted points, of shape `(draws, dim)`, or a dict of named parts. They are
            resampled from `contacts`, so a few may repeat.
        contacts: The weighted points, about three times as many.
        weights: Their weights, which sum to one. Weighted means are the more accurate.
        ess: The effective number of contacts, going by their weights alone.
    """

    draws: Tree
    contacts: Tree
    weights: Array
    ess: Array

    def __repr__(self) -> str:
        axis, parts = self.weights.ndim - 1, jax.tree.leaves(self.draws)
        draws, dim = parts[0].shape[axis], sum(math.prod(x.shape[axis + 1 :]) for x in parts)
        return (
            f"BoundarySamples({draws:,} draws from {self.weights.shape[-1]:,} contacts, dim {dim})"
        )


def _offer(kept: tuple[Array, Array], point: Array, weight: Array, u: Array) -> tuple[Array, Array]:
    """Add a point to a reservoir of one, which holds each with a chance in line with its weight."""
    total = kept[1] + weight
    return jnp.where(u * total < weight, point, kept[0]), total


@pytree
class _Reservoir(Walk):
    """Keeps one weighted contact from every `period` steps, so memory does not grow with them."""

    source: Flights | MirrorWalk
    period: Array

    @property
    def noise(self) -> Noise:
        own = self.source.words if isinstance(self.source, Flights) else self.source.noise.size
        return Noise(own + 1)

    def step(self, state: Tree, noise: Array, clock: Clock) -> tuple[Tree, Tree]:
        inner, kept, age = state
        fresh = age >= self.period
        kept, age = (kept[0], jnp.where(fresh, 0, kept[1])), jnp.where(fresh, 0, age)
        u, source = bits.uniform(noise[0]), self.source
        if isinstance(source, Flights):
            inner, tally, crossing = source.step(inner, noise[1:], clock)
            new = _offer(kept, crossing.point, crossing.weight, u)
        else:

            def visit(kept: Tree, contact: Contact, heading: Array) -> Tree:
                weight = source.sde._surface_weight(jnp.zeros(()), contact, heading)
                return _offer(kept, contact.point, weight, u)

            _, _, h = source.grid(clock)
            variates = bits.flat(noise[1:])
            inner, wall = mirror.advance(
                source.sde, source.domain, jnp.zeros(()), inner, variates, h, visit, kept
            )
            new, tally = wall.visits, {"failed": wall.failed, "nonfinite": wall.nonfinite}
        return (inner, new, age + 1), tally | {
            "touches": new[1] > kept[1],
            "weight": new[1] - kept[1],
        }

    def record(self, state: Tree, totals: Tree) -> Tree:
        return state[1]


@jax.jit
def _onto_surface(domain: Geometry, points: Array) -> Array:
    """Near an edge, a contact may lie on a wall's extension: fold it back, and settle it."""

    def one(z: jax.Array) -> Array:
        inner = fold(domain, z, z, segment=False)[0]
        contact = domain.contact(inner, outside=False)
        return jnp.where(
            jnp.isfinite(contact.point).all(), domain.wall(inner)(contact.point).point, z
        )

    return domain.wrap(jax.lax.map(one, points, batch_size=1024))


def _resample(key: Array, weights: Array, count: int) -> Array:
    """Return shuffled indices by systematic resampling, which repeats a point only if it must."""
    xp = namespace(key, weights)
    offset = (bits.derive(key, streams.SURFACE_RESAMPLING)[0] >> np.uint32(9)) * 2.0**-23
    total = xp.cumsum(xp.asarray(weights, float))
    index = xp.searchsorted(total, (offset + xp.arange(count)) * (total[-1] / count), side="right")
    with np.errstate(over="ignore"):
        ranks, _ = bits.threefry(
            bits.derive(key, streams.SURFACE_SHUFFLE),
            xp.arange(count, dtype=np.uint32),
            np.zeros((), np.uint32),
        )
    return index.clip(max=len(weights) - 1)[xp.argsort(ranks)]


@widening_entry_point
def sample_boundary(
    key: Key,
    logdensity: Density | None,
    domain: Domains,
    num_draws: int = 10_000,
    *,
    num_chains: int = 256,
    method: str = "auto",
    step_size: Numbers | None = None,
    progress: bool | None = None,
    init: Tree = None,
    constraint: Constraint | None = None,
) -> BoundarySamples:
    """Draw from a density restricted to the surface of a domain.

    Chains sample the interior, and their weighted contacts with the wall sample the surface. So
    `logdensity` must be finite inside too, and must not keep the chains far from the wall.

    Args:
        key: A JAX key.
        logdensity: An unnormalised log density of one point, or `None` for uniform.
        domain: The domain whose surface is sampled. For a dict of domains that is the surface of
            their product, and the points have the same form.
        num_draws: How many equally weighted draws to return.
        num_chains: How many chains collect contacts.
        method: `"auto"` takes short flights from exact interior draws. `"mirror"` takes the
            contacts of the paper's walk, whose bias is of the order of its step.
        step_size: The mirror walk's step. Passing it selects `"mirror"`.
        progress: Whether to show a bar. By default it appears after two seconds.
        init: One or more interior points to start the chains from. By default they are found.
        constraint: As for `sample`. Where it is zero is part of the surface.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds as many draws as the contacts so far allow.
    """
    words, num_draws = checks.key_words(key), checks.count(num_draws, "num_draws")
    chains = checks.count(num_chains, "num_chains", most=checks.MAX_CHAINS)
    checks.choice(method, "method", ("auto", "mirror"))
    if step_size is not None:
        method, step_size = "mirror", checks.positive_scalar(step_size, "step_size")
    if isinstance(domain, Box) and len(domain.shape) > 1:  # Its points are vectors here.
        domain = Box.joined([domain])
    density, domain, names, init = Arguments.read(logdensity, domain, constraint, init)
    distribution = restrict(*refuse_gradient((density, domain, init), NO_GRADIENT))
    each, dim = -(-_CONTACTS_PER_DRAW * num_draws // chains), domain.dim
    checks.fits_in_memory(2 * each * chains * (dim + 1), f"{num_draws:,} draws", "lower num_draws")

    package = functools.partial(_package, words, distribution.prepared, names)
    options = Options(method="reflect" if method == "mirror" else "auto")
    with Monitor(progress) as monitor:
        warm = warm_up(words, distribution, options, chains, monitor, names, distribution.init)
        source: Flights | MirrorWalk
        inner: Array | Chain
        if method == "mirror":
            sigma = None if step_size is None else np.ones(())
            start = mirror_start(warm, step_size, sigma, None, None)
            distribution = distribution._replace(
                prepared=skip_crossing_search(distribution.prepared)
            )
            stride = (2 * start["step_size"]) ** 0.5 * start["scale"]
            if reach_in_walls(distribution.prepared, stride) > 1:
                warn_of_thin_wall("lower step_size")
            source, inner, gap = (
                mirror_walk(distribution, start, Observer()),
                start["position"],
                start["thin"],
            )
        else:
            source = Flights.after(warm, distribution.prepared).within_walls()
            inner, gap = warm.chains, warm.tuning.thin

        # A pilot, which is also the mirror walk's burn-in, finds how often the wall is touched.
        starts = distribution.points[np.arange(chains) % len(distribution.points)]
        empty, xp = (starts, np.zeros(chains)), namespace(words, warm)
        pilot_steps = xp.asarray(gap, int) * _PILOT_STEPS
        walk = _Reservoir(source, xp.asarray(pilot_steps, float))
        pilot = run(
            bits.derive(words, streams.SURFACE_PILOT),
            walk,
            (inner, empty, np.zeros(chains)),
            pilot_steps[None],
            slots=32,
        )
        rate = pilot.totals["touches"].mean() / pilot_steps
        evaluate(functools.partial(_refuse_untouched, distribution.prepared), rate)
        period = xp.clip(xp.ceil(_TOUCHES_PER_CONTACT / rate), 2 * gap, 2**17).astype(int)
        stops = period * xp.arange(1, each + 1)
        evaluate(lambda steps: monitor.begin("surface", chains * int(steps)), stops[-1])
        walk = _Reservoir(source, xp.asarray(period, float))
        state = (pilot.state[0], empty, np.zeros(chains))
        try:
            result = run(
                bits.derive(words, streams.SURFACE_DRAWS),
                walk,
                state,
                stops,
                slots=32,
                monitor=monitor,
            )
        except Halted as stop:
            points, weights = stop.work.records
            count = weights.size // _CONTACTS_PER_DRAW if weights.any() else 0
            raise Interrupted(package(points, weights, count) if count else None) from None

    kernel = method if method == "mirror" else warm.method
    evaluate(functools.partial(_judge, kernel, names, num_draws), result)
    points, weights = result.records
    return package(points, weights, num_draws)


def _refuse_untouched(domain: Geometry, rate: Array) -> None:
    if rate == 0:
        raise DomainError(
            "the chains never touched the surface, so it cannot be sampled; pass a logdensity "
            "that is the same on the surface but does not fall away towards it"
            + ("" if domain.cell is None else ". A periodic coordinate's bounds are no surface")
        )


def _effective_count(weights: Array) -> Array:
    return 1 / ((weights / weights.sum(dtype=float)) ** 2).sum()


def _package(
    key: Array, domain: Geometry, names: Names, points: Array, weights: Array, count: int
) -> BoundarySamples:
    points = compute(_onto_surface, domain, points.reshape(-1, domain.dim))
    weights = (weights / weights.sum(dtype=float)).ravel()
    draws, points = map(names.unpack, (points[_resample(key, weights, count)], points))
    return to_device(BoundarySamples(draws, points, weights, _effective_count(weights)))


def _judge(method: str, names: Names, num_draws: int, result: Run) -> None:
    points, weights = result.records
    if not np.isfinite(weights).all():
        raise ValueError("logdensity is NaN or +inf on the surface; make it finite there")
    verdict.judge_transitions(result.totals, int(result.steps), method)
    verdict.judge_draws(points, names.labels(points.shape[-1]), method)
    if (ess := _effective_count(weights)) < 0.5 * num_draws:
        warn(
            f"the contacts' weights are so uneven that they are worth {ess:,.0f} draws, not "
            f"{num_draws:,}; flatten logdensity along the normal, or ask for more draws"
        )
