"""Functions that ask for positions which are not wrapped into a periodic cell."""

from collections.abc import Callable
from typing import Concatenate, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxreflect.core.pytree import nodes_of, pytree, replace
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Cell
from jaxreflect.tracing.functions import Captured, Function

P = ParamSpec("P")
T = TypeVar("T")
C = TypeVar("C", bound=Captured)

_WHERE = (
    "rf.unwrapped is for the drift and the diffusion of a ReflectedSDE, for integrate and for a "
    "solver's data, in rf.simulate, rf.solve_parabolic and rf.solve_elliptic; pass it there, "
    "round the whole function"
)


@pytree
class _Request:
    """What `unwrapped` returns. It cannot be called, so no code can overlook the request."""

    function: Callable[..., Tree]

    def __call__(self, *args: Array) -> NoReturn:
        raise TypeError(_WHERE)


def unwrapped(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Ask that a function be given positions that count every turn round a periodic cell.

    It then sees the path's start, as that was passed, plus its displacement. In a domain with no
    periodic coordinate this changes nothing.

    Args:
        function: The drift or the diffusion of a `ReflectedSDE`, the `integrate` of `simulate`, or
            any of the data of `solve_parabolic` and `solve_elliptic`.
    """
    if not callable(function):
        raise TypeError(f"function is {function!r:.80}; pass a function of (t, x), or of x")
    if isinstance(function, _Request):
        return function
    is_leaf = jax.tree_util.all_leaves([function])
    return _Request(jax.tree_util.Partial(function) if is_leaf else function)


@pytree
class Unwrapped(Function):
    """A captured function that is given the copy of each point that lies nearest to `anchor`.

    With no anchor it takes points as they come.
    """

    anchor: Array | None = None
    cell: Cell | None = None

    def __call__(self, *args: Array) -> Tree:
        x = args[-1]
        if self.cell is not None and self.anchor is not None:
            periods, mask = self.cell.periods, self.cell.mask
            turns = jnp.round(
                jax.lax.stop_gradient((self.anchor - x) / jnp.where(mask, periods, 1))
            )
            x = x + turns * periods
        return Function.__call__(self, *args[:-1], x)


def honouring(
    capture: Callable[Concatenate[object, P], C], value: object, *args: P.args, **kwargs: P.kwargs
) -> C | Unwrapped:
    """Capture a user's coefficient, and keep any request for unwrapped positions."""
    if not isinstance(value, _Request):
        return capture(value, *args, **kwargs)
    captured = capture(value.function, *args, **kwargs)
    assert isinstance(captured, Function)
    return Unwrapped(captured.constants, captured.graph)


def asks_unwrapped(tree: object) -> bool:
    """Tell whether any function in a pytree does, whether or not it has been captured."""
    return bool(nodes_of(tree, _Request) or nodes_of(tree, Unwrapped))


def refuse_unwrapped(tree: object, what: str) -> None:
    """Refuse a request for unwrapped positions, on behalf of something that has none."""
    if asks_unwrapped(tree):
        raise ValueError(f"{what} has no unwrapped positions. {_WHERE}")


def anchored(tree: T, cell: Cell | None, x: Array, turns: Array | None = None) -> T:
    """Tell the functions that ask for it that a path is at `x`, after so many turns."""
    if cell is None or turns is None:
        return tree

    def tell(node: object) -> object:
        if not isinstance(node, Unwrapped):
            return node
        return replace(node, anchor=x + turns * cell.periods, cell=cell)

    return jax.tree.map(tell, tree, is_leaf=lambda node: isinstance(node, Unwrapped))
