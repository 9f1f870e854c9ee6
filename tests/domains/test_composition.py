import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import jaxreflect as rf
from jaxreflect.domains.identity import describe
from jaxreflect.tracing.jaxprs import equations
from tests.domains import solids
from tests.helpers import BROWNIAN, assert_estimates, chain_mean, mean_of


def sieve(side):
    """Return a unit square less discs that grow to the right, and their centres and radii."""
    centers = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    radii = (0.1 + 0.3 * centers[:, 0]) / side
    balls = map(rf.Ball, centers, radii)
    return functools.reduce(operator.sub, balls, rf.Box([0, 0], 1)), centers, radii


def test_a_thousand_holes_are_sampled_and_walked_uniformly(key):
    domain, centers, radii = sieve(32)
    areas = np.pi * radii**2
    centroid = (0.5 - areas @ centers[:, 0]) / (1 - areas.sum())
    draws = np.asarray(rf.sample(key, None, domain, num_chains=256, num_draws=100).draws)
    assert_estimates(chain_mean(draws[..., 0]), centroid, sharper_than=0.005)

    # Within one cell, the share of the area that is far from its disc.
    h, cell = (0.1 / 32) ** 2, 32 * 31 + 16
    start = centers[cell] + 0.5 / 32 * np.array([0.9, 1])
    x = rf.simulate(key, BROWNIAN, domain, start, t1=400 * h, step_size=h, num_paths=2048).final
    own = (32 * np.asarray(x)).astype(int).clip(max=31) @ [32, 1]
    distance = np.linalg.norm(x - centers[own], axis=1)
    assert (distance >= radii[own] * (1 - 1e-4)).all()
    expected = (1 - np.pi / 4) / (1 - areas[own] * 32**2)
    assert_estimates(mean_of((distance > 0.5 / 32) - expected), 0, bias=0.01, sharper_than=0.012)


def test_the_compiled_code_does_not_grow_with_like_parts():
    def size(side):
        domain = sieve(side)[0]
        step = lambda x: rf.kernels.mirror.step(BROWNIAN, domain, 0, x, x, 0.01)
        return len(list(equations(jax.make_jaxpr(step)(jnp.zeros(2)).jaxpr)))

    assert size(6) == size(24)


def test_a_gradient_reaches_the_one_part_that_matters():
    domain, centers, _ = sieve(6)
    x = centers[7] + np.array([0.001, 0])
    slopes = jax.grad(lambda d: d.contact(x).depth)(domain)
    np.testing.assert_allclose([part.base.radius for part in slopes.parts[1:]], np.arange(36) == 7)


def test_the_order_of_the_parts_changes_nothing():
    domain, centers, radii = sieve(6)
    other = functools.reduce(
        operator.sub, map(rf.Ball, centers[::-1], radii[::-1]), domain.parts[0]
    )
    points = np.random.default_rng(0).random((32, 2))
    assert describe(domain, points) == describe(other, points)
    jax.tree.map(np.testing.assert_array_equal, domain.geometry(), other.geometry())
    radii[20] *= 1.001
    other = functools.reduce(operator.sub, map(rf.Ball, centers, radii), domain.parts[0])
    assert describe(domain, points) != describe(other, points)


@pytest.mark.parametrize(
    "text",
    [
        "Ball([0, 0.1], 1)",
        "Box(0, inf)",
        "Box([[0, 0], [0, 0]], [[1, 2], [3, 4]])",
        "Torus(2, 0.7)",
        "Ellipsoid([0, 0], [2, 1e-06]).rotate(0.3).scale(2).translate([500000, 4600000.25])",
        "(Box([0, 0], [1, 1]) - Ball([0, 0], 0.5) - L1Ball([1, 1], 0.2))",
        "((Ball([0], 1) | Ball([2], 1)) & Box([0], [2]))",
        "Product(Simplex(3), Polytope([[1, 1]], [1], lower=[0, 0]))",
    ],
)
def test_a_domain_prints_as_it_was_typed(text):
    assert repr(eval(text, vars(rf) | {"inf": np.inf})) == text


def test_a_long_composition_prints_briefly():
    assert "... 33 more ..." in repr(sieve(6)[0])


def test_a_box_may_fix_a_coordinate(key):
    box = rf.Box([1, 0], [1, 2])
    assert box.contains([[1, 1], [1.1, 1]]).tolist() == [True, False]
    assert jax.jit(lambda d: d.sdf(jnp.array([1.0, 0.5])))(box) == pytest.approx(-0.5)
    x = rf.simulate(key, BROWNIAN, box, [1, 0], t1=6, increments="uniform").final
    np.testing.assert_allclose(x[:, 0], 1, atol=1e-6)
    assert_estimates(mean_of(x[:, 1]), 1, sharper_than=0.02)

    named = {"rate": rf.Box(2, 2), "w": rf.Simplex(2), "x": rf.Box(0, np.inf)}
    density = lambda p: -p["rate"] * p["x"]
    draws = rf.sample(key, density, named, num_chains=64, num_draws=200).draws
    assert (draws["rate"] == 2).all()
    assert_estimates(chain_mean(draws["x"]), 0.5, sharper_than=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"constraint": lambda x: jnp.array([x @ x - 1, 1 - x @ x])},
        {"constraint": lambda x: jnp.array([x @ x - 1, 1 - x @ x]), "init": [1, 0]},
        {"constraint": lambda x: jnp.array([x @ x - 0.49, 0.7 - jnp.hypot(*x)])},
        {"constraint": rf.Ball([0, 0], 1) - rf.Ball([0, 0], 1)},
    ],
)
def test_a_curved_equality_points_to_the_surface_sampler(key, options):
    with pytest.raises(rf.EmptyDomainError, match=r"no volume.*equality.*rf\.sample_boundary"):
        rf.sample(key, None, rf.Box([-2, -2], 2), **options)


def test_small_polygons_of_any_sizes_are_one_stack():
    rng = np.random.default_rng(0)
    rings = [solids.star(rng, 3 + i % 7, 0.4, np.add(divmod(i, 6), 0.5)) for i in range(30)]
    domain = functools.reduce(operator.sub, map(rf.Polygon, rings), rf.Box(0, [5, 6]))
    truth, geometry = shapely.Polygon(shapely.box(0, 0, 5, 6).exterior, rings), domain.geometry()
    assert len(jax.tree.leaves(geometry)) < 20

    x = rng.uniform(0, [5, 6], (300, 2))
    y = x + rng.normal(0, 0.5, x.shape)
    ask = jax.jit(jax.vmap(lambda x, y: (geometry.gauge(x).depth, geometry.crossing(x, y))))
    (depths, shares), distances = ask(x, y), solids.signed_distances(truth, x)
    np.testing.assert_allclose(depths[distances > -0.1], distances[distances > -0.1], atol=1e-5)
    hits, inside = solids.first_hits(truth, x, y), distances < 0
    np.testing.assert_allclose(shares.clip(max=1)[inside], hits.clip(max=1)[inside], atol=1e-4)


def test_the_closest_point_may_be_a_sharp_corner_of_a_part():
    domain = rf.Ball([0, 0], 3) - rf.Polygon([[0, 0], [2, 0.2], [2, 0]])
    np.testing.assert_allclose(domain.project([-0.3, 0.4]), [0, 0], atol=1e-6)
