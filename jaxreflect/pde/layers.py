"""The layer method: the mirror step, averaged over all its outcomes on a grid.

Each layer is the mean of the last one over the 2^d outcomes of a step, interpolated by cubics.
A node outside the domain takes the value of its mirror image, weighted as a reflected step would
be. That extends the solution across the wall smoothly enough for the interpolation to keep order 1.

With no randomness, a weight may be negative at no cost. So an absorbing wall is a mirror too, which
continues u - dirichlet as an odd function.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import checks
from jaxreflect.core.host import detach, is_traced, known, namespace
from jaxreflect.core.numerics import FAR, norm, select
from jaxreflect.core.types import Array, Coefficient, Numbers, Tree
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.domains.thickness import thinnest_wall
from jaxreflect.engine.walk import Clock
from jaxreflect.errors import DomainError, warn
from jaxreflect.kernels.sde import mirror
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.exits import absorbs
from jaxreflect.kernels.sde.folding import Visit
from jaxreflect.kernels.sde.unwrapping import refuse_unwrapped
from jaxreflect.paths.absorbing import Region
from jaxreflect.paths.derivatives import refuse_moving_edges
from jaxreflect.paths.features import spreads
from jaxreflect.paths.grid import Grid, Uniform, check_interval
from jaxreflect.paths.problem import at_times, prepare_problem, report_trouble
from jaxreflect.paths.walks import Moment
from jaxreflect.pde.equation import Equation
from jaxreflect.pde.field import GridSolution, interpolate
from jaxreflect.pde.parabolic import orient
from jaxreflect.pde.weights import ON_THE_WALL, FeynmanKac, is_complex
from jaxreflect.precision import widening_entry_point
from jaxreflect.tracing.functions import Function, capture, reads_time
from jaxreflect.tracing.pairs import joined

_MARGIN = 2
_CELLS_IN_A_WALL = 3
"""With fewer, the cubics on one side of a wall read the values of the other."""

_UNRESOLVED = 0.02
"""The share of a wall's data, over time, that may come in steps too short for the spacing."""

_MOST_NODES = (20_000, 250_000, 250_000)


def _visitor(
    weights: FeynmanKac, sde: ReflectedSDE, domain: Geometry, now: Moment, cell: Array
) -> tuple[Visit | None, Tree]:
    """Return the fold over a step's contacts, in which a wall that absorbs turns Y's sign."""
    if weights.region is None and weights.stiff is None:
        return weights.visitor(sde, now)

    def contact_terms(contact: Contact) -> Tree:
        growth, gain, coarse = weights.contact_terms(now, contact, signed=True)
        none, nothing, _ = start
        odd = none + -2.0, nothing + 2 * weights.at(weights.dirichlet, now.late, contact.point)
        absorbing = absorbs(weights.region, domain, contact, cell)
        return *select(absorbing, odd, (none + growth, nothing + gain)), coarse & ~absorbing

    visit, start = weights.folder(contact_terms)
    return visit, start


@functools.partial(jax.jit, static_argnums=(0, 1))
def _march(
    shape: tuple[int, ...],
    steps: int,
    sde: ReflectedSDE,
    domain: Geometry,
    weights: FeynmanKac,
    reaction: Function | None,
    grid: Grid,
    centre: Array,
    origin: Array,
    spacing: Array,
) -> tuple[Array, ...]:
    """Return the last layer, and how many steps failed or were NaN."""
    index = jnp.stack(jnp.meshgrid(*map(jnp.arange, shape), indexing="ij"), axis=-1)
    nodes = origin + spacing * index.reshape(-1, len(shape))
    outcomes = jnp.array(list(itertools.product((-1.0, 1.0), repeat=len(shape))))
    near = jax.vmap(domain.gauge)(nodes).depth <= (_MARGIN + 0.5) * norm(spacing)
    nodes = jnp.where(near[:, None], nodes, centre)  # no stencil reaches the others
    cell, one = spacing.min(), weights.first_weight(jnp.ones(()))

    def extend(now: Moment, value_at: Callable[[Array], Tree], node: Array) -> Tree:
        now = now._replace(before=now.early, after=now.early)
        visitor, foot = _visitor(weights, sde, domain, now, cell), domain.gauge(node).point
        x, wall = mirror.reflect(sde, domain, now.before, foot, node, *visitor, segment=False)
        (value, trouble), (growth, gain, _) = value_at(domain.wrap(x)), joined(wall.visits)
        return (1 + growth) * value + gain, trouble

    def layer(field: Array, k: Array) -> Tree:
        now = Moment.of(grid, Clock.at(k))

        def outcome(x: Array, noise: Array) -> Tree:
            visitor = _visitor(weights, sde, domain, now, cell)
            y, wall = mirror.advance(sde, domain, now.early, x, noise, now.h, *visitor)
            weight, tally = joined(weights.update(one, now, x, wall))
            value = weight * interpolate(field, origin, spacing, y) + tally["integral"]
            return value, jnp.stack([wall.failed, wall.nonfinite])

        def mean(x: Array) -> Tree:
            values, trouble = jax.vmap(outcome, (None, 0))(x, outcomes)
            u = values.mean()
            if reaction is not None:
                u += now.h * reaction(now.early, jnp.append(x, u))
            return u, trouble.sum(axis=0)

        values, trouble = jax.vmap(functools.partial(extend, now, mean))(nodes)
        return values.reshape(shape), trouble.sum(axis=0)

    def data(x: Array) -> Tree:
        return joined(weights.terminal(x)) if weights.terminal else jnp.zeros(()), None

    end = Moment.of(grid, Clock.at(jnp.asarray(steps - 1)))
    end = end._replace(before=end.late, after=end.late)
    field, _ = jax.vmap(functools.partial(extend, end, data))(nodes)
    field = field + 0j if is_complex(*weights.coefficients.values()) else field
    field, trouble = jax.lax.scan(
        jax.checkpoint(layer), field.reshape(shape), jnp.arange(steps), reverse=True
    )
    return field, *trouble.sum(axis=0)


@widening_entry_point
def solve_on_grid(
    sde: ReflectedSDE,
    domain: Domain,
    t1: Numbers = 1.0,
    terminal: Coefficient | None = None,
    source: Coefficient | None = None,
    potential: Coefficient | None = None,
    robin: Coefficient | None = None,
    flux: Coefficient | None = None,
    step_size: Numbers | None = None,
    *,
    initial: Coefficient | None = None,
    reaction: Callable[[jax.Array, jax.Array, jax.Array], Numbers] | None = None,
    t0: Numbers = 0.0,
    spacing: Numbers | None = None,
    absorbing: Region = None,
    dirichlet: Coefficient | None = None,
) -> GridSolution:
    """Solve a parabolic problem everywhere, with no randomness, in one to three dimensions.

    The problem and the arguments are those of `solve_parabolic`. The error is of the order of the
    step.

    Args:
        sde: Gives the operator and the direction of the boundary condition.
        domain: It must have finite bounds. Intersect it with a `Box` if they are not known.
        t1: The final time.
        terminal: The data of the backward form.
        source: g.
        potential: c.
        robin: γ.
        flux: ψ.
        step_size: The largest step.
        initial: The data of the forward form.
        reaction: A function of `(t, x, u)` that is added to the source, for semilinear problems.
        t0: The initial time.
        spacing: Between nodes: a number, or one for each axis. By default 0.7 of a step's length.
        absorbing: `True`, or a function that tells whether a point of the wall absorbs.
        dirichlet: The solution there.
    """
    t0, t1 = check_interval(t0, t1)
    prepared, dim = prepare(domain), domain.dim
    if dim > 3 or prepared.hull is not None:
        raise DomainError(
            "a grid needs a solid domain in one to three dimensions; use rf.solve_parabolic"
        )
    sense, data = orient(terminal, initial, dim)
    t, until = (t0, t1) if sense > 0 else (t1, t0)
    h = None if step_size is None else checks.positive_scalar(step_size, "step_size")
    problem = prepare_problem(sde, domain, overview(detach(prepared)).center, "x", t)
    problem.sde._refuse_interfaces("a grid", "use rf.solve_parabolic, or smooth it with jnp.tanh")
    given = {"source": source, "potential": potential, "robin": robin, "flux": flux}
    weights = FeynmanKac.of(dim, True, data, absorbing, dirichlet=dirichlet, **given)
    refuse_unwrapped((sde, weights, reaction), "rf.solve_on_grid")
    function = None if reaction is None else _capture_reaction(reaction, weights, dim)
    key, others = np.zeros(2, np.uint32), [] if function is None else [function]
    equation = Equation.of(
        key, problem, weights, h, False, (t0, t1), sense, others, may_unwrap=False
    )
    grid, steps = equation.grid(until, h, sense, graded=True)
    lower, upper = compute(lambda d: d.bounds(), detach(prepared))
    if is_traced(steps, lower, upper):
        raise TypeError(
            "the grid's size must be known: under jit, pass a fixed domain, t1, step_size and "
            "spacing"
        )
    if (upper - lower >= FAR).any():
        raise DomainError(
            "a grid needs finite bounds; pass bounds=, or intersect domain with a Box"
        )
    shape, gaps = _choose_nodes(
        equation, prepared, upper - lower, _step_to_resolve(equation, grid, h), spacing
    )
    origin, grid = lower - _MARGIN * gaps, equation.guard(grid)
    sde, geometry, centre, *_ = equation.problem
    terms = sde, refuse_moving_edges(geometry), equation.weights, function
    field, failed, nonfinite = _march(shape, int(steps), *terms, grid, centre, origin, gaps)
    report_trouble(failed, nonfinite, field.size * 2**dim * int(steps))
    if (values := known(field)) is not None and not np.isfinite(values).all():
        warn(
            "the solution is NaN or infinite; check the coefficients, or lower step_size if "
            "reaction is stiff"
        )
    return GridSolution(field, origin, gaps, prepared, domain._labels)


def _step_to_resolve(equation: Equation, grid: Grid, given: Array | None) -> Array:
    """Return the step that the spacing must suit: the longest, or that of a pulse on the wall.

    A wall's data reach only a step's length inward, which the nodes must resolve.
    """
    if isinstance(grid, Uniform):
        return namespace(grid.h).asarray(grid.h)
    if (values := known((grid, equation.samples, equation.timeline))) is None:
        return grid.sizes.max() if given is None else given
    grid, samples, timeline = values
    stages = np.searchsorted(grid.sense * grid.origins, grid.sense * timeline.times, "right") - 1
    sizes, step = np.asarray(grid.sizes)[stages], np.max(grid.sizes)
    order, durations = sizes.argsort(), timeline.around(np.array(np.inf), timeline.times)
    for name in ON_THE_WALL:
        if reads_time(getattr(equation.weights, name)):
            amounts = (durations * np.nan_to_num(np.abs(samples[name])).max(axis=1))[order].cumsum()
            if (counts := (amounts > _UNRESOLVED * amounts[-1]) & (sizes[order] > 0)).any():
                step = min(step, sizes[order][counts.argmax()])
    return np.asarray(step)


def _capture_reaction(reaction: Callable[..., Numbers], weights: FeynmanKac, dim: int) -> Function:
    if is_complex(*weights.coefficients.values()):
        raise ValueError("reaction is for real problems, and this one is complex; leave it out")
    name = "reaction(t, x, u)"
    return capture(
        lambda t, xu: reaction(t, xu[:-1], xu[-1]), name, dim + 1, timed=True, shapes=[()]
    )


def _choose_nodes(
    equation: Equation, domain: Geometry, widths: Array, h: Array, spacing: Numbers | None
) -> tuple[tuple[int, ...], Array]:
    """Return the number of nodes along each axis, and their spacing."""
    dim, widest = domain.dim, thinnest_wall(domain) / _CELLS_IN_A_WALL
    if spacing is None:
        sde, _, centre, *_ = equation.problem
        sigma = at_times(spreads, sde, equation.timeline.times, centre).reshape(-1, dim)
        sigma = np.sqrt(np.mean(sigma**2, axis=0)) if len(sigma) > 1 else sigma[0]
        gaps = np.minimum(0.7 * sigma * np.sqrt(detach(h)), overview(detach(domain)).length / 4)
        gaps = np.where(sigma > 0, gaps, widths / 64)
        if np.prod(widths / np.minimum(gaps, widest)) <= _MOST_NODES[dim - 1]:
            gaps = np.minimum(gaps, widest)
        excess = np.prod(widths / gaps) / _MOST_NODES[dim - 1]
        if excess > 2**dim:
            warn("the default grid is too coarse for this step_size; pass a larger one, or spacing")
        spacing = gaps * np.maximum(excess, 1) ** (1 / dim)
    checks.positive(wanted := checks.numbers(spacing, "spacing"), "spacing")
    cells = np.ceil(widths / np.broadcast_to(wanted, dim)).astype(int)
    shape, gaps = tuple(int(n) + 1 + 2 * _MARGIN for n in cells), widths / cells
    checks.fits_in_memory(
        int(np.prod(shape, dtype=float)) * 8**dim, f"a grid of {shape} nodes", "raise spacing"
    )
    if gaps.max() > widest:
        warn(
            f"domain has a wall about {_CELLS_IN_A_WALL * widest:.2g} thick, and a grid of spacing "
            f"{gaps.max():.2g} lets the solution leak through it; pass a spacing of "
            f"{0.9 * widest:.2g} or less, or use rf.solve_parabolic"
        )
    return shape, gaps
