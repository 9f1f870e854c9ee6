"""The engine's batching gives what `vmap` gives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxreflect.core.numerics import if_needed, sparsely
from jaxreflect.engine.batching import across_chains

RNG = np.random.default_rng(0)
SMALL, TALL, CUBE = RNG.normal(size=(5, 5)), RNG.normal(size=(77, 5)), RNG.normal(size=(2, 5, 3))


def products(x):
    outer = jnp.outer(x, jnp.sin(x))
    tall = TALL @ x
    return (
        x @ SMALL @ x,
        SMALL @ outer,
        outer @ SMALL,
        outer @ outer @ x,
        tall @ TALL,
        tall @ tall,
        jnp.einsum("aib,i->ba", CUBE, x),
        jnp.einsum("ai,aib->ab", outer[:2], CUBE),
        jnp.outer(tall, x).T @ TALL,
        jnp.outer(x, tall) @ jnp.outer(tall, x),
    )


def reductions(x):
    tall, outer = TALL @ x, jnp.outer(x, x)
    return (
        tall.sum(),
        tall.max(),
        x.prod(),
        (tall > 0).sum(),
        (x > 0).any(),
        (tall > -9).all(),
        outer.sum(0),
        outer.min(),
        x.cumsum(),
        lax.cumsum(x, reverse=True),
        tall.cumsum(),
        x.argmax(),
        jnp.sort(x),
        jax.nn.logsumexp(tall),
        x[:0].sum(),
        jnp.linalg.norm(x),
    )


def shapes(x):
    a, b, *_ = x
    return (
        jnp.array([[a, 1], [b, a]]).T,
        jnp.concatenate([x, jnp.ones(2)])[::-2],
        jnp.roll(x, 2),
        jnp.pad(x, 1, constant_values=a),
        x.at[1].set(b),
        x[x.argmin()],
        jnp.tile(x, 2).reshape(2, 5),
        jnp.clip(x, -1, a),
        jnp.where(a > 0, x, 2),
        jnp.ones(3),
        x**2 + 2**x + x ** b.astype(int),
    )


def control(x):
    count, grown = lax.while_loop(
        lambda s: s[1] < 50, lambda s: (s[0] + 1, s[1] * 2 + 0.1), (0, x[0] ** 2)
    )
    total, trail = lax.scan(
        lambda c, v: ((c[0] + 1, c[1] * v), c[0] * v), (0.0, 1.0), x, reverse=True
    )
    return (
        count,
        grown,
        total,
        trail,
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lax.fori_loop(0, 3, lambda i, y: lax.cond(i > 0, jnp.tanh, lambda v: 0 * x, y), x),
        if_needed(x[0] > 1, lambda v: -v, x),
        if_needed(x[0] > 99, lambda v: -v, x),
        jax.checkpoint(lambda v: jax.nn.relu(v) * x)(x),
    )


def library(x):
    density = lambda y: (
        jax.scipy.stats.t.logpdf(y, 3).sum() + jnp.linalg.slogdet(SMALL + jnp.diag(y))[1]
    )
    noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), x.argmax()), (2,))
    return jax.value_and_grad(density)(x), noise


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


@pytest.mark.parametrize("chains", [512, 2048])
def test_gathering_the_flagged_chains_changes_nothing(chains):
    def step(x, threshold):
        def update(value):
            y = lax.fori_loop(0, 60, lambda _, y: jnp.tanh(SMALL @ y / 4 + x), value[0])
            return y, value[1] + 1, y[0] > 0

        return sparsely(x[0] > threshold, update, (2 * x, 1, False))

    ours = jax.jit(lambda x, t: across_chains(lambda v: step(v, t), x, gathers=True))
    plain = jax.jit(jax.vmap(step, (-1, None), -1))
    x = jnp.asarray(RNG.normal(size=(5, chains)), float)
    assert "popcnt" in ours.lower(x, 0.0).as_text()
    for threshold in (9.0, 2.0, 0.0, -9.0):  # from no chain to all of them
        chex.assert_trees_all_close(ours(x, threshold), plain(x, threshold), atol=1e-5)
