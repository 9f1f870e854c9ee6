"""Cutting a trace loose from the Python objects that it came from.

A jaxpr is no snapshot. Its literals and constants may be views of a user's NumPy arrays, and a
custom derivative stays a Python function, which reads what it closes over only when it is first
needed. Here those arrays are copied and those rules are traced. The original is then let go, which
matters too: while JAX's converted copy of a NumPy array lives, JAX hands it to every later trace,
though the array or the precision has changed.
"""

import contextlib
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxreflect.core.host import is_traced
from jaxreflect.core.types import Array
from jaxreflect.tracing.derivatives import built_in_rule, trace_rule
from jaxreflect.tracing.jaxprs import (
    CUSTOM_CALLS,
    Identity,
    describe,
    equations,
    is_key,
    type_of,
    with_inputs,
    without_rule,
)
from jaxreflect.tracing.replay import RULE, Part, Rulebook, can_open

_MOST_ORDERS = 4
"""Rules that keep calling new rules are followed this far. The library takes three derivatives."""

_MOST_EQUATIONS = 1000
"""The rules within a rule this long, such as an ODE solver's, would take seconds to follow."""


class Frozen(NamedTuple):
    """A computation that nothing outside it can change.

    Attributes:
        jaxpr: Its constants are those of the function, and then those that only its rules read.
        constants: Their values.
        key: Equal for two only if equal constants give them equal values and derivatives.
    """

    jaxpr: Jaxpr
    constants: list[Array]
    key: Hashable


class _Caller(NamedTuple):
    """A custom call whose rule is being followed."""

    eqn: JaxprEqn
    place: int
    body: Hashable
    closed: int
    code: Hashable
    constants: list[Array]
    length: int


class _Scope(NamedTuple):
    """Where an equation lies.

    Attributes:
        callers: The custom calls within whose rules or bodies it is.
        reachable: Whether a replay can reach it.
        covered: Whether it is in the body of a call that keeps its own rule, and so needs none.
    """

    callers: tuple[_Caller, ...] = ()
    reachable: bool = True
    covered: bool = False


def same_value(a: Array, b: Array) -> bool:
    """Tell whether two constants are known to be equal, once `a` is given the type of `b`."""
    if a is b or is_traced(a, b) or is_key(a) or is_key(b):
        return a is b
    if a.shape != b.shape or a.dtype.kind != b.dtype.kind:
        return False
    with np.errstate(over="ignore"):
        return np.asarray(a).astype(b.dtype).tobytes() == np.asarray(b).tobytes()


def _unchanged(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(map(operator.is_, new, old))


def _copy(atom: Var | Literal) -> Var | Literal:
    mutable = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
    return Literal(atom.val.copy(), atom.aval) if mutable else atom  # type: ignore[union-attr]


class _Freezer:
    """Copies jaxprs, and collects the rules that they call."""

    def __init__(self) -> None:
        self.rules: list[list[Part]] = []
        self.shared: list[Array] = []
        self.variables: list[Var] = []
        self.untraced: list[Hashable] = []
        self._done: dict[Hashable, object] = {}

    def jaxpr(self, jaxpr: Jaxpr, scope: _Scope) -> Jaxpr:
        eqns = [self._equation(eqn, scope) for eqn in jaxpr.eqns]
        results = list(map(_copy, jaxpr.outvars))
        if _unchanged(eqns, jaxpr.eqns) and _unchanged(results, jaxpr.outvars):
            return jaxpr
        return jaxpr.replace(eqns=eqns, outvars=results)

    def _equation(self, eqn: JaxprEqn, scope: _Scope) -> JaxprEqn:
        params, inner = eqn.params, scope._replace(reachable=scope.reachable and can_open(eqn))
        if eqn.primitive.name in CUSTOM_CALLS and not scope.covered:
            if (caller := self._follow(eqn, scope)) is None:
                inner = scope._replace(covered=True)
            else:
                params = without_rule(eqn) | {RULE: caller.place, "num_consts": caller.closed}
                inner = scope._replace(callers=(*scope.callers, caller))
        params = {name: self._parameter(value, inner) for name, value in params.items()}
        operands = list(map(_copy, eqn.invars))
        kept = RULE not in params and _unchanged([*params.values()], [*eqn.params.values()])
        if kept and _unchanged(operands, eqn.invars):
            return eqn
        return eqn.replace(invars=operands, params=params)

    def _parameter(self, value: object, scope: _Scope) -> object:
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, tuple | list):
            items = [self._parameter(item, scope) for item in value]
            build = getattr(value, "_make", type(value))
            return value if _unchanged(items, value) else build(items)
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        seen = (
            Identity(value),
            scope.reachable,
            scope.covered,
            *(caller.place for caller in scope.callers),
        )
        if seen not in self._done:
            self._done[seen] = self._nested(value, scope)
        return self._done[seen]

    def _nested(self, value: Jaxpr | ClosedJaxpr, scope: _Scope) -> Jaxpr | ClosedJaxpr:
        if not isinstance(value, ClosedJaxpr):
            return self.jaxpr(value, scope)
        jaxpr = self.jaxpr(value.jaxpr, scope)
        constants = [self._parameter(constant, scope) for constant in value.consts]
        kept = jaxpr is value.jaxpr and _unchanged(constants, value.consts)
        return value if kept else ClosedJaxpr(jaxpr, constants)

    def _follow(self, eqn: JaxprEqn, scope: _Scope) -> _Caller | None:
        """Trace the rule of a call and the rules that it calls, or leave it to JAX.

        What a rule that is left to JAX will read is unknown. So the outermost call then equals only
        itself, which a later trace meets again if it lies within a user's `jit`.
        """
        callers = scope.callers
        if name := built_in_rule(eqn):
            self.untraced.append(name)
            return None
        body = describe(eqn.params["call_jaxpr"].jaxpr)
        alike = [caller for caller in callers if caller.body == body]
        closed = max([eqn.params["num_consts"], *(caller.closed for caller in alike)])
        deep = len(callers) >= _MOST_ORDERS or sum(c.length for c in callers) > _MOST_EQUATIONS
        traces: list[ClosedJaxpr] = []
        if scope.reachable and (alike or not deep):
            # A rule may refuse, which matters only if its derivative is ever taken.
            with contextlib.suppress(Exception):
                traces, closed = trace_rule(eqn, closed)
        constants = [constant for trace in traces for constant in trace.consts]
        code = (body, closed, *(describe(trace.jaxpr) for trace in traces))
        for caller in alike:  # the same body and the same rule: the function calls itself
            if caller.code == code and all(map(same_value, caller.constants, constants)):
                return caller
        if deep or not traces:
            self.untraced.append(Identity(callers[0].eqn if callers else eqn))
            return None
        length = sum(1 for trace in traces for _ in equations(trace.jaxpr))
        caller = _Caller(eqn, len(self.rules), body, closed, code, constants, length)
        self.rules.append([])
        inner = _Scope((*callers, caller))
        self.rules[caller.place] = [self._part(trace, inner) for trace in traces]
        return caller

    def _part(self, trace: ClosedJaxpr, scope: _Scope) -> Part:
        jaxpr = self.jaxpr(trace.jaxpr, scope)
        for constant, var in zip(trace.consts, jaxpr.constvars, strict=True):
            if _place(constant, self.shared) is None:
                self.shared.append(constant)
                self.variables.append(var)
        places = tuple(_place(constant, self.shared) or 0 for constant in trace.consts)
        return Part(with_inputs(jaxpr, jaxpr.constvars, jaxpr.invars), places)


def _place(constant: Array, constants: Sequence[Array]) -> int | None:
    return next((i for i, other in enumerate(constants) if other is constant), None)


def freeze(trace: ClosedJaxpr, *, derivatives: bool = True) -> Frozen:
    """Return what a trace computes now, whatever becomes of the objects that it read.

    Without `derivatives` its custom rules are not traced, and it must not be differentiated.
    """
    freezer = _Freezer()
    jaxpr = freezer.jaxpr(trace.jaxpr, _Scope(covered=not derivatives))
    constants, variables, places = list(trace.consts), list(jaxpr.constvars), []
    for constant, var in zip(freezer.shared, freezer.variables, strict=True):
        if (place := _place(constant, constants)) is None:
            place = len(constants)
            constants.append(constant)
            variables.append(var)
        places.append(place)
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in constants]
    rules = tuple(tuple((describe(p.jaxpr), p.places) for p in rule) for rule in freezer.rules)
    key = (describe(jaxpr), rules, tuple(places), tuple(freezer.untraced))
    if not rules:
        return Frozen(with_inputs(jaxpr, variables, jaxpr.invars), constants, key)

    def call(values: list[Array], args: list[Array]) -> list[Array]:
        inputs = [*values[: len(jaxpr.constvars)], *args]
        return Rulebook(freezer.rules).run(jaxpr, [values[i] for i in places], inputs)

    whole = jax.make_jaxpr(call)(list(map(type_of, variables)), list(map(type_of, jaxpr.invars)))
    inputs, count = whole.jaxpr.invars, len(constants)
    rebuilt = with_inputs(whole.jaxpr, [*inputs[:count], *whole.jaxpr.constvars], inputs[count:])
    return Frozen(rebuilt, [*constants, *whole.consts], key)
