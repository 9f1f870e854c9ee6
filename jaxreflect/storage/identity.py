"""What a stored run knows of its problem, and how that is compared with the present call.

A problem is JSON: a call's settings, the numbers of its domain, and its functions' values at stored
points. Values are compared up to rounding, so a file outlives changes to JAX, to the machine and to
how the problem is written.
"""

import hashlib
import json
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jaxreflect.core.host import show
from jaxreflect.core.types import Array, Tree
from jaxreflect.errors import StorageError

Problem: TypeAlias = dict[str, Tree]
Part: TypeAlias = tuple[str, dict[str, list[float] | str]]
"""The kind of a part of a domain, and its numbers by name. A digest stands for very many."""

_ADDED = ("parts", "far walls", "gradient")
"""What a file of version 1 does not have."""

NOISE = "noise"
"""An entry that is not stored: for some others, how much rounding may change each value."""


def digest(values: Array) -> str:
    """Return a short name for the exact contents of an array."""
    return hashlib.sha256(np.asarray(values, np.float64).tobytes()).hexdigest()[:16]


def describe(points: Array, values: dict[str, Tree], **settings: Tree) -> Problem:
    """Return a problem from its functions' values at some points, and its settings."""

    def floats(tree: Tree) -> list[float]:
        return [x for leaf in jax.tree.leaves(tree) for x in np.ravel(leaf).astype(float).tolist()]

    place = {"points": np.asarray(points, float).tolist(), "dim": points.shape[1]}
    return place | {name: floats(tree) for name, tree in values.items()} | settings


def _is_same(now: Tree, then: Tree, noise: Array | None) -> bool:
    if not (isinstance(now, list) and isinstance(then, list) and now and isinstance(now[0], float)):
        return json.dumps(now) == json.dumps(then)
    if len(now) != len(then):
        return False
    if noise is None:
        noise = 1e-6 * np.abs(np.nan_to_num(now, posinf=0, neginf=0)).mean()
    return bool(np.isclose(now, then, rtol=1e-5, atol=np.ravel(noise), equal_nan=True).all())


def _changed_number(now: Part, then: Part, width: float) -> str | None:
    """Say how two parts differ. Rounding to float32 is no change, if the chains cannot feel it."""
    if now[0] != then[0] or now[1].keys() != then[1].keys():
        return f"it has a {now[0]} in place of a {then[0]}"
    for name, new in now[1].items():
        old, label = then[1][name], f"{now[0]}.{name}"
        if isinstance(new, str) or isinstance(old, str) or len(new) != len(old):
            if new != old:
                return f"{label} differs"
            continue
        rounded = np.minimum(5e-7 * np.abs(np.nan_to_num(old)), 1e-4 * width)
        if (differs := ~np.isclose(new, old, rtol=1e-10, atol=rounded)).any():
            if " " in name:  # a summary of the user's numbers, which would mean nothing to them
                return f"the {name} of a {now[0]} differ"
            i = int(np.argmax(differs))
            label += f"[{i}]" if len(new) > 1 else ""
            return f"{label} is {new[i]:.12g}, and was {old[i]:.12g}"
    return None


def _changed_part(now: list[Part], then: list[Part], points: Array) -> str | None:
    if len(now) != len(then):
        return f"its parts are {[kind for kind, _ in now]}, and were {[kind for kind, _ in then]}"
    widths = np.ptp(points, axis=0)
    width = widths[widths > 0].min(initial=np.inf)
    changes = (_changed_number(*pair, width) for pair in zip(now, then, strict=True))
    return next(filter(None, changes), None)


def _changes(now: Problem, saved: Problem) -> list[str]:
    noise, points = now.get(NOISE, {}), np.array(saved["points"])
    names = [name for name in now if name != NOISE and (name in saved or name not in _ADDED)]
    names = [n for n in names if n != "parts" and not _is_same(now[n], saved.get(n), noise.get(n))]
    changes = {name: f"{name} changed" for name in names}
    if changes.pop("gradient", None):
        gaps = np.abs(np.subtract(now["gradient"], saved["gradient"])) - noise["gradient"]
        i = int(np.argmax(np.nan_to_num(gaps, nan=-1)))
        new, old, place = now["gradient"][i], saved["gradient"][i], points[i // now["dim"]]
        changes["logdensity"] = (
            f"logdensity changed (at {show(place)}, its slope along coordinate {i % now['dim']} is "
            f"{new:.6g}, and was {old:.6g})"
        )
    if changes.pop("far walls", None):
        changes["domain"] = "domain changed"
    if "parts" in saved and (detail := _changed_part(now["parts"], saved["parts"], points)):
        changes["domain"] = f"domain changed ({detail})"
    return list(changes.values())


def check_same(identify: Callable[[Array | None], Problem], saved: Problem, what: str) -> None:
    """Refuse to go on from the work of another problem.

    `identify` describes the present one at some points, or given `None` at points of its own.
    """
    same_size = identify(None)["dim"] == saved["dim"]
    changes = _changes(identify(np.array(saved["points"])), saved) if same_size else ["dim changed"]
    if changes:
        raise StorageError(
            f"{what} is from a different problem: {', '.join(changes)}. It was left as it is; "
            "repeat the original call, or start afresh"
        )


def stored(problem: Problem) -> Problem:
    """Return the entries that a file holds."""
    return {name: value for name, value in problem.items() if name != NOISE}
