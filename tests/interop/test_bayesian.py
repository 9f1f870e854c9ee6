"""One constrained model through every library, against rejection sampling."""

import functools
import sys

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxreflect as rf
from jaxreflect.interop.numpyro import Reflected
from tests.helpers import assert_estimates, chain_mean, mean_of, output_of, python

pytestmark = pytest.mark.versions

DATA = np.array([0.9, 1.6, 0.3, 1.2])
DOMAIN = {"mu": rf.Box(-np.inf, np.inf), "sigma": rf.Box(0, np.inf)}


def constraint(p):
    return p["mu"] ** 2 + p["sigma"] ** 2 - 1


def log_prior(p):
    return -0.5 * p["mu"] ** 2 - p["sigma"]


def log_likelihood(p):
    return jax.scipy.stats.norm.logpdf(DATA, p["mu"], p["sigma"]).sum()


def logdensity(p):
    return log_prior(p) + log_likelihood(p)


def model(data):
    mu, sigma = numpyro.sample("mu", dist.Normal()), numpyro.sample("sigma", dist.Exponential())
    numpyro.deterministic("variance", sigma**2)
    numpyro.sample("y", dist.Normal(mu, sigma), obs=data)


@functools.cache
def truth():
    """The posterior means of mu and sigma, by quadrature in polar coordinates."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    r, angle = np.meshgrid((nodes + 1) / 2, (nodes + 1) * np.pi / 2)
    points = {"mu": (r * np.cos(angle)).ravel(), "sigma": (r * np.sin(angle)).ravel()}
    mass = np.exp(jax.vmap(logdensity)(points)) * (r * np.outer(weights, weights)).ravel()
    return [np.average(points[name], weights=mass) for name in DOMAIN]


def check(draws, sharper_than=0.004):
    """Check draws of shape (chains, draws), in at least 32 batches."""
    x = np.stack([np.asarray(draws[name]) for name in DOMAIN], axis=-1)
    assert ((x**2).sum(axis=-1) <= 1 + 1e-6).all()
    assert_estimates(
        chain_mean(x.reshape(max(32, len(x)), -1, 2)), truth(), sharper_than=sharper_than
    )


def check_workflow(data):
    """Check the statistics that ArviZ reads, on the posterior of `model`."""
    mu, sigma = (data.posterior[name].values[..., None] for name in DOMAIN)
    np.testing.assert_allclose(
        data.log_likelihood["y"], stats.norm.logpdf(DATA, mu, sigma), 1e-4, 1e-5
    )
    assert {"diverging", "energy", "n_steps"} <= set(data.sample_stats)
    fraction = arviz.bfmi(data)
    assert np.min(fraction["energy"].values if hasattr(fraction, "data_vars") else fraction) > 0.5
    loo, likelihood = arviz.loo(data), np.exp(data.log_likelihood["y"].values)
    harmonic = -np.log(np.mean(1 / likelihood, axis=(0, 1))).sum()
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
        harmonic, abs=0.1
    )


def test_native_and_to_arviz(key):
    out = rf.sample(
        key, logdensity, DOMAIN | {"w": rf.Simplex(2)}, num_draws=200, constraint=constraint
    )
    data = out.to_arviz(dims={"w": ["part"]}, coords={"part": ["a", "b"]})
    check(data.posterior)
    assert data.posterior["w"].dims == ("chain", "draw", "part") and list(
        data.posterior["part"]
    ) == ["a", "b"]
    assert data.sample_stats["lp"].shape == data.sample_stats["acceptance_rate"].shape == (256, 200)
    assert float(arviz.ess(data)["mu"]) == pytest.approx(out.summary().ess["mu"], rel=0.01)


def run_blackjax(key, algorithm, start, steps=400):
    def chain(key):
        keep = lambda state, info: state.position
        return blackjax.util.run_inference_algorithm(
            key, algorithm, steps, initial_position=start, transform=keep
        )[1]

    return jax.tree.map(lambda x: x[:, steps // 4 :], jax.vmap(chain)(jax.random.split(key, 128)))


@pytest.mark.parametrize("name", ["reflect", "bijector"])
def test_blackjax(key, name):
    algorithm = getattr(rf.interop.blackjax, name)(
        logdensity, DOMAIN, 0.06, constraint=constraint, num_steps=6
    )
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    check(run_blackjax(key, algorithm, {"mu": 0.5, "sigma": 0.5}))


@pytest.mark.parametrize(
    ("name", "step_size", "bias"), [("billiard", 0.2, 0), ("mirror", 0.01, 0.002)]
)
def test_blackjax_on_an_interval(key, name, step_size, bias):
    algorithm = getattr(rf.interop.blackjax, name)(lambda x: -0.5 * x @ x, rf.Box(0, 1), step_size)
    draws = run_blackjax(key, algorithm, jnp.array([0.5]), 2000)
    assert_estimates(chain_mean(draws), 0.459862, bias=bias, sharper_than=0.004)


@pytest.mark.parametrize("method", ["reflect", "bijector"])
def test_blackjax_tempered_smc(key, method):
    rng = np.random.default_rng(0)
    prior = {"mu": rng.normal(size=200_000), "sigma": rng.exponential(size=200_000)}
    particles = {
        name: x[constraint(prior) <= 0][:64_000].reshape(32, -1) for name, x in prior.items()
    }
    kernel = rf.interop.blackjax.smc_kernel(DOMAIN, method, constraint=constraint)
    parameters = blackjax.smc.extend_params({"step_size": 0.06, "num_steps": 5})
    smc = blackjax.tempered_smc(
        log_prior, log_likelihood, *kernel, parameters, blackjax.smc.resampling.systematic, 3
    )

    def run(key, particles):
        schedule = (jax.random.split(key, 6), jnp.linspace(0.1, 1, 6) ** 2)
        state, _ = jax.lax.scan(
            lambda s, item: smc.step(item[0], s, item[1]), smc.init(particles), schedule
        )
        return jnp.array([state.weights @ state.particles[name] for name in DOMAIN])

    assert_estimates(
        mean_of(jax.vmap(run)(jax.random.split(key, 32), particles)), truth(), sharper_than=0.002
    )


def run_numpyro(key, kernel, *args, chains=2, method="vectorized", **options):
    mcmc = MCMC(
        kernel,
        num_warmup=300,
        num_samples=8000,
        num_chains=chains,
        chain_method=method,
        progress_bar=False,
    )
    mcmc.run(key, *args, **options)
    return mcmc


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_numpyro(key, method):
    mcmc = run_numpyro(
        key, Reflected(model, constraint), DATA, method=method, extra_fields=["accept_prob"]
    )
    posterior = arviz.from_numpyro(mcmc).posterior
    check(posterior)
    np.testing.assert_allclose(posterior["variance"], posterior["sigma"] ** 2, rtol=1e-5)
    assert 0.6 < mcmc.get_extra_fields()["accept_prob"].mean() < 0.8  # the step was tuned
    assert {"diverging", "energy", "n_steps"} <= set(arviz.from_numpyro(mcmc).sample_stats)


def test_numpyro_in_one_call(key):
    data = rf.interop.numpyro.sample(key, model, (DATA,), None, constraint, log_likelihood=True)
    check(data.posterior)
    check_workflow(data)
    np.testing.assert_allclose(data.observed_data["y"], DATA)


def test_numpyro_keeps_wide_bounds_and_takes_a_start(key):
    def hidden(centre):
        with numpyro.plate("well", 2):
            x = numpyro.sample("x", dist.Uniform(-1e6, 1e6))
        under = numpyro.sample("under", dist.Uniform(0, x[0]))
        numpyro.deterministic("share", under / x[0])
        numpyro.factor("support", jnp.where(jnp.abs(x - centre) < 1e-2, 0, -jnp.inf).sum())

    call = functools.partial(rf.interop.numpyro.sample, key, hidden, model_kwargs={"centre": 3.0})
    with pytest.raises(ValueError, match="pass a point where it is finite as init"):
        call()
    strategy = numpyro.infer.init_to_value(values={"x": np.full(2, 3.0)})
    for start in ({"init_strategy": strategy}, {"init": {"x": [3, 3], "under": 1}}):
        posterior = call(num_draws=300, **start).posterior
        assert posterior["x"].dims == ("chain", "draw", "well")
        assert_estimates(chain_mean((posterior["x"] * 100 - 300) ** 2), 1 / 3, sharper_than=0.008)
        assert_estimates(chain_mean(posterior["share"]), 0.5, sharper_than=0.008)


def test_the_numpyro_kernel_goes_down_a_funnel(key):
    def funnel():
        width = jnp.exp(numpyro.sample("v", dist.Normal(0, 3)) / 2)
        numpyro.sample("x", dist.Normal(0, width).expand([9]))

    mcmc = MCMC(
        Reflected(funnel),
        num_warmup=0,
        num_samples=500,
        num_chains=32,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(key)
    below = mcmc.get_samples(group_by_chain=True)["v"] < -4
    assert_estimates(chain_mean(below), stats.norm.cdf(-4 / 3), sharper_than=0.006)


def test_the_numpyro_kernel_warns_in_the_models_names(key):
    def coarse():
        depth = numpyro.sample("depth", dist.Uniform(-1e6, 1e6))
        numpyro.sample("y", dist.Normal(depth, 0.3), obs=3)

    with pytest.warns(rf.SamplingWarning) as caught:
        Reflected(coarse).init(key, 0)
    assert any("depth takes only" in str(w.message) for w in caught)


def test_numpyro_in_parallel():
    code = """
from tests.interop.test_bayesian import *
mcmc = run_numpyro(jax.random.key(0), Reflected(model, constraint), DATA, method="parallel")
check(mcmc.get_samples(group_by_chain=True))
print(jax.local_device_count())
"""
    assert output_of(python(code, JAX_NUM_CPU_DEVICES="2")).strip() == "2"


def test_numpyro_matches_nuts_when_a_bound_depends_on_a_site(key):
    def nested():
        top = numpyro.sample("top", dist.Gamma(3))
        numpyro.sample("under", dist.Uniform(0, top))
        numpyro.sample("parts", dist.Dirichlet(jnp.array([0.7, 2, 1])))

    def means(kernel):
        draws = run_numpyro(key, kernel).get_samples()
        return chain_mean(np.column_stack(list(draws.values())).reshape(32, 500, -1))

    ours, nuts = means(Reflected(nested)), means(NUTS(nested))
    difference = rf.Estimate(ours.value - nuts.value, np.hypot(ours.stderr, nuts.stderr))
    assert_estimates(difference, 0, sharper_than=0.04)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: dist.Poisson(2), "'odd' is discrete"),
        (lambda: dist.ProjectedNormal(jnp.ones(3)), "'odd' has the support Sphere"),
    ],
)
def test_numpyro_refuses_sites_by_name(key, prior, message):
    with pytest.raises(ValueError, match=message):
        run_numpyro(key, Reflected(lambda: numpyro.sample("odd", prior())))


@pytest.mark.parametrize("as_kernel", [False, True])
def test_a_circular_site_crosses_its_seam(key, as_kernel):
    def wind():
        numpyro.sample("direction", dist.VonMises(2.95, 20.0))

    if as_kernel:
        options = {"num_chains": 64, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(Reflected(wind), num_warmup=10, num_samples=200, **options)
        mcmc.run(key)
        draws = mcmc.get_samples(group_by_chain=True)["direction"]
    else:
        draws = rf.interop.numpyro.sample(key, wind, num_draws=200).posterior["direction"].values
    assert np.abs(draws).max() <= np.float32(np.pi)
    assert_estimates(chain_mean(draws < 0), 0.1977, sharper_than=0.005)


def test_pymc():
    code = """
import os, pymc as pm
from tests.interop.test_bayesian import *
flags = os.environ.get("XLA_FLAGS")
with pm.Model(coords={"part": ["a", "b", "c"]}) as built:
    sigma = pm.Exponential("sigma", 1)
    pm.Normal("y", pm.Normal("mu"), sigma, observed=DATA)
    pm.Deterministic("variance", sigma**2)
    pm.Dirichlet("w", np.ones(3), dims="part")
    disc = lambda p: p["mu"] ** 2 + p["variance"] - 1
    data = rf.interop.pymc.sample(
        jax.random.key(0), constraint=disc, idata_kwargs={"log_likelihood": True}
    )
check_workflow(data)
assert os.environ.get("XLA_FLAGS") == flags and not jax.config.jax_enable_x64
check(data.posterior)
assert_estimates(chain_mean(data.posterior["w"]), 1 / 3, sharper_than=0.004)
assert list(data.posterior["part"]) == ["a", "b", "c"] and "y" in data.observed_data
with built, pytest.raises(ValueError, match="'count' is discrete"):
    pm.Poisson("count", 2)
    rf.interop.pymc.sample(jax.random.key(0))
with pm.Model():  # only its own initial value finds this support
    top = pm.Normal("top", 123.456, 1e-3, initval=123.456)
    pm.Potential("narrow", pm.math.switch(abs(top - 123.456) < 1e-3, 0, -np.inf))
    found = rf.interop.pymc.sample(jax.random.key(0), num_draws=200).posterior["top"]
    with pytest.raises(ValueError, match="a point of init"):
        rf.interop.pymc.sample(jax.random.key(0), initvals={"top": 5})
assert_estimates(chain_mean((found / 1e-3 - 123456) ** 2), 0.291125, sharper_than=0.006)
with pm.Model():
    pm.VonMises("wind", 2.95, 20)
    wind = rf.interop.pymc.sample(jax.random.key(0), num_draws=200).posterior["wind"]
assert_estimates(chain_mean(wind < 0), 0.1977, sharper_than=0.005)
print("agreed")
"""
    assert output_of(python(code)).strip() == "agreed"


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxreflect\[plot\].*pip install matplotlib"):
        rf.plot.domain(rf.Ball([0, 0], 1))
