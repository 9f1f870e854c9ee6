"""Evaluating a jaxpr whose custom derivatives were traced beforehand."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.derivatives import call_with_rule
from jaxreflect.tracing.jaxprs import CUSTOM_CALLS, equations, interpret, scan_sizes, type_of
from jaxreflect.tracing.rewriting import results_of

RULE = "jaxreflect_rule"
"""The parameter of a custom call that holds its rule's place in a `Rulebook`."""

_OPENED = (*CUSTOM_CALLS, "jit", "scan", "while", "cond", "checkpoint", "remat2", "remat_opt")


def can_open(eqn: JaxprEqn) -> bool:
    """Tell whether `Rulebook.run` can reach the rules within an equation."""
    return eqn.primitive.name in _OPENED and eqn.params.get("branches_platforms") is None


def cast(value: Array, dtype: jax.typing.DTypeLike) -> Array:
    """Convert to a type that a jaxpr asks for, even a 64-bit one while those are off."""
    if jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True) == dtype:
        return value if getattr(value, "dtype", None) == dtype else jax.numpy.asarray(value, dtype)
    with jax.enable_x64(True):
        return jax.numpy.asarray(value, dtype)


class Part(NamedTuple):
    """A jaxpr of a rule, and the places of its constants among those that all rules share."""

    jaxpr: Jaxpr
    places: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Rulebook:
    """The traced rules of one function. A rule may call itself, so any derivative can be had."""

    rules: Sequence[Sequence[Part]]

    def run(self, jaxpr: Jaxpr, shared: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        """Evaluate a jaxpr on its constants and arguments, given the constants of the rules."""
        variables = (*jaxpr.constvars, *jaxpr.invars)
        inputs = [cast(x, type_of(var).dtype) for x, var in zip(inputs, variables, strict=True)]

        def apply(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
            with source_info_util.user_context(eqn.source_info.traceback):  # the user's own line
                results = self._apply(shared, eqn, operands)
                return results_of(eqn, operands) if results is None else results

        return interpret(jaxpr, inputs, apply)

    def _part(self, part: Part, shared: Sequence[Array], args: Sequence[Array]) -> list[Array]:
        return self.run(part.jaxpr, shared, [*(shared[i] for i in part.places), *args])

    def _nested(
        self, inner: Jaxpr | ClosedJaxpr, shared: Sequence[Array], args: Sequence[Array]
    ) -> list[Array]:
        if isinstance(inner, ClosedJaxpr):
            return self.run(inner.jaxpr, shared, [*inner.consts, *args])
        return self.run(inner, shared, args)

    def _apply(
        self, shared: Sequence[Array], eqn: JaxprEqn, operands: list[Array]
    ) -> list[Array] | None:
        name, params = eqn.primitive.name, eqn.params

        def nested(inner: Jaxpr | ClosedJaxpr) -> Callable[..., list[Array]]:
            return lambda *args: self._nested(inner, shared, args)

        if RULE in params:
            rule = [functools.partial(self._part, part) for part in self.rules[params[RULE]]]
            primal = functools.partial(self._nested, params["call_jaxpr"])
            return call_with_rule(eqn, primal, rule, shared, operands)
        if name == "remat_opt":
            return nested(params["fwd_jaxpr"])(*operands)
        if not any(RULE in e.params for j in jaxprs_in_params(params) for e in equations(j)):
            return None
        if name == "jit":  # not inlined, so that its own constants stay part of its code
            inner = functools.partial(self._nested, params["jaxpr"])
            inner.__name__ = params["name"]  # type: ignore[attr-defined]  # the engine reads it
            return jax.jit(inner)(shared, operands)
        if name == "cond":
            return lax.switch(operands[0], list(map(nested, params["branches"])), *operands[1:])
        if name == "while":
            a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return lax.while_loop(
                lambda carry: nested(params["cond_jaxpr"])(*operands[:a], *carry)[0],
                lambda carry: nested(params["body_jaxpr"])(*operands[a:b], *carry),
                operands[b:],
            )
        if name == "scan":
            a, n = scan_sizes(eqn)

            def step(carry: list[Array], items: list[Array]) -> Tree:
                outputs = nested(params["jaxpr"])(*operands[:a], *carry, *items)
                return outputs[:n], outputs[n:]

            options = {option: params[option] for option in ("length", "reverse", "unroll")}
            carry, stacked = lax.scan(step, operands[a : a + n], operands[a + n :], **options)
            return carry + stacked
        options = {option: params[option] for option in ("prevent_cse", "policy")}
        return jax.checkpoint(nested(params["jaxpr"]), **options)(*operands)
