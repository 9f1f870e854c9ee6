import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxreflect as rf
from tests.helpers import UNIT_DISC, assert_estimates, mean_of

SPHERE, SIDES = rf.Ball([0, 0, 0], 1), np.array([1, 2, 3])
kent = lambda x: 3 * x[0] + 1.2 * (x[1] ** 2 - x[2] ** 2)


def sphere_mean(logdensity, statistic):
    heights, weights = np.polynomial.legendre.leggauss(60)
    height, angle = np.meshgrid(heights, np.linspace(0, 2 * np.pi, 120, endpoint=False))
    z = np.stack([height, *(np.sqrt(1 - height**2) * f(angle) for f in (np.cos, np.sin))]).reshape(
        3, -1
    )
    return np.average(statistic(z.T), axis=0, weights=np.exp(logdensity(z)) * np.tile(weights, 120))


CASES = {
    "von Mises": (lambda x: 2 * x[0], UNIT_DISC, lambda z: z[:, 0], special.i1(2) / special.i0(2)),
    "von Mises-Fisher": (lambda x: 5 * x[2], SPHERE, lambda z: z[:, 2], 1 / np.tanh(5) - 1 / 5),
    "Kent": (kent, SPHERE, np.square, sphere_mean(kent, np.square)),
    "torus": (None, rf.Torus(2, 1), lambda z: np.hypot(z[:, 0], z[:, 1]) - 2, 1 / 4),
    "box": (
        None,
        rf.Box(0, SIDES),
        lambda z: (z < 1e-6) | (z > SIDES - 1e-6),
        np.array([6, 3, 2]) / 11,
    ),
    "annulus": (None, rf.Ball([0, 0], 3) - UNIT_DISC, lambda z: np.hypot(*z.T) > 2, 3 / 4),
}


@pytest.mark.parametrize(
    ("name", "method"), [(n, "auto") for n in CASES] + [("von Mises", "mirror"), ("box", "mirror")]
)
def test_surface_distributions(key, name, method):
    logdensity, domain, statistic, truth = CASES[name]
    out = rf.sample_boundary(key, logdensity, domain, 40_000, method=method)
    assert out.draws.shape == (40_000, domain.dim) and len(np.unique(out.draws, axis=0)) > 38_000
    np.testing.assert_allclose(domain.sdf(out.contacts), 0, atol=1e-5)
    # Contacts are stored chain by chain, so the chains give an honest error.
    weights, values = (
        np.asarray(out.weights, float),
        statistic(np.asarray(out.contacts)).reshape(len(out.weights), -1),
    )
    mean = weights @ values
    weighted = mean_of(
        mean + 256 * (weights[:, None] * (values - mean)).reshape(256, -1, len(mean)).sum(axis=1)
    )
    bias = 0.003 if method == "mirror" else 0
    assert_estimates(weighted, truth, bias=bias, sharper_than=0.004)
    resampled = mean_of(statistic(np.asarray(out.draws)))
    assert_estimates(resampled, mean.reshape(resampled.value.shape), sharper_than=0.004)


def test_a_surface_that_is_never_touched_is_an_error(key):
    with pytest.raises(rf.DomainError, match="never touched the surface"):
        rf.sample_boundary(key, lambda x: -1e3 * jnp.sum(x * x), UNIT_DISC)
