"""The Poisson problem with a Neumann condition."""

import numpy as np

from jaxreflect.core import bits, checks, streams
from jaxreflect.core.host import is_eager, known, show
from jaxreflect.core.types import Coefficient, Key, Numbers
from jaxreflect.domains.domain import Domain
from jaxreflect.engine.walk import Clock
from jaxreflect.errors import warn
from jaxreflect.estimate import Estimate
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.unwrapping import refuse_unwrapped
from jaxreflect.paths.grid import Staged, Uniform, count_steps
from jaxreflect.paths.horizon import relaxation_time
from jaxreflect.paths.multilevel import check_goal
from jaxreflect.paths.walks import check_increments
from jaxreflect.pde.elliptic import pose_steady, scattered
from jaxreflect.pde.equation import Equation
from jaxreflect.pde.weights import FeynmanKac, terms
from jaxreflect.precision import widening_entry_point

_ELL, _BETA = 0.1, 1.0
_MOST_BLOCKS = 10_000
_PILOT_PATHS = 256


def double_partition(
    t1: float, h: float, ell: float, beta: float, upsilon: float
) -> tuple[Staged, int]:
    """Return the grid whose block j takes ⌊Υ / (h_j j^ℓ)⌋ steps of h_j = h / j^β, and its length.

    Blocks are added until they reach `t1`, so the grid may end a little after it.
    """
    j = np.arange(1, _MOST_BLOCKS + 1)
    sizes = h / j**beta
    counts = np.floor(upsilon / (sizes * j**ell) * (1 + 1e-6)).astype(np.int64)
    ends = np.cumsum(counts * sizes)
    if ends[-1] < t1:
        raise ValueError(
            f"{_MOST_BLOCKS:,} blocks reach only time {ends[-1]:.3g} of t1 = {t1:.3g}; "
            "raise upsilon or lower ell"
        )
    used = slice(int(np.searchsorted(ends, t1 * (1 - 1e-9))) + 1)
    firsts = np.cumsum(counts) - counts
    grid = Staged(Clock.at(firsts[used]), (ends - counts * sizes)[used], sizes[used])
    return grid, int(counts[used].sum())


def _check_centring(equation: Equation, time: float) -> float:
    """Refuse data whose long-run mean is not zero. Return about the largest size of the solution.

    The mean is the rate at which Z grows in equilibrium, extrapolated from two step sizes.
    """
    pilot = scattered(equation)
    rates, errors = [], []
    for index, coarsening in enumerate((4, 1)):
        h = pilot.steps(np.inf, coarsening)[0]
        stops = count_steps(time * np.array([5, 15]), h)
        records = pilot.run(
            bits.derive(pilot.key, streams.POISSON_PILOT, index),
            Uniform(0.0, h),
            stops,
            _PILOT_PATHS,
            "normal",
        )
        growth = {
            k: np.diff(records[k]).mean(axis=(1, 2)) / (h * np.diff(stops))
            for k in ("value", "local")
        }
        rates.append(growth["value"].mean())
        errors.append(growth["value"].std(ddof=1) / len(growth["value"]) ** 0.5)
    residual, error = (rates[0] - 4 * rates[1]) / 3, np.hypot(errors[0], 4 * errors[1]) / 3
    typical = {name: np.abs(pilot.samples[name]).mean() for name in ("source", "flux")}
    scale = typical["source"] + typical["flux"] * growth["local"].mean()
    if abs(residual) > 5 * error + 0.01 * scale:
        raise ValueError(
            f"the centring condition fails by {residual:.3g} ± {error:.1g}, so there is no "
            "solution: the mean of rhs plus the mean of flux per unit time of local time must be "
            f"zero. Correct the data, for instance by subtracting {residual:.3g} from rhs"
        )
    return float(np.abs(records["value"][:, :, 0].mean(axis=0)).max())


@widening_entry_point
def solve_poisson(
    key: Key,
    sde: ReflectedSDE,
    domain: Domain,
    x: Numbers,
    rhs: Coefficient | None = None,
    flux: Coefficient | None = None,
    t1: Numbers | None = None,
    step_size: Numbers | None = None,
    num_paths: int | None = None,
    *,
    ell: float = _ELL,
    beta: float = _BETA,
    upsilon: Numbers | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    increments: str | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Solve 𝒜u = φ₁, with ∂u/∂η = φ₂ on the surface, at one point or a batch.

    The solution is fixed by having mean zero under the invariant law. It exists only if the data
    meet the centring condition, which a pilot run checks to about 1% of their size.

    Args:
        key: A JAX key.
        sde: Gives the operator 𝒜 and the direction η.
        domain: Where the problem is posed.
        x: One point or a batch, inside or on the surface.
        rhs: φ₁: a function of `x`, or a constant.
        flux: φ₂: a function of `x`, or a constant.
        t1: The least length of the paths. By default a pilot run sets it.
        step_size: The step of the first block of time (h). Block j has steps of h / j^β.
        num_paths: For each point. By default 65,536.
        ell: Block j lasts about Υ / j^ℓ.
        beta: With `ell`, it must satisfy 0 < ℓ ≤ β ≤ 1 and ℓ/2 + β > 1.
        upsilon: The length of the first block (Υ). By default a fifth of `t1`.
        tolerance: The absolute error to stay within, in place of `t1`, `step_size` and `num_paths`.
        budget: The most steps to spend on a tolerance, summed over paths. By default 2e10.
        increments: `"sign"`, `"uniform"` or `"normal"`, as for `simulate`.
        progress: Whether to show a bar. By default it appears after two seconds.
    """
    words = checks.key_words(key)
    check_increments(increments)
    named = {"t1": t1, "step_size": step_size, "upsilon": upsilon}
    sizes = {name: v if v is None else checks.positive_scalar(v, name) for name, v in named.items()}
    ell, beta = float(checks.scalar(ell, "ell")), float(checks.scalar(beta, "beta"))
    if not (0 < ell <= beta <= 1 and ell / 2 + beta > 1):
        raise ValueError(
            f"ell is {ell:g} and beta is {beta:g}; pass 0 < ell <= beta <= 1 with ell/2 + beta > "
            "1, such as ell=0.1 and beta=1"
        )
    refuse_unwrapped((sde, rhs, flux), "rf.solve_poisson")
    problem = pose_steady(sde, domain, x)
    sink, inflow = terms(domain.dim, False, rhs=rhs, flux=flux).values()
    source = sink and terms(domain.dim, False, rhs=lambda x: -sink(x))["rhs"]
    weights = FeynmanKac(source=source, flux=inflow)
    equation = Equation.of(words, problem, weights, None, progress, may_unwrap=False)
    goal = check_goal(tolerance, budget, equation.inputs, increments, num_paths=num_paths, **sizes)

    if goal is not None and (ell, beta) != (_ELL, _BETA):
        raise ValueError("tolerance takes equal steps, with no ell or beta; pass one or the other")

    t1, step_size, upsilon = sizes.values()
    if (values := known(equation.inputs)) is not None and is_eager(values):
        time = float(relaxation_time(words, problem))
        size = _check_centring(equation, time)
        if goal is not None:
            return equation.refine_steady(goal, time, size, decays=False)
        if t1 is not None and t1 < 1.5 * time:
            warn(
                f"t1 is {show(t1)}, but paths take about {time:.3g} to forget their start; pass "
                f"{6 * time:.3g} or more"
            )
        t1 = 6 * time if t1 is None else t1
        if step_size is None:
            step_size = np.minimum(equation.steps(t1, 2)[0], upsilon or np.inf)
    if t1 is None or step_size is None or known((t1, step_size, upsilon)) is None:
        raise TypeError(
            "under jit or vmap, pass t1 and step_size as plain numbers: they set the blocks of time"
        )
    t1, step_size = float(t1), float(step_size)
    upsilon = max(t1 / 5, step_size) if upsilon is None else float(upsilon)
    if upsilon < step_size:
        raise ValueError(
            f"upsilon is {upsilon:g}, so a block holds no step; pass at least step_size"
        )
    equation.check_steps(equation.timeline, np.array([step_size]))
    return equation.solve(
        *double_partition(t1, step_size, ell, beta, upsilon), num_paths, increments
    )[0]
