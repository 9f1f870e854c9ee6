"""The answer does not depend on how the problem is written.

Each disguise changes only arrays, so that all the seeds of a test share their compilations.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreflect as rf
from jaxreflect.sampling.warmup import metric
from tests.helpers import assert_estimates, chain_mean

SIZES = {"num_chains": 64, "num_draws": 400}


@pytest.mark.parametrize("seed", range(24))
def test_units_offsets_order_correlation_and_far_bounds(seed):
    """Two Gaussians, an exponential against its wall, and a Gamma(3)."""
    rng = np.random.default_rng(seed)
    sine = 10 ** rng.uniform(-2.35, 0)  # correlations up to 0.99999
    units = 10 ** rng.uniform(-8, 6, 4) * rng.choice([-1, 1], 4)
    shifts = rng.normal(size=4) * 10 ** rng.uniform(0, 3, 4) * [sine, sine, 0.1, 0.1]
    offsets = np.float32(shifts * units).astype(float)
    far = np.where(rng.random((2, 4)) < 0.3, np.inf, 10 ** rng.uniform(2, 9, (2, 4)))
    ends = offsets + units * np.array([[-far[0, 0], -far[0, 1], 0, 0], far[1]])
    order, mix = rng.permutation(4), np.array([-((1 - sine**2) ** 0.5), 1]) / sine
    back = np.argsort(order)

    def logdensity(x):
        z = (x[back] - offsets) / units
        return -0.5 * (z[0] ** 2 + (mix @ z[:2]) ** 2) - z[2] + 2 * jnp.log(z[3]) - z[3]

    box = rf.Box(ends.min(axis=0)[order], ends.max(axis=0)[order])
    out = rf.sample(jax.random.key(seed), logdensity, box, **SIZES)
    z = (np.asarray(out.draws, float)[..., back] - offsets) / units
    laws = (stats.norm, stats.norm, stats.expon, stats.gamma(3))
    z[..., 1] = z[..., :2] @ mix
    ranks = np.stack([law.cdf(z[..., i]) - 0.5 for i, law in enumerate(laws)], axis=-1)
    assert_estimates(chain_mean(ranks), 0, sharper_than=0.005)
    assert_estimates(chain_mean(ranks**2), 1 / 12, sharper_than=0.0012)


@pytest.mark.parametrize("seed", range(6))
def test_the_order_and_scale_of_rows_and_a_redundant_one(seed):
    """A Dirichlet with a singular wall, on a simplex that is written as rows."""
    rng, weights = np.random.default_rng(seed), np.array([0.4, 1.5, 3])
    units = 10 ** rng.uniform(-5, 5, 3)
    rows = np.r_[-np.eye(3), rng.random((1, 3)), np.ones((1, 3))] / units
    limits, scales = np.array([0, 0, 0, 1.5, 1]), 2.0 ** rng.integers(-12, 12, 5)
    order = rng.permutation(5)
    domain = rf.Polytope(
        (rows * scales[:, None])[order], (limits * scales)[order], A_eq=rows[-1:], b_eq=[1]
    )
    out = rf.sample(jax.random.key(seed), lambda x: (weights - 1) @ jnp.log(x), domain, **SIZES)
    assert_estimates(chain_mean(out.draws / units), weights / weights.sum(), sharper_than=0.004)


@pytest.mark.parametrize("seed", range(6))
def test_the_units_and_the_order_of_separate_pieces(seed):
    rng = np.random.default_rng(seed)
    unit, radii = 10 ** rng.uniform(-6, 6), rng.uniform(0.3, 1, 2)
    centres = unit * (rng.normal(size=2) * 30 + np.array([[-3, 0], [3, 0]]))
    domain = rf.Ball(centres[0], unit * radii[0]) | rf.Ball(centres[1], unit * radii[1])
    out = rf.sample(jax.random.key(seed), None, domain, num_draws=100)
    left = out.draws[..., 0] < centres[:, 0].mean()
    assert_estimates(chain_mean(left), radii[0] ** 2 / (radii @ radii), sharper_than=0.006)


@pytest.mark.parametrize("seed", range(4))
def test_a_metric_from_correlated_points_of_any_spread(seed):
    """However far the points are from the current metric's scale, their correlation survives."""
    rng = np.random.default_rng(seed)
    units, root = 10 ** rng.uniform(-9, 9, 2), np.linalg.cholesky([[1, 0.999], [0.999, 1]])
    points = rng.normal(size=(4000, 2)) @ root.T * units
    scale = metric.propose(points, None, 1.0, dense=True) / units[:, None]
    np.testing.assert_allclose(np.linalg.solve(root, scale), np.eye(2), atol=4 / 4000**0.5)
