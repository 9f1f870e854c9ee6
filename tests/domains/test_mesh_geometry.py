"""The geometry of polygons and meshes, against shapely and trimesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
import trimesh

import jaxreflect as rf
from jaxreflect.backends.calls import compute
from tests.domains import solids

ROUNDING = 1e-5
"""Of coordinates up to 4 in float32, over a few operations."""


def region(seed, count):
    outline, holes = solids.random_region(seed, count)
    return rf.Polygon(outline, holes=holes), shapely.Polygon(outline, holes)


def exported(seed):
    truth = solids.random_solid(seed)
    return rf.Mesh(*solids.as_exported(truth, np.random.default_rng(seed))), truth


def pebble(seed):
    truth = solids.solid(solids.rock(np.random.default_rng(seed), subdivisions=0))
    return rf.Mesh(truth), truth


SHAPES = {
    "few edges": lambda seed: region(seed, 12),
    "many edges": lambda seed: region(seed, 1000),
    "few triangles": pebble,
    "many triangles": exported,
}


@jax.jit
def answers(geometry, starts, ends):
    def one(x, y):
        crossings = geometry.crossing(x, y), geometry.crossing(x, y, entering=True)
        clear = geometry.is_clear(x, y), geometry.is_clear(x, y, outside=True)
        return geometry.inside(x), geometry.nearest(x), geometry.clearance(x), crossings, clear

    return jax.vmap(one)(starts, ends)


def ask(domain, starts, ends):
    """Return inside, nearest, clearance, the first crossing, and whether the segment is clear."""
    found = answers(domain.geometry(), starts, ends)
    inside, nearest, clearance, crossings, clear = jax.tree.map(np.asarray, found)
    return inside, nearest, clearance, np.where(inside, *crossings), np.where(inside, *clear)


def segments(rng, dim, count=400):
    starts = rng.uniform(-1.1, 1.1, (count, dim))
    starts[::4, 0] = 1.8 + 0.5 * starts[::4, 0]
    starts[1::8] /= 3
    ends = starts + rng.normal(size=(count, dim)) * rng.choice([0.03, 0.3, 1], (count, 1))
    return starts.astype(np.float32).astype(float), ends.astype(np.float32).astype(float)


@jax.jit
def answers_in_turn(geometry, starts, ends):
    def one(pair):
        return geometry.nearest(pair[0]).depth, geometry.crossing(*pair)

    return jax.lax.map(one, (starts, ends))


@pytest.mark.parametrize("name", ["many edges", "few triangles", "many triangles"])
def test_the_search_for_one_point_agrees_too(name):
    domain, truth = SHAPES[name](0)
    starts, ends = segments(np.random.default_rng(0), domain.dim, 200)
    depths, shares = compute(answers_in_turn, domain.geometry(), starts, ends)
    np.testing.assert_allclose(depths, solids.signed_distances(truth, starts), atol=ROUNDING)
    hits, inside = solids.first_hits(truth, starts, ends), depths < 0
    np.testing.assert_allclose(shares[inside], hits[inside], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SHAPES)
def test_queries_agree_with_shapely_and_trimesh(name, seed):
    domain, truth = SHAPES[name](seed)
    starts, ends = segments(np.random.default_rng(seed), domain.dim)
    inside, nearest, clearance, crossing, clear = ask(domain, starts, ends)
    distances = solids.signed_distances(truth, starts)
    hits = solids.first_hits(truth, starts, ends)
    assert 20 < inside.sum() < 380 and np.isfinite(hits).sum() > 20 and clear.sum() > 20

    np.testing.assert_array_equal(inside, distances < 0)
    np.testing.assert_allclose(nearest.depth, distances, atol=ROUNDING, rtol=1e-4)
    reached = starts + nearest.depth[:, None] * nearest.normal
    np.testing.assert_allclose(reached, nearest.point, atol=ROUNDING)
    assert np.abs(solids.signed_distances(truth, reached[:50])).max() < ROUNDING
    assert (clearance <= np.abs(distances) * (1 + 1e-4) + ROUNDING).all()
    np.testing.assert_allclose(crossing, hits, atol=1e-4)
    assert not np.isfinite(hits[clear]).any()


@pytest.mark.parametrize("name", SHAPES)
def test_no_segment_slips_through_an_edge_or_a_corner(name):
    """The outer surface is seen whole from the origin, so each ray towards it must leave."""
    (domain, truth), rng = SHAPES[name](0), np.random.default_rng(0)
    if domain.dim == 2:
        targets = rng.choice(domain.vertices, 4000)
    else:
        a, b = truth.vertices[rng.choice(truth.edges[: 3 * 320], 4000).T]
        targets = a + (b - a) * rng.uniform(-1, 1, (4000, 1)).clip(0)
    for batch in np.split(targets, 10):
        starts = batch * rng.uniform(0.82, 0.9, (400, 1))
        inside, _, _, crossing, clear = ask(domain, starts, 2 * batch - starts)
        assert inside.all() and not clear.any()
        # Along a spike's side, rounding across the ray is magnified along it.
        np.testing.assert_allclose(crossing, 0.5, atol=1e-3)


def test_points_in_line_with_edges_and_corners_are_on_the_right_side():
    cube = solids.box([1, 1, 1], [2, 2, 2])
    hollow = solids.solid(cube, solids.box([1.25] * 3, [1.75] * 3))
    lattice = np.stack(np.meshgrid(*[np.arange(7, 18) / 8] * 3), axis=-1).reshape(-1, 3)
    reach = np.abs(lattice - 1.5).max(axis=1)
    contained = rf.Mesh(hollow).contains(lattice)
    np.testing.assert_array_equal(contained, (reach >= 0.25) & (reach <= 0.5))


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_units_do_not_matter(unit):
    domain, truth = exported(0)
    starts, ends = segments(np.random.default_rng(0), 3)
    vertices, faces = solids.as_exported(truth, np.random.default_rng(0))
    plain, scaled = (
        ask(domain, starts, ends),
        ask(rf.Mesh(unit * vertices, faces), unit * starts, unit * ends),
    )
    np.testing.assert_array_equal(scaled[0], plain[0])
    np.testing.assert_allclose(scaled[1].depth / unit, plain[1].depth, atol=ROUNDING, rtol=1e-4)
    np.testing.assert_allclose(scaled[3], plain[3], atol=1e-4)


def test_moved_vertices_are_never_searched_by_their_old_places():
    """A mirror image turns every face inside out, and moves every box and cell."""
    mesh, truth = exported(0)
    matrix = np.diag([-1.2, 0.7, 1, 1])
    truth = solids.solid(trimesh.Trimesh(truth.vertices, truth.faces).apply_transform(matrix))
    moved = jax.tree.map(lambda v: v @ matrix[:3, :3], mesh)
    starts, ends = (x * [-1, 1, 1] for x in segments(np.random.default_rng(0), 3))
    distances = solids.signed_distances(truth, starts)
    traced = jax.jit(lambda v: mesh.with_vertices(v).sdf(starts))(moved.vertices)
    for found in (ask(moved, starts, ends)[1].depth, traced):
        np.testing.assert_allclose(found, distances, atol=ROUNDING, rtol=1e-4)


def test_polygons_can_be_built_under_vmap():
    outlines, holes = zip(*(solids.random_region(seed, 40) for seed in range(3)), strict=True)
    points = segments(np.random.default_rng(0), 2, 24)[0]
    found = jax.jit(jax.vmap(lambda v, h: rf.Polygon(v, holes=h).sdf(points)))(
        np.array(outlines), np.array(holes)
    )
    shapes = map(shapely.Polygon, outlines, holes)
    truth = [solids.signed_distances(shape, points) for shape in shapes]
    np.testing.assert_allclose(found, truth, atol=ROUNDING, rtol=1e-4)


def test_distance_has_the_gradient_of_finite_differences_in_unmerged_vertices():
    rng = np.random.default_rng(0)
    rock = solids.rock(rng, subdivisions=0)
    corners = np.array(rock.triangles).reshape(-1, 3)
    points, change = segments(rng, 3, 40)[0], rng.normal(size=rock.vertices.shape)
    mesh = rf.Mesh(corners, np.arange(len(corners)).reshape(-1, 3))
    gradient = jax.jit(jax.grad(lambda mesh: jnp.sum(mesh.sdf(points))))(mesh).vertices

    def total(step):
        moved = solids.solid(trimesh.Trimesh(rock.vertices + step * change, rock.faces))
        return solids.signed_distances(moved, points).sum()

    slope = np.sum(gradient * change[rock.faces.ravel()])
    assert slope == pytest.approx((total(1e-6) - total(-1e-6)) / 2e-6, abs=40 * ROUNDING)
    copies = np.asarray(gradient)[rock.faces.ravel() == 0]
    np.testing.assert_allclose(copies, np.broadcast_to(copies[0], copies.shape), atol=ROUNDING)
