"""How much memory one chain takes while a function of it is computed."""

import collections
import math
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params


def _bytes(var: Var) -> int:
    dtype = getattr(var.aval, "dtype", None)
    return math.prod(getattr(var.aval, "shape", ())) * getattr(dtype, "itemsize", 0)


def _within(eqn: JaxprEqn, flags: list[bool]) -> tuple[int, list[bool]]:
    """Return what an equation's nested computations hold, and which results differ by chain."""
    most, results = 0, [True] * len(eqn.outvars)
    for inner in jaxprs_in_params(eqn.params):
        # A nested computation takes the last operands. If it takes more, assume the worst.
        held, varying = _follow(inner, ([True] * len(inner.invars) + flags)[-len(inner.invars) :])
        most = max(most, held)
        results = varying if eqn.primitive.name == "jit" else results
    return most, results


def _follow(jaxpr: Jaxpr, flags: Sequence[bool]) -> tuple[int, list[bool]]:
    varying = {var for var, flag in zip(jaxpr.invars, flags, strict=False) if flag}

    def own(atoms: Sequence[Var | Literal]) -> list[Var]:
        return [atom for atom in atoms if isinstance(atom, Var) and atom in varying]

    reads = (*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars)
    waiting = collections.Counter(atom for atom in reads if isinstance(atom, Var))
    live = most = sum(map(_bytes, varying))
    for eqn in jaxpr.eqns:
        if not (operands := own(eqn.invars)):
            continue
        nested, results = _within(eqn, [bool(own([atom])) for atom in eqn.invars])
        varying.update(var for var, flag in zip(eqn.outvars, results, strict=True) if flag)
        made = own(eqn.outvars)
        live += sum(map(_bytes, made))
        most = max(most, live + nested)
        waiting.subtract(operands)
        live -= sum(_bytes(var) for var in {*operands, *made} if waiting[var] == 0)
    return most, [bool(own([atom])) for atom in jaxpr.outvars]


def footprint(jaxpr: Jaxpr, shared: int) -> int:
    """Return about the most bytes that a chain holds at once, if nothing is fused.

    All chains have the first `shared` arguments in common, and whatever comes from those alone.
    """
    return max(1, _follow(jaxpr, [i >= shared for i in range(len(jaxpr.invars))])[0])
