"""Faults in the native compiler are found: by random programs, and at a kernel's first call."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import truncnorm

import jaxreflect as rf
from jaxreflect.backends import calls
from jaxreflect.backends.native import arithmetic, interpreter
from jaxreflect.backends.native.code import Code
from jaxreflect.backends.reference import arrays
from jaxreflect.backends.reference.evaluation import Evaluator
from jaxreflect.backends.xla import batching_rules
from tests.engine import random_programs
from tests.helpers import UNIT_DISC, assert_estimates, chain_mean

pytestmark = pytest.mark.versions

SEEDS = range(30, 72)
"""Every vector width comes twice in 42 seeds. `python -m bench.programs` runs many more."""

ONCE_WRONG = (644, 1576, 3186)


@pytest.fixture
def stores_outlive_branches(monkeypatch):
    """Bring back a fault: an array counts as stored after a branch that may not have run."""
    monkeypatch.setattr(Code, "remember", lambda code, key, x: code._facts[0].update({key: x}))


@pytest.mark.parametrize("seed", [*SEEDS, *ONCE_WRONG])
def test_random_programs_give_what_numpy_gives(seed):
    assert random_programs.fault(seed) is None


@pytest.mark.parametrize("seed", [0, 5, 10])
def test_numpy_gives_what_xla_gives_for_random_programs(seed):
    with jax.enable_x64(True):
        case = random_programs.random_case(seed)
        arguments = [*case.shared, *(x[0] for x in (*case.items, *case.rows))]
        expected = jax.jit(jax.extend.core.jaxpr_as_fun(case.closed))(*arguments)
        for ours, theirs in zip(
            Evaluator(np.inf).run(case.closed, arguments), expected, strict=True
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_random_programs_find_a_store_that_outlives_its_branch(stores_outlive_branches):
    assert any(map(random_programs.fault, SEEDS))


def branching_density(x):
    w = x[:6]
    extra = lax.cond(x[6] > 5, lambda: w.reshape(2, 3)[0] @ w.reshape(2, 3)[1], lambda: 0.0)
    return extra - 0.5 * jnp.sum((w - 1) ** 2)


def test_a_branch_that_is_never_taken_leaves_the_density_alone(key):
    out = rf.sample(key, branching_density, rf.Box(-3 * np.ones(7), 3))
    assert_estimates(chain_mean(out.draws[..., :6]), truncnorm(-4, 2, 1).mean(), sharper_than=0.01)


def test_miscompiled_code_is_replaced_by_xla_with_a_warning(key, stores_outlive_branches):
    def final():
        sde, box = rf.langevin(branching_density), rf.Box(-3 * np.ones(7), 3)
        return rf.simulate(key, sde, box, np.zeros(7), t1=0.1, step_size=0.01, num_paths=20).final

    with pytest.warns(rf.SamplingWarning, match="failed its check"):
        ours = final()
    np.testing.assert_allclose(ours, jax.jit(final)(), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_small_error_is_found_in_any_units(unit, monkeypatch):
    function, x = jax.jit(lambda x: unit * jnp.cosh(x)), np.float32(9)
    monkeypatch.setitem(arithmetic._LONG, "cosh", lambda x: 0.501 * arithmetic.elementary.exp(x))
    with pytest.warns(rf.SamplingWarning, match="failed its check"):
        np.testing.assert_allclose(calls.call(function, x), unit * np.cosh(9), rtol=1e-6)


def test_cancellation_is_not_taken_for_a_fault(compilations):
    x = np.random.default_rng(0).normal(size=300).astype(np.float32)
    residue = calls.call(jax.jit(lambda x: jnp.sum(jnp.exp(x)) - jnp.sum(1 / jnp.exp(-x))), x)
    assert abs(residue) < 1e-3
    assert set(compilations) == {None}  # only XLA names its functions


def _renamed(*args, **kwargs):
    raise KeyError("dimensions")


@pytest.mark.parametrize(
    ("tables", "turns"),
    [
        ([interpreter._RULES], 2),
        ([arrays.EXACT], 4),
        ([interpreter._RULES, batching_rules.RULES], 6),
    ],
)
def test_a_rule_that_a_new_jax_breaks_is_passed_over(key, tables, turns, monkeypatch, caplog):
    def final(drift):
        sde = rf.ReflectedSDE(drift, 1.0)
        return rf.simulate(key, sde, UNIT_DISC, [0, 0], t1=0.1, step_size=0.01, num_paths=20).final

    def drift(t, x):
        for _ in range(turns):  # Each case is a new program, which no cache holds.
            x = lax.rev(x, [0])
        return -x

    for table in tables:
        monkeypatch.setitem(table, "rev", _renamed)
    with caplog.at_level(logging.INFO, "jaxreflect"):
        ours = final(drift)
    assert "KeyError('dimensions')" in caplog.text
    np.testing.assert_allclose(ours, final(lambda t, x: -x), atol=1e-5)
