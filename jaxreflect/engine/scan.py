"""Running a user's own pure step over many chains, on the engine."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreflect.core import checks
from jaxreflect.core.host import float_type, is_transformed, namespace, to_device
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.settings import entry_point, users_settings
from jaxreflect.core.threefry import threefry
from jaxreflect.core.types import Array, Key, Tree
from jaxreflect.engine.monitor import Halted, Monitor
from jaxreflect.engine.needs import count_floats
from jaxreflect.engine.run import run
from jaxreflect.engine.walk import Clock, Noise, Run, Walk
from jaxreflect.errors import Interrupted
from jaxreflect.tracing.freezing import freeze
from jaxreflect.tracing.graphs import Graph, Trace, join
from jaxreflect.tracing.jaxprs import is_key

State = TypeVar("State")
Info = TypeVar("Info")
Record = TypeVar("Record")

_MOST_STEPS = 2**32 - 1
"""`fold_in` takes 32 bits."""


class _Chain(NamedTuple):
    """What a chain carries, in plain arrays: its key, the user's state, and its latest record."""

    key: Array
    state: list[Array]
    record: list[Array]


class _Form(NamedTuple):
    """How to rebuild a pytree from plain arrays. A leaf of typed keys has their generator."""

    structure: jax.tree_util.PyTreeDef
    generators: list[Hashable]

    @staticmethod
    def of(tree: Tree) -> "_Form":
        leaves, structure = jax.tree.flatten(tree)
        return _Form(structure, [jax.random.key_impl(x) if is_key(x) else None for x in leaves])

    def rebuild(self, arrays: list[Array]) -> Tree:
        leaves = [
            x if kind is None else jax.random.wrap_key_data(jnp.asarray(x), impl=kind)
            for x, kind in zip(arrays, self.generators, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def _plain(tree: Tree) -> list[Array]:
    return [jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(tree)]


@pytree
class _UsersWalk(Walk):
    """A user's step and record, as one traced function.

    Attributes:
        constants: The arrays that they close over.
        graph: Takes the step's number, the chain's key and its state. Returns a state and a record.
        layout: JAX's setting for the layout of random bits, on which compiled code depends.
    """

    constants: tuple[Array, ...]
    graph: Graph = static()
    layout: bool = static()

    @property
    def noise(self) -> Noise:
        return Noise(0)

    def step(self, state: _Chain, noise: Array, clock: Clock) -> tuple[_Chain, Tree]:
        number, constants = clock.number, self.graph.operands(self.constants)
        new = jax.core.eval_jaxpr(self.graph.jaxpr, constants, number, state.key, *state.state)
        return _Chain(state.key, new[: len(state.state)], new[len(state.state) :]), ()

    def record(self, state: _Chain, totals: Tree) -> Tree:
        return state.record or None


@entry_point
def scan(
    key: Key,
    step: Callable[[jax.Array, State], tuple[State, Info]],
    states: State,
    num_steps: int,
    record: Callable[[State, Info], Record] | None = None,
    thin: int = 1,
    *,
    progress: bool | None = None,
) -> tuple[State, Record | None]:
    """Run a pure step over many chains.

    It gives what `jax.vmap` of `jax.lax.scan` would, if step `n` of chain `i`, both counted from 0,
    had the key `fold_in(fold_in(key, i), n)`. An eager call on a CPU runs as native code on all
    cores. Beyond the records, memory does not grow with the steps.

    Args:
        key: A JAX key.
        step: Takes a key and the state of one chain, and returns the next state and any `info`.
            The state must keep its structure, shapes and types.
        states: Any pytree of arrays, each of shape `(chains, ...)`.
        num_steps: How many steps each chain takes.
        record: Takes one chain's state and `info` after a step, and returns any pytree of arrays.
        thin: A record is kept after every so many steps. To sum over all steps, keep the sum in
            the state.
        progress: Whether to show a bar. By default it appears after two seconds.

    Returns:
        The final states, and the records with shapes `(chains, num_steps // thin, ...)`, or `None`
        if there is no `record`.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the states and the records so far.

    Examples:
        >>> def step(key, x):
        ...     return 0.5 * x + jax.random.normal(key), None
        >>> key, starts = jax.random.key(0), jnp.zeros(1000)
        >>> final, draws = rf.scan(key, step, starts, 50, record=lambda x, info: x, thin=10)
        >>> final.shape, draws.shape
        ((1000,), (1000, 5))
    """
    num_steps = checks.count(num_steps, "num_steps", least=0, most=_MOST_STEPS)
    thin = checks.count(thin, "thin", most=_MOST_STEPS)
    chains = _count_chains(states)
    form, arrays = _Form.of(states), _plain(states)
    keys, generator = _chain_keys(key, chains)
    walk, kept, record_form = _trace(step, record, thin, form, generator, keys, arrays)
    count = num_steps // thin if kept else 0
    checks.fits_in_memory(
        chains * count * count_floats(kept),
        f"{count:,} records of {chains:,} chains",
        "raise thin, record less, or keep sums in the state",
    )
    stops = np.arange(1, count + 1) * thin
    stops = stops if count and stops[-1] == num_steps else np.append(stops, num_steps)
    blank: list[Array] = [np.broadcast_to(np.zeros((), x.dtype), (chains, *x.shape)) for x in kept]

    def results(done: Run) -> tuple[State, Record | None]:
        records = to_device([x[:, :count] for x in done.records or ()])
        return form.rebuild(to_device(done.state.state)), record_form.rebuild(records)

    with Monitor(progress) as monitor:
        monitor.begin("scan", chains * num_steps)
        try:
            start = _Chain(keys, arrays, blank)
            return results(run(np.zeros(2, np.uint32), walk, start, stops, monitor=monitor))
        except Halted as stop:
            raise Interrupted(stop.work and results(stop.work)) from None


def _count_chains(states: Tree) -> int:
    """Return the length of the leading axis, which every leaf must share."""
    lengths: dict[int, str] = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        name = "states" + jax.tree_util.keystr(path)
        if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
            raise ValueError(
                f"{name} is {leaf!r:.60}, but every leaf must be an array with a leading axis over "
                "chains; make the states with jax.vmap, as in jax.vmap(walk.init)(points)"
            )
        lengths.setdefault(len(leaf), name)
    if len(lengths) != 1 or 0 in lengths:
        found = " and ".join(f"{name} has {n:,}" for n, name in lengths.items()) or "there are none"
        raise ValueError(f"every leaf of states needs the same chains, one or more, but {found}")
    return next(iter(lengths))


def _chain_keys(key: Key, chains: int) -> tuple[Array, Hashable]:
    """Return the words of `fold_in(key, i)` for each chain, and their generator."""
    words, indices = checks.key_words(key), np.arange(chains, dtype=np.uint32)
    typed = key if is_key(key) else jax.random.wrap_key_data(key)
    if (generator := jax.random.key_impl(typed)) == "threefry2x32":  # with nothing to compile
        return namespace(words).stack(threefry(words, np.uint32(0), indices), axis=1), generator
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(typed, indices)), generator


def _trace(
    step: Callable[[jax.Array, Tree], Tree],
    record: Callable[[Tree, Tree], Tree] | None,
    thin: int,
    form: _Form,
    generator: Hashable,
    keys: Array,
    arrays: list[Array],
) -> tuple[_UsersWalk, list[jax.ShapeDtypeStruct], _Form]:
    """Return the walk, and the shapes and the form of one record."""
    for name, function in {"step": step, "record": record or step}.items():
        if not callable(function):
            raise TypeError(f"{name} is {function!r:.80}; pass a function of two arguments")
    forms = []

    def kept(state: Tree, info: Tree) -> list[Array]:
        with users_settings():
            values = None if record is None else record(state, info)
        values = jax.tree.map(jnp.asarray, values)
        forms.append(_Form.of(values))
        return _plain(values)

    def advance(
        number: Array, key: jax.Array, before: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        own = jax.random.fold_in(jax.random.wrap_key_data(key, impl=generator), number)
        state = form.rebuild(before)
        with users_settings():
            result = step(own, state)
        state, info = _checked(result, state)
        if thin == 1 or record is None:
            return _plain(state), kept(state, info)
        blank = [jnp.zeros(x.shape, x.dtype) for x in jax.eval_shape(lambda: kept(state, info))]
        is_due = (number + 1) % np.uint32(thin) == 0
        return _plain(state), lax.cond(is_due, lambda: kept(state, info), lambda: blank)

    def one(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype))

    given = (jax.ShapeDtypeStruct((), np.uint32), one(keys), list(map(one, arrays)))
    closed, result = jax.make_jaxpr(advance, return_shape=True)(*given)
    frozen = freeze(closed, derivatives=is_transformed())
    constants, graph = join([Trace(float_type(), frozen, result)], step)
    return _UsersWalk(constants, graph, jax.threefry_partitionable.value), result[1], forms[0]


def _checked(result: Tree, state: State) -> tuple[State, Tree]:
    """Return a step's new state and its info, if that state can take the place of the old."""
    if type(result) not in (tuple, list) or len(result) != 2:
        raise TypeError(
            f"step returns a {type(result).__name__}, but must return a pair (state, info); "
            "return (state, None) if there is no info"
        )
    new, info = result
    if (after := jax.tree.structure(new)) != (before := jax.tree.structure(state)):  # type: ignore[operator]
        raise TypeError(f"step must keep the state's structure, but turns {before} into {after}")

    def conform(path: jax.tree_util.KeyPath, old: jax.Array, x: Array) -> jax.Array:
        x = jnp.asarray(x)
        if x.weak_type and jnp.result_type(x, old) == old.dtype:  # as for a Python number
            x = x.astype(old.dtype)
        if (x.shape, x.dtype) != (old.shape, old.dtype):
            raise TypeError(
                f"step turns state{jax.tree_util.keystr(path)} from {old.dtype} of shape "
                f"{old.shape} into {x.dtype} of shape {x.shape}; give the first states the types "
                "that step returns"
            )
        return x

    return jax.tree.map_with_path(conform, state, new), info
