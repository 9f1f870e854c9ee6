"""Orders of convergence, and what `tolerance=` delivers and costs."""

import jax
import numpy as np

import jaxreflect as rf
from bench import problems
from bench.timing import table, timed, verdict

KEY, BROWNIAN, DISC = jax.random.key(0), rf.ReflectedSDE(0, 1), rf.Ball([0, 0], 1)


def orders():
    def disc(h):
        sizes = {"step_size": h, "num_paths": 4 * 10**6, "order": 2, "progress": False}
        x = rf.simulate(KEY, BROWNIAN, DISC, [0.6, 0], t1=0.4, **sizes).final
        return np.square(x).sum(axis=1).mean(dtype=float) - 0.497982

    def geometric(h):
        sde = rf.ReflectedSDE(lambda t, x: x / 2, lambda t, x: x)
        x = rf.simulate(
            KEY,
            sde,
            rf.Box(1, np.inf),
            1,
            step_size=h,
            num_paths=10**7,
            order=2,
            progress=False,
        ).final
        return np.cos(2 * np.log(x)).mean(dtype=float) - np.exp(-2)

    cases = {
        "Brownian motion in a disc, order 2": ([0.2, 0.1, 0.05], disc),
        "Geometric Brownian motion at a wall, order 2": ([0.5, 0.25, 0.125], geometric),
        "Experiment 1": (
            [0.2, 0.1, 0.05],
            lambda h: (
                problems.experiment_1(KEY, step_size=h, num_paths=10**7, progress=False).value
                - 34.197
            ),
        ),
        "Experiment 2": (
            [0.2, 0.1, 0.05],
            lambda h: (
                problems.experiment_2(KEY, t1=1000, step_size=h, progress=False).value - 1.3404
            ),
        ),
        "Experiment 3, κ": (
            [0.05, 0.025, 0.0125],
            lambda h: (
                problems.experiment_3(KEY, t1=1000, step_size=h, progress=False).kappa.value - 3
            ),
        ),
        "Experiment 5": (
            [0.4, 0.2, 0.1],
            lambda h: (
                problems.experiment_5(
                    KEY, t1=5, step_size=h, num_paths=200_000, progress=False
                ).value
                - 2.6596
            ),
        ),
    }
    rows = []
    for name, (steps, error) in cases.items():
        errors = [float(error(h)) for h in steps]
        order = np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]
        rows.append(
            (
                name,
                ", ".join(map(str, steps)),
                ", ".join(f"{e:.2g}" for e in errors),
                f"{order:.2f}",
            )
        )
    table("Fitted weak orders", ["Problem", "Steps", "Errors", "Order"], rows)


def robin(key, dim, **sizes):
    """A Robin problem on the unit ball, whose solution 1 + x₁ + ‖x‖² is 1.75 at our point."""
    source, flux = (lambda x: 1 + x[0] + x @ x - dim), lambda z: -3 * z[0] - 6
    x, ball = 0.5 * np.eye(dim)[0], rf.Ball(np.zeros(dim), 1)
    return rf.solve_elliptic(key, BROWNIAN, ball, x, source, -1, -2, flux, progress=False, **sizes)


def reliability():
    sde = rf.langevin(lambda x: -0.5 * x @ x)
    cases = {
        "Elliptic Robin problem": (0.03, 1.75, lambda key, eps: robin(key, 2, tolerance=eps)),
        "Time average on a disc": (
            0.01,
            2 - 1 / np.expm1(0.5),
            lambda key, eps: (
                rf.time_average(key, sde, DISC, [0, 0], lambda x: x @ x, tolerance=eps).interior
            ),
        ),
    }
    rows = []
    for name, (eps, truth, run) in cases.items():
        errors = np.array([float(run(jax.random.key(seed), eps)) - truth for seed in range(200)])
        rows.append(
            (
                name,
                eps,
                f"{np.mean(np.abs(errors) <= eps):.1%}",
                f"{np.sqrt(np.mean(errors**2)):.2g}",
            )
        )
    table("Tolerances over 200 seeds", ["Problem", "Tolerance", "Met", "RMS error"], rows)


def costs():
    problems.experiment_4(KEY, tolerance=0.2)
    seconds, estimate = timed(lambda: problems.experiment_4(KEY, tolerance=0.01, progress=False))
    # The fixed-step scheme is timed on a part of its work. Its bias is 9.3h, and it is given the
    # cheapest split of the same error: a third for the bias, the rest for two standard errors.
    h, paths = 0.01 / 3 / 9.3, 2**15
    fixed = lambda: problems.experiment_4(KEY, t1=4, step_size=h, num_paths=paths, progress=False)
    part, pilot = min((timed(fixed) for _ in range(2)), key=lambda pair: pair[0])
    whole = part * float(pilot.stderr / (0.01 / 3)) ** 2
    robin(KEY, 50, tolerance=0.5)
    took, high = timed(lambda: robin(KEY, 50, tolerance=0.02))
    show = lambda e: f"{e.value:.4f} ± {e.stderr:.4f}, bias {e.bias:.4f}"
    rows = [
        ("Experiment 4, `tolerance=0.01`", show(estimate), 5.125, f"{seconds:.0f} s"),
        (
            "The same error at a fixed step",
            f"h = {h:.2g}",
            "",
            f"{whole:.0f} s: {verdict(whole / seconds, 5)} as long",
        ),
        ("A Robin problem at d = 50, `tolerance=0.02`", show(high), 1.75, f"{took:.1f} s"),
    ]
    table("The cost of a tolerance", ["Run", "Result", "Exact", "Time"], rows)


def main():
    orders()
    reliability()
    costs()
