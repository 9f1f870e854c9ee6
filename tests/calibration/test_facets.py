"""Gradients at edges and at jumps: right, or refused. `bench.differences` has many more cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import j1

import jaxreflect as rf
from bench.differences import compare, heat, problem
from jaxreflect.domains.edges import has_reentrant_edge, is_convex_near, slight_turning
from jaxreflect.tracing.gradients import refuse_gradient_if
from tests.helpers import BROWNIAN, assert_estimates

SQUARE = rf.Box(-1, [1, 1])
ELL = np.array([[-1, -1], [1, -1], [1, 0.3], [0.3, 0.3], [0.3, 1], [-1, 1]])


def regular(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    return np.c_[np.cos(angles), np.sin(angles)]


def test_insulated_heat_in_a_polygon_by_the_point_and_by_the_vertices(key):
    def solve(p):
        domain, sde = rf.Polygon(p[1] * regular(24)), rf.ReflectedSDE(0, 2**0.5)
        options = {"initial": lambda x: x[0], "step_size": 1 / 256, "num_paths": 2**14}
        return rf.solve_parabolic(key, sde, domain, jnp.array([p[0], 0]), 0.5, **options)

    # The modes J₁(kr) cos θ of the disc of the same area. A mirror in one face gives 0.33 for 0.24.
    def disc(p, roots=(1.84118, 5.33144, 8.53632)):
        k, radius = np.array(roots), p[1] * (12 * np.sin(np.pi / 12) / np.pi) ** 0.5
        modes = j1(k * p[0] / radius) * np.exp(-0.5 * (k / radius) ** 2)
        return radius * np.sum(2 * modes / ((k**2 - 1) * j1(k)))

    at = np.array([0.3, 1.0])
    truth = [(disc(at + e) - disc(at - e)) / 2e-5 for e in 1e-5 * np.eye(2)]
    found = rf.gradient(solve, at)
    assert_estimates(found, truth, bias=0.005, sharper_than=0.012)


def test_gradients_in_a_polytope_match_central_differences():
    _, gaps = compare(problem("polytope", heat, step_size=0.008))
    assert_estimates(gaps, 0, bias=0.005, sharper_than=0.015)


@pytest.mark.parametrize(
    ("domain", "reentrant"),
    [
        (SQUARE | rf.Box([0.5, -1], [3, 1]), False),
        (SQUARE | rf.Box([0.5, -0.8], [3, 1]), True),
        (rf.Ball([0, 0], 1) | rf.Ball([0.4, 0], 1), True),
        (rf.Ball([0, 0], 1) | rf.Ball([2.4, 0], 1), False),
        (SQUARE - rf.Ball([1, 0.2], 0.5), False),
    ],
)
def test_edges_that_point_inward_are_found(domain, reentrant):
    assert has_reentrant_edge(domain.geometry()) == reentrant


@pytest.mark.versions
def test_a_reentrant_corner_is_refused_if_the_paths_move(key):
    def solve(x, source=1.0):
        options = {"initial": lambda y: y[0], "source": source, "step_size": 0.01, "num_paths": 64}
        return rf.solve_parabolic(key, BROWNIAN, rf.Polygon(ELL), x, 0.5, **options).value

    x = np.float32([-0.7, -0.7])
    for transform in (jax.grad, lambda f: jax.jit(jax.grad(f)), lambda f: jax.grad(jax.jit(f))):
        with pytest.raises(rf.GradientError, match=r"points inward.*central difference"):
            transform(solve)(x)
    jax.eval_shape(jax.grad(lambda source: solve(x, source)), 1.0)
    near, far = (is_convex_near(rf.Polygon(ELL).geometry(), x[None], reach) for reach in (1, 2))
    assert near and not far


def test_turns_that_rounding_hides_are_counted():
    fine, coarse = (rf.Polygon(regular(sides)).geometry() for sides in (600, 200))
    assert slight_turning(fine, 0.02) == pytest.approx(2 * np.pi, rel=0.01)
    assert slight_turning(coarse, 0.02) == 0


@pytest.mark.versions
def test_a_hidden_fault_makes_the_gradient_nan():
    guarded = lambda x, limit: refuse_gradient_if(x, "too large", lambda a: a > 1, limit) ** 2
    slope = jax.jit(jax.grad(guarded))
    assert slope(3.0, 0.0) == 6 and np.isnan(slope(3.0, 2.0)) and jax.jit(guarded)(3.0, 2.0) == 9


@pytest.mark.parametrize(
    ("data", "refused"),
    [
        (lambda x: x[0] % 0.5, True),
        (lambda x: jnp.where(x[0] > 0.3, x[0], x[0] - 0.02), True),
        (lambda x: jnp.arctan2(x[1], x[0]), True),
        (lambda x: jnp.abs(x[0] % 0.5 - 0.25) + jnp.cos(jnp.arctan2(x[1], x[0] - 2)), False),
        (lambda x: jnp.sqrt(jnp.where(x[0] > 0, x[0], 0)), False),
    ],
)
def test_data_that_may_jump_are_searched(key, data, refused):
    def solve(x):
        return rf.solve_parabolic(key, BROWNIAN, SQUARE, x, terminal=data, step_size=0.1).value

    if refused:
        with pytest.raises(rf.GradientError, match="terminal looks discontinuous"):
            jax.eval_shape(jax.grad(solve), jnp.zeros(2))
    else:
        assert jax.eval_shape(lambda x: jax.jvp(solve, (x,), (x,))[1], jnp.zeros(2)).shape == ()


def test_a_drift_that_jumps_is_refused(key):
    def spread(x):
        sde = rf.langevin(lambda x: -jnp.abs(x).sum())
        return rf.simulate(key, sde, SQUARE, x, step_size=0.01).final.std()

    with pytest.raises(rf.GradientError, match="drift looks discontinuous"):
        jax.grad(spread)(jnp.full(2, 0.2))


def test_single_steps_among_slanted_edges_are_refused(key):
    walk = rf.mirror_walk(BROWNIAN, rf.Polygon(ELL), 0.01)
    state = walk.init([0.0, 0.0])
    end = lambda x: walk.step(key, state._replace(position=x))[0].position[0]
    with pytest.raises(rf.GradientError, match=r"use rf\.simulate"):
        jax.eval_shape(jax.grad(end), jnp.zeros(2))
