"""NumPy's versions of the primitives that move, look up or combine entries.

A rule takes the primitive's operands, and those of its parameters that it names.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax
from numpy import ndarray

Rule = Callable[..., ndarray | Sequence[ndarray]]
Axes = Sequence[int]


def _broadcast(x: ndarray, *, shape: Axes, broadcast_dimensions: Axes) -> ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions)) if x.ndim > 1 else x
    x = x.reshape([lengths.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _reshape(x: ndarray, *, new_sizes: Axes, dimensions: Axes | None) -> ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(
    x: ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: ndarray, filler: ndarray, *, padding_config: Sequence[Axes]) -> ndarray:
    for axis, (before, after, gap) in enumerate(padding_config):
        places = before + (gap + 1) * np.arange(x.shape[axis])
        length = before + after + x.shape[axis] + gap * max(0, x.shape[axis] - 1)
        kept = (places >= 0) & (places < length)
        padded = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), filler)
        np.moveaxis(padded, axis, 0)[places[kept]] = np.moveaxis(x, axis, 0)[kept]
        x = padded
    return x


def _iota(*, shape: Axes, dimension: int) -> ndarray:
    return np.broadcast_to(np.indices(shape, sparse=True)[dimension], shape)


def _window(x: ndarray, starts: Sequence[ndarray], sizes: Axes) -> tuple[slice, ...]:
    corner = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, x.shape, sizes, strict=True)]
    return tuple(slice(i, i + k) for i, k in zip(corner, sizes, strict=True))


def _dynamic_slice(x: ndarray, *starts: ndarray, slice_sizes: Axes) -> ndarray:
    return x[_window(x, starts, slice_sizes)]


def _dynamic_update(x: ndarray, update: ndarray, *starts: ndarray) -> ndarray:
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


def _addresses(
    x: ndarray, indices: ndarray, sizes: Axes, numbers: Sequence[Axes]
) -> tuple[tuple[ndarray, ...], ndarray]:
    """Return where in `x` each entry of some windows lies, and whether its window fits there.

    `numbers` are the five tuples of axes of a gather or of a scatter.
    """
    offset_axes, dropped, indexed, batched, batch_sources = numbers
    spanned = [axis for axis in range(x.ndim) if axis not in (*dropped, *batched)]
    batch_shape, lengths = iter(indices.shape[:-1]), iter(sizes[axis] for axis in spanned)
    axes = range(len(spanned) + indices.ndim - 1)
    shape = [next(lengths if axis in offset_axes else batch_shape) for axis in axes]
    grid = np.indices(shape, sparse=True)
    batch = [grid[axis] for axis in axes if axis not in offset_axes]
    where, fits = [np.zeros(shape, int)] * x.ndim, np.ones(shape, bool)
    for column, axis in enumerate(indexed):
        start = indices[(*batch, column)].astype(int)
        clamped = np.minimum(np.maximum(start, 0), x.shape[axis] - sizes[axis])
        where[axis], fits = where[axis] + clamped, fits & (clamped == start)
    for axis, source in zip(batched, batch_sources, strict=True):
        where[axis] = where[axis] + batch[source]
    for axis, source in zip(spanned, offset_axes, strict=True):
        where[axis] = where[axis] + grid[source]
    return tuple(where), fits


def _gather(
    x: ndarray,
    indices: ndarray,
    *,
    dimension_numbers: Sequence[Axes],
    slice_sizes: Axes,
    mode: lax.GatherScatterMode,
    fill_value: float,
) -> ndarray:
    where, fits = _addresses(x, indices, slice_sizes, dimension_numbers)
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    return np.where(fits, x[where], np.array(fill_value).astype(x.dtype)) if fills else x[where]


def _scatter(
    combine: np.ufunc | None,
    x: ndarray,
    indices: ndarray,
    updates: ndarray,
    *,
    dimension_numbers: Sequence[Axes],
    mode: lax.GatherScatterMode,
    update_jaxpr: object,
) -> ndarray:
    if combine is None and update_jaxpr is not None:
        raise NotImplementedError("a scatter that applies a function")
    window_axes, dropped, _indexed, batched, _sources = dimension_numbers
    lengths = (updates.shape[axis] for axis in window_axes)
    sizes = [1 if axis in (*dropped, *batched) else next(lengths) for axis in range(x.ndim)]
    where, fits = _addresses(x, indices, sizes, dimension_numbers)
    kept = fits | (mode == lax.GatherScatterMode.CLIP)
    x, where = x.copy(), tuple(index[kept] for index in where)
    if combine is None:
        x[where] = updates[kept]
    else:
        combine.at(x, where, updates[kept])
    return x


def _widened(x: ndarray) -> ndarray:
    """Give a long float32 sum the digits that compiled code keeps by summing in parts."""
    return x.astype(float) if x.dtype.kind == "f" else x


def _sum(x: ndarray, *, axes: Axes) -> ndarray:
    return np.add.reduce(_widened(x), tuple(axes))


def _reduce(combine: np.ufunc, x: ndarray, *, axes: Axes) -> ndarray:
    return combine.reduce(x, tuple(axes), x.dtype)


def _accumulate(combine: np.ufunc, x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    x = _widened(x) if combine is np.add else x
    flipped = (axis,) if reverse else ()
    return np.flip(combine.accumulate(np.flip(x, flipped), axis, x.dtype), flipped)


def _dot(a: ndarray, b: ndarray, *, dimension_numbers: Sequence[Sequence[Axes]]) -> ndarray:
    contracted, batch = dimension_numbers
    left, right = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*contracted[0], *batch[0]), (*contracted[1], *batch[1]), strict=True):
        right[j] = i
    free = [name for name in left + right if (name in left) != (name in right)]
    return np.einsum(a, left, b, right, [*batch[0], *free], optimize=a.size * b.size > 2**24)


def _sort(*rows: ndarray, dimension: int, num_keys: int) -> list[ndarray]:
    order = np.lexsort(rows[:num_keys][::-1], dimension)
    return [np.take_along_axis(row, order, dimension) for row in rows]


def _cholesky(x: ndarray) -> ndarray:
    """A matrix that is not positive definite gives NaN."""
    factor = np.full(x.shape, np.nan, x.dtype)
    for place in np.ndindex(x.shape[:-2]):
        try:
            found = np.linalg.cholesky(x[place])
        except np.linalg.LinAlgError:
            continue
        factor[place] = np.nan if np.isnan(found[-1, -1]) else found
    return factor


def _triangular_solve(
    a: ndarray,
    b: ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> ndarray:
    """Solve by substitution. From the right, x a = b is solved as aᵀ xᵀ = bᵀ."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    x, size = (b if left_side else b.mT).copy(), a.shape[-1]
    for i in range(size) if lower else reversed(range(size)):
        known = slice(0, i) if lower else slice(i + 1, size)
        x[..., i, :] -= (a[..., i, known, None] * x[..., known, :]).sum(axis=-2)
        x[..., i, :] /= 1 if unit_diagonal else a[..., i, i, None]
    return x if left_side else x.mT


EXACT: dict[str, Rule] = {
    **dict.fromkeys(["copy", "name", "stop_gradient"], lambda x: x),
    "optimization_barrier": lambda *xs: xs,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "slice": _slice,
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "pad": _pad,
    "tile": lambda x, reps: np.tile(x, reps),
    "iota": _iota,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-min": functools.partial(_scatter, np.minimum),
    "scatter-max": functools.partial(_scatter, np.maximum),
    "reduce_min": functools.partial(_reduce, np.minimum),
    "reduce_max": functools.partial(_reduce, np.maximum),
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "reduce_xor": functools.partial(_reduce, np.bitwise_xor),
    "argmin": lambda x, axes: np.argmin(x, axes[0]),
    "argmax": lambda x, axes: np.argmax(x, axes[0]),
    "cummin": functools.partial(_accumulate, np.minimum),
    "cummax": functools.partial(_accumulate, np.maximum),
    "sort": _sort,
}
"""Those that never round."""

ARITHMETIC: dict[str, Rule] = {
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-sub": functools.partial(_scatter, np.subtract),
    "scatter-mul": functools.partial(_scatter, np.multiply),
    "reduce_sum": _sum,
    "reduce_prod": functools.partial(_reduce, np.multiply),
    "cumsum": functools.partial(_accumulate, np.add),
    "cumprod": functools.partial(_accumulate, np.multiply),
    "dot_general": _dot,
    "integer_pow": lambda x, y: x**y,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
"""Those that round."""
