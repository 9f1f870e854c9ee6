"""Both NumPyro bridges sample the density of `log_density`, and say where that is not sound."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

import jaxreflect as rf
from jaxreflect.interop.numpyro import Reflected
from jaxreflect.interop.numpyro.program import Program
from tests.helpers import assert_estimates, chain_mean

pytestmark = pytest.mark.versions


def scaled():
    with handlers.scale(scale=3.0):
        numpyro.sample("x", dist.Exponential())


def masked():
    with numpyro.plate("well", 2), handlers.mask(mask=np.array([True, False])):
        numpyro.sample("x", dist.Beta(2, 3))


def subsampled():
    with numpyro.plate("well", 10, subsample_size=2):
        numpyro.sample("x", dist.Gamma(2))


def nested():
    top = handlers.scope(numpyro.sample, "outer")("top", dist.Gamma(3))
    handlers.scale(numpyro.sample, 0.5)("under", dist.Uniform(0, top))


def series():
    def step(last, _):
        with handlers.scale(scale=2.0), numpyro.plate("well", 2):
            return numpyro.sample("x", dist.Uniform(0, last)), None

    scan(step, jnp.ones(2), None, length=3)


def invalid():
    numpyro.sample("y", dist.Exponential(numpyro.sample("rate", dist.Normal())), obs=0.3)


@pytest.mark.parametrize(
    "model",
    [masked, handlers.substitute(subsampled, {"well": jnp.array([1, 4])}), nested, series, invalid],
    ids=["masked", "subsampled", "nested", "series", "invalid"],
)
def test_the_density_is_the_models_own(model):
    """The change of variables is taken from automatic differentiation."""
    program = Program.read(model, (), None, keep_supports=False)
    names = rf.sampling.names.flatten(program.domains)[1]

    def constrained(u):
        sites = program.to_sites(names.unpack(u))
        return names.pack({name: sites[name] for name in program.domains}, "sites")

    def both(u):
        own = log_density(model, (), {}, names.unpack(constrained(u)))[0]
        slopes = jnp.diag(jax.jacfwd(constrained)(u))  # each site depends on earlier ones alone
        return program.as_model().logdensity(names.unpack(u)), own + jnp.log(slopes).sum()

    points = np.random.default_rng(0).normal(size=(8, len(names.labels(0))))
    ours, own = jax.jit(jax.vmap(both))(points)
    assert np.isfinite(own).any() and np.isnan(own).any() == (model is invalid)
    np.testing.assert_allclose(ours, own, rtol=1e-5, atol=1e-5)


def by_kernel(key, model, **options):
    sizes = {"num_warmup": 0, "num_samples": 300, "num_chains": 64}
    mcmc = MCMC(Reflected(model), **sizes, chain_method="vectorized", progress_bar=False)
    mcmc.run(key, **options)
    return mcmc


def test_a_scaled_site_has_one_answer(key):
    whole = rf.interop.numpyro.sample(key, scaled, num_draws=300).posterior["x"]
    for draws in (whole, by_kernel(key, scaled).get_samples(group_by_chain=True)["x"]):
        assert_estimates(chain_mean(draws), 1 / 3, sharper_than=0.006)


def test_a_random_subsample_is_refused(key):
    with pytest.raises(ValueError, match="plate 'well' draws a random subsample"):
        rf.interop.numpyro.sample(key, subsampled)


def test_nan_reaches_the_verdict_by_both_ways(key):
    with pytest.warns(rf.SamplingWarning) as whole:
        draws = rf.interop.numpyro.sample(key, invalid, num_draws=300).posterior["rate"]
    with pytest.warns(rf.SamplingWarning) as kernel:
        mcmc = by_kernel(key, invalid, extra_fields=["nonfinite", "diverging"])
    for caught in (whole, kernel):
        text = " ".join(str(w.message) for w in caught)
        assert "logdensity was NaN" in text and "of 'y' that is NaN, as at rate = -" in text
    counts, diverging = (mcmc.get_extra_fields()[name] for name in ("nonfinite", "diverging"))
    assert draws.min() > 0 and counts.any() and diverging[counts > 0].all()


def test_an_invalid_parameter_with_a_finite_density_is_named(key):
    def coin():
        p = numpyro.sample("p", dist.Normal(0.8, 0.5))
        with numpyro.plate("toss", 3):
            numpyro.sample("y", dist.Bernoulli(p), obs=np.ones(3))
        numpyro.sample("unused", dist.Bernoulli(2 * p).mask(False), obs=1)
        numpyro.deterministic("high", p > 0.8)
        numpyro.deterministic("code", 2**24 + (p > 0.8))

    with pytest.warns(rf.SamplingWarning, match="site 'y', BernoulliProbs's probs is out of its"):
        rf.interop.numpyro.sample(key, coin, num_draws=100)
    valid = lambda sites: jnp.abs(sites["p"] - 0.5) - 0.5
    posterior = rf.interop.numpyro.sample(key, coin, constraint=valid, num_draws=300).posterior
    assert_estimates(chain_mean(posterior["p"]), 0.8079, bias=1e-4, sharper_than=0.004)
    assert posterior["high"].dtype == bool and posterior["code"].dtype == np.int32
    np.testing.assert_array_equal(posterior["code"] - 2**24, posterior["high"])


def test_an_overflow_in_float32_is_run_again_with_the_data_in_float64(key):
    def overflow(data):
        e = jnp.exp(numpyro.sample("b", dist.Normal(0, 2)) * data["x"])
        numpyro.deterministic("bytes", data["x"].dtype.itemsize)
        numpyro.factor("odds", jnp.log(e / (1 + e)).sum())

    x, b = np.array([1.0, 1, 2, 40]), np.linspace(-1, 12, 2000)
    weights = np.exp(-(b**2) / 8 - np.logaddexp(0, -b[:, None] * x).sum(axis=1))
    posterior = rf.interop.numpyro.sample(key, overflow, ({"x": jnp.asarray(x)},)).posterior
    assert_estimates(chain_mean(posterior["b"]), np.average(b, weights=weights), sharper_than=0.02)
    assert (posterior["bytes"] == 8).all()
