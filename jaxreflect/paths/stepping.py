"""The mirror walk one step at a time, for a user's own loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import cast, detach, known, namespace, to_device
from jaxreflect.core.labels import Labels, align_points
from jaxreflect.core.numerics import select
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers, Tree
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.search.starts import check_points, overview
from jaxreflect.engine.walk import Clock, Noise
from jaxreflect.kernels.sde import second_order
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.unwrapping import anchored
from jaxreflect.paths import walks
from jaxreflect.paths.absorbing import NO_GRADIENT, Region, check_region, with_patches
from jaxreflect.paths.contacts import Contacts, Listed, listing
from jaxreflect.paths.derivatives import refuse_edges
from jaxreflect.paths.functions import check_functions
from jaxreflect.paths.grid import Uniform
from jaxreflect.paths.problem import check_step, crossing_time, default_step, prepare_problem
from jaxreflect.paths.result import Trace
from jaxreflect.paths.timeline import Timeline
from jaxreflect.tracing.functions import reads_point, reads_time
from jaxreflect.tracing.gradients import refuse_gradient

_LEAST_SHARE = 1e-4
"""Of the step size, for the shortest step of order 2."""

_STRETCH = 1.001
"""A step grows by up to this factor to land on `until`, so that rounding leaves no tiny step."""


class WalkState(NamedTuple):
    """One path of a reflected diffusion.

    Attributes:
        position: Of shape `(dim,)`, wrapped into any periodic cell.
        time: The path's clock. It runs on after the path is absorbed.
        local_time: On the surface, since the start.
        exit_time: When the path was absorbed, or infinity. It then stays at its exit point.
        origin: The start, moved as the position has been by wrapping, of shape `(dim,)`.
        turns: Round the periodic cell, of shape `(dim,)`, or `None` if there is no such cell.
        lost: What rounding has cost `time` and `local_time` so far, which later steps make up.
    """

    position: jax.Array
    time: jax.Array
    local_time: jax.Array
    exit_time: jax.Array
    origin: jax.Array
    turns: jax.Array | None
    lost: tuple[jax.Array, jax.Array]

    @property
    def displacement(self) -> jax.Array:
        """From the start to the position, counting every turn round a periodic cell."""
        return self.position - self.origin


class WalkInfo(NamedTuple):
    """What happened in one step.

    Attributes:
        step_size: The time that passed.
        local_time: What the step added to the local time.
        contacts: Its contacts with walls that reflect. They cost nothing unless they are used.
        absorbed: Whether this step ended the path.
        failed: The step could not be reflected into the domain. Lower the step size.
        nonfinite: The step came out NaN or infinite, and was not taken.
    """

    step_size: jax.Array
    local_time: jax.Array
    contacts: Contacts
    absorbed: jax.Array
    failed: jax.Array
    nonfinite: jax.Array


def _noise(key: Key, noise: Noise) -> jax.Array:
    """Draw from a key what the engine would give a step."""
    size, packed = noise
    if not packed:
        return jax.random.bits(key, (size,), np.uint32)
    words = jax.random.bits(key, (-(-size // 32), 1), np.uint32)
    return (words >> np.arange(min(size, 32), dtype=np.uint32) & 1 != 0).ravel()[:size]


def _add(total: Array, lost: Array, term: Array) -> tuple[jax.Array, jax.Array]:
    """Add by Kahan's method. In float32 a plain sum of a million steps can be a percent out."""
    new = jnp.asarray(total + (term + lost))
    return new, (term + lost) - (new - total)


@pytree
class ReflectedWalk:
    """The steps of a reflected diffusion, as `mirror_walk` prepares them. It is a pytree.

    Attributes:
        step_size: The time that a step takes: for order 2, the longest.
    """

    step_size: Array
    _walk: walks.MirrorWalk
    _t0: Array
    _least: Array | None
    """The shortest step of order 2, or `None` for order 1."""
    _max_contacts: int = static()
    _labels: Labels = static()

    def __repr__(self) -> str:
        order, size = 1 if self._least is None else 2, known(self.step_size)
        shown = "" if size is None or np.ndim(size) else f", step_size={size:.3g}"
        return f"ReflectedWalk({self._walk.sde!r}{shown}, order={order})"

    @entry_point
    def init(self, x0: Numbers, t0: Numbers | None = None) -> WalkState:
        """Return the state of a path that starts at a point, or those of a batch of paths.

        Args:
            x0: Of shape `(dim,)` or `(paths, dim)`. It may be on the surface. A point outside is
                an error, or under `jit` and `vmap` becomes NaN.
            t0: The starting time: one, or one for each path. By default that of `mirror_walk`.
        """
        domain, cell = self._walk.domain, self._walk.domain.cell
        given = check_points(domain, align_points(self._labels, x0, "x0"), "x0")
        t = self._t0 if t0 is None else checks.numbers(t0, "t0")
        checks.finite(t, "t0")
        if t.shape not in ((), given.shape[:-1]):
            raise ValueError(f"t0 has shape {t.shape}; pass one time, or one for each point of x0")
        zero = np.zeros(given.shape[:-1])
        x, turns = (given, None) if cell is None else (cell.wrap(given), cell.turns(detach(given)))
        time = namespace(t).broadcast_to(t, zero.shape)
        return to_device(
            cast(WalkState._make((x, time, zero, zero + np.inf, x, turns, (zero, zero))))
        )

    @entry_point
    def step(
        self, key: Key, state: WalkState, until: Numbers | None = None
    ) -> tuple[WalkState, WalkInfo]:
        """Take one step of one path. The coefficients are read at its start.

        Args:
            key: A JAX key.
            state: Of one path. For a batch, use `jax.vmap` or `rf.scan`.
            until: A time not to pass. The step is shortened to land on it, and a path that has
                reached it stays as it is. Use it to end on a time, or to land on a jump in time.

        Returns:
            The next state, whose position is never outside, and what happened on the way.
        """
        if not isinstance(state, WalkState):
            raise TypeError(f"state is {state!r:.80}; pass the result of walk.init(x0)")
        if np.ndim(state.position) != 1:
            raise ValueError(
                f"state has positions of shape {np.shape(state.position)}, but step takes one "
                "path; use jax.vmap(walk.step), or rf.scan(key, walk.step, states, num_steps)"
            )
        result = _step(self, key, state, None if until is None else jnp.asarray(until, float))
        return refuse_edges(result, self._walk.sde, self._walk.domain)

    def _first_order(self, key: Key, state: WalkState, h: Array) -> tuple[Tree, Tree, Contacts]:
        walk = replace(self._walk, grid=Uniform(state.time, h))
        trace = walk.observer
        assert isinstance(trace, Trace)
        turns = () if state.turns is None else (state.turns,)
        start = (state.position, None if trace.region is None else state.exit_time, *turns)
        noise, clock = _noise(key, walk.noise), jax.tree.map(jnp.asarray, Clock.at(0))
        (x, exit_time, *_), tally = walk.step(start, noise, clock)
        # The list is carried through every mirror, which costs more than the step. So it comes
        # from a second copy of the step, which the compiler drops if nothing reads it.
        listed = Listed(trace.region, None, False, state.position, self._max_contacts)
        contacts = replace(walk, observer=listed).step(start, noise, clock)[1]["observed"]
        return (x, state.exit_time if exit_time is None else exit_time), tally, contacts

    def _second_order(self, key: Key, state: WalkState, h: Array) -> tuple[Tree, Tree, Contacts]:
        sde, domain, (x, t) = self._sde_at(state), self._walk.domain, state[:2]
        arguments = (sde, domain, t, x, _noise(key, Noise(domain.dim)), h)
        new, wall = second_order.advance(*arguments)
        contacts = second_order.advance(*arguments, *listing(sde, t, x, self._max_contacts))[1]
        sums = {"local": wall.local_time, "turns": wall.turns}
        return (new, state.exit_time), walks.tally(wall, sums), contacts.visits

    def _sde_at(self, state: WalkState) -> ReflectedSDE:
        return anchored(self._walk.sde, self._walk.domain.cell, state.position, state.turns)


@jax.jit
def _step(
    walk: ReflectedWalk, key: Key, state: WalkState, until: Array | None
) -> tuple[WalkState, WalkInfo]:
    domain, h, going = walk._walk.domain, jnp.asarray(walk.step_size), jnp.array(True)
    if walk._least is not None:
        place = (walk._sde_at(state), domain, state.time, state.position)
        h = jnp.asarray(second_order.step_size(*place, h, walk._least))
    if until is not None:
        left = (until - state.time) - state.lost[0]
        going, lands = (state.time < until) & (left > 0), left <= _STRETCH * h
        h = jnp.where(going & lands, left, h)
    move = walk._first_order if walk._least is None else walk._second_order
    (x, exit_time), tally, contacts = move(key, state, h)
    local_time, turned = tally["observed"]["local"], tally["observed"]["turns"]
    time, time_lost = _add(state.time, state.lost[0], h)
    if until is not None:
        time, time_lost = jnp.where(lands, until, time), jnp.where(lands, 0, time_lost)
    total, total_lost = _add(state.local_time, state.lost[1], local_time)
    new = WalkState(x, time, total, exit_time, state.origin, None, (time_lost, total_lost))
    if domain.cell is not None:
        origin = state.origin - turned * domain.cell.periods
        new = new._replace(origin=origin, turns=state.turns + turned)
    absorbed = exit_time < state.exit_time
    info = WalkInfo(h, local_time, contacts, absorbed, tally["failed"], tally["nonfinite"])
    if until is None:
        return new, info
    nothing = jax.tree.map(jnp.zeros_like, info)
    nothing = nothing._replace(contacts=listing(walk._walk.sde, h, x, walk._max_contacts)[1])
    return select(going, (new, info), (state._replace(time=jnp.fmax(state.time, until)), nothing))


@entry_point
def mirror_walk(
    sde: ReflectedSDE,
    domain: Domain,
    step_size: Numbers | None = None,
    *,
    increments: str | None = None,
    absorbing: Region = None,
    order: int = 1,
    t0: Numbers = 0.0,
    max_contacts: int = 4,
) -> ReflectedWalk:
    """Prepare the step that `simulate` takes, for a loop of your own.

    The trial point is X' = X + hb + √h σξ. If it lies at depth r outside, the new point is
    X' + 2rη, where η is the direction of reflection, and local time grows by 2r.

    Args:
        sde: The equation.
        domain: Where the paths live.
        step_size: The step h. By default it suits the domain, and the coefficients at `t0`.
        increments: As for `simulate`.
        absorbing: As for `simulate`.
        order: The weak order, 1 or 2. Order 2 takes shorter steps near the wall, so each path has
            its own time.
        t0: When paths start by default, and when the coefficients are checked.
        max_contacts: The rows of `info.contacts`.

    Examples:
        >>> walk = rf.mirror_walk(rf.ReflectedSDE(0, 1), rf.Ball([0, 0], 1), 0.01)
        >>> state, info = walk.step(jax.random.key(0), walk.init([0.0, 0.0]))
        >>> state.position.shape, info.contacts.point.shape
        ((2,), (4, 2))
    """
    checks.choice(order, "order", (1, 2))
    walks.check_increments(increments)
    rows, t = checks.count(max_contacts, "max_contacts"), checks.scalar(t0, "t0")
    h = None if step_size is None else checks.positive_scalar(step_size, "step_size")
    problem = prepare_problem(sde, domain, overview(detach(prepare(domain))).points[0], "x", t)
    region = check_region(absorbing, problem.domain.dim)
    if order == 2:
        walks.check_second_order(problem, region, increments)
    problem, diffusion = with_patches(problem, region), problem.sde.diffusion
    if reads_time(diffusion) and reads_point(diffusion):  # It may come to vanish on a wall.
        problem = problem._replace(sde=replace(problem.sde, _fades=True))
    h = default_step(problem, t) if h is None else h
    timeline = Timeline.steady(t, t + h)
    check_functions(problem, {}, timeline.times)
    check_step(problem, timeline, timeline.given_steps(h)[1], t)
    if region is not None:
        problem, h = refuse_gradient((problem, h), NO_GRADIENT)
    least = None
    if order == 2:  # It is h², in units of the time to cross half the domain.
        size, crossing = detach(h), crossing_time(problem, t)
        least = size * namespace(size, crossing).clip(4 * size / crossing, _LEAST_SHARE, 1)
    walk = walks.mirror_walk(problem, Uniform(t, h), Trace(region, None, False), increments)
    return ReflectedWalk(h, walk, t, least, rows, domain._labels)
