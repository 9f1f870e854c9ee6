"""Lining up the labels of pandas' Series and DataFrames, and of xarray's arrays.

Neither library is imported. The first labelled argument sets the order of an axis, and later ones
are brought into that order, or refused. Whatever has no labels is taken by position.
"""

from collections.abc import Hashable, Sequence
from typing import Protocol, TypeAlias, TypeVar, cast

from jaxreflect.errors import DomainError

T = TypeVar("T")

Labels: TypeAlias = tuple[Hashable, ...] | None
"""One for each place on an axis. `None` stands for a place, or a whole axis, that has none."""

_MOST_NAMED = 4


class _Table(Protocol):
    """A Series or a DataFrame."""

    @property
    def axes(self) -> Sequence[Sequence[Hashable]]: ...

    def take(self, indices: list[int], axis: int) -> "_Table": ...


def _as_table(value: object) -> _Table | None:
    kind = type(value)
    if hasattr(kind, "to_pandas") and 1 <= len(getattr(value, "dims", ())) <= 2:
        return cast(_Table, value.to_pandas())  # type: ignore[attr-defined]
    return cast(_Table, value) if hasattr(kind, "iloc") and hasattr(kind, "axes") else None


def labels_of(value: object, axis: int = -1) -> Labels:
    """Return the labels along an axis, which is counted from the last."""
    table = _as_table(value)
    return None if table is None or len(table.axes) < -axis else tuple(table.axes[axis])


def _are_positions(labels: tuple[Hashable, ...]) -> bool:
    """Tell whether labels are 0, 1, 2 and so on, as pandas gives them when nobody else does."""
    return labels == tuple(range(len(labels)))


def _listed(labels: Sequence[Hashable]) -> str:
    more = f" and {len(labels) - _MOST_NAMED:,} more" if len(labels) > _MOST_NAMED else ""
    return ", ".join(map(repr, labels[:_MOST_NAMED])) + more


class Axis:
    """An axis that several arguments share, such as the coordinates or the rows of a polytope.

    Attributes:
        labels: In the order that has been settled so far.
        owner: The argument that they came from.
    """

    def __init__(self, labels: Labels = None, owner: str = "the domain") -> None:
        self.labels, self.owner = labels, owner

    def order(self, labels: Labels, name: str) -> list[int] | None:
        """Return the indices that put labels in this axis's order, or `None` if they are in it.

        Raises:
            DomainError: If the labels are others, or repeat so that they cannot be matched.
        """
        own = self.labels
        if labels is None or labels == own:
            return None
        if own is not None and set(own) != set(labels):
            if _are_positions(labels):
                return None
            own = None if _are_positions(own) else own
        if own is None:
            self.labels, self.owner = labels, name
            return None
        order = self._match(own, labels, name)
        pairs = zip(own, order, strict=True)
        self.labels = tuple(labels[i] if label is None else label for label, i in pairs)
        return None if order == list(range(len(own))) else order

    def _match(self, own: tuple[Hashable, ...], new: tuple[Hashable, ...], name: str) -> list[int]:
        if len(own) == len(new):
            pairs = list(zip(own, new, strict=True))
            agree = all(a is None or b is None or a == b for a, b in pairs)
            if agree and _are_unique([b if a is None else a for a, b in pairs]):
                return list(range(len(own)))
        for labels, whose in ((own, self.owner), (new, name)):
            if not _are_unique(labels):
                raise DomainError(
                    f"{name} and {self.owner} list their labels differently, and {whose} repeats "
                    "one, so they cannot be matched; make the labels distinct, or pass "
                    ".to_numpy() to go by position"
                )
        places, known = {label: i for i, label in enumerate(new)}, set(own) - {None}
        missing = [label for label in own if label is not None and label not in places]
        spare = [i for i, label in enumerate(new) if label not in known]
        if missing or len(own) != len(new):
            extra = [new[i] for i in spare if new[i] is not None]
            faults = [f"lacks {_listed(missing)}"] if missing else []
            faults += [f"also has {_listed(extra)}"] if extra else []
            raise DomainError(
                f"the labels of {name} are not those of {self.owner}: it {' and '.join(faults)}; "
                "use .reindex to make them agree, or pass .to_numpy() to go by position"
            )
        others = iter(spare)
        return [next(others) if label is None else places[label] for label in own]

    def align(self, value: T, name: str, axis: int = -1) -> T:
        """Return an argument, or a list of them, with one of its axes in this order."""
        if isinstance(value, list | tuple) and value and axis == -1:
            if all(_as_table(item) is None for item in value if not isinstance(item, float | int)):
                return value
            return cast(T, [self.align(item, f"{name}[{i}]") for i, item in enumerate(value)])
        if (order := self.order(labels_of(value, axis), name)) is None:
            return value
        table = cast(_Table, _as_table(value))
        return cast(T, table.take(order, len(table.axes) + axis))


def align_points(labels: Labels, x: T, name: str) -> T:
    """Put the coordinates of one point, or of a row for each, in the order of a domain's labels."""
    if labels is None or (len(labels) == 1 and getattr(x, "ndim", 0) == 1):  # a batch of numbers
        return x
    return Axis(labels).align(x, name)


def _are_unique(labels: Sequence[Hashable]) -> bool:
    named = [label for label in labels if label is not None]
    return len(set(named)) == len(named)


def joined(parts: Sequence[tuple[Labels, int]]) -> Labels:
    """Return the labels of some axes end to end, given those of each and its length."""
    named = [None if x is None or _are_positions(x) else x for x, _ in parts]
    if not any(named):
        return None
    pairs = zip(named, parts, strict=True)
    return tuple(label for labels, (_, size) in pairs for label in labels or (None,) * size)
