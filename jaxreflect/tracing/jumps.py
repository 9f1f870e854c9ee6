"""Finding whether a function jumps: by reading its jaxpr, and where that cannot tell, by search."""

import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxreflect.core.types import Array
from jaxreflect.tracing.jaxprs import equations, type_of

_STAIRS = ("floor", "ceil", "round", "sign")
_WRAPS = ("rem", "atan2")
_KINKS = (
    "abs", "clamp", "cond", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort",
    "top_k",
)  # fmt: skip

_TRISECTIONS = 9
"""They leave a bracket some tens of roundings long in float32."""

_LEAST_JUMP = 1e-3
"""As a share of the function's range."""

_LASTING = 0.8
"""The share of a jump that outlasts three trisections. Of the cusp of a square root, 0.2 does."""


class Jump(enum.IntEnum):
    """What a function's operations say of its continuity."""

    NONE = 0
    POSSIBLE = 1
    """It has pieces, which may join continuously: as from `where` between slopes, or `%`."""
    EVIDENT = 2
    """It is a step function, or has one as a term or a factor."""


# How a value depends on the chosen inputs: not at all, in steps, or with a slope.
_NOT, _STEPWISE, _SLOPED = 0, 1, 2


def _is_float(var: Var | Literal) -> bool:
    return getattr(type_of(var).dtype, "kind", "") == "f"


def _makes_pieces(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    discrete = not all(map(_is_float, eqn.outvars)) and name not in ("eq", "ne")
    return any(map(_is_float, eqn.invars)) and (discrete or name in _STAIRS + _WRAPS)


def _follow(jaxpr: Jaxpr, inputs: Sequence[int]) -> tuple[list[int], Jump]:
    """Return how each output depends on the inputs, and what was met on the way."""
    kinds = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    jump = Jump.NONE

    def read(variables: Sequence[Var | Literal]) -> list[int]:
        return [_NOT if isinstance(v, Literal) else kinds.get(v, _NOT) for v in variables]

    for eqn in jaxpr.eqns:
        given, name = read(eqn.invars), eqn.primitive.name
        if (kind := max(given, default=_NOT)) == _NOT:
            continue
        if name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            results, found = _follow(inner, [_NOT] * len(inner.constvars) + given)
        else:
            floats = list(map(_is_float, eqn.outvars))
            results = [kind if f and name not in _STAIRS else _STEPWISE for f in floats]
            nested = (e for inner in jaxprs_in_params(eqn.params) for e in equations(inner))
            found = Jump(any(map(_makes_pieces, (eqn, *nested))))
            if name in ("add", "sub", "mul") and all(floats) and set(given) == {_STEPWISE, _SLOPED}:
                found = Jump.EVIDENT
        jump = max(jump, found)
        kinds.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars), jump


def read_jump(jaxpr: Jaxpr, moving: Sequence[bool]) -> Jump:
    """Tell whether a result jumps as some of the constants and arguments, in that order, move."""
    outputs, jump = _follow(jaxpr, [_SLOPED if flag else _NOT for flag in moving])
    return Jump.EVIDENT if _STEPWISE in outputs else jump


def is_piecewise(jaxpr: Jaxpr) -> bool:
    """Tell whether there is an operation that can make a result or its slope jump."""
    return any(eqn.primitive.name in _KINKS or _makes_pieces(eqn) for eqn in equations(jaxpr))


def locate_jumps(
    function: Callable[[Array], Array], starts: Array, ends: Array
) -> tuple[Array, Array]:
    """Tell on which segments a function from vectors to vectors is found to jump, and where.

    Each round keeps the third of a bracket whose change is least like the others'. That leads to
    a jump whatever the slope beside it.
    """

    def values(starts: Array, ends: Array) -> Array:
        thirds = np.linspace(0, 1, 4)[:, None, None]
        return jax.vmap(jax.vmap(function))(starts + thirds * (ends - starts))

    first = jax.vmap(function)(starts)
    first = jnp.where(jnp.isfinite(first), first, jnp.nan)
    # Rounding is no jump, even in a function that is all but constant.
    spans = jnp.nanmax(first, axis=0) - jnp.nanmin(first, axis=0)
    spans += 64 * jnp.finfo(first.dtype).eps / _LEAST_JUMP * jnp.nanmax(jnp.abs(first), axis=0)

    def trisect(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        low, high = bracket
        changes = jnp.diff(values(low, high), axis=0)
        usual = changes.sum(axis=0) - changes.max(axis=0) - changes.min(axis=0)
        excess = jnp.nan_to_num(jnp.abs(changes - usual) / spans).max(axis=2, initial=0)
        part, third = jnp.argmax(excess, axis=0)[:, None], (high - low) / 3
        return (low + part * third, low + (part + 1) * third), excess.max(axis=0)

    (places, _), sizes = jax.lax.scan(trisect, (starts, ends), length=_TRISECTIONS)
    return (sizes[-1] > _LEAST_JUMP) & (sizes[-1] > _LASTING * sizes[-4]), places
