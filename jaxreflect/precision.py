"""Running a call again in float64, when it turns out that float32 cannot resolve its problem."""

import contextvars
import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxreflect.core.host import float_type, is_transformed
from jaxreflect.core.settings import entry_point
from jaxreflect.errors import EmptyDomainError, Interrupted, warn
from jaxreflect.storage import archive

P = ParamSpec("P")
T = TypeVar("T")

_may_widen = contextvars.ContextVar("may_widen", default=False)


class _TooCoarse(BaseException):
    """On its way up to the entry point, past any handler for errors."""

    def __init__(self, forget: bool) -> None:
        self.forget = forget


def can_widen() -> bool:
    """Tell whether the call is in float32, and can be started again in float64."""
    return _may_widen.get() and float_type() == np.float32


def widen(*, forget: bool = False) -> None:
    """Start the call again in float64, if it can be. `forget` has `forget_conversions` follow."""
    if can_widen():
        raise _TooCoarse(forget)


def forget_conversions() -> None:
    """Make JAX convert NumPy arrays afresh. It is costly, since all compiled code goes too.

    While one of its caches holds a converted copy, as that of a user's `jit` does, JAX hands the
    copy to every trace, even in the other precision.
    """
    jax.clear_caches()
    gc.collect()


def too_coarse(fault: str) -> None:
    """Start the call again in float64, or else warn of a fault of the working precision."""
    widen()
    wider = ", or call jax.config.update('jax_enable_x64', True)"
    warn(f"{fault}; centre the problem{wider if float_type() == np.float32 else ''}")


def extended(limit: float) -> float:
    """Return a limit that float32's range of exponents sets, or its like for float64.

    The cube is far beyond any physical unit, and leaves room for the cube of a number in turn.
    """
    return limit if float_type() == np.float32 else limit**3


def on_host(tree: T) -> T:
    """Return float64 results as NumPy arrays, since JAX would round them at their first use."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def _stamp(path: Path | None) -> int | None:
    return path.stat().st_mtime_ns if path is not None and path.exists() else None


def in_enough_precision(job: Callable[[], T], checkpoint: object = None) -> tuple[T, bool]:
    """Return the result of a job, and whether it had to be run in a wider precision.

    A checkpoint that holds results settles the precision.
    """
    path = Path(checkpoint).expanduser() if isinstance(checkpoint, str | os.PathLike) else None
    if float_type() == np.float64 or is_transformed():
        return job(), False
    saved, before = path and archive.precision_of(path), _stamp(path)
    forget = False
    if saved != "float64":
        token = _may_widen.set(saved is None)
        try:
            return job(), False
        except (_TooCoarse, EmptyDomainError) as cause:  # a thin domain may only seem empty
            if saved is not None:
                raise
            forget = isinstance(cause, _TooCoarse) and cause.forget
        finally:
            _may_widen.reset(token)
        if path is not None and _stamp(path) != before:  # this call's own, with no results yet
            path.resolve().unlink()  # a symbolic link is the user's, and stays
    try:
        with jax.enable_x64(True):
            return job(), True
    except Interrupted as stop:
        stop.result = on_host(stop.result)
        raise
    finally:
        if forget:  # or the user's own float32 code would get the float64 copies
            forget_conversions()


def widening_entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Make an entry point that turns to float64 if it must, and then returns NumPy arrays."""

    @functools.wraps(function)
    def enter(*args: P.args, **kwargs: P.kwargs) -> T:
        job = functools.partial(function, *args, **kwargs)
        result, wide = in_enough_precision(job, kwargs.get("checkpoint"))
        return on_host(result) if wide else result

    return entry_point(enter)
