"""A step is a segment: it passes through no wall, however thin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import BROWNIAN, assert_estimates, mean_of

SQUARE, START = rf.Box([-1, -1], [1, 1]), [-0.5, 0]
walled = lambda w: SQUARE - rf.Box([-w, -2], [w, 2])


def box_distance(x, half):
    q = jnp.abs(x) - jnp.array(half)
    return jnp.linalg.norm(jnp.maximum(q, 0)) + jnp.minimum(q.max(), 0)


SEALED = {
    "box": lambda: walled(1e-9),
    "union": lambda: rf.Box([-1, -1], [-1e-4, 1]) | rf.Box([1e-4, -1], [1, 1]),
    "curved": lambda: rf.Ball([0, 0], 1) - rf.Ellipsoid([0, 0], [1e-4, 3]),
    "sdf": lambda: rf.SDF(
        lambda x: jnp.maximum(box_distance(x, [1, 1]), -box_distance(x, [1e-3, 2])), 2
    ),
}


@pytest.mark.parametrize("name", SEALED)
def test_a_sealed_wall_holds(key, name):
    # These steps land exactly on the walls, and pass exactly through the corners.
    paths = rf.simulate(key, BROWNIAN, SEALED[name](), START, step_size=1 / 64, num_paths=256)
    assert -0.2 < paths.final[:, 0].max() < 0


def test_a_thin_wall_reflects_like_a_thick_one(key):
    sde = rf.ReflectedSDE([0.5, 0], [[1, 0], [0.6, 0.8]], "conormal")
    run = lambda d: rf.simulate(key, sde, d, START, step_size=0.004, increments="normal")
    thin, thick = run(walled(0.01)), run(rf.Box([-1, -1], [-0.01, 1]))
    # With the same noise, paths differ only where two oblique mirrors change places in a corner.
    assert_estimates(mean_of(thin.final - thick.final), 0, sharper_than=0.002)
    assert_estimates(mean_of(thin.local_time - thick.local_time), 0, sharper_than=0.005)


def test_the_flow_round_a_slit_is_that_of_finite_elements(key):
    slit = SQUARE - rf.Box([-0.01, -0.8], [0.01, 2])
    right = lambda x: x[0] > 0
    found = rf.solve_parabolic(key, BROWNIAN, slit, [-0.5, 0.8], terminal=right, num_paths=2**14)
    assert_estimates(found, 0.019, bias=0.001, sharper_than=0.0012)


def test_both_faces_of_a_slit_are_sampled_and_move(key):
    slit = lambda w: SQUARE - rf.Box([-w, 0], [w, 2])
    centroid = lambda w: rf.expectation(key, lambda x: x[1], None, slit(w), num_draws=500)
    assert_estimates(rf.gradient(centroid, 0.005), -0.2513, sharper_than=0.01)
    surface = rf.sample_boundary(key, None, slit(0.005), 4000)
    x, y = np.asarray(surface.contacts).T
    on_slit = (np.abs(x) < 0.0051) & (y > -0.5) & (y < 1 - 1e-5)
    error = (0.2 * 0.8 / float(surface.ess)) ** 0.5
    assert float(surface.weights @ on_slit) == pytest.approx(2.01 / 10, abs=4 * error)


def test_a_path_is_differentiated_by_the_wall_that_it_cannot_pass():
    def end(w):
        x, noise = jnp.array([-0.05, 0.0]), jnp.ones(2)
        return rf.kernels.mirror.step(BROWNIAN, walled(w), 0, x, noise, 0.04)[0][0]

    assert jax.jit(jax.value_and_grad(end))(0.01) == pytest.approx((-0.17, -2))


def test_a_level_set_shortens_its_step_or_warns(key):
    def ridged(width):
        return rf.LevelSet(
            lambda x: jnp.maximum(x @ x - 1, jnp.exp(-((x[0] / width) ** 2)) - 0.5), 2
        )

    paths = rf.simulate(key, BROWNIAN, ridged(jnp.array(0.02)), START, t1=0.5, num_paths=256)
    assert paths.final[:, 0].max() < 0
    with pytest.raises(rf.SamplingWarning, match=r"thinner than a step.*step_size of 0.0001"):
        rf.simulate(key, BROWNIAN, ridged(jnp.array(0.02)), START, step_size=0.01, num_paths=256)


def test_a_grid_resolves_a_thin_wall_or_warns():
    split, data = rf.Box(-1, 1) - rf.Box(-0.01, 0.01), lambda x: x[0] > 0
    solution = rf.solve_on_grid(BROWNIAN, split, terminal=data, step_size=0.01)
    np.testing.assert_allclose(solution(np.array([-0.5, 0.5])), [0, 1], atol=1e-4)
    with pytest.raises(rf.SamplingWarning, match="leak through it; pass a spacing of"):
        rf.solve_on_grid(BROWNIAN, split, terminal=data, step_size=0.01, spacing=0.05)
