"""A throttle and a mixture that suit the target badly leave independent exact draws invariant."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.engine.run import run
from jaxreflect.kernels.mcmc.hamiltonian import Throttle
from jaxreflect.kernels.mcmc.jumping import Mixture
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import Chain, Tuning, walk_for
from jaxreflect.sampling.distribution import restrict
from tests.helpers import assert_estimates, mean_of

SCALES = np.array([[[1, 0], [0.3, 0.4]], [[0.5, 0], [-1, 3]]])
WEIGHTS = np.array([0.7, 0.3])
MIXTURE = Mixture(
    np.array([[-1, 0], [1.5, 0.5]]),
    SCALES,
    np.linalg.inv(SCALES),
    WEIGHTS,
    np.log(WEIGHTS / np.linalg.det(SCALES)),
    np.True_,
)


def funnel(x):
    return -0.5 * x[0] ** 2 - x[0] - 0.5 * (x[1] * jnp.exp(-x[0])) ** 2


def features(x):
    return np.c_[x[:, :1] < [-2, -1, 0, 1], np.abs(x[:, 1:] * np.exp(-x[:, :1])) < [0.3, 1, 2]]


@pytest.mark.parametrize(
    ("kernel", "stiff", "mixture"),
    [("reflect", [0, 1], None), ("billiard", [1, 1], None), ("reflect", [1, 1], MIXTURE)],
)
def test_a_funnel_against_a_wall_is_invariant(kernel, stiff, mixture):
    v, z = np.random.default_rng(0).normal(size=(2, 200_000))
    start = np.c_[v, z * np.exp(v)][z * np.exp(v) > -0.5]
    target = restrict(funnel, rf.Box([-np.inf, -0.5], np.inf)).target(kernel)
    throttle = Throttle(np.array(stiff, float), *np.array([1.0, 3.0, 0.6, 0.2]))
    tuning = Tuning(0.6, 2.0, SCALES[0] + np.diag([0, 0.6]), 50.0, 1, throttle, None, mixture)
    chains = Chain.at(probe.value_and_grad(target, start))
    result = run(np.array([0, 1], np.uint32), walk_for(target, tuning), chains, np.array([10]))
    assert 2 < result.totals["accepted"].mean() < 9
    change = 1.0 * features(result.state.state.position) - features(start)
    assert_estimates(mean_of(change), 0, sharper_than=0.002)
