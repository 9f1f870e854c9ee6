"""Telling a wrong result from one that is rounded differently."""

import contextlib
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpy import ndarray

from jaxreflect.backends.reference.evaluation import Evaluator, TooLong

_SHARE_OF_DIGITS = 0.6
"""Results that share this much of their digits agree, however the rest came about."""

_NOISY_RUNS = 24
"""If rounding decides a branch, each run takes the other way with a chance of up to a half.
They stop as soon as the results agree."""

_SPREADS = 8
"""A difference of so many times the largest change under noise is put down to rounding."""


def _distance(a: ndarray, b: ndarray) -> ndarray:
    """Return how far apart entries are. NaN is like NaN alone, and an infinity like itself."""
    with np.errstate(all="ignore"):
        gap = np.abs(a.astype(float) - b.astype(float))
    same = (a == b) | ((a != a) & (b != b))
    return np.where(same, 0, np.where(gap > 0, gap, np.inf))


def _slack(x: ndarray) -> ndarray:
    if x.dtype.kind != "f":
        return np.zeros(x.shape)
    info = np.finfo(x.dtype)
    size = np.where(np.isfinite(x), np.abs(x), 0).astype(float)
    return size * float(info.eps) ** _SHARE_OF_DIGITS + float(info.tiny / info.eps)


def first_difference(
    closed: ClosedJaxpr,
    arguments: Sequence[ndarray],
    results: Sequence[ndarray],
    evaluator: Evaluator,
) -> str | None:
    """Describe an entry of some results that the jaxpr does not give, or return `None`.

    An entry is right if NumPy gives it, up to the spread of NumPy's own results under noisy
    rounding (the CESTAC method of Vignes). That needs no tolerance in the problem's units. If some
    entry is still in doubt, which is rare, XLA has the last word.

    Raises:
        TooLong: If the evaluator's budget does not last for one evaluation.
    """
    before = evaluator.spent
    expected = evaluator.run(closed, arguments)
    slacks = list(map(_slack, expected))

    def difference(truths: Sequence[ndarray]) -> str | None:
        for i, (ours, truth, slack) in enumerate(zip(results, truths, slacks, strict=True)):
            if (wrong := _distance(ours, truth) > slack).any():
                return f"{ours[wrong][0]} in place of {truth[wrong][0]}, in result {i}"
        return None

    # Noise may lengthen a loop, or keep it from ever meeting a tolerance.
    budget = 4 * (evaluator.spent - before) + 1000
    for seed in range(_NOISY_RUNS):
        if difference(expected) is None:
            return None
        with contextlib.suppress(TooLong):
            # In mixed precision, float32's noise may drown what float64's rounding decides.
            narrowest = 0 if seed < _NOISY_RUNS // 2 else 8
            noisy = Evaluator(budget, np.random.default_rng(seed), narrowest).run(closed, arguments)
            spreads = map(_distance, noisy, expected)
            with np.errstate(over="ignore"):
                slacks = [np.maximum(a, _SPREADS * b) for a, b in zip(slacks, spreads, strict=True)]
    if difference(expected) is None:
        return None
    with jax.core.eval_context():
        return difference(list(map(np.asarray, jax.jit(jaxpr_as_fun(closed))(*arguments))))
