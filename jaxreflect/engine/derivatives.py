"""Running a walk that must be checked, or changed, before its paths are differentiated."""

from collections.abc import Callable, Sequence
from itertools import compress

import jax
from jax.custom_derivatives import SymbolicZero

from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.walk import Walk
from jaxreflect.tracing.gradients import is_moving, traced_leaves

_MOVING = object()
"""Stands in a pytree for a leaf that has a tangent."""


def run_checked(
    run: Callable[..., Tree], walk: Walk, state: Tree, steps: Array, *rest: Tree
) -> Tree:
    """Return `run(walk, state, *rest)`, which is a state and then any other results.

    If a derivative moves the paths, the walk is checked, and its differentiable form is run.
    """
    if not walk.may_jump:
        return run(walk, state, *rest)
    leaves, rebuild = traced_leaves((walk, state, steps, rest))

    @entry_point
    def call(values: Sequence[Array], differentiated: bool = False) -> Tree:
        walk, state, _, rest = rebuild(values)
        return run(walk.differentiable() if differentiated else walk, state, *rest)

    @entry_point
    def rule(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> Tree:
        (values,), moving = primals, list(map(is_moving, tangents[0]))
        marks: list[Tree] = [_MOVING if flag else None for flag in moving]
        marked, marked_state, _, _ = rebuild(marks)
        moves = any(leaf is _MOVING for leaf in jax.tree.leaves(marked.movers(marked_state)))
        walk, state, steps, _ = rebuild(values)
        factor = walk.check_derivative(state, steps) if moves else 1.0

        def of_moving(*changed: Array) -> Tree:
            given = iter(changed)
            pairs = zip(values, moving, strict=True)
            return call([next(given) if flag else x for x, flag in pairs], moves)

        points, changes = (list(compress(x, moving)) for x in (values, *tangents))
        results, slopes = jax.jvp(of_moving, points, changes)
        # A path that stays put must be known to, in case another run starts from its end.
        still = [] if moves else jax.tree.leaves(marked.movers(slopes[0]))

        def finish(slope: Array) -> Array | SymbolicZero:
            if any(slope is leaf for leaf in still):
                return SymbolicZero(jax.typeof(slope))
            return factor * slope if is_moving(slope) else slope

        return results, jax.tree.map(finish, slopes)

    checked = jax.custom_jvp(lambda values: call(values))
    checked.defjvp(rule, symbolic_zeros=True)
    return checked(leaves)
