"""The paper's five experiments at its sizes. Also redraws `docs/convergence.png`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxreflect as rf
from bench import problems
from bench.timing import table

LONG = {"num_chains": 1, "burn_in": 0}


def blocks(key, h):
    """Experiment 3 as 10⁴ blocks of length 30, each begun in equilibrium."""
    sizes = {
        "t1": h * (round(6 / h) + round(30 / h)),
        "burn_in": h * round(6 / h),
        "num_chains": 10**4,
    }
    return problems.experiment_3(key, rf.ensemble_average, step_size=h, progress=False, **sizes)


# title: (run, limit, rows of h, size, the paper's value, an independent rerun's)
EXPERIMENTS = {
    "1. Parabolic, disc": (
        lambda key, h, size: problems.experiment_1(
            key, step_size=h, num_paths=size, progress=False
        ),
        34.1970,
        [
            (0.1, 10**5, 36.530, 34.384),
            (0.05, 10**6, 35.410, 34.296),
            (0.025, 10**6, 34.822, 34.241),
            (0.0125, 10**6, 34.512, 34.216),
        ],
    ),
    "2. Time average, disc": (
        lambda key, h, size: problems.experiment_2(key, step_size=h, t1=size, **LONG),
        1.3404,
        [
            (0.4, 1e5, 1.659, 1.659),
            (0.25, 1e5, 1.543, 1.543),
            (0.2, 1e5, 1.504, 1.499),
            (0.1, 1e5, 1.424, 1.419),
        ],
    ),
    "2. Ensemble average, disc": (
        lambda key, h, size: problems.experiment_2(
            key, rf.ensemble_average, step_size=h, t1=h * round(5 / h), num_chains=size
        ),
        1.3404,
        [
            (0.4, 20_000, 1.665, None),
            (0.25, 20_000, 1.540, None),
            (0.2, 20_000, 1.499, None),
            (0.1, 20_000, 1.426, None),
        ],
    ),
    "3. Sphere, ψ̄′": (
        lambda key, h, size: blocks(key, h).boundary_mean_of_ratios,
        0.53438,
        [
            (0.1, 0, 0.567, 0.567),
            (0.075, 0, 0.560, 0.560),
            (0.05, 0, 0.556, 0.555),
            (0.025, 0, 0.546, 0.544),
        ],
    ),
    "3. Sphere, κ": (
        lambda key, h, size: blocks(key, h).kappa,
        3,
        [
            (0.1, 0, 3.118, None),
            (0.075, 0, 3.081, None),
            (0.05, 0, 3.051, None),
            (0.025, 0, 3.023, 3.028),
        ],
    ),
    "4. Elliptic, torus": (
        lambda key, h, size: problems.experiment_4(
            key, t1=4, step_size=h, num_paths=size, progress=False
        ),
        5.125,
        [
            (0.1, 10**6, 5.514, 5.775),
            (0.08, 10**6, 5.462, 5.700),
            (0.04, 10**6, 5.287, 5.475),
            (0.01, 10**7, 5.082, 5.218),
        ],
    ),
    "5. Poisson, disc": (
        lambda key, h, size: problems.experiment_5(
            key, t1=5, step_size=h, num_paths=size, upsilon=1, progress=False
        ),
        2.6596,
        [
            (0.5, 10**4, 3.781, 3.735),
            (0.4, 10**5, 3.438, 3.396),
            (0.3, 10**5, 3.194, 3.187),
            (0.2, 10**5, 2.998, 2.996),
        ],
    ),
}


def main():
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
    rows, panels = [], iter(axes.flat)
    for title, (run, limit, cases) in EXPERIMENTS.items():
        estimates = [run(jax.random.key(i), h, size) for i, (h, size, _, _) in enumerate(cases)]
        for i, ((h, _, paper, rerun), e) in enumerate(zip(cases, estimates, strict=True)):
            ours = f"{e.value:.3f} ± {2 * e.stderr:.3f}"
            rows.append(
                (
                    title * (i == 0),
                    h,
                    ours,
                    f"{rerun:.3f}" if rerun else "",
                    f"{paper:.3f}",
                    limit if i == 0 else "",
                )
            )
        if "Ensemble" not in title:
            rf.plot.convergence(
                [case[0] for case in cases], estimates, limit, next(panels)
            ).set_title(title)
    table(
        "The five experiments", ["Experiment", "h", "jaxreflect", "Rerun", "Paper", "Limit"], rows
    )
    figure.savefig(Path(__file__).parent.parent / "docs" / "convergence.png", dpi=90)
