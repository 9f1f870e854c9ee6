"""Reading the sampler's files of format version 1.

That version had no energies and no count of divergences. Its checkpoints named the kernel that
`"auto"` chose, and kept the last state of warm-up in place of what the draws start from.
"""

import numpy as np

from jaxreflect.core.types import Array
from jaxreflect.sampling.target import EXACT_METHODS
from jaxreflect.storage import archive, identity

_WINDOW = 8
_RENAMED = {"warmup:chains/state/": "", "warmup:tuning/": "", "warmup:guide/": "guide/"}


def upgrade_samples(arrays: dict[str, Array]) -> dict[str, Array]:
    """Add what a file of samples lacks. An energy that was not recorded is NaN."""
    unknown = {
        "energy": np.full_like(arrays["logdensity"], np.nan),
        "diverging": np.zeros(arrays["logdensity"].shape, bool),
        "counts:divergent": np.zeros_like(arrays["counts:accepted"]),
    }
    return unknown | arrays


def upgrade_checkpoint(
    method: str, problem: identity.Problem, arrays: dict[str, Array]
) -> tuple[identity.Problem, dict[str, Array]]:
    """Rewrite a checkpoint for a call with this `method`. A warm-up with no draws starts again."""
    if problem.get("call") != "sample":
        return problem, arrays
    kernel, chains = problem["method"], problem["num_chains"]
    if method == "auto" and kernel != "mirror":
        problem = problem | {"method": method}
    upgraded = {name: x for name, x in arrays.items() if name.startswith("draws")}
    if not upgraded or "warmup:windows" not in arrays:
        return problem, upgraded | _new_entries(upgraded)
    start = {
        new + name.removeprefix(old): x[:chains] if "chains" in old else x
        for old, new in _RENAMED.items()
        for name, x in arrays.items()
        if name.startswith(old)
    }
    start |= {
        "thin": np.array(1, np.int32),
        "centre": arrays["warmup:centre"],
        "num_warmup": arrays["warmup:windows"] * _WINDOW,
        "method": np.array(
            EXACT_METHODS.index("reflect" if kernel == "mirror" else kernel), np.int32
        ),
        "first_draws": np.array(problem["num_draws"], np.int32),
    }
    return problem, upgraded | _new_entries(upgraded) | archive.flatten(start, "start:")


def _new_entries(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the entries that the exact kernels' runs lack."""
    entries: dict[str, Array] = {}
    for run in {name.partition(":")[0] for name in arrays}:
        last, kept = (arrays.get(f"{run}:{part}/acceptance") for part in ("carry/state", "records"))
        if last is None or kept is None:
            continue
        entries[f"{run}:carry/state/energy"] = np.full_like(last, np.nan)
        entries[f"{run}:records/energy"] = np.full_like(kept, np.nan)
        entries[f"{run}:records/divergences"] = np.zeros_like(kept)
        for total in ("totals/accuracy", "totals/divergent", "error/accuracy", "error/divergent"):
            entries[f"{run}:carry/{total}"] = np.zeros_like(last)
    return entries
