"""Periodic cells, against shapely's geometry of many cells laid side by side."""

import itertools

import jax
import numpy as np
import pytest
import shapely
from shapely import affinity

import jaxreflect as rf
from jaxreflect.domains.search.starts import overview
from jaxreflect.kernels.sde.folding import fold

CELL = rf.Box([0, 0], [1, 2], periodic=True)
SQUARE = shapely.box(0, 0, 1, 2)
TRIANGLE = [[0.7, 0.8], [1.25, 1.0], [0.8, 1.3]]


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius, quad_segs=256)


def tiled(shape, rows=range(-4, 5)):
    moves = itertools.product(range(-5, 6), rows)
    return shapely.union_all([affinity.translate(shape, i, 2 * j) for i, j in moves])


def less(*holes):
    return tiled(SQUARE) - tiled(shapely.union_all(holes))


def many_discs():
    places = np.stack(np.meshgrid(np.arange(4) / 4, np.arange(8) / 4), -1).reshape(-1, 2) + 0.02
    domain = CELL
    for place in places:
        domain -= rf.Ball(np.add(place, [3, -2]), 0.07)
    return domain, less(*(disc(*place, 0.07) for place in places))


CASES = {
    "across a corner and an edge": lambda: (
        CELL - rf.Ball([0.1, 1.9], 0.3) - rf.Polygon(TRIANGLE),
        less(disc(0.1, 1.9, 0.3), shapely.Polygon(TRIANGLE)),
    ),
    "many, given in another cell": many_discs,
    "a half-plane, which makes a wall of the seam": lambda: (
        CELL & rf.Polytope([[1, 0]], [0.6]),
        tiled(shapely.box(0, 0, 0.6, 2)),
    ),
    "a channel, moved": lambda: (
        (rf.Box([0, 1], [2, 5], periodic=[True, False]) - rf.Ball([1.9, 3], 0.6))
        .scale(0.5)
        .translate([0, -0.5]),
        tiled(SQUARE, [0]) - tiled(disc(0.95, 1, 0.3), [0]),
    ),
}


@jax.jit
def answers(geometry, x, y):
    def one(x, y):
        share = geometry.crossing(x, y)
        return geometry.inside(x), share, geometry.is_clear(x, y), geometry.clearance(x)

    return jax.vmap(one)(x, y)


def compare(found, truth, x, y):
    inside, share, clear, clearance = map(np.asarray, found)
    starts, boundary = shapely.points(x), truth.boundary
    distances = shapely.distance(starts, boundary)
    sure = distances > 1e-4
    np.testing.assert_array_equal(inside[sure], shapely.contains(truth, starts)[sure])
    assert (clearance <= distances + 1e-4).all()
    hits = shapely.intersection(shapely.linestrings(np.stack([x, y], 1)), boundary)
    first = np.nan_to_num(shapely.distance(starts, hits) / np.linalg.norm(y - x, axis=1), nan=2)
    kept = sure & inside
    np.testing.assert_allclose(share[kept].clip(max=1), first[kept].clip(max=1), atol=2e-3)
    assert not (clear & (first < 1))[kept].any()
    assert 0.1 < (first < 1)[kept].mean() < 0.9
    return np.where(inside, -distances, distances)


def segments(count=300):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 2.5, (count, 2))
    x[:, 1] = np.where(np.arange(count) % 2, x[:, 1], x[:, 1] % 2)
    lengths = 10 ** rng.uniform(-1.5, 0.3, (count, 1))
    return x, x + lengths * rng.uniform(-1, 1, (count, 2))


@pytest.mark.parametrize("name", CASES)
def test_questions_are_right_in_every_cell(name):
    (domain, truth), (x, y) = CASES[name](), segments()
    distances = compare(answers(domain.geometry(), x, y), truth, x, y)
    if "half-plane" in name or "corner" in name:
        np.testing.assert_allclose(domain.sdf(x), distances, atol=1e-4)


def test_an_obstacle_repeats_when_its_numbers_are_traced():
    x, y = segments()

    @jax.jit
    def ask(center, upper):
        cell = rf.Box([0, 0], upper, periodic=True)
        return answers((cell - rf.Ball(center, 0.4)).geometry(), x, y)

    compare(ask(np.array([3.1, -0.1]), np.array([1.0, 2.0])), less(disc(0.1, 1.9, 0.4)), x, y)


def test_a_step_across_the_seam_is_mirrored_in_a_thin_wall_beyond():
    geometry = (CELL - rf.Box([0.2, -9], [0.201, 9])).geometry()
    end, wall = jax.jit(fold)(geometry, np.array([0.9, 1.9]), np.array([1.25, 2.1]))
    np.testing.assert_allclose(end, [1.15, 2.1], atol=1e-5)
    np.testing.assert_allclose(wall.local_time, 0.1, atol=1e-5)
    np.testing.assert_allclose(geometry.wrap(end), [0.15, 0.1], atol=1e-5)


def test_a_product_wraps_the_coordinates_of_its_periodic_factors():
    domain = rf.Product(rf.Simplex(2), rf.Box(-1, 1, periodic=True).translate(1), rf.Box(0, 1))
    np.testing.assert_allclose(domain.wrap([0.5, 0.5, -4.5, 3]), [0.5, 0.5, 1.5, 3])
    inside = domain.contains([[0.5, 0.5, -4.5, 1], [0.5, 0.5, 1, 3], [0.5, 0.6, 1, 1]])
    np.testing.assert_array_equal(inside, [True, False, False])
    assert not domain.is_polytope


def test_a_cell_with_no_walls_has_the_size_of_its_periods():
    points, _, length = overview(CELL.geometry())
    assert length == 0.5
    np.testing.assert_allclose([points.min(axis=0), points.max(axis=0)], [[0, 0], [1, 2]], atol=0.1)


def test_a_periodic_box_prints_as_typed():
    assert repr(CELL) == "Box([0, 0], [1, 2], periodic=True)"
    assert repr(rf.Box(0, 1, [True, False])) == "Box([0, 0], [1, 1], periodic=[True, False])"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rf.Box([0, 0], [1, np.inf], periodic=True), "coordinate 1 is periodic"),
        (lambda: rf.Box([0, 1], [1, 1], periodic=True), "coordinate 1 is periodic"),
        (lambda: rf.Box([0, 0], 1, periodic=[0, 1]), r"periodic is \[0, 1\]"),
        (lambda: rf.Box([0, 0], 1, periodic=[True] * 3), r"periodic has shape \(3,\)"),
        (lambda: CELL.rotate(0.3), "cannot be rotated"),
        (lambda: CELL | rf.Ball([0, 0], 1), "cannot be part of a union"),
        (lambda: rf.Ball([0, 0], 1) - CELL, "cannot be subtracted"),
        (lambda: CELL & CELL.scale(2), r"periods are \[1, 2\] and \[2, 4\]"),
        (lambda: (CELL & rf.Simplex(2)).contains([0, 1]), "factor of an rf.Product"),
        (lambda: (rf.Box(0, [1] * 10, True) - rf.Ball([0] * 10, 0.1)).geometry(), "1,024 copies"),
    ],
)
def test_what_makes_no_sense_is_refused(build, message):
    with pytest.raises(rf.DomainError, match=message):
        build()
