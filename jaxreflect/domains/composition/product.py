"""Cartesian products."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import namespace
from jaxreflect.core.labels import Labels, joined
from jaxreflect.core.numerics import first_largest, polar, select
from jaxreflect.core.pytree import assign, pytree, static
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Blocks, Chart, Identity
from jaxreflect.domains.composition.assembly import assemble, linear_part
from jaxreflect.domains.composition.combination import first_for_all, still_to_cross
from jaxreflect.domains.domain import SHALLOW, Domain, depth_over
from jaxreflect.domains.geometry import Cell, Contact, Geometry, Wall
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.periodic import with_cell


def _deepest(contacts: Sequence[Contact]) -> Array:
    return first_largest(jnp.stack([contact.depth for contact in contacts]))


def _combine(contacts: Sequence[Contact], choice: Array, rest: Sequence[Array]) -> Contact:
    """Return the chosen factor's contact, with the other factors' coordinates from `rest`."""
    pairs = list(enumerate(contacts))
    return Contact(
        jnp.concatenate([jnp.where(choice[i], c.point, rest[i]) for i, c in pairs]),
        jnp.concatenate([jnp.where(choice[i], c.normal, 0) for i, c in pairs]),
        functools.reduce(jnp.add, [jnp.where(choice[i], c.depth, 0) for i, c in pairs]),
    )


@pytree
class Product(Domain):
    """The Cartesian product: the first coordinates lie in the first factor, and so on."""

    factors: tuple[Domain, ...]
    _depth: int = static(default=1)
    _labels: Labels = static(default=None, repr=False)

    def __init__(self, *factors: Domain) -> None:
        if not factors or not all(isinstance(factor, Domain) for factor in factors):
            raise TypeError(f"factors are {factors!r:.80}; pass domains, as in rf.Product(a, b)")
        labels = joined([(factor._labels, factor.dim) for factor in factors])
        if max(factor._depth for factor in factors) >= SHALLOW:
            factors = with_boxes_joined(_flattened(factors))
        assign(self, factors=factors, _depth=depth_over(*factors), _labels=labels)

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @property
    def _has_rows(self) -> bool:
        return any(factor._has_rows for factor in self.factors)

    def check(self) -> None:
        for factor in self.factors:
            factor.check()

    @property
    def _cell(self) -> Cell | None:
        found = [factor._cell for factor in self.factors]
        if not any(found):
            return None
        pairs = zip(found, self.factors, strict=True)
        cells = [cell or Cell(np.zeros(f.dim), np.zeros(f.dim), ()) for cell, f in pairs]
        xp, axes = namespace(cells), np.flatnonzero(np.concatenate([c.mask for c in cells]))
        lower, upper = (xp.concatenate([getattr(c, n) for c in cells]) for n in ("lower", "upper"))
        return Cell(lower, upper, tuple(axes.tolist()))

    def geometry(self) -> Geometry:
        if self._has_rows:
            return with_cell(assemble(self), self._cell)
        return with_cell(ProductGeometry(tuple(f.geometry() for f in self.factors)), self._cell)

    def _padded(self, rests: Sequence[Domain | None]) -> Domain | None:
        """Return the product of one remainder for each factor, where `None` is no constraint."""
        if all(rest is None for rest in rests):
            return None
        pairs = zip(rests, self.factors, strict=True)
        return Product(*(rest or Box(np.full(f.dim, -np.inf), np.inf) for rest, f in pairs))

    def _split(self) -> tuple[LinearSystem | None, Domain | None]:
        systems, rests = zip(*(factor._split() for factor in self.factors), strict=True)
        starts = itertools.accumulate((factor.dim for factor in self.factors), initial=0)
        placed = [
            system.embed(start, self.dim, f"factors[{i}].")
            for i, (system, start) in enumerate(zip(systems, starts, strict=False))
            if system is not None
        ]
        return functools.reduce(LinearSystem.stack, placed) if placed else None, self._padded(rests)

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        found = [factor._bijection() for factor in self.factors]
        if all(item is None for item in found):
            return None
        pairs = [item or (_plain_chart(f), f) for item, f in zip(found, self.factors, strict=True)]
        return Blocks(tuple(chart for chart, _ in pairs)), self._padded([rest for _, rest in pairs])

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.factors))})"


def _flattened(factors: Sequence[Domain]) -> Iterator[Domain]:
    for factor in factors:
        yield from _flattened(factor.factors) if isinstance(factor, Product) else [factor]


def with_boxes_joined(factors: Iterable[Domain]) -> tuple[Domain, ...]:
    """Make one box of neighbouring ones, which compiles as fast as any one of them."""
    merged: list[Domain] = []
    for boxes, run in itertools.groupby(factors, lambda part: isinstance(part, Box)):
        neighbours = list(run)
        merged += [Box.joined(neighbours)] if boxes else neighbours  # type: ignore[arg-type]
    return tuple(merged)


def _plain_chart(factor: Domain) -> Chart:
    """Return coordinates that keep a factor's equalities, and remove none of its walls."""
    facets, _ = linear_part(factor.geometry())
    return Identity(factor.dim) if facets is None or facets.hull is None else facets.coordinates()


@pytree
class ProductGeometry(Geometry):
    factors: tuple[Geometry, ...]

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @property
    def convex(self) -> bool:
        return all(factor.convex for factor in self.factors)

    @property
    def flat(self) -> bool:
        return all(factor.flat for factor in self.factors)

    def _pieces(self, x: Array) -> list[tuple[Geometry, Array]]:
        ends = itertools.accumulate(factor.dim for factor in self.factors)
        return [(f, x[end - f.dim : end]) for f, end in zip(self.factors, ends, strict=True)]

    def inside(self, x: Array) -> Array:
        return functools.reduce(jnp.logical_and, [f.inside(y) for f, y in self._pieces(x)])

    def gauge(self, x: Array) -> Contact:
        gauges = [f.gauge(y) for f, y in self._pieces(x)]
        return _combine(gauges, _deepest(gauges), [y for _, y in self._pieces(x)])

    def wall(self, x: Array) -> Wall:
        walls = [f.wall(y) for f, y in self._pieces(x)]
        choice = _deepest([w(y) for w, (_, y) in zip(walls, self._pieces(x), strict=True)])

        def wall(z: Array) -> Contact:
            pieces = [y for _, y in self._pieces(z)]
            return _combine([w(y) for w, y in zip(walls, pieces, strict=True)], choice, pieces)

        return wall

    def contact(self, x: Array, outside: bool = True) -> Contact:
        contacts = [f.contact(y, outside) for f, y in self._pieces(x)]
        mirrored = [
            jnp.where(f.inside(y) | (not outside), y, y + 2 * c.depth * c.normal)
            for (f, y), c in zip(self._pieces(x), contacts, strict=True)
        ]
        return _combine(contacts, _deepest([f.gauge(y) for f, y in self._pieces(x)]), mirrored)

    def nearest(self, x: Array) -> Contact:
        pieces = [y for _, y in self._pieces(x)]
        near = [f.nearest(y) for f, y in self._pieces(x)]
        within = _combine(near, _deepest(near), pieces)
        point = [jnp.where(c.depth > 0, c.point, y) for c, y in zip(near, pieces, strict=True)]
        distance, normal = polar(
            jnp.concatenate([jnp.maximum(c.depth, 0) * c.normal for c in near])
        )
        return select(distance > 0, Contact(jnp.concatenate(point), normal, distance), within)

    def bounds(self) -> tuple[Array, Array]:
        lowers, uppers = zip(*(factor.bounds() for factor in self.factors), strict=True)
        return jnp.concatenate(lowers), jnp.concatenate(uppers)

    def propose(self, u: Array, spread: Array) -> Array:
        extra = (u[-1] + 0.618034 * jnp.arange(len(self.factors))) % 1
        pieces = enumerate(self._pieces(u[:-1]))
        return jnp.concatenate([f.propose(jnp.append(v, extra[i]), spread) for i, (f, v) in pieces])

    def _segments(self, x: Array, y: Array) -> list[tuple[Geometry, Array, Array]]:
        return [(f, a, b) for (f, a), (_, b) in zip(self._pieces(x), self._pieces(y), strict=True)]

    def clearance(self, x: Array) -> Array:
        return functools.reduce(jnp.minimum, [f.clearance(y) for f, y in self._pieces(x)])

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        segments = self._segments(x, y)
        if outside:
            apart = [~f.inside(a) & f.is_clear(a, b, True) for f, a, b in segments]
            return functools.reduce(jnp.logical_or, apart)
        return functools.reduce(jnp.logical_and, [f.is_clear(a, b) for f, a, b in segments])

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        def longest(z: Array) -> Array:
            shares = [still_to_cross(*segment, True) for segment in self._segments(z, y)]
            return functools.reduce(jnp.maximum, shares)

        if entering:
            return first_for_all(longest, x, y)
        return functools.reduce(jnp.minimum, [f.crossing(a, b) for f, a, b in self._segments(x, y)])
