"""The layer method: the mirror step, averaged over all its outcomes on a grid.

Each layer is the mean of the last one over the 2^d outcomes of a step, interpolated by cubics.
A node outside the domain takes the value of its mirror image, weighted as a reflected step would
be. That extends the solution across the wall smoothly enough for the interpolation to keep order 1.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.functions import Function, capture
from jaxreflect.core.host import Array, compute, detach, is_traced, known, warn
from jaxreflect.core.numerics import FAR, norm
from jaxreflect.core.pytree import pytree
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Coefficient, Numbers
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search import queries
from jaxreflect.domains.search.starts import check_points, overview
from jaxreflect.domains.thickness import thinnest_wall
from jaxreflect.engine.walk import Clock
from jaxreflect.errors import DomainError
from jaxreflect.kernels import mirror
from jaxreflect.kernels.folding import fold
from jaxreflect.kernels.sde import ReflectedSDE
from jaxreflect.paths.grid import Uniform, check_interval, count_steps
from jaxreflect.paths.problem import Problem, pose, report_trouble, spreads
from jaxreflect.paths.walks import Moment
from jaxreflect.pde.equation import Equation
from jaxreflect.pde.parabolic import orient
from jaxreflect.pde.weights import FeynmanKac, terms

_MARGIN = 2
_CELLS_IN_A_WALL = 3
"""With fewer, the cubics on one side of a wall read the values of the other."""

_MOST_NODES = (20_000, 250_000, 250_000)


def _interpolate(values: Array, origin: Array, spacing: Array, x: Array) -> Array:
    """Evaluate the tensor-product cubic through the 4^d nodes around `x`."""
    place = (x - origin) / spacing
    corner = jnp.clip(jnp.floor(place).astype(int) - 1, 0, jnp.array(values.shape) - 4)
    patch: Array = jax.lax.dynamic_slice(values, corner, (4,) * x.size)
    for s in place - corner:
        weights = [
            -(s - 1) * (s - 2) * (s - 3) / 6,
            s * (s - 2) * (s - 3) / 2,
            -s * (s - 1) * (s - 3) / 2,
            s * (s - 1) * (s - 2) / 6,
        ]
        patch = sum(weight * patch[i] for i, weight in enumerate(weights))
    return patch


@pytree
class GridSolution:
    """A solution on a grid. Call it on one point or a batch to interpolate."""

    _field: Array
    _origin: Array
    _spacing: Array
    _domain: Geometry

    @property
    @entry_point
    def axes(self) -> tuple[jax.Array, ...]:
        """The nodes' coordinates along each axis."""
        sizes = enumerate(self._field.shape)
        return tuple(self._origin[i] + self._spacing[i] * jnp.arange(n) for i, n in sizes)

    @property
    @entry_point
    def values(self) -> jax.Array:
        """The solution at the nodes, with NaN outside the domain."""
        nodes = jnp.stack(jnp.meshgrid(*self.axes, indexing="ij"), axis=-1)
        return jnp.where(
            queries.over_points(queries.contains, self._domain, nodes), self._field, jnp.nan
        )

    @entry_point
    def __call__(self, x: Any) -> jax.Array:
        x = check_points(self._domain, x, "x")
        return _evaluate(self, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def __repr__(self) -> str:
        return f"GridSolution({' × '.join(map(str, self._field.shape))} nodes)"


@jax.jit
def _evaluate(solution: GridSolution, points: Array) -> Array:
    return jax.vmap(
        functools.partial(_interpolate, solution._field, solution._origin, solution._spacing)
    )(points)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _march(
    shape: tuple[int, ...],
    steps: int,
    problem: Problem,
    weights: FeynmanKac,
    reaction: Function | None,
    grid: Uniform,
    origin: Array,
    spacing: Array,
) -> tuple[Array, Array, Array]:
    """Return the last layer, and how many steps failed or were NaN."""
    sde, domain, centre = problem
    index = jnp.stack(jnp.meshgrid(*map(jnp.arange, shape), indexing="ij"), axis=-1)
    nodes = origin + spacing * index.reshape(-1, len(shape))
    outcomes = np.array(list(itertools.product((-1.0, 1.0), repeat=len(shape))))
    near = jax.vmap(domain.gauge)(nodes).depth <= (_MARGIN + 0.5) * norm(spacing)
    nodes = jnp.where(near[:, None], nodes, centre)  # no stencil reaches the others

    def extend(t: Array, value_at: Any, node: Array) -> Array:
        now = Moment(t, t, grid.h, Clock.at(0))
        x, wall = fold(
            domain,
            domain.gauge(node).point,
            node,
            sde._heading(t),
            *weights.visitor(sde, now),
            segment=False,
        )
        value, trouble = value_at(x)
        return (1 + wall.visits[0]) * value + wall.visits[1], trouble

    def layer(field: Array, k: Array) -> tuple[Array, Array]:
        now = Moment(*grid(Clock.at(k)), Clock.at(k))

        def outcome(x: Array, noise: Array) -> tuple[Array, Array]:
            y, wall = mirror.advance(
                sde, domain, now.before, x, noise, now.h, *weights.visitor(sde, now)
            )
            weight, tally = weights.update(jnp.ones(()), now, x, wall)
            value = weight * _interpolate(field, origin, spacing, y) + tally["integral"]
            return value, jnp.stack([wall.failed, wall.nonfinite])

        def mean(x: Array) -> tuple[Array, Array]:
            values, trouble = jax.vmap(outcome, (None, 0))(x, outcomes)
            u = values.mean()
            if reaction is not None:
                u += now.h * reaction(now.before, jnp.append(x, u))
            return u, trouble.sum(axis=0)

        values, trouble = jax.vmap(functools.partial(extend, now.before, mean))(nodes)
        return values.reshape(shape), trouble.sum(axis=0)

    end = grid(Clock.at(jnp.asarray(steps)))[0]
    data = weights.terminal or (lambda x: jnp.zeros(()))
    field, _ = jax.vmap(functools.partial(extend, end, lambda x: (data(x), None)))(nodes)
    field, trouble = jax.lax.scan(
        jax.checkpoint(layer), field.reshape(shape), jnp.arange(steps), reverse=True
    )
    return field, *trouble.sum(axis=0)


@entry_point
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
    reaction: Any = None,
    t0: Numbers = 0.0,
    spacing: Numbers | None = None,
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
    """
    t0, t1 = check_interval(t0, t1)
    prepared, dim = prepare(domain), domain.dim
    if dim > 3 or prepared.hull is not None:
        raise DomainError(
            "a grid needs a solid domain in one to three dimensions; use rf.solve_parabolic"
        )
    t, sense, data = orient(t0, t1, terminal, initial, dim)
    picture = overview(detach(prepared))
    problem = pose(sde, domain, picture.center, "x", t)
    weights = FeynmanKac(
        data,
        **terms(dim, True, source=source, potential=potential, robin=robin, flux=flux),
        timed=True,
    )
    equation = Equation(None, problem, weights, t, False)
    if reaction is not None:
        function = reaction
        reaction = capture(
            lambda t, xu: function(t, xu[:-1], xu[-1]),
            "reaction(t, x, u)",
            dim + 1,
            timed=True,
            shapes=[()],
        )
    step_size = (
        equation.step(t1 - t0)
        if step_size is None
        else checks.positive_scalar(step_size, "step_size")
    )
    steps = count_steps(t1 - t0, step_size)
    lower, upper = compute(lambda d: d.bounds(), detach(prepared))
    if is_traced(steps, lower, upper):
        raise TypeError(
            "the grid's size must be known: under jit, pass a fixed domain, t1, step_size and "
            "spacing"
        )
    h = (t1 - t0) / steps
    equation.check_step(h)
    if (upper - lower >= FAR).any():
        raise DomainError(
            "a grid needs finite bounds; pass bounds=, or intersect domain with a Box"
        )

    widest = thinnest_wall(prepared) / _CELLS_IN_A_WALL
    if spacing is None:
        sigma = compute(spreads, *detach((problem.sde, t, picture.center)))
        spacing = np.minimum(0.7 * sigma * np.sqrt(detach(h)), picture.length / 4)
        spacing = np.where(sigma > 0, spacing, (upper - lower) / 64)
        if np.prod((upper - lower) / np.minimum(spacing, widest)) <= _MOST_NODES[dim - 1]:
            spacing = np.minimum(spacing, widest)
        excess = np.prod((upper - lower) / spacing) / _MOST_NODES[dim - 1]
        if excess > 2**dim:
            warn("the default grid is too coarse for this step_size; pass a larger one, or spacing")
        spacing = spacing * max(excess, 1) ** (1 / dim)
    checks.positive(spacing := checks.numbers(spacing, "spacing"), "spacing")
    cells = np.ceil((upper - lower) / np.broadcast_to(spacing, dim)).astype(int)
    shape, spacing = tuple(int(n) + 1 + 2 * _MARGIN for n in cells), (upper - lower) / cells
    checks.fits_in_memory(
        int(np.prod(shape, dtype=float)) * 8**dim, f"a grid of {shape} nodes", "raise spacing"
    )

    if spacing.max() > widest:
        warn(
            f"domain has a wall about {_CELLS_IN_A_WALL * widest:.2g} thick, and a grid of spacing "
            f"{spacing.max():.2g} lets the solution leak through it; pass a spacing of "
            f"{0.9 * widest:.2g} or less, or use rf.solve_parabolic"
        )

    origin = lower - _MARGIN * spacing
    field, failed, nonfinite = _march(
        shape,
        int(steps),
        equation.problem,
        equation.weights,
        reaction,
        Uniform(t, h, sense),
        origin,
        spacing,
    )
    report_trouble(failed, nonfinite, field.size * 2**dim * int(steps))
    if (values := known(field)) is not None and not np.isfinite(values).all():
        warn(
            "the solution is NaN or infinite; check the coefficients, or lower step_size if "
            "reaction is stiff"
        )
    return GridSolution(field, origin, spacing, prepared)
