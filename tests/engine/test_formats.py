"""The files of every format version open whole, and their runs go on."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from bench.problems import gaussian
from jaxreflect.engine import monitor
from jaxreflect.storage import archive
from tests.engine.test_checkpoints import FIXTURES, MEAN_SQUARE, average, sample
from tests.helpers import assert_estimates, chain_mean

pytestmark = pytest.mark.versions

SMALL = {"num_chains": 4, "num_draws": 40}
PLACES = np.linspace(-1, 1, 1000)
NAMED = {"w": rf.Simplex(3), "a": {"rate": rf.Box(0, np.inf)}}
every_version = pytest.mark.parametrize("version", range(1, archive.VERSION + 1))


def costly(x):
    return -0.5 * jnp.mean((x[0] - PLACES) ** 2 + (x[1] - PLACES) ** 2)


def named(p):
    return -0.5 * jnp.log(p["w"]).sum() - p["a"]["rate"]


def copied(name, folder):
    (folder / name).write_bytes((FIXTURES / name).read_bytes())
    return folder / name


@every_version
def test_results_open_and_extend(key, version):
    draws, averages = (rf.load(FIXTURES / f"{k}-v{version}.npz") for k in ("samples", "averages"))
    assert draws.draws.shape == (4, 40, 2) and draws.method == "reflect"
    np.testing.assert_allclose(draws.logdensity, -0.5 * (draws.draws**2).sum(-1), atol=1e-6)
    assert draws.diagnostics.divergences == 0
    longer = sample(key, extend=draws, **SMALL)
    assert longer.to_arviz().sample_stats["energy"].shape == (4, 80)
    assert averages.interior.value["square"] == pytest.approx(0.4585, abs=0.01)
    assert average(key, extend=averages).kappa.stderr < averages.kappa.stderr


@every_version
def test_a_checkpoint_keeps_its_draws(key, tmp_path, version):
    resumed = sample(key, checkpoint=copied(f"checkpoint-v{version}.npz", tmp_path), **SMALL)
    whole = rf.load(FIXTURES / f"samples-v{version}.npz")
    np.testing.assert_array_equal(resumed.draws[:, :10], whole.draws[:, :10])
    assert resumed.draws.shape == (4, 40, 2)


@every_version
def test_a_checkpoint_of_an_average_resumes(key, tmp_path, monkeypatch, version):
    # It was interrupted some 500 steps before the end, so few are left to take.
    path = copied(f"average-checkpoint-v{version}.npz", tmp_path)
    whole, taken = average(key, num_chains=32), []
    monkeypatch.setattr(monitor.Monitor, "advance", lambda self, steps, _: taken.append(steps))
    resumed = average(key, num_chains=32, checkpoint=path)
    assert 0 < sum(taken) < 32 * 600
    assert resumed.kappa.value == pytest.approx(float(whole.kappa.value), rel=1e-3)


@every_version
def test_a_checkpoint_in_warm_up_resumes(key, tmp_path, version):
    out = sample(key, costly, checkpoint=copied(f"warm-up-v{version}.npz", tmp_path))
    assert out._resume["guide/trusted"]
    assert_estimates(chain_mean((out.draws**2).sum(-1)), MEAN_SQUARE, sharper_than=0.005)


def test_a_version_1_run_through_a_bijector_goes_on(key, tmp_path):
    """Its coordinates had no anchor, and the checkpoint's draws are in those coordinates."""
    box, earlier = rf.Box([0, 1], [2, np.inf]), rf.load(FIXTURES / "box-samples-v1.npz")
    truth = [0.722790, 1.525135]
    longer = sample(key, gaussian, box, extend=earlier, num_chains=32, num_draws=400)
    assert_estimates(chain_mean(longer.draws), truth, sharper_than=0.007)
    path = copied("box-checkpoint-v1.npz", tmp_path)
    resumed = sample(key, gaussian, box, checkpoint=path, num_chains=32, num_draws=40)
    np.testing.assert_allclose(resumed.draws[:, :10], earlier.draws[:, :10], atol=1e-5)


def test_version_2_holds_nested_names_a_chart_and_a_mixture(key):
    earlier = rf.load(FIXTURES / "tempered-v2.npz")
    longer = rf.sample(key, named, NAMED, num_draws=400, extend=earlier)
    np.testing.assert_array_equal(longer.draws["a"]["rate"][:, :10], earlier.draws["a"]["rate"])
    assert longer.method == "tempered"
    assert_estimates(chain_mean(longer.draws["w"] ** 2), 0.2, sharper_than=0.005)
