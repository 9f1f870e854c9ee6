"""Users' functions, captured as pytrees.

A function is traced once per call of an entry point. The arrays that it closes over become
leaves, so they can be differentiated and changed without compiling again. The computation
becomes static and compares by structure, so a fresh lambda hits the `jit` cache, and a
function whose globals have changed does not.
"""

import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxreflect.core import checks
from jaxreflect.core.host import Array, Tree, float_type
from jaxreflect.core.pytree import pytree, static

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def _describe_value(value: Any, owner: int) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _describe(value.jaxpr, owner), _describe_value(tuple(value.consts), owner)
    if isinstance(value, Jaxpr):
        return _describe(value, owner)
    if isinstance(value, tuple | list):
        return tuple(_describe_value(item, owner) for item in value)
    if isinstance(value, np.ndarray | jax.Array | float):
        if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        return np.shape(value), np.asarray(value).tobytes()
    if type(value).__name__ == "WrappedFun":  # a custom rule: its code cannot be compared
        return owner
    return value if isinstance(value, Hashable) else owner


def _describe(jaxpr: Jaxpr, owner: int) -> Hashable:
    """Return a value that is equal for two jaxprs only if they compute the same thing.

    What cannot be compared is represented by `owner`, the identity of the object it came from.
    """
    names: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, Literal):
            return var.aval, _describe_value(np.asarray(var.val), owner)
        return names.setdefault(var, len(names)), var.aval

    parts: list[Hashable] = [tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))]
    for eqn in jaxpr.eqns:
        source = id(eqn.params["jaxpr"]) if eqn.primitive.name == "jit" else owner
        params = tuple((k, _describe_value(v, source)) for k, v in sorted(eqn.params.items()))
        parts.append((eqn.primitive, params, tuple(map(name, (*eqn.invars, *eqn.outvars)))))
    return (*parts, tuple(map(name, jaxpr.outvars)))


class Graph:
    """A traced computation that hashes and compares by its structure."""

    def __init__(self, jaxpr: Jaxpr, result: Tree, source: Callable[..., Any]) -> None:
        self.jaxpr, self.result, self.source = jaxpr, result, source
        self.tree = jax.tree.structure(result)
        self._key = (_describe(jaxpr, id(source)), self.tree)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._key == other._key)

    def __repr__(self) -> str:
        return getattr(self.source, "__name__", type(self.source).__name__)


@pytree
class Function:
    """A traced function. `constants` holds the arrays that it closed over."""

    constants: tuple[Array, ...]
    graph: Graph = static()

    def __call__(self, *args: Array) -> Tree:
        jaxpr: Any = self.graph.jaxpr
        inputs = [jnp.asarray(a, v.aval.dtype) for a, v in zip(args, jaxpr.invars, strict=True)]
        outputs = jax.core.eval_jaxpr(jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(self.graph.tree, outputs)

    @property
    def result(self) -> Tree:
        """The shapes of what the function returns."""
        return self.graph.result

    def __repr__(self) -> str:
        return repr(self.graph)


@pytree
class Constant:
    """A coefficient that does not depend on its arguments."""

    value: Array

    def __call__(self, *args: Array) -> Array:
        return jnp.asarray(self.value, float_type())

    @property
    def result(self) -> Array:
        """An array with the shape of what a call returns."""
        return self.value


Coefficient = Function | Constant


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Yield every equation, those of nested computations included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _check_indices(jaxpr: Any, name: str) -> None:
    """Refuse a literal index beyond the end of a vector, which JAX would clamp silently."""
    indices = {
        eqn.outvars[0]: int(eqn.invars[1].val)
        for eqn in jaxpr.eqns
        if eqn.primitive.name == "select_n"
        and isinstance(eqn.invars[1], Literal)
        and np.ndim(eqn.invars[1].val) == 0
        and np.result_type(eqn.invars[1].val).kind == "i"
    }
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "dynamic_slice" and eqn.invars[0].aval.ndim == 1:
            start, (size,) = eqn.invars[1], eqn.invars[0].aval.shape
            index = int(start.val) if isinstance(start, Literal) else indices.get(start, 0)
            if not -size <= index < size:
                raise ValueError(
                    f"{name} reads entry {index} of a vector of length {size}; "
                    "check that it matches the domain's dimension"
                )


def _check_signature(fn: Callable[..., Any], name: str, arguments: str) -> None:
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments.split(","))
    except TypeError:
        raise TypeError(
            f"{name} takes {signature}, but it is called with ({arguments}); "
            f"pass a function such as lambda {arguments}: ..."
        ) from None


def _as_floats(result: Tree, name: str) -> Tree:
    """Convert a result's leaves to floats. A list of scalars counts as one vector."""
    if result is None:
        raise ValueError(f"{name} returned None; return an array")
    if isinstance(result, list) and all(jnp.isscalar(item) for item in result):
        result = jnp.asarray(result)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float_type()), result)


def capture(
    fn: Any,
    name: str,
    dim: int,
    *,
    timed: bool = False,
    shapes: list[tuple[int, ...]] | None = None,
    unpack: Callable[[Array], Tree] | None = None,
) -> Function:
    """Trace `fn(x)`, or `fn(t, x)` if `timed`, for one point `x` of length `dim`.

    Args:
        fn: The user's function.
        name: Its argument name, for errors.
        dim: The length of a point.
        timed: Whether time comes first.
        shapes: The shapes that the result may have. `None` allows any pytree.
        unpack: Turns the point into what `fn` takes.
    """
    arguments = "t, x" if timed else "x"
    if not callable(fn):
        raise TypeError(f"{name} is {fn!r:.80}; pass a function of ({arguments})")
    if (
        isinstance(fn, Function)
        and not timed
        and shapes == [()]
        and getattr(fn.result, "shape", None) == ()
    ):
        return fn
    if isinstance(fn, jax.tree_util.Partial) and not fn.args and not fn.keywords:
        fn = fn.func
    _check_signature(fn, name, arguments)

    def call(*args: Array) -> Tree:
        result = fn(*args[:-1], args[-1] if unpack is None else unpack(args[-1]))
        if shapes is None:
            return _as_floats(result, name)
        return _conform(_as_floats(list(result) if isinstance(result, tuple) else result, name))

    def _conform(result: Tree) -> Array:
        assert shapes is not None
        result = jnp.asarray(result) if isinstance(result, list) else result
        shape = getattr(result, "shape", type(result).__name__)
        if shape not in shapes and shape in ((), (1,)) and (dim == 1 or shapes == [()]):
            return result.reshape(shapes[0])
        if shape not in shapes:
            wanted = " or ".join("a scalar" if s == () else f"shape {s}" for s in shapes)
            raise _WrongShape(f"{name} returns shape {shape} for one point; return {wanted}")
        return result

    point = jax.ShapeDtypeStruct((dim,), float_type())
    inputs = (jax.ShapeDtypeStruct((), float_type()), point) if timed else (point,)
    try:
        closed, result = jax.make_jaxpr(call, return_shape=True)(*inputs)
    except _WrongShape as error:
        raise ValueError(str(error)) from None
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name} ({type(error).__name__}); write it with jax.numpy in place "
            "of numpy, scipy or math, and with jnp.where in place of if"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if "JAX" in str(error) or "Tracer" in str(error) else ValueError
        raise kind(
            f"{name} failed on a point of shape ({dim},): {error}; write it with jax.numpy, for "
            "one point with as many coordinates as the domain"
        ) from error
    _check_indices(closed.jaxpr, name)
    return Function(tuple(closed.consts), Graph(closed.jaxpr, result, fn))


class _WrongShape(Exception):
    """Carries a message out of a trace, past the handlers for the user's own errors."""


def coefficient(
    value: Any, name: str, dim: int, shapes: list[tuple[int, ...]], *, timed: bool = False
) -> Coefficient:
    """Capture a function, or check a constant, whose value has one of these shapes."""
    if callable(value) and not isinstance(value, Constant):
        return capture(value, name, dim, timed=timed, shapes=shapes)
    value = checks.numbers(value.value if isinstance(value, Constant) else value, name)
    checks.finite(value, name)
    if value.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {value.shape}; pass a function, or shape {wanted}")
    return Constant(value)
