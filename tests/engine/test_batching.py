"""The engine's batching gives what `vmap` gives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreflect.backends.xla.batching import across_chains
from tests.engine.functions import RNG, control, library, products, reductions, shapes

pytestmark = pytest.mark.versions


@pytest.mark.parametrize("function", [products, reductions, shapes, control, library])
@pytest.mark.parametrize("chains", [5, 32])
def test_values_match_vmap(function, chains):
    x = jnp.asarray(RNG.normal(size=(5, chains)), float)
    ours = jax.jit(lambda x: across_chains(function, x))(x)
    chex.assert_trees_all_close(ours, jax.jit(jax.vmap(function, -1, -1))(x), rtol=2e-3, atol=2e-3)


def test_gradients_match_vmap():
    def loss(batch, x):
        return sum(
            jnp.sum(jnp.tanh(1e-2 * leaf))
            for leaf in batch(lambda v: products(v) + control(v)[2:][1:])(x)
        )

    x = jnp.asarray(RNG.normal(size=(5, 16)), float)
    ours = jax.jit(jax.grad(lambda x: loss(lambda f: lambda x: across_chains(f, x), x)))(x)
    plain = jax.jit(jax.grad(lambda x: loss(lambda f: jax.vmap(f, -1, -1), x)))(x)
    np.testing.assert_allclose(ours, plain, rtol=1e-2, atol=1e-2)


def test_sines_and_cosines_are_right_to_rounding():
    x = np.float32(np.r_[np.linspace(-7, 7, 4001), np.geomspace(1e-30, 1e4, 4001)])
    waves = jax.jit(lambda x: across_chains(lambda v: (jnp.sin(v), jnp.cos(v)), x))
    for ours, exact in zip(waves(x), (np.sin, np.cos), strict=True):
        np.testing.assert_allclose(ours, exact(x.astype(float)), rtol=2.5e-7, atol=1e-9)
    wild = np.array(waves(np.float32([1e7, -3e38, np.inf, np.nan])))
    assert (np.abs(wild[:, :2]) <= 1).all() and np.isnan(wild[:, 2:]).all()
