"""The first crossing of a segment, against shapely and against dense membership tests."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import jaxreflect as rf
from tests.domains.shapes import SHAPES, norm

PLACES = np.linspace(0, 1, 2001)


@functools.partial(jax.jit, static_argnums=3)
def ask(geometry, x, y, entering):
    def one(x, y):
        share = geometry.crossing(x, y, entering)
        return geometry.inside(x), share, geometry.is_clear(x, y, entering)

    return jax.vmap(one)(x, y)


@pytest.mark.parametrize("name", SHAPES)
def test_a_crossing_is_the_first_change_of_side(name):
    domain, inside = SHAPES[name][0](), SHAPES[name][1]
    rng = np.random.default_rng(0)
    cloud = rng.uniform(-3, 3, (40_000, domain.dim))
    for entering in (False, True):
        x = cloud[inside(cloud) != entering][:200]
        y = x + rng.normal(size=x.shape) * rng.choice([0, 0.2, 1.5, 1.5], (len(x), 1))
        changed = inside(x + PLACES[:, None, None] * (y - x)) == entering
        truth = np.where(changed.any(axis=0), PLACES[changed.argmax(axis=0)], 1.001)
        _, share, clear = ask(domain.geometry(), x, y, entering)
        assert 0 < changed.any(axis=0).sum() < len(x)
        np.testing.assert_allclose(np.minimum(share, 1.001), truth, atol=1.5e-3)
        # A short step may graze a torus.
        assert not (clear & (changed[-1] if name == "torus" else changed.any(axis=0))).any()


def scattered(rng, count):
    """Return random discs and turned boxes, each as a domain and as a shapely polygon."""
    for _ in range(count):
        center, size, angle = rng.uniform(0, 10, 2), rng.uniform(0.05, 0.6), rng.uniform(0, 3)
        yield rf.Ball(center, size), shapely.Point(center).buffer(size, quad_segs=256)
        center, sides = rng.uniform(0, 10, 2), [1e-3, 2 * size]
        slat = shapely.affinity.rotate(shapely.box(0, 0, *sides), angle, (0, 0), True)
        own = rf.Box([0, 0], sides).rotate(angle).translate(center)
        yield own, shapely.affinity.translate(slat, *center)


@pytest.mark.parametrize("count", [6, 150])
def test_many_parts_agree_with_shapely(count):
    rng = np.random.default_rng(count)
    parts, outlines = zip(*scattered(rng, count), strict=True)
    domain = functools.reduce(operator.sub, parts, rf.Box([0, 0], 10))
    truth = shapely.box(0, 0, 10, 10) - shapely.union_all(outlines)
    x = rng.uniform(0, 10, (600, 2))
    y = x + rng.normal(size=x.shape) * rng.choice([0.1, 3], (len(x), 1))
    hits = shapely.intersection(shapely.linestrings(np.stack([x, y], 1)), truth.boundary)
    shares = np.nan_to_num(shapely.distance(shapely.points(x), hits), nan=np.inf) / norm(y - x)
    within = shapely.contains_xy(truth, *x.T)
    for entering in (False, True):
        inside, share, clear = map(np.asarray, ask(domain.geometry(), x, y, entering))
        np.testing.assert_array_equal(inside, within)
        own = within != entering
        assert (shares[own] < 1).any()
        np.testing.assert_allclose(share[own].clip(max=1), shares[own].clip(max=1), atol=1e-3)
        assert not (clear & own & (shares <= 1)).any()
    clearance = jax.jit(jax.vmap(domain.geometry().clearance))(jnp.asarray(x))
    distance = shapely.distance(shapely.points(x), truth.boundary)
    assert (clearance <= distance + 1e-5).all() and np.median(clearance / distance) > 0.5
