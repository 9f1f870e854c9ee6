"""What the operators and the motions of a `Domain` build."""

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import namespace
from jaxreflect.core.types import Numbers
from jaxreflect.domains.composition.boolean import Complement, Intersection, Union
from jaxreflect.domains.composition.moved import Moved, Similarity
from jaxreflect.domains.domain import Domain, as_vector
from jaxreflect.errors import DomainError

intersect = Intersection.of
unite = Union.of


def subtract(a: Domain, b: Domain) -> Domain:
    return Intersection.of(a, Complement(b))


def _move(domain: Domain, motion: Similarity) -> Domain:
    moved = Moved(domain, motion)
    moved.check_motion()
    return moved


def translate(domain: Domain, v: Numbers) -> Domain:
    return _move(domain, Similarity(shift=as_vector(v, "v")))


def rotate(domain: Domain, Q: Numbers) -> Domain:
    turn = checks.numbers(Q, "Q", DomainError)
    if turn.shape == () and domain.dim == 2:
        xp = namespace(turn)
        turn = xp.cos(turn) * np.eye(2) + xp.sin(turn) * np.array([[0, -1], [1, 0]])
    return _move(domain, Similarity(rotation=turn))


def scale(domain: Domain, s: Numbers) -> Domain:
    return _move(domain, Similarity(factor=checks.numbers(s, "s", DomainError)))
