"""Reading from a function's jaxpr how it depends on time.

Sampling a function in t can miss a pulse. But a pulse is made from slower values: a comparison that
turns, or a `t - centre` that passes through zero on its way into `exp`. Following those finds it,
however narrow it is.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxreflect.core.host import is_traced
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.types import Array
from jaxreflect.tracing.functions import Function
from jaxreflect.tracing.jaxprs import CUSTOM_CALLS, bind, scan_sizes, type_of

_CALLS = (*CUSTOM_CALLS, "jit", "closed_call", "checkpoint", "remat2")
_ROUNDINGS = ("floor", "ceil", "round", "sign")

_LINEAR = (
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dot_general", "dynamic_slice", "dynamic_update_slice", "gather", "mul", "neg", "pad",
    "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "select_n", "slice", "split",
    "squeeze", "stack", "stop_gradient", "sub", "transpose", "unstack",
)  # fmt: skip
"""Operations that are linear in each real operand, and so make no pulse of a slow value."""

_LONGEST_SCAN = 64
"""A scan is unrolled up to this length, to look inside it. Longer ones would compile slowly."""


class _Value(NamedTuple):
    """A variable and what it depends on. `array` is `None` unless time alone decides it."""

    array: Array | None
    on_time: bool = False
    on_point: bool = False


def _derived(array: Array | None, operands: Sequence[_Value]) -> _Value:
    return _Value(array, any(v.on_time for v in operands), any(v.on_point for v in operands))


def _is_real(atom: Var | Literal) -> bool:
    return bool(jnp.issubdtype(type_of(atom).dtype, jnp.floating))


@dataclasses.dataclass
class _Reader:
    """Evaluates the part of a jaxpr that depends on time alone.

    Attributes:
        switches: Values that are constant, but for the times at which something may happen.
        factors: The values of time alone that are returned, or that meet the point.
        mixes_point: Whether a nonlinear operation takes both time and the point.
        mixes_unknown: Whether one takes time and a constant with no value, but not the point.
    """

    switches: list[Array] = dataclasses.field(default_factory=list)
    factors: dict[int, Array] = dataclasses.field(default_factory=dict)
    mixes_point: bool = False
    mixes_unknown: bool = False

    def run(self, code: Jaxpr | ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(code, "jaxpr", code)
        given = [*map(_Value, getattr(code, "consts", ())), *inputs]
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[_Value]:
            return [_Value(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self._apply(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def keep(self, values: Sequence[_Value]) -> None:
        """Count as factors those of some values that depend on time alone."""
        self.factors |= {id(v.array): v.array for v in values if v.on_time and v.array is not None}

    def _arrays(self, operands: Sequence[_Value]) -> list[Array] | None:
        """Return an operation's operands if all have values. Otherwise time goes no further."""
        arrays = [v.array for v in operands if v.array is not None]
        if len(arrays) == len(operands):
            return arrays
        self.keep(operands)
        return None

    def _apply(self, eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, whole = eqn.primitive.name, _derived(None, operands)
        if name in _CALLS and whole.on_time:
            inner = eqn.params.get("jaxpr") or next(iter(jaxprs_in_params(eqn.params)))
            return self.run(eqn.params.get("call_jaxpr", inner), operands)
        if name == "cond" and whole.on_time and eqn.params.get("branches_platforms") is None:
            branches = [self.run(branch, operands[1:]) for branch in eqn.params["branches"]]
            return [self._select([operands[0], *cases]) for cases in zip(*branches, strict=True)]
        short = name == "scan" and 0 < eqn.params["length"] <= _LONGEST_SCAN
        if short and whole.on_time and any(map(_is_real, eqn.outvars)):
            return self._unroll(eqn, operands)
        linear = name in _LINEAR or (name == "div" and not operands[1].on_time)
        if name == "convert_element_type":
            linear = _is_real(eqn.outvars[0]) or not _is_real(eqn.invars[0])
        if (arrays := self._arrays(operands)) is None:
            timed = any(
                v.on_time and _is_real(a) for v, a in zip(operands, eqn.invars, strict=True)
            )
            if timed and not linear:
                self.mixes_point |= whole.on_point
                self.mixes_unknown |= not whole.on_point
            return [whole] * len(eqn.outvars)
        results = bind(eqn, *arrays)
        results = results if eqn.primitive.multiple_results else [results]
        squares = name in ("mul", "dot_general") and all(v.on_time for v in operands)
        if whole.on_time and (squares or not linear):
            self.switches += _switches(eqn, operands, arrays, results)
        return [_derived(result, operands) for result in results]

    def _select(self, operands: list[_Value]) -> _Value:
        arrays = self._arrays(operands)
        return _derived(jax.lax.select_n(*arrays) if arrays else None, operands)

    def _unroll(self, eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        fixed, carried = scan_sizes(eqn)
        carry, sense, rows = operands[fixed : fixed + carried], 1 - 2 * eqn.params["reverse"], []
        for i in range(eqn.params["length"])[::sense]:
            items = [
                v if v.array is None else v._replace(array=v.array[i])
                for v in operands[fixed + carried :]
            ]
            results = self.run(eqn.params["jaxpr"], [*operands[:fixed], *carry, *items])
            carry = results[:carried]
            rows.append(results[carried:])
        columns = [(self._arrays(column), column) for column in zip(*rows[::sense], strict=True)]
        return carry + [_derived(jnp.stack(a) if a else None, c) for a, c in columns]


def _switches(
    eqn: JaxprEqn, operands: list[_Value], arrays: list[Array], results: list[Array]
) -> list[Array]:
    """Return values that change where a nonlinear operation may jump, bend or peak."""
    name = eqn.primitive.name
    reals = [
        v.array for v, a in zip(operands, eqn.invars, strict=True) if v.on_time and _is_real(a)
    ]
    if name == "bitcast_convert_type":  # it changes with every float
        return []
    discrete = [
        result
        for result, var in zip(results, eqn.outvars, strict=True)
        if type_of(var).dtype == bool or (reals and jnp.issubdtype(result.dtype, jnp.integer))
    ]
    if discrete or not reals:
        return discrete
    if name in _ROUNDINGS:
        return results
    if name == "rem":
        return [jnp.round((arrays[0] - results[0]) / arrays[1])]
    if name in ("max", "min", "clamp"):
        return [results[0] == array for array in arrays]
    if name in ("sin", "cos"):
        return [jnp.sin(2 * arrays[0]) > 0]
    return [jnp.asarray(array) > 0 for array in reals]


def _vector(arrays: Sequence[Array]) -> jax.Array:
    """Join arrays into one real vector, which starts with a zero so that it is never empty."""
    numbers = [
        x for x in map(jnp.asarray, arrays) if not jnp.issubdtype(x.dtype, jax.dtypes.extended)
    ]
    parts = [part for x in numbers for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([jnp.zeros(1), *(jnp.ravel(x).astype(float) for x in parts)])


def _read(function: Function, unknown: Sequence[bool], t: Array) -> _Reader:
    code = jax.make_jaxpr(Function.__call__)(function, t, jnp.zeros(function.size))
    constants = zip(function.constants, unknown, strict=True)
    inputs = [_Value(None if hidden else jnp.asarray(value)) for value, hidden in constants]
    reader = _Reader()
    reader.keep(reader.run(code, [*inputs, _Value(t, on_time=True), _Value(None, on_point=True)]))
    return reader


class Reading(NamedTuple):
    """What some functions do at one time. Each field is a vector.

    Attributes:
        switches: Between two times at which these are equal, no pulse is expected.
        values: The factors that depend on time alone. Then, for a function that is no polynomial
            in those, its results at a few points.
        shared: Whether each value is such a factor, so that all paths meet its jumps at once.
    """

    switches: jax.Array
    values: jax.Array
    shared: jax.Array


@pytree
class Signals:
    """Functions of `(t, x)`, to be read in time.

    Attributes:
        points: A few points of the domain.
        unknown: For each function, which of its constants only stand in for traced ones.
    """

    functions: tuple[Function, ...]
    points: Array
    unknown: tuple[tuple[bool, ...], ...] = static()

    def __call__(self, t: Array) -> Reading:
        readers = [_read(*pair, t) for pair in zip(self.functions, self.unknown, strict=True)]
        switches = _vector([x for reader in readers for x in reader.switches])
        factors = [x for reader in readers for x in reader.factors.values()]
        results = [
            jax.vmap(function, (None, 0))(t, self.points[:, : function.size])
            for function, reader in zip(self.functions, readers, strict=True)
            if reader.mixes_point
        ]
        values = _vector([*factors, *jax.tree.leaves(results)])
        return Reading(
            jnp.nan_to_num(switches), values, jnp.arange(len(values)) < len(_vector(factors))
        )


def signals_of(functions: Sequence[Function], points: Array) -> Signals:
    """Return the signals of detached functions. They are concrete unless their timing is traced.

    A traced constant that only scales a function is replaced by ones.
    """

    def settle(function: Function) -> tuple[Function, tuple[bool, ...]]:
        unknown = tuple(map(is_traced, function.constants))
        if any(unknown) and not _mixes_unknown(function, unknown):
            pairs = zip(function.constants, unknown, strict=True)
            ones = tuple(np.ones(x.shape, x.dtype) if hidden else x for x, hidden in pairs)
            return replace(function, constants=ones), unknown
        return function, (False,) * len(unknown)

    settled, unknown = zip(*map(settle, functions), strict=True)
    return Signals(settled, points, unknown)


def _mixes_unknown(function: Function, unknown: Sequence[bool]) -> bool:
    readers: list[_Reader] = []
    jax.eval_shape(lambda f, t: readers.append(_read(f, unknown, t)), function, jnp.zeros(()))
    return readers[0].mixes_unknown
