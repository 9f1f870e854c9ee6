"""Named parameters: a dict of domains, flattened into one."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxreflect.core.functions import Function, capture
from jaxreflect.core.host import Array, Tree, namespace
from jaxreflect.domains.base import Domain
from jaxreflect.domains.box import Box
from jaxreflect.domains.implicit import LevelSet
from jaxreflect.domains.product import Product


@dataclasses.dataclass(frozen=True)
class Names:
    """The name and shape of each parameter, in the order of the coordinates. Empty for a vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()

    def unpack(self, x: Array) -> Tree:
        """Split the last axis among the parameters."""
        if not self.shapes:
            return x
        ends = itertools.accumulate(math.prod(shape) for _, shape in self.shapes)
        return {
            name: x[..., end - math.prod(shape) : end].reshape((*x.shape[:-1], *shape))
            for (name, shape), end in zip(self.shapes, ends, strict=True)
        }

    def pack(self, values: Any, argument: str) -> Any:
        """Join a dict of parameters, which may share leading axes, along a last axis."""
        if not self.shapes or not isinstance(values, Mapping):
            return values
        if set(values) != set(dict(self.shapes)):
            raise ValueError(f"{argument} has {list(values)}; pass {list(dict(self.shapes))}")
        xp, parts = namespace(dict(values)), []
        for name, shape in self.shapes:
            value = xp.asarray(values[name])
            lead = value.shape[: value.ndim - len(shape)]
            if value.shape != (*lead, *shape):
                raise ValueError(f"{argument}[{name!r}] has shape {value.shape}; pass {shape}")
            parts.append(value.reshape((*lead, math.prod(shape))))
        lead = xp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(p, (*lead, p.shape[-1])) for p in parts], axis=-1)

    def labels(self, dim: int) -> list[str]:
        """Return a label for each coordinate."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in self.shapes or (("x", (dim,)),)
            for index in itertools.product(*map(range, shape))
        ]

    def capture(self, fn: Any, argument: str, dim: int, scalar: bool = True) -> Function:
        """Capture a user's function of the parameters, as a function of one vector."""
        return capture(fn, argument, dim, shapes=[()] if scalar else None, unpack=self.unpack)


def flatten(domain: Any, constraint: Any = None) -> tuple[Domain, Names]:
    """Turn a domain or a dict of them, and a joint constraint, into one domain."""
    names = Names()
    if isinstance(domain, Mapping):
        for name, part in domain.items():
            if not isinstance(name, str) or not isinstance(part, Domain):
                raise TypeError(f"domain[{name!r}] is {part!r:.60}; map each name to a domain")
        shapes = [() if isinstance(d, Box) and d._scalar else (d.dim,) for d in domain.values()]
        names, domain = Names(tuple(zip(domain, shapes, strict=True))), Product(*domain.values())
    if not isinstance(domain, Domain):
        raise TypeError(f"domain is {domain!r:.80}; pass a domain, such as rf.Ball([0, 0], 1)")
    return constrain(domain, constraint, names), names


def constrain(domain: Domain, constraint: Any, names: Names) -> Domain:
    """Keep the points where every number that `constraint` returns is at most zero."""
    if constraint is None:
        return domain
    if isinstance(constraint, Domain):
        return domain & constraint

    def as_numbers(params: Tree) -> Tree:
        values = jax.tree.leaves(constraint(params))
        if any(jnp.asarray(value).dtype == bool for value in values):
            raise ValueError("it returned a boolean; for a <= b, return a - b")
        return jnp.concatenate([jnp.ravel(value) for value in values])

    levels = names.capture(
        as_numbers if callable(constraint) else constraint, "constraint", domain.dim, False
    )
    return domain & LevelSet(lambda x: jnp.max(levels(x)), domain.dim)
