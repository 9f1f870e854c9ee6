import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxreflect as rf
from bench.problems import gaussian
from tests.domains.shapes import SHAPES
from tests.helpers import BROWNIAN, UNIT_DISC, assert_estimates, fitted_order, mean_of

HALF_LINE = rf.Box(0, np.inf)


def test_brownian_motion_on_a_half_line(key):
    paths = rf.simulate(key, BROWNIAN, HALF_LINE, 0, step_size=1e-3, num_paths=400_000)
    # On its lattice, the walk's bias is -h√(2/π)/4.
    for values in (paths.final[:, 0], paths.local_time):
        assert_estimates(mean_of(values), (2 / np.pi) ** 0.5, bias=2e-4, sharper_than=0.0012)


def mean_square(paths):
    return np.sum(np.asarray(paths.final, float) ** 2, axis=1).mean()


def test_the_mirror_walk_has_weak_order_1(key):
    # With no drift the walk keeps to a lattice, whose errors are erratic, so give it one.
    sde, disc, steps = rf.langevin(gaussian), rf.Ball([0, 0], 2), [0.16, 0.08, 0.04, 0.02]
    runs = (
        rf.simulate(key, sde, disc, [0.3, 0], t1=4, step_size=h, num_paths=10**6) for h in steps
    )
    assert 0.8 < fitted_order(steps, [mean_square(p) - (2 - 4 / np.expm1(2)) for p in runs]) < 1.2


def test_the_second_order_walk_has_weak_order_2(key):
    steps, sizes = [0.2, 0.14, 0.1], {"t1": 0.4, "num_paths": 10**6, "order": 2}
    runs = (rf.simulate(key, BROWNIAN, UNIT_DISC, [0.6, 0], step_size=h, **sizes) for h in steps)
    errors = [mean_square(paths) - 0.497982 for paths in runs]
    # An independent implementation erred by -0.0052 at the last step.
    assert fitted_order(steps, errors) > 1.8 and 0.5 < errors[-1] / -0.0052 < 2


def test_second_order_holds_with_noise_that_does_not_commute(key):
    # dX = (1 + t) A X dt + Σ B_r X dW_r, far from any wall: its second moment solves an ODE.
    a = np.array([[-0.5, 0.6], [-0.3, -0.2]])
    b = np.array([[[0, 0.8], [0, 0]], [[0.3, 0], [0.7, 0]]])
    sde = rf.ReflectedSDE(lambda t, x: (1 + t) * a @ x, lambda t, x: (b @ x).T)
    moment, eye = np.ones(4), np.eye(2)
    for t in (np.arange(1000) + 0.5) / 1000:
        rate = (1 + t) * (np.kron(a, eye) + np.kron(eye, a)) + sum(np.kron(m, m) for m in b)
        moment = linalg.expm(rate / 1000) @ moment
    steps, errors = [1, 0.5, 0.25], []
    for h in steps:
        x = rf.simulate(
            key, sde, rf.Ball([0, 0], 1e4), [1, 1], step_size=h, num_paths=2 * 10**6, order=2
        ).final
        errors.append(np.mean(np.asarray(x[:, 0], float) ** 2) - moment[0])
    assert fitted_order(steps, errors) > 1.8


def test_second_order_holds_with_multiplicative_noise_at_a_wall(key):
    # The logarithm of X is a Brownian motion reflected at 0, so E cos(2 log X) = exp(-2).
    sde, steps = rf.ReflectedSDE(lambda t, x: x / 2, lambda t, x: x), [0.5, 0.25, 0.125]
    sizes = {"num_paths": 3 * 10**6, "order": 2}
    runs = (rf.simulate(key, sde, rf.Box(1, np.inf), 1, step_size=h, **sizes) for h in steps)
    errors = [np.cos(2 * np.log(p.final)).mean(dtype=float) - np.exp(-2) for p in runs]
    assert fitted_order(steps, errors) > 1.8


@pytest.mark.parametrize("order", [1, 2])
def test_paths_are_saved_at_the_times_asked_for(key, order):
    times = np.array([1, 1.137, 1.137, 1.9])
    sde = rf.ReflectedSDE(lambda t, x: 2 * t + 0 * x, 1e-9)
    paths = rf.simulate(key, sde, HALF_LINE, [[1], [2]], 1, 2, 0.01, order=order, save_at=times)
    bias = 0.01 if order == 1 else 1e-4  # Euler's error here is h times the time gone
    np.testing.assert_allclose(paths.saved[1, :, 0], 1 + times**2, atol=bias)
    np.testing.assert_allclose(paths.final[:, 0], [4, 5], atol=1.01 * bias)


@pytest.mark.parametrize(
    "name", ["ellipsoid", "polygon", "level set", "box less box", "cylinder", "sdf"]
)
def test_brownian_motion_spreads_uniformly(key, name):
    build, inside = SHAPES[name]
    domain = build()
    cloud = np.random.default_rng(0).uniform(-2, 2, (4 * 10**6, domain.dim))
    truth = (cloud[inside(cloud)] ** 2).mean(axis=0)
    x = rf.simulate(
        key,
        BROWNIAN,
        domain,
        domain.interior_point(),
        t1=5,
        step_size=0.004,
        num_paths=8192,
        increments="uniform",
    ).final
    assert domain.contains(x).all()
    assert_estimates(mean_of(x**2), truth, bias=0.01 * truth, sharper_than=0.014)


def test_a_walk_keeps_to_a_simplex_cut_by_a_ball(key):
    domain = rf.Simplex(3) & rf.Ball([1, 0, 0], 0.9)
    cloud = np.random.default_rng(0).dirichlet([1, 1, 1], 10**6)
    truth = cloud[np.linalg.norm(cloud - [1, 0, 0], axis=1) <= 0.9].mean(axis=0)
    x = rf.simulate(key, BROWNIAN, domain, [0.6, 0.2, 0.2], step_size=1e-3, num_paths=8192).final
    np.testing.assert_allclose(x.sum(axis=1), 1, atol=1e-6)
    assert_estimates(mean_of(x), truth, bias=0.001, sharper_than=0.002)


def test_a_preconditioned_walk_keeps_the_correlation(key):
    sde = rf.langevin(None, np.linalg.cholesky([[1, 0.9], [0.9, 1]]))
    x = rf.simulate(
        key, sde, rf.Box([-1, -1], 1), [0, 0], t1=20, step_size=0.01, num_paths=8192
    ).final
    # Folded along the plain normal, this mean is above 0.1.
    assert_estimates(mean_of(x[:, 0] * x[:, 1]), 0, bias=0.003, sharper_than=0.004)


def test_normal_increments_give_the_exact_law_on_a_half_line(key):
    x = rf.simulate(
        key, BROWNIAN, HALF_LINE, 0, step_size=0.25, num_paths=20_000, increments="normal"
    ).final
    assert stats.kstest(x[:, 0], stats.halfnorm.cdf).pvalue > 1e-3


@pytest.mark.parametrize("domain", [UNIT_DISC, rf.L1Ball([0, 0], 1)])
def test_nan_in_mid_run_is_counted_and_reported(key, domain):
    sde = rf.ReflectedSDE(lambda t, x: jnp.sqrt(0.5 - x), 1)
    with pytest.warns(rf.SamplingWarning, match="came out NaN"):
        paths = rf.simulate(key, sde, domain, [0, 0], step_size=0.01)
    assert domain.contains(paths.final).all() and np.isfinite(paths.local_time).all()
    np.testing.assert_array_equal(paths.nonfinite[paths.final.max(axis=1) <= 0.5], 0)
    assert paths.nonfinite.sum() > 0


def test_failed_reflections_are_counted_and_reported(key):
    sliver = rf.Polytope([[1, -1], [-1, 1]], [1e-4, 1e-4], lower=-1, upper=1)
    with pytest.warns(rf.SamplingWarning, match="could not be reflected"):
        paths = rf.simulate(key, BROWNIAN, sliver, [0, 0], step_size=0.01)
    assert paths.failed.min() > 0 and sliver.contains(paths.final).all()


def test_float64_is_used_when_enabled(key):
    with jax.enable_x64(True):
        paths = rf.simulate(key, BROWNIAN, rf.Ball([1e9, 0], 1), [1e9, 0], t1=2, step_size=0.01)
        radii = np.linalg.norm(np.asarray(paths.final) - [1e9, 0], axis=1)
    assert paths.final.dtype == np.float64 and radii.max() <= 1
    assert_estimates(mean_of(radii**2), 0.5, bias=0.01, sharper_than=0.01)


def test_under_jit_a_start_outside_gives_nan(key):
    run = jax.jit(lambda x0: rf.simulate(key, BROWNIAN, UNIT_DISC, x0, num_paths=4).final)
    assert np.isnan(run(jnp.array([2.0, 0]))).all() and np.isfinite(run(jnp.array([1.0, 0]))).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x0": [1.31, 0]}, rf.DomainError, r"x0 lies 0\.31 outside.*interior_point"),
        ({"x0": [[0, 0], [0, 2]]}, rf.DomainError, r"x0\[1\] lies 1 outside"),
        ({"x0": [0, np.nan]}, rf.DomainError, "x0 contains NaN"),
        ({"x0": [0, 0, 0]}, rf.DomainError, r"x0 has shape \(3,\)"),
        ({"x0": np.zeros((3, 2)), "num_paths": 4}, ValueError, "x0 has 3 points"),
        ({"step_size": 0}, ValueError, "step_size is 0; pass a positive"),
        ({"step_size": np.nan}, ValueError, "step_size contains NaN"),
        ({"step_size": 1e-20}, ValueError, "raise step_size"),
        ({"t1": 0}, ValueError, "t1 is 0"),
        ({"num_paths": 2.5}, ValueError, "num_paths is 2.5"),
        ({"num_paths": 10**9, "save_at": np.linspace(0, 1, 999)}, ValueError, "GB"),
        ({"order": 3}, ValueError, "order is 3"),
        ({"save_at": [0.5, 0.2]}, ValueError, "rising times"),
        ({"key": 0}, TypeError, r"jax\.random\.key"),
        ({"sde": gaussian}, TypeError, "rf.langevin"),
        ({"domain": [0, 1]}, TypeError, "pass a domain"),
        ({"domain": UNIT_DISC - rf.Ball([0, 0], 2)}, rf.EmptyDomainError, "no point"),
        ({"sde": rf.ReflectedSDE([1, 2, 3], 1)}, ValueError, r"drift has shape \(3,\)"),
        ({"sde": rf.ReflectedSDE(lambda x: x, 1)}, TypeError, r"called with \(t, x\)"),
        ({"sde": rf.ReflectedSDE(lambda t, x: 1 / x, 1)}, ValueError, "drift is not finite at x0"),
        ({"sde": rf.langevin(lambda x: jnp.log(x[0] - 1))}, ValueError, "logdensity.* not finite"),
        ({"sde": rf.ReflectedSDE(0, 1, lambda z: z)}, ValueError, "direction points outward"),
        (
            {"sde": rf.ReflectedSDE(0, 1, lambda z: z[::-1] * np.array([1, -1]))},
            ValueError,
            "is tangent",
        ),
    ],
)
def test_bad_input_is_explained(key, change, error, message):
    with pytest.raises(error, match=message):
        rf.simulate(**{"key": key, "sde": BROWNIAN, "domain": UNIT_DISC, "x0": [0, 0]} | change)
