"""Each kernel, at a deliberately large step, leaves independent exact draws invariant."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import assert_estimates, mean_of

COUNT = 100_000
COVARIANCE = np.array([[1, 0.7, 0.2], [0.7, 1, -0.3], [0.2, -0.3, 1]])
METRIC = np.array([[1, -0.6, 0.3], [-0.6, 1, 0], [0.3, 0, 0.5]])  # not the target's
BOX = (
    rf.Box([0, -1, -np.inf], [2, 1, 0.5]),
    lambda x: (x >= [0, -1, -9]).all(1) & (x <= [2, 1, 0.5]).all(1),
)
SHELL = (
    rf.Ball([0] * 3, 2) - rf.Ball([0] * 3, 1),
    lambda x: np.abs(np.linalg.norm(x, axis=1) - 1.5) <= 0.5,
)
WEDGE = rf.Polytope([[1, 1, 1]], [1], lower=-0.5), lambda x: (x >= -0.5).all(1) & (x.sum(1) <= 1)
CAPPED = BOX[0] & rf.Ball([0] * 3, 1.5), lambda x: BOX[1](x) & (np.linalg.norm(x, axis=1) <= 1.5)


def correlated(x):
    return -0.5 * x @ np.linalg.inv(COVARIANCE) @ x


def moments(x):
    x = np.asarray(x, float)
    return np.c_[x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)]


def check_invariance(kernel, logdensity, domain, start, **settings):
    def chain(key, x):
        def step(state, key):
            return kernel.step(key, state, logdensity, domain, **settings)

        state, info = jax.lax.scan(
            step, kernel.init(x, logdensity, domain), jax.random.split(key, 6)
        )
        return state.position, info

    end, info = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), COUNT), start)
    assert 0.15 < info.is_accepted.mean() < 0.95  # the step is large, yet chains move
    assert domain.contains(end).all()
    assert_estimates(mean_of(moments(end) - moments(start)), 0, sharper_than=0.006)
    return info


@pytest.mark.parametrize(
    ("name", "region", "metric", "step_size"),
    [
        ("reflect", SHELL, METRIC, 0.3),
        ("reflect", WEDGE, METRIC, 0.3),
        ("billiard", WEDGE, METRIC, 0.4),
        ("billiard", BOX, METRIC, 0.4),
        ("billiard", BOX, np.diag(METRIC), 0.6),
        ("bijector", BOX, METRIC, 0.7),
        ("bijector", CAPPED, METRIC, 0.6),
    ],
)
def test_a_truncated_gaussian_is_invariant(name, region, metric, step_size):
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 12 * COUNT)
    start = x[region[1](x)][:COUNT]
    settings = {"step_size": step_size, "num_steps": 3, "metric": metric}
    check_invariance(getattr(rf.kernels, name), correlated, region[0], start, **settings)


@pytest.mark.parametrize("name", ["reflect", "billiard", "bijector"])
def test_a_dirichlet_is_invariant_though_its_density_is_nan_outside(name):
    weights = np.array([2, 3, 1.5])
    start = np.random.default_rng(0).dirichlet(weights, COUNT)
    step_size, metric = (1.0, METRIC[:2, :2]) if name == "bijector" else (0.15, METRIC)
    density = lambda x: (weights - 1) @ jnp.log(x)
    settings = {"step_size": step_size, "num_steps": 3, "metric": metric}
    settings |= {"max_bounces": 8} if name == "billiard" else {}
    info = check_invariance(getattr(rf.kernels, name), density, rf.Simplex(3), start, **settings)
    assert info.nonfinite.mean() < 1e-4


def test_capped_paths_are_rejected_without_bias():
    start = np.random.default_rng(0).dirichlet(np.ones(4), COUNT)[:, :3] * 2.5 - 0.5
    settings = {"step_size": 2.0, "num_steps": 1, "metric": METRIC, "max_bounces": 4}
    info = check_invariance(rf.kernels.billiard, None, WEDGE[0], start, **settings)
    assert info.capped.mean() > 0.1 and not (info.capped & info.is_accepted).any()


def test_a_transition_refuses_to_be_differentiated(key):
    def moved(radius):
        domain = rf.Ball([0, 0, 0], radius)
        state = rf.kernels.reflect.init(jnp.zeros(3), correlated, domain)
        return rf.kernels.reflect.step(key, state, correlated, domain, step_size=0.3)[0].position[0]

    with pytest.raises(rf.GradientError, match=r"rf\.expectation"):
        jax.grad(moved)(1.0)


class TestMirrorStep(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_follows_its_formula(self):
        step = self.variant(rf.kernels.mirror.step)
        sde = rf.ReflectedSDE(lambda t, x: t * x, [2, 1])
        x, wall = step(sde, rf.Ball([0, 0], 1), 1.0, jnp.array([0.8, 0]), jnp.array([1.0, 0]), 0.04)
        # The trial point is 0.8 + 0.032 + 0.4, at depth 0.232.
        np.testing.assert_allclose([*x, wall.local_time], [0.768, 0, 0.464], atol=1e-5)

    def test_each_contact_adds_to_local_time(self):
        for domain in (rf.Box(0, 1), rf.Ball(0.5, 0.5), rf.Polytope(lower=[0], upper=[1])):
            x, wall = rf.kernels.mirror.step(rf.ReflectedSDE(0, 1), domain, 0, [0.5], [2.8], 1)
            # 3.3 → -1.3 → 1.3 → 0.7, at depths 2.3, 1.3 and 0.3.
            np.testing.assert_allclose([*x, wall.local_time], [0.7, 7.8], atol=1e-5)

    def test_a_step_that_cannot_be_folded_is_not_taken(self):
        sliver = rf.Polytope(lower=[0], upper=[1e-3])
        x, wall = rf.kernels.mirror.step(rf.ReflectedSDE(0, 1), sliver, 0, [5e-4], [1.0], 1)
        assert wall.failed and wall.local_time == 0 and x[0] == np.float32(5e-4)
