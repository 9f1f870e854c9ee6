"""Domains that are grown in long loops."""

import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.domains.domain import MOST_DEPTH
from jaxreflect.sampling.probe import walls_at


def depths(domain, *points):
    return walls_at(domain.geometry(), np.array(points))[1]


def test_two_thousand_motions_are_one():
    domain, point = rf.Box([0, 0], [2, 1]) - rf.Ball([0, 0], 0.5), np.array([1.5, 0.9])
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    for _ in range(700):
        domain = domain.rotate(turn).translate([1, 0.5]).scale(1.001)
        point = 1.001 * (turn @ point + [1, 0.5])
    np.testing.assert_allclose(depths(domain, point), -0.1 * 1.001**700, rtol=1e-4)


def test_a_union_that_is_moved_as_it_grows():
    domain = rf.Ball([0, 0], 0.25)
    for _ in range(99):
        domain = domain.translate([1, 0]) | rf.Ball([0, 0], 0.25)
    points = np.c_[np.arange(202) / 2, np.zeros(202)]
    assert np.flatnonzero(depths(domain, *points) < 0).tolist() == list(range(0, 200, 2))


def test_a_thousand_nested_products():
    domain = rf.Ball([0, 0], 1)
    for i in range(1000):
        domain = rf.Product(domain, rf.Box(i, i + 1))
    point = np.r_[0, 0, np.arange(1000) + 0.5]
    point[500] += 0.25
    assert depths(domain, point)[0] == pytest.approx(-0.25)


def test_operators_in_turn_meet_a_limit():
    domain = rf.Ball([0, 0], 1)
    with pytest.raises(rf.DomainError, match=f"nested more than {MOST_DEPTH} levels"):
        for i in range(1000):
            domain = (domain | rf.Ball([i, 0], 1)) - rf.Ball([i, 1], 0.5)
