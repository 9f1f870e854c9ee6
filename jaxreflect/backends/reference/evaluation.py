"""Evaluating a jaxpr one equation at a time, within a budget, and if asked with noisy rounding."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from numpy import ndarray

from jaxreflect.backends.reference import arrays, elementwise, keys
from jaxreflect.tracing import programs
from jaxreflect.tracing.jaxprs import plain_array, plain_type, scan_sizes

_ENTRIES_PER_EQUATION = 2000
"""NumPy computes about so many entries in the time that it takes to begin an operation."""

_ROUNDINGS = 8
"""The largest relative change of an operand under noise, in units of the machine epsilon."""


class TooLong(Exception):
    """The evaluation has used up its budget."""


class _Step(NamedTuple):
    """An equation, made ready to be evaluated many times.

    Attributes:
        rule: Takes the operands. It is `None` for a call, a branch or a loop.
        cost: In equations on small arrays.
    """

    eqn: JaxprEqn
    rule: arrays.Rule | None
    dtypes: list[np.dtype[np.generic]]
    cost: int


@functools.cache
def _names(rule: arrays.Rule) -> set[str]:
    return set(inspect.signature(rule).parameters)


def _rule(eqn: JaxprEqn) -> arrays.Rule | None:
    name, params = eqn.primitive.name, eqn.params
    for table in (elementwise.EXACT, elementwise.ARITHMETIC, elementwise.ELEMENTARY):
        if name in table:
            return table[name]
    if rule := arrays.EXACT.get(name) or arrays.ARITHMETIC.get(name) or keys.RULES.get(name):
        return functools.partial(rule, **{key: params[key] for key in params.keys() & _names(rule)})
    if name == "convert_element_type":
        return functools.partial(elementwise.convert, dtype=np.dtype(params["new_dtype"]))
    if name == "bitcast_convert_type":
        return lambda x: x.view(params["new_dtype"])
    if name == "round":
        to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
        return np.rint if to_even else elementwise.round_half_away
    if name in ("empty", "empty2"):
        return lambda *_: np.zeros(plain_type(eqn.outvars[0]).shape)
    if name == "platform_index":
        choices = [names is None or "cpu" in names for names in params["platforms"]]
        return lambda: np.asarray(np.argmax(choices))
    return None


@functools.lru_cache(maxsize=1024)
def _steps(jaxpr: Jaxpr) -> list[_Step]:
    """Return the equations on which the results depend."""
    needed, steps = {var for var in jaxpr.outvars if isinstance(var, Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if not needed.isdisjoint(eqn.outvars):
            needed.update(var for var in eqn.invars if isinstance(var, Var))
            rule, dtypes = _rule(eqn), [plain_type(var).dtype for var in eqn.outvars]
            steps.append(_Step(eqn, rule, dtypes, 1 + _entries(eqn) // _ENTRIES_PER_EQUATION))
    return steps[::-1]


def _entries(eqn: JaxprEqn) -> int:
    if eqn.primitive.name == "dot_general":
        return programs.work(eqn)
    return programs.size_of(eqn.outvars[0])


class Evaluator:
    """Evaluates jaxprs of one chain.

    Args:
        budget: How many equations it may evaluate in all. One on large arrays counts as several.
        noise: If given, it moves the operands of every operation that rounds by a few roundings.
            The spread of the results then shows how far two right evaluations may differ.
        narrowest: The bytes of the narrowest floats that the noise moves.

    Raises:
        TooLong: From `run`, when the budget is used up.
        NotImplementedError: From `run`, for a primitive with no rule.
    """

    def __init__(
        self, budget: float, noise: np.random.Generator | None = None, narrowest: int = 0
    ) -> None:
        self.budget, self.noise, self.narrowest, self.spent = budget, noise, narrowest, 0

    def run(self, closed: ClosedJaxpr, arguments: Sequence[ndarray]) -> list[ndarray]:
        """Return the results of a jaxpr."""
        typed = list(map(plain_array, arguments, closed.jaxpr.invars))
        with np.errstate(all="ignore"):
            return self._call(closed, typed)

    def _call(self, closed: ClosedJaxpr, arguments: Sequence[ndarray]) -> list[ndarray]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values.update(
            zip(jaxpr.constvars, map(plain_array, closed.consts, jaxpr.constvars), strict=True)
        )

        def read(atoms: Sequence[Var | Literal]) -> list[ndarray]:
            return [plain_array(a.val, a) if isinstance(a, Literal) else values[a] for a in atoms]

        for eqn, rule, dtypes, cost in _steps(jaxpr):
            self.spent += cost
            if self.spent > self.budget:
                raise TooLong
            operands = read(eqn.invars)
            results: ndarray | Sequence[ndarray]
            if rule is None:
                results = self._control(eqn, operands)
            elif self.noise is None:
                results = rule(*operands)
            else:
                results = rule(*self._moved(eqn.primitive.name, operands, self.noise))
            if isinstance(results, list | tuple):
                values.update(zip(eqn.outvars, map(np.asarray, results, dtypes), strict=True))
            else:
                values[eqn.outvars[0]] = np.asarray(results).astype(dtypes[0], copy=False)
        return read(jaxpr.outvars)

    def _moved(
        self, name: str, operands: list[ndarray], noise: np.random.Generator
    ) -> list[ndarray]:
        """Move operands by a few roundings, and flush subnormal ones as compiled code does."""
        is_arithmetic = name in elementwise.ARITHMETIC or name in arrays.ARITHMETIC

        def move(x: ndarray) -> ndarray:
            if x.dtype.kind != "f" or x.dtype.itemsize < self.narrowest:
                return x
            info = np.finfo(x.dtype)
            x = np.where(np.abs(x) < info.tiny, 0 * x, x)
            if not is_arithmetic and name not in elementwise.ELEMENTARY:
                return x
            factor = 1 + _ROUNDINGS * float(info.eps) * noise.uniform(-1, 1, x.shape)
            if name == "cholesky":  # Its own rounding may get a nearly singular matrix through.
                size = x.shape[-1]
                factor += np.eye(size) * size * _ROUNDINGS * float(info.eps) * noise.uniform(-1, 1)
                return (x * factor).astype(x.dtype)
            # Counts and indices are held in floats too, and their arithmetic is exact.
            is_count = is_arithmetic & (x == np.floor(x)) & (np.abs(x) * info.eps < 1)
            return np.where(is_count, x, x * factor).astype(x.dtype)

        return operands if name == "bitcast_convert_type" else list(map(move, operands))

    def _control(self, eqn: JaxprEqn, operands: list[ndarray]) -> list[ndarray]:
        name = eqn.primitive.name
        if programs.is_sparse(eqn) and not operands[-1]:  # Its long update would be thrown away.
            return operands[-len(eqn.outvars) - 1 : -1]
        if inner := eqn.params["jaxpr"] if programs.is_vote(eqn) else programs.called(eqn):
            return self._call(inner, operands)
        if name == "cond":
            branches = eqn.params["branches"]
            return self._call(branches[np.clip(operands[0], 0, len(branches) - 1)], operands[1:])
        loops: dict[str, Callable[..., list[ndarray]]] = {"while": self._while, "scan": self._scan}
        if name not in loops:
            raise NotImplementedError(name)
        return loops[name](eqn, operands)

    def _while(self, eqn: JaxprEqn, operands: list[ndarray]) -> list[ndarray]:
        """Under `vmap` the test has leading axes, and a row that fails it stays as it is."""
        params = eqn.params
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = operands[b:]
        while (going := self._call(params["cond_jaxpr"], operands[:a] + carry)[0]).any():
            self.spent += 1
            new = self._call(params["body_jaxpr"], operands[a:b] + carry)
            if going.ndim:
                new = [np.where(going.T, x.T, old.T).T for x, old in zip(new, carry, strict=True)]
            carry = new
        return carry

    def _scan(self, eqn: JaxprEqn, operands: list[ndarray]) -> list[ndarray]:
        (a, n), places = scan_sizes(eqn), range(eqn.params["length"])
        carry = operands[a : a + n]
        stacked = [np.zeros(kind.shape, kind.dtype) for kind in map(plain_type, eqn.outvars[n:])]
        for i in reversed(places) if eqn.params["reverse"] else places:
            items = [x[i, ...] for x in operands[a + n :]]
            results = self._call(eqn.params["jaxpr"], operands[:a] + carry + items)
            carry = results[:n]
            for whole, result in zip(stacked, results[n:], strict=True):
                whole[i] = result
        return carry + stacked
