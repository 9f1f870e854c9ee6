"""JAX's strict settings bind a user's functions, and do not trip on the package's own code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.core import settings
from jaxreflect.engine import devices
from tests.helpers import BROWNIAN, UNIT_DISC

pytestmark = pytest.mark.versions

SIZES = {"t1": 0.5, "step_size": 0.01}


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def square(x):
    """Its gradient is NaN inside."""
    beyond = jnp.abs(x) - 1
    return jnp.linalg.norm(jnp.maximum(beyond, 0)) + jnp.minimum(beyond.max(), 0)


def test_paths_stay_in_a_box_sdf_on_every_thread(key, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    with strict():
        box = rf.SDF(square, 2)
        paths = rf.simulate(key, BROWNIAN, box, [0.9, 0.9], num_paths=64, **SIZES)
    assert np.abs(paths.final).max() <= 1 and np.mean(paths.local_time) > 0.3


def test_an_average_and_the_solvers_keep_a_constant(key):
    with strict():
        mean = rf.time_average(
            key, BROWNIAN, UNIT_DISC, [0, 0], lambda x: 2.0, num_chains=32, **SIZES
        )
        u = rf.solve_parabolic(key, BROWNIAN, UNIT_DISC, [0, 0], terminal=2, num_paths=32, **SIZES)
        grid = rf.solve_on_grid(BROWNIAN, rf.Box([0], 1), terminal=2, spacing=0.1, **SIZES)
        found = [mean.interior.value, u.value, grid([0.5]), grid.values[5]]
    np.testing.assert_allclose(found, 2, rtol=1e-4)


def test_a_rule_that_jax_calls_after_the_entry_point_has_returned():
    @jax.jit
    def reach(radius):
        return rf.LevelSet(lambda x: x @ x - radius**2, 2).contact(jnp.array([3.0, 4.0])).point[0]

    with strict():
        assert jax.jit(jax.grad(reach))(1.0) == pytest.approx(0.6, rel=1e-4)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda t, x: (x + jnp.ones((2, 2))).sum(0), "rank_promotion"),
        (lambda t, x: x * jnp.arange(2), "dtype promotion"),
    ],
)
def test_the_bans_still_bind_a_users_function_and_are_put_back(key, drift, message):
    with strict():
        before = settings.current()
        with pytest.raises(ValueError, match=message):
            rf.simulate(key, rf.ReflectedSDE(drift, 1), UNIT_DISC, [0, 0])
        assert settings.current() == before


def test_a_users_function_may_itself_call_an_entry_point(key):
    def drift(t, x):
        assert UNIT_DISC.sdf(x).shape == ()
        return x * jnp.arange(2)

    with strict(), pytest.raises(ValueError, match="dtype promotion"):
        rf.simulate(key, rf.ReflectedSDE(drift, 1), UNIT_DISC, [0, 0])


def test_the_sampler_gets_a_gamma(key):
    with strict():
        out = rf.sample(key, lambda p: jnp.log(p["a"]) - p["a"], {"a": rf.Box(0, np.inf)}, 64, 200)
        assert abs(out.summary().mean["a"] - 2) < 4 * out.summary().stderr["a"] < 0.1
