"""The native back end gives what XLA gives, and steps aside when it cannot."""

import copy
import logging
import platform
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy import special

import jaxreflect as rf
from bench.problems import annulus, gaussian
from jaxreflect.backends import calls
from jaxreflect.backends.native import machine
from jaxreflect.backends.xla.batching import across_chains
from jaxreflect.engine import native
from tests.engine import functions
from tests.engine.back_ends import by_numpy, by_xla, natively
from tests.helpers import UNIT_DISC, output_of, python

pytestmark = pytest.mark.versions

POINTS = np.random.default_rng(1).normal(size=(70, 5)).astype(np.float32)


def assert_agree(ours, theirs, tolerance):
    for i, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        np.testing.assert_allclose(
            a, b, tolerance, tolerance, equal_nan=True, err_msg=f"result {i}"
        )


@pytest.mark.parametrize(
    "name", ["products", "reductions", "shapes", "control", "indexing", "matrices", "carrying"]
)
def test_each_kind_of_primitive_agrees_with_xla(name):
    expected = by_xla(getattr(functions, name), [], [POINTS])
    for width in (1, 64):
        assert_agree(natively(getattr(functions, name), [], [POINTS], width), expected, 5e-4)
    assert_agree(by_numpy(getattr(functions, name), POINTS[:9]), [x[:9] for x in expected], 5e-4)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")
@pytest.mark.parametrize(("cpu", "features"), [("x86-64", ""), ("haswell", "+avx2,+fma")])
def test_older_processors_get_code_of_their_own(cpu, features):
    if features and machine.available().vector_bytes < 32:
        pytest.skip("this processor is older still")

    def function(x):
        return functions.indexing(x), jnp.floor(x), lax.erf_inv(jnp.tanh(x)), jnp.log(x)

    older = natively(function, [], [POINTS], 16, machine.Machine(cpu, features))
    assert_agree(older, natively(function, [], [POINTS], 16), 5e-4)


def digamma(x):
    """SciPy's own loses digits just above a negative integer."""
    part = np.where(x == np.round(x), np.nan, x - np.round(x))
    reflected = scipy.special.digamma(1 - x) - np.pi / np.tan(np.pi * part)
    return np.where(x < 0, reflected, scipy.special.digamma(x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_are_right_to_rounding(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    signs, edges = rng.choice([-1, 1], 2000), [1, -1, 2, np.inf, np.nan]
    x = np.r_[3 * rng.normal(size=4000), signs * 10 ** rng.uniform(-30, 30, 2000), edges]
    x = np.r_[x, 1 - 10 ** rng.uniform(-16, 0, 500), rng.uniform(-750, 750, 2000)].astype(dtype)
    # Each with its truth, the roundings allowed, and the size below which errors are absolute.
    tiny = 2 * info.tiny / info.eps
    cases = {
        name: (getattr(np, name), 2, tiny) for name in ("exp", "expm1", "log", "log1p", "tanh")
    }
    cases |= {"sin": (np.sin, 2, 1), "cos": (np.cos, 2, 1), "erf": (scipy.special.erf, 3, tiny)}
    cases |= {"logistic": (scipy.special.expit, 2, tiny), "erfc": (scipy.special.erfc, 3, 1)}
    cases |= {"erf_inv": (scipy.special.erfinv, 64, tiny), "lgamma": (scipy.special.gammaln, 32, 1)}
    cases |= {"digamma": (digamma, 32, 1)}
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        results = natively(lambda x: [getattr(lax, name)(x) for name in cases], [], [x], 16)
        for ours, (name, (truth, roundings, least)) in zip(results, cases.items(), strict=True):
            error, exact = roundings * info.eps, truth(x.astype(float)).astype(dtype)
            np.testing.assert_allclose(ours, exact, error, error * least, err_msg=name)


def test_a_cosine_reaches_one_and_never_passes_it():
    x = np.float32(np.r_[0, np.geomspace(1e-8, 1e-2, 63)])
    traced = jax.jit(lambda x: across_chains(jnp.cos, x))
    for cosines in (natively(jnp.cos, [], [x], 8)[0], traced(x)):
        assert cosines[0] == cosines.max() == 1


def test_no_integer_stops_the_process_or_reaches_other_memory():
    ends = np.int32([0, -1, 1, 31, 32, 2**31 - 1, -(2**31)])
    a, b = (x.ravel() for x in np.meshgrid(ends, ends))

    def function(table, a, b):
        row = table.at[a].get(mode="promise_in_bounds", wrap_negative_indices=False)
        floats = (a * jnp.float32(3) / b).astype(np.int32)
        return lax.div(a, b), lax.rem(a, b), a << b, a >> b, floats, row, table.at[a].add(1)

    table = np.arange(40, dtype=np.float32).reshape(4, 10)
    for width in (1, 16):
        assert_agree(
            natively(function, [table], [a, b], width), by_xla(function, [table], [a, b]), 0
        )


def test_code_links_when_free_pages_lie_gigabytes_apart():
    code = """
import mmap, jax, jax.numpy as jnp, numpy as np
from jaxreflect.backends import calls
pages, gaps = [], []
for i in range(10):
    gaps.append(mmap.mmap(-1, 3 << 30, prot=0))
    pages += [mmap.mmap(-1, 4096) for _ in range(2000)]
    pages[-5].close(), pages[100 * i + 7].close()
    print(calls.call(jax.jit(lambda x: jnp.exp(x) * (i + 0.5)), np.zeros(16, np.float32))[0])
"""
    np.testing.assert_allclose(np.float32(output_of(python(code)).split()), np.arange(10) + 0.5)


@pytest.mark.parametrize("count", [3, 5])
def test_each_row_of_a_mapped_loop_stops_by_itself(count):
    def halvings(x):
        return lax.while_loop(lambda s: s[0][0] > 0.01, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    def function(x):
        return jax.vmap(halvings)(jnp.stack([x[:count], 1 + x[:count]], axis=1))

    for width in (1, 8):
        assert_agree(natively(function, [], [POINTS], width), by_xla(function, [], [POINTS]), 1e-6)


def test_a_long_sum_keeps_its_digits():
    x = np.random.default_rng(0).uniform(size=(3, 10**6)).astype(np.float32)
    for width in (1, 4):  # A plain float32 sum is out by about 1e-5.
        total = natively(jnp.sum, [], [x], width)[0]
        np.testing.assert_allclose(total, x.sum(axis=1, dtype=float), rtol=1e-7)


def test_a_long_running_total_keeps_its_digits():
    x = np.full((2, 10**6), 0.1, np.float32)
    for width in (1, 4):  # Plain float32 ends at 100,958.
        totals = natively(jnp.cumsum, [], [x], width)[0]
        np.testing.assert_allclose(totals, x.cumsum(axis=1, dtype=float), rtol=1e-7)


@pytest.mark.parametrize("change", [lambda v: v, lambda v: np.float32(7), jnp.exp])
def test_a_function_applied_at_an_index_gives_what_jax_gives(change):
    applied = jax.jit(lambda x: x.at[2].apply(change))
    np.testing.assert_allclose(calls.call(applied, POINTS[0]), applied(POINTS[0]))


@pytest.mark.parametrize("flushes", [True, False])
def test_subnormal_numbers_have_a_finite_entropy(flushes):
    compiler, x = copy.copy(machine.available()), np.float32([1e-39, 1e-45, 0, 0.5])
    if not flushes:
        compiler.is_x86 = compiler.is_arm = False

    def entropies(x):
        return special.entr(x), -special.xlogy(x, x), special.entr(np.float32(1e-39)) + 0 * x

    exact = scipy.special.entr(x.astype(float))
    for ours, truth in zip(
        natively(entropies, [], [x], 4, compiler), (exact, exact, exact[0]), strict=True
    ):
        np.testing.assert_allclose(ours, truth, rtol=1e-5, atol=1e-37 if flushes else 1e-44)


def test_both_back_ends_follow_the_same_paths(key, monkeypatch):
    def run():
        sde = rf.langevin(gaussian)
        paths = rf.simulate(key, sde, annulus(), [2.5, 0], t1=0.4, step_size=0.01, num_paths=200)
        return paths.final, paths.local_time

    ours = run()
    monkeypatch.setenv("JAXREFLECT_NATIVE", "0")
    monkeypatch.delattr(native.Vectors, "take")
    assert (ours[1] > 0).mean() > 0.5
    assert_agree(ours, run(), 1e-4)


def test_an_eager_call_compiles_nothing_in_xla(key, compilations):
    rf.simulate(key, rf.langevin(lambda x: -jnp.cosh(x[1])), UNIT_DISC, [0, 0], step_size=0.01)
    assert set(compilations) == {None}  # only XLA names its functions


def test_a_primitive_with_no_rule_is_left_to_xla(key, caplog):
    def final(drift):
        sde = rf.ReflectedSDE(drift, 1.0)
        return rf.simulate(key, sde, UNIT_DISC, [0, 0], t1=0.1, step_size=0.01, num_paths=20).final

    with caplog.at_level(logging.INFO, "jaxreflect"):
        through_fft = final(lambda t, x: -jnp.fft.ifft(jnp.fft.fft(x)).real)
    assert "XLA takes over" in caplog.text
    np.testing.assert_allclose(through_fft, final(lambda t, x: -x), atol=1e-5)


def test_xla_compiles_where_ctrl_c_cannot_abandon_it(key, monkeypatch):
    threads = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            threads.append(threading.current_thread())

    monkeypatch.setenv("JAXREFLECT_NATIVE", "0")
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        rf.simulate(key, rf.langevin(lambda x: -jnp.cosh(x[0])), UNIT_DISC, [0, 0], t1=0.01)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert threads
    assert threading.main_thread() not in threads


def test_one_switch_dumps_the_code_with_its_invariants_before_the_loop(tmp_path, monkeypatch):
    def function(x):
        first = x[0]
        return lax.fori_loop(0, 9, lambda _, y: y / 7 + jnp.sqrt(first), x[1])

    monkeypatch.setenv("JAXREFLECT_DUMP", str(tmp_path / "code"))
    natively(function, [], [POINTS], 8)
    text, assembly = (path.read_text() for path in sorted((tmp_path / "code").iterdir()))
    assert "sqrt" in assembly
    assert "br label" in text[text.index("@llvm.sqrt") : text.index("fdiv")]


def test_an_older_llvmlite_is_left_out(monkeypatch, caplog):
    monkeypatch.setattr("llvmlite.binding.llvm_version_info", (15, 0, 7))
    assert machine._own.__wrapped__() is None
    assert "llvmlite 0.45" in caplog.text


def test_a_compiler_that_does_not_load_is_left_out(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    assert machine._own.__wrapped__() is None
    assert "llvmlite does not load" in caplog.text


@pytest.mark.parametrize("skipped", ["branch", "loop"])
def test_a_slice_keeps_its_values_after_code_that_never_ran(skipped):
    def function(x):
        w = jnp.tile(x, 2)[:6]

        def product(_):
            return w.reshape(2, 3)[0] @ w.reshape(2, 3)[1]

        if skipped == "branch":
            return lax.cond(x[0] > 50, product, jnp.sin, x[1]), w - 1
        return lax.while_loop(lambda total: total > 50, product, x[1]), w - 1

    for width in (1, 8):
        assert_agree(natively(function, [], [POINTS], width), by_xla(function, [], [POINTS]), 1e-6)
