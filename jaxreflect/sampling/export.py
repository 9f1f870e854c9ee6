"""Draws as ArviZ data, on ArviZ 0.23 and 1.x."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.core.types import Array
from jaxreflect.errors import warn

if TYPE_CHECKING:
    from arviz import InferenceData

Groups: TypeAlias = dict[str, dict[str, Array]]

_LEADING = ("chain", "draw")
_STATISTICS = "sample_stats"


def _new_names(
    names: Iterable[str], reserved: Collection[str], slashes: bool, kind: str
) -> dict[str, str]:
    """Return a name that ArviZ can hold for each of those that it cannot, and warn of the change.

    Variables and axes share one namespace there, and an axis silently takes a variable's place.
    """
    names = list(dict.fromkeys(names))
    changes: dict[str, str] = {}
    for name in names:
        new = name if slashes or not isinstance(name, str) else name.replace("/", ".")
        if new == name and name not in reserved:
            continue
        while new in (*reserved, *names, *changes.values()):
            new += "_"
        changes[name] = new
    if changes:
        cause = "ArviZ has an axis of the same name" + ("" if slashes else ", or allows no '/'")
        listed = ", ".join(f"{old!r} as {new!r}" for old, new in changes.items())
        warn(f"exported the {kind} {listed}, because {cause}; rename it to choose another")
    return changes


def _own_axes(axes: str | Sequence[str], rank: int) -> list[str]:
    """Return the names of a variable's own axes, which may be given after the leading ones."""
    axes = [axes] if isinstance(axes, str) else list(axes)
    return axes[2:] if tuple(axes[:2]) == _LEADING and len(axes) > rank else axes


def inference_data(
    groups: Groups,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    coords: Mapping[str, Sequence[object]] | None = None,
) -> "InferenceData":
    """Return ArviZ data from groups of named arrays, whose leading axes are chains and draws."""
    arviz = require("arviz", "arviz")
    is_old = arviz.__version__.startswith("0.")
    groups = jax.tree.map(np.asarray, {name: group for name, group in groups.items() if group})
    statistics = groups.pop(_STATISTICS)  # apart, so that a parameter `energy` may have axes
    ranks = {
        name: np.ndim(x) - (0 if title == "observed_data" else len(_LEADING))
        for title, group in groups.items()
        for name, x in group.items()
    }
    given = {name: _own_axes(x, ranks[name]) for name, x in (dims or {}).items() if name in ranks}

    axes = _new_names((axis for x in given.values() for axis in x), _LEADING, is_old, "axis")
    given = {name: [axes.get(axis, axis) for axis in x] for name, x in given.items()}
    labels = {axes.get(axis, axis): x for axis, x in (coords or {}).items()}
    unnamed = (f"{name}_dim_{i}" for name, rank in ranks.items() for i in range(rank))
    reserved = {*_LEADING, *unnamed, *(axis for x in given.values() for axis in x)}
    names = _new_names(ranks, reserved, is_old, "variable")
    given = {names.get(name, name): x for name, x in given.items()}
    groups = {
        title: {names.get(name, name): x for name, x in group.items()}
        for title, group in groups.items()
    }

    with warnings.catch_warnings():
        # Having more chains than draws is normal here.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        if is_old:
            data = arviz.from_dict(**groups, dims=given, coords=labels)
            data.extend(arviz.from_dict(sample_stats=statistics, coords=labels))
        else:
            data = arviz.from_dict(groups, dims=given, coords=labels)
            apart = arviz.from_dict({_STATISTICS: statistics}, coords=labels)
            data[_STATISTICS] = apart[_STATISTICS]
    return data
