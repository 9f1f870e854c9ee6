import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreflect as rf
from bench.problems import gaussian
from tests.helpers import UNIT_DISC, assert_estimates, chain_mean, mean_of

DISC_SQUARE = 2 - 1 / np.expm1(0.5)  # E‖x‖² of a Gaussian on the unit disc


def squares(out):
    return (np.asarray(out.draws, float) ** 2).sum(axis=-1)


@pytest.mark.parametrize("chains", [1, 4])
def test_few_chains_are_tuned_too(key, chains):
    out = rf.sample(key, gaussian, UNIT_DISC, num_chains=chains, num_draws=8000 // chains)
    batches = squares(out).reshape(40, -1).mean(axis=1)
    assert_estimates(mean_of(batches), DISC_SQUARE, sharper_than=0.007)
    assert 0.6 < out.diagnostics.acceptance_rate < 0.8


def test_many_short_chains_are_judged_by_nested_r_hat(key):
    out = rf.sample(key, gaussian, UNIT_DISC, num_chains=8192, num_draws=1)
    assert_estimates(chain_mean(squares(out)), DISC_SQUARE, sharper_than=0.004)
    assert out.diagnostics.nested_r_hat < 1.01
    with pytest.warns(rf.SamplingWarning, match="remember their starts"):
        cold = rf.sample(key, gaussian, UNIT_DISC, 8192, 1, num_warmup=0)
    assert cold.diagnostics.nested_r_hat > 1.1


def test_jit_and_vmap_sample_too(key):
    draw = lambda key, radius: rf.sample(key, gaussian, rf.Ball([0, 0], radius), num_draws=200)
    out = jax.jit(jax.vmap(draw))(jax.random.split(key), jnp.array([1.0, 10.0]))
    assert_estimates(chain_mean(squares(out)[0]), DISC_SQUARE, sharper_than=0.003)
    assert_estimates(chain_mean(squares(out)[1]), 2, sharper_than=0.02)


def test_a_second_call_compiles_nothing(key, compilations):
    other = jax.random.key(1)
    rf.sample(key, lambda x: -0.5 * x @ x, UNIT_DISC)
    compilations.clear()
    rf.sample(other, lambda x: -0.5 * x @ x, rf.Ball([1, 0], 2))
    assert compilations == []


def test_a_dense_metric_is_learnt_from_a_bad_start(key):
    rotation = stats.ortho_group.rvs(8, random_state=0)
    whiten = rotation / np.logspace(-3, 0, 8)[:, None]
    out = rf.sample(
        key, lambda x: gaussian(whiten @ x), rf.Ball(np.zeros(8), 30), init=np.full(8, 9)
    )
    assert_estimates(chain_mean((out.draws @ whiten.T) ** 2), 1, sharper_than=0.006)


def test_a_diagonal_metric_serves_many_dimensions(key):
    scales = np.logspace(-2, 0, 150)
    out = rf.sample(
        key,
        lambda x: gaussian(x / scales),
        rf.Box(np.zeros(150), np.inf),
        64,
        300,
        method="billiard",
    )
    assert_estimates(
        chain_mean((out.draws / scales).mean(axis=-1)), (2 / np.pi) ** 0.5, sharper_than=0.001
    )


def test_target_ess_runs_until_it_is_reached(key):
    out = rf.sample(key, gaussian, UNIT_DISC, num_draws=50, target_ess=30_000)
    assert 30_000 <= out.diagnostics.ess_bulk < 60_000


def test_named_parameters_keep_their_names(key):
    domain = {"weights": rf.Simplex(3), "<scale>": rf.Box(0, np.inf)}
    logdensity = lambda p: -0.5 * jnp.log(p["weights"]).sum() - p["<scale>"]
    out = rf.sample(key, logdensity, domain, constraint=lambda p: p["weights"][0] - p["<scale>"])
    rng = np.random.default_rng(0)
    weights, scale = rng.dirichlet([0.5] * 3, 10**7), rng.exponential(size=10**7)
    kept = weights[:, 0] <= scale
    assert out.draws["<scale>"].shape == (256, 1000) and out.draws["weights"].shape == (
        256,
        1000,
        3,
    )
    assert_estimates(
        chain_mean(out.draws["<scale>"]), scale[kept].mean(), bias=0.001, sharper_than=0.005
    )
    assert_estimates(
        chain_mean(out.draws["weights"]), weights[kept].mean(0), bias=3e-4, sharper_than=0.002
    )
    np.testing.assert_allclose(
        out.logdensity[0, :9],
        jax.vmap(logdensity)(jax.tree.map(lambda x: x[0, :9], out.draws)),
        atol=1e-4,
    )
    assert out.summary().mean["weights"].shape == (3,) and "weights[2]" in repr(out.summary())
    assert "&lt;scale&gt;" in out._repr_html_() and "<scale>" not in out._repr_html_()


def test_stuck_chains_bring_a_warning(key):
    with pytest.warns(rf.SamplingWarning) as caught:
        rf.sample(key, lambda x: -5e5 * x @ x, UNIT_DISC, step_size=1, metric=[1, 1], num_warmup=8)
    assert any("stuck" in str(w.message) and "step_size" in str(w.message) for w in caught)


def test_nan_in_mid_run_is_counted_and_reported(key):
    pitted = lambda x: -5e3 * x @ x + jnp.where(x @ x < 1e-5, jnp.nan, 0)
    with pytest.warns(rf.SamplingWarning, match=r"NaN or \+inf at"):
        out = rf.sample(key, pitted, UNIT_DISC)
    assert out.diagnostics.nonfinite > 0 and squares(out).min() >= 0.99e-5


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
def test_draws_refuse_to_be_differentiated(key, differentiate):
    with pytest.raises(rf.GradientError, match=r"accept/reject.*rf\.expectation"):
        differentiate(lambda m: rf.sample(key, lambda x: gaussian(x - m), UNIT_DISC).draws.mean())(
            0.5
        )


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"logdensity": lambda x: -(x**2)}, ValueError, "logdensity returns shape.*a scalar"),
        ({"logdensity": lambda x: jnp.log(x[0])}, ValueError, "logdensity is nan at"),
        ({"logdensity": lambda x: -jnp.inf}, ValueError, "logdensity is -inf"),
        (
            {"logdensity": lambda x: stats.norm.logpdf(x).sum()},
            TypeError,
            "cannot trace logdensity",
        ),
        ({"init": [2, 0]}, rf.DomainError, "init lies 1 outside"),
        ({"init": np.zeros((3, 2)), "num_chains": 4}, ValueError, "init has 3 points"),
        ({"num_draws": 0}, ValueError, "num_draws is 0"),
        ({"num_chains": 10**6, "num_draws": 10**6}, ValueError, "GB.*sample_chunks"),
        ({"step_size": -1}, ValueError, "step_size is -1"),
        ({"method": "nuts"}, ValueError, "method is 'nuts'; pass one of"),
        ({"method": "billiard"}, rf.DomainError, "billiards need a box or a polytope"),
        ({"method": "bijector"}, rf.DomainError, "needs a Box or a Simplex"),
        ({"metric": [[1, 2], [2, 1]]}, ValueError, "not positive definite"),
        ({"constraint": lambda x: x[0] < 0}, ValueError, "return a - b"),
        ({"constraint": lambda x: 5 - x[0]}, rf.EmptyDomainError, "no point was found"),
        ({"domain": {"a": (0, 1)}}, TypeError, "map each name to a domain"),
    ],
)
def test_bad_input_is_explained(key, change, error, message):
    with pytest.raises(error, match=message):
        rf.sample(**{"key": key, "logdensity": gaussian, "domain": UNIT_DISC} | change)


def test_named_parameters_may_be_nested_and_of_any_shape(key, tmp_path):
    uppers = np.arange(1.0, 7).reshape(2, 3)
    domain = {"a": {"scale": rf.Box(0, np.inf)}, "W": rf.Box(np.zeros((2, 3)), uppers)}
    logdensity = lambda p: jnp.log(p["W"]).sum() - p["a"]["scale"]
    init = {"a": {"scale": 1.0}, "W": uppers / 2}
    rf.sample(key, logdensity, domain, 64, 400, init=init).save(tmp_path / "draws")
    out = rf.load(tmp_path / "draws")
    assert_estimates(chain_mean(out.draws["W"] / uppers), 2 / 3, sharper_than=0.003)
    assert_estimates(chain_mean(out.draws["a"]["scale"]), 1, sharper_than=0.015)
    assert out.summary().mean["W"].shape == (2, 3) and "W[1, 2]" in repr(out.summary())
    assert out.to_arviz().posterior["a.scale"].shape == (64, 400)
    with pytest.raises(ValueError, match=r"init\['W'\] has shape \(6,\); pass \(2, 3\)"):
        rf.sample(key, logdensity, domain, init=init | {"W": np.ones(6)})
