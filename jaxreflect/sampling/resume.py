"""What a run goes on from, as the named arrays that results and checkpoints store.

Positions are in the kernel's coordinates, so the chart is stored with them. Linear algebra on
another machine, or the same rows in another order, may give the same problem another chart.
"""

from collections.abc import Mapping

import jax
import numpy as np

from jaxreflect.core.host import cast, eagerly, rounding
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array
from jaxreflect.errors import DomainError, StorageError
from jaxreflect.kernels.mcmc.hamiltonian import State, Throttle
from jaxreflect.kernels.mcmc.jumping import Mixture
from jaxreflect.sampling import probe
from jaxreflect.sampling.chain import Chain, SurrogateGradient, Tuning
from jaxreflect.sampling.distribution import Distribution
from jaxreflect.sampling.target import EXACT_METHODS, Target, build
from jaxreflect.sampling.warmup.stages import Warm
from jaxreflect.storage import archive

_OUTER = "outer/"
_FLAGS = ("singular", "whitened")
_PARTS = {
    "throttle": Throttle._fields,
    "guide": SurrogateGradient._fields,
    "mixture": Mixture._fields,
    "cell": ("lower", "upper"),
}
"""Groups of entries that are stored whole, or not at all."""


def pack(warm: Warm) -> dict[str, Array]:
    """Name the arrays of a finished warm-up."""
    target = warm.target
    arrays = warm.chains.state._asdict() | archive.flatten(warm.tuning, "")
    arrays |= archive.flatten(target.outer, _OUTER)
    if target.box is not None:
        arrays["anchor"] = target.box.anchor
    arrays |= {name: np.array(True) for name in _FLAGS if getattr(target, name)}
    method = np.array(EXACT_METHODS.index(warm.method), np.int32)
    return arrays | {"centre": warm.centre, "num_warmup": warm.transitions, "method": method}


@eagerly
def _are_same(own: Mapping[str, Array], saved: Mapping[str, Array]) -> bool:
    return all(np.array_equal(own[name], saved[name]) for name in own)


def _target(distribution: Distribution, kernel: str, arrays: Mapping[str, Array]) -> Target | None:
    target = distribution.target(kernel)
    own = archive.flatten(target.outer, _OUTER)
    saved = {name: x for name, x in arrays.items() if name.startswith(_OUTER)}
    if saved and jax.tree.map(np.shape, saved) != jax.tree.map(np.shape, own):
        return None
    if saved and not _are_same(own, saved):
        outer = archive.unflatten(saved, target.outer, _OUTER)
        target = build(
            distribution.logdensity, distribution.domain, distribution.prepared, kernel, outer
        )
    if target.box is not None and "anchor" in arrays:
        target = replace(target, box=replace(target.box, anchor=arrays["anchor"]))
    flags = {name: name in arrays for name in _FLAGS}
    return replace(target, pieces=distribution.frame.pieces, **flags)


def lacking(arrays: Mapping[str, Array], method: str, *others: str) -> list[str]:
    """Return the entries that a stored state must have, and does not."""
    needed = ["position", "step_size", "path_length", "scale", "thin", "num_warmup", *others]
    needed += [] if method == "mirror" else [*State._fields, "max_bounces"]
    for part, fields in _PARTS.items():
        names = [f"{part}/{archive.stored_name(field)}" for field in fields]
        if any(name in arrays for name in names) or (part, method) == ("mixture", "tempered"):
            needed += names
    return [name for name in dict.fromkeys(needed) if name not in arrays]


def recall(distribution: Distribution, saved: Mapping[str, Array]) -> Warm | None:
    """Return a checkpoint's finished warm-up, as `unpack` does."""
    method = EXACT_METHODS[int(saved.get("method", 0))]
    if missing := lacking(saved, method, "method"):
        raise StorageError(
            f"the checkpoint is damaged: it lacks 'start:{missing[0]}'. It was left as it is; "
            "restore it from a copy, or choose another path"
        )
    return unpack(distribution, method, saved)


def unpack(distribution: Distribution, method: str, arrays: Mapping[str, Array]) -> Warm | None:
    """Undo `pack`, or return `None` if the problem as now written has no such coordinates."""
    distribution = distribution.for_tempering() if method == "tempered" else distribution
    try:
        target = _target(
            distribution, distribution.frame.kernel if method == "tempered" else method, arrays
        )
    except DomainError:
        return None
    state = State(*(arrays[name] for name in State._fields))
    if target is None or state.position.shape[-1] != target.dim:
        return None
    centre = arrays.get("centre", state.position[0])
    return Warm(target, Chain.at(state), Tuning.read(arrays), centre, arrays["num_warmup"])


@eagerly
def has_strayed(warm: Warm, draws: Array) -> bool:
    """Tell whether the chains' coordinates no longer give their last draws."""
    draws = np.asarray(draws[:, -16:], float)
    points = probe.to_user(warm.target, np.asarray(warm.chains.state.position))
    blur = 1e-3 * draws.std(axis=(0, 1)) + 64 * rounding() * np.abs(draws).max(axis=(0, 1))
    blur += 64 * rounding() * np.abs(draws).max() * (warm.target.outer.size != warm.target.dim)
    return not (np.abs(points - draws[:, -1]) <= blur).all()


def fits(warm: Warm, positions: Array, values: Array) -> bool:
    """Tell whether stored positions are still within the walls, and still have their densities."""
    found = probe.value_and_grad(warm.target, positions).logdensity
    return bool(np.allclose(found, values, rtol=1e-4, atol=1e-2))


def moved_to(warm: Warm, points: Array) -> Warm:
    """Put the chains at some of the user's points, if those are within the walls."""
    state = cast(
        probe.value_and_grad(warm.target, probe.from_user(warm.target, np.asarray(points)))
    )
    inside = np.isfinite(state.logdensity)
    state = jax.tree.map(
        lambda new, old: np.where(inside, new.T, old.T).T, state, warm.chains.state
    )
    return warm._replace(chains=Chain.at(state))
