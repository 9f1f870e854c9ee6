"""Absorbing obstacles that a step must resolve, and corners of materials that none can."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxreflect as rf
from tests.helpers import assert_estimates, mean_of


def test_a_small_sphere_in_free_space_absorbs_as_smoluchowski_found(key):
    space = rf.Box([-np.inf] * 3, np.inf) - rf.Ball([0, 0, 0], 5e-6)
    problem = key, rf.ReflectedSDE(0, 2e-10**0.5), space, [6e-6, 4.8e-6, 6.4e-6]
    absorbed = np.isfinite(rf.simulate(*problem, absorbing=True, num_paths=2**16).exit_time)
    assert_estimates(mean_of(absorbed), special.erfc(0.25) / 2, bias=0.002, sharper_than=0.002)
    with pytest.warns(rf.SamplingWarning, match="obstacle that absorbs .* step_size of 0.000"):
        rf.simulate(*problem, t1=100, absorbing=True, num_paths=8)


def test_squares_that_touch_warn_at_any_affordable_step(key):
    def run(gap, step_size):
        def conductivity(x):
            u, v = jnp.sin(2 * np.pi * x)
            return jnp.where((u * v > 0) & (jnp.minimum(abs(u), abs(v)) >= gap), 1, 0.01)

        cell, sde = rf.Box([0, 0], 1, periodic=True), rf.conduction(conductivity)
        rf.simulate(key, sde, cell, [0.2, 0.2], t1=1e-3, step_size=step_size, num_paths=1)

    # Kellogg's exponent is (4 / π) arctan √0.01 = 0.127.
    for step_size in (None, 1e-6):
        with pytest.warns(rf.SamplingWarning, match=r"step_size\^0\.13; no affordable"):
            run(np.zeros(()), step_size)
    run(np.array(0.1), 1e-6)
