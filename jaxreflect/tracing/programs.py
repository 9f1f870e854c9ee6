"""A jaxpr of one chain as a flat list of operations, and which of its values differ by chain.

Both back ends start from this.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence, Set
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxreflect.core.types import Array
from jaxreflect.tracing.jaxprs import scan_sizes, type_of

Flags: TypeAlias = tuple[bool, ...]
"""For each of some values, whether it differs between chains."""

Opener: TypeAlias = Callable[[JaxprEqn], ClosedJaxpr | None]
"""Gives the jaxpr to put in an equation's place, if any."""

FREE = frozenset(
    "broadcast_in_dim copy reshape slice split squeeze stop_gradient transpose unstack".split()  # noqa: SIM905
)
"""Primitives that do no arithmetic."""


class Operation(NamedTuple):
    """An equation whose values are numbered."""

    eqn: JaxprEqn
    inputs: list[int]
    outputs: list[int]


class Program(NamedTuple):
    """The arguments have the first numbers. A constant comes with the variable that types it."""

    operations: list[Operation]
    results: list[int]
    constants: dict[int, tuple[Array, Var | Literal]]


def is_vote(eqn: JaxprEqn) -> bool:
    """Tell whether an equation comes from `jaxreflect_any_chain`."""
    return bool(eqn.params.get("name") == "jaxreflect_any_chain")


def is_sparse(eqn: JaxprEqn) -> bool:
    """Tell whether an equation changes its last operands only if the very last, a flag, is set.

    It then comes from `sparsely`. The name alone would also fit a derivative or a batch of that.
    """
    if eqn.params.get("name") != "jaxreflect_sparsely" or len(eqn.invars) <= len(eqn.outvars):
        return False
    inner = eqn.params["jaxpr"].jaxpr
    *values, flag = inner.invars[-len(inner.outvars) - 1 :]
    kept = {e.outvars[0]: e.invars[:2] for e in inner.eqns if e.primitive.name == "select_n"}
    pairs = zip(inner.outvars, values, strict=True)
    return flag.aval.shape == () and all(
        isinstance(new, Var) and list(kept.get(new, ())) == [flag, old] for new, old in pairs
    )


def called(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Return the jaxpr that gives an equation's results from its operands, if it is just a call."""
    parameter = _CALLS.get(eqn.primitive.name)
    if parameter is None or is_vote(eqn):
        return None
    inner = eqn.params[parameter]
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, ())


_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def identify(eqn: JaxprEqn, *operands: Hashable) -> Hashable:
    """Return what is equal for two equations only if one can stand for the other."""
    key = (eqn.primitive, *operands, *eqn.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if eqn.effects else key


def flatten(closed: ClosedJaxpr, opener: Opener) -> Program:
    """Open a jaxpr's calls, do each repeated operation once, and drop what nothing needs."""
    operations: list[Operation] = []
    constants: dict[int, tuple[Array, Var | Literal]] = {}
    seen: dict[Hashable, list[int]] = {}
    count = len(closed.jaxpr.invars)

    def fresh(many: int) -> list[int]:
        nonlocal count
        count += many
        return list(range(count - many, count))

    def constant(value: Array, atom: Var | Literal) -> int:
        lone = isinstance(value, int | float | np.ndarray | np.generic) and np.size(value) == 1
        key = (atom.aval, np.asarray(value).tobytes() if lone else id(value))
        if key not in seen:
            seen[key] = fresh(1)
            constants[seen[key][0]] = value, atom
        return seen[key][0]

    def append(eqn: JaxprEqn, inputs: list[int]) -> list[int]:
        if (key := identify(eqn, *inputs)) not in seen:
            seen[key] = fresh(len(eqn.outvars))
            operations.append(Operation(eqn, inputs, seen[key]))
        return seen[key]

    def inline(closed: ClosedJaxpr, inputs: list[int]) -> list[int]:
        def read(atoms: Sequence[Var | Literal]) -> list[int]:
            return [constant(a.val, a) if isinstance(a, Literal) else names[a] for a in atoms]

        jaxpr = closed.jaxpr
        names = {v: constant(x, v) for v, x in zip(jaxpr.constvars, closed.consts, strict=True)}
        names.update(zip(jaxpr.invars, inputs, strict=True))
        for eqn in jaxpr.eqns:
            inner, operands = opener(eqn), read(eqn.invars)
            outputs = append(eqn, operands) if inner is None else inline(inner, operands)
            names.update(zip(eqn.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    results = inline(closed, list(range(count)))
    needed, kept = set(results), []
    for operation in reversed(operations):
        if operation.eqn.effects or needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return Program(kept[::-1], results, {i: c for i, c in constants.items() if i in needed})


def _among(atoms: Sequence[Var | Literal], variables: Set[Var]) -> Flags:
    return tuple(isinstance(atom, Var) and atom in variables for atom in atoms)


@functools.lru_cache(maxsize=512)
def varying_variables(jaxpr: Jaxpr, flags: Flags) -> Set[Var]:
    """Return the variables of a jaxpr that differ between chains, given which arguments do."""
    own = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for eqn in jaxpr.eqns:
        results = varying_results(eqn, _among(eqn.invars, own))
        own.update(var for var, flag in zip(eqn.outvars, results, strict=True) if flag)
    return own


def varying(jaxpr: Jaxpr, flags: Flags) -> Flags:
    """Return which results of a jaxpr differ between chains, given which arguments do."""
    return _among(jaxpr.outvars, varying_variables(jaxpr, flags))


def _varying_carry(body: Jaxpr, before: Flags, carry: Flags, after: Flags = ()) -> Flags:
    while True:
        results = varying(body, before + carry + after)
        grown = tuple(a or b for a, b in zip(carry, results, strict=False))
        if grown == carry:
            return carry
        carry = grown


def varying_results(eqn: JaxprEqn, flags: Flags) -> Flags:
    """Return which results of an equation differ between chains, given which operands do."""
    name, params = eqn.primitive.name, eqn.params
    if not any(flags) or is_vote(eqn):
        return (False,) * len(eqn.outvars)
    if name == "jit":
        return varying(params["jaxpr"].jaxpr, flags)
    if name == "scan":
        a, n = scan_sizes(eqn)
        carry = _varying_carry(params["jaxpr"].jaxpr, flags[:a], flags[a : a + n], flags[a + n :])
        return carry + (True,) * (len(eqn.outvars) - n)
    if name == "while":
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = _varying_carry(params["body_jaxpr"].jaxpr, flags[a:b], flags[b:])
        if not varying(params["cond_jaxpr"].jaxpr, flags[:a] + carry)[0]:
            return carry
    if name == "cond" and not flags[0]:
        branches = [varying(branch.jaxpr, flags[1:]) for branch in params["branches"]]
        return tuple(map(any, zip(*branches, strict=True)))
    return (True,) * len(eqn.outvars)


def size_of(atom: Var | Literal) -> int:
    """Return how many numbers a variable holds."""
    return math.prod(getattr(atom.aval, "shape", ()))


def work(eqn: JaxprEqn) -> int:
    """Return the arithmetic of an equation that holds no others."""
    if eqn.primitive.name in FREE:
        return 0
    if eqn.primitive.name == "dot_general":
        shape, axes = type_of(eqn.invars[0]).shape, eqn.params["dimension_numbers"][0][0]
        return 2 * size_of(eqn.outvars[0]) * math.prod(shape[axis] for axis in axes)
    weight = 30 if eqn.primitive.name in ("erf_inv", "lgamma", "sin", "cos") else 1
    return weight * max(map(size_of, (*eqn.invars, *eqn.outvars)))


def total_work(jaxpr: Jaxpr) -> int:
    """Return about the operations that a jaxpr takes. A branch is rare, and a search short."""
    total = 0
    for eqn in jaxpr.eqns:
        inner = list(jaxprs_in_params(eqn.params))
        if not inner and eqn.outvars:
            total += work(eqn)
        elif eqn.primitive.name != "cond":
            passes = eqn.params.get("length", 3 if eqn.primitive.name == "while" else 1)
            total += passes * sum(map(total_work, inner))
    return total
