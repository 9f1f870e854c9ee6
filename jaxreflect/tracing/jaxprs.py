"""Reading jaxprs, and comparing them by their structure."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxreflect.core.types import Array, Tree

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
"""The primitives of functions that bring their own derivative."""

_RULE_PARAMS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "fun_jaxpr_thunk")


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation, those of nested computations included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def bind(eqn: JaxprEqn, *operands: Array, **changes: object) -> Tree:
    """Apply an equation's primitive to new operands."""
    return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Array],
    apply: Callable[[JaxprEqn, list[Array]], Sequence[Array] | None],
) -> list[Array]:
    """Evaluate a jaxpr on its constants and arguments.

    `apply` returns an equation's results, or `None` to have it evaluated as usual.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        operands = read(eqn.invars)
        if (results := apply(eqn, operands)) is None:
            result = bind(eqn, *operands)
            results = result if eqn.primitive.multiple_results else [result]
        values.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def substitute(
    closed: ClosedJaxpr, replacement: Callable[[JaxprEqn], Callable[..., Tree] | None]
) -> ClosedJaxpr:
    """Swap equations, at any depth, for calls of functions with the same operands and results.

    `replacement` returns the function for an equation, or `None` to keep the equation.
    """

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if (function := replacement(eqn)) is None:
            return eqn.replace(params={name: within(value) for name, value in eqn.params.items()})
        (call,) = jax.make_jaxpr(jax.jit(function))(*map(type_of, eqn.invars)).jaxpr.eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    def within(value: Tree) -> Tree:
        if isinstance(value, Jaxpr):
            return value.replace(eqns=list(map(equation, value.eqns)))
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(within(value.jaxpr), value.consts)
        if isinstance(value, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
            return getattr(value, "_make", tuple)(map(within, value))
        return value

    return within(closed)


def scan_sizes(eqn: JaxprEqn) -> tuple[int, int]:
    """Return a scan's numbers of constants and carries, which JAX versions store differently."""
    if "num_carry" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carries, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carries)


def with_inputs(jaxpr: Jaxpr, constvars: Sequence[Var], invars: Sequence[Var]) -> Jaxpr:
    """Return a jaxpr with these inputs, which holds no value for any of its constants."""
    changed = jaxpr.replace(constvars=list(constvars), invars=list(invars))
    return ClosedJaxpr(changed, [None] * len(constvars)).jaxpr


def type_of(atom: Var | Literal) -> jax.ShapeDtypeStruct:
    """Return what stands for a variable in a trace."""
    aval = atom.aval
    assert isinstance(aval, jax.core.ShapedArray)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


KEY_BITS = np.dtype(np.uint64)
"""What holds the two words of a Threefry key outside JAX. The first word is the low half."""


def plain_type(atom: Var | Literal) -> jax.ShapeDtypeStruct:
    """Return the type of a variable, with `KEY_BITS` in place of a Threefry key."""
    kind = type_of(atom)
    is_threefry = not isinstance(kind.dtype, np.dtype) and str(kind.dtype) == "key<fry>"
    return jax.ShapeDtypeStruct(kind.shape, KEY_BITS) if is_threefry else kind


def plain_array(value: Array, atom: Var | Literal) -> np.ndarray:
    """Return a constant as a NumPy array of its variable's `plain_type`."""
    if isinstance(dtype := getattr(atom.aval, "dtype", None), np.dtype):
        return np.asarray(value).astype(dtype, copy=False)
    with jax.core.eval_context():
        return np.array(jax.random.key_data(value)).view(KEY_BITS)[..., 0]


Signature: TypeAlias = tuple[tuple[tuple[int, ...], np.dtype[np.generic]] | type, ...]


def _class_of(number: object) -> type:
    return next((kind for kind in (bool, int, float) if isinstance(number, kind)), complex)


def signature(leaves: Sequence[Tree]) -> Signature:
    """Return the shapes and types of some arrays, or the classes of Python's own numbers."""
    return tuple((x.shape, x.dtype) if hasattr(x, "shape") else _class_of(x) for x in leaves)


def stand_ins(types: Signature) -> list[Tree]:
    """Return what stands for those arrays in a trace."""
    narrow = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    return [
        jax.ShapeDtypeStruct((), narrow(kind), weak_type=kind is not bool)
        if isinstance(kind, type)
        else jax.ShapeDtypeStruct(kind[0], narrow(kind[1]))
        for kind in types
    ]


def is_key(value: Array | jax.ShapeDtypeStruct) -> bool:
    """Tell whether an array, or the type of one, holds typed random keys."""
    return bool(jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key))


def without_rule(eqn: JaxprEqn) -> dict[str, object]:
    """Return an equation's parameters, but for the Python functions of a custom derivative."""
    custom = eqn.primitive.name in (*CUSTOM_CALLS, "remat_opt")
    return {k: v for k, v in eqn.params.items() if not (custom and k in _RULE_PARAMS)}


class Identity:
    """Stands for an object that cannot be compared, and keeps its `id` from being used again."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def _describe_value(value: object) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return describe(value.jaxpr), _describe_value(value.consts)
    if isinstance(value, Jaxpr):
        return describe(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe_value, value))
    if isinstance(value, dict):
        return tuple((key, _describe_value(item)) for key, item in value.items())
    if isinstance(value, np.ndarray | jax.Array | float) and not isinstance(value, jax.core.Tracer):
        if isinstance(value, jax.Array) and is_key(value):
            with jax.core.eval_context():
                value = jax.random.key_data(value)
        return np.shape(value), np.asarray(value).tobytes()  # type: ignore[arg-type]
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def describe(jaxpr: Jaxpr) -> Hashable:
    """Return what is equal for two jaxprs only if equal inputs give them equal results.

    It says nothing of their custom derivatives.
    """
    names: dict[Var, int] = {}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return names.setdefault(atom, len(names)), atom.aval

    parts: list[Hashable] = [tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))]
    for eqn in jaxpr.eqns:
        params = tuple((k, _describe_value(v)) for k, v in sorted(without_rule(eqn).items()))
        parts.append((eqn.primitive, params, tuple(map(name, (*eqn.invars, *eqn.outvars)))))
    return (*parts, tuple(map(name, jaxpr.outvars)))
