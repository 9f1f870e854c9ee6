"""Elliptic problems with Robin and Dirichlet conditions."""

from typing import NamedTuple

import numpy as np

from jaxreflect.backends.calls import compute
from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import detach, known, namespace, repeat_while
from jaxreflect.core.numerics import FAR
from jaxreflect.core.types import Array, Coefficient, Key, Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.search.starts import overview
from jaxreflect.errors import warn
from jaxreflect.estimate import Estimate
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.paths.absorbing import Region
from jaxreflect.paths.grid import Uniform
from jaxreflect.paths.multilevel import check_goal
from jaxreflect.paths.problem import Problem, prepare_problem, widen_for_pilot
from jaxreflect.paths.walks import check_increments
from jaxreflect.pde.equation import Equation
from jaxreflect.pde.weights import FeynmanKac
from jaxreflect.precision import widening_entry_point

_NO_DECAY = (
    "the weight Y does not decay, so the problem has no unique solution; make potential or robin "
    "negative, let a wall that the paths reach absorb, or use rf.solve_poisson for a pure Neumann "
    "problem"
)
_PILOT_PATHS = 128
_MOST_STEPS = 2**17
_SLOW_FALL = 0.45
"""Of the weight, as time doubles. If it fell as 1/t, the mean time would be infinite."""


def pose_steady(sde: ReflectedSDE, domain: Domain, x: Numbers | str) -> Problem:
    """Check the arguments of a problem that has no time."""
    problem = prepare_problem(sde, domain, x, "x", 0.0)
    if problem.sde._depends_on_time:
        raise ValueError("sde depends on time, but this problem is steady; use rf.solve_parabolic")
    return problem


def scattered(equation: Equation) -> Equation:
    """Return the same equation at a few points all over the domain, for a pilot run."""
    key, problem, weights, *_ = detach(equation.inputs)
    own, others = problem.starts.reshape(-1, problem.domain.dim), overview(problem.domain).points
    own = others[:0] if known(own) is None else own[:: -(-len(own) // 4)]
    points = namespace(own, others).concatenate([own, others[len(own) : 32]])
    problem = problem._replace(starts=points, uniform=False, turns=None)
    return Equation(key, problem, weights, 0.0, equation.timeline, False)


class _Pilot(NamedTuple):
    """What a pilot run found, over its points.

    Attributes:
        weight: The largest mean of Y.
        size: The largest size of the solution so far.
        mean: Of Y over all points.
        fall: That mean, beside what it was at half the time.
    """

    steps: Array
    weight: Array
    size: Array
    mean: Array
    fall: Array


def _decay(equation: Equation) -> tuple[Array, Array]:
    """Return the time in which Y falls by e, and about the largest size of the solution."""
    pilot = scattered(equation)
    h = pilot.steps(np.inf, 4)[0]
    widen_for_pilot(pilot.problem, 0.0, h / 4)

    def double(last: _Pilot) -> _Pilot:
        steps = 2 * last.steps
        stops = namespace(steps).asarray(steps)[None]
        records = pilot.run(
            bits.derive(pilot.key, streams.DECAY_PILOT), Uniform(0.0, h), stops, _PILOT_PATHS, None
        )
        weights, values = (records[name].mean(axis=0) for name in ("weight", "value"))
        mean = weights.mean()
        return _Pilot(steps, weights.max(), abs(values).max(), mean, mean / last.mean)

    def undecayed(last: _Pilot) -> Array:
        return (last.weight > 0.05) & (last.weight < 1e6) & (last.steps < _MOST_STEPS)

    one = np.ones(())
    first = _Pilot(np.array(16, np.int32), one, 0 * one, one, one)
    steps, weight, size, _, fall = repeat_while(undecayed, double, first, pilot.inputs)
    if (value := known(weight)) is not None and not value < 0.9:
        raise ValueError(_NO_DECAY)
    _check_tail(pilot, fall)
    xp = namespace(weight)
    # Where most paths end soon, the last half of the run tells more of the slow ones.
    folds = xp.minimum(-xp.log(weight.clip(1e-3, 0.9)), -2.2 * xp.log(fall.clip(1e-3, 0.8)))
    return 1.1 * steps * h / folds, size / (1 - weight)


def _check_tail(pilot: Equation, fall: Array) -> None:
    """Warn if a source is summed along paths whose weight falls as a mere power of time."""
    if pilot.weights.source is None or (value := known(fall)) is None or value < _SLOW_FALL:
        return
    lower, upper = compute(lambda domain: domain.bounds(), pilot.problem.domain)
    if (upper - lower >= FAR).any():
        warn(
            "domain is unbounded and paths lose their weight slowly in it, so much of the solution "
            "may be cut off, and it may be infinite; bound the domain, or compare runs at two t1"
        )


@widening_entry_point
def solve_elliptic(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x: Numbers | str,
    source: Coefficient | None = None,
    potential: Coefficient | None = None,
    robin: Coefficient | None = None,
    flux: Coefficient | None = None,
    t1: Numbers | None = None,
    step_size: Numbers | None = None,
    num_paths: int | None = None,
    *,
    absorbing: Region = None,
    dirichlet: Coefficient | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    increments: str | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Solve 𝒜u + cu + g = 0, with ∂u/∂η + γu = ψ on the surface, at one point or a batch.

    Where the wall is `absorbing`, u = `dirichlet` instead. If none is, the potential c or the Robin
    coefficient γ must be negative enough for paths' weights to decay.
    Coefficients are functions of `x` or constants. `t1` is where the paths are cut off: by default,
    when a pilot run shows that their weights have fallen to 1/3000. `tolerance` replaces `t1`,
    `step_size` and `num_paths`. The other arguments are those of `solve_parabolic`.
    """
    words = checks.key_words(key)
    check_increments(increments)
    t1 = None if t1 is None else checks.positive_scalar(t1, "t1")
    h = None if step_size is None else checks.positive_scalar(step_size, "step_size")
    problem = pose_steady(sde, domain, x)
    given = {"source": source, "potential": potential, "robin": robin, "flux": flux}
    weights = FeynmanKac.of(domain.dim, False, None, absorbing, dirichlet=dirichlet, **given)
    equation = Equation.of(words, problem, weights, h, progress)
    samples = known(equation.samples)
    gains = samples and all(samples[name].real.min() >= 0 for name in ("potential", "robin"))
    if gains and weights.region is None:
        if not callable(potential) and not callable(robin):
            raise ValueError(_NO_DECAY)
        if t1 is not None:
            _decay(equation)  # the decay may be in a small patch: let a pilot decide

    replaced = {"t1": t1, "step_size": h, "num_paths": num_paths}
    goal = check_goal(tolerance, budget, equation.inputs, increments, **replaced)
    if goal is not None:
        time, size = _decay(equation)
        return equation.refine_steady(goal, float(time), float(size), decays=True)
    t1 = 8 * _decay(equation)[0] if t1 is None else t1
    estimate, weight = equation.solve(*equation.grid(t1, h), num_paths, increments)
    if (left := known(weight)) is not None and np.max(left) > 1:
        raise ValueError(_NO_DECAY)
    if left is not None and np.max(left) > 0.01:
        warn(
            f"paths still have {np.max(left):.1%} of their weight at t1, so about as much of the "
            "solution is cut off; raise t1"
        )
    return estimate
