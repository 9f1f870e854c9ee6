"""Options for XLA's CPU back end. They affect speed alone."""

import functools
from typing import Any

import jax
import numpy as np

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Each core has tiles of its own, and splitting one tile's loops between cores halves the rate.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Return those of our compiler options that this release of XLA knows."""

    def accepted(options: dict[str, Any]) -> bool:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            lowered = jax.jit(lambda x: x).lower(np.float32(0))
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_OPTIONS):
        return _OPTIONS
    return {name: value for name, value in _OPTIONS.items() if accepted({name: value})}
