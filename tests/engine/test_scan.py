"""`rf.scan` gives what a plain `vmap` of `lax.scan` gives, with the keys that the manual names."""

import logging
import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxreflect as rf
from jaxreflect.engine.monitor import Monitor
from tests.engine.back_ends import by_numpy, by_xla, natively

pytestmark = pytest.mark.versions


def plain_scan(key, step, states, num_steps, record):
    def chain(i, state):
        def advance(state, n):
            state, info = step(random.fold_in(random.fold_in(key, i), n), state)
            return state, record(state, info)

        return lax.scan(advance, state, jnp.arange(num_steps))

    return jax.jit(jax.vmap(chain))(jnp.arange(len(jax.tree.leaves(states)[0])), states)


def metropolis(key, state):
    move, test = random.split(key)
    trial = state["x"] + random.normal(move, (3,))
    accepted = jnp.log(random.uniform(test)) < 0.5 * (state["x"] @ state["x"] - trial @ trial)
    return {
        "x": jnp.where(accepted, trial, state["x"]),
        "moves": state["moves"] + accepted,
    }, accepted


def record(state, accepted):
    return {"first": state["x"][0], "accepted": accepted}


STATES = {"x": np.zeros((70, 3), np.float32), "moves": np.zeros(70, np.int32)}


def test_every_way_of_calling_it_gives_the_plain_loop(key, monkeypatch, caplog):
    final, records = plain_scan(key, metropolis, STATES, 40, record)

    def run(key, thin):
        return rf.scan(key, metropolis, STATES, 40, record, thin)

    def check(result, thin):
        thinned = jax.tree.map(lambda x: x[:, thin - 1 :: thin], records)
        chex.assert_trees_all_close(result, (final, thinned), atol=1e-5)
        chex.assert_trees_all_equal_dtypes(result, (final, thinned))

    with caplog.at_level(logging.INFO, "jaxreflect"):
        for thin in (1, 7, 50):
            check(run(key, thin), thin)
    assert "XLA takes over" not in caplog.text
    check(run(random.key_data(key), 1), 1)
    check(jax.jit(run, static_argnums=1)(key, 7), 7)
    monkeypatch.setenv("JAXREFLECT_NATIVE", "0")
    check(run(key, 7), 7)


def test_no_record_and_no_step(key):
    final, records = rf.scan(key, metropolis, STATES, 0)
    assert records is None
    chex.assert_trees_all_equal(final, STATES)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_states_may_hold_keys(generator):
    def step(key, own):
        return random.fold_in(own, 3), random.key_data(key)

    key = random.key(1, impl=generator)
    arguments = (key, step, random.split(key, 5), 3, lambda own, words: (own, words))
    chex.assert_trees_all_equal(rf.scan(*arguments), plain_scan(*arguments))


def test_new_data_are_seen_and_compile_nothing(key, compilations):
    def shifted(data):
        return rf.scan(key, lambda key, x: (x + jnp.sum(data), None), np.zeros(4, "f4"), 2)[0]

    data = np.ones(9, np.float32)
    np.testing.assert_array_equal(shifted(data), 18)
    compilations.clear()
    data[0] = 2
    np.testing.assert_array_equal(shifted(data), 20)
    assert compilations == []


def test_gradients_pass_through_what_the_step_closes_over(key):
    def mean(rate):
        step = lambda key, x: (rate * x + random.normal(key), None)
        return rf.scan(key, step, jnp.ones(4096), 5)[0].mean()

    # The mean is rate⁵, and the noise in one chain's derivative has an sd of 1.6.
    assert jax.grad(mean)(0.5) == pytest.approx(5 * 0.5**4, abs=4 * 1.7 / 64)


def test_memory_does_not_grow_with_the_steps(key):
    def peak(num_steps):
        tracemalloc.start()
        rf.scan(key, lambda key, x: (x + 1, None), np.zeros(8, np.int32), num_steps)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(10**7) < 10**6


def test_ctrl_c_gives_the_work_so_far(key, monkeypatch):
    def interrupt(self, steps, seconds):
        raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "advance", interrupt)
    with pytest.raises(rf.Interrupted) as stop:
        rf.scan(key, lambda key, x: (x + 2, None), np.zeros(8, np.int32), 1000, lambda x, _: x)
    final, records = stop.value.result
    assert 0 < records.shape[1] < 1000
    np.testing.assert_array_equal(records[0], 2 * np.arange(1, records.shape[1] + 1))
    np.testing.assert_array_equal(final, records[:, -1])


@pytest.mark.parametrize(
    ("step", "states", "message"),
    [
        (lambda key, x: x, np.zeros(3), r"must return a pair \(state, info\)"),
        (lambda key, x: (x + 0.5, None), np.zeros(3, int), "from int32 of shape .* into float32"),
        (lambda key, x: ([x], None), np.zeros(3), "must keep the state's structure"),
        (metropolis, {"x": np.zeros((3, 3)), "moves": 0}, r"states\['moves'\] is 0"),
        (metropolis, {"x": np.zeros((3, 3)), "moves": np.zeros(4)}, r"\['x'\] has 3"),
        (None, np.zeros(3), "step is None"),
    ],
)
def test_mistakes_are_named(key, step, states, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rf.scan(key, step, states, 3)


@pytest.mark.parametrize("is_wide", [False, True])
def test_native_random_numbers_are_those_of_jax(is_wide):
    def draws(x):
        seed = (1e4 * x[0]).astype(int) << (20 * is_wide)
        keys = random.split(random.fold_in(random.key(seed), 5), (2, 3))
        many = jax.vmap(lambda key: random.bits(key, (2, 5), np.uint8))(keys[1])
        raw = random.uniform(random.key_data(keys[0, 0]), (37,))
        whole = random.randint(keys[0, x.argmax()], (3,), 0, 7), random.permutation(keys[0, 1], 6)
        return random.key_data(keys), many, raw, whole, random.normal(keys[1, 2], (9, 8))

    with jax.enable_x64(is_wide):
        points = np.random.default_rng(0).normal(size=(9, 3)).astype(jnp.result_type(float))
        expected = by_xla(draws, [], [points])
        for results in (
            *(natively(draws, [], [points], n) for n in (1, 8)),
            by_numpy(draws, points),
        ):
            for ours, theirs in zip(results, expected, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=2e-5 if ours.dtype.kind == "f" else 0)
