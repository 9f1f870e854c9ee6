"""What a captured function would return if nothing in it had been rounded to float32.

The best evidence is a second trace in float64, which reads the user's own NumPy arrays and Python
numbers. What is still float32 in it is promoted: arithmetic is done in float64, and data whose
digits are lost get random ones in their place. The same serves for a function with no second trace.
"""

import contextlib
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.functions import Function
from jaxreflect.tracing.graphs import join
from jaxreflect.tracing.jaxprs import equations, type_of
from jaxreflect.tracing.rewriting import Place, Rewriter, Step, results_of

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(complex)}

_BITWISE = ("bitcast_convert_type", "nextafter", "reduce_precision")
"""Primitives whose meaning depends on the width of their operands."""

_SPARE_BITS = 6
"""A float32 that ends in so many zeros is taken to be exact. One rounded number in 64 does too."""

_EXPONENT = np.uint32(0x7F800000)
_MIXERS = (np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B))
"""Odd multipliers that spread neighbouring integers over all the bits."""


def _wide_type(dtype: object) -> object:
    return _WIDER.get(dtype, dtype) if isinstance(dtype, np.dtype) else dtype


def _convert(value: Array, dtype: Tree) -> Array:
    return value if value.dtype == dtype else lax.convert_element_type(value, dtype)


def lost_digits(value: Array, stream: int) -> Array:
    """Return random errors such as rounding to these float32 numbers may have made."""
    xp = np if isinstance(value, np.ndarray) else jnp
    flat = xp.ravel(value)
    words = flat.view(np.uint32)
    mixed = xp.arange(flat.size, dtype=np.uint32) + words + np.uint32(stream << 20 & 0xFFFFFFFF)
    for mixer in _MIXERS:
        mixed = (mixed ^ (mixed >> np.uint32(15))) * mixer
    share = (mixed >> np.uint32(8)).astype(np.int32).astype(np.float32) * 2.0**-24 - 0.5
    spacing = (words & _EXPONENT).view(np.float32) * 2.0**-23
    is_exact = (words & np.uint32(2**_SPARE_BITS - 1)) == 0
    return xp.where(is_exact, 0, share * spacing).reshape(value.shape)


class _Promoter(Rewriter):
    """Holds every float32 value as a float64."""

    def __init__(self) -> None:
        self._streams = itertools.count()

    def constant(self, value: Array, atom: Var | Literal) -> Array:
        dtype = type_of(atom).dtype
        if isinstance(value, float | complex):  # a Python number still has all its digits
            return np.asarray(
                complex(value) if dtype.kind == "c" else float(value), _wide_type(dtype)
            )
        value = super().constant(value, atom)
        if dtype != np.float32:
            return _convert(value, _wide_type(dtype))
        value = np.asarray(value) if isinstance(value, np.ndarray) else value
        return value.astype(np.float64) + lost_digits(value, next(self._streams)).astype(np.float64)

    def apply(self, eqn: JaxprEqn, place: Place, operands: list[Array], state: Tree) -> Step:
        types = [type_of(var).dtype for var in eqn.outvars]
        is_opaque = eqn.primitive.name in _BITWISE or any(jaxprs_in_params(eqn.params))
        if is_opaque or not any(jnp.issubdtype(dtype, jnp.inexact) for dtype in types):
            # A comparison stays as it is, since random digits must not break its ties.
            narrow = map(_convert, operands, [type_of(var).dtype for var in eqn.invars])
            results = results_of(eqn, list(narrow))
        else:
            results = results_of(eqn, operands, **{k: _wide_type(v) for k, v in eqn.params.items()})
        return list(map(_convert, results, map(_wide_type, types))), state


@jax.jit
def promoted(function: Function, x: Array) -> Array:
    """Return all of a function's results as one vector. It must be called with float64 enabled."""
    graph = function.graph
    results, _ = _Promoter().run(graph.jaxpr, graph.operands(function.constants), [x])
    return jnp.concatenate([jnp.ravel(result) for result in results])


def _uses(function: Function, *words: str) -> bool:
    names = {eqn.primitive.name for eqn in equations(function.graph.jaxpr)}
    return any(word in name for name in names for word in words)


def can_promote(function: Function) -> bool:
    """Tell whether a function's arithmetic is all JAX's own, on a device that has float64."""
    on_tpu = jax.default_backend() == "tpu"
    return not (on_tpu or _uses(function, "callback", "ffi_call", "debug_print", "pallas"))


def has_float32(function: Function) -> bool:
    """Tell whether a function reads or computes anything in float32."""
    atoms = (atom for eqn in equations(function.graph.jaxpr) for atom in eqn.invars)
    return any(type_of(atom).dtype in _WIDER for atom in atoms)


def holds_float32_copies(function: Function) -> bool:
    """Tell whether a function reads a float32 NumPy array, which may be a copy that JAX cached."""
    parameters = (p for eqn in equations(function.graph.jaxpr) for p in eqn.params.values())
    held = [x for p in parameters if isinstance(p, ClosedJaxpr) for x in p.consts]
    types = [x.dtype for x in held] + [type_of(v).dtype for v in function.graph.jaxpr.constvars]
    return any(dtype in (np.float32, np.int32) for dtype in types)


def in_float64(function: Function) -> Function | None:
    """Trace a function again in float64, or return `None` if it fails there."""
    retrace = function.graph.retrace
    # The user's code may fail in any way, as when a loop starts from a float32 array.
    quietly = warnings.catch_warnings(action="ignore")
    with jax.enable_x64(True), contextlib.suppress(Exception), quietly:
        return retrace and Function(*join([retrace()], function.graph.source))
    return None


def reference(function: Function) -> Function:
    """Return the best trace to promote. JAX's random numbers differ between the precisions."""
    return function if _uses(function, "random_bits") else in_float64(function) or function
