"""The sampler's program for an accelerator, which is lowered here and not run."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreflect as rf
from tests.engine.test_accelerator import accelerator, for_cuda, largest_array  # noqa: F401


def test_the_default_chains_fill_it_in_tiles_that_fit(key, accelerator):  # noqa: F811
    def fit(key, X):
        out = rf.sample(key, lambda b: -jnp.sum(jnp.cosh(X @ b)), rf.Box(np.zeros(20), 1))
        assert out.draws.shape == (2**14, 1000, 20)
        return out.draws

    data = jax.ShapeDtypeStruct((10**5, 20), np.float32)
    assert largest_array(for_cuda(fit, key, data)) < 16e9 / 4
