"""The PyMC bridge samples the density of `compile_logp`, at invalid parameters too."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import Assert
from scipy import integrate, stats

import jaxreflect as rf
from jaxreflect.interop.pymc import graphs
from tests.helpers import assert_estimates, chain_mean

pytestmark = pytest.mark.versions
PLACES = np.array([-1.5, -0.3, 0.2, 0.7, 1.2, 2.5])


def success(p):
    return pm.logp(pm.Bernoulli.dist(p), 1)


def in_a_scan(p):
    terms = pytensor.scan(success, sequences=[pt.stack([p, p])], return_updates=False)
    return terms.sum()


def in_a_nested_graph(p):
    inner = pt.scalar()
    return OpFromGraph([inner], [success(inner)])(p)


LIKELIHOODS = {
    "probability": lambda x: pm.Binomial("y", 3, x, observed=3),
    "rate": lambda x: pm.Poisson("y", x, observed=0),
    "shape": lambda x: pm.Weibull("y", 2, x, observed=1.0),
    "weights": lambda x: pm.Categorical("y", pt.stack([x, 1 - x]), observed=0),
    "covariance": lambda x: pm.MvNormal("y", 0, pt.eye(2) * (1 - x) + x, observed=[1, 0.3]),
    "NaN": lambda x: pm.Potential("y", pt.log(x)),
}


def ours(model):
    logp = graphs.function(model, {"logp": model.logp()})
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(logp))({"x": PLACES})["logp"])


@pytest.mark.parametrize(
    ("name", "check_bounds"), [*((name, True) for name in LIKELIHOODS), ("probability", False)]
)
def test_the_density_is_the_models_own(name, check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        LIKELIHOODS[name](pm.Normal("x", 0.5))
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        logp = model.compile_logp(mode="FAST_COMPILE")
        own = np.array([logp({"x": x}) for x in PLACES])
    assert 2 <= np.isfinite(own).sum() < len(PLACES)
    np.testing.assert_allclose(ours(model), own, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "outside"),
    [
        (in_a_scan, -np.inf),
        (in_a_nested_graph, -np.inf),
        (lambda x: Assert("in range")(x, x > 0, x < 1), np.nan),  # PyMC itself raises an error
    ],
)
def test_checks_are_kept_wherever_they_are(term, outside):
    with pm.Model() as model:
        pm.Potential("y", term(pm.Flat("x")))
    values, valid = ours(model), (PLACES > 0) & (PLACES < 1)
    assert np.isfinite(values[valid]).all()
    np.testing.assert_array_equal(values[~valid], outside)


def test_pymcs_own_conversion_is_left_as_it_was():
    with pm.Model() as model:
        pm.Potential("y", success(pm.Flat("x")))
    ours(model)
    logp = graphs._back_end().get_jaxified_logp(model)
    with jax.enable_x64(True):
        assert logp([1.2]) == pytest.approx(np.log(1.2))


def test_an_invalid_probability_has_no_mass_and_types_are_kept(key):
    with pm.Model():
        p = pm.Normal("p", 0.8, 0.5)
        pm.Bernoulli("y", p, observed=[1, 1, 1])
        pm.Deterministic("high", p > 0.8)
        pm.Deterministic("code", 2**53 + pt.cast(p > 0.8, "int64"))
        posterior = rf.interop.pymc.sample(key, num_draws=300).posterior
    mass, moment = (
        integrate.quad(lambda p, n=n: p**n * stats.norm.pdf(p, 0.8, 0.5), 0, 1)[0] for n in (3, 4)
    )
    assert_estimates(chain_mean(posterior["p"]), moment / mass, sharper_than=0.004)
    assert posterior["high"].dtype == bool and posterior["code"].dtype == np.int64
    np.testing.assert_array_equal(posterior["code"] - 2**53, posterior["p"] > 0.8)


def test_nan_and_a_wrong_conversion_are_both_reported(key):
    class Doubled(pt.Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(2 * inputs[0])

    graphs.import_pymc()
    pytensor.link.jax.dispatch.jax_funcify.register(Doubled, lambda op, **_: lambda x: x)
    with pm.Model(), pytest.warns(rf.SamplingWarning) as caught:
        pm.Potential("tilt", pt.log(Doubled()(pm.Normal("x", 0.3))))
        rf.interop.pymc.sample(key, num_draws=300)
    text = " ".join(str(w.message) for w in caught)
    assert "logdensity was NaN" in text and "of 'tilt' that is NaN, as at x = -" in text
    assert "in PyMC and" in text
