import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreflect as rf
from bench import volumes
from bench.problems import annulus, birkhoff
from jaxreflect.core.pytree import replace
from jaxreflect.domains.polytopes.facets import Facets
from jaxreflect.integrals import normalizer
from jaxreflect.integrals.annealing import orbits
from jaxreflect.integrals.annealing.reference import StudentMixture, StudentReference
from jaxreflect.sampling import distribution
from tests.helpers import UNIT_DISC, assert_estimates

B5 = (None, birkhoff(5), -8.8672)


def normal(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


MASSES = {
    "annulus": lambda: (normal, annulus(), np.log(0.124226)),
    "far tail": lambda: (normal, rf.Box(8, 9), -35.01362),
    "tiny volume": lambda: (None, rf.Polytope(np.ones(12), 1, lower=0), -np.log(479_001_600)),
    "Birkhoff": lambda: B5,
    "two pieces": volumes.two_discs,
    "thin shell": volumes.thin_shell,
    "singular": lambda: (
        lambda x: -0.5 * jnp.log(x).sum(), rf.Simplex(3), np.log(2 * np.pi * 3**0.5),
    ),
    "tilted simplex": lambda: volumes.tilted_simplex(24),
}  # fmt: skip


@pytest.mark.parametrize("name", MASSES)
def test_masses_and_volumes(key, name):
    logdensity, domain, truth = MASSES[name]()
    # The shell's walls close in ten stages, each of which keeps 0.6 of 16,384 particles.
    particles, error = (4096, 0.03) if name == "thin shell" else (None, 0.0125)
    estimate = rf.log_normalizer(key, logdensity, domain, num_particles=particles)
    assert_estimates(estimate, truth, bias=1e-4, sharper_than=error)


def test_few_particles_give_honest_errors():
    found = [volumes.estimate(B5, seed, num_particles=128) for seed in range(24)]
    scores = np.array([(one.value - B5[2]) / one.stderr for one in found])
    assert abs(scores.mean()) < 4 / 24**0.5 and abs(scores.std(ddof=1) - 1) < 4 / 46**0.5


def test_a_tolerance_is_met_by_as_many_rounds_as_it_takes(key, monkeypatch):
    monkeypatch.setattr(normalizer, "_MOST_AT_ONCE", 2048)
    estimate = rf.log_normalizer(key, *B5[:2], tolerance=0.012)
    assert 0.006 < estimate.bias + 2 * estimate.stderr <= 0.012
    assert_estimates(estimate, B5[2], bias=1e-4, sharper_than=0.006)
    with pytest.warns(rf.SamplingWarning, match="tolerance is 1e-09.*pass at least"):
        assert_estimates(rf.log_normalizer(key, *B5[:2], tolerance=1e-9), B5[2], sharper_than=0.02)


def test_bad_sizes_are_refused(key):
    for sizes, message in (
        ({"tolerance": 0}, "tolerance is 0"),
        ({"tolerance": 0.1, "num_particles": 64}, "one or the other"),
        ({"num_particles": 8}, "at least 64"),
    ):
        with pytest.raises(ValueError, match=message):
            rf.log_normalizer(key, None, UNIT_DISC, **sizes)
    with pytest.raises(TypeError, match="pass num_particles"):
        jax.jit(lambda k: rf.log_normalizer(k, None, UNIT_DISC, tolerance=0.1))(key)


def test_mass_that_no_particle_reaches_is_reported(key, monkeypatch):
    _, discs, truth = volumes.two_discs()
    span = normalizer.span

    def blinkered(warm):
        """Leave the small disc out of the reference, and forbid the jumps that would mend that."""
        bridge, chains = span(warm)
        modes, tuning = bridge.reference.modes, bridge.tuning
        tuning = tuning._replace(mixture=tuning.mixture._replace(jumps=np.False_))
        left = modes.means[:, 0] < 0
        heights = np.where(left, modes.heights - np.log(modes.weights[left].sum()), -np.inf)
        reference = StudentMixture(modes._replace(weights=modes.weights * left, heights=heights))
        return replace(bridge, reference=reference, tuning=tuning), chains

    monkeypatch.setattr(normalizer, "span", blinkered)
    monkeypatch.setattr(distribution, "weigh", lambda frame, domain, points: (None, points))
    monkeypatch.setattr(distribution, "weigh_unwritten", lambda *_: None)
    with pytest.warns(rf.SamplingWarning, match="no particle went"):
        estimate = rf.log_normalizer(key, None, discs, num_particles=128)
    assert estimate.value < truth - 0.1 and truth < estimate.interval()[1]


def test_a_flight_follows_the_motion_in_its_well():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(12, 3))
    walls = orbits.Walls.seen(Facets.of(rows, np.ones(12)), np.zeros(3), np.ones(3))
    well, span = orbits.Well(np.array([0.8, 0, -0.3]), 0.5), 6.0
    z, v = np.zeros(3), np.array([1.0, -1.5, 0.7])
    end, last, bounces = jax.jit(orbits.fly)(walls, well, z, v, span)

    omega, steps, seen = well.stiffness**0.5, 30_000, 0
    h = 2 * np.arctan(omega * span / 2) / omega / steps
    for _ in range(steps):
        z, v = z + h * v + h * h / 2 * well.force(z), v + h * well.force(z + h / 2 * v)
        excess = walls.normals @ z - walls.limits
        if excess.max() > 0:
            n = walls.normals[excess.argmax()]
            z, v, seen = z - 2 * excess.max() * n, v - 2 * (v @ n) * n, seen + 1
    assert bounces == seen > 3
    np.testing.assert_allclose(np.r_[end, last], np.r_[z, v], atol=2e-3)


@pytest.mark.parametrize(("heavy", "law"), [(True, stats.t(4, 1, 1.7)), (False, stats.norm(1, 2))])
def test_the_reference_is_drawn_from_its_density(heavy, law):
    student, shares = (
        StudentReference.of(np.ones(5), np.full(5, 2.0), heavy),
        np.array([1, 9, 31, 45, 63]) / 64,
    )
    point = student.draw((shares * 2**32).astype(np.uint32))
    np.testing.assert_allclose(point, law.ppf(shares), atol=1e-4)
    assert student(point) == pytest.approx(law.logpdf(point).sum(), rel=1e-5)


def test_the_gradient_of_a_log_mass(key):
    def log_mass(params):
        return rf.log_normalizer(
            key, lambda x: -params[0] * x @ x, rf.Ball([0, 0], params[1]), num_particles=4096
        )

    # Z = π(1 - exp(-aR²)) / a
    slope = rf.gradient(log_mass, jnp.array([1.0, 1.0]))
    assert_estimates(slope, [1 / np.expm1(1) - 1, 2 / np.expm1(1)], sharper_than=0.006)
