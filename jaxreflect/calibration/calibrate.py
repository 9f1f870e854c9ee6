"""Fitting parameters, domains included, with an optax optimiser."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import is_eager
from jaxreflect.core.pytree import nodes_of, pytree, replace, static
from jaxreflect.core.settings import entry_point, users_settings
from jaxreflect.core.types import Array, Key, Tree
from jaxreflect.domains.composition.moved import Similarity
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.search.starts import overview
from jaxreflect.engine.monitor import Monitor
from jaxreflect.errors import DomainError, EmptyDomainError, Interrupted, warn
from jaxreflect.estimate import Estimate

if TYPE_CHECKING:
    import optax

Loss: TypeAlias = Callable[[Tree, Key], Array | Estimate]

_HALVINGS = 20


@pytree
class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        params: The last parameters at which the loss and its gradient were finite.
        losses: The loss before each step.
        stopped: Why the loop ended early, or `None` if it did not.
    """

    params: Tree
    losses: jax.Array
    stopped: str | None = static(default=None)

    def __repr__(self) -> str:
        span = f", loss {self.losses[0]:.4g} to {self.losses[-1]:.4g}" if len(self.losses) else ""
        stopped = f", stopped because {self.stopped}" if self.stopped else ""
        return f"Calibration({len(self.losses)} steps{span}{stopped}, params={self.params!r})"


def _keep_rotations(tree: Tree) -> Tree:
    """Replace each rotation by the closest orthogonal matrix."""

    def mend(node: Tree) -> Tree:
        if not isinstance(node, Similarity) or node.rotation is None:
            return node
        left, _, right = jnp.linalg.svd(node.rotation)
        return replace(node, rotation=left @ right)

    return jax.tree.map(mend, tree, is_leaf=lambda node: isinstance(node, Similarity))


class _Stop(Exception):
    """Ends the loop, with the reason."""


class _Objective:
    """The loss as a function of the finite floats among the parameters."""

    def __init__(self, loss: Loss, params: Tree, jit: bool) -> None:
        def is_fixed(x: object) -> bool:
            return (
                not isinstance(x, int | float) and getattr(x, "dtype", np.dtype(bool)).kind != "f"
            )

        self.loss, self.original = loss, params
        # Optimisers see zeros for what cannot move, such as an infinite bound or an index.
        self.free = jax.tree.map(lambda x: False if is_fixed(x) else np.isfinite(x), params)
        self.start = jax.tree.map(
            lambda x, free: (
                jnp.zeros(()) if free is False else jnp.where(free, jnp.asarray(x, float), 0)
            ),
            params,
            self.free,
        )
        self._evaluate = jax.value_and_grad(self.value)
        self._evaluate = jax.jit(self._evaluate) if jit else self._evaluate

    def params(self, values: Tree) -> Tree:
        def merge(value: Array, free: Array | bool, original: Array) -> Array:
            if free is False:
                return original
            return value if np.all(free) else jnp.where(free, value, original)

        return jax.tree.map(merge, values, self.free, self.original)

    def value(self, values: Tree, key: Key) -> Array:
        params = self.params(values)
        with users_settings():
            result = self.loss(params, key)
        value = result.value if isinstance(result, Estimate) else result
        checks.shaped(value, "the value of loss", ())
        return value

    def evaluate(self, values: Tree, key: Key) -> tuple[Array, Tree]:
        """Return the loss and its gradient. A `DomainError` means that the numbers are invalid."""
        for domain in nodes_of(self.params(values), Domain):
            try:
                domain.check()
            except EmptyDomainError as error:  # crossed bounds: a shorter step mends that
                raise DomainError(str(error)) from None
            overview(prepare(domain))
        value, gradient = self._evaluate(values, key)
        if not np.isfinite(value):
            raise _Stop(f"the loss is {float(value)}")
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)):
            raise _Stop("the gradient of the loss is not finite")
        return value, gradient

    def approach(self, values: Tree, updates: Tree, key: Key) -> tuple[Tree, Array, Tree]:
        """Take as much of an update as keeps the parameters valid."""
        for halvings in range(_HALVINGS):
            trial = _keep_rotations(
                jax.tree.map(lambda v, u, n=halvings: v + u / 2**n, values, updates)
            )
            try:
                return trial, *self.evaluate(trial, key)
            except EmptyDomainError as error:
                raise _Stop(f"the domain became empty ({error})") from None
            except DomainError as error:
                fault = error
            except ValueError as error:
                raise _Stop(str(error)) from None
        raise _Stop(f"no step keeps the parameters valid ({fault})")


@entry_point
def calibrate(
    key: Key,
    loss: Loss,
    params: Tree,
    optimizer: optax.GradientTransformation,
    num_steps: int = 100,
    *,
    jit: bool = False,
    progress: bool | None = None,
) -> Calibration:
    """Minimise a Monte Carlo loss.

    A step that would make a domain invalid, such as a radius negative, is halved until it does
    not. Rotations stay orthogonal, and infinite bounds stay infinite. If the loss turns NaN or the
    domain empties, the loop stops with a warning, and returns the last good parameters.

    Args:
        key: A JAX key. Each step gets a new key from it.
        loss: Maps `(params, key)` to a number, or to an `Estimate` of one.
        params: Any pytree, a domain included.
        optimizer: An optax optimiser, such as `optax.adam(0.05)`.
        num_steps: How many steps to take.
        jit: Whether to compile the whole loss. That saves a little on each step, but the calls in
            it can then neither check their numbers nor use every core.
        progress: Whether to show a bar. By default it appears after two seconds.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the fit so far.
    """
    import optax

    key = jax.random.wrap_key_data(jnp.asarray(checks.key_words(key)), impl="threefry2x32")
    num_steps = checks.count(num_steps, "num_steps")
    if not callable(loss):
        raise TypeError(f"loss is {loss!r:.80}; pass a function of (params, key)")
    if not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer is {optimizer!r:.80}; pass one such as optax.adam(0.05)")
    if not is_eager(key, params):
        raise TypeError(
            "calibrate watches its loss, so it cannot run under jit; pass jit=True to it"
        )
    if any(np.isnan(x).any() for x in jax.tree.leaves(params) if np.asarray(x).dtype.kind == "f"):
        raise ValueError("params contains NaN; start from finite numbers")
    objective, optimizer = _Objective(loss, params, jit), optax.with_extra_args_support(optimizer)
    values, own = objective.start, jax.random.fold_in(key, 0)
    try:
        value, slope = objective.evaluate(values, own)
    except _Stop as stop:
        raise ValueError(f"{stop} at the starting params; start elsewhere") from None
    state, stopped = optimizer.init(values), None
    losses: list[float] = []

    def result() -> Calibration:
        return Calibration(objective.params(values), jnp.asarray(np.array(losses)), stopped)

    with Monitor(progress) as monitor:
        monitor.begin("calibrate", num_steps)
        try:
            for step in range(1, num_steps + 1):
                began = time.perf_counter()
                losses.append(float(value))
                extra = {
                    "value": value,
                    "grad": slope,
                    "value_fn": lambda v, k=own: objective.value(v, k),
                }
                updates, state = optimizer.update(slope, state, values, **extra)
                own = jax.random.fold_in(key, step)
                values, value, slope = objective.approach(values, updates, own)
                monitor.advance(1, time.perf_counter() - began)
        except _Stop as stop:
            stopped = str(stop)
            warn(f"calibrate stopped at step {step}, and returns the last good params: {stopped}")
        except KeyboardInterrupt:
            stopped = "it was interrupted"
            raise Interrupted(result()) from None
    return result()
