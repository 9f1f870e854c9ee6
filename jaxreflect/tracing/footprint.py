"""How much memory one chain takes while a function of it is computed."""

import collections
import math
from collections.abc import Sequence

from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

from jaxreflect.tracing.programs import Flags, varying_variables


def _bytes(var: Var) -> int:
    dtype = getattr(var.aval, "dtype", None)
    return math.prod(getattr(var.aval, "shape", ())) * getattr(dtype, "itemsize", 0)


def _most_held(jaxpr: Jaxpr, flags: Flags) -> int:
    varying = varying_variables(jaxpr, flags)

    def own(atoms: Sequence[Var | Literal]) -> list[Var]:
        return [atom for atom in atoms if isinstance(atom, Var) and atom in varying]

    reads = (*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars)
    waiting = collections.Counter(atom for atom in reads if isinstance(atom, Var))
    live = most = sum(map(_bytes, own(jaxpr.invars)))
    for eqn in jaxpr.eqns:
        if not (operands := own(eqn.invars)):
            continue
        made, given = own(eqn.outvars), tuple(bool(own([atom])) for atom in eqn.invars)
        live += sum(map(_bytes, made))
        most = max(most, live)
        for inner in jaxprs_in_params(eqn.params):
            # A nested computation takes the last operands. If it takes more, assume the worst.
            padded = (True,) * len(inner.invars) + given
            most = max(most, live + _most_held(inner, padded[len(given) :]))
        waiting.subtract(operands)
        live -= sum(_bytes(var) for var in {*operands, *made} if waiting[var] == 0)
    return most


def footprint(jaxpr: Jaxpr, shared: int) -> int:
    """Return about the most bytes that a chain holds at once, if nothing is fused.

    All chains have the first `shared` arguments in common, and whatever comes from those alone.
    """
    return max(1, _most_held(jaxpr, tuple(i >= shared for i in range(len(jaxpr.invars)))))
