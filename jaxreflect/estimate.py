"""A Monte Carlo value with its standard error."""

import jax
import numpy as np

from jaxreflect.backends.calls import evaluate
from jaxreflect.core.host import detach, namespace, show, to_device
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array, Tree


@pytree
class Estimate:
    """A value with its errors. All fields share one pytree structure.

    Attributes:
        value: The estimate.
        stderr: Its standard error, which leaves out any bias from the step or the horizon. For
            a complex value it is real, and covers both parts together.
        bias: The estimated size of that bias if `tolerance=` was given, and else `None`.
        replicates: Independent estimates along a leading axis, whose mean is `value` and whose
            spread gives `stderr`. `None` if `tolerance=` was met with several step sizes.
    """

    value: Tree
    stderr: Tree
    bias: Tree = None
    replicates: Tree = None

    def interval(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """Return the ends of a Student t confidence interval, which leaves out the bias.

        For a complex value they are opposite corners of a square.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}; pass a probability, such as 0.95")
        from scipy.special import stdtrit

        replicates = jax.tree.leaves(self.replicates)
        z = float(stdtrit(len(replicates[0]) - 1 if replicates else 1e9, 0.5 + level / 2))

        def end(side: float) -> Tree:
            return jax.tree.map(
                lambda v, s: v + side * s * (1 + 1j if np.iscomplexobj(v) else 1),
                self.value,
                self.stderr,
            )

        return end(-z), end(z)

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __repr__(self) -> str:
        numbers = evaluate(lambda *fields: fields, self.value, self.stderr, self.bias)
        if numbers is None:
            return "Estimate(<traced>)"
        value, stderr, bias = numbers

        def number(x: Array) -> str:
            return (
                show(x)
                if np.isrealobj(x)
                else f"({show(x.real)} + {show(x.imag)}i)".replace("+ -", "- ")
            )

        def text(tree: Tree) -> str:
            return str(jax.tree.map(number, tree)).replace("'[", "[").replace("]'", "]")

        rest = "" if bias is None else f", bias {text(bias)}"
        return f"Estimate({text(value)} ± {text(stderr)}{rest})"


def summarise(replicates: Tree) -> Estimate:
    """Return the mean of independent replicates along their leading axis, with its error."""

    def stderr(x: Array) -> Array:
        if len(x) == 1:
            return np.full(x.shape[1:], np.nan)
        with np.errstate(invalid="ignore"):
            return detach(x).std(axis=0, ddof=1) / len(x) ** 0.5

    value = jax.tree.map(lambda x: x.mean(axis=0), replicates)
    return to_device(Estimate(value, jax.tree.map(stderr, replicates), None, replicates))


def ratio(numerators: Tree, denominator: Array) -> Tree:
    """Return replicates of a ratio of means, linearised about it. NaN if the divisor is zero."""
    xp = namespace(numerators, denominator)

    def divide(top: Array) -> Array:
        bottom = denominator.reshape(denominator.shape + (1,) * (top.ndim - denominator.ndim))
        mean = bottom.mean(axis=0)
        safe = xp.where(mean == 0, 1, mean)
        value = top.mean(axis=0) / safe
        return xp.where(mean == 0, xp.nan, value + (top - value * bottom) / safe)

    return jax.tree.map(divide, numerators)


def equalise(means: Tree, counts: Array) -> Tree:
    """Turn the means of groups of unequal size into replicates of equal weight."""

    def adjust(x: Array) -> Array:
        shares = (counts / counts.sum()).reshape((-1,) + (1,) * (x.ndim - 1))
        with np.errstate(invalid="ignore"):
            mean = (shares * x).sum(axis=0)
            return mean + len(x) * shares * (x - mean)

    return means if (counts == counts[0]).all() else jax.tree.map(adjust, means)
