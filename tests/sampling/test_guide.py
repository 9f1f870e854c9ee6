"""Paths that follow a fitted force must leave the draws exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.sampling.warmup import guide
from tests.helpers import assert_estimates, chain_mean

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(600, 2)) @ [[1, 0.5], [0, 1]]
SIGNS = np.where(RNG.random(600) < 1 / (1 + np.exp(-FEATURES @ [1, -0.5])), 1, -1)
BOX = rf.Box([0.95, -1], [2, 0])


def logistic(weights):
    return -jnp.sum(jnp.logaddexp(0, -SIGNS * (FEATURES @ weights)))


def moments(x):
    a, b = x[..., 0] - 1, x[..., 1] + 0.5
    return np.stack([a, b, a * a, a * b, b * b], axis=-1)


@pytest.fixture(scope="module")
def truth():
    nodes, weights = np.polynomial.legendre.leggauss(60)
    grid = np.stack(np.meshgrid(1.475 + 0.525 * nodes, 0.5 * nodes - 0.5), axis=-1).reshape(-1, 2)
    logs = -np.logaddexp(0, -SIGNS * (grid @ FEATURES.T)).sum(axis=1)
    return np.average(moments(grid), 0, np.outer(weights, weights).ravel() * np.exp(logs))


@pytest.mark.parametrize("method", ["reflect", "billiard"])
def test_a_wrong_guide_biases_nothing(key, truth, method, monkeypatch):
    def misfit(*args, fit=guide.fit):
        fitted = fit(*args)
        error = fitted.slope * [[0.3, -0.2], [0, -0.2]]
        return guide.SurrogateGradient(
            fitted.offset - error @ [1, -0.5] + 3, fitted.slope + error, np.True_
        )

    monkeypatch.setattr(guide, "fit", misfit)
    out = rf.sample(key, logistic, BOX, method=method, num_draws=400)
    assert_estimates(chain_mean(moments(out.draws)), truth, sharper_than=1e-3)


def test_a_guide_is_trusted_only_near_a_gaussian(key, truth):
    out = jax.jit(lambda k: rf.sample(k, logistic, BOX, method="reflect", num_draws=400))(key)
    assert out._resume["guide/trusted"]
    assert_estimates(chain_mean(moments(out.draws)), truth, sharper_than=1e-3)
    np.testing.assert_allclose(out.logdensity[:, -1], jax.vmap(logistic)(out.draws[:, -1]), 1e-5)

    places = np.linspace(-0.1, 0.1, 1000)
    peaked = lambda x: -3 * jnp.mean(jnp.log1p((x[0] - places) ** 2 + (x[1] - places) ** 2))
    out = rf.sample(key, peaked, rf.Ball([0, 0], 5), num_draws=100)
    assert not out._resume["guide/trusted"]


def test_saved_draws_go_on_with_their_guide(key, tmp_path):
    sample = lambda **options: rf.sample(key, logistic, BOX, method="reflect", **options)
    sample(num_draws=30).save(tmp_path / "draws")
    longer = sample(num_draws=40, extend=rf.load(tmp_path / "draws"))
    np.testing.assert_array_equal(longer.draws, sample(num_draws=70).draws)
