"""Deciding which intermediate values XLA should store.

XLA's CPU back end gives each fused loop one output, and copies cheap producers into every loop
that reads them. A per-chain number that scales a vector is then recomputed for each coordinate,
sum and all. This module finds the values worth storing. The plan affects speed alone.
"""

import collections

from jax.extend.core import JaxprEqn, Literal, Var

from jaxreflect.backends.xla.batching_rules import RULES, UNROLLED, is_library_product
from jaxreflect.tracing.jaxprs import type_of
from jaxreflect.tracing.programs import FREE, Operation, size_of, work

_LOOP_COST = 14
"""What one more fused loop costs, in simple operations per chain."""

_NEVER_COPIED = frozenset(
    "atan2 cbrt div erf exp exp2 expm1 log log1p logistic pow rem rsqrt sqrt tan tanh".split()  # noqa: SIM905
)


def _kind(var: Var | Literal) -> str:
    return getattr(type_of(var).dtype, "kind", "")  # a key has none


def _stands_alone(eqn: JaxprEqn) -> bool:
    """Tell whether XLA stores an equation's result anyway."""
    name = eqn.primitive.name
    if name == "dot_general":
        results = max(1, size_of(eqn.outvars[0]))
        return is_library_product(work(eqn) // (2 * results), results)
    if name.startswith(("reduce_", "cum")):
        return size_of(eqn.invars[0]) > UNROLLED * size_of(eqn.outvars[0])
    return name not in RULES and name not in FREE


def _is_list_of_numbers(eqn: JaxprEqn) -> bool:
    joins = eqn.primitive.name in ("concatenate", "stack") and _kind(eqn.outvars[0]) == "f"
    return joins and all(size_of(var) == 1 for var in eqn.invars)


def _copies(eqn: JaxprEqn, var: Var | Literal) -> int:
    """Return how many times a loop that computes `eqn` reads each element of an operand."""
    if _stands_alone(eqn) or eqn.primitive.name in ("concatenate", "stack", "pad"):
        return 1
    reads = work(eqn) // 2 if eqn.primitive.name == "dot_general" else size_of(eqn.outvars[0])
    return max(1, reads // max(1, size_of(var)))


def worth_storing(program: list[Operation], results: list[int], varying: set[int]) -> set[int]:
    """Return the values that would cost more to recompute than to store."""
    # Backwards: which loops read each value, and how often each of its elements is read.
    readers: dict[int, set[int]] = {r: {r} for r in results}
    repeats: dict[int, int] = {}
    for eqn, inputs, outputs in reversed(program):
        loops = set().union(*(readers.get(out, ()) for out in outputs))
        repeated = any(repeats.get(out, 1) > 1 for out in outputs)
        shared = eqn.primitive.name in _NEVER_COPIED and len(loops) > 1
        own = _stands_alone(eqn) or shared or (repeated and work(eqn) > 0)
        for value, var in zip(inputs, eqn.invars, strict=True):
            readers.setdefault(value, set()).update(outputs[:1] if own else loops)
            passed = repeats.get(outputs[0], 1) if work(eqn) == 0 else 1
            repeats[value] = max(repeats.get(value, 1), passed * _copies(eqn, var))

    # Forwards: the work behind each value since the last stored ones.
    counts = collections.Counter(results)
    for operation in program:
        counts.update(set(operation.inputs))
    stored: set[int] = set()
    behind: dict[int, dict[int, int]] = {}
    for eqn, inputs, outputs in program:
        if _stands_alone(eqn) or eqn.primitive.name in _NEVER_COPIED or outputs[0] not in varying:
            continue
        if _is_list_of_numbers(eqn):  # fused with the bytes of the noise, it is not vectorised
            stored.update(outputs)
            continue
        cone = {outputs[0]: work(eqn)}
        for value in inputs:
            cone |= behind.get(value, {})
        for value, var in zip(outputs, eqn.outvars, strict=True):
            forks = len(readers.get(value, ())) if counts[value] > 1 else 1
            wasted = sum(cone.values()) * (forks + repeats.get(value, 1) - 2)
            storable = _kind(var) in ("f", "b", "i") and work(eqn) > 0
            if storable and wasted > _LOOP_COST + 3 * size_of(var):
                stored.add(value)
            else:
                behind[value] = cone
    return stored
