"""Error and warning types."""

import inspect
import os
import warnings
from typing import Any, TypeAlias

from jax.typing import ArrayLike

_PACKAGE = os.path.dirname(__file__) + os.sep

Result: TypeAlias = Any
"""Whatever the call that raised would have returned, which only its caller knows."""


class DomainError(ValueError):
    """A domain is malformed, or a point is not where it must be."""


class EmptyDomainError(DomainError):
    """The domain has no interior point."""


class UnboundedDomainError(DomainError):
    """The target has infinite mass, because the domain is open in some direction.

    Attributes:
        direction: A direction in which the domain goes on for ever.
    """

    def __init__(self, message: str, direction: ArrayLike | None = None) -> None:
        super().__init__(message)
        self.direction = direction


class GradientError(TypeError):
    """The derivative that was asked for would be wrong."""


class StorageError(OSError):
    """A checkpoint or a saved result cannot be read, written or used.

    Attributes:
        result: If a save failed during a run, the work done so far, as for `Interrupted`.
    """

    result: Result = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run.

    Attributes:
        result: The work done so far, in the form that the call would have returned, or
            `None` if there was none yet.
    """

    def __init__(self, result: Result = None) -> None:
        super().__init__("" if result is None else "the work so far is in this exception's .result")
        self.result = result


class SamplingWarning(UserWarning):
    """A result was computed, but there is reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `SamplingWarning` that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)
