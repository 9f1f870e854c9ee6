"""Presolve at sizes and scales that dense linear algebra could not take."""

import time

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxreflect as rf
from jaxreflect.domains.polytopes import placing, presolve
from jaxreflect.domains.polytopes.elimination import null_space, slabs_of
from jaxreflect.domains.polytopes.facets import Facets, Span, SparseFacets, _plane
from jaxreflect.domains.shapes.polytope import linear_structure
from tests.domains.networks import badly_scaled, pathways
from tests.helpers import assert_estimates, chain_mean


def test_twenty_thousand_variables_stay_sparse():
    polytope, first, tops = pathways(30, 600)
    facets = polytope.geometry()
    assert polytope.dim > 20_000 and facets.rounded.rows.shape == (60, 30)
    assert sum(np.size(x) for x in jax.tree.leaves(polytope)) < 6 * polytope.dim
    np.testing.assert_allclose(facets.chart.origin[first], tops / 2, rtol=0.02)
    assert not facets.chart.basis[18_000:].any() and not facets.chart.origin[18_000:].any()
    assert np.abs(polytope.A_eq @ facets.chart.basis).max() < 1e-11


def test_sparse_walls_answer_as_dense_ones_do():
    rng = np.random.default_rng(0)
    polytope = rf.Polytope(rng.normal(size=(9, 6)), 1, A_eq=rng.normal(size=(2, 6)), b_eq=[0.1, 0])
    system, found = polytope._system(), linear_structure(polytope)
    walls, plane = system.take(found.walls), _plane(system.take(found.equalities))
    full = Facets.of(walls.rows, walls.limits, plane)
    thin = SparseFacets.scaled(walls.rows, walls.limits, Span.of(found.chart))

    def answers(facets, x):
        z = facets.hull.flatten(x)
        off = (facets.hull.residual(x) ** 2).sum()
        return z, off, facets.gauge(z), facets.nearest(z), facets.chord(z, facets.hull.tangent(x))

    ask, x = jax.jit(jax.vmap(answers, (None, 0))), rng.normal(size=(20, 6))
    for a, b in zip(*(jax.tree.leaves(ask(facets, x)) for facets in (full, thin)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("rows", "density"), [(60, 0.04), (250, 0.9)])
def test_elimination_finds_the_rank_in_any_units(rows, density):
    rng, n = np.random.default_rng(0), rows + 40
    a = rng.normal(size=(rows, n)) * (rng.random((rows, n)) < density)
    a = np.r_[a, (rng.normal(size=(20, rows)) * (rng.random((20, rows)) < 0.1)) @ a]
    units = 10 ** rng.uniform(-2, 2, n)
    space, rank = null_space(sparse.csr_array(a * units), 1e-12), np.linalg.matrix_rank(a)
    basis = units[:, None] * space.basis.toarray()
    assert len(space.independent) == rank == np.linalg.matrix_rank(a[space.independent])
    assert basis.shape[1] == n - rank == np.linalg.matrix_rank(basis)
    assert np.abs(a @ basis / np.linalg.norm(basis, axis=0)).max() < 1e-10


def test_only_walls_that_are_parallel_are_merged():
    rows = np.array([[1, 1e-20], [3, 3e-20], [-0.1, -1e-21], [1, 2e-20], [0, 0]])
    slabs = slabs_of(sparse.csr_array(rows), np.array([2.0, 3, 1, 5, 1]))
    assert sorted(slabs.sources.T.tolist()) == [[-1, 3], [2, 1]]
    np.testing.assert_allclose(sorted(slabs.room.T.tolist()), [[10, 1], [np.inf, 5]])


@pytest.mark.parametrize("seed", range(4))
def test_a_badly_scaled_program_keeps_its_dimension(seed):
    polytope, dim = badly_scaled(seed)
    assert polytope.geometry().chart.dim == dim


def test_the_chart_has_the_moments_of_a_skewed_simplex():
    d, rng = 40, np.random.default_rng(0)
    edges = 10 ** rng.uniform(-3, 3, (d, 1)) * rng.normal(size=(d, d))
    chart = (
        rf.Polytope(np.r_[-np.eye(d), np.ones((1, d))] @ np.linalg.inv(edges), np.eye(d + 1)[-1])
        .geometry()
        .chart
    )
    covariance = (np.eye(d) - 1 / (d + 1)) / ((d + 1) * (d + 2))  # a flat Dirichlet's
    white = chart.left_inverse @ edges
    assert np.abs(np.log(np.linalg.eigvalsh(white @ covariance @ white.T))).max() < 0.3
    assert np.abs(white.sum(axis=1) / (d + 1) - chart.left_inverse @ chart.origin).max() < 0.3


def test_a_solver_that_fails_is_replaced_and_progress_is_shown(monkeypatch, capsys):
    solve = optimize.linprog

    def without_simplex(*args, method, **options):
        time.sleep(0.03)
        failure = optimize.OptimizeResult(status=4, message="numerical trouble")
        return failure if method == "highs-ds" else solve(*args, method=method, **options)

    monkeypatch.setattr(optimize, "linprog", without_simplex)
    monkeypatch.setattr(presolve, "_QUIET_SECONDS", 0.01)
    assert pathways(3, 12, seed=1)[0].geometry().chart.dim == 3
    assert "presolve: " in capsys.readouterr().err


def test_too_many_dimensions_are_refused_before_anything_dense_is_formed():
    rows = sparse.eye_array(10_000, 20_000) - sparse.eye_array(10_000, 20_000, k=10_000)
    with pytest.raises(rf.DomainError, match=r"10,000 dimensions.*limit is 3,000"):
        rf.Polytope(A_eq=rows, b_eq=0, lower=0, upper=1)


def test_a_point_outside_by_a_rounding_is_mended_and_others_are_counted():
    polytope = rf.Polytope([[1, 0, 0]], [600], A_eq=[[1, 1, 1]], b_eq=[1000], lower=0)
    found = linear_structure(polytope)
    beyond = [[-1e-4, 500, 500.0001], [600.0001, 199.9999, 200], [-5, 505, 500], [700, 150, 150]]
    u = (beyond - found.chart.origin) @ found.chart.left_inverse.T
    x, missed = placing.place(found, found.chart, u, np.float64)
    assert missed.tolist() == [False, False, True, True]
    assert (
        x[0, 0] >= 0 and x[1, 0] <= 600 + 1e-12 and np.abs(x[:2].sum(axis=1) - 1000).max() < 1e-11
    )


def wedge(angle):
    return np.array([[1, -1, 0], [-1, 1 - angle, 0]])


@pytest.mark.parametrize(("density", "mean"), [(None, 2 / 3), (lambda x: jax.lax.log(x[0]), 3 / 4)])
def test_a_thin_wedge_is_sampled_along_its_length(key, density, mean):
    domain = rf.Polytope(wedge(1e-9), 0, lower=0, upper=[2, 1, 1])
    out = rf.sample(key, density, domain, num_draws=50)
    assert_estimates(chain_mean(out.draws), [mean, mean, 1 / 2], sharper_than=0.005)


@pytest.mark.parametrize(("angle", "dim"), [(1e-9, 3), (1e-10, 3), (0, 2), (-1e-9, 1)])
def test_a_wedge_keeps_its_dimension_in_any_frame(angle, dim):
    rng = np.random.default_rng(0)
    frame, shift = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=3)
    rows, limits = np.r_[wedge(angle), -np.eye(3), np.eye(3)] @ frame, np.repeat([0, 1], [5, 3])
    assert rf.Polytope(rows, limits + rows @ shift).geometry().chart.dim == dim
