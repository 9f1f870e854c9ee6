"""Checking a kernel against NumPy at its first call, on that call's own numbers."""

import logging
from collections.abc import Sequence

import numpy as np

from jaxreflect.backends.native.kernel import Kernel, Shared
from jaxreflect.backends.reference.comparison import first_difference
from jaxreflect.backends.reference.evaluation import Evaluator, TooLong
from jaxreflect.core.types import Array
from jaxreflect.errors import warn

_log = logging.getLogger("jaxreflect")

POINTS = 3
"""The chains that are compared, if the budget lasts."""

_EQUATIONS_PER_INSTRUCTION = 2
"""NumPy's budget, in proportion to the kernel's length and so to the time taken to build it."""

_LONGEST_STEP = 200_000
"""The budget for the first chain of a kernel that is called many times, which is about a second.
A run of steps so long lasts far longer."""


def is_right(
    kernel: Kernel, shared: Shared, items: Sequence[Array] = (), rows: Sequence[Array] = ()
) -> bool:
    """Tell whether a kernel may be used, and warn if it is found to be wrong.

    The arguments are those of `Kernel.prepare`. Only the first call compares anything.
    """
    if kernel.is_right is None:
        try:
            difference = _first_difference(kernel, shared, items, rows)
        except Exception as error:  # A new JAX may break one of NumPy's rules in any way.
            _log.info("XLA takes over, as native code cannot be checked: %r", error, exc_info=True)
            kernel.is_right = False
            return False
        kernel.is_right = difference is None
        if difference is not None:
            warn(
                f"jaxreflect's compiled code for this problem failed its check ({difference}), so "
                "XLA runs it instead. The result is right but slower. This is a fault in "
                "jaxreflect: please report it, with your function"
            )
    return kernel.is_right


def _first_difference(
    kernel: Kernel, shared: Shared, items: Sequence[Array], rows: Sequence[Array]
) -> str | None:
    """Take a full vector of chains through a few items, and follow another chain through each."""
    chosen = (
        np.linspace(0, len(rows[0]) - 1, max(kernel.width, POINTS)).astype(int) if rows else [0]
    )
    rows, own = [np.asarray(x)[chosen] for x in rows], kernel.parts.own
    carried, budget = len(rows) - own, _EQUATIONS_PER_INSTRUCTION * kernel.length
    evaluator = Evaluator(_LONGEST_STEP if rows else budget)
    for turn, chain in enumerate([0, len(chosen) - 1, len(chosen) // 2] if rows else [0]):
        item = [np.asarray(x)[turn % len(x), None] for x in items]
        results = [np.empty((len(chosen), 1, *x.shape), x.dtype) for x in kernel.outputs]
        final = [x[:, 0] for x in results]
        kernel.prepare(shared, item, rows, final[:carried] + results[carried:])(0, len(chosen))
        arguments = [*shared.arrays, *(x[0] for x in item), *(x[chain] for x in rows)]
        try:
            ours = [x[chain, ...] for x in final]
            if difference := first_difference(kernel.closed, arguments, ours, evaluator):
                return difference
        except TooLong:
            _log.debug("A kernel was checked at %d points, as more would take too long", turn)
            break
        if evaluator.spent * (turn + 2) / (turn + 1) > budget:
            break
        rows[own:] = final[:carried]
    return None
