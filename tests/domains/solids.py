"""Seeded random polygons and meshes, and what shapely and trimesh say about them."""

import numpy as np
import shapely
import trimesh


class _EveryFace:
    """Stands in for trimesh's optional search tree."""

    def __init__(self, mesh):
        self.bounds, self.count = mesh.bounds.ravel(), len(mesh.faces)

    def intersection(self, _):
        return range(self.count)


class Solid(trimesh.Trimesh):
    """A trimesh whose rays need no other package."""

    @property
    def triangles_tree(self):
        return _EveryFace(self)


def solid(*parts):
    whole = trimesh.util.concatenate(parts)
    return Solid(whole.vertices, whole.faces, process=False, use_embree=False)


def box(lower, upper):
    return trimesh.creation.box(bounds=np.array([lower, upper], float))


def cavity(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces[:, ::-1], process=False)


def rock(rng, radius=1.0, centre=(0, 0, 0), subdivisions=2):
    """Return a ball whose vertices are moved in and out, so that it has ridges and valleys."""
    ball = trimesh.creation.icosphere(subdivisions)
    radii = radius * rng.uniform(0.7, 1.1, (len(ball.vertices), 1))
    return trimesh.Trimesh(ball.vertices * radii + centre, ball.faces, process=False)


def random_solid(seed):
    """Return a rock with a cavity that holds a pebble, beside a thin ring."""
    rng = np.random.default_rng(seed)
    ring = trimesh.creation.annulus(0.4, 0.42, 0.8, sections=12)
    ring.apply_transform(trimesh.transformations.random_rotation_matrix(rng.random(3)))
    ring.apply_translation([1.8, 0, 0])
    inner = cavity(rock(rng, 0.5, subdivisions=1)), rock(rng, 0.25, subdivisions=0)
    return solid(rock(rng), *inner, ring)


def as_exported(mesh, rng):
    """Return vertices and faces as in a careless STL file: unmerged, shuffled, of mixed winding."""
    corners = np.array(mesh.triangles)
    a, b = corners[:5, 0], corners[:5, 1]
    junk = np.stack([a, a, b], 1), np.stack([a, (a + b) / 2, b], 1), corners[:3]
    corners = rng.permutation(np.concatenate([corners, *junk]))
    corners = np.where(rng.random((len(corners), 1, 1)) < 0.5, corners, corners[:, ::-1])
    return corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3)


def star(rng, count, radius=1.0, centre=(0, 0)):
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.8, count)) / count
    ring = radius * rng.uniform(0.6, 1.1, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    return (ring + centre)[:: rng.choice([-1, 1])]


def random_region(seed, count):
    """Return a spiky outline of `count` vertices, and two holes, each wound either way."""
    rng = np.random.default_rng(seed)
    return star(rng, count), [star(rng, 4 + count // 10, 0.15, (x, 0)) for x in (-0.2, 0.2)]


def first_hits(shape, starts, ends):
    """Return the share of each segment that comes before the surface, or infinity."""
    lengths, shares = np.linalg.norm(ends - starts, axis=1), np.full(len(starts), np.inf)
    if isinstance(shape, shapely.Polygon):
        met = shapely.intersection(shapely.linestrings(np.stack([starts, ends], 1)), shape.boundary)
        places, ray = shapely.get_coordinates(met, return_index=True)
    else:
        places, ray, _ = shape.ray.intersects_location(starts, (ends - starts) / lengths[:, None])
    np.minimum.at(shares, ray, np.linalg.norm(places - starts[ray], axis=1) / lengths[ray])
    return np.where(shares <= 1, shares, np.inf)


def signed_distances(shape, points):
    if isinstance(shape, shapely.Polygon):
        inside = shapely.contains_xy(shape, *points.T)
        distances = shapely.distance(shapely.points(points), shape.boundary)
    else:
        inside = shape.contains(points)
        distances = trimesh.proximity.closest_point_naive(shape, points)[1]
    return np.where(inside, -distances, distances)
