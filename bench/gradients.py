"""What gradients cost, beside the value and beside finite differences."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreflect as rf
from bench.problems import gaussian
from bench.timing import race, table, verdict

KEY = jax.random.key(0)


def overheads():
    mean = lambda r: rf.expectation(KEY, lambda x: x @ x, gaussian, rf.Ball([0, 0], r)).value

    def spread(r):
        sizes = {"t1": 2.56, "step_size": 0.01, "num_paths": 2**15}
        return jnp.mean(
            rf.simulate(KEY, rf.langevin(gaussian), rf.Ball([0, 0, 0], r), [0, 0, 0], **sizes).final
            ** 2
        )

    rows = []
    for name, f, wrap, target in (
        ("`expectation`", mean, lambda f: f, 2),
        ("`simulate`, under `jit`", spread, jax.jit, 6),
    ):
        value, both = wrap(f), wrap(jax.value_and_grad(f))
        times = race({"value": lambda f=value: f(1.5), "both": lambda f=both: f(1.5)})
        rows.append(
            (
                name,
                f"{times['value']:.3f} s",
                f"{times['both']:.3f} s",
                verdict(times["both"] / times["value"], target, True),
            )
        )
    table("The cost of a gradient", ["Function", "Value", "Value and gradient", "Ratio"], rows)


def against_differences(count):
    """The mean of x₁² under a Gaussian on a star, by the coefficients of the star's outline."""
    orders = np.arange(count)

    def mean(weights, key):
        def level(x):
            bumps = jnp.exp(
                -2 * jnp.sum((x - 1.5 * np.c_[np.cos(angles), np.sin(angles)]) ** 2, axis=1)
            )
            return x @ x - 2.25 - weights @ bumps

        return rf.expectation(
            key, lambda x: x[0] ** 2, gaussian, rf.LevelSet(level, 2), progress=False
        )

    angles, zeros, first = 2 * np.pi * orders / count, jnp.zeros(count), jnp.eye(count)[0]
    slope = rf.gradient(lambda w: mean(w, KEY), zeros)
    times = race(
        {
            "value": lambda: mean(zeros, KEY).value,
            "slope": lambda: jax.grad(lambda w: mean(w, KEY).value)(zeros),
        },
        2,
    )
    # Central differences with common random numbers, at the step whose total error is least.
    errors = []
    for step in (0.25, 0.5, 1.0, 2.0):
        ends = [np.asarray(mean(sign * step * first, KEY).replicates) for sign in (1, -1)]
        quotients = (ends[0] - ends[1]) / (2 * step)
        bias = max(
            abs(quotients.mean() - slope.value[0])
            - 2 * np.hypot(slope.stderr[0], quotients.std() / 8),
            0,
        )
        if bias < slope.stderr[0]:  # more samples would not remove a larger bias
            errors.append(quotients.std(ddof=1) / 8)
    differences = 2 * count * times["value"] * float(min(errors) / slope.stderr[0]) ** 2
    return (
        count,
        f"{slope.stderr[0] / slope.value[0]:.1%}",
        f"{times['slope']:.2f} s",
        f"{differences:.3g} s",
        verdict(differences / times["slope"], 1),
    )


def main():
    overheads()
    header = ["Parameters", "Standard error", "`expectation`", "Central differences", "Our lead"]
    table("Gradients at equal error", header, [against_differences(count) for count in (2, 100)])
