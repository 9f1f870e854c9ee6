"""Derivatives through the walk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreflect as rf
from bench.problems import gaussian
from tests.helpers import BROWNIAN, UNIT_DISC, assert_estimates

square = lambda x: x @ x


@pytest.mark.parametrize(
    "disc",
    [
        lambda r: rf.Ball([0, 0], r),
        lambda r: rf.SDF(lambda x: jnp.linalg.norm(x) - r, 2),
        lambda r: rf.LevelSet(lambda x: 5 * (x @ x - r**2), 2),
    ],
)
def test_a_time_average_by_the_radius(key, disc):
    average = lambda r: rf.time_average(
        key,
        rf.langevin(gaussian),
        disc(r),
        [0, 0],
        square,
        t1=20,
        burn_in=4,
        step_size=0.005,
        num_chains=3072,
    )
    slope = rf.gradient(lambda r: average(r).interior, 1.5)
    assert slope.value == pytest.approx(0.96020, rel=0.02) and slope.stderr < 0.005


def test_simulate_by_the_start_the_noise_and_the_wall(key):
    def mean(params):
        x0, sigma, wall = params
        sde, domain = rf.ReflectedSDE(0, sigma), rf.Box(wall, np.inf)
        return rf.simulate(
            key, sde, domain, x0, step_size=0.02, num_paths=100_000, increments="normal"
        ).final.mean()

    # E X = wall + E|x0 - wall + σW|. Each pathwise derivative has a spread of at most 1.
    inner = 2 * stats.norm.cdf(0.5) - 1
    params = jnp.array([0.5, 1, 0])
    reverse = jax.jit(jax.grad(mean))(params)
    np.testing.assert_allclose(
        reverse, [inner, 2 * stats.norm.pdf(0.5), 1 - inner], atol=4 / 100_000**0.5
    )
    np.testing.assert_allclose(
        jax.jvp(mean, (params,), (jnp.ones(3),))[1], reverse.sum(), rtol=1e-3
    )


def test_second_order_paths_by_the_noise(key):
    def mean(sigma):
        sde = rf.ReflectedSDE(0, sigma)
        return rf.simulate(
            key, sde, rf.Box(0, np.inf), 0, step_size=0.25, num_paths=4096, order=2
        ).final.mean()

    value, slope = jax.value_and_grad(mean)(1.0)
    assert slope == pytest.approx(float(value), rel=1e-3)  # the paths scale with σ


def test_a_neural_level_set_matches_finite_differences(key):
    rng = np.random.default_rng(0)
    weights = {"hidden": rng.normal(size=(6, 2)), "out": 0.1 * rng.normal(size=6)}

    def mean(w):
        domain = rf.LevelSet(lambda x: x @ x - 1 + w["out"] @ jnp.tanh(w["hidden"] @ x), 2)
        return jnp.mean(
            rf.simulate(key, BROWNIAN, domain, [0, 0], t1=0.5, step_size=0.01, num_paths=4096).final
            ** 2
        )

    slope = jax.grad(mean)(weights)
    moved = [mean(jax.tree.map(lambda w, s, e=e: w + e * s, weights, slope)) for e in (0.1, -0.1)]
    assert sum(jnp.sum(s**2) for s in slope.values()) == pytest.approx(
        float(moved[0] - moved[1]) / 0.2, rel=0.03
    )


def test_the_elliptic_solver_by_its_robin_coefficient(key):
    # On [-1, 1], with u''/2 + 1 = 0, u(0) = 1 - 2/γ.
    def solve(gamma):
        return rf.solve_elliptic(
            key,
            BROWNIAN,
            rf.Box(-1, 1),
            0,
            1,
            robin=gamma,
            step_size=0.004,
            num_paths=12_000,
            increments="uniform",
        )

    assert_estimates(rf.gradient(solve, -2.0), 0.5, bias=0.004, sharper_than=0.003)


def test_the_parabolic_solver_by_its_point(key):
    def solve(x):
        return rf.solve_parabolic(
            key,
            BROWNIAN,
            rf.Box(0, np.pi),
            x,
            terminal=lambda y: jnp.cos(y[0]),
            increments="normal",
        ).value

    assert jax.grad(solve)(1.0) == pytest.approx(-np.sin(1) * np.exp(-0.5), abs=4 * 0.6 / 256)


def test_the_poisson_solver_by_the_domain(key):
    # On [0, L], u''/2 = cos(πx/L) gives u(0) = -2L²/π².
    def solve(length):
        rhs = lambda x: jnp.cos(np.pi * x[0] / length)
        return rf.solve_poisson(
            key,
            BROWNIAN,
            rf.Box(0, length),
            0,
            rhs,
            t1=1.5,
            step_size=0.01,
            num_paths=2**14,
            increments="normal",
        )

    assert_estimates(rf.gradient(solve, 1.0), -4 / np.pi**2, bias=0.012, sharper_than=0.02)


def test_reverse_mode_memory_grows_as_the_root_of_the_steps(key):
    def temporary(steps):
        mean = lambda r: rf.simulate(
            key, BROWNIAN, rf.Ball([0, 0], r), [0, 0], t1=steps / 100, step_size=0.01
        ).final.std()
        return jax.jit(jax.grad(mean)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporary(400_000) < 10 * temporary(4000)


def test_a_gradient_that_would_miss_a_jump_is_refused(key):
    def chance(radius):
        return rf.ensemble_average(
            key, BROWNIAN, rf.Ball([0, 0], radius), [0, 0], lambda x: x[0] > 0.5, t1=1
        ).interior.value

    with pytest.raises(rf.GradientError, match=r"interior looks discontinuous.*rf\.expectation"):
        jax.grad(chance)(1.0)


def test_a_tolerance_cannot_be_differentiated(key):
    with pytest.raises(TypeError, match="pass step_size"):
        jax.grad(
            lambda c: rf.solve_elliptic(key, BROWNIAN, UNIT_DISC, [0, 0], 1, c, tolerance=0.1).value
        )(-1.0)
