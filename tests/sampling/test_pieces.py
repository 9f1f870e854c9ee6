"""Domains of many pieces: every job finds them all, and gives each its share."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreflect as rf
from jaxreflect.core.checks import key_words
from jaxreflect.domains.composition.enclosing import count_pieces, enclose
from jaxreflect.paths.uniform import uniform_points
from jaxreflect.sampling.probe import is_inside
from tests.helpers import assert_estimates

SIDE = 20
CENTRES = np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5
HALVES = 10 ** np.random.default_rng(0).uniform(-1.5, -0.35, CENTRES.shape)
AREAS = 4 * HALVES.prod(axis=1)
CUBE = np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1.0
CUBE_FACES = np.array([
    [0, 1, 3], [0, 3, 2], [4, 6, 7], [4, 7, 5], [0, 4, 5], [0, 5, 1],
    [2, 3, 7], [2, 7, 6], [0, 2, 6], [0, 6, 4], [1, 5, 7], [1, 7, 3],
])  # fmt: skip


def union(parts):
    return functools.reduce(operator.or_, parts)


@functools.cache
def boxes():
    return union(rf.Box(c - h, c + h) for c, h in zip(CENTRES, HALVES, strict=True))


def piece_of(points):
    return (np.floor(np.asarray(points)[..., :2]).astype(int) @ [SIDE, 1]).ravel()


def assert_shares(points, masses):
    """Pearson's test, for draws that are about independent. Rare pieces are pooled."""
    counts = np.bincount(piece_of(points), minlength=len(masses))
    expected = counts.sum() * masses / masses.sum()
    rare = expected < 10
    counts, expected = (np.r_[x[~rare], x[rare].sum()] for x in (counts, expected))
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert statistic < len(counts) + 4 * (2 * len(counts)) ** 0.5


def test_400_polygons_get_shares_by_area_and_a_run_goes_on_from_a_file(key, tmp_path):
    corners = np.array([[-1, -1], [1, -1], [0, 0], [1, 1], [-1, 1]])
    domain = union(rf.Polygon(c + h * corners) for c, h in zip(CENTRES, HALVES, strict=True))
    rf.sample(key, None, domain, num_draws=20).save(tmp_path / "first.npz")
    out = rf.sample(key, None, domain, num_draws=180, extend=rf.load(tmp_path / "first.npz"))
    assert_shares(out.draws[:, 20::2], AREAS)


def test_a_density_on_a_product_with_a_moved_and_cut_union(key):
    """The density is far narrower than any piece, and than the search in the other factor."""
    window = rf.Box([0, 0], [30, 25])
    domain = rf.Product(boxes().scale(2.0) & window, rf.Box(-np.inf, np.inf))

    def logdensity(x):
        bump = jax.scipy.stats.norm.logpdf(x[:2] % 2, 1.01, 0.02).sum()
        return bump + 0.1 * jnp.floor(x[0] / 2) + jax.scipy.stats.norm.logpdf(x[2], 100, 0.01)

    lower, upper = 2 * (CENTRES - HALVES), np.minimum(2 * (CENTRES + HALVES), window.upper)
    ends = stats.norm.cdf([lower, upper], 2 * CENTRES + 0.01, 0.02)
    masses = (ends[1] - ends[0]).clip(min=0).prod(axis=1) * np.exp(0.1 * np.floor(CENTRES[:, 0]))
    out = rf.sample(key, logdensity, domain, num_draws=400)
    assert_shares(out.draws[:, ::20] / 2, masses)
    estimate = rf.log_normalizer(key, logdensity, domain, num_particles=8192)
    assert_estimates(estimate, np.log(masses.sum()), sharper_than=0.01)


def test_the_surface_of_tiny_balls_beside_a_large_one(key):
    """The tiny ones have 60% of the surface, and under 1% of the area."""
    radii = np.r_[0.45, np.full(len(CENTRES) - 1, 0.0017)]
    domain = union(map(rf.Ball, CENTRES, radii))
    out = rf.sample_boundary(key, None, domain, 1000, num_chains=64)
    # Each chain's contacts are neighbours in the arrays.
    sums = (out.weights * (piece_of(out.contacts) == 0)).reshape(64, -1).sum(axis=1)
    share, totals = sums.sum(), out.weights.reshape(64, -1).sum(axis=1)
    estimate = rf.Estimate(share, 8 * (sums - share * totals).std())
    assert_estimates(estimate, radii[0] / radii.sum(), sharper_than=0.022)


def test_interior_points_reach_every_piece():
    points = boxes().interior_points(jax.random.key(0), len(CENTRES))
    assert sorted(piece_of(points)) == list(range(len(CENTRES)))
    assert (np.abs(points - CENTRES[piece_of(points)]) <= HALVES[piece_of(points)]).all()


def test_uniform_starts_in_sparse_pieces_that_overlap(key):
    """One point in 100,000 of the bounding box is inside."""
    lowers = np.r_[CENTRES, CENTRES[:200] + np.array([1e-3, 0])]
    domain = union(rf.Box(lower, lower + 2e-3) for lower in lowers)
    points = uniform_points(key_words(key), domain.geometry(), 8192)
    assert_shares(points, np.repeat([1.5, 1], 200))


def test_pieces_that_were_cut_apart_are_weighed_by_tempering(key):
    gaps = np.random.default_rng(0).uniform(0.05, 0.45, (2, SIDE + 1))
    domain = rf.Box([0, 0], SIDE)
    for i, (x, y) in enumerate(gaps.T):
        domain = domain - rf.Box([i - x, -1], [i + x, 30]) - rf.Box([-1, i - y], [30, i + y])
    out = rf.sample(key, None, domain, num_draws=100, method="tempered")
    assert_shares(out.draws[:, ::2], np.outer(*(1 - gaps[:, 1:] - gaps[:, :-1])).ravel())


@pytest.mark.parametrize(
    ("part", "density", "reason"),
    [
        (lambda i: rf.Box([i, 0], [i + 0.5, np.inf]), lambda x: -x[1], "some have no bounds"),
        (lambda i: rf.L1Ball(np.full(12, i), 0.4), None, "a tiny part of the boxes"),
    ],
)
def test_pieces_that_cannot_be_weighed_bring_a_warning(key, part, density, reason):
    with pytest.raises(rf.SamplingWarning, match=f"40 pieces.*{reason}"):
        rf.sample(key, density, union(map(part, range(40))))


def _cubes(count):
    turns = stats.special_ortho_group.rvs(3, count, random_state=0)
    vertices = [3 * i + (CUBE * [1, 0.1, 0.3]) @ turn for i, turn in enumerate(turns)]
    return rf.Mesh(np.vstack(vertices), np.vstack([CUBE_FACES + 8 * i for i in range(count)]))


def _discs():
    return union(rf.Ball([3 * i, 0], 1 + 0.1 * i) for i in range(4))


def _triangle(i):
    return rf.Polytope([[-1, 0], [0, -1], [1, 1]], [-2 * i, 0, 2 * i + 1])


@pytest.mark.parametrize(
    ("build", "count", "volume"),
    [
        (lambda: _cubes(5).scale(2.0), 5, 5 * 8 * 0.03 * 8),
        (lambda: _discs().rotate(0.7).translate([1, 2]) | rf.Box([-3, 0], [-2, 2]), 5, 18.8),
        (lambda: _triangle(0) | _triangle(1), 2, 2),
        (lambda: rf.Product(_discs(), rf.Box(0, 2)).rotate(np.eye(3)[[2, 0, 1]]), 4, 8 * 5.34),
        (lambda: (rf.Box([0, 0], [1, np.inf]) | rf.Box([2, 0], np.inf)) & rf.Box([0, 0], 3), 2, 6),
    ],
)
def test_enclosures_are_tight_and_hold_the_domain(build, count, volume):
    domain = build()
    ((start, enclosures),) = enclose(domain.geometry())
    assert (start, enclosures.count, count_pieces(domain.geometry())) == (0, count, count)
    assert np.exp(enclosures.log_volumes()).sum() < 1.1 * volume
    lower, upper = enclosures.bounds()
    rng = np.random.default_rng(0)
    near = rng.uniform(1.1 * lower - 0.1 * upper, 1.1 * upper - 0.1 * lower, (800, *lower.shape))
    points = near.reshape(-1, domain.dim)
    points = points[is_inside(domain.geometry(), points)]
    assert len(points) > 100
    assert enclosures.holds(enclosures.locate(points[:, None])).any(axis=1).all()
