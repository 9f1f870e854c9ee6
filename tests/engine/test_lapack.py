"""Factorisations of many chains' matrices neither hang nor change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreflect.backends.xla.lapack import without_deadlock
from tests.helpers import output_of, python

pytestmark = pytest.mark.versions


def test_matrices_taken_in_turn_give_the_same_values_and_gradients():
    roots = np.random.default_rng(0).normal(size=(3, 5, 12, 12)).astype(np.float32)

    def total(root):
        square = root @ root.T + 12 * np.eye(12)
        solved = jax.lax.cond(root[0, 0] > 0, jnp.linalg.solve, jnp.matmul, square, root[0])
        factors = jnp.linalg.cholesky(square), jnp.linalg.eigvalsh(square), jnp.linalg.qr(square)[1]
        return solved.sum() + sum(jnp.abs(x).sum() for x in factors)

    batched = jax.vmap(jax.vmap(total))
    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda x, f=f: f(x).sum()))
        for f in (without_deadlock(batched), batched)
    )
    for a, b in zip(ours(roots), theirs(roots), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)
    calls = [line for line in ours.lower(roots).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not any("3x5x12x12" in line or "15x12x12" in line for line in calls)


def test_a_gaussian_process_of_a_hundred_points_does_not_hang():
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxreflect as rf
x = np.linspace(0, 10, 100)
def logp(p):
    kernel = jnp.exp(-0.5 * (x[:, None] - x) ** 2 / p[0] ** 2) + p[1] * jnp.eye(100)
    return jax.scipy.stats.multivariate_normal.logpdf(np.sin(x), 0 * x, kernel)
box = rf.Box([0.5, 0.1], [2, 1])
options = {"t1": 0.004, "step_size": 1e-4, "num_paths": 32}
paths = rf.simulate(jax.random.key(0), rf.langevin(logp), box, [1, 0.5], **options)
print(paths.final[:, 1].mean())
"""
    # The data have no noise, so the likelihood drives its variance down.
    assert float(output_of(python(code), timeout=120)) < 0.4
