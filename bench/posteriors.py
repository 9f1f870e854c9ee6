"""Nine posteriors of posteriordb as NumPyro models, and a large logistic regression.

The data and the reference draws are the Stan developers' (stan-dev/posteriordb, BSD-3-Clause).
A parameter with no prior is flat on its support.
"""

import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from numpyro.distributions import constraints


def flat(name, support=constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def kidiq(data):
    beta, sigma = flat("beta", shape=(2,)), sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(beta[0] + beta[1] * data["mom_iq"], sigma), obs=data["kid_score"])


def earnings(data):
    beta, sigma = flat("beta", shape=(2,)), flat("sigma", constraints.positive)
    sample("y", dist.Normal(beta[0] + beta[1] * data["height"], sigma), obs=data["earn"])


def sblrc(data):
    beta = sample("beta", dist.Normal(0, 10).expand([data["D"]]))
    sample("y", dist.Normal(data["X"] @ beta, sample("sigma", dist.HalfNormal(10))), obs=data["y"])


def eight_schools(data):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = numpyro.deterministic("theta", mu + tau * sample("z", dist.Normal().expand([8])))
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def garch(data):
    mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = flat("beta1", constraints.interval(0, 1 - alpha1))

    # With no deterministic site, NumPyro's MCMC would map beta1 back with a stale upper bound.
    numpyro.deterministic("persistence", alpha1 + beta1)

    def step(variance, y):
        return alpha0 + alpha1 * (y - mu) ** 2 + beta1 * variance, variance

    _, variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2), data["y"])
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=data["y"])


def mixture(data):
    mu = flat("mu", constraints.ordered_vector, (2,))
    sigma = sample("sigma", dist.HalfNormal(2).expand([2]))
    theta = sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(mu[k], sigma[k]).log_prob(data["y"]) for k in range(2))
    likelihood = jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second)
    numpyro.factor("y", likelihood.sum() + dist.Normal(0, 2).log_prob(mu).sum())


def hmm(data):
    rows = [flat(name, constraints.simplex, (2,)) for name in ("theta1", "theta2")]
    mu = flat("mu", constraints.positive_ordered_vector, (2,))
    moves = jnp.log(jnp.stack(rows))
    emissions = dist.Normal(mu, 1).log_prob(data["y"][:, None])

    def step(forward, emission):
        return jnp.logaddexp(forward[0] + moves[0], forward[1] + moves[1]) + emission, None

    forward, _ = jax.lax.scan(step, emissions[0], emissions[1:])
    prior = dist.Normal(np.array([3.0, 10.0]), 1).log_prob(mu).sum()
    numpyro.factor("y", jnp.logaddexp(*forward) + prior)


def gp(data):
    rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    sigma, gaps = sample("sigma", dist.HalfNormal(1)), data["x"][:, None] - data["x"]
    covariance = alpha**2 * jnp.exp(-0.5 * (gaps / rho) ** 2) + sigma * np.eye(len(gaps))
    sample("y", dist.MultivariateNormal(0, covariance), obs=data["y"])


def autoregression(data):
    order, y = data["K"], data["y"]
    lags = np.stack([y[order - k : len(y) - k] for k in range(1, order + 1)], axis=1)
    alpha = sample("alpha", dist.Normal(0, 10))
    beta = sample("beta", dist.Normal(0, 10).expand([order]))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[order:])


def logistic(data):
    beta = sample("beta", dist.HalfNormal(1).expand([data["X"].shape[1]]))
    sample("y", dist.Bernoulli(logits=data["X"] @ beta), obs=data["y"])


# The name of the reference draws: the name of the data, and the model.
POSTERIORS = {
    "kidiq-kidscore_momiq": ("kidiq", kidiq),
    "earnings-earn_height": ("earnings", earnings),
    "sblrc-blr": ("sblrc", sblrc),
    "eight_schools-eight_schools_noncentered": ("eight_schools", eight_schools),
    "garch-garch11": ("garch", garch),
    "low_dim_gauss_mix-low_dim_gauss_mix": ("low_dim_gauss_mix", mixture),
    "hmm_example-hmm_example": ("hmm_example", hmm),
    "gp_pois_regr-gp_regr": ("gp_pois_regr", gp),
    "arK-arK": ("arK", autoregression),
}


def _read(folder, *parts):
    root = Path(folder)
    root = root if root.name == "posterior_database" else root / "posterior_database"
    with zipfile.ZipFile(root.joinpath(*parts)) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def load(folder, name):
    """Return a model and its data. `"logistic"` needs no folder."""
    if name == "logistic":
        rng = np.random.default_rng(0)
        x, beta = rng.normal(size=(10_000, 20)), np.abs(rng.normal(0, 0.3, 20))
        y = rng.random(10_000) < 1 / (1 + np.exp(-x @ beta))
        return logistic, {"X": x.astype(np.float32), "y": y.astype(np.float32)}
    source, model = POSTERIORS[name]
    data = _read(folder, "data", "data", f"{source}.json.zip")
    return model, {k: np.array(v, np.float32) if np.ndim(v) else v for k, v in data.items()}


def reference(folder, name):
    """Return the reference draws of each parameter, with the draws along the first axis."""
    chains = _read(folder, "reference_posteriors", "draws", "draws", f"{name}.json.zip")
    columns = {}
    for label in chains[0]:
        draws = np.concatenate([chain[label] for chain in chains])
        columns.setdefault(label.partition("[")[0], []).append(draws)
    return {site: np.stack(draws, axis=1) for site, draws in columns.items()}
