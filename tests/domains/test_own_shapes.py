"""A shape written from docs/shapes.md alone, with no more than the page asks for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import BROWNIAN, assert_estimates, chain_mean, mean_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ring(rf.Geometry):
    inner: jax.Array
    outer: jax.Array

    dim = 2

    def nearest(self, x):
        away = jnp.where(jnp.all(x == 0), jnp.array([1.0, 0.0]), x)
        spoke = away / jnp.linalg.norm(away)
        radius = x @ spoke
        side = jnp.where(radius > (self.inner + self.outer) / 2, 1, -1)
        wall = jnp.where(side > 0, self.outer, self.inner)
        return rf.Contact(wall * spoke, -side * spoke, side * (radius - wall))


RING = rf.Shape(Ring(0.5, 1))
square = lambda x: (x * x).sum(-1)


def test_it_is_sampled_and_its_mean_differentiated(key):
    # The mean square is (inner² + outer²) / 2.
    draws = rf.sample(key, None, RING, num_chains=256, num_draws=100).draws
    assert_estimates(chain_mean(square(draws)), 0.625, sharper_than=0.003)
    mean = lambda ring: rf.expectation(key, square, None, ring, num_draws=300)
    slope = rf.gradient(mean, RING)
    for name, truth in (("inner", 0.5), ("outer", 1)):
        own = rf.Estimate(*(getattr(x.surface, name) for x in (slope.value, slope.stderr)))
        assert_estimates(own, truth, sharper_than=0.02)


def test_no_path_passes_through_it_however_thin(key):
    fenced = rf.Box([-1, -1], 1) - rf.Shape(Ring(0.5, 0.5001))
    paths = rf.simulate(key, BROWNIAN, fenced, [0, 0], t1=1, step_size=0.004, num_paths=256)
    assert square(paths.final).max() <= 0.25
    # The step's bias is about h.
    assert_estimates(mean_of(square(paths.final)), 0.125, bias=0.004, sharper_than=0.006)


def test_a_step_is_mirrored_in_its_closest_point():
    # The tangent plane at the crossing would be wrong by the step's length times its depth.
    step = lambda x: rf.kernels.mirror.step(BROWNIAN, RING, 0, x, jnp.array([1.0, 1.0]), 0.04)
    x, wall = jax.jit(step)(jnp.array([0.9, 0.0]))
    trial = np.array([1.1, 0.2])
    np.testing.assert_allclose(x, trial * (2 / np.hypot(*trial) - 1), atol=1e-6)
    assert wall.local_time == pytest.approx(2 * (np.hypot(*trial) - 1), abs=1e-6)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rf.Shape(Ring), TypeError, "an instance of a subclass of rf.Geometry"),
        (lambda: rf.Shape(type("Bare", (Ring,), {})(0.5, 1)), TypeError, "Bare is not a pytree"),
        (lambda: rf.Shape(Ring(np.nan, 1)), rf.DomainError, "Ring.inner contains NaN"),
        (lambda: rf.Shape(Ring(np.ones(2) / 2, 1)), rf.DomainError, "Ring.nearest returns"),
        (lambda: rf.plot.domain(Ring(0.5, 1)), TypeError, r"rf.Shape\(domain\)"),
    ],
)
def test_mistakes_are_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()
