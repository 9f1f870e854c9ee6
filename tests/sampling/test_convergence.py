import arviz
import numpy as np
import pytest
from scipy import signal

from jaxreflect.sampling import convergence


def chains(correlation, offset=0.0, shape=(4, 1001)):
    x = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))
    return (
        np.round(np.exp(x / x.std()), 2) + offset * np.arange(shape[0])[:, None]
    )  # skewed, with ties


@pytest.mark.parametrize(
    "x", [chains(0.9), chains(-0.5), chains(0.3, 0.5), chains(0.5, shape=(64, 40))]
)
def test_diagnostics_match_arviz(x):
    tail = arviz.ess(x, method="tail", prob=(0.05, 0.95))
    assert convergence.r_hat(x) == pytest.approx(float(arviz.rhat(x)), rel=1e-4)
    assert convergence.ess_bulk(x) == pytest.approx(float(arviz.ess(x)), rel=0.01)
    assert convergence.ess_mean(x) == pytest.approx(float(arviz.ess(x, method="mean")), rel=0.01)
    assert convergence.ess_tail(x) == pytest.approx(float(tail), rel=0.01)


def test_nested_r_hat_measures_the_spread_between_families():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(256, 64, 1)) + 0.5 * (-1) ** np.arange(64)[:, None]
    assert convergence.nested_r_hat(x.reshape(-1, 1), 64) == pytest.approx(1.25**0.5, abs=0.01)
