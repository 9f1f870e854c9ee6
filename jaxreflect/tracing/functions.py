"""Users' functions, captured as pytrees.

A function is traced once per call of an entry point. The arrays that it closes over become
leaves, so they can be differentiated and changed without compiling again. The computation
becomes static and compares by structure, so a fresh lambda hits the `jit` cache, and a
function whose globals have changed does not. Both hold for its custom derivatives too.
"""

import contextlib
import functools
import gc
import inspect
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, check_jaxpr

from jaxreflect.core import checks
from jaxreflect.core.host import float_type
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.settings import entry_point, users_settings
from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing import jumps
from jaxreflect.tracing.freezing import freeze
from jaxreflect.tracing.graphs import Graph, Trace, join
from jaxreflect.tracing.jaxprs import equations, type_of
from jaxreflect.tracing.pairs import Pair, has_pairs, in_reals

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@pytree
class Function:
    """A traced function. `constants` holds the arrays that it closed over."""

    constants: tuple[Array, ...]
    graph: Graph = static()

    def __call__(self, *args: Array) -> Tree:
        return self.graph.evaluate(self.constants, args)

    @property
    def result(self) -> Tree:
        """The shapes of what the function returns."""
        return self.graph.result

    @property
    def size(self) -> int:
        """The length of the point that it takes."""
        return int(type_of(self.graph.jaxpr.invars[-1]).shape[0])

    @property
    def is_timed(self) -> bool:
        """Whether it takes a time before the point."""
        return len(self.graph.jaxpr.invars) == 2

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


Captured = Function | Constant


def _check_indices(jaxpr: Jaxpr, name: str) -> None:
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
        if eqn.primitive.name == "dynamic_slice" and type_of(eqn.invars[0]).ndim == 1:
            start, (size,) = eqn.invars[1], type_of(eqn.invars[0]).shape
            index = int(start.val) if isinstance(start, Literal) else indices.get(start, 0)
            if not -size <= index < size:
                raise _BadResult(
                    f"{name} reads entry {index} of a vector of length {size}; "
                    "check that it matches the domain's dimension"
                )


def _check_types(closed: ClosedJaxpr) -> None:
    """Refuse a trace that JAX gave an array which it had converted for the other precision.

    It does that for as long as any of its caches holds the converted copy.
    """
    inner = [p for eqn in equations(closed.jaxpr) for p in eqn.params.values()]
    held = [x for part in (closed, *inner) if isinstance(part, ClosedJaxpr) for x in part.consts]
    other = 4 if float_type() == np.float64 else 8
    if any(isinstance(x, np.ndarray) and x.dtype.itemsize == other for x in held):
        try:
            check_jaxpr(closed.jaxpr)
        except (TypeError, ValueError) as error:
            raise _OtherPrecision(
                "it reads a NumPy array that JAX still holds in the other precision, so pass a copy"
            ) from error


def _check_signature(fn: Callable[..., object], name: str, arguments: str) -> None:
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


def _as_floats(result: Tree, name: str, pairs: bool) -> Tree:
    """Convert a result's leaves to floats. A list of scalars counts as one vector."""
    if result is None:
        raise ValueError(f"{name} returned None; return an array")
    if isinstance(result, list) and all(jnp.isscalar(item) for item in result):
        result = jnp.asarray(result)

    def convert(leaf: Array) -> Array | Pair:
        if not jnp.iscomplexobj(leaf):
            return jnp.asarray(leaf, float_type())
        if not pairs:
            raise _BadResult(
                f"{name} returns complex numbers, but must be real; return jnp.real or jnp.abs of "
                "them or, where several values are allowed, both parts"
            )
        return Pair(*(jnp.asarray(part, float_type()) for part in (leaf.real, leaf.imag)))

    return jax.tree.map(convert, result)


@entry_point
def capture(
    fn: object,
    name: str,
    dim: int,
    *,
    timed: bool = False,
    shapes: list[tuple[int, ...]] | None = None,
    unpack: Callable[[Array], Tree] | None = None,
    lasting: bool = False,
    pairs: bool = False,
    keep_types: bool = False,
) -> Function:
    """Trace `fn(x)`, or `fn(t, x)` if `timed`, for one point `x` of length `dim`.

    Args:
        fn: The user's function.
        name: Its argument name, for errors.
        dim: The length of a point.
        timed: Whether time comes first.
        shapes: The shapes that the result may have. `None` allows any pytree.
        unpack: Turns the point into what `fn` takes.
        lasting: Whether it may be called in the other precision, which is then traced too. It
            cannot be traced later, when what it closes over may have changed.
        pairs: Whether it may return complex numbers, each of which becomes a `Pair`.
        keep_types: Whether to leave the result as it is, and not convert it to floats.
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
    working = float_type()

    def call(*args: Array) -> Tree:
        point = args[-1] if unpack is None else unpack(args[-1])
        # The user's bans are for the precision that the user chose.
        with users_settings() if float_type() == working else contextlib.nullcontext():
            result = fn(*args[:-1], point)
        if shapes is None:
            return result if keep_types else _as_floats(result, name, pairs)
        result = _as_floats(list(result) if isinstance(result, tuple) else result, name, pairs)
        return jax.tree.map(_conform, result) if isinstance(result, Pair) else _conform(result)

    def _conform(result: Tree) -> Array:
        assert shapes is not None
        result = jnp.asarray(result) if isinstance(result, list) else result
        shape = getattr(result, "shape", type(result).__name__)
        if shape not in shapes and shape in ((), (1,)) and (dim == 1 or shapes == [()]):
            return result.reshape(shapes[0])
        if shape not in shapes:
            wanted = " or ".join("a scalar" if s == () else f"shape {s}" for s in shapes)
            raise _BadResult(f"{name} returns shape {shape} for one point; return {wanted}")
        return result

    def trace() -> Trace:
        point = jax.ShapeDtypeStruct((dim,), float_type())
        inputs = (jax.ShapeDtypeStruct((), float_type()), point) if timed else (point,)
        # JAX keeps a trace for as long as its function lives.
        closed, result = jax.make_jaxpr(lambda *a: call(*a), return_shape=True)(*inputs)
        _check_indices(closed.jaxpr, name)
        _check_types(closed)
        if has_pairs(result):
            closed = jax.make_jaxpr(functools.partial(in_reals, closed))(*inputs)
        return Trace(float_type(), freeze(closed), result)

    def trace_afresh() -> Trace:
        with contextlib.suppress(_OtherPrecision):
            return trace()
        jax.clear_caches()
        gc.collect()
        return trace()

    try:
        traces = [trace_afresh()]
    except _BadResult as error:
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
    if lasting:
        # A function that insists on one precision is run in that one.
        other = jax.enable_x64(working == np.float32)
        with other, contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            traces.append(trace())
    return Function(*join(traces, fn, trace))


class _BadResult(Exception):
    """Carries a message out of a trace, past the handlers for the user's own errors."""


class _OtherPrecision(TypeError):
    """A trace mixes the two precisions, through no fault of the function."""


def coefficient(
    value: object,
    name: str,
    dim: int,
    shapes: list[tuple[int, ...]],
    *,
    timed: bool = False,
    pairs: bool = False,
) -> Captured:
    """Capture a function, or check a constant, whose value has one of these shapes."""
    if callable(value) and not isinstance(value, Constant):
        return capture(value, name, dim, timed=timed, shapes=shapes, pairs=pairs)
    if pairs and isinstance(value, complex | np.complexfloating | Array) and np.iscomplexobj(value):
        real, imag = (coefficient(part, name, dim, shapes) for part in (value.real, value.imag))
        return capture(lambda *_: Pair(real(), imag()), name, dim, timed=timed, shapes=shapes)
    value = checks.numbers(value.value if isinstance(value, Constant) else value, name)
    checks.finite(value, name)
    if value.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {value.shape}; pass a function, or shape {wanted}")
    return Constant(value)


def reads_time(function: object) -> bool:
    """Tell whether a captured function of `(t, x)` uses `t`."""
    return _reads(function, 0)


def reads_point(function: object) -> bool:
    """Tell whether a captured function uses its point."""
    return _reads(function, -1)


def _reads(function: object, argument: int) -> bool:
    if not isinstance(function, Function):
        return False
    jaxpr = function.graph.jaxpr
    used = (var for group in (jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns)) for var in group)
    return any(var is jaxpr.invars[argument] for var in used)


def jump_of(function: object, constants: Sequence[bool] | None = None) -> jumps.Jump:
    """Tell whether a captured function jumps as its point moves, or as some of its constants do."""
    if not isinstance(function, Function):
        return jumps.Jump.NONE
    jaxpr = function.graph.jaxpr
    moving = [False] * len(jaxpr.constvars) if constants is None else list(constants)
    return jumps.read_jump(jaxpr, moving + [False] * function.is_timed + [constants is None])


def may_jump(function: object) -> bool:
    """Tell whether a captured function has an operation that can make it jump in space."""
    return jump_of(function) != jumps.Jump.NONE


def is_piecewise(function: Function) -> bool:
    """Tell whether a captured function has an operation that can make it or its slope jump."""
    return jumps.is_piecewise(function.graph.jaxpr)
