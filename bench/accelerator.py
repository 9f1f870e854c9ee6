"""What an accelerator would wait for: passes of loops, calls and copies, for each draw.

These are counts, and not times. Without an accelerator, its layout runs on the CPU.
"""

import collections
import contextlib
import functools
import math
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

import jaxreflect as rf
from bench.timing import table
from jaxreflect.engine import bursts, devices

CHAINS, DIM = 16_384, 20
COUNTS = ("loop passes", "calls", "copies to the host", "copies to the device")


def run_counting(closed, args, passes):
    """Evaluate a jaxpr, and add the passes of all its loops to `passes`."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *args), strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        results, passes = _apply(eqn, read(eqn.invars), passes)
        values.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars), passes


def _apply(eqn, args, passes):
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "custom_jvp_call"):
        return run_counting(params.get("jaxpr") or params["call_jaxpr"], args, passes)
    if name == "cond":
        branches = [functools.partial(run_counting, branch) for branch in params["branches"]]
        return lax.switch(args[0], branches, args[1:], passes)
    if name == "while":
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda c: run_counting(params["cond_jaxpr"], args[:a] + c[0], 0)[0][0],
            lambda c: run_counting(params["body_jaxpr"], args[a:b] + c[0], c[1] + 1),
            (args[b:], passes),
        )
    if name == "scan":  # of a fixed length; the engine nests no loop in one
        passes += params["length"] // max(1, params["unroll"])
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(params))
    return results if eqn.primitive.multiple_results else [results], passes


@functools.cache
def _with_passes(core):
    def counted(*args):
        closed, shapes = jax.make_jaxpr(core.__wrapped__, return_shape=True)(*args)
        results, passes = run_counting(closed, jax.tree.leaves(args), jnp.int32(0))
        return jax.tree.unflatten(jax.tree.structure(shapes), results), passes

    return jax.jit(counted)


@contextlib.contextmanager
def counting():
    """Give runs one accelerator's layout, with no burst cut short by the clock, and count."""
    counts = collections.Counter()
    bursts._pace.cache_clear()
    core, gather = devices.Layout.core, devices.Layout.gather

    def counted_core(layout, shape):
        def call(*args):
            results, passes = _with_passes(core(layout, shape))(*args)
            sent = sum(not isinstance(x, jax.Array) for x in jax.tree.leaves(args))
            counts.update({"calls": 1, "loop passes": int(passes), "copies to the device": sent})
            return results

        return call

    def counted_gather(layout, tree, span):
        counts["copies to the host"] += len(jax.tree.leaves(tree))
        return gather(layout, tree, span)

    with (
        mock.patch.object(devices, "on_cpu", lambda: False),
        mock.patch.object(devices, "_devices", lambda: jax.local_devices()[:1]),
        mock.patch.object(bursts, "_BURST_SECONDS", math.inf),
        mock.patch.object(devices.Layout, "core", counted_core),
        mock.patch.object(devices.Layout, "gather", counted_gather),
    ):
        yield counts


def for_each_draw(job, few=64, many=192):
    """Return what each further draw costs, which leaves out the start and the warm-up."""
    totals = []
    for draws in (few, many):
        with counting() as counts, warnings.catch_warnings(action="ignore"):
            job(draws)
        totals.append(counts)
    return {name: (totals[1][name] - totals[0][name]) / (many - few) for name in COUNTS}


def main():
    key, normal = jax.random.key(0), lambda x: -0.5 * x @ x
    ball, box = rf.Ball(np.zeros(DIM), 4), rf.Box(np.full(DIM, -1), 2)

    def sample(domain):
        return lambda n: rf.sample(
            key, normal, domain, num_chains=CHAINS, num_draws=n, num_warmup=50, progress=False
        )

    def simulate(steps):
        def job(n):
            h = 2.0**-10
            times = h * steps * np.arange(1, n + 1)
            sizes = {"t1": times[-1], "step_size": h, "num_paths": CHAINS, "save_at": times}
            rf.simulate(key, rf.langevin(normal), ball, np.zeros(DIM), progress=False, **sizes)

        return job

    jobs = {
        "`sample`, a normal in a ball": sample(ball),
        "`sample`, a normal in a box": sample(box),
        "`simulate`, saved at every step": simulate(1),
        "`simulate`, saved at every 8th step": simulate(8),
    }
    table(
        f"For each draw of {CHAINS:,} chains in {DIM} dimensions, in an accelerator's layout",
        ["Job", *(name.capitalize() for name in COUNTS)],
        [[name, *(f"{n:.3g}" for n in for_each_draw(job).values())] for name, job in jobs.items()],
    )


if __name__ == "__main__":
    main()
