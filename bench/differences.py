"""Gradients against central differences, on seeded shapes with no symmetry.

Four numbers move a problem: its point, its drift, its noise and its shape. The differences are of
plain runs, whose mirror is not the one that is differentiated.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import ConvexHull

import jaxreflect as rf
from bench.timing import table

WIDTH = 0.1
"""Half the width of a difference. Each number changes its part of the problem by that share."""


def _units(rng, count, dim):
    points = rng.normal(size=(count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _angles(rng, count):
    return 2 * np.pi * (np.arange(count) + 0.7 * rng.random(count)) / count


def _shear(rng, dim):
    """Return a linear map that depends on a number, and keeps a convex set convex."""
    fixed, moving = np.eye(dim) + 0.3 * rng.uniform(-1, 1, (2, dim, dim)) / dim**0.5
    return lambda s: fixed + s * moving


def polygon(rng, sides=7):
    angles, shear = _angles(rng, sides), _shear(rng, 2)
    return lambda s: rf.Polygon(np.c_[np.cos(angles), np.sin(angles)] @ shear(s))


def polytope(rng, dim=3, faces=14):
    rows = np.r_[_units(rng, faces - dim - 1, dim), -np.eye(dim), np.full((1, dim), dim**-0.5)]
    levels, shear = rng.uniform(0.7, 1, faces), _shear(rng, dim)
    return lambda s: rf.Polytope(rows @ shear(-s), levels)


def mesh(rng):
    points, shear = _units(rng, 30, 3), _shear(rng, 3)
    faces = ConvexHull(points).simplices
    return lambda s: rf.Mesh(points @ shear(s), faces)


def section(rng):
    solid, plane = polytope(rng, 4), np.array([[0.3, 0.2, 0.0, 1.0]])
    return lambda s: solid(s) & rf.Polytope(A_eq=plane, b_eq=[0.0])


def box(rng):
    lower, upper = rng.uniform(0.6, 1, (2, 2))
    return lambda s: rf.Box(-lower, (1 + s) * upper).rotate(0.4 + s)


def cut_ball(rng):
    rows = _units(rng, 3, 3)
    return lambda s: rf.Ball([0.1, -0.2, 0.1], 1 + s) & rf.Polytope(rows, (0.6 + s) * np.ones(3))


def holed(rng):
    outline = polygon(rng)
    return lambda s: outline(s).scale(1.2) - rf.Ball([0.65, 0.3], 0.35 * (1 + s))


def prism(rng):
    outline = polygon(rng, 9)
    return lambda s: rf.Product(outline(s), rf.Box(-0.5, 0.8))


def channel(rng):
    outline = polygon(rng)
    return lambda s: rf.Product(outline(s), rf.Box(-1, 1, periodic=True))


def planes_as_sdf(rng):
    angles = _angles(rng, 9)
    rows = np.c_[np.cos(angles), np.sin(angles)]
    return lambda s: rf.SDF(lambda x: jnp.max(rows @ x) - 0.8 * (1 + s), 2)


def blob(rng):
    waves = rng.normal(size=(3, 2))
    return lambda s: rf.LevelSet(lambda x: x @ x - 1 - s + 0.1 * jnp.sin(waves @ x).sum(), 2)


SHAPES = {
    "polygon": polygon,
    "triangle": lambda rng: polygon(rng, 3),
    "polygon of 200": lambda rng: polygon(rng, 200),
    "polytope": polytope,
    "polytope in 6-d": lambda rng: polytope(rng, 6, 30),
    "mesh": mesh,
    "polytope in a plane": section,
    "box": box,
    "l1 ball": lambda rng: lambda s: rf.L1Ball([0.1, -0.2, 0.15], 1.5 * (1 + s)),
    "ball and planes": cut_ball,
    "polygon less a disc": holed,
    "prism": prism,
    "periodic channel": channel,
    "planes as an SDF": planes_as_sdf,
    "level set": blob,
    "ellipsoid": lambda rng: lambda s: rf.Ellipsoid([0.1, 0.2], jnp.array([1 + s, 0.7])),
    "torus": lambda rng: lambda s: rf.Torus(1.2, 0.6 * (1 + s)).translate([-1.1, 0.2, 0.1]),
}


def _field(x):
    return x[0] + 0.5 * x[1] + 0.5 * x[0] ** 2


def paths(key, sde, domain, x, count, **options):
    found = rf.simulate(key, sde, domain, x, t1=0.4, num_paths=count, **options)
    values = jax.vmap(_field)(found.final) + 0.3 * found.local_time
    return values.reshape(128, -1).mean(axis=1)


def heat(key, sde, domain, x, count, **options):
    data = {"initial": _field, "robin": -0.5, "flux": lambda t, z: 0.5 * z[1] - 0.2}
    return rf.solve_parabolic(
        key, sde, domain, x, 0.4, num_paths=count, **data, **options
    ).replicates


def steady(key, sde, domain, x, count, **options):
    data = {"source": lambda x: 4 * _field(x), "potential": -4, "robin": -0.5, "t1": 1.5}
    return rf.solve_elliptic(key, sde, domain, x, num_paths=count, **data, **options).replicates


def absorbed(key, sde, domain, x, count, **options):
    data = {"initial": _field, "dirichlet": lambda t, z: z[1] ** 2}
    return rf.solve_parabolic(
        key, sde, domain, x, 0.4, num_paths=count, **data, **options
    ).replicates


def stiff(key, sde, domain, x, count, **options):
    data = {"initial": _field, "robin": -8, "flux": lambda t, z: -8 * _field(z)}
    options["step_size"] /= 4  # or a contact in a corner could turn a weight negative
    return rf.solve_parabolic(
        key, sde, domain, x, 0.4, num_paths=count, **data, **options
    ).replicates


def average(key, sde, domain, x, count, **options):
    found = rf.time_average(
        key, sde, domain, x, _field, _field, 1.0, 0.2, num_chains=count // 2, **options
    )
    return found.interior.replicates + found.boundary_integral.replicates


def mean(key, sde, domain, x, count, **options):
    def logdensity(y):
        return sde.drift(0.0, y) @ (y - x) / sde.diffusion.value**2

    return rf.expectation(key, _field, logdensity, domain, num_draws=count // 16).replicates


def problem(shape, job, direction=None, seed=0, count=2**13, step_size=0.004, **options):
    """Return a function from the four numbers to replicates of a job's result."""
    build = SHAPES[shape](np.random.default_rng(seed))
    dim, key = build(0.0).dim, jax.random.key(seed)
    way = np.resize([1.0, -0.5, 0.3], dim) * (np.arange(dim) < 3)
    way[-1] -= 0.2 * (shape == "polytope in a plane")  # so that it lies in the plane
    widths = np.resize([1.2, 0.8, 1.0], dim) if direction == "conormal" else 1.0
    if direction == "matrix":
        normals = -np.asarray(build(0.0).A)
        direction = (normals + 0.2 * np.roll(normals, 1, axis=1)).T

    def replicates(p):
        sde = rf.ReflectedSDE(
            lambda t, x: (0.5 + p[1]) * way - 0.5 * x, widths * (1 + p[2]), direction
        )
        settings = {"step_size": step_size, "increments": "uniform"} | options
        return job(key, sde, build(p[3]), (0.1 + p[0]) * way, count, **settings)

    return replicates


def compare(replicates, transform=jax.jacfwd):
    """Return the gradient, and how far the differences are from it with that gap's error."""
    slopes = np.asarray(transform(replicates)(jnp.zeros(4)))
    quotients = [(replicates(e) - replicates(-e)) / (2 * WIDTH) for e in WIDTH * np.eye(4)]
    gaps = np.stack(quotients, axis=1) - slopes
    return slopes.mean(axis=0), rf.Estimate(gaps.mean(0), gaps.std(0, ddof=1) / len(gaps) ** 0.5)


CASES = {
    **{f"{shape}: paths": (shape, paths) for shape in SHAPES},
    **{
        f"{shape}: {job.__name__}": (shape, job)
        for shape in ("polygon", "polytope", "mesh", "ball and planes")
        for job in (heat, steady, absorbed, stiff, average, mean)
    },
    "polygon: conormal": ("polygon", heat, "conormal"),
    "polytope: conormal": ("polytope", heat, "conormal"),
    "polygon: oblique": ("polygon", heat, lambda z: jnp.array([0.2 * z[1] - z[0], -z[1]])),
    "polytope: matrix": ("polytope", heat, "matrix"),
}


def main(names=CASES, count=2**15):
    def row(name):
        slopes, gaps = compare(problem(*CASES[name], count=count))
        cells = zip(slopes, gaps.value, gaps.stderr, strict=True)
        jax.clear_caches()
        return name, *(f"{s:.3f}, {gap:+.3f} ± {error:.3f}" for s, gap, error in cells)

    header = ["Case", "Point", "Drift", "Noise", "Shape"]
    table("Gradients, and the gap to central differences", header, map(row, names))


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
