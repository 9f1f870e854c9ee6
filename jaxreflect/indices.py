"""Refusing a function that indexes out of range at some points, which JAX lets pass in silence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jaxreflect.backends.calls import compute
from jaxreflect.core.host import cast, known, show
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.accesses import Access, accesses
from jaxreflect.tracing.functions import Function
from jaxreflect.tracing.jaxprs import type_of
from jaxreflect.tracing.rewriting import Place, Rewriter, Step, results_of

_POINTS = 64
"""So many are tried, whatever is given, so that one compilation serves."""


class _Window(NamedTuple):
    """For each axis that an equation indexes: its length, and how many entries an index takes."""

    lengths: list[int]
    widths: list[int]

    @staticmethod
    def of(eqn: JaxprEqn) -> "_Window":
        name, params, shape = eqn.primitive.name, eqn.params, type_of(eqn.invars[0]).shape
        if name == "dynamic_slice":
            return _Window(list(shape), list(params["slice_sizes"]))
        if name == "dynamic_update_slice":
            return _Window(list(shape), list(type_of(eqn.invars[1]).shape))
        numbers = params["dimension_numbers"]
        if name == "gather":
            axes, widths = numbers.start_index_map, params["slice_sizes"]
        else:
            single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
            sizes = (type_of(eqn.invars[2]).shape[i] for i in numbers.update_window_dims)
            widths = [1 if axis in single else next(sizes) for axis in range(len(shape))]
            axes = numbers.scatter_dims_to_operand_dims
        return _Window([shape[axis] for axis in axes], [widths[axis] for axis in axes])

    def misses(self, starts: Array) -> Array:
        """Tell which indices are out of range. The last axis is over the window's axes."""
        return (starts < 0) | (starts > np.subtract(self.lengths, self.widths, dtype=np.int32))


def _is_slice(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name.startswith("dynamic_")


def _index_operands(eqn: JaxprEqn) -> slice:
    return slice(-type_of(eqn.invars[0]).ndim, None) if _is_slice(eqn) else slice(1, 2)


def _may_miss(eqn: JaxprEqn) -> bool:
    atoms, window = eqn.invars[_index_operands(eqn)], _Window.of(eqn)
    if not window.lengths or not all(type_of(var).size for var in (*atoms, *eqn.outvars)):
        return False
    fixed = [atom.val for atom in atoms if isinstance(atom, Literal)]
    is_fixed = _is_slice(eqn) and len(fixed) == len(atoms)
    return not is_fixed or bool(window.misses(np.array(fixed)).any())


def _other(values: Array) -> Array:
    """Return values of the same kind that differ from these, and stay in most ranges."""
    if values.dtype == bool:
        return ~values
    if jnp.issubdtype(values.dtype, jnp.integer):
        return jnp.where(values == 0, 1, values - 1)
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        return values
    return jnp.where(jnp.isfinite(values) & (values != 0), 0.7 * values, 0.7)


def _otherwise(eqn: JaxprEqn, operands: list[Array], result: Array, missed: Array) -> Array:
    """Return what an equation might give if indices out of range were treated in another way."""
    if eqn.primitive.name.startswith("scatter"):
        return results_of(eqn, operands, mode=lax.GatherScatterMode.CLIP)[0]
    if eqn.primitive.name == "gather":
        missed = jnp.expand_dims(missed, eqn.params["dimension_numbers"].offset_dims)
    return jnp.where(missed, _other(result), result)


class _Watcher(Rewriter):
    """Keeps a miss of each access: which of its axes, counted from 1, and the index.

    The access whose number is `changed` gets other results where it misses.
    """

    def __init__(self, places: tuple[Place, ...], changed: Array | None) -> None:
        self._numbers, self._changed = {place: i for i, place in enumerate(places)}, changed

    def apply(self, eqn: JaxprEqn, place: Place, operands: list[Array], state: Tree) -> Step:
        results = results_of(eqn, operands)
        if (number := self._numbers.get(place)) is None:
            return results, state
        indices = [jnp.asarray(x).astype(int) for x in operands[_index_operands(eqn)]]
        starts = jnp.stack(indices) if _is_slice(eqn) else indices[0]
        misses = _Window.of(eqn).misses(starts)
        axis = jnp.max(misses * np.arange(1, misses.shape[-1] + 1))
        worst = misses & (np.arange(1, misses.shape[-1] + 1) == axis)
        index = jnp.max(jnp.where(worst, starts, jnp.iinfo(starts.dtype).min))
        kept = jnp.where(axis > 0, jnp.stack([axis, index]), state[number])
        if self._changed is not None:
            other = _otherwise(eqn, operands, results[0], jnp.any(misses, axis=-1))
            results = [lax.select(self._changed == number, other, results[0])]
        return results, [*state[:number], kept, *state[number + 1 :]]


@pytree
class _Watched:
    function: Function
    places: tuple[Place, ...] = static()

    def run(self, args: tuple[Array, ...], changed: Array | None = None) -> Step:
        graph, state = self.function.graph, [jnp.zeros(2, int)] * len(self.places)
        inputs = [x.astype(type_of(v).dtype) for x, v in zip(args, graph.jaxpr.invars, strict=True)]
        constants = graph.operands(self.function.constants)
        return _Watcher(self.places, changed).run(graph.jaxpr, constants, inputs, state)


@jax.jit
def _misses(watched: _Watched, args: tuple[Array, ...]) -> list[Array]:
    return lax.map(lambda row: watched.run(row)[1], args)


@jax.jit
def _results(watched: _Watched, args: tuple[Array, ...], changed: Array) -> list[Array]:
    return lax.map(lambda row: watched.run(row, changed)[0], args)


def _watchable(function: object) -> list[Access]:
    if not isinstance(function, Function):
        return []
    return [access for access in accesses(function.graph.jaxpr) if _may_miss(access.eqn)]


def takes_indices(function: object) -> bool:
    """Tell whether `check_indices` has anything to check, so that finding points is worth it."""
    return bool(_watchable(function))


def _describe(access: Access, axis: int, index: int) -> str:
    length, width = (sizes[axis - 1] for sizes in _Window.of(access.eqn))
    first = index - length if index < 0 else index  # JAX has added the length to a negative one
    entries = f"index {first}" if width == 1 else f"{width} entries from index {first}"
    verb = "reads" if access.eqn.primitive.name in ("gather", "dynamic_slice") else "writes"
    return f"{verb} {entries} on an axis of length {length} ({access.line})"


def check_indices(function: object, name: str, *args: Array) -> None:
    """Raise an `IndexError` if a captured function's result rests on an index out of range.

    An index whose result is not used, as behind a `where`, does no harm. Nothing is checked if any
    value is unknown, or if `function` is a constant or `None`.

    Args:
        function: As `capture` or `coefficient` returns it.
        name: Its argument name, for the error.
        *args: Its arguments, which are the points or the times and the points, with a leading axis.
    """
    if not (found := _watchable(function)) or (values := known((function, args))) is None:
        return
    assert isinstance(values[0], Function)
    if not (count := len(args[-1])):
        return
    rows = np.linspace(0, count - 1, _POINTS).round().astype(int)
    args = tuple(cast(np.asarray(x, float)[rows]) for x in values[1])
    watched = _Watched(values[0], tuple(access.place for access in found))
    for number, misses in enumerate(compute(_misses, watched, args)):
        if not misses[:, 0].any():
            continue
        usual, changed = (compute(_results, watched, args, np.int32(i)) for i in (-1, number))
        differs = [(a != b) & ((a == a) | (b == b)) for a, b in zip(usual, changed, strict=True)]
        if (matters := np.hstack([x.reshape(_POINTS, -1) for x in differs]).any(axis=1)).any():
            row = np.argmax(matters)
            raise IndexError(
                f"at {show(args[-1][row])}, {name} {_describe(found[number], *misses[row])}, which "
                "is out of range; count from 0, and check the array's length. If it is meant, "
                "pass a mode, as in x.at[i].get(mode='clip') or x.at[i].add(y, mode='drop')"
            )
