"""The static half of a captured function: its code, in one precision or in both."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var

from jaxreflect.core.host import float_type, is_traced
from jaxreflect.core.types import Array, Tree
from jaxreflect.tracing.freezing import Frozen, same_value
from jaxreflect.tracing.jaxprs import is_key, type_of, with_inputs
from jaxreflect.tracing.replay import cast

_LARGE = 1024
"""An array with more numbers than this goes to the device once, and not at each compiled call."""


class Trace(NamedTuple):
    """A function as it was traced in one precision, and the shapes of what it returns."""

    precision: np.dtype[np.floating]
    frozen: Frozen
    result: Tree


class _Code(NamedTuple):
    jaxpr: Jaxpr
    result: Tree


class Graph:
    """A traced computation that hashes and compares by its structure.

    Args:
        codes: For each precision that was traced. All take the same constants.
        generators: For each constant that holds the words of typed keys, their kind.
        key: What is compared.
        source: The function that was traced.
        retrace: Traces it again in the working precision, with what it closes over by then.
    """

    def __init__(
        self,
        codes: dict[np.dtype[np.floating], _Code],
        generators: Sequence[Hashable],
        key: Hashable,
        source: Callable[..., Tree],
        retrace: Callable[[], Trace] | None = None,
    ) -> None:
        self._codes, self._generators, self.source = codes, generators, source
        self._key, self._hash, self.retrace = key, hash(key), retrace

    @property
    def _precision(self) -> np.dtype[np.floating]:
        return float_type() if float_type() in self._codes else next(iter(self._codes))

    @property
    def jaxpr(self) -> Jaxpr:
        """The computation in the working precision, or else in the one that was traced."""
        return self._codes[self._precision].jaxpr

    @property
    def result(self) -> Tree:
        """The shapes of what it returns."""
        return self._codes[self._precision].result

    def operands(self, constants: Sequence[Array]) -> list[Array]:
        """Return a function's constants in the types that `jaxpr` takes."""
        return [
            cast(x, type_of(var).dtype)
            if kind is None
            else jax.random.wrap_key_data(jax.numpy.asarray(x), impl=kind)
            for x, var, kind in zip(constants, self.jaxpr.constvars, self._generators, strict=True)
        ]

    def evaluate(self, constants: Sequence[Array], args: Sequence[Array]) -> Tree:
        """Return the result in the working precision."""
        working, precision = float_type(), self._precision
        (jaxpr, result), constants = self._codes[precision], self.operands(constants)
        with jax.enable_x64(np.float64 in (precision, working)):
            inputs = [jax.numpy.asarray(x, precision) for x in args]
            outputs = jax.core.eval_jaxpr(jaxpr, constants, *inputs)
            outputs = [
                cast(x, working) if jax.numpy.result_type(x).kind == "f" else x for x in outputs
            ]
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._key == other._key)

    def __repr__(self) -> str:
        return getattr(self.source, "__name__", type(self.source).__name__)


def _as_leaf(constant: Array, resident: bool) -> Array:
    """Return a plain array, which is on the device if it is large and `resident`."""
    if is_traced(constant):
        return jax.random.key_data(constant) if is_key(constant) else constant
    with jax.core.eval_context():
        if is_key(constant):
            return jax.random.key_data(constant)
        large = isinstance(constant, np.ndarray) and constant.size > _LARGE
        return jax.device_put(constant) if resident and large else constant


def join(
    traces: Sequence[Trace], source: Callable[..., Tree], retrace: Callable[[], Trace] | None = None
) -> tuple[tuple[Array, ...], Graph]:
    """Return the constants and the graph of a function's traces.

    An array that both precisions read is one constant, with the digits of the wider.
    """
    traces = sorted(traces, key=lambda trace: -trace.precision.itemsize)
    constants: list[Array] = []
    variables: list[Var] = []
    places: list[list[int]] = []
    for trace in traces:
        free, taken = list(range(len(constants))), []
        for constant, var in zip(trace.frozen.constants, trace.frozen.jaxpr.constvars, strict=True):
            equal = [i for i in free if constants[i] is constant]
            equal = equal or [i for i in free if same_value(constants[i], constant)]
            taken.append(equal[0] if equal else len(constants))
            if equal:
                free.remove(equal[0])
            else:
                constants.append(constant)
                variables.append(var)
        places.append(taken)

    codes, key = {}, []
    for (precision, (jaxpr, _, code), result), taken in zip(traces, places, strict=True):
        own = dict(enumerate(variables)) | dict(zip(taken, jaxpr.constvars, strict=True))
        codes[precision] = _Code(with_inputs(jaxpr, [*own.values()], jaxpr.invars), result)
        key.append((code, tuple(taken), jax.tree.structure(result)))
    generators = [jax.random.key_impl(x) if is_key(x) else None for x in constants]
    graph = Graph(codes, generators, tuple(key), source, retrace)
    return tuple(_as_leaf(x, resident=len(traces) == 1) for x in constants), graph
