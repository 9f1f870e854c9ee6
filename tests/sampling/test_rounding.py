"""A density that float32 gets wrong runs in float64, or is reported. Others stay in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jaxreflect as rf
from jaxreflect.tracing import promotion
from jaxreflect.tracing.functions import capture
from tests.helpers import assert_estimates, chain_mean

SIZES = {"num_chains": 64, "num_draws": 300}
LINE, HALF_LINE = rf.Box([-np.inf], np.inf), rf.Box([0], np.inf)
START = 1.7e9
TIMES = START + np.random.default_rng(0).exponential(68, 200)
MEAN_WAIT = (TIMES - START).sum() / 198  # of the inverse gamma posterior
COUNTS = np.random.default_rng(1).poisson(1e5, 100)


def waits(times):
    return lambda x: -200 * jnp.log(x[0]) - jnp.sum(jnp.asarray(times) - START) / x[0]


def poisson(counts):
    return lambda x: jnp.sum(counts * jnp.log(x[0]) - x[0])


def assert_wide_mean(out, truth, sharper_than):
    assert out.draws.dtype == np.float64
    assert_estimates(chain_mean(out.draws), truth, sharper_than=sharper_than)


def test_timestamps_that_the_density_casts(key):
    assert_wide_mean(rf.sample(key, waits(TIMES), HALF_LINE, **SIZES), MEAN_WAIT, 0.06)


def test_timestamps_that_are_already_rounded_bring_a_warning(key):
    with pytest.warns(rf.SamplingWarning, match="lost its digits.*float64 NumPy arrays"):
        rf.sample(key, waits(jnp.asarray(TIMES)), HALF_LINE, **SIZES)


def test_large_terms_that_cancel(key):
    out = rf.sample(key, poisson(COUNTS), HALF_LINE, **SIZES)
    assert_wide_mean(out, (COUNTS.sum() + 1) / 100, 0.4)
    assert_estimates(
        chain_mean((out.draws - COUNTS.mean()) ** 2), COUNTS.mean() / 100, sharper_than=25
    )


def test_an_overflow_in_part_of_the_mass(key):
    slopes, grid = np.array([1, 1, 2, 40.0]), np.linspace(-3, 15, 4001)

    def logdensity(b):
        odds = jnp.exp(b[0] * slopes)
        return jnp.log(odds / (1 + odds)).sum() - b[0] ** 2 / 8

    weights = special.expit(grid[:, None] * slopes).prod(axis=1) * np.exp(-(grid**2) / 8)
    out = rf.sample(key, logdensity, LINE, **SIZES)
    assert_wide_mean(out, np.average(grid, weights=weights), 0.04)  # float32 alone gives 1.28


def test_a_cholesky_factor_with_a_small_jitter(key):
    gaps = np.subtract.outer(*[np.linspace(0, 1, 6)] * 2)

    def logdensity(x, xp=jnp):
        factor = xp.linalg.cholesky(xp.exp(-0.5 * (gaps / x[0]) ** 2) + 1e-10 * np.eye(6))
        return xp.log(xp.diag(factor)).sum()

    grid = np.linspace(1, 4, 601)
    weights = np.exp([logdensity([x], np) for x in grid])
    truth = np.trapezoid(grid * weights) / np.trapezoid(weights)
    assert_wide_mean(rf.sample(key, logdensity, rf.Box([1], 4), **SIZES), truth, 0.002)


def test_the_function_of_an_expectation_is_checked_too(key):
    def expect(f):
        return rf.expectation(key, f, None, rf.Box([0, 0], 1), num_chains=64, num_draws=200)

    found = expect(lambda x: x[0] * jnp.mean(jnp.asarray(TIMES) - START))
    assert_estimates(found, (TIMES - START).mean() / 2, sharper_than=0.3)
    with pytest.raises(IndexError, match="f reads index 2"):
        expect(lambda x: x[np.array([1, 2])])


def test_a_normaliser_is_not_shifted(key):
    counts = np.array([3011, 2950, 3074])

    def logdensity(x):
        return -0.5 * x[0] ** 2 + jnp.sum(jnp.asarray(START + counts) - START)

    found = rf.log_normalizer(key, logdensity, LINE, num_particles=1024)
    assert_estimates(found, counts.sum() + np.log(2 * np.pi) / 2, bias=1e-3, sharper_than=0.02)


@pytest.mark.parametrize("arrays", [np.asarray, jnp.asarray])
def test_an_ordinary_regression_stays_in_float32(key, arrays):
    rng = np.random.default_rng(2)
    design = rng.normal(size=(2000, 2))
    response = design @ [3, -1] + rng.normal(size=2000)
    x, y = arrays(design), arrays(response)
    plane = rf.Box([-np.inf] * 2, np.inf)
    out = rf.sample(key, lambda b: -0.5 * jnp.sum((y - x @ b) ** 2), plane, **SIZES)
    assert out.draws.dtype == np.float32
    truth = np.linalg.lstsq(design, response)[0]
    assert_estimates(chain_mean(out.draws), truth, sharper_than=3e-4)


def test_a_traced_call_warns_and_its_remedy_works(key):
    def trace():
        return jax.eval_shape(lambda k: rf.sample(k, poisson(COUNTS), HALF_LINE, **SIZES), key)

    with pytest.warns(rf.SamplingWarning, match="too coarse for logdensity.*jax_enable_x64"):
        trace()
    with jax.enable_x64(True):
        assert trace().draws.dtype == np.float64


def test_traced_data_that_are_too_coarse_count_as_failures(key):
    @jax.jit
    def failed(times, start):
        logdensity = lambda x: -200 * jnp.log(x[0]) - jnp.sum(times - start) / x[0]
        sizes = {"num_chains": 16, "num_draws": 4, "num_warmup": 0, "method": "reflect"}
        return rf.sample(key, logdensity, rf.Box([60], 90), **sizes).counts["failed"]

    assert (failed(TIMES, START) == 4).all()
    assert (failed(TIMES - START, 0.0) == 0).all()


@pytest.mark.versions
def test_promotion_reaches_into_loops_and_keeps_ties():
    doses = jnp.array([0.1, 0.3, 0.1])

    def function(x):
        total = lax.scan(lambda total, _: (total + x[0], None), 2.0**24, length=3)[0]
        total = lax.while_loop(lambda t: t < 2.0**25, lambda t: 2 * t + x[0], total)
        total = lax.cond(x[0] > 0, lambda: total + x[0], lambda: total)
        return total - 2.0**25, jnp.sum(doses == 0.1)

    captured = capture(function, "f", 1)
    with jax.enable_x64(True):
        assert promotion.promoted(captured, np.array([0.25])).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("lower", "upper", "slope"), [(5e29, 4e30, None), (0, 1e-44, None), (0, 4e30, 1e-30)]
)
def test_a_box_of_extreme_size(key, lower, upper, slope):
    logdensity = slope and (lambda x: slope * x[0])
    out = rf.sample(key, logdensity, rf.Box([lower, 0], [upper, 1]), **SIZES)
    shares = (out.draws - [lower, 0]) / [upper - lower, 1]
    truth = 0.5 if slope is None else 1 - stats.truncexpon(4).mean() / 4
    assert_estimates(chain_mean(shares), [truth, 0.5], sharper_than=0.004)


def test_the_tails_of_a_density_with_no_gradient_get_their_weight(key):
    def logdensity(x):  # reverse mode cannot pass through this loop
        step = lambda loop: (1, jnp.sum(2 * jnp.log(x) - x))
        return lax.while_loop(lambda loop: loop[0] < 1, step, (0, 0.0))[1]

    draws = rf.sample(key, logdensity, rf.Box([0], 5), num_chains=2048, num_draws=400).draws
    share = 1 - stats.gamma(3).cdf(4.98) / stats.gamma(3).cdf(5)
    assert_estimates(chain_mean((draws > 4.98).mean(axis=2)), share, sharper_than=0.07 * share)


def test_group_codes_that_count_from_one_are_refused(key):
    codes, cube = np.array([1, 2, 3, 3]), rf.Box(np.zeros(3), 1)
    with pytest.raises(IndexError, match="logdensity reads index 3 on an axis of length 3"):
        rf.sample(key, lambda m: m[codes].sum(), cube)
    with pytest.raises(IndexError, match="constraint reads index 3"):
        rf.sample(key, None, cube, constraint=lambda m: m[codes] - 0.5)


@pytest.mark.parametrize("sizes", [{}, {"num_chains": 1, "num_draws": 1}])
def test_too_many_dimensions_are_refused_before_any_search(key, sizes, monkeypatch, compilations):
    monkeypatch.setattr("jaxreflect.core.checks.memory_limit", lambda: 16e9)
    with pytest.raises(ValueError, match=r"dimensions would take .* GB"):
        rf.sample(key, None, rf.Ball(np.zeros(10**6), 1), **sizes)
    assert not compilations


@pytest.mark.versions
def test_a_jitted_density_gets_its_digits_and_still_works_afterwards(key):
    logdensity = jax.jit(waits(TIMES))
    before = logdensity(jnp.array([70.0]))
    assert_wide_mean(rf.sample(key, logdensity, HALF_LINE, **SIZES), MEAN_WAIT, 0.06)
    assert logdensity(jnp.array([70.0])) == before
    assert (jnp.ones(200) * TIMES).dtype == np.float32
