"""Doing costly work for only the chains of a tile that need it.

Few chains touch the wall in any one step. The tile is read as a table of 32 rows, so that one word
for each column says which of its chains are flagged. A round takes the first few from every column
into a narrow tile. All of this is vector arithmetic, with no sort and no scatter.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreflect.core.host import Array
from jaxreflect.engine.batching_rules import any_chain, store
from jaxreflect.engine.fusion import total_work

_ROWS = 32
_TAKEN = 6
"""Chains from each column in a round. One round is mostly enough if one chain in 20 is flagged."""

_LEAST_WIDTH = 512
_GOOD_WIDTH = 2048
_COST = 56
"""Of moving one number to the narrow tile and back, in simple operations, at a good width."""


def is_worthwhile(eqn: Any, width: int = _GOOD_WIDTH) -> bool:
    """Tell whether an equation is a sparse update that would gain from gathering."""
    if not is_sparse(eqn) or width < _LEAST_WIDTH or width % _ROWS:
        return False
    moved = sum(var.aval.size for var in eqn.outvars)
    return bool(total_work(eqn.params["jaxpr"].jaxpr) > _COST * moved * max(1, _GOOD_WIDTH / width))


def is_sparse(eqn: Any) -> bool:
    """Tell whether an equation comes from `sparsely`."""
    return bool(eqn.params.get("name") == "jaxreflect_sparsely")


def update_flagged(
    update: Callable[[list[Array]], list[Array]],
    fixed: Sequence[Array],
    values: Sequence[Array],
    flag: Array,
) -> list[Array]:
    """Replace the `values` of flagged chains by `update(fixed + values)` of a narrow tile."""
    columns = len(flag) // _ROWS
    own_bit = np.uint32(1) << jnp.arange(_ROWS, dtype=np.uint32)[:, None]
    slot = jnp.arange(_TAKEN)[:, None]

    def flat(table: Array) -> Array:
        return table.reshape(*table.shape[:-2], len(flag))

    def take_round(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, tables = state
        rest = jnp.broadcast_to(waiting, (_TAKEN, columns))
        for earlier in range(_TAKEN - 1):
            rest = jnp.where(slot > earlier, rest & (rest - 1), rest)
        picked = store(rest & -rest)  # one bit, or none: row 0 then fills the slot
        row = lax.population_count(picked - 1) % _ROWS
        index = store(row * columns + jnp.arange(columns, dtype=np.uint32)).ravel()
        sources = (*fixed, *map(flat, tables))
        narrow = [store(x.at[..., index].get(mode="promise_in_bounds")) for x in sources]

        def put_back(table: Array, new: Array) -> Array:
            new = store(new).reshape(*new.shape[:-1], _TAKEN, 1, columns)
            for i in range(_TAKEN):
                table = jnp.where(picked[i] == own_bit, new[..., i, :, :], table)
            return table

        waiting = functools.reduce(jnp.bitwise_xor, list(picked), waiting)
        return waiting, list(map(put_back, tables, update(narrow)))

    # The loop carries tables: XLA does not vectorise a loop that has a reshape fused into it.
    rows = jnp.split(store(flag), _ROWS)
    waiting: Array = sum(jnp.where(row, np.uint32(1 << i), 0) for i, row in enumerate(rows))
    tables = [x.reshape(*x.shape[:-1], _ROWS, columns) for x in values]
    _, tables = lax.while_loop(lambda s: any_chain(s[0] != 0), take_round, (waiting, tables))
    return list(map(flat, tables))
