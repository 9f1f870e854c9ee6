"""The methods of a `Domain` that need to know of compositions."""

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import namespace, show
from jaxreflect.core.types import Numbers
from jaxreflect.domains.composition.boolean import Complement, Intersection, Union
from jaxreflect.domains.composition.moved import Moved, Similarity
from jaxreflect.domains.composition.spreading import interior_points
from jaxreflect.domains.domain import Domain, as_vector, value_check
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


def intersect(a: Domain, b: Domain) -> Domain:
    both = Intersection.of(a, b)
    if (second := b._cell) is not None and (first := a._cell) is not None:
        _check_periods(first.periods, second.periods)
    return both


def unite(a: Domain, b: Domain) -> Domain:
    for part in (a, b):
        _refuse_periodic(part, "part of a union", "unite plain shapes, as in cell & (a | b)")
    return Union.of(a, b)


def subtract(a: Domain, b: Domain) -> Domain:
    _refuse_periodic(b, "subtracted", "subtract plain shapes from the cell, as in cell - a")
    return Intersection.of(a, Complement(b))


def _move(domain: Domain, motion: Similarity) -> Domain:
    moved = Moved(domain, motion)
    moved.check_motion()
    return moved


def translate(domain: Domain, v: Numbers) -> Domain:
    return _move(domain, Similarity(shift=as_vector(v, "v")))


def rotate(domain: Domain, Q: Numbers) -> Domain:
    _refuse_periodic(domain, "rotated", "rotate its other parts before combining them with the box")
    turn = checks.numbers(Q, "Q", DomainError)
    if turn.shape == () and domain.dim == 2:
        xp = namespace(turn)
        turn = xp.cos(turn) * np.eye(2) + xp.sin(turn) * np.array([[0, -1], [1, 0]])
    return _move(domain, Similarity(rotation=turn))


def scale(domain: Domain, s: Numbers) -> Domain:
    return _move(domain, Similarity(factor=checks.numbers(s, "s", DomainError)))
