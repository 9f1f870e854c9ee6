"""An index out of range is an error, unless the user or JAX has provided for it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxreflect as rf
from jaxreflect.indices import check_indices, takes_indices
from jaxreflect.tracing.functions import capture

pytestmark = pytest.mark.versions

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3))


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvp(lambda primals, tangents: (2 * primals[0], 2 * tangents[0]))


def in_a_while_loop(x, g):
    step = lambda loop: (loop[0] + 1, loop[1] + x[jnp.asarray(g)[loop[0]]])
    return lax.while_loop(lambda loop: loop[0] < 3, step, (0, 0.0))[1]


def beside_a_guarded_scatter(x, g):
    return x.at[g + 5].add(1, mode="drop") + x.at[g].add(1)


# Each is right for the codes 0, 1, 2, and wrong for 1, 2, 3.
MISTAKES = {
    "gather": lambda x, g: x[g],
    "second axis": lambda x, g: jnp.outer(x[:2], x)[:, g],
    "get": lambda x, g: x.at[g].get(),
    "take": lambda x, g: jnp.take(x, g),
    "take method": lambda x, g: x.take(g),
    "take_along_axis": lambda x, g: jnp.take_along_axis(x, g, 0),
    "codes of codes": lambda x, g: x[jnp.array([2, 1, 0])[g]],
    "slice": lambda x, g: lax.dynamic_slice(x, (g[1],), (2,)),
    "update": lambda x, g: lax.dynamic_update_slice(x, x[:2] + 1, (g[1],)),
    "add": lambda x, g: jnp.zeros(3).at[g].add(x),
    "set rows": lambda x, g: jnp.zeros((3, 2)).at[g].set(jnp.outer(x, x[:2])),
    "beside a mode": beside_a_guarded_scatter,
    "scan": lambda x, g: lax.scan(lambda total, i: (total + x[i], None), 0.0, g)[0],
    "while": in_a_while_loop,
    "mapped while": lambda x, g: jax.vmap(
        lambda n: lax.fori_loop(0, n + 1, lambda i, total: total + x[i], 0.0)
    )(g),
    "branch": lambda x, g: lax.cond(x[0] > 0.5, lambda: x[g], lambda: x),
    "jit of vmap": lambda x, g: jax.jit(jax.vmap(lambda i: x[i]))(g),
    "checkpoint": lambda x, g: jax.checkpoint(lambda x: x[g])(x),
    "custom rule": lambda x, g: doubled(x).at[g].mul(3),
    "by the point": lambda x, g: x[(2 * x[0]).astype(int) + g[1]],
}

HARMLESS = {
    "clip": lambda x, g: x.at[g].get(mode="clip"),
    "fill": lambda x, g: x.at[g].get(mode="fill", fill_value=0),
    "drop": lambda x, g: x.at[g].add(1, mode="drop"),
    "unpacked": lambda x, g: x.at[g].add(1, **{"mode": "drop"}),
    "take": lambda x, g: jnp.take(x, g, fill_value=0),
    "partial": lambda x, g: functools.partial(jnp.take, mode="clip")(x, g),
    "along": lambda x, g: jnp.take_along_axis(x, g, 0, mode="fill", fill_value=0),
    "custom rule": lambda x, g: doubled(x).at[g].mul(3, mode="drop"),
    "negative": lambda x, g: x[-g],
    "masked": lambda x, g: jnp.where(g < 3, x[g], 0),
    "masked scatter": lambda x, g: x.at[g].add(jnp.where(g < 3, x, 0)),
    "branch not taken": lambda x, g: lax.cond(x[0] > 2, lambda: x[g], lambda: x),
}


def library(x):
    g = np.array([1, 2, 3])
    return (
        jax.ops.segment_sum(x, g, 3),
        jnp.bincount(g, x, length=3),
        jnp.interp(5 * x, jnp.arange(3.0), x),
        jnp.histogram(3 * x, jnp.linspace(0, 1, 3))[0],
        jnp.nonzero(x > 0.5, size=2),
        jnp.repeat(x, g, total_repeat_length=4),
        jnp.unique(x, size=5),
        jnp.median(x),
        jnp.roll(x, g[2]),
        jax.scipy.ndimage.map_coordinates(x, [9 * x], 1),
    )


def check(function, codes):
    check_indices(capture(lambda x: function(x, np.array(codes)), "f", 3), "f", POINTS)


@pytest.mark.parametrize("name", MISTAKES)
def test_an_index_out_of_range_is_refused(name):
    check(MISTAKES[name], [0, 1, 2])
    what = "2 entries from index 2" if name in ("slice", "update") else "index 3"
    with pytest.raises(IndexError, match=rf"{what} on an axis of length 3 \(.*test_indices.py:\d"):
        check(MISTAKES[name], [1, 2, 3])


def test_a_negative_index_is_shown_as_it_was_written():
    with pytest.raises(IndexError, match="reads index -5 "):
        check(MISTAKES["gather"], [0, -5, 1])


@pytest.mark.parametrize("name", HARMLESS)
def test_an_index_that_is_provided_for_passes(name):
    assert check(HARMLESS[name], [1, 2, 3]) is None


def test_library_functions_and_fixed_indices_need_no_check():
    assert not takes_indices(capture(library, "f", 3))
    assert not takes_indices(capture(lambda x: x[0] * x[-1] + x[1:].sum(), "f", 3))


def test_a_function_of_time_is_checked_at_the_times():
    f = capture(lambda t, x: x[t.astype(int)], "f", 3, timed=True)
    check_indices(f, "f", np.linspace(0, 2.9, 20), POINTS)
    with pytest.raises(IndexError, match="index 3"):
        check_indices(f, "f", np.linspace(0, 3.1, 20), POINTS)


def test_paths_and_solvers_report_an_index_out_of_range(key):
    rates, line = jnp.array([1.0, 2.0, 3.0]), rf.Box([0], [1])
    codes, brownian = np.array([1, 2, 3]), rf.ReflectedSDE(0, 1)

    def pull(t, x):
        return -(rates * x[0])[codes].sum()

    with pytest.raises(IndexError, match="drift reads index 3"):
        rf.simulate(key, rf.ReflectedSDE(pull, 1), line, [0.5])
    with pytest.raises(IndexError, match="source reads index 3"):
        rf.solve_parabolic(key, brownian, line, [0.5], t1=1, terminal=0, source=pull)
    # On the far wall a table's index is one too high, which does no harm.
    table = rf.ReflectedSDE(lambda t, x: rates[(3 * x).astype(int)], 1)
    assert rf.simulate(key, table, line, [1.0], t1=0.01).final.max() <= 1
