"""Options for XLA's CPU back end. They affect speed alone."""

import functools
from typing import TypeAlias

import jax
import numpy as np

from jaxreflect.backends.threads import to_the_end

Options: TypeAlias = dict[str, bool | int | str]

_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Each core has tiles of its own, and splitting one tile's loops between cores halves the rate.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


def _accepted(options: Options) -> bool:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        lowered = jax.jit(lambda x: x).lower(np.float32(0))
    try:
        to_the_end(lambda: lowered.compile(options))  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def cpu_options() -> Options:
    """Return those of our compiler options that this release of XLA knows."""
    if _accepted(_OPTIONS):
        return _OPTIONS
    return {name: value for name, value in _OPTIONS.items() if _accepted({name: value})}
