"""What a derivative along the paths needs, and when it must be refused.

Such a derivative is right if each path, and all that is read along it, moves continuously.
"""

import abc
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import detach, is_traced, known
from jaxreflect.core.numerics import norm
from jaxreflect.core.pytree import nodes_of, pytree, replace
from jaxreflect.core.types import Array, Scalar, Tree
from jaxreflect.domains import edges
from jaxreflect.domains.continuity import finds_jump
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.meshes.geometry import MeshGeometry
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.domains.search.starts import overview
from jaxreflect.domains.shapes.ball import L1BallGeometry
from jaxreflect.engine.walk import BLOCK, Clock, Walk
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.projection import least_turn
from jaxreflect.paths.features import spreads
from jaxreflect.paths.problem import Problem
from jaxreflect.tracing.functions import Function, is_piecewise, jump_of
from jaxreflect.tracing.gradients import refusal, refuse_gradient, refuse_gradient_if
from jaxreflect.tracing.jumps import Jump

T = TypeVar("T")
Interval = tuple[Scalar, Scalar]

_ON_THE_WALL = ("boundary", "robin", "flux", "dirichlet")

_DEVIATIONS = 4.5
"""Fewer than one path in 10,000 ever strays so many of its deviations towards a given edge."""

_DITHER = 0.6
"""The most by which a ±1 step's variance is changed. Some 25 such steps blur the lattice away."""

_GOLDEN = 0.618034

_MOST_LOST_TURNING = 0.1
"""Of a wall, in radians, at corners that rounding hides. Losing it all, 2π, costs about a third."""

_SLIGHT = (
    "domain has a polygon that turns by under {:.1g} radians at many vertices, which rounding "
    "hides from a gradient through the walk; simplify the polygon, or enable jax_enable_x64"
)
_EDGES_ON_A_GRID = (
    "a gradient on a grid would miss how the edges of domain move; use rf.solve_parabolic, or take "
    "a central difference"
)
_EDGES_IN_A_LOOP = (
    "domain may have edges that are not square, where the mirror of a single step jumps and a "
    "gradient would miss that; use rf.simulate, with save_at or integrate for what the loop reads"
)
_JUMP = (
    "{} looks discontinuous, so a gradient through the walk would miss its jump; smooth it "
    "with a sigmoid or, for a mean under a known density, use rf.expectation"
)
_REENTRANT = (
    "domain has an edge that points inward, like the inner corner of an L or any corner of a hole. "
    "Paths that pass it part ways, and a gradient through the walk would miss that. Take a central "
    "difference with one key, over a few per cent of the parameter's scale. Or build the edge from "
    "curved shapes or a smooth rf.LevelSet or, for a mean under a known density, use rf.expectation"
)


def refuse_jumps(
    problem: Problem, functions: dict[str, Tree], t0: Scalar = 0.0, t1: Scalar = 0.0
) -> tuple[Problem, dict[str, Tree]]:
    """Guard a walk's inputs, since differentiating along paths misses any jump in a function."""
    if not is_traced(problem, functions):
        return problem, functions
    guarded, domain = dict(functions), problem.domain

    def guard(tree: Tree, jump: Jump, name: str) -> Tree:
        function, on_wall = functions[name], name in _ON_THE_WALL
        if jump == Jump.EVIDENT:
            return refuse_gradient(tree, _JUMP.format(name))
        if jump == Jump.NONE or (on_wall and domain.dim == 1):  # there a wall is one point
            return tree
        args = function, domain, (t0, t1) if function.is_timed else None, on_wall
        return refuse_gradient_if(tree, _JUMP.format(name), finds_jump, *args)

    for name, function in functions.items():
        problem = guard(problem, jump_of(function), name)
        if isinstance(function, Function):
            places = np.arange(len(function.constants))
            constants = (
                guard(constant, jump_of(function, list(places == i)), name)
                if is_traced(constant)
                else constant
                for i, constant in enumerate(function.constants)
            )
            guarded[name] = replace(function, constants=tuple(constants))
    return problem, guarded


def _mirror_jumps(sde: ReflectedSDE, domain: Geometry) -> bool:
    """Tell whether the usual mirror may jump, as the end of a step passes by an edge."""
    normal = sde._heading(0.0) is None
    return edges.may_have_edges(domain) and not (normal and edges.has_right_angles(domain))


def _piecewise(sde: ReflectedSDE) -> dict[str, Tree]:
    coefficients = {"drift": sde.drift, "diffusion": sde.diffusion}
    return {
        name: field
        for name, field in coefficients.items()
        if any(map(is_piecewise, nodes_of(field, Function)))
    }


@jax.jit
def _reach(sde: ReflectedSDE, times: Interval, points: Array) -> Array:
    """Return a distance beyond which hardly any path strays from its start."""

    def rates(t: Array, x: Array) -> tuple[Array, Array]:
        return spreads(sde, t, x).max(), norm(jnp.broadcast_to(sde.drift(t, x), x.shape))

    noise, speeds = jax.vmap(rates)(jnp.linspace(*times, len(points)), points)
    duration = jnp.abs(jnp.subtract(*times))
    return _DEVIATIONS * noise.max() * jnp.sqrt(duration) + speeds.max() * duration


def _meets_reentrant_edge(
    sde: ReflectedSDE, domain: Geometry, starts: Array, times: Interval
) -> Array | bool:
    found = edges.has_reentrant_edge(domain)
    values = known((sde, domain, starts, times))
    if values is None or not found or sde._heading(0.0) is not None:
        return found
    sde, domain, starts, times = values
    points = overview(domain).points
    reach = min(float(compute(_reach, sde, times, points)), edges.extent(domain))
    return not edges.is_convex_near(domain, np.asarray(starts), reach)


def refuse_edges(result: T, sde: ReflectedSDE, domain: Geometry) -> T:
    """Guard the result of a single step, which takes the usual mirror even under a derivative."""
    return refuse_gradient(result, _EDGES_IN_A_LOOP) if _mirror_jumps(sde, domain) else result


def off_lattice(clock: Clock) -> Array:
    """Return a length for a ±1 step. The squares of each pair of steps average 1.

    A derivative changes only in the narrow wedge beyond an edge. Equal steps keep to a lattice,
    which has too many points in that wedge, or too few.
    """
    pair = (clock.block % BLOCK) * (BLOCK // 2) + clock.offset // 2 + 1
    return jnp.sqrt(1 + _DITHER * (1 - 2 * (clock.offset % 2)) * (pair * _GOLDEN % 1))


def refuse_moving_edges(domain: Geometry) -> Geometry:
    """Guard the domain of a grid, whose nodes are too few to see a slanted edge move."""

    def is_faceted(node: object) -> bool:
        return isinstance(node, MeshGeometry | Facets | L1BallGeometry)

    def guard(node: Tree) -> Tree:
        return refuse_gradient(node, _EDGES_ON_A_GRID) if is_faceted(node) else node

    if not edges.may_have_edges(domain):
        return domain
    guarded: Geometry = jax.tree.map(guard, domain, is_leaf=is_faceted)
    return refuse_gradient_if(guarded, _REENTRANT, edges.has_reentrant_edge, domain)


@pytree
class DiffusionWalk(Walk):
    """A walk of an equation in a domain, whose state starts with the position."""

    sde: ReflectedSDE
    domain: Geometry

    @abc.abstractmethod
    def interval(self, state: Tree, steps: Array) -> Interval:
        """Return the times at which a batch of chains start, and end after so many steps."""

    @property
    def may_jump(self) -> bool:
        return _mirror_jumps(self.sde, self.domain) or bool(_piecewise(self.sde))

    def check_derivative(self, state: Tree, steps: Array) -> Array | float:
        sde, domain, starts = detach((self.sde, self.domain, state[0]))
        times = detach(self.interval(state, steps))
        factor: Array | float = 1.0
        for name, field in _piecewise(sde).items():
            factor *= refusal(finds_jump(field, domain, times), _JUMP.format(name))
        least = least_turn()
        factor *= refusal(
            edges.slight_turning(domain, least) > _MOST_LOST_TURNING, _SLIGHT.format(least)
        )
        return factor * refusal(_meets_reentrant_edge(sde, domain, starts, times), _REENTRANT)

    def differentiable(self) -> Walk:
        sde = replace(self.sde, _differentiated=_mirror_jumps(self.sde, self.domain))
        return replace(self, sde=sde)
