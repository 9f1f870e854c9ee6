"""Named parameters: a nested dict of domains, flattened into one."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import eagerly, namespace
from jaxreflect.core.labels import Labels
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Numbers, Tree
from jaxreflect.domains.composition.named import coordinate_labels
from jaxreflect.domains.composition.product import Product, with_boxes_joined
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.search.starts import overview
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.implicit import LevelSet
from jaxreflect.engine.rows import over_rows
from jaxreflect.errors import EmptyDomainError
from jaxreflect.indices import check_indices, takes_indices
from jaxreflect.tracing.functions import Function, capture

Domains: TypeAlias = Domain | Mapping[str, "Domains"]
"""A domain, or a dict of them, which may be nested."""

Density: TypeAlias = Callable[[Tree], Numbers]
"""A log density of parameters that have the form of their `Domains`."""

Constraint: TypeAlias = Callable[[Tree], Tree] | Domain
"""Maps such parameters to numbers that must be at most zero."""

Path = tuple[str, ...]
"""The keys that lead to a parameter. With none, the parameter is the whole point."""


def _leaves(tree: Tree, path: Path = ()) -> Iterator[tuple[Path, Tree]]:
    if not isinstance(tree, Mapping):
        yield path, tree
        return
    for name, item in tree.items():
        yield from _leaves(item, (*path, name))


def _subscript(argument: str, path: Path) -> str:
    return argument + "".join(f"[{name!r}]" for name in path)


def _dotted(path: Path) -> str:
    return ".".join(map(str, path)) or "x"


@dataclasses.dataclass(frozen=True)
class Names:
    """The path and shape of each parameter, in the order of the coordinates. Empty for a vector."""

    shapes: tuple[tuple[Path, tuple[int, ...]], ...] = ()

    @staticmethod
    def of(shapes: Mapping[str, tuple[int, ...]]) -> "Names":
        """Return the names of a flat dict."""
        return Names(tuple(((name,), tuple(shape)) for name, shape in shapes.items()))

    def _pieces(self, x: Array) -> Iterator[tuple[Path, Array]]:
        ends = itertools.accumulate(math.prod(shape) for _, shape in self.shapes)
        for (path, shape), end in zip(self.shapes, ends, strict=True):
            yield path, x[..., end - math.prod(shape) : end].reshape((*x.shape[:-1], *shape))

    def unpack(self, x: Array) -> Tree:
        """Split the last axis among the parameters."""
        root: dict[str, Tree] = {"": x if not self.shapes else {}}
        for path, piece in self._pieces(x):
            *parents, name = ("", *path)
            branch: dict[str, Tree] = root
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[name] = piece
        return root[""]

    def unpack_flat(self, x: Array) -> dict[str, Array]:
        """Split the last axis among names such as `a.scale`. An unnamed point is `x`."""
        dotted = [_dotted(path) for path, _ in self.shapes]
        if len(set(dotted)) < len(dotted):
            name = max(dotted, key=dotted.count)
            raise ValueError(f"two parameters are both {name!r} when joined with dots; rename one")
        return {_dotted(path): piece for path, piece in self._pieces(x)} or {"x": x}

    def pack(self, values: Tree, argument: str) -> Array:
        """Join parameters, which may share leading axes, along a last axis."""
        if (
            not self.shapes
            or values is None
            or (self.shapes[0][0] and not isinstance(values, Mapping))
        ):
            return values
        given = dict(_leaves(values))
        if set(given) != set(dict(self.shapes)):
            found, wanted = ([_dotted(path) for path in x] for x in (given, dict(self.shapes)))
            raise ValueError(f"{argument} has {found}; pass {wanted}")
        xp, parts = namespace(list(given.values())), []
        for path, shape in self.shapes:
            value = xp.asarray(given[path])
            lead = value.shape[: value.ndim - len(shape)]
            if value.shape != (*lead, *shape):
                raise ValueError(
                    f"{_subscript(argument, path)} has shape {value.shape}; pass {shape}"
                )
            parts.append(value.reshape((*lead, math.prod(shape))))
        lead = xp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(p, (*lead, p.shape[-1])) for p in parts], axis=-1)

    def in_order(self, tree: Tree, path: Path = ()) -> Tree:
        """Sort nested dicts into the order of the coordinates, which JAX does not keep."""
        if not isinstance(tree, Mapping):
            return tree
        prefixes = [own[: len(path) + 1] for own, _ in self.shapes]
        known = [name for *parents, name in filter(None, prefixes) if tuple(parents) == path]
        order = [name for name in dict.fromkeys([*known, *tree]) if name in tree]
        return {name: self.in_order(tree[name], (*path, name)) for name in order}

    def labels(self, dim: int) -> list[str]:
        """Return a label for each coordinate."""
        return [
            _dotted(path) + (str(list(index)) if index else "")
            for path, shape in self.shapes or (((), (dim,)),)
            for index in itertools.product(*map(range, shape))
        ]

    def capture(
        self, fn: Callable[[Tree], Tree], argument: str, dim: int, scalar: bool = True
    ) -> Function:
        """Capture a user's function of the parameters, as a function of one vector."""
        return capture(fn, argument, dim, shapes=[()] if scalar else None, unpack=self.unpack)


def _shape(domain: Domain) -> tuple[int, ...]:
    return domain.shape if isinstance(domain, Box) else (domain.dim,)


def _product(parts: list[Domain], labels: Labels) -> Domain:
    factors = with_boxes_joined(parts)
    return replace(factors[0] if len(factors) == 1 else Product(*factors), _labels=labels)


def flatten(
    domain: Tree, constraint: Callable[[Tree], Tree] | Domain | None = None
) -> tuple[Domain, Names]:
    """Turn a domain or a nested dict of them, and a joint constraint, into one domain."""
    if not isinstance(domain, Domain | Mapping) or not (parts := dict(_leaves(domain))):
        raise TypeError(f"domain is {domain!r:.80}; pass a domain, such as rf.Ball([0, 0], 1)")
    for path, part in parts.items():
        if not all(isinstance(name, str) for name in path) or not isinstance(part, Domain):
            raise TypeError(
                f"{_subscript('domain', path)} is {part!r:.60}; map each name to a domain"
            )
    names = Names(tuple((path, _shape(part)) for path, part in parts.items()))
    if isinstance(domain, Domain):
        names = names if len(_shape(domain)) > 1 else Names()
        return constrain(domain, constraint, names), names
    whole = _product(list(parts.values()), coordinate_labels(domain))
    return constrain(whole, constraint, names), names


def constrain(
    domain: Domain, constraint: Callable[[Tree], Tree] | Domain | None, names: Names
) -> Domain:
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
    if takes_indices(levels):
        _check_constraint(levels, domain)
    return domain & LevelSet(lambda x: jnp.max(levels(x)), domain.dim)


@jax.jit
def _holds(levels: Function, x: Array) -> Array:
    return (levels(x) <= 0).all()


@eagerly
def _check_constraint(levels: Function, domain: Domain) -> None:
    """Check the indices where a constraint holds, or if it does nowhere, all over the domain."""
    with contextlib.suppress(EmptyDomainError):  # the search for a start says more of that
        points = np.asarray(overview(prepare(domain)).points)
        holds = over_rows(_holds, levels, points)
        check_indices(levels, "constraint", points[holds] if holds.any() else points)
