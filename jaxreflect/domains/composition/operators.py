"""The methods of a `Domain` that need to know of compositions."""

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import namespace, show
from jaxreflect.core.labels import Axis, Labels, labels_of
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Numbers
from jaxreflect.domains.composition.boolean import Complement, Intersection, Union
from jaxreflect.domains.composition.moved import Moved, Similarity
from jaxreflect.domains.composition.spreading import interior_points
from jaxreflect.domains.domain import SHALLOW, Domain, as_vector, depth_over, value_check
from jaxreflect.errors import DomainError

__all__ = ["interior_points", "intersect", "rotate", "scale", "subtract", "translate", "unite"]


def _refuse_periodic(domain: Domain, fate: str, remedy: str) -> None:
    if domain._cell is not None:
        raise DomainError(f"{domain!r:.80} is periodic, and cannot be {fate}; {remedy}")


@value_check
def _check_periods(first: np.ndarray, second: np.ndarray) -> None:
    if not np.allclose(first, second, rtol=1e-6, atol=0):
        found = f"{show(first)} and {show(second)}"
        raise DomainError(
            f"cannot intersect domains whose periods are {found}; make one rf.Box with all the "
            "periodic coordinates, and leave periodic out of the other parts"
        )


def _in_order_of(a: Domain, b: Domain) -> Domain:
    """Return `b` with its labelled coordinates in the order of those of `a`."""
    if a._labels is None or b._labels is None or a.dim != b.dim:
        return b
    axis = Axis(a._labels, "the first domain")
    if (order := axis.order(b._labels, "the second domain")) is None:
        return b
    _refuse_periodic(b, "reordered", "list the labels of both domains in one order")
    return _move(b, Similarity(rotation=np.eye(b.dim)[order]), axis.labels)


def intersect(a: Domain, b: Domain) -> Domain:
    b = _in_order_of(a, b)
    both = Intersection.of(a, b)
    if (second := b._cell) is not None and (first := a._cell) is not None:
        _check_periods(first.periods, second.periods)
    return both


def unite(a: Domain, b: Domain) -> Domain:
    for part in (a, b):
        _refuse_periodic(part, "part of a union", "unite plain shapes, as in cell & (a | b)")
    return Union.of(a, _in_order_of(a, b))


def subtract(a: Domain, b: Domain) -> Domain:
    _refuse_periodic(b, "subtracted", "subtract plain shapes from the cell, as in cell - a")
    b = _in_order_of(a, b)
    return replace(Intersection.of(a, Complement(b)), _labels=a._labels or b._labels)


def _merged(domain: Domain, motion: Similarity) -> Domain:
    """Move a domain by moving each of its parts once, so that it is nested as little as can be."""
    if isinstance(domain, Moved):
        return _merged(domain.base, motion.after(domain.motion))
    if isinstance(domain, Complement):
        return Complement(_merged(domain.base, motion))
    if isinstance(domain, Union | Intersection) and domain._cell is None:
        return domain.of(*(_merged(part, motion) for part in domain.parts))
    return Moved(domain, motion, depth_over(domain))


def _move(domain: Domain, motion: Similarity, labels: Labels) -> Domain:
    Moved(domain, motion).check_motion()
    if domain._depth < SHALLOW:
        return Moved(domain, motion, depth_over(domain), labels)
    return replace(_merged(domain, motion), _labels=labels)


def translate(domain: Domain, v: Numbers) -> Domain:
    axis = Axis(domain._labels)
    shift = as_vector(axis.align(v, "v"), "v")
    return _move(domain, Similarity(shift=shift), axis.labels)


def rotate(domain: Domain, Q: Numbers) -> Domain:
    _refuse_periodic(domain, "rotated", "rotate its other parts before combining them with the box")
    # The columns of Q are the present coordinates. Its rows are the same ones, or name new ones.
    axis, rows = Axis(domain._labels), labels_of(Q, -2)
    Q = axis.align(Q, "Q")
    if rows is not None and set(rows) not in (set(axis.labels or ()), set(range(len(rows)))):
        axis = Axis()
    turn = checks.numbers(axis.align(Q, "Q", -2), "Q", DomainError)
    if turn.shape == () and domain.dim == 2:
        xp = namespace(turn)
        turn = xp.cos(turn) * np.eye(2) + xp.sin(turn) * np.array([[0, -1], [1, 0]])
    return _move(domain, Similarity(rotation=turn), axis.labels)


def scale(domain: Domain, s: Numbers) -> Domain:
    return _move(domain, Similarity(factor=checks.numbers(s, "s", DomainError)), domain._labels)
