"""Reflection matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from bench.walls import tandem
from jaxreflect.backends.calls import compute
from jaxreflect.kernels.sde.corners import pushes
from tests.helpers import assert_estimates, chain_mean

QUADRANT = rf.Box([0, 0], np.inf)


def test_two_queues_in_tandem_have_the_product_form(key):
    sde, quadrant, means = tandem(2)
    found = rf.time_average(key, sde, quadrant, means, lambda x: jnp.append(x, x.prod()), t1=150)
    assert_estimates(found.interior, [1, 0.5, 0.5], bias=0.005, sharper_than=0.006)


def test_ten_queues_keep_the_product_form(key):
    sde, orthant, means = tandem(10)
    starts = means * np.random.default_rng(0).exponential(size=(2048, 10))
    paths = rf.simulate(key, sde, orthant, starts, t1=1.5, save_at=np.linspace(0.5, 1.5, 20))
    scaled = paths.saved / means
    assert_estimates(chain_mean(scaled), 1, bias=0.01, sharper_than=0.021)
    assert_estimates(chain_mean(scaled[..., -1]), 1, bias=0.01, sharper_than=0.007)
    assert_estimates(chain_mean(scaled[..., -2:].prod(axis=2)), 1, bias=0.02, sharper_than=0.012)


def test_a_sheared_network_is_the_same_on_a_polytope(key):
    shear = np.array([[1, 0.7], [-0.2, 1.5]])
    sde = rf.ReflectedSDE(
        shear @ [-1, -1], shear @ np.linalg.cholesky([[2, -1], [-1, 2]]), shear @ [[1, 0], [-1, 1]]
    )
    wedge = rf.Polytope(-np.linalg.inv(shear), 0)
    found = rf.time_average(key, sde, wedge, shear @ [1, 0.5], lambda x: x, t1=150, step_size=0.004)
    assert_estimates(found.interior, shear @ [1, 0.5], bias=0.008, sharper_than=0.006)


def test_every_face_of_a_box_pushes_along_its_column(key):
    # A linear solution has no error from the step, so this sees any contact that is wrong.
    matrix, slope = np.array([[1, -0.9], [-0.95, 1]]), np.array([1.0, 2.0])
    rates = slope @ matrix / np.linalg.norm(matrix, axis=0)

    def flux(z):
        distances = jnp.abs(jnp.concatenate([z, z - 1]))
        return jnp.concatenate([rates, -rates])[distances.argmin()]

    sde, square = rf.ReflectedSDE(0, 1, matrix), rf.Box([0, 0], 1)
    u = rf.solve_parabolic(
        key, sde, square, [0.3, 0.2], 0.5, lambda x: slope @ x, flux=lambda t, z: flux(z)
    )
    assert_estimates(u, 0.7, bias=0.003, sharper_than=0.007)


def test_lemkes_method_solves_problems_whose_matrix_is_completely_s():
    rng = np.random.default_rng(0)
    # Positive entries off the diagonal make most of these fail to be P-matrices.
    matrices = np.eye(6) + (1 - np.eye(6)) * rng.uniform(-0.19, 3, (500, 6, 6))
    matrices[::2] = np.minimum(matrices[::2], np.eye(6))
    slacks = rng.integers(-2, 2, (500, 6)).astype(float)
    sizes = compute(jax.jit(jax.vmap(lambda m, q: pushes(m, q, 32))), matrices, slacks)
    after = slacks + np.einsum("nij,nj->ni", matrices, sizes)
    np.testing.assert_allclose(np.minimum(sizes, after), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("matrix", "domain"),
    [
        ([[1, -0.99], [-0.99, 1]], QUADRANT),
        ([[1, 3], [3, 1]], QUADRANT),
        ([[1, -3], [2, 1]], QUADRANT),
        ([[1, 3, 0], [0, 1, 3], [3, 0, 1]], rf.Box([0, 0, 0], np.inf)),
        ([[1, -2, 2], [2, 1, -2], [-2, 2, 1]], rf.Box([0, 0, 0], np.inf)),
        ([[-1, 1, 0], [-1, 0, 1]], rf.Polytope([[1, 1]], 1, lower=0)),
    ],
)
def test_no_step_is_lost_at_a_corner(key, matrix, domain):
    sde = rf.ReflectedSDE(-3, 1, matrix)
    paths = rf.simulate(key, sde, domain, np.zeros(domain.dim), step_size=0.01)
    assert paths.failed.sum() == 0 and domain.contains(paths.final).all()


@pytest.mark.parametrize(
    ("matrix", "domain", "message"),
    [
        ([[1, -2], [-2, 1]], QUADRANT, r"no process .* faces lower\[0\], lower\[1\] meet"),
        ([[1, -1], [-1, 1]], QUADRANT, "no process"),
        (np.eye(3) * 1.6 - 0.6, rf.Box([0, 0, 0], np.inf), r"columns \[0, 1, 2\]"),
        ([[1, 5, 5], [5, 1, -2], [5, -2, 1]], rf.Box([0, 0, 0], np.inf), r"columns \[1, 2\]"),
        ([[1, 3], [3, 1]], rf.Box([0, 0], 1), "no process .*upper"),
        ([[1, 0], [0, -1]], QUADRANT, r"column 1 of direction .* lower\[1\]"),
        (np.eye(3), QUADRANT, r"pass shape \(2, 2\)"),
        (np.eye(2), rf.Ball([0, 0], 1), "one rf.Box or rf.Polytope"),
        ([1, 1], QUADRANT, "a matrix with a column for each face"),
    ],
)
def test_a_matrix_with_no_process_is_refused(key, matrix, domain, message):
    with pytest.raises(ValueError, match=message):
        rf.simulate(key, rf.ReflectedSDE(0, 1, matrix), domain, np.zeros(domain.dim))
