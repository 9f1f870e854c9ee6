"""An accelerator's layout, run on the CPU, and the programs that CUDA would be given."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from bench.accelerator import counting
from jaxreflect.core import checks
from jaxreflect.core.pytree import pytree
from jaxreflect.engine import devices, sizes
from jaxreflect.engine.run import run
from tests.engine.test_run import KEY, Coins, coins
from tests.helpers import BROWNIAN, UNIT_DISC

pytestmark = pytest.mark.versions

SIZES = {"t1": 0.1, "step_size": 0.01}


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(checks, "memory_limit", lambda: 16e9)


def for_cuda(function, *args):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


def largest_array(text):
    """In bytes."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f32>", text))
    return max(4 * math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


def regression(key, data, paths=64, **options):
    sde = rf.langevin(lambda b: -jnp.sum(jnp.cosh(jnp.matmul(data, b, **options))))
    ball = rf.Ball(np.zeros(data.shape[1]), 1)
    return rf.simulate(key, sde, ball, ball.center, num_paths=paths, **SIZES).final


@pytest.mark.parametrize(
    ("setting", "argument", "wanted"),
    [(None, None, "HIGHEST"), ("tensorfloat32", None, "HIGH"), (None, "high", "HIGH")],
)
def test_a_users_products_have_full_precision_unless_they_chose(
    setting, argument, wanted, key, accelerator
):
    with jax.default_matmul_precision(setting):
        text = for_cuda(lambda *a: regression(*a, precision=argument), key, np.ones((999, 40)))
    products = [line for line in text.splitlines() if "dot_general" in line and "999x" in line]
    assert len(products) >= 2  # the value's, and the gradient's
    assert all(f"precision = [{wanted}, {wanted}]" in line for line in products)


def test_so_do_those_of_a_domain_and_of_a_custom_rule():
    matrix = np.ones((999, 40), np.float32)
    level = jax.custom_jvp(jax.jit(lambda x: jnp.sum((matrix @ x) ** 2) - 1))
    level.defjvp(lambda x, t: (level(*x), 2 * (matrix @ x[0]) @ (matrix @ t[0])))
    text = for_cuda(rf.LevelSet(level, 40).contains, np.ones((8, 40)))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) >= 2 and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_tiles_fit_the_memory_whatever_the_data(key, accelerator):
    data = jax.ShapeDtypeStruct((10**5, 20), np.float32)
    text = for_cuda(lambda *args: regression(*args, paths=2**18), key, data)
    assert 16e9 / 100 < largest_array(text) < 16e9 / 4
    points = jax.ShapeDtypeStruct((2**18, 20), np.float32)
    text = for_cuda(lambda X, b: sizes.map_chains(lambda b: jnp.sum(X @ b), b), data, points)
    assert 16e9 / 100 < largest_array(text) < 16e9 / 4


def test_a_small_memory_changes_no_result(accelerator, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 4000.0)
    stops = np.array([3, 40, 41, 77])
    with counting() as counts:
        records = run(KEY, Coins(), np.zeros(101), stops).records
    assert counts["calls"] > 8
    for chain in (0, 50, 100):
        assert records[chain].tolist() == [coins(chain, 0, stop) for stop in stops]
    x = np.arange(303.0).reshape(101, 3)
    np.testing.assert_allclose(sizes.map_chains(lambda x: x @ x, x), (x * x).sum(axis=1))


@pytest.mark.parametrize("traced", [False, True])
def test_stops_at_every_step_follow_the_same_streams(traced, accelerator):
    stops = np.sort(np.r_[5:201, 32, 64, 100, 200])  # some come twice
    job = lambda key: run(key, Coins(), np.zeros(9), stops, start=5).records
    records = (jax.jit(job) if traced else job)(KEY)
    for i in (0, 1, 27, 28, 29, 60, 61, 62, 127, 128, 160, 198, 199):
        assert records[8, i] == coins(8, 5, stops[i])


def test_a_gradient_through_stops_at_every_step_is_right(key, accelerator):
    def end(rate):
        sde = rf.ReflectedSDE(lambda t, x: -rate * x, 1e-9)
        grid = {"t1": 0.5, "step_size": 0.125, "save_at": 0.125 * np.arange(1, 5), "num_paths": 2}
        return rf.simulate(key, sde, rf.Box([-9], 9), [1], **grid).final[0, 0]

    found = jax.jit(jax.value_and_grad(end))(2.0)
    np.testing.assert_allclose(found, [0.75**4, -0.5 * 0.75**3], rtol=1e-5)


@pytree
class Offset(Coins):
    data: np.ndarray

    def record(self, state, totals):
        return state + self.data.sum()


def test_a_call_takes_many_draws_with_one_loop_and_data_stays_on_the_device(accelerator):
    state = np.zeros((16_384, 20), np.float32)
    with counting() as counts:
        run(KEY, Offset(np.ones(3)), state, np.arange(1, 129))
    assert counts["loop passes"] == 128
    # One call compiles, one finds the pace, and one does the rest.
    assert counts["calls"] == 3 and counts["copies to the host"] <= 6
    assert counts["copies to the device"] <= 3 * 7 + 2 * 3  # the steps to take, and the start


def test_the_default_number_of_chains_fills_an_accelerator(key, accelerator, monkeypatch):
    def paths(**options):
        job = lambda: rf.simulate(key, BROWNIAN, UNIT_DISC, [0, 0], **SIZES, **options).final
        return len(jax.eval_shape(job))

    assert paths() == 16_384
    assert devices.default_chains(64, 10**5) == 4096  # 1.6 GB
    assert devices.default_chains(64, 10**8) == 64
    monkeypatch.setattr(devices, "on_cpu", lambda: True)
    assert paths() == 1024
