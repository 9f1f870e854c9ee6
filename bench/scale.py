"""Start-up, memory, linearity, interruption, and the arithmetic of one step."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreflect as rf
from bench.problems import gaussian
from bench.timing import in_fresh_process, race, table

PRELUDE = """
import os, resource, signal, threading, time
import jax
began = time.perf_counter()
import jaxreflect as rf
imported = time.perf_counter() - began
key, sde, ball = jax.random.key(0), rf.langevin(lambda x: -0.5 * x @ x), rf.Ball([0, 0, 0], 3**0.5)
def peak():  # on Linux, a child's ru_maxrss starts from its parent's
    if os.path.exists("/proc/self/status"):
        return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
began = time.perf_counter()
"""
FIRST_SAMPLE = """
annulus = rf.Ball([0, 0], 3) - rf.Ball([0, 0], 2)
rf.sample(key, lambda x: -0.5 * x @ x, annulus).draws.block_until_ready()
print(imported, time.perf_counter() - began)
"""
ENSEMBLE = """
sizes = {"t1": 2.56, "step_size": 0.01, "num_chains": 10**7}
rf.ensemble_average(key, sde, ball, [0, 0, 0], lambda x: x @ x, **sizes)
print(peak(), time.perf_counter() - began)
"""
LONGER = """
for t1 in (2.56, 256):
    rf.simulate(key, sde, ball, [0, 0, 0], t1=t1, step_size=0.01, num_paths=2**17)
    print(peak())
"""
INTERRUPT = """
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(6, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    rf.time_average(key, sde, ball, [0, 0, 0], t1=1e4, step_size=0.01, num_chains=10**6)
except rf.Interrupted:
    print(time.perf_counter() - began - 6)
"""


def limits():
    imported, first = in_fresh_process(PRELUDE + FIRST_SAMPLE)
    peak, seconds = in_fresh_process(PRELUDE + ENSEMBLE)
    short, long = in_fresh_process(PRELUDE + LONGER)
    (stop,) = in_fresh_process(PRELUDE + INTERRUPT)

    def walk(chains, steps):
        sizes = {"t1": steps / 100, "step_size": 0.01, "num_paths": chains, "progress": False}
        return lambda: (
            rf.simulate(
                jax.random.key(0), rf.langevin(gaussian), rf.Ball([0] * 3, 3**0.5), [0] * 3, **sizes
            ).final
        )

    times = race(
        {"base": walk(2**17, 256), "chains": walk(10 * 2**17, 256), "steps": walk(2**17, 2560)}
    )
    rows = [
        ("`import jaxreflect`, after JAX", f"{imported:.2f} s"),
        ("A first `sample` of the annulus, with compilation", f"{first:.1f} s"),
        (
            "`ensemble_average` of 10⁷ chains for 256 steps, d = 3",
            f"{peak:.2f} GB at the peak, {seconds:.1f} s",
        ),
        ("Peak memory after 256 steps, and after 25,600", f"{short:.2f} GB, {long:.2f} GB"),
        ("Time for ten times the chains", f"{times['chains'] / times['base']:.1f}×"),
        ("Time for ten times the steps", f"{times['steps'] / times['base']:.1f}×"),
        ("From Ctrl-C to the exception, with 10⁶ chains", f"{stop:.2f} s"),
    ]
    table("Start-up and scale", ["Measure", "Result"], rows)


def arithmetic(dim, chains=4096):
    def step(x, noise):
        x, wall = rf.kernels.mirror.step(
            rf.langevin(gaussian), rf.Ball(np.zeros(dim), dim**0.5), 0, x, noise, 0.01
        )
        return x, wall.local_time

    x = jnp.zeros((chains, dim))
    cost = jax.jit(jax.vmap(step)).lower(x, x).compile().cost_analysis()
    return (
        dim,
        f"{cost['flops'] / chains:.0f}",
        f"{cost['bytes accessed'] / chains:.0f}",
        8 * (dim + 1),
    )


def main():
    limits()
    header = ["d", "Operations", "Bytes moved", "Least bytes (the state, in and out)"]
    table(
        "One step of one chain, by XLA's cost analysis",
        header,
        [arithmetic(dim) for dim in (3, 10, 100)],
    )
