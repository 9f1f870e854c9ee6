"""A user's own loop over `rf.mirror_walk` gives the diffusion's known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxreflect as rf
from tests.helpers import BROWNIAN, UNIT_DISC, assert_estimates, mean_of

PATHS = 20_000
UNIT = rf.Box([0], [1])
FELLER = rf.ReflectedSDE(lambda t, x: 0.5 * (0.04 - x), lambda t, x: 0.5 * jnp.sqrt(x))


def run(key, walk, x0, num_steps, paths=PATHS, **options):
    step = lambda key, state: walk.step(key, state, **options)
    return rf.scan(key, step, walk.init(np.tile(x0, (paths, 1))), num_steps)[0]


def assert_same_mean(ours, theirs, sharper_than):
    a, b = mean_of(ours), mean_of(theirs)
    difference = rf.Estimate(a.value - b.value, np.hypot(a.stderr, b.stderr))
    assert_estimates(difference, 0, sharper_than=sharper_than)


def test_noise_that_dies_at_the_wall_keeps_its_mean(key):
    line = rf.Box([0], [np.inf])
    final = run(key, rf.mirror_walk(FELLER, line, 0.01, t0=0), [0.04], 300)
    assert_estimates(mean_of(final.position), 0.04, sharper_than=1e-3)

    def released(key, x):
        noise = jax.random.rademacher(key, (1,), float)
        return rf.kernels.mirror.step(FELLER, line, 0.0, x, noise, 0.01)

    final, _ = rf.scan(key, released, np.full((PATHS, 1), 0.04), 300)
    assert_estimates(mean_of(final), 0.04, sharper_than=1e-3)


@pytest.mark.parametrize(
    ("sde", "domain", "x0", "options"),
    [
        (rf.langevin(lambda x: -x[0]), UNIT_DISC - rf.Ball([0, 0], 0.4), [0.7, 0], {}),
        (rf.ReflectedSDE(-1, 1, [[1, -0.5], [0.3, 1]]), rf.Box([0, 0], np.inf), [0.1, 0.1], {}),
        (BROWNIAN, rf.Polygon([[0, 0], [2, 0], [1, 0.5], [1, 2]]), [0.6, 0.4], {}),
        (BROWNIAN, rf.Simplex(3), [0.2, 0.3, 0.5], {"increments": "normal"}),
        (rf.conduction(lambda x: jnp.where(x[0] < 0.5, 1, 0.1)), UNIT, [0.45], {}),
        (BROWNIAN, UNIT_DISC, [0.5, 0], {"absorbing": lambda z: z[0] > 0}),
        (rf.ReflectedSDE(lambda t, x: 9 * t - x, 1), UNIT_DISC, [0.5, 0], {"order": 2}),
    ],
    ids=["annulus", "queues", "polygon", "simplex", "interface", "patch", "order 2"],
)
def test_a_loop_gives_the_answer_of_simulate(key, sde, domain, x0, options):
    paths = rf.simulate(key, sde, domain, x0, 0, 0.3, 0.002, PATHS, **options)
    walk = rf.mirror_walk(sde, domain, 0.002, **options)
    final = run(key, walk, x0, 20_000 if "order" in options else 160, PATHS // 4, until=0.3)
    np.testing.assert_array_equal(final.time, np.float32(0.3))
    assert domain.contains(final.position)[np.isinf(final.exit_time)].all()
    assert_same_mean(final.displacement, paths.displacement, 0.01)
    assert_same_mean(final.local_time, paths.local_time, 0.02)
    if "absorbing" in options:
        assert_same_mean(final.exit_time.clip(max=0.3), paths.exit_time.clip(max=0.3), 0.002)


def test_the_contacts_give_integrals_over_the_surface(key):
    """For the density eˣ in the disc, 1 and x have the surface integrals I₀(1) / I₁(1) and 1."""
    walk = rf.mirror_walk(rf.langevin(lambda x: x[0]), UNIT_DISC, 1e-3)

    def step(key, carry):
        state, info = walk.step(key, carry[0])
        weights = info.contacts.surface_weight * (state.time > 2)
        return (
            state,
            carry[1] + jnp.array([weights.sum(), weights @ info.contacts.point[:, 0]]),
        ), info

    (_, sums), _ = rf.scan(key, step, (walk.init(np.zeros((2000, 2))), np.zeros((2000, 2))), 6000)
    truth = [special.i0(1) / special.i1(1), 1]
    assert_estimates(mean_of(sums / 4), truth, bias=0.01, sharper_than=0.02)


def test_contacts_in_a_corner_are_listed_and_add_up(key):
    box = rf.Box([0, 0, 0], 1)
    walk = rf.mirror_walk(rf.ReflectedSDE([-10, -20, -30], 0), box, 0.01, max_contacts=2)
    state, info = walk.step(key, walk.init([0, 0, 0]))
    np.testing.assert_allclose(state.position, [0.1, 0.2, 0.3], atol=1e-6)
    assert info.contacts.number == 3
    np.testing.assert_allclose([info.local_time, info.contacts.local_time.sum()], 1.2, rtol=1e-5)
    np.testing.assert_array_equal(info.contacts.normal.sum(axis=1), 1)


def test_a_periodic_displacement_and_a_long_clock_lose_nothing(key):
    walk = rf.mirror_walk(rf.ReflectedSDE(3, 0), rf.Box([0], [1], periodic=True), 1e-3)
    final = run(key, walk, [7.25], 10**6, paths=1)
    np.testing.assert_allclose(final.time, 1000, rtol=2e-7)  # A plain sum ends at 991.
    np.testing.assert_allclose(final.displacement, 3000, rtol=2e-5)


def test_each_path_may_have_its_own_times(key):
    walk, ends = rf.mirror_walk(rf.ReflectedSDE(1, 0), rf.Box([0], [9]), 0.3), np.r_[0.5, 2, 2.95]
    step = lambda key, carry: ((walk.step(key, *carry)[0], carry[1]), None)
    (final, _), _ = rf.scan(key, step, (walk.init(np.zeros((3, 1)), [1, 1, 0]), ends), 12)
    np.testing.assert_allclose(final.position[:, 0], [0, 1, 2.95], atol=1e-6)
    np.testing.assert_allclose(final.time, [1, 2, 2.95])


@pytest.mark.versions
def test_a_walk_is_built_and_differentiated_under_jit(key):
    def mean(wall):
        walk = rf.mirror_walk(BROWNIAN, rf.Box([wall], [np.inf]), 0.01, increments="normal")

        def path(key):
            keys = jax.random.split(key, 100)
            return jax.lax.scan(lambda s, k: walk.step(k, s), walk.init([1.0]), keys)[0].position

        return jax.vmap(path)(jax.random.split(key, PATHS)).mean()

    # The mean is w + E|1 - w + W|, and each path's derivative is 0 or 2.
    truth = 2 * stats.norm.cdf(-1)
    assert jax.jit(jax.grad(mean))(0.0) == pytest.approx(truth, abs=4 * 0.73 / PATHS**0.5)


def test_faults_are_in_the_info_and_mistakes_are_named(key):
    walk = rf.mirror_walk(rf.ReflectedSDE(lambda t, x: jnp.sqrt(1 - t) * x, 1), UNIT, 0.001)
    state, info = walk.step(key, walk.init([0.5], t0=2))
    assert info.nonfinite and state.position == 0.5
    with pytest.raises(rf.DomainError, match="x0 lies 1 outside"):
        walk.init([2])
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        walk.step(key, walk.init([[0.5], [0.6]]))
    with pytest.warns(rf.SamplingWarning, match="spans over half the domain"):
        rf.mirror_walk(BROWNIAN, UNIT, 1.0)
