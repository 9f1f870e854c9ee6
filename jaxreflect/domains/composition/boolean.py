"""Intersections, unions and complements, as users build them: flat lists of parts."""

from __future__ import annotations

import functools

from jaxreflect.core.labels import Labels
from jaxreflect.core.pytree import pytree, static
from jaxreflect.domains.charts import Chart
from jaxreflect.domains.composition.assembly import assemble
from jaxreflect.domains.composition.combination import Outside
from jaxreflect.domains.composition.stack import combine
from jaxreflect.domains.composition.tiling import tile
from jaxreflect.domains.domain import Domain, depth_over
from jaxreflect.domains.geometry import Cell, Geometry
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.periodic import with_cell
from jaxreflect.errors import DomainError

_MOST_SHOWN = 8
_REPEATED = "intersected with a periodic domain"


def _solid(part: Domain, role: str) -> Geometry:
    """Return the geometry of a part that must not have equalities."""
    geometry = part.geometry()
    if geometry.hull is not None:
        remedy = (
            "make it a factor of an rf.Product"
            if role == _REPEATED
            else "combine the solid shapes first, and intersect with it last"
        )
        raise DomainError(
            f"{part!r:.80} has equalities and so no volume, and cannot be {role}; {remedy}"
        )
    return geometry


def _pieces(part: Domain, role: str) -> list[Geometry]:
    """Return solids whose union is a part, so that each can be repeated by itself."""
    return [_solid(piece, role) for piece in (part.parts if isinstance(part, Union) else [part])]


def both(*domains: Domain | None) -> Domain | None:
    """Intersect domains, where `None` is all of space."""
    present = [domain for domain in domains if domain is not None]
    return Intersection.of(*present) if present else None


@pytree
class _Parts(Domain):
    parts: tuple[Domain, ...]
    _depth: int = static(default=1)
    _labels: Labels = static(default=None, repr=False)

    @classmethod
    def of(cls, *domains: Domain) -> Domain:
        """Combine domains. Those that are such combinations themselves give their parts."""
        parts: list[Domain] = []
        for domain in domains:
            if domain.dim != domains[0].dim:
                raise DomainError(
                    f"cannot combine domains of {domains[0].dim} and {domain.dim} dimensions; "
                    "for separate coordinates, use rf.Product(a, b)"
                )
            parts += domain.parts if isinstance(domain, cls) else [domain]
        if len(parts) == 1:
            return parts[0]
        depth = max(d._depth if isinstance(d, cls) else depth_over(d) for d in domains)
        return cls(tuple(parts), depth, next(filter(None, (d._labels for d in domains)), None))

    @property
    def dim(self) -> int:
        return self.parts[0].dim

    @property
    def left(self) -> Domain:
        """What stood before the last operator."""
        return self.of(*self.parts[:-1])

    @property
    def right(self) -> Domain:
        """The last part."""
        return self.parts[-1]

    def check(self) -> None:
        for part in self.parts:
            part.check()

    def _written(self, operator: str) -> str:
        def term(part: Domain) -> str:
            return f"- {part.base!r}" if isinstance(part, Complement) else f"{operator} {part!r}"

        first, *others = self.parts
        if len(others) < _MOST_SHOWN:
            terms = list(map(term, others))
        else:
            terms = [*map(term, others[:2]), f"... {len(others) - 3:,} more ...", term(others[-1])]
        return f"({first!r} {' '.join(terms)})"


@pytree
class Intersection(_Parts):
    """The points in all the parts: `a & b`."""

    @property
    def _cell(self) -> Cell | None:
        return next(filter(None, (part._cell for part in self.parts)), None)

    def _in_place(self) -> list[Domain]:
        """Return the parts that are as they stand. Beside a periodic part, the others repeat."""
        return [part for part in self.parts if part._cell] or list(self.parts)

    @property
    def _has_rows(self) -> bool:
        return any(part._has_rows for part in self._in_place())

    def _tiled(self, cell: Cell) -> Geometry:
        kept, holes = [], []
        for part in self.parts:
            if isinstance(part, Complement):
                holes += _pieces(part.base, "subtracted")
            elif not (isinstance(part, Box) and part.periodic.all()):  # which has no walls
                kept.append(_pieces(part, _REPEATED))
        return tile(cell, kept, holes) if kept or holes else self.parts[0].geometry()

    def geometry(self) -> Geometry:
        if self._has_rows:
            return with_cell(assemble(self), self._cell)
        if (cell := self._cell) is not None:
            return self._tiled(cell)
        kept = [part.geometry() for part in self.parts if not isinstance(part, Complement)]
        holes = [_solid(p.base, "subtracted") for p in self.parts if isinstance(p, Complement)]
        cut = [Outside(combine(holes, union=True))] if holes else []
        return combine(kept + cut, union=False)

    def _split(self) -> tuple[LinearSystem | None, Domain | None]:
        own = set(self._in_place())
        splits = [part._split() if part in own else (None, part) for part in self.parts]
        systems = [system for system, _ in splits if system is not None]
        stacked = functools.reduce(LinearSystem.stack, systems) if systems else None
        return stacked, both(*(rest for _, rest in splits))

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        flat = {
            i for i, p in enumerate(self.parts) if p._has_rows and p.geometry().hull is not None
        }
        own, cell = set(self._in_place()), self._cell
        options = [
            (i, found)
            for i, part in enumerate(self.parts)
            if flat <= {i} and part in own and (found := part._bijection()) is not None
        ]
        if not options:
            return None
        i, (chart, rest) = min(options, key=lambda option: option[1][0].dim)
        bare = None if cell is None else Box.of_cell(cell)
        return chart, both(bare, rest, *self.parts[:i], *self.parts[i + 1 :])

    def __repr__(self) -> str:
        return self._written("&")


@pytree
class Union(_Parts):
    """The points in any of the parts: `a | b`."""

    def geometry(self) -> Geometry:
        return combine([_solid(part, "part of a union") for part in self.parts], union=True)

    def __repr__(self) -> str:
        return self._written("|")


@pytree
class Complement(Domain):
    """The points outside a domain. `a - b` is `a & Complement(b)`."""

    base: Domain

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def _depth(self) -> int:  # type: ignore[override]
        return 1 + self.base._depth

    def check(self) -> None:
        self.base.check()

    def geometry(self) -> Geometry:
        return Outside(_solid(self.base, "subtracted"))

    def __repr__(self) -> str:
        return f"the outside of {self.base!r}"
