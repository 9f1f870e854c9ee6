"""Diffusion MRI, and functions that ask for unwrapped positions or should have."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import BROWNIAN, assert_estimates, mean_of

WATER, CELL = rf.ReflectedSDE(0, 4e-9**0.5), rf.Box([0, 0], 1e-5, periodic=True)
RING = rf.Box(0, 1, periodic=True)
WIDTH, GAP = 10.6e-3, 43.1e-3
STRENGTH = (2 / (2e-9 * (GAP - WIDTH / 3))) ** 0.5 / WIDTH
"""It makes bD = 2, so that free water gives a signal of exp(-2)."""


def phase(t, x):
    return STRENGTH * x[0] * (1.0 * (t < WIDTH) - ((t >= GAP) & (t < GAP + WIDTH)))


@pytest.mark.parametrize("t1", [0.064, 0.07, 0.098, 10])
def test_the_signal_does_not_depend_on_when_it_is_read(key, t1):
    box = rf.Box([0, 0], 1e-3)
    paths = rf.simulate(key, WATER, box, [5e-4, 5e-4], t1=t1, num_paths=2**15, integrate=phase)
    assert_estimates(mean_of(np.cos(paths.integral)), np.exp(-2), bias=0.002, sharper_than=0.004)


def test_water_in_an_empty_cell_is_free(key):
    sizes = {"t1": 0.07, "step_size": 2e-4, "num_paths": 2**14}
    potential = rf.unwrapped(lambda t, x: 1j * phase(t, x))
    signal = rf.solve_parabolic(key, WATER, CELL, [0, 0], terminal=1, potential=potential, **sizes)
    assert_estimates(signal, np.exp(-2), bias=0.002, sharper_than=0.008)
    with pytest.warns(rf.SamplingWarning, match=r"x\[0\].*rf\.unwrapped\(integrate\)"):
        rf.simulate(key, WATER, CELL, [0, 0], t1=0.07, num_paths=8, integrate=phase)


@pytest.mark.parametrize("order", [1, 2])
def test_unwrapped_positions_begin_where_the_start_was_given(key, order):
    sde = rf.ReflectedSDE(rf.unwrapped(lambda t, x: -x), 1e-3)
    position = rf.unwrapped(lambda t, x: x[0])
    paths = rf.simulate(key, sde, RING, 7.5, order=order, num_paths=8, integrate=position)
    fall = 7.5 * (1 - 1 / np.e)
    np.testing.assert_allclose([paths.integral, -paths.displacement[:, 0]], fall, rtol=3e-3)


def test_end_data_are_unwrapped_too(key):
    square = rf.unwrapped(lambda x: x[0] ** 2)
    u = rf.solve_parabolic(key, BROWNIAN, RING, [[0.2], [-2]], 1, square, num_paths=2**12)
    assert_estimates(u, [1.04, 5], sharper_than=0.07)


def test_only_a_function_that_breaks_at_the_faces_warns(key):
    def run(function):
        rf.simulate(key, BROWNIAN, RING, 0.5, t1=0.01, num_paths=1, integrate=function)

    run(lambda t, x: (jnp.sin(2 * np.pi * x), x % 1, x < 0.1, jnp.exp(-50 * (x - 0.45) ** 2)))
    with pytest.warns(rf.SamplingWarning, match="integrate is not periodic"):
        run(lambda t, x: (x - 0.5) ** 2)


def test_what_has_no_unwrapped_positions_says_so(key):
    wanted = rf.unwrapped(lambda *args: args[-1][0])
    for call in (
        lambda: rf.time_average(key, BROWNIAN, RING, 0.5, wanted),
        lambda: rf.solve_on_grid(BROWNIAN, RING, initial=wanted),
        lambda: rf.simulate(key, rf.conduction(1, drift=wanted), RING, 0.5),
        lambda: rf.simulate(key, BROWNIAN, RING, 0.5, integrate=lambda t, x: 2 * wanted(t, x)),
    ):
        with pytest.raises(ValueError, match=r"rf\.unwrapped is for"):
            call()
