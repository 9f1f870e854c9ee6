import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxreflect as rf
from bench.problems import experiment_2, experiment_3, gaussian
from tests.helpers import BROWNIAN, UNIT_DISC, assert_estimates

TILTED = lambda x: 2 * x[0]
VON_MISES = special.i1(2) / special.i0(2)
KAPPA = 2 / VON_MISES


@pytest.mark.parametrize("average", [rf.time_average, rf.ensemble_average])
def test_every_limit_of_a_tilted_disc(key, average):
    # σ = 2, so α = 2, and local time runs twice as fast as the surface weights.
    observables = (lambda x: {"mean": x, "square": (x @ x,)}), lambda z: z[0]
    chains = 4096 if average is rf.time_average else 32768
    avg = average(key, rf.langevin(TILTED, 2), UNIT_DISC, [0, 0], *observables, 4, 1, 1e-3, chains)
    mean = rf.Estimate(avg.interior.value["mean"], avg.interior.stderr["mean"])
    assert_estimates(mean, [special.iv(2, 2) / special.i1(2), 0], bias=0.002, sharper_than=0.003)
    assert avg.interior.value["square"][0].shape == ()
    for estimate, truth in (
        (avg.boundary, VON_MISES), (avg.local_time_mean, VON_MISES), (avg.kappa, KAPPA),
        (avg.boundary_integral, 2), (avg.local_time_rate, 2 * KAPPA), (avg.local_time_integral, 4),
    ):  # fmt: skip
        assert_estimates(estimate, truth, bias=0.005 * truth, sharper_than=0.005 * truth)


def test_conormal_weights_give_surface_measure_and_local_time_does_not(key):
    sde = rf.langevin(None, [1, 3])
    avg = rf.time_average(key, sde, UNIT_DISC, [0, 0], None, lambda z: z[0] ** 2, 20, 1, 5e-4)
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    push = np.hypot(np.cos(angles), 9 * np.sin(angles))  # the length of aν
    assert_estimates(avg.kappa, 2, bias=0.015, sharper_than=0.008)
    assert_estimates(avg.boundary, 0.5, bias=0.004, sharper_than=0.002)
    assert_estimates(
        avg.local_time_mean,
        np.average(np.cos(angles) ** 2, weights=push),
        bias=0.004,
        sharper_than=0.002,
    )


def test_both_faces_of_a_corner_count(key):
    on_face = lambda z: (z == 0) | (z == np.array([1, 2, 3]))
    avg = rf.time_average(
        key,
        BROWNIAN,
        rf.Box(0, [1, 2, 3]),
        [0.5] * 3,
        None,
        on_face,
        100,
        10,
        0.04,
        increments="normal",
    )
    assert_estimates(avg.boundary, np.array([6, 3, 2]) / 11, sharper_than=0.002)
    assert_estimates(avg.kappa, 22 / 6, sharper_than=0.01)


def test_experiment_2_with_one_long_chain(key):
    estimate = experiment_2(key, t1=1e5, burn_in=0, step_size=0.2, num_chains=1)
    assert_estimates(estimate, 1.499, bias=0.002, sharper_than=0.005)


@pytest.mark.parametrize(("direction", "limit"), [(None, 1.3404), ("conormal", 1.3739)])
def test_experiment_2_tends_to_a_limit_that_depends_on_the_direction(key, direction, limit):
    estimate = experiment_2(key, direction=direction, tolerance=0.012)
    assert abs(estimate.value - limit) < 0.012 and 2 * estimate.stderr + estimate.bias < 0.013


@pytest.mark.filterwarnings("ignore:.* could not be reflected")  # the drift is singular
def test_experiment_3_has_both_forms_of_the_ratio(key):
    avg = experiment_3(key, rf.ensemble_average, t1=35, burn_in=5, step_size=0.1, num_chains=40_000)
    assert_estimates(avg.boundary_mean_of_ratios, 0.567, bias=0.001, sharper_than=0.001)
    assert_estimates(avg.kappa, 3.118, bias=0.007, sharper_than=0.003)
    assert avg.boundary.value != avg.boundary_mean_of_ratios.value


def test_one_float32_chain_of_ten_million_steps_loses_no_accuracy(key):
    avg = rf.time_average(
        key,
        BROWNIAN,
        rf.Box(0, 1),
        0.5,
        lambda x: 1000 + x[0],
        t1=1e5,
        step_size=0.01,
        num_chains=1,
    )
    assert_estimates(avg.interior, 1000.5, bias=2e-4, sharper_than=0.001)


@pytest.mark.parametrize(("chains", "t1"), [(1, 600), (200, 5)])
def test_intervals_cover_the_same_step_mean(chains, t1):
    def run(seed, chains, t1):
        sizes = {"t1": t1, "burn_in": 2, "step_size": 0.02, "num_chains": chains}
        avg = rf.time_average(
            jax.random.key(seed), rf.langevin(TILTED), UNIT_DISC, [0, 0], gaussian, TILTED, **sizes
        )
        return avg.interior, avg.boundary, avg.kappa

    truth = np.array([e.value for e in run(1000, 4096, 600)])
    intervals = np.array([[e.interval() for e in run(seed, chains, t1)] for seed in range(600)])
    coverage = ((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])).mean(axis=0)
    assert ((coverage >= 0.91) & (coverage <= 0.99)).all(), coverage


def test_default_sizes_and_jit_give_the_limit(key):
    run = lambda key: rf.time_average(
        key, rf.langevin(TILTED), UNIT_DISC, [0, 0], None, lambda z: z[0]
    )
    for avg in (run(key), jax.jit(run)(key)):
        assert_estimates(avg.boundary, VON_MISES, bias=0.004, sharper_than=0.003)


def test_an_average_on_a_simplex(key):
    sde = rf.langevin(lambda x: 3 * x[0])
    avg = rf.time_average(
        key, sde, rf.Simplex(3), [0.2, 0.3, 0.5], lambda x: x[0], t1=5, step_size=5e-4
    )
    x = np.linspace(0, 1, 100_001)
    assert_estimates(
        avg.interior, np.average(x, weights=(1 - x) * np.exp(3 * x)), bias=0.001, sharper_than=0.002
    )


def test_a_run_that_never_touches_the_surface_says_so(key):
    with pytest.warns(rf.SamplingWarning, match="no path touched the surface"):
        avg = rf.time_average(key, BROWNIAN, rf.Ball([0, 0], 100), [0, 0], None, TILTED, t1=1)
    assert np.isnan([avg.kappa.value, avg.boundary.value, avg.boundary_integral.value]).all()


@pytest.mark.parametrize(
    ("chains", "message"), [(1, "blocks of time are correlated"), (256, "first half")]
)
def test_a_run_that_is_too_short_warns(key, chains, message):
    with pytest.warns(rf.SamplingWarning, match=message):
        rf.time_average(
            key, BROWNIAN, rf.Ball([0, 0], 100), [0, 0], gaussian, t1=1, num_chains=chains
        )


def test_a_nan_observable_warns(key):
    with pytest.warns(rf.SamplingWarning, match="interior returned NaN"):
        rf.time_average(key, BROWNIAN, UNIT_DISC, [0, 0], lambda x: jnp.log(x[0]), t1=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t1": 1, "burn_in": 2}, "burn_in is 2"),
        ({"tolerance": 0.1, "step_size": 0.1}, "tolerance chooses step_size"),
        ({"tolerance": -1}, "tolerance is -1"),
        ({"budget": 1e6}, "pass tolerance too"),
    ],
)
def test_bad_sizes_are_explained(key, options, message):
    with pytest.raises(ValueError, match=message):
        rf.time_average(key, BROWNIAN, UNIT_DISC, [0, 0], gaussian, **options)
