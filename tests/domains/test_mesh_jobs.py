"""The library's jobs in polygons and meshes, against exact answers."""

import numpy as np
import shapely
import trimesh

import jaxreflect as rf
from tests.domains import solids
from tests.helpers import BROWNIAN, assert_estimates, chain_mean, mean_of

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)


def test_uniform_draws_have_the_centroid_of_a_polygon_with_holes(key):
    outline, holes = solids.random_region(0, 60)
    truth = shapely.Polygon(outline, holes)
    out = rf.sample(key, None, rf.Polygon(outline, holes=holes), num_chains=64, num_draws=500)
    assert shapely.contains_xy(truth.buffer(1e-6), *np.reshape(out.draws, (-1, 2)).T).all()
    assert_estimates(chain_mean(out.draws), truth.centroid.coords[0], sharper_than=0.006)


def test_paths_keep_to_their_own_body_and_diffuse_in_it(key):
    """The gap is a thousandth of a step. In a box, each coordinate is a cosine series."""
    bodies = solids.box([0, 0, 0], [1, 1, 1]), solids.box([1.00005, 0, 0], [2, 1, 1])
    mesh = rf.Mesh(solids.solid(*(body.subdivide().subdivide() for body in bodies)))
    start, h, steps = np.array([0.9, 0.25, 0.5]), 0.0025, 40
    paths = rf.simulate(key, BROWNIAN, mesh, start, t1=steps * h, step_size=h, num_paths=2048)
    assert paths.final.min() >= 0 and paths.final.max() <= 1
    truth = np.cos(np.pi * start) * np.cos(np.pi * h**0.5) ** steps
    assert_estimates(mean_of(np.cos(np.pi * np.asarray(paths.final))), truth, sharper_than=0.02)


def test_the_gradient_of_a_mean_by_the_vertices_of_an_outline_and_a_hole(key):
    outline, hole = 3 * SQUARE, SQUARE * [1, 0.5] + [0.4, 1]

    def centroid(outline, hole):
        return shapely.Polygon(outline, [hole]).centroid.x

    both = np.array([outline, hole])
    nudges = 1e-6 * np.eye(both.size).reshape(-1, *both.shape)
    truth = [(centroid(*both + d) - centroid(*both - d)) / 2e-6 for d in nudges]
    found = rf.gradient(
        lambda v: rf.expectation(key, lambda x: x[0], None, rf.Polygon(v[0], holes=[v[1]])), both
    )
    assert_estimates(found, np.reshape(truth, both.shape), sharper_than=0.01)


def test_the_surface_of_a_polygon_includes_its_holes(key):
    domain = rf.Polygon(3 * SQUARE, holes=[SQUARE + 1]).translate([-1.5, -1.5]).scale(2)
    out = rf.sample_boundary(key, None, domain, num_draws=4000)
    reach = np.abs(out.draws).max(axis=1)
    np.testing.assert_allclose(np.abs(reach - 2), 1, atol=1e-5)
    assert_estimates(mean_of(reach < 2), 1 / 4, sharper_than=0.01)


def test_the_volume_of_a_pipe(key):
    pipe = trimesh.creation.annulus(1, 2, height=1, sections=24)
    found = rf.log_normalizer(key, None, rf.Mesh(pipe), num_particles=4096)
    assert_estimates(found, np.log(pipe.volume), sharper_than=0.03)
