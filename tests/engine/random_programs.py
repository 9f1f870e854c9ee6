"""Random programs for the native compiler, and the check of one against the reference.

A program is a block of operations on a growing pool of arrays. Its branches and loops hold blocks
of their own, which read and update the arrays around them. Only some arrays are results, so that
the others stay views and formulas for as long as the compiler likes.
"""

import copy
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreflect.backends.native import kernel, machine
from jaxreflect.backends.reference.comparison import first_difference
from jaxreflect.backends.reference.evaluation import Evaluator
from jaxreflect.core.numerics import if_needed, sparsely

SHAPES = [(1,), (2,), (3,), (4,), (6,), (7,), (12,), (37,), (70,)]
SHAPES += [(2, 2), (2, 3), (1, 9), (5, 4), (9, 8), (3, 17), (40, 3), (2, 3, 2)]
"""On both sides of the sizes at which the compiler changes its method."""

UNARY = """abs neg sign floor ceil round sqrt rsqrt cbrt exp expm1 log log1p logistic tanh sin
cos atan asinh erf erfc erf_inv square lgamma""".split()  # noqa: SIM905
BINARY = "add sub mul div max min rem".split()  # noqa: SIM905
WHOLE = """add sub mul div rem max min bitwise_and bitwise_or bitwise_xor shift_left
shift_right_logical shift_right_arithmetic""".split()  # noqa: SIM905
_MOST_ENTRIES = 200


class Block:
    """Adds operations to a pool. It depends on the seed alone which, as JAX may trace it twice."""

    def __init__(self, seed, pool, depth=0, smooth=False):
        self.rng, self.pool = np.random.default_rng(seed), list(pool)
        self.depth, self.smooth = depth, smooth
        self.exposed = []
        """What has gone into branches and loops, which must leave it as it was."""

    def grow(self, steps):
        kinds = [self.arithmetic, self.view, self.view, self.combination, self.update]
        if self.depth < 3:
            kinds += [self.branch, self.loop, self.transformation][: 3 - self.depth]
            kinds += [self.branch] * (self.depth == 0)
        for _ in range(steps):
            new = jax.tree.leaves(self.choose(kinds)(self.array()))
            self.pool += [lax.expand_dims(x, [0]) if x.ndim == 0 else x for x in new if x.size]
            self.pool = [x for x in self.pool if x.size <= _MOST_ENTRIES and x.ndim <= 4]
        return self

    def choose(self, options):
        return options[self.rng.integers(len(options))]

    def below(self, end):
        return int(self.rng.integers(end))

    def array(self):
        """Prefer the newest arrays, so that operations build on each other."""
        return self.choose(self.pool[-3:] if self.below(2) else self.pool)

    def like(self, shape):
        """Return some array of the pool, cut or repeated to a shape."""
        same, x, size = [x for x in self.pool if x.shape == shape], self.array(), math.prod(shape)
        if same and self.below(4):
            return self.choose(same)
        x = lax.reshape(x, (x.size,))
        if x.size < size:
            x = lax.broadcast(x, (-(-size // x.size),)).reshape(-1)
        first = self.below(x.size - size + 1)
        return lax.reshape(lax.slice(x, (first,), (first + size,)), shape)

    def entry(self):
        x = self.array()
        place = [self.below(n) for n in x.shape]
        return lax.reshape(lax.slice(x, place, [i + 1 for i in place]), ())

    def whole(self, x):
        return lax.convert_element_type(lax.mul(x, x.dtype.type(5)), np.int32)

    def flag(self):
        """It is set in no chain, in a few, in half or in all."""
        x = self.entry()
        return lax.gt(x, x.dtype.type(self.choose([np.inf, np.inf, 1.3, 0, 0, -np.inf])))

    def arithmetic(self, a):
        b, factor = self.like(a.shape), a.dtype.type(self.choose([0.5, 2, -1, 0.3, 1, 4]))
        options = [
            lambda: getattr(lax, self.choose(UNARY))(a),
            lambda: lax.add(lax.mul(a, factor), b),
            lambda: getattr(lax, self.choose(BINARY[:6] if self.smooth else BINARY))(a, b),
            lambda: lax.select(self.choose([lax.lt, lax.ge, lax.ne])(a, b), a, lax.neg(b)),
            lambda: lax.mul(lax.select(self.flag(), factor, self.entry()), a),
            lambda: getattr(lax, self.choose(WHOLE))(self.whole(a), self.whole(b)).astype(a.dtype),
            lambda: lax.add(a, self.rng.normal(size=a.shape).astype(a.dtype)),
            lambda: lax.pow(lax.abs(a), self.choose([lax.tanh(b), factor])),
        ]
        return self.choose(options)()

    def view(self, a):
        axis = self.below(a.ndim)
        first = self.below(a.shape[axis]) * self.below(2)
        length = a.shape[axis] - first - self.below(a.shape[axis] - first) * self.below(2)
        rows = self.choose([n for n in range(1, a.size + 1) if a.size % n == 0])

        def gather():
            indices = self.whole(self.like((self.choose([1, 3, 6]),)))
            return jnp.take(a, indices, axis, mode=self.choose(["clip", "fill"]), fill_value=2)

        options = [
            lambda: lax.slice_in_dim(a, first, first + length, self.choose([1, 1, 2]), axis),
            lambda: lax.reshape(a, (rows, a.size // rows)),
            lambda: lax.reshape(a, (a.size,)),
            lambda: lax.rev(a, [axis]),
            lambda: lax.transpose(a, self.rng.permutation(a.ndim).tolist()),
            lambda: lax.broadcast(a, (self.choose([1, 2, 5]),)),
            lambda: lax.dynamic_slice_in_dim(a, self.whole(self.entry()), length, axis),
            lambda: lax.split(a, [first, a.shape[axis] - first], axis),
            lambda: lax.stop_gradient(a),
            gather,
        ]
        return self.choose(options)()

    def combination(self, a):
        axis, b = self.below(a.ndim), self.like(a.shape)
        reductions = [lax.reduce_sum, lax.reduce_sum, lax.reduce_max, lax.reduce_min]
        ends = [(self.below(3) - (n > 2), self.below(2), self.below(2)) for n in a.shape]

        def product():
            other = self.like((*self.choose([(), (2,), (9,)]), a.shape[axis]))
            return lax.dot_general(a, other, (((axis,), (other.ndim - 1,)), ((), ())))

        def solution():
            root = self.like((size := self.choose([2, 3, 5]), size))
            square = lax.tanh(root) @ lax.tanh(root).T + np.eye(size, dtype=a.dtype)
            sides = {"left_side": True, "lower": True, "transpose_a": bool(self.below(2))}
            factor = lax.linalg.cholesky(square, symmetrize_input=False)
            return lax.linalg.triangular_solve(factor, self.like((size, 2)), **sides)

        options = [
            lambda: self.choose(reductions)(a, self.choose([[axis], range(a.ndim)])),
            lambda: self.choose([lax.argmax, lax.argmin])(a, axis, np.int32).astype(a.dtype),
            lambda: self.choose([lax.cumsum, lax.cummax])(a, axis, bool(self.below(2))),
            lambda: lax.concatenate([a, b, a][: 2 + self.below(2)], axis),
            lambda: lax.pad(a, self.entry(), ends),
            lambda: lax.sort(lax.slice_in_dim(a, 0, min(a.shape[axis], 9), axis=axis), axis),
            product,
            product,
            solution,
        ]
        return self.choose(options)()

    def update(self, a):
        """Change a part of an array, often by another part of the same."""
        index, rest = self.whole(self.entry()), a.shape[1:]
        rows = 1 + self.below(len(a))
        own = lax.slice_in_dim(self.choose([a, lax.rev(a, [0])]), len(a) - rows, len(a))
        part = own if self.below(2) else self.like((rows, *rest))
        options = [
            lambda: lax.dynamic_update_slice_in_dim(a, part, index, 0),
            lambda: lax.dynamic_update_slice_in_dim(a, part, self.below(len(a)), 0),
            lambda: getattr(a.at[index], self.choose(["set", "add", "max"]))(part[0]),
            lambda: a.at[self.whole(self.like((rows,)))].add(part),
        ]
        return self.choose(options)()

    def shuffled(self, a):
        """Return the same entries at other places, by way of another shape."""
        rows = self.choose([n for n in range(1, a.size + 1) if a.size % n == 0])
        return lax.reshape(lax.rev(lax.reshape(a, (rows, a.size // rows)), [0]), a.shape)

    def body(self, smooth=False):
        """Return a function that maps arrays to others of their shapes, by a block of its own.

        A result may be new, an argument in its own or another's place, or an array from outside.
        """
        seed, steps, pool = self.below(2**31), 1 + self.below(3), list(self.pool)

        def function(arrays, *others):
            inner = Block(seed, [*pool, *others, *arrays], self.depth + 1, self.smooth or smooth)
            inner.grow(steps)
            ways = [lambda x: inner.like(x.shape), inner.update, inner.arithmetic, lambda x: x]
            ways += [inner.shuffled]
            return [inner.choose(ways)(inner.choose([x, inner.like(x.shape)])) for x in arrays]

        return function

    def carried(self, a):
        """Return the arrays for a branch or a loop. Some are views, and some are there twice."""
        if self.below(3):
            a = self.choose([lax.rev(a, [0]), lax.slice_in_dim(a, len(a) // 4, len(a)), a.T])
        self.pool.append(a)
        self.exposed.append(a)
        more = [a, self.like(a.shape), self.array()]
        return [a, *(self.choose(more) for _ in range(self.below(5) // 2))]

    def branch(self, a):
        arrays, flag, body = self.carried(a), self.flag(), self.body()
        options = [
            lambda: lax.cond(flag, body, lambda same: same, arrays),
            lambda: lax.cond(flag, body, self.body(), arrays),
            lambda: lax.switch(self.whole(self.entry()), [body, self.body(), list], arrays),
            lambda: sparsely(flag, body, arrays),
            lambda: (sparsely if self.smooth else if_needed)(flag, body, arrays),
        ]
        return self.choose(options)()

    def loop(self, a):
        """A loop may make no pass at all, in some chains or in every one."""
        arrays, body = self.carried(a), self.body()
        if self.smooth or self.below(3) == 0:
            items = lax.slice_in_dim(self.like((3, *self.choose(SHAPES[:7]))), 0, self.below(4))
            kept = self.below(3)

            def step(arrays, item):
                *new, record = body([*arrays, item])
                return new, [record, new[0], arrays[0]][kept]

            return lax.scan(step, arrays, items, reverse=bool(self.below(2)))
        passes = sum(lax.convert_element_type(self.flag(), np.int32) for _ in range(2))
        count = lambda i: lax.broadcast(i.astype(a.dtype), (1,))
        return lax.fori_loop(np.int32(0), passes, lambda i, arrays: body(arrays, count(i)), arrays)

    def transformation(self, a):
        if self.below(2):
            rows, body = self.like((self.choose([2, 3, 5]), *self.choose(SHAPES[:6]))), self.body()
            return jax.vmap(lambda row: body([row]))(rows)
        body = self.body(smooth=True)
        return jax.grad(lambda x: lax.reduce_sum(lax.sin(body([x])[0]), range(x.ndim)))(a)


class Case(NamedTuple):
    """A program with its arguments. `rows` has the chains' own arrays and then their state."""

    closed: object
    shared: list
    items: list
    rows: list
    parts: kernel.Parts
    width: int
    vector_bytes: int


def _numbers(rng, shape, dtype, rate):
    """Return ordinary numbers, with zeros, infinities and NaN among them at some rate."""
    rare = rng.choice([0, 1, -1, np.inf, -np.inf, np.nan], shape)
    return np.where(rng.random(shape) < rate, rare, rng.normal(size=shape)).astype(dtype)


def is_double(seed):
    return seed % 5 == 0


def random_case(seed):
    """One case in eight has no chains, as a brief call on the host has none."""
    rng, dtype = np.random.default_rng([1, seed]), np.float64 if is_double(seed) else np.float32
    rate, has_chains = rng.choice([0, 0, 0, 0.03]), rng.integers(8) > 0
    vector_bytes, registers = (16, 32, 64)[seed % 3], (0, 1, 2, 0, 1, 4, 1)[seed % 7]
    width = max(1, has_chains * registers * vector_bytes // np.dtype(dtype).itemsize)
    chains, steps = width + int(rng.integers(1, 4)), int(rng.integers(1, 3))

    def arrays(count, *lead):
        shapes = [SHAPES[i] for i in rng.integers(len(SHAPES), size=count)]
        return [_numbers(rng, (*lead, *shape), dtype, rate) for shape in shapes]

    shared, items = arrays(rng.integers(1, 3)), arrays(has_chains * rng.integers(2), steps)
    own, state = (arrays(has_chains * rng.integers(least, 3), chains) for least in (1, 0))

    def program(*given):
        block = Block(seed, given).grow(5)
        new = [block.like(x.shape) for x in given[len(given) - len(state) :]]
        return [*new, *block.pool[-2:], block.choose(block.pool), *block.exposed]

    closed = jax.make_jaxpr(program)(*shared, *(x[0] for x in (*items, *own, *state)))
    parts = kernel.Parts(len(shared), len(items), len(own))
    return Case(closed, shared, items, own + state, parts, int(width), vector_bytes)


@functools.cache
def _compiler(vector_bytes):
    """LLVM splits a vector that is too wide for this CPU, so every width can be tried on it."""
    compiler = copy.copy(machine.available())
    compiler.vector_bytes = vector_bytes
    return compiler


def native_results(case):
    """Return the last state and the records of every chain."""
    built = kernel.build(_compiler(case.vector_bytes), case.closed, case.parts, case.width)
    assert built is not None, "the compiler gave up"
    lead = [len(arrays[0]) if arrays else 1 for arrays in (case.rows, case.items)]
    carried = len(case.rows) - case.parts.own
    results = [
        np.empty((*lead[: 1 if i < carried else 2], *x.shape), x.dtype)
        for i, x in enumerate(built.outputs)
    ]
    built.prepare(built.share(case.shared), case.items, case.rows, results)(0, lead[0])
    return results


def whole_run(case):
    """Return a jaxpr that takes one chain through all the items, as the kernel does."""
    carried = len(case.rows) - case.parts.own
    function = jax.extend.core.jaxpr_as_fun(case.closed)

    def run(shared, items, rows):
        def step(state, item):
            results = function(*shared, *item, *rows[: case.parts.own], *state)
            return results[:carried], results[carried:]

        return lax.scan(step, rows[case.parts.own :], items, None if items else 1)

    return jax.make_jaxpr(run)(case.shared, case.items, [x[0] for x in case.rows])


def fault(seed):
    """Describe what the compiler gets wrong in one program, or return `None`."""
    with jax.enable_x64(is_double(seed)):
        case = random_case(seed)
        results, closed = native_results(case), whole_run(case)
        chains = len(results[0])
        for chain in sorted({0, chains // 3, chains // 2, min(case.width, chains) - 1, chains - 1}):
            arguments = [*case.shared, *case.items, *(x[chain] for x in case.rows)]
            ours = [x[chain] for x in results]
            if difference := first_difference(closed, arguments, ours, Evaluator(math.inf)):
                return f"program {seed}, chain {chain} of a vector of {case.width}: {difference}"
    return None
