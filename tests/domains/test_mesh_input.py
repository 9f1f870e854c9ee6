"""What polygons and meshes make of careless input, and what they refuse."""

import io
import re

import jax
import numpy as np
import pytest
import trimesh

import jaxreflect as rf
from tests.domains import solids

CUBE = solids.box([0, 0, 0], [1, 1, 1])
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)


def measures(domain):
    """Return the volume and the surface of the faces, wound as the kernels get them."""
    geometry = domain.geometry()
    corners = geometry.vertices[geometry.index.faces]
    corners = corners - corners[0, 0]
    sides = corners[:, 1:] - corners[:, :1]
    if domain.dim == 2:
        return np.linalg.det(corners).sum() / 2, np.linalg.norm(sides, axis=2).sum()
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    return np.linalg.det(corners).sum() / 6, areas.sum()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, 0), (1e3, 5e6)])
def test_an_export_gives_the_solid_that_it_came_from(seed, unit, offset):
    truth = solids.random_solid(seed)
    vertices, faces = solids.as_exported(truth, np.random.default_rng(seed))
    mesh = rf.Mesh(unit * vertices + offset, faces)
    np.testing.assert_allclose(measures(mesh), [truth.volume * unit**3, truth.area * unit**2])
    np.testing.assert_array_equal(mesh.faces, faces)


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "obj", "ply"])
def test_files_work_as_trimesh_reads_them(kind):
    truth = solids.random_solid(0)
    data = truth.export(file_type=kind)
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    read = trimesh.load_mesh(file, kind[:3], process=False)
    np.testing.assert_allclose(measures(rf.Mesh(read)), [truth.volume, truth.area], rtol=1e-6)


def test_copies_of_a_vertex_may_differ_by_rounding():
    truth, rng = solids.random_solid(0), np.random.default_rng(0)
    vertices, faces = solids.as_exported(truth, rng)
    mesh = rf.Mesh(vertices * (1 + 1e-7 * rng.normal(size=vertices.shape)), faces)
    np.testing.assert_allclose(measures(mesh), [truth.volume, truth.area], rtol=1e-5)


def test_faces_may_meet_in_the_middle_of_an_edge():
    top = trimesh.Trimesh(CUBE.vertices, CUBE.faces[CUBE.face_normals[:, 2] > 0.5])
    rest = trimesh.Trimesh(CUBE.vertices, CUBE.faces[CUBE.face_normals[:, 2] < 0.5])
    joined = solids.solid(top.subdivide().subdivide().subdivide(), rest)
    np.testing.assert_allclose(measures(rf.Mesh(joined)), [1, 6])


@pytest.mark.parametrize(
    ("shift", "area"), [([1, 1, 1], 12), ([1, 1, 0], 12), ([1, 0, 0], 10), ([0, 1, 0], 10)]
)
@pytest.mark.parametrize("mirrored", [False, True])
def test_bodies_may_share_a_corner_an_edge_or_a_whole_side(shift, area, mirrored):
    vertices = np.abs(CUBE.vertices - [0, 0, mirrored])
    other = trimesh.Trimesh(vertices + shift, CUBE.faces)
    np.testing.assert_allclose(measures(rf.Mesh(solids.solid(CUBE, other))), [2, area])


def test_an_open_mesh_is_refused_with_the_place_of_its_hole():
    truth = solids.random_solid(0)
    opened = trimesh.Trimesh(truth.vertices, np.delete(truth.faces, 17, axis=0), process=False)
    with pytest.raises(rf.DomainError, match="not closed: it has a hole around") as caught:
        rf.Mesh(*solids.as_exported(opened, np.random.default_rng(0)))
    place = re.search(r"\[(.*?)\]", str(caught.value))[1]
    np.testing.assert_allclose(np.array(place.split(","), float), truth.triangles_center[17])


def test_a_polygon_takes_holes_wound_either_way_that_may_touch():
    holes = [[[0, 0.5], [0.25, 0.25], [0.25, 0.75], [0, 0.5]], 0.25 * SQUARE[::-1] + 0.5]
    assert measures(rf.Polygon(SQUARE, holes=holes))[0] == pytest.approx(1 - 1 / 8)


def test_the_bridge_of_a_keyhole_outline_is_no_wall():
    hole = 0.5 * SQUARE[[0, 3, 2, 1, 0]] + 0.25
    assert measures(rf.Polygon([*SQUARE, SQUARE[0], *hole])) == pytest.approx((0.75, 6))


def crossed_ball():
    ball = trimesh.creation.icosphere(2)
    ball.vertices[:, 2] *= np.where(ball.vertices[:, 0] > 0.3, -1, 1)
    return ball


def beside_cube(lower, upper):
    return lambda: rf.Mesh(solids.solid(CUBE, solids.box(lower, upper)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rf.Mesh(CUBE.vertices), "faces is missing"),
        (lambda: rf.Mesh("part.stl"), "trimesh.load_mesh"),
        (lambda: rf.Mesh(CUBE.vertices[:, :2], CUBE.faces), r"vertices has shape \(8, 2\)"),
        (lambda: rf.Mesh(CUBE.vertices * np.nan, CUBE.faces), "vertices contains NaN"),
        (lambda: rf.Mesh(CUBE.vertices, [[0, 1, 2, 3]]), "split each quadrilateral"),
        (lambda: rf.Mesh(CUBE.vertices, CUBE.faces + 1), "pass faces - 1"),
        (lambda: rf.Mesh(CUBE.vertices, CUBE.faces - 1), "holds -1, but there are 8"),
        (lambda: rf.Mesh(CUBE.vertices, CUBE.faces / 2), r"faces\[0\] holds 0.5"),
        (lambda: rf.Mesh(CUBE.vertices, np.zeros((10**6 + 1, 3))), "the limit is 1,000,000"),
        (lambda: rf.Mesh(0 * CUBE.vertices, CUBE.faces), "no area"),
        (lambda: rf.Mesh(CUBE.vertices, CUBE.faces[2:]), "not closed"),
        (beside_cube([0.99, 0.98, 0.97], [2, 2, 2]), "cut through each other at"),
        (beside_cube([0.5, 0, 0], [1.5, 1, 1]), "unite the bodies"),
        (beside_cube([0.2, 0.2, 1], [0.7, 0.7, 2]), "lies on itself"),
        (lambda: rf.Mesh(crossed_ball()), "passes through itself"),
        (lambda: jax.jit(rf.Mesh)(CUBE.vertices, CUBE.faces), "faces are traced"),
        (lambda: jax.jit(lambda v: rf.Mesh(v, CUBE.faces[1:]))(CUBE.vertices), "with_vertices"),
        (lambda: rf.Mesh(CUBE).with_vertices(CUBE.vertices[1:]), r"shape \(8, 3\)"),
        (lambda: rf.Polygon(SQUARE, holes=SQUARE / 2), r"holes=\[hole\]"),
        (lambda: rf.Polygon(SQUARE, holes=3), "holes is 3"),
        (lambda: rf.Polygon(SQUARE, holes=[SQUARE + 0.5]), r"holes\[0\] crosses the outline"),
        (lambda: rf.Polygon(SQUARE, holes=[SQUARE + 2]), r"holes\[0\] lies outside"),
        (lambda: rf.Polygon(9 * SQUARE, [SQUARE + 1, SQUARE + 1.5]), r"\[1\] crosses holes\[0\]"),
        (lambda: rf.Polygon(9 * SQUARE, [4 * SQUARE + 1, SQUARE + 2]), r"\[1\] lies .* another"),
        (lambda: rf.Polygon(9 * SQUARE, [SQUARE[[0, 2, 1, 3]] + 1]), r"of holes\[0\] cross"),
        (lambda: rf.Polygon(9 * SQUARE, [[[1, 1], [2, 2]]]), r"holes\[0\] enclose no area"),
        (lambda: rf.Polygon(SQUARE, [SQUARE * np.nan]), r"holes\[0\] contains NaN"),
        (lambda: rf.Polygon(np.zeros((10**6 + 2, 2))), "the limit is 1,000,000"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(rf.DomainError, match=message):
        build()
