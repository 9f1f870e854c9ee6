"""The posteriors that have no recursion over their data, as PyMC models for nutpie."""

import numpy as np
import pymc as pm


def kidiq(data):
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
        pm.Normal("y", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])
    return model


def earnings(data):
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfFlat("sigma")
        pm.Normal("y", beta[0] + beta[1] * data["height"], sigma, observed=data["earn"])
    return model


def sblrc(data):
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 10, shape=data["D"]), pm.HalfNormal("sigma", 10)
        pm.Normal("y", pm.math.dot(data["X"], beta), sigma, observed=data["y"])
    return model


def eight_schools(data):
    with pm.Model() as model:
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", theta, data["sigma"], observed=data["y"])
    return model


def mixture(data):
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
        theta, sigma = pm.Beta("theta", 5, 5), pm.HalfNormal("sigma", 2, shape=2)
        pm.NormalMixture("y", pm.math.stack([theta, 1 - theta]), mu, sigma, observed=data["y"])
    return model


def gp(data):
    with pm.Model() as model:
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        gaps = data["x"][:, None] - data["x"]
        covariance = alpha**2 * pm.math.exp(-0.5 * (gaps / rho) ** 2)
        covariance += pm.HalfNormal("sigma", 1) * np.eye(len(gaps))
        pm.MvNormal("y", np.zeros(len(gaps)), covariance, observed=data["y"])
    return model


def autoregression(data):
    order, y = data["K"], data["y"]
    lags = np.stack([y[order - k : len(y) - k] for k in range(1, order + 1)], axis=1)
    with pm.Model() as model:
        mean = pm.Normal("alpha", 0, 10) + pm.math.dot(lags, pm.Normal("beta", 0, 10, shape=order))
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y[order:])
    return model


def logistic(data):
    with pm.Model() as model:
        beta = pm.HalfNormal("beta", 1, shape=data["X"].shape[1])
        pm.Bernoulli("y", logit_p=pm.math.dot(data["X"], beta), observed=data["y"].astype(int))
    return model


MODELS = {
    "kidiq-kidscore_momiq": kidiq,
    "earnings-earn_height": earnings,
    "sblrc-blr": sblrc,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "low_dim_gauss_mix-low_dim_gauss_mix": mixture,
    "gp_pois_regr-gp_regr": gp,
    "arK-arK": autoregression,
    "logistic": logistic,
}
