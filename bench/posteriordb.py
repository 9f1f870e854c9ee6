"""Real posteriors against NUTS, in float32: `python -m bench.posteriordb FOLDER [NAME ...]`.

FOLDER is a copy of stan-dev/posteriordb. Each sampler meets each posterior in a new process. Its
clock starts after the imports and the data, and so covers tracing, compilation and warm-up.
"""

import json
import os
import subprocess
import sys
import warnings

import arviz  # noqa: F401  (imported before any clock starts)
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxreflect as rf
from bench import posteriors
from bench.timing import table, timed, verdict
from jaxreflect.interop.numpyro import sample
from jaxreflect.sampling.convergence import ess_bulk

KEYS = 5


def least_ess(draws):
    """Return the least bulk ESS of any coordinate of any site."""
    columns = [np.asarray(x).reshape(*x.shape[:2], -1) for x in draws.values()]
    return min(map(ess_bulk, np.moveaxis(np.concatenate(columns, axis=-1), -1, 0)))


def errors(draws, reference):
    """Return the largest error of a mean, in reference sds, and of an sd, as a share."""
    means, sds = [], []
    for site, truth in reference.items():
        x = np.asarray(draws[site], float).reshape(-1, truth.shape[1])
        means.append(np.abs(x.mean(axis=0) - truth.mean(axis=0)) / truth.std(axis=0))
        sds.append(np.abs(x.std(axis=0) / truth.std(axis=0) - 1))
    return np.concatenate(means).max(), np.concatenate(sds).max()


def _nuts(model, data, key, **options):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False, **options)
    mcmc.run(key, data)
    return mcmc.get_samples(group_by_chain=True)


def nuts_by_default(folder, name):
    """NumPyro's default run, which on one device takes its chains in turn, with no progress bar."""
    model, data = posteriors.load(folder, name)
    key = jax.random.key(0)
    seconds, draws = timed(lambda: _nuts(model, data, key, num_chains=4))
    return {"first": seconds, "ess": least_ess(draws)}


def nuts_at_its_best(folder, name):
    """The same with each chain as one compiled program, on all the cores at once."""
    model, data = posteriors.load(folder, name)
    run = jax.pmap(lambda key: jax.tree.map(lambda x: x[0], _nuts(model, data, key)))
    keys = jax.random.split(jax.random.key(0), (2, 4))
    (first, draws), (again, more) = (timed(lambda k=k: run(k)) for k in list(keys))
    return {"first": first, "ess": least_ess(draws), "rate": least_ess(more) / again}


def nutpie(folder, name):
    """nutpie's defaults on the same model written for PyMC, compiled by Numba, in float64."""
    import nutpie

    from bench import posteriors_pymc

    if (build := posteriors_pymc.MODELS.get(name)) is None:
        return None
    model = build(posteriors.load(folder, name)[1])
    compiling, compiled = timed(lambda: nutpie.compile_pymc_model(model))
    run = lambda: nutpie.sample(compiled, chains=4, draws=1000, seed=0, progress_bar=False)
    seconds, trace = timed(run)
    ess = least_ess({v.name: trace.posterior[v.name].values for v in model.free_RVs})
    return {"first": compiling + seconds, "ess": ess, "rate": ess / seconds}


def ours(folder, name, goal):
    """One call to reach an ESS, and then default calls on some keys."""
    model, data = posteriors.load(folder, name)
    keys, goal = list(jax.random.split(jax.random.key(0), KEYS + 1)), float(goal)

    def run(key, **options):
        out = sample(key, model, (data,), progress=False, **options)
        return {site: x.values for site, x in out.posterior.data_vars.items()}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rf.SamplingWarning)
        first, draws = timed(lambda: run(keys[0], target_ess=goal))
        runs = [
            timed(lambda key=key: run(key)) for key in keys[1 : 2 if name == "logistic" else None]
        ]
    result = {
        "first": first,
        "ess": least_ess(draws),
        "rate": float(np.median([least_ess(x) / seconds for seconds, x in runs])),
        "warnings": [str(w.message) for w in caught if w.category is rf.SamplingWarning],
    }
    if name != "logistic":
        reference = posteriors.reference(folder, name)
        result["errors"] = np.max([errors(x, reference) for _, x in runs], axis=0).tolist()
    return result


def apart(function, *args):
    """Call one of the functions above in a new process."""
    code = (
        "import json, sys; from bench import posteriordb as p; "
        f"print(json.dumps(p.{function.__name__}(*sys.argv[1:])))"
    )
    devices = {"JAX_NUM_CPU_DEVICES": "4"} if function is nuts_at_its_best else {}
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(command, env=os.environ | devices, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main(folder, *names):
    right, sooner, faster, ratios = [], [], [], []
    for name in names or (*posteriors.POSTERIORS, "logistic"):
        usual, whole, pie = (
            apart(f, folder, name) for f in (nuts_by_default, nuts_at_its_best, nutpie)
        )
        goal = max(usual["ess"], whole["ess"])
        own = apart(ours, folder, name, goal)
        print(name, json.dumps([own, usual, whole, pie]), file=sys.stderr, flush=True)
        shares, lead = (
            [own["first"] / x["first"] for x in (usual, whole)],
            own["rate"] / whole["rate"],
        )
        label = name.partition("-")[0]
        if "errors" in own:
            mean, sd = own["errors"]
            right.append((label, f"{mean:.3f}", f"{sd:.1%}", "; ".join(own["warnings"]) or "none"))
            ratios.append((*shares, lead))
        seconds = [f"{x['first']:.1f}" if x else "" for x in (own, usual, whole, pie)]
        sooner.append((label, f"{goal:,.0f}", *seconds, *(verdict(x, 1, True) for x in shares)))
        rates = [f"{x['rate']:,.0f}" if x else "" for x in (own, whole, pie)]
        faster.append((label, *rates, verdict(lead, 0)))
    if ratios:
        *shares, lead = np.exp(np.log(ratios).mean(axis=0))
        sooner.append(
            (
                "Geometric mean",
                *[""] * 5,
                verdict(shares[0], 0.5, True),
                verdict(shares[1], 1, True),
            )
        )
        faster.append(("Geometric mean", "", "", "", verdict(lead, 10)))
    title = f"The worst of {KEYS} keys, against the reference draws"
    table(title, ["Posterior", "Error of a mean, in sd", "Of an sd", "Warnings"], right)
    peers = ["NUTS by default", "NUTS at its best", "nutpie"]
    header = ["Posterior", "ESS", "jaxreflect", *peers, "Over the default", "Over the best"]
    table("Seconds to NUTS's ESS, compilation included", header, sooner)
    header = ["Posterior", "jaxreflect", "NUTS", "nutpie", "Over NUTS"]
    table("ESS per second once compiled, warm-up included", header, faster)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
