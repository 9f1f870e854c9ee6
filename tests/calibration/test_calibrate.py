import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxreflect as rf
from bench.problems import annulus
from tests.helpers import BROWNIAN


def adam(rate, steps):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


def test_an_ellipse_s_axes_from_its_moments(key):
    moments = np.array([2.0, 0.7]) ** 2 / 4

    def loss(axes, key):
        second = rf.expectation(
            key, jnp.square, None, rf.Ellipsoid([0, 0], axes), num_draws=100
        ).value
        return jnp.sum(jnp.log(second / moments) ** 2)

    fit = rf.calibrate(key, loss, jnp.ones(2), adam(0.1, 80), num_steps=80)
    np.testing.assert_allclose(fit.params, [2, 0.7], rtol=0.03)
    assert (
        fit.stopped is None and fit.losses.shape == (80,) and fit.losses[-1] < 0.01 * fit.losses[0]
    )


def test_a_truncated_gaussian_by_maximum_likelihood(key):
    def logdensity(params, x):
        factor = jnp.array([[params[2], 0], [params[3], params[4]]])
        return -0.5 * jnp.sum(((x - params[:2]) @ factor) ** 2, axis=-1)

    truth, rng = np.array([0.5, -0.3, 0.7, -0.25, 0.6]), np.random.default_rng(0)
    data = truth[:2] + rng.normal(size=(60_000, 2)) @ np.linalg.inv([[0.7, 0], [-0.25, 0.6]])
    data = data[np.abs(np.linalg.norm(data, axis=1) - 2.5) <= 0.5]

    def loss(params, key):
        mass = rf.log_normalizer(
            key, lambda x: logdensity(params, x), annulus(), num_particles=1024, num_draws=100
        )
        return mass.value - logdensity(params, data).mean()

    # The same likelihood by quadrature gives the estimate to match, and the data's own error.
    radii, weights = np.polynomial.legendre.leggauss(12)
    radii, angles = 2.5 + radii / 2, np.linspace(0, 2 * np.pi, 64, endpoint=False)
    nodes = radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    exact = jax.jit(
        lambda p: (
            jnp.log((weights * radii) @ jnp.exp(logdensity(p, nodes)).sum(1))
            - logdensity(p, data).mean()
        )
    )
    best = optimize.minimize(exact, truth, jac=jax.jit(jax.grad(exact))).x
    errors = np.sqrt(np.diag(np.linalg.inv(len(data) * jax.jit(jax.hessian(exact))(best))))

    fit = rf.calibrate(key, loss, jnp.array([0, 0, 1.0, 0, 1]), adam(0.08, 110), num_steps=110)
    assert (np.abs(fit.params - best) < np.maximum(errors, 0.03 * np.abs(best))).all()
    assert (np.abs(fit.params - truth) < 3 * errors + 0.03 * np.abs(truth)).all()


def test_a_robin_coefficient_from_noisy_values(key):
    x = np.linspace(-1, 1, 9)
    data = 1 - x**2 + 2 / 1.5 + 0.02 * np.random.default_rng(0).normal(size=9)  # γ = -1.5

    def loss(gamma, key):
        sizes = {"t1": 12, "step_size": 0.01, "num_paths": 256, "increments": "uniform"}
        return jnp.mean(
            (
                rf.solve_elliptic(key, BROWNIAN, rf.Box(-1, 1), x, 1, robin=gamma, **sizes).value
                - data
            )
            ** 2
        )

    fit = rf.calibrate(key, loss, -2.5, adam(0.1, 70), num_steps=70, jit=True)
    assert fit.params == pytest.approx(-1.5, rel=0.03)


def test_parameters_stay_valid(key):
    params = {
        "ball": rf.Ball([0], 1),
        "box": rf.Box([0, 0], [1, np.inf]).rotate(0.3),
        "count": np.arange(2),
    }

    def loss(p, key):
        return p["ball"].radius + p["box"].base.upper[0] + p["box"].motion.rotation[0, 0]

    fit = rf.calibrate(key, loss, params, optax.adamw(0.3), num_steps=8)
    box, turn = fit.params["box"].base, fit.params["box"].motion.rotation
    assert (
        0 < fit.params["ball"].radius < 0.1
        and box.lower[0] < box.upper[0]
        and box.upper[1] == np.inf
    )
    np.testing.assert_allclose(turn.T @ turn, np.eye(2), atol=1e-5)
    assert fit.params["count"].tolist() == [0, 1]


def test_a_nan_loss_stops_with_the_last_good_parameters(key):
    with pytest.warns(rf.SamplingWarning, match="last good params: the loss is nan"):
        fit = rf.calibrate(key, lambda p, key: p + 0 * jnp.log(p), 1.0, optax.sgd(0.3))
    assert fit.params == pytest.approx(0.1, abs=1e-6) and len(fit.losses) == 4


def test_an_emptied_domain_stops_with_the_last_good_parameters(key):
    lens = rf.Ball([0, 0], 1) & rf.Ball([1, 0], 1)
    with pytest.warns(rf.SamplingWarning, match="the domain became empty"):
        fit = rf.calibrate(key, lambda d, key: -d.right.center[0], lens, optax.sgd(0.3))
    assert fit.params.right.center[0] == pytest.approx(1.9) and "empty" in fit.stopped
