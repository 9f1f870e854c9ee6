"""Map coordinates and timestamps give the answer of the same problem at the origin."""

import jax
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import ROOT, assert_estimates, chain_mean, mean_of

pytestmark = pytest.mark.versions

CORNER, START = np.array([5e5, 4.6e6]), 1_700_000_070
FIELD, CENTRE = rf.Box(CORNER, CORNER + np.array([400, 300])), CORNER + np.array([200, 150])
WINDOW = rf.Box([START, 0], [START + 300, 1])
MEAN_OFFSET = 100 - 300 / np.expm1(3)
SIZES = {"num_chains": 64, "num_draws": 300}


def decay(x):
    return -(x[0] - START) / 100


def narrow(x):
    return -0.5 * ((x[0] - START) / 3) ** 2 - x[1]


def test_paths_in_map_coordinates(key):
    sde = rf.ReflectedSDE([0.02, 0.02], 0.02**0.5)
    moves = rf.simulate(key, sde, FIELD, CENTRE, t1=600, num_paths=8192).final - CENTRE
    assert_estimates(mean_of(moves), 12, sharper_than=0.05)
    assert_estimates(mean_of((moves - 12) ** 2), 12, sharper_than=0.25)
    with pytest.warns(rf.SamplingWarning, match="rounding takes.*jax_enable_x64"):
        jax.eval_shape(lambda key: rf.simulate(key, sde, FIELD, CENTRE, t1=600), key)
    assert not jax.config.jax_enable_x64


def test_an_average_in_map_coordinates_resumes(key, tmp_path):
    def average():
        square, sde = lambda x: (x - CENTRE) ** 2, rf.ReflectedSDE(0, 0.1)
        sizes = {"t1": 100, "step_size": 1, "checkpoint": tmp_path / "run"}
        return rf.ensemble_average(key, sde, FIELD, CENTRE, square, **sizes).interior

    first = average()
    assert_estimates(first, 1, sharper_than=0.02)
    np.testing.assert_array_equal(average().value, first.value)


def test_a_clock_that_starts_at_a_timestamp(key):
    sde = rf.ReflectedSDE(lambda t, x: (t - START) + 0 * x, 1)
    sizes = {"t0": START, "t1": START + 2, "step_size": 0.01, "num_paths": 4096}
    final = rf.simulate(key, sde, rf.Box(-50, 50), [0], **sizes).final
    assert_estimates(mean_of(final), 2, bias=0.01, sharper_than=0.03)


def test_timestamps_as_bounds(key):
    offsets = rf.sample(key, decay, WINDOW, **SIZES).draws[..., 0] - START
    assert offsets.dtype == np.float64 and offsets.min() >= 0 and offsets.max() <= 300
    assert_estimates(chain_mean(offsets), MEAN_OFFSET, sharper_than=0.9)
    chunk = next(rf.sample_chunks(key, decay, WINDOW, chunk_size=300, num_chains=64))
    np.testing.assert_array_equal(chunk.draws[..., 0] - START, offsets)


def test_a_narrow_mass_that_only_warm_up_finds_is_kept_and_extended(key, tmp_path):
    call = lambda **options: rf.sample(key, narrow, rf.Box([0, 0], np.inf), **SIZES, **options)
    first = call(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(call(checkpoint=tmp_path / "run").draws, first.draws)
    first.save(tmp_path / "draws")
    offsets = call(extend=rf.load(tmp_path / "draws")).draws[..., 0] - START
    assert_estimates(chain_mean(offsets**2), 9, sharper_than=0.15)


def test_a_small_distant_ball(key):
    out = rf.sample(key, None, rf.Ball([1e7, 0], 0.1), **SIZES)
    assert_estimates(chain_mean((out.draws - [1e7, 0]) ** 2), 0.0025, sharper_than=5e-5)


def test_another_problem_s_warm_up_is_not_lost(key, tmp_path):
    contents = (ROOT / "tests" / "fixtures" / "warm-up-v2.npz").read_bytes()
    (tmp_path / "run").write_bytes(contents)
    with pytest.raises(rf.StorageError, match="different problem"):
        rf.sample(key, decay, WINDOW, checkpoint=tmp_path / "run", **SIZES)
    assert (tmp_path / "run").read_bytes() == contents
