"""Targets that trouble other samplers, with default settings."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreflect as rf
from bench.problems import DIABETES_MEAN, DIABETES_SD, annulus, birkhoff, diabetes, gaussian
from tests.helpers import assert_estimates, chain_mean

inf = np.inf
square = lambda x: (x**2).sum(axis=-1)
identity = lambda x: x
ORDERED = np.eye(4)[:3] - np.eye(4)[1:]

# name: density, domain, statistic, its mean, the kernel expected, and the largest standard error
CASES = {
    "non-convex": (gaussian, annulus, square, 5.55287, "reflect", 0.007),
    "mass at the wall": (
        gaussian,
        lambda: rf.Ball(np.zeros(50), 5),
        square,
        23.3342,
        "reflect",
        0.009,
    ),
    "far tail": (
        gaussian,
        lambda: rf.Box(8, 9),
        lambda x: np.c_[x, (x - 8.121189) ** 2],
        [8.121189, 0.118948**2],
        "bijector",
        4e-4,
    ),
    "half-lines": (
        lambda x: -x[0] - 2 * x[1],
        lambda: rf.Box([0, 0], inf),
        identity,
        [1, 0.5],
        "bijector",
        0.004,
    ),
    "singular": (
        lambda x: jnp.log(1 - x) - 0.5 * jnp.log(x),
        lambda: rf.Box(0, 1),
        identity,
        0.2,
        "bijector",
        8e-4,
    ),
    "tiny volume": (
        None,
        lambda: rf.Polytope(np.ones(12), 1, lower=0),
        identity,
        1 / 13,
        "billiard",
        3e-4,
    ),
    "order and sum": (
        None,
        lambda: rf.Simplex(4) & rf.Polytope(ORDERED, 0),
        identity,
        np.array([3, 7, 13, 25]) / 48,
        "billiard",
        5e-4,
    ),
    "hidden equality": (
        None,
        lambda: rf.Polytope([[-1, -1, 0]], [-4], lower=0, upper=2),
        lambda x: np.c_[x, x[:, 2] ** 2],
        [2, 2, 1, 4 / 3],
        "billiard",
        0.005,
    ),
    "equality as two rows": (
        None,
        lambda: rf.Polytope([[-2, 1], [2, -1]], 0, lower=[0, -inf], upper=[3, inf]),
        identity,
        [1.5, 3],
        "billiard",
        0.007,
    ),
    "mixed units": (
        None,
        lambda: rf.Product(rf.Simplex(3), rf.Box(10, 1e4)),
        lambda x: np.c_[x[:, :3], x[:, 3] / 5005, ((x[:, 3] - 5005) / 2883.86) ** 2],
        [1 / 3] * 3 + [1, 1],
        "bijector",
        0.004,
    ),
    "thin and slanted": (
        None,
        lambda: rf.Polytope([[1, -1], [-1, 1], [1, 1], [-1, -1]], [1e-4, 1e-4, 1, 1]),
        np.square,
        1 / 12,
        "billiard",
        3e-4,
    ),
    "Birkhoff": (None, lambda: birkhoff(5), identity, 0.2, "billiard", 6e-4),
    "narrow in a wide box": (
        gaussian,
        lambda: rf.Box([-1e6, -1e6], 3e6),
        np.square,
        1,
        "bijector",
        0.006,
    ),
    "far and badly scaled": (
        lambda x: gaussian((x - np.array([1e3, 5])) / np.array([100, 1e-3])),
        lambda: rf.Box([0, 0], inf),
        lambda x: ((x - [1e3, 5]) / [100, 1e-3]) ** 2,
        1,
        "bijector",
        0.006,
    ),
    "singular, with a cut": (
        lambda x: -0.5 * jnp.log(x).sum(),
        lambda: rf.Simplex(3) & rf.Polytope([[1, -1, 0]], 0),
        lambda x: x[:, 2],
        1 / 3,
        "bijector",
        0.002,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_sampler_is_exact(key, name):
    logdensity, build, statistic, truth, method, sharpness = CASES[name]
    domain = build()
    out = rf.sample(key, logdensity, domain)
    x = np.asarray(out.draws, float)
    values = statistic(x.reshape(-1, domain.dim))
    assert out.method == method
    assert domain.contains(out.draws[:, ::10]).all()
    assert_estimates(
        chain_mean(values.reshape(*x.shape[:2], -1)), truth, bias=1e-6, sharper_than=sharpness
    )


@pytest.mark.parametrize("method", ["auto", "reflect", "mirror"])
def test_a_flat_target_gets_a_finite_step_and_no_lattice(key, method):
    out = rf.sample(key, None, rf.Box([0, 0, 0], 1), method=method, num_draws=400)
    assert 0 < out.diagnostics.step_size <= 1
    assert_estimates(chain_mean((out.draws - 0.5) ** 2), 1 / 12, sharper_than=7e-4)
    assert stats.kstest(out.draws[:, ::40, 0].ravel(), "uniform").pvalue > 1e-3
    assert len(np.unique(np.round(out.draws[0, :, 0], 4))) > 200


@pytest.mark.parametrize(
    "domain", [rf.Box([0, 0], inf), rf.Polytope(lower=[0, 0]), rf.LevelSet(lambda x: -x.min(), 2)]
)
def test_an_improper_uniform_target_is_refused_with_a_direction(key, domain):
    with pytest.raises(rf.UnboundedDomainError, match="unbounded in the direction") as caught:
        rf.sample(key, None, domain)
    assert (caught.value.direction >= 0).all() and caught.value.direction.any()


def test_an_improper_density_is_refused(key):
    with pytest.raises(rf.UnboundedDomainError, match="infinite mass"):
        rf.sample(key, lambda x: -x[0], rf.Box([0, 0], inf))


def test_the_diabetes_posterior_agrees_within_monte_carlo_error(key):
    summary = rf.sample(key, *diabetes()).summary()
    # The reference has its own error, and is rounded to four places.
    error = np.hypot(summary.stderr, DIABETES_SD / 206_785**0.5)
    assert (np.abs(summary.mean - DIABETES_MEAN) < 4 * error + 5e-5).all()
    assert (np.abs(summary.sd - DIABETES_SD) < 4 * error + 5e-5).all()
    assert summary.ess.min() > 50_000 and summary.r_hat.max() < 1.01


def test_the_mirror_walk_gets_the_diabetes_posterior(key):
    summary = rf.sample(key, *diabetes(), 64, 500, method="mirror").summary()
    assert (np.abs(summary.mean - DIABETES_MEAN) < 0.1 * DIABETES_SD).all()
    assert (np.abs(summary.sd - DIABETES_SD) < 0.1 * DIABETES_SD).all()


def test_the_mirror_walk_has_its_known_bias_at_a_given_step(key):
    out = rf.sample(key, gaussian, annulus(), method="mirror", step_size=0.02, num_draws=400)
    # That figure is for ±1 steps, and is given to two places.
    assert_estimates(chain_mean(square(out.draws)), 5.67, bias=0.02, sharper_than=0.006)
