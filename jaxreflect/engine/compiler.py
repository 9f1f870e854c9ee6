"""Options for XLA's CPU back end. They affect speed alone."""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Options: TypeAlias = dict[str, bool | int | str]

_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Each core has tiles of its own, and splitting one tile's loops between cores halves the rate.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}

_QUICK: Options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
"""Together these halve the time to compile, and cost a small step up to a third of its rate."""


def _accepted(options: Options) -> bool:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        lowered = jax.jit(lambda x: x).lower(np.float32(0))
    try:
        lowered.compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def cpu_options(quick: bool = False) -> Options:
    """Return those of our compiler options that this release of XLA knows."""
    if quick:
        return _OPTIONS | _QUICK if _accepted(_OPTIONS | _QUICK) else cpu_options()
    if _accepted(_OPTIONS):
        return _OPTIONS
    return {name: value for name, value in _OPTIONS.items() if _accepted({name: value})}


@functools.cache
def quickly(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function for eager calls that are so brief that compiling it is the main cost."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=cpu_options(quick=True) if on_cpu else None)
