"""What a function closes over: NumPy arrays, either precision, and typed keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxreflect as rf
from jaxreflect.tracing.functions import capture

pytestmark = pytest.mark.versions

READERS = {
    "directly": lambda r: lambda x: x @ x - jnp.sum(r),
    "in a jit": lambda r: jax.jit(lambda x: x @ x - jnp.sum(r)),
    "in a loop": lambda r: lambda x: lax.fori_loop(0, 1, lambda _, s: s - jnp.sum(r), x @ x),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "array", [np.ones((), np.float32), np.ones(1, np.float32), np.full(2048, 2.0**-11)]
)
def test_a_domain_does_not_change_with_the_array_that_it_read(array, reader):
    r = array.copy()
    disc = rf.LevelSet(READERS[reader](r), 2)
    r *= 4
    assert disc.contains([[0.9, 0], [1.1, 0]]).tolist() == [True, False]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [2, 2048])
def test_an_array_that_is_changed_in_place_is_seen_by_the_next_capture_alone(dtype, size):
    data = np.ones(size, dtype)

    def mean(x):
        return jnp.mean(jax.scipy.special.xlogy(data, x))

    first = capture(mean, "f", 1)
    data *= 3
    second = capture(mean, "f", 1)
    assert [f(np.full(1, np.e)) for f in (first, second)] == pytest.approx([1, 3], rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "wide", "arrays"), [(rf.LevelSet, False, np.array), (rf.SDF, True, jnp.array)]
)
def test_a_domain_built_in_one_precision_works_in_the_other(kind, wide, arrays):
    with jax.enable_x64(wide):
        centre = arrays([0.1, 0.2])
        disc = kind(lambda x: jnp.linalg.norm(x - centre) - 0.7, 2)
    truth = np.asarray(centre, float) + 0.7 * np.array([0.6, 0.8])
    with jax.enable_x64(not wide):
        found = disc.project(np.asarray(centre, float) + np.array([0.6, 0.8]))
    assert found.dtype == (np.float32 if wide else np.float64)
    np.testing.assert_allclose(found, truth, rtol=1e-6 if wide else 1e-13)


def test_an_array_that_jax_holds_in_the_other_precision_does_no_harm():
    centre = np.array([0.1, 0.2])
    square = jax.jit(lambda x: jnp.sum((x - centre) ** 2))
    narrow = capture(square, "f", 2, lasting=True)
    with jax.enable_x64(True):
        assert narrow(np.zeros(2)) == pytest.approx(0.05, rel=1e-6)
        assert float(capture(square, "f", 2)(np.zeros(2))) == pytest.approx(0.05, rel=1e-14)


def test_both_precisions_read_the_same_leaves():
    a, b = np.array([0.1, 0.1]), np.array([0.1, 0.1])
    f = capture(lambda x: a @ x + b @ x**2, "f", 2, lasting=True)
    assert len(f.constants) == 2
    changed = jax.tree.unflatten(jax.tree.structure(f), [np.array([1.0, 2]), np.array([3.0, 4])])
    for wide in (False, True):
        with jax.enable_x64(wide):
            assert changed(np.array([2.0, 1])) == 20


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_function_that_insists_on_one_precision_runs_in_the_other(dtype):
    def square(x):
        assert x.dtype == dtype
        return jnp.sum(jnp.sin(x) ** 2)

    with jax.enable_x64(dtype == np.float64):
        f = capture(square, "f", 2, lasting=True)
    with jax.enable_x64(dtype != np.float64):
        value, slope = jax.jit(jax.value_and_grad(f))(np.array([1.0, 0.0]))
    assert value.dtype == slope.dtype != dtype
    np.testing.assert_allclose([value, *slope], [np.sin(1) ** 2, np.sin(2), 0], rtol=1e-6)


def test_functions_may_close_over_typed_keys(key, compilations):
    def end(own):
        disc = rf.Ball([0, 0], 9)
        sde = rf.ReflectedSDE(lambda t, x: jax.random.uniform(own, (2,)), 1e-9)
        return rf.simulate(key, sde, disc, [0, 0], t1=1, step_size=0.25, num_paths=2).final[0]

    keys = [jax.random.key(seed) for seed in (1, 2)]
    truths = [jax.random.uniform(own, (2,)) for own in keys]
    np.testing.assert_allclose(end(keys[0]), truths[0], atol=1e-6)
    compilations.clear()
    np.testing.assert_allclose(end(keys[1]), truths[1], atol=1e-6)
    assert compilations == []


def test_a_domain_may_close_over_a_key_of_any_kind():
    own = jax.random.key(1, impl="rbg")
    line = rf.LevelSet(lambda x: x[0] - jax.random.uniform(own), 1)
    end = float(jax.random.uniform(own))
    assert line.contains([[end - 1e-3], [end + 1e-3]]).tolist() == [True, False]
