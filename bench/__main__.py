"""Run all the benchmarks, or those named: `python -m bench steps ess`."""

import importlib
import sys

import jax

from jaxreflect.engine.devices import cores

NAMES = (
    "steps",
    "startup",
    "ess",
    "polytopes",
    "volumes",
    "walls",
    "fem",
    "paper",
    "accuracy",
    "gradients",
    "differences",
    "geometry",
    "meshes",
    "scale",
    "accelerator",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(NAMES)}")
    print(f"JAX {jax.__version__}, {cores()} cores, {jax.devices()}")
    for name in sys.argv[1:] or NAMES:
        importlib.import_module(f"bench.{name}").main()
