"""The labels of a dict of domains, and lining up points with them."""

from collections.abc import Iterator, Mapping

from jaxreflect.core.labels import Axis, Labels, joined
from jaxreflect.core.types import Tree
from jaxreflect.domains.domain import Domain


def _labelled(domains: Tree, name: str) -> Iterator[tuple[Labels, int]]:
    if isinstance(domains, Mapping):
        for key, part in domains.items():
            yield from _labelled(part, f"{name}.{key}" if name else key)
    elif isinstance(domains, Domain):
        yield domains._labels or ((name,) if name and domains.dim == 1 else None), domains.dim


def coordinate_labels(domains: Tree) -> Labels:
    """Return the labels of a domain, or of a dict of them. A single number goes by its name."""
    return domains._labels if isinstance(domains, Domain) else joined([*_labelled(domains, "")])


def aligned(domains: Tree, values: Tree, name: str) -> Tree:
    """Put labelled values in the order of the coordinates of a domain, or of a dict of them."""
    if isinstance(domains, Domain):
        return domains._align(values, name)
    if not isinstance(domains, Mapping) or not isinstance(values, Mapping):
        return Axis(coordinate_labels(domains)).align(values, name)
    return {key: aligned(domains.get(key), x, f"{name}[{key!r}]") for key, x in values.items()}


def aligned_matrix(domains: Tree, matrix: Tree, name: str) -> Tree:
    """Do the same to both axes of a covariance matrix, or to the one of a vector."""
    axis = Axis(coordinate_labels(domains))
    return axis.align(axis.align(matrix, name), name, -2)
