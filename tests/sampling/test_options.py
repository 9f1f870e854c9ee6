"""The jobs on a density all take `init`, `constraint` and named domains, together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import UNIT_DISC, assert_estimates, chain_mean, mean_of

# A disc of radius 0.01, of which no search for a start would learn anything from far away.
RADIUS, CENTRE = 0.01, {"a": 30.0, "b": -70.0}
DOMAINS = {"b": rf.Box(-100, 100), "a": rf.Box(-100, 100)}


def squared(p):
    return ((p["a"] - CENTRE["a"]) ** 2 + (p["b"] - CENTRE["b"]) ** 2) / RADIUS**2


OPTIONS = {"init": CENTRE, "constraint": lambda p: jnp.minimum(squared(p), 4) - 1}


def test_sample(key):
    out = rf.sample(key, None, DOMAINS, **OPTIONS)
    assert_estimates(chain_mean(squared(out.draws)), 0.5, sharper_than=0.005)


def test_sample_boundary(key):
    out = rf.sample_boundary(key, None, DOMAINS, 2000, **OPTIONS)
    assert repr(out).startswith("BoundarySamples(2,000 draws") and "dim 2" in repr(out)
    np.testing.assert_allclose(squared(out.draws), 1, atol=3e-3)
    cosines = (out.draws["a"] - CENTRE["a"]) / RADIUS
    assert_estimates(mean_of(cosines**2), 0.5, sharper_than=0.01)


def test_the_surface_of_a_box_of_matrices_has_flat_points(key):
    out = rf.sample_boundary(key, lambda x: x[3], rf.Box(np.zeros((2, 2)), 1), 100)
    assert out.draws.shape == (100, 4)


def test_expectation(key):
    found = rf.expectation(key, squared, None, DOMAINS, **OPTIONS)
    assert_estimates(found, 0.5, sharper_than=0.005)


def test_log_normalizer(key):
    found = rf.log_normalizer(key, None, DOMAINS, num_particles=4096, **OPTIONS)
    assert_estimates(found, np.log(np.pi * RADIUS**2), sharper_than=0.02)


def test_an_expectation_goes_on_until_it_meets_a_tolerance(key):
    def mean(tolerance, radius=1.0):
        disc = rf.Ball([0, 0], radius)
        return rf.expectation(key, lambda x: x @ x, None, disc, num_draws=100, tolerance=tolerance)

    assert 2 * mean(None).stderr > 3e-3
    assert_estimates(mean(3e-4), 0.5, sharper_than=1.5e-4)
    with pytest.warns(rf.SamplingWarning, match="pass at least"):
        mean(1e-8)
    with pytest.raises(TypeError, match="pass num_draws"):
        jax.grad(lambda radius: mean(0.01, radius).value)(1.0)


def test_a_start_outside_is_refused_by_every_job(key):
    for job in (rf.sample, rf.warmup, rf.sample_boundary, rf.log_normalizer):
        with pytest.raises(rf.DomainError, match="init lies 1 outside"):
            job(key, None, UNIT_DISC, init=[2, 0])
