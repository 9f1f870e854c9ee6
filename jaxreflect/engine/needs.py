"""What one chain of a walk asks of the machine."""

import dataclasses
import functools
import math

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from jaxreflect.core.host import float_type
from jaxreflect.core.types import Tree
from jaxreflect.engine.loop import one_record, one_step
from jaxreflect.engine.walk import Clock, Walk
from jaxreflect.tracing.footprint import footprint
from jaxreflect.tracing.jaxprs import Signature, equations, signature, stand_ins
from jaxreflect.tracing.programs import work


@dataclasses.dataclass(frozen=True, eq=False)
class Needs:
    """The sizes of one chain. Walks that compile to the same code share one of these.

    Attributes:
        walk: The walk, with shapes for its arrays.
        state: The shapes of its state.
        totals: The shapes of its sums.
        record: The shapes of what it keeps at a stop.
        floats: How many numbers it carries from step to step, its noise included.
        footprint: The bytes that it holds at the height of a step or of a record.
        longest_axis: Of any array within a step, such as the rows of a polytope or a data set.
        longest_row: The most neighbouring numbers that it looks up in a table.
        largest_product: The operations in the largest product of matrices.
    """

    walk: Walk
    state: Tree
    totals: Tree
    record: Tree
    floats: int
    footprint: int
    longest_axis: int
    longest_row: int
    largest_product: int


def count_floats(tree: Tree) -> int:
    """Return how many numbers a pytree of arrays or shapes holds."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def largest_product(jaxpr: Jaxpr) -> int:
    """Return the operations in the largest product of matrices."""
    return max((work(e) for e in equations(jaxpr) if e.primitive.name == "dot_general"), default=0)


def needs_of(walk: Walk, state: Tree) -> Needs:
    """Trace a walk, given the shapes of one chain's state."""
    leaves, structure = jax.tree.flatten((walk, state))
    return _needs_of(structure, signature(leaves), float_type())


@functools.lru_cache(maxsize=256)
def _needs_of(structure: PyTreeDef, types: Signature, precision: np.dtype[np.floating]) -> Needs:
    walk, state = jax.tree.unflatten(structure, stand_ins(types))
    noise = jax.ShapeDtypeStruct((walk.noise.size,), bool if walk.noise.packed else np.uint32)
    step = one_step.trace(walk, state, noise, Clock.at(0))
    (_, totals), program = step.out_info, list(equations(step.jaxpr.jaxpr))
    made = [eqn for eqn in program if eqn.primitive.name != "stop_gradient"]  # as of shared tables
    axes = [n for eqn in made for var in eqn.outvars for n in getattr(var.aval, "shape", ())]
    rows = [math.prod(eqn.params.get("slice_sizes", ())) for eqn in made]
    record = one_record.trace(walk, state, totals)
    floats = count_floats((state, totals)) + walk.noise.size
    own = (len(jax.tree.leaves((state, noise, Clock.at(0)))), len(jax.tree.leaves((state, totals))))
    jaxprs = (step.jaxpr.jaxpr, record.jaxpr.jaxpr)
    held = max(footprint(j, len(j.invars) - n) for j, n in zip(jaxprs, own, strict=True))
    largest = max(axes, default=1), max(rows, default=1), largest_product(step.jaxpr.jaxpr)
    return Needs(walk, state, totals, record.out_info, floats, held, *largest)
