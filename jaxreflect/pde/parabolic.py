"""Parabolic problems with Robin and Dirichlet conditions."""

from jaxreflect.core import checks
from jaxreflect.core.types import Coefficient, Key, Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.estimate import Estimate
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.paths.absorbing import Region
from jaxreflect.paths.grid import check_interval
from jaxreflect.paths.multilevel import check_goal
from jaxreflect.paths.problem import prepare_problem
from jaxreflect.paths.walks import check_increments
from jaxreflect.pde.equation import Equation
from jaxreflect.pde.weights import FeynmanKac, Term, terms
from jaxreflect.precision import widening_entry_point


def orient(terminal: object, initial: object, dim: int) -> tuple[float, Term]:
    """Return the sense in which paths run through time, and their end data."""
    if terminal is not None and initial is not None:
        raise ValueError(
            "terminal and initial were both given; pass one, for the backward or the forward form"
        )
    if terminal is None and initial is None:
        raise ValueError(
            "pass terminal for the backward form, or initial for the forward form; either may be 0"
        )
    if initial is None:
        return 1.0, terms(dim, False, terminal=terminal)["terminal"]
    return -1.0, terms(dim, False, initial=initial)["initial"]


@widening_entry_point
def solve_parabolic(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x: Numbers | str,
    t1: Numbers = 1.0,
    terminal: Coefficient | None = None,
    source: Coefficient | None = None,
    potential: Coefficient | None = None,
    robin: Coefficient | None = None,
    flux: Coefficient | None = None,
    step_size: Numbers | None = None,
    num_paths: int | None = None,
    *,
    initial: Coefficient | None = None,
    t0: Numbers = 0.0,
    absorbing: Region = None,
    dirichlet: Coefficient | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    increments: str | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Solve a linear parabolic problem at one point or a batch.

    With 𝒜 the generator of `sde`, and η its inward unit direction of reflection:

        backward:  u_t + 𝒜u + cu + g = 0,  u(t1) = terminal,  and the result is u(t0, x);
        forward:   u_t = 𝒜u + cu + g,      u(t0) = initial,   and the result is u(t1, x);
        on the surface:  ∂u/∂η + γu = ψ,  or u = dirichlet where it absorbs.

    The coefficients and the data may be complex, and so is the result then.

    Args:
        key: A JAX key.
        sde: Gives the operator 𝒜 = b·∇ + ½ σσᵀ:∇², and the direction η.
        domain: Where the problem is posed.
        x: One point or a batch, inside or on the surface. `"uniform"` gives the mean of u over
            the domain.
        t1: The final time.
        terminal: A function of `x`, or a constant.
        source: g: a function of `(t, x)`, or a constant. So are the next three.
        potential: c.
        robin: γ.
        flux: ψ.
        step_size: The largest step. By default it comes from the problem's scales. Steps land on
            the coefficients' jumps in time.
        num_paths: For each point. By default 65,536.
        initial: In place of `terminal`, for the forward form.
        t0: The initial time.
        absorbing: `True`, or a function that tells whether a point of the wall absorbs.
        dirichlet: u there: a function of `(t, x)`, or a constant. By default 0. Given alone, it
            holds on the whole wall.
        tolerance: The absolute error to stay within, in place of `step_size` and `num_paths`.
        budget: The most steps to spend on a tolerance, summed over paths. By default 2e10.
        increments: `"sign"`, `"uniform"` or `"normal"`, as for `simulate`.
        progress: Whether to show a bar. By default it appears after two seconds.
    """
    words, (t0, t1) = checks.key_words(key), check_interval(t0, t1)
    check_increments(increments)
    h = None if step_size is None else checks.positive_scalar(step_size, "step_size")
    problem = prepare_problem(sde, domain, x, "x", t0 if initial is None else t1)
    sense, data = orient(terminal, initial, domain.dim)
    given = {"source": source, "potential": potential, "robin": robin, "flux": flux}
    weights = FeynmanKac.of(domain.dim, True, data, absorbing, dirichlet=dirichlet, **given)
    equation = Equation.of(words, problem, weights, h, progress, (t0, t1), sense)
    replaced = {"step_size": h, "num_paths": num_paths}
    goal = check_goal(tolerance, budget, equation.inputs, increments, **replaced)
    until = t1 if sense > 0 else t0
    if goal is not None:
        return equation.refine(goal, until, sense)
    return equation.solve(*equation.grid(until, h, sense), num_paths, increments)[0]
