"""Complex numbers as pairs of reals, which is all that the engine carries and sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxreflect.core.pytree import nodes_of, pytree
from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.jaxprs import bind, equations, interpret, type_of


@pytree
class Pair:
    """A complex number or array. It adds to and multiplies reals and other pairs."""

    real: Array
    imag: Array

    __array_ufunc__ = None

    def __add__(self, other: Number) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __mul__(self, other: Number) -> Pair:
        if isinstance(other, Pair):
            a, b, c, d = self.real, self.imag, other.real, other.imag
            return Pair(a * c - b * d, a * d + b * c)
        return Pair(self.real * other, self.imag * other)

    def __radd__(self, other: Number) -> Pair:
        return self + other

    def __rmul__(self, other: Number) -> Pair:
        return self * other

    def __neg__(self) -> Pair:
        return Pair(-self.real, -self.imag)

    def __abs__(self) -> Array:
        return jnp.sqrt(self.real**2 + self.imag**2)

    def conjugate(self) -> Pair:
        return Pair(self.real, -self.imag)

    def exp(self) -> Pair:
        return Pair(jnp.cos(self.imag), jnp.sin(self.imag)) * jnp.exp(self.real)


Number: TypeAlias = Pair | Array | float


def has_pairs(tree: Tree) -> bool:
    """Tell whether a pytree holds complex numbers."""
    return bool(nodes_of(tree, Pair))


def joined(tree: Tree) -> Tree:
    """Turn each pair of a pytree into a complex array."""
    return jax.tree.map(
        lambda x: x.real + 1j * x.imag if isinstance(x, Pair) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Pair),
    )


def _is_complex(eqn: JaxprEqn) -> bool:
    kinds = (getattr(type_of(var).dtype, "kind", "") for var in (*eqn.invars, *eqn.outvars))
    return "c" in kinds


def _pair(x: Tree) -> Pair:
    if isinstance(x, Pair):
        return x
    x = np.asarray(x) if isinstance(x, int | float | complex) else x
    return Pair(x.real, x.imag)


_ARITHMETIC: dict[str, Callable[..., Number]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a + -b,
    "neg": lambda a: -a,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a * (b.conjugate() * (1 / abs(b))) * (1 / abs(b)),
    "exp": Pair.exp,
    "abs": abs,
    "conj": Pair.conjugate,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "complex": lambda a, b: Pair(*jnp.broadcast_arrays(a.real, b.real)),
}

_LINEAR = (
    "broadcast_in_dim", "concatenate", "dynamic_slice", "reduce_sum", "reshape", "select_n",
    "slice", "squeeze", "stack", "transpose",
)  # fmt: skip


def _apply(eqn: JaxprEqn, operands: list[Tree]) -> Sequence[Tree] | None:
    name, kinds = eqn.primitive.name, [type_of(var).dtype for var in eqn.invars]
    if name == "jit" and any(map(_is_complex, [eqn, *equations(eqn.params["jaxpr"].jaxpr)])):
        return in_reals(eqn.params["jaxpr"], *operands)
    if not _is_complex(eqn):
        return None
    result = type_of(eqn.outvars[0]).dtype
    if name == "convert_element_type" and result.kind == "c":
        given = _pair(operands[0]) if kinds[0].kind == "c" else Pair(operands[0], 0 * operands[0])
        return [jax.tree.map(lambda x: jnp.asarray(x, np.finfo(result).dtype), given)]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*map(_pair, operands))]
    if name in _LINEAR:
        pairs = list(zip(operands, kinds, strict=True))
        real, imag = (
            bind(eqn, *(getattr(_pair(x), part) if kind.kind == "c" else x for x, kind in pairs))
            for part in ("real", "imag")
        )
        return [Pair(real, imag)]
    results = bind(eqn, *joined(operands))
    return results if eqn.primitive.multiple_results else [results]


def in_reals(closed: ClosedJaxpr, *arguments: Tree) -> list[Tree]:
    """Evaluate a jaxpr with pairs for its complex numbers, wherever its operations allow.

    Native loops have no complex type, so this keeps a user's `1j * x[0]` in them.
    """
    constants = [_pair(x) if np.iscomplexobj(x) else x for x in closed.consts]
    inputs: list[Tree] = [*constants, *arguments]
    return interpret(closed.jaxpr, inputs, _apply)
