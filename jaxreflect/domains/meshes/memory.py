"""Remembering what was worked out on the host, by the exact numbers that it came from."""

import functools
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np

from jaxreflect.core.host import float_type

P = ParamSpec("P")
T = TypeVar("T")

_MOST_BYTES = 2**27
_MOST_RESULTS = 4096


def fingerprint(value: object) -> Hashable:
    """Return what stands for an array's contents. Anything else stands for itself."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
    return value


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """Keep a function's latest results, as far as they fit, for equal arguments and precision."""
    kept: dict[Hashable, tuple[object, int]] = {}
    lock = threading.Lock()

    @functools.wraps(function)
    def recall(*args: P.args, **kwargs: P.kwargs) -> T:
        assert not kwargs
        key = (*map(fingerprint, args), float_type())
        with lock:
            if key in kept:
                kept[key] = kept.pop(key)
                return cast(T, kept[key][0])
        result = function(*args, **kwargs)
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(result))
        with lock:
            while len(kept) >= _MOST_RESULTS or sum(n for _, n in kept.values()) > _MOST_BYTES:
                del kept[next(iter(kept))]
            kept[key] = result, size
        return result

    return recall
