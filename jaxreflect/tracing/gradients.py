"""Guards against derivatives that would be wrong."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxreflect.core.host import detach, is_traced, known
from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Tree
from jaxreflect.errors import GradientError

T = TypeVar("T")


def refuse_gradient(tree: T, reason: str) -> T:
    """Return `tree`, but raise a `GradientError` if anything differentiates through it."""

    @jax.custom_jvp
    def guard(leaf: Array) -> Array:
        return leaf

    @guard.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        raise GradientError(reason)

    def protect(leaf: Array) -> Array:
        return guard(leaf) if is_traced(leaf) and leaf.dtype.kind == "f" else leaf

    return jax.tree.map(protect, tree)


def refusal(fault: Array | bool, reason: str) -> Array | float:
    """Raise a `GradientError` for a fault, and else return a factor of 1 for the derivatives.

    Where `jit` or `vmap` hides the fault, no error can be raised, and the factor is NaN instead.
    """
    if (value := known(fault)) is None:
        return jnp.where(fault, jnp.nan, 1)
    if value:
        raise GradientError(reason)
    return 1.0


def is_moving(tangent: Array | SymbolicZero) -> bool:
    """Tell whether a rule was given a tangent that may not be zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def traced_leaves(tree: T) -> tuple[list[Array], Callable[[Sequence[Array]], T]]:
    """Return the leaves that are tracers, and a function that puts others in their places.

    A derivative rule may close over that function, and finds the other leaves concrete.
    """
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    fixed = [None if is_traced(leaf) else leaf for leaf in leaves]

    def rebuild(values: Sequence[Array]) -> T:
        given = dict(zip(places, values, strict=True))
        result: T = jax.tree.unflatten(structure, [given.get(i, v) for i, v in enumerate(fixed)])
        return result

    return [leaves[i] for i in places], rebuild


def refuse_gradient_if(tree: T, reason: str, test: Callable[..., Array | bool], *args: Tree) -> T:
    """Return `tree`. If anything differentiates through it, make a `refusal` of `test(*args)`."""
    (leaves, rebuild), (operands, arguments) = traced_leaves(tree), traced_leaves(detach(args))

    @jax.custom_jvp
    def guard(leaves: list[Array], operands: list[Array]) -> list[Array]:
        return leaves

    @entry_point
    def rule(primals: Tree, tangents: Tree) -> Tree:
        if not any(map(is_moving, tangents[0])):
            return primals[0], tangents[0]
        factor = refusal(test(*arguments(primals[1])), reason)
        return primals[0], [factor * t if is_moving(t) else t for t in tangents[0]]

    guard.defjvp(rule, symbolic_zeros=True)
    return rebuild(guard(leaves, operands)) if leaves else tree
