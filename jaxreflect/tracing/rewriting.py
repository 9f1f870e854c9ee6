"""Evaluating a jaxpr by other rules, which reach into its calls, branches and loops."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.jaxprs import bind, interpret, scan_sizes, type_of
from jaxreflect.tracing.programs import called

Place: TypeAlias = tuple[int, ...]
"""The way to an equation: its number, after those of each equation and body that it is in."""

Step: TypeAlias = tuple[list[Array], Tree]
"""Results, and the state that goes from one equation to the next."""


def bodies(eqn: JaxprEqn) -> Sequence[ClosedJaxpr]:
    """Return the jaxprs within an equation that a `Rewriter` reaches."""
    name, params = eqn.primitive.name, eqn.params
    if (inner := called(eqn)) is not None:
        return [inner]
    if name == "cond" and params.get("branches_platforms") is None:
        return list(params["branches"])
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return [params["jaxpr"]] if name == "scan" else []


def results_of(eqn: JaxprEqn, operands: Sequence[Array], **changes: object) -> list[Array]:
    """Apply an equation's primitive, and return a list even if it has one result."""
    result = bind(eqn, *operands, **changes)
    return list(result) if eqn.primitive.multiple_results else [result]


class Rewriter:
    """Evaluates a jaxpr for its values alone, since custom derivatives are dropped."""

    def constant(self, value: Array, atom: Var | Literal) -> Array:
        """Return what stands for a literal, or for an array that a jaxpr closes over."""
        return np.asarray(value, type_of(atom).dtype) if isinstance(atom, Literal) else value

    def apply(self, eqn: JaxprEqn, place: Place, operands: list[Array], state: Tree) -> Step:
        """Evaluate an equation that has no `bodies`."""
        return results_of(eqn, operands), state

    def run(
        self,
        jaxpr: Jaxpr,
        constants: Sequence[Array],
        args: Sequence[Array],
        state: Tree = (),
        place: Place = (),
    ) -> Step:
        """Return a jaxpr's results, and the state after its last equation."""
        numbers = itertools.count()

        def read(values: Sequence[Array], atoms: Sequence[Var | Literal]) -> list[Array]:
            pairs = zip(values, atoms, strict=True)
            return [self.constant(x, atom) if isinstance(atom, Literal) else x for x, atom in pairs]

        def apply(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
            nonlocal state
            rule = self._open if bodies(eqn) else self.apply
            results, state = rule(eqn, (*place, next(numbers)), read(operands, eqn.invars), state)
            return results

        inputs = [*map(self.constant, constants, jaxpr.constvars), *args]
        return read(interpret(jaxpr, inputs, apply), jaxpr.outvars), state

    def _open(self, eqn: JaxprEqn, place: Place, operands: list[Array], state: Tree) -> Step:
        def body(number: int, inner: ClosedJaxpr) -> Callable[[list[Array], Tree], Step]:
            return lambda args, state: self.run(
                inner.jaxpr, inner.consts, args, state, (*place, number)
            )

        name, params = eqn.primitive.name, eqn.params
        parts = list(itertools.starmap(body, enumerate(bodies(eqn))))
        if name == "cond":
            return lax.switch(operands[0], parts, operands[1:], state)
        if name == "while":
            a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

            def test(carry: list[Array], state: Tree) -> Tree:
                (proceed,), state = parts[0]([*operands[:a], *carry], state)
                return proceed, carry, state

            # The test is part of the body, so that it too can change the state.
            return lax.while_loop(
                lambda loop: loop[0].any(),
                lambda loop: _where(loop, test(*parts[1]([*operands[a:b], *loop[1]], loop[2]))),
                test(operands[b:], state),
            )[1:]
        if name == "scan":
            a, n = scan_sizes(eqn)

            def step(loop: Step, items: list[Array]) -> tuple[Step, list[Array]]:
                outputs, state = parts[0]([*operands[:a], *loop[0], *items], loop[1])
                return (outputs[:n], state), outputs[n:]

            options = {option: params[option] for option in ("length", "reverse")}
            first = (operands[a : a + n], state)
            (carry, state), stacked = lax.scan(step, first, operands[a + n :], **options)
            return carry + stacked, state
        return parts[0](operands, state)


def _where(old: Tree, new: Tree) -> Tree:
    """Keep the rows that have finished, in a loop whose test `vmap` has made an array."""
    proceed = old[0]
    if not proceed.ndim:
        return new

    def keep(before: Array, after: Array) -> Array:
        rows = lax.broadcast_in_dim(proceed, after.shape, range(proceed.ndim))
        return lax.select(rows, after, before)

    return new[0] & proceed, list(map(keep, old[1], new[1])), new[2]
