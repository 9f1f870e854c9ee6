"""The JAX settings under which the package's code runs, and those under which a user's does.

The package broadcasts ranks, multiplies floats by masks, and marks with NaN what it will redo or
leave out. A user may forbid each of these, to find faults in their own code. So an entry point
lifts the bans while it runs, and puts them back while it traces the user's functions.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import ParamSpec, TypeAlias, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
Settings: TypeAlias = Mapping[str, object]
"""Values by the names of JAX's context managers for them."""

_LENIENT: Settings = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "debug_nans": False,
    "debug_infs": False,
}
_PRECISION = "default_matmul_precision"

_set_aside: contextvars.ContextVar[Settings | None] = contextvars.ContextVar("users", default=None)
"""The user's bans, while an entry point has lifted them."""


def _read(name: str) -> object:
    return getattr(jax.config, f"jax_{name}")


def current() -> Settings:
    """Return this thread's settings, for another thread that is to do the same work."""
    return {name: _read(name) for name in (*_LENIENT, _PRECISION, "enable_x64", "default_device")}


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Change settings for this thread alone."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if _read(name) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def _switch(bans: Settings, set_aside: Settings | None) -> Iterator[None]:
    # A GPU's products keep three digits by default, and the sum of a likelihood's errors would
    # then decide the Metropolis test.
    token = _set_aside.set(set_aside)
    try:
        with applied({**bans, _PRECISION: _read(_PRECISION) or "highest"}):
            yield
    finally:
        _set_aside.reset(token)


def own_settings() -> contextlib.AbstractContextManager[None]:
    """Lift the user's bans. Products are at full precision, unless the user chose another."""
    return _switch(_LENIENT, _set_aside.get() or {name: _read(name) for name in _LENIENT})


def users_settings() -> contextlib.AbstractContextManager[None]:
    """Put the user's bans back. Products are as under `own_settings`."""
    return _switch(_set_aside.get() or {}, None)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function under `own_settings`.

    It is for what a user calls, and for a derivative rule, which JAX may call at any later time.
    """

    @functools.wraps(function)
    def enter(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings():
            return function(*args, **kwargs)

    return enter
