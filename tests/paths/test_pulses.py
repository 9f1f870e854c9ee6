"""Coefficients that jump, pulse or stiffen in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.engine.walk import Clock
from jaxreflect.paths.timeline import survey
from jaxreflect.tracing.functions import capture
from tests.helpers import assert_estimates, mean_of

UNIT = rf.Box(0, 1)
KNOTS = np.array([0.3, 0.3001, 0.301, 0.3011])


def kick(t, x, start=0.5005):
    """A pulse whose integral is 0.2."""
    return 100.0 * ((t >= start) & (t < start + 0.002))


def bell(t, x):
    """Another."""
    return 0.2 * jnp.exp(-(((t - 0.37) / 1e-4) ** 2)) / (1e-4 * np.pi**0.5)


def gates(t, x):
    def add(i, total):
        return total + jax.nn.sigmoid(1e5 * (t - 0.2 * i)) * jax.nn.sigmoid(
            1e5 * (0.2 * i + 1e-3 - t)
        )

    return jax.lax.fori_loop(1, 4, add, 0.0)


SHAPES = {
    "remainder": (lambda t, x: x[0] * (t % 0.01 < 5e-4), 0.05),
    "branch": (lambda t, x: jax.lax.cond(abs(t - 0.2) < 1e-3, lambda: x[0], lambda: 0.0), 2e-3),
    "table": (lambda t, x: (jnp.arange(5000) == 1234)[(5000 * t).astype(int)] * x[0], 2e-4),
    "loop": (gates, 3e-3),
    "crests": (lambda t, x: jnp.cos(8 * np.pi * t + 1) > np.cos(0.01), 0.01 / np.pi),
    "bell with the point": (
        lambda t, x: jnp.exp(-(((t - 0.3) / 1e-4) ** 2) - x[0] ** 2),
        1e-4 * np.pi**0.5 / np.e,
    ),
    "trapezoid": (lambda t, x: jnp.interp(t, KNOTS, np.array([0, 1.0, 1, 0])), 1e-3),
}


@pytest.mark.versions
@pytest.mark.parametrize("shape", SHAPES)
def test_a_grid_adds_up_a_pulse_however_it_is_written(shape):
    pulse, area = SHAPES[shape]
    function = capture(pulse, "pulse", 1, timed=True)
    t0, t1, h = np.array(0.0), np.array(1.0), np.array(0.03)
    timeline, steps = survey([function], UNIT.geometry(), t0, t1).given_steps(h)
    grid, stops = timeline.grid(t0, t1[None], steps, h)

    def term(clock):
        before, after, size = grid(clock)
        return size * function(0.5 * (before + after), jnp.ones(1)), size

    terms, sizes = jax.jit(jax.vmap(term))(Clock.at(np.arange(stops[0])))
    assert len(sizes) < 500 and np.max(sizes) <= h * (1 + 1e-6)
    np.testing.assert_allclose([np.sum(terms), np.sum(sizes)], [area, 1], rtol=3e-3)


def test_the_default_step_suits_a_drift_that_stiffens(key):
    sde = rf.ReflectedSDE(lambda t, x: -40 * t * (x - 0.5), 0.2)
    x = rf.simulate(key, sde, UNIT, 0.3, t1=5, num_paths=2048).final[:, 0]
    assert_estimates(mean_of((x - 0.5) ** 2), 1e-4, bias=1e-6, sharper_than=4e-6)
    assert rf.simulate(key, sde, UNIT, 0.3, t1=0.5, step_size=0.1, num_paths=8).num_steps == 5


@pytest.mark.parametrize(
    ("pulse", "options"),
    [(kick, {}), (kick, {"step_size": 0.05}), (kick, {"order": 2}), (bell, {"step_size": 0.05})],
)
def test_a_brief_drift_moves_the_paths(key, pulse, options):
    paths = rf.simulate(key, rf.ReflectedSDE(pulse, 0.02), UNIT, 0.3, save_at=[0.3, 0.6], **options)
    assert_estimates(mean_of(paths.saved[:, :, 0]), [0.3, 0.5], bias=5e-4, sharper_than=6e-4)


@pytest.mark.versions
def test_a_pulse_is_found_when_its_time_is_traced(key):
    def end(height, start):
        sde = rf.ReflectedSDE(lambda t, x: height * kick(t, x, start), 1e-6)
        return rf.simulate(key, sde, UNIT, 0.3, step_size=0.05, num_paths=1).final[0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(jnp.ones(2), jnp.array([0.11, 2]))
    np.testing.assert_allclose([values, slopes], [[0.5, 0.3], [0.2, 0]], atol=1e-4)


def test_a_pulse_that_float32_blurs_is_run_in_float64(key):
    flash = lambda t, x: 1e5 * ((t > 0.7) & (t < 0.70001))
    paths = rf.simulate(key, rf.ReflectedSDE(0, 1), UNIT, 0.3, num_paths=1, integrate=flash)
    np.testing.assert_allclose(paths.integral, 1, rtol=1e-6)


def test_a_bridge_reaches_its_end(key):
    sde = rf.ReflectedSDE(lambda t, x: (0.7 - x) / (1 - t), 0.1)
    np.testing.assert_allclose(rf.simulate(key, sde, UNIT, 0.3, num_paths=32).final, 0.7, atol=1e-3)


def test_noise_that_is_switched_on_later_still_vanishes_at_the_wall(key):
    sde = rf.ReflectedSDE(0, lambda t, x: (t > 0.5) * jnp.sqrt(x))
    x = rf.simulate(key, sde, rf.Box(0, np.inf), 0.01, step_size=0.01, num_paths=2**16).final
    assert_estimates(mean_of(x), 0.01, sharper_than=4e-4)


def test_the_averages_meet_a_pulse(key):
    sde, first = rf.ReflectedSDE(kick, 0.02), lambda x: x[0]
    found = rf.time_average(key, sde, UNIT, 0.3, first, t1=1, burn_in=0.6)
    assert_estimates(found.interior, 0.5, sharper_than=6e-4)


def test_a_horizon_that_ends_before_a_switch_warns(key):
    sde = rf.ReflectedSDE(lambda t, x: 1.0 * (t > 500), 1)
    with pytest.warns(rf.SamplingWarning, match="keeps changing in time"):
        rf.time_average(key, sde, UNIT, 0.3, num_chains=64)


@pytest.mark.parametrize("sizes", [{"step_size": 0.05, "num_paths": 4096}, {"tolerance": 0.002}])
def test_a_solver_meets_pulses_in_the_order_of_time(key, sizes):
    # The heat that the source adds at 0.37 is there when the potential acts at 0.5.
    data = {"initial": 0, "source": bell, "potential": lambda t, x: -0.05 * kick(t, x)}
    u = rf.solve_parabolic(key, rf.ReflectedSDE(0, 0.2), UNIT, 0.3, **data, **sizes)
    np.testing.assert_allclose(u.value, 0.2 * np.exp(-0.01), rtol=2e-3)


def test_a_pulse_of_flux_brings_its_heat_onto_a_grid():
    # Each end lets in 0.2 times the conductivity, which is a half.
    u = rf.solve_on_grid(rf.ReflectedSDE(0, 1), UNIT, 2, initial=0, flux=lambda t, z: -kick(t, z))
    np.testing.assert_allclose(u([[0.1], [0.5]]), 0.2, rtol=0.01)


def test_options_that_would_be_ignored_are_refused(key):
    problem = key, rf.ReflectedSDE(0, 1), UNIT, 0.3
    with pytest.raises(ValueError, match="order 2 has its own"):
        rf.simulate(*problem, order=2, increments="normal")
    with pytest.raises(ValueError, match="tolerance couples"):
        rf.time_average(*problem, tolerance=0.1, increments="sign")
    with pytest.raises(ValueError, match="no ell or beta"):
        rf.solve_poisson(*problem, tolerance=0.1, ell=0.5)
