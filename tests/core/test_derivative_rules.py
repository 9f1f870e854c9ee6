"""Functions that bring their own derivatives. The truth is calculus, or plain JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxreflect as rf
from jaxreflect.tracing.functions import capture

pytestmark = pytest.mark.versions

POINT = np.float32([0.3, 0.6])
gradient = jax.jit(lambda f, x: jax.grad(f)(x))


def total(x):
    return jnp.sum(x)


def with_jvp(value, slope):
    f = jax.custom_jvp(value)
    f.defjvp(lambda x, t: (f(x[0]), slope(x[0]) @ t[0]))
    return f


def with_vjp(value, slope, **options):
    f = jax.custom_vjp(value)
    f.defvjp(lambda x: (f(x), x), lambda x, end: (end * slope(x),), **options)
    return f


def rematerialised(value, slope):
    return with_vjp(value, slope, optimize_remat=True)


def forward_loop(f, x):
    start = (0, jnp.zeros(()))
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + f(x) / 2), start)[1]


PLACES = {
    "alone": lambda f, x: f(x),
    "jit": lambda f, x: jax.jit(lambda x: f(x))(x),
    "scan": lambda f, x: lax.scan(lambda c, w: (c + w * f(x), c), 0.0, np.ones(2) / 2)[0],
    "cond": lambda f, x: lax.cond(x[0] > 0, lambda x: f(x), jnp.sum, x),
    "checkpoint": lambda f, x: jax.checkpoint(lambda x: f(x))(x),
    "vmap": lambda f, x: jax.vmap(f)(jnp.stack([x, x])).mean(),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("custom", [with_jvp, with_vjp, rematerialised])
def test_a_rule_reads_its_arrays_when_captured(custom, place, compilations):
    slope = np.array([1.0, 2.0])
    f = custom(total, lambda x: slope * x)

    def captured():
        return capture(lambda x: PLACES[place](f, x), "f", 2)

    first = captured()
    slope *= 2
    second = captured()
    slope = np.array([5.0, 7.0])
    third = captured()
    for function, truth in ((first, [1, 2]), (second, [2, 4]), (third, [5, 7])):
        np.testing.assert_allclose(gradient(function, POINT), truth * POINT, rtol=1e-6)
        assert function is first or compilations == []
        compilations.clear()


def test_a_rule_within_a_while_loop_is_read_too():
    scale = 2.0
    f = with_jvp(total, lambda x: scale * x)
    slope = jax.jit(lambda f: jax.jacfwd(f)(POINT))
    first = capture(lambda x: forward_loop(f, x), "f", 2)
    scale = 3.0
    np.testing.assert_allclose(slope(capture(lambda x: forward_loop(f, x), "f", 2)), 3 * POINT)
    np.testing.assert_allclose(slope(first), 2 * POINT)


def test_rules_that_differ_only_in_a_later_derivative_differ():
    def chain(last):
        second = with_jvp(lambda x: x[1], lambda x: jnp.full(2, last))
        first = with_jvp(lambda x: x[0], lambda x: jnp.stack([second(x), 0.0]))
        return capture(with_jvp(total, lambda x: jnp.stack([first(x), 0.0])), "f", 2)

    third = jax.jit(lambda f: jax.jacfwd(jax.hessian(f))(POINT)[0, 0, 0])
    assert [third(chain(last)) for last in (2.0, 3.0)] == [2, 3]


def test_a_rule_too_deep_to_follow_is_never_stale():
    def tower(height):
        if height == 0:
            return with_jvp(total, lambda x: top * jnp.ones(1))
        return with_jvp(lambda x: height * x[0], lambda x: tower(height - 1)(x)[None])

    @jax.jit
    def fifth(f):
        derivative = lambda s: f(s[None])
        for _ in range(5):
            derivative = jax.grad(derivative)
        return derivative(0.0)

    for top in (2.0, 3.0):
        assert fifth(capture(tower(4), "f", 1)) == top


def test_a_rule_too_deep_to_follow_is_known_again_within_a_jit():
    def endless(n):
        return with_jvp(lambda x: n * x[0], lambda x: endless(n + 1)(x)[None])

    f = jax.jit(lambda x: endless(1)(x))
    assert capture(lambda x: f(x), "f", 1).graph == capture(lambda x: f(x), "f", 1).graph


def test_a_rule_that_calls_itself_stays_as_it_was_in_every_order():
    rate = np.float32([2.0])
    f = jax.custom_jvp(lambda x: jnp.exp(rate @ x))
    f.defjvp(lambda x, t: (y := f(x[0]), y * (rate @ t[0])))
    captured = capture(f, "f", 1)
    rate *= 10
    derivative = lambda s: captured(s[None])
    for _ in range(6):
        derivative = jax.grad(derivative)
    assert jax.jit(derivative)(0.0) == pytest.approx(2**6)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jax.nn.relu(x - 0.5).sum() + jax.nn.softplus(x).sum(),
        lambda x: special.xlogy(np.arange(2.0), x).sum() + special.xlog1py(2.0, x[0]),
        lambda x: special.logit(x).sum() + special.log_ndtr(x).sum(),
        lambda x: jnp.linalg.slogdet(jnp.eye(2) + jnp.outer(x, x))[1],
        lambda x: jnp.frexp(x)[0].sum() * jnp.frexp(x)[1].sum(dtype=float),
        lambda x: with_vjp(lambda x: x @ x, lambda x: 3 * x)(x),
    ],
)
def test_a_fresh_lambda_compiles_nothing_whatever_it_calls(fn, compilations):
    found = gradient(capture(lambda x: fn(x), "f", 2), POINT)
    np.testing.assert_allclose(found, jax.jit(jax.grad(fn))(POINT), rtol=1e-5)
    compilations.clear()
    gradient(capture(lambda x: fn(x), "f", 2), POINT)
    assert compilations == []


@pytest.mark.parametrize("custom", [with_jvp, with_vjp])
def test_weights_that_a_custom_function_closes_over_can_be_differentiated(custom):
    def value_and_slope(w):
        f = capture(custom(lambda x: w @ x**2, lambda x: 2 * w * x), "f", 2)
        value, slope = jax.value_and_grad(f)(POINT)
        return f(POINT) + value + slope.sum()

    found = jax.jit(jax.grad(value_and_slope))(np.float32([1, 2]))
    np.testing.assert_allclose(found, 2 * POINT**2 + 2 * POINT, rtol=1e-6)


def test_a_mapped_custom_vjp_that_closes_over_an_array_compiles_once(compilations):
    def weighted(w):
        return with_vjp(lambda x: w @ x**2, lambda x: 2 * w * x)

    for w in np.float32([[1, 2], [3, 4]]):
        f = weighted(w)
        compilations.clear()
        found = gradient(capture(functools.partial(PLACES["vmap"], f), "f", 2), POINT)
        np.testing.assert_allclose(found, 2 * w * POINT, rtol=1e-6)
    assert compilations == []


def test_a_function_with_no_derivative_can_be_captured():
    def on_host(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    def refuse(x):
        raise NotImplementedError("no slope")

    for fn in (on_host, with_jvp(on_host, refuse)):
        assert capture(fn, "f", 2)(POINT) == pytest.approx(0.9)
    with pytest.raises(NotImplementedError, match="no slope"):
        gradient(capture(with_jvp(on_host, refuse), "f", 2), POINT)
    np.testing.assert_allclose(
        gradient(capture(with_vjp(on_host, jnp.sin), "f", 2), POINT), np.sin(POINT), rtol=1e-6
    )


def test_a_diffusion_follows_a_rule_whose_array_was_rebound(key, compilations):
    centre = np.zeros(2)
    density = with_jvp(lambda x: -jnp.sum((x - centre) ** 2), lambda x: -2 * (x - centre))

    def end():
        sde, box = rf.langevin(density, 1.0), rf.Box([-9, -9], 9)
        return rf.simulate(key, sde, box, [0, 0], t1=1, step_size=0.1, num_paths=8).final

    before = end()
    centre = np.array([1.0, -2.0])
    compilations.clear()
    after = end()
    assert compilations == []
    # With the same noise, each Euler step closes a tenth of the gap.
    np.testing.assert_allclose(after - before, np.tile(centre * (1 - 0.9**10), (8, 1)), atol=1e-5)
