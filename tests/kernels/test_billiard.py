import jax
import numpy as np

from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.kernels.mcmc import billiard, hamiltonian


def test_a_flight_through_the_gram_matrix_matches_a_folded_line_in_a_turned_cube():
    rng, d = np.random.default_rng(0), 12
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    move = hamiltonian.as_move(1.0, 1, np.ones(d), None, 1000)
    table = billiard.tabulate(Facets.of(np.r_[turn, -turn], np.ones(2 * d)), move.scale)
    x, v = rng.uniform(-1, 1, d), rng.normal(size=d)
    end, _, bounces = jax.jit(billiard.fly)(table, move, x @ turn, v @ turn, np.float32(40))
    free = x + 40 * v
    assert table.gram is not None and bounces == np.abs(np.round(free / 2)).sum() > 100
    np.testing.assert_allclose(turn @ end, 1 - np.abs((free + 1) % 4 - 2), atol=1e-3)
