"""A user's own loop over the kernel of `rf.warmup` draws from the target, and from a new one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxreflect as rf
from tests.helpers import UNIT_DISC, assert_estimates, chain_mean, mean_of

CHAINS = 512


def draws_of(key, kernel, states, record=lambda x: x, burn_in=50):
    _, draws = rf.scan(key, kernel.step, states, 150, lambda state, _: record(state.position))
    return draws[:, burn_in:]


@pytest.fixture(scope="module")
def named():
    domains = {"z": rf.Box(0, np.inf), "a": {"p": rf.Simplex(3)}}
    logdensity = lambda v: -v["z"] - 0.7 * jnp.log(v["a"]["p"]).sum()
    return (*rf.warmup(jax.random.key(1), logdensity, domains, CHAINS), logdensity)


def test_named_parameters_with_a_singular_density(key, named):
    kernel, states, logdensity = named
    assert kernel.method == "bijector"
    moments = lambda v: jnp.array([v["z"], v["a"]["p"][0] ** 2, jnp.log(v["a"]["p"][0])])
    truth = [1, stats.beta(0.3, 0.6).moment(2), special.digamma(0.3) - special.digamma(0.9)]
    assert_estimates(chain_mean(draws_of(key, kernel, states, moments)), truth, sharper_than=0.04)
    moved, _ = rf.scan(key, kernel.step, states, 1)
    for state in (states, moved, kernel.init(moved.position)):
        expected = jax.vmap(logdensity)(state.position)
        np.testing.assert_allclose(np.median(np.abs(state.logdensity - expected)), 0, atol=1e-5)


def test_a_new_domain_may_list_its_names_in_any_order(key, named):
    kernel, states, _ = named
    kernel = kernel.replace(domain={"a": {"p": rf.Simplex(3)}, "z": rf.Box(-1, np.inf)})
    draws = draws_of(key, kernel, states, lambda v: v["z"])
    assert_estimates(chain_mean(draws), 0, sharper_than=0.01)
    with pytest.raises(ValueError, match=r"call rf\.warmup again"):
        kernel.replace(domain={"a": {"p": rf.Simplex(4)}, "z": rf.Box(0, 1)})


def test_old_states_follow_a_new_density_and_keep_the_constraint(key):
    kernel, states = rf.warmup(key, lambda x: 50.0, UNIT_DISC, CHAINS, constraint=lambda x: -x[0])
    assert_estimates(
        chain_mean(draws_of(key, kernel, states)), [4 / (3 * np.pi), 0], sharper_than=0.005
    )
    # The old states' log density of 50 would reject every move.
    kernel = kernel.replace(logdensity=lambda x: -0.5 * x @ x, domain=rf.Ball([0, 0], 2))
    radii = np.linspace(0, 2, 4001)
    weights = radii * np.exp(-0.5 * radii**2)
    truth = 2 / np.pi * np.trapezoid(radii * weights) / np.trapezoid(weights)
    assert_estimates(chain_mean(draws_of(key, kernel, states)), [truth, 0], sharper_than=0.01)


def test_a_polytope_may_move_its_plane(key):
    def slab(total):
        return rf.Polytope(A_eq=[[1, 2, 4]], b_eq=[total], lower=0)

    kernel, states = rf.warmup(key, None, slab(1), CHAINS)
    means = 1 / (3 * np.array([1, 2, 4]))
    assert_estimates(chain_mean(draws_of(key, kernel, states)), means, sharper_than=0.003)
    kernel = kernel.replace(domain=slab(1.5))
    stuck, info = kernel.step(key, jax.tree.map(lambda x: x[0], states))
    assert info.nonfinite and not info.is_accepted
    np.testing.assert_array_equal(stuck.position, states.position[0])
    draws = draws_of(key, kernel, kernel.init(1.5 * states.position))
    assert_estimates(chain_mean(draws), 1.5 * means, sharper_than=0.005)


def test_moved_pieces_are_weighed_again(key):
    def islands(place, radius):
        return UNIT_DISC | rf.Ball([place, 0], radius)

    kernel, _ = rf.warmup(key, None, islands(4, 1), CHAINS)
    kernel, start = kernel.replace(domain=islands(-9, 2)), np.zeros((CHAINS, 2))
    far = draws_of(key, kernel, kernel.init(start), lambda x: x[0] < -2)
    assert_estimates(chain_mean(far), 0.8, sharper_than=0.01)


def test_labelled_points_and_domains_are_lined_up_or_refused(key):
    box = rf.Box(pd.Series({"a": 0, "b": 1}), pd.Series({"b": 2, "a": 10}))
    point, (kernel, _) = pd.Series({"b": 1.5, "a": 5}), rf.warmup(key, None, box, CHAINS)
    for stepper in (kernel, rf.mirror_walk(rf.langevin(None), box)):
        np.testing.assert_array_equal(stepper.init(point).position, [5, 1.5])
    with pytest.raises(
        ValueError, match=r"\('b', 'a'\), but the kernel was tuned for \('a', 'b'\)"
    ):
        kernel.replace(domain=rf.Box(pd.Series({"b": 0, "a": 0}), 9))


@pytest.mark.versions
@pytest.mark.parametrize("method", ["reflect", "bijector"])
def test_a_probit_gibbs_sampler_matches_quadrature(key, method):
    x, y = np.array([-1.5, -0.5, 0.3, 1, 2]), np.array([False, True, False, True, True])
    allowed = lambda b: rf.Box(jnp.where(y, -x * b, -np.inf), jnp.where(y, np.inf, -x * b))
    kernel, states = rf.warmup(key, lambda e: -0.5 * e @ e, allowed(0.0), 4096, method=method)
    variance = 1 / (x @ x + 1)

    def sweep(key, carry):
        (b, latent), (first, second) = carry, jax.random.split(key)
        given = kernel.replace(domain=allowed(b))
        latent = x * b + given.step(first, given.init(latent - x * b))[0].position
        return (variance * x @ latent + variance**0.5 * jax.random.normal(second), latent), None

    (slopes, _), _ = rf.scan(key, sweep, (np.zeros(4096), states.position), 150)
    grid = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(grid) * stats.norm.cdf(np.outer(grid, x * (2 * y - 1))).prod(axis=1)
    truth = [np.average(grid**power, weights=weights) for power in (1, 2)]
    assert_estimates(mean_of(np.c_[slopes, slopes**2]), truth, sharper_than=0.03)


def test_mistakes_are_named(key, named):
    kernel, states, _ = named
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        kernel.step(key, states)
    with pytest.raises(rf.DomainError, match="outside the domain"):
        kernel.init({"z": -1.0, "a": {"p": np.ones(3) / 3}})
    with pytest.raises(ValueError, match=r"rf\.mirror_walk"):
        rf.warmup(key, None, UNIT_DISC, method="mirror")
