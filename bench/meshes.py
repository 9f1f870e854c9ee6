"""How the cost of a step grows with a mesh, and how soon an outline is sampled.

`python -m bench.meshes [outline.obj]` takes a file of `v` and `l` lines, in closed loops.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import shapely

import jaxreflect as rf
from bench.timing import in_fresh_process, race, table, timed, verdict

KEY = jax.random.key(0)
BROWNIAN = rf.ReflectedSDE(0, 1)
PATHS, STEPS = 4096, 64


def rippled_ring(triangles):
    """Return the vertices and faces of a ring with ripples, which is convex nowhere."""
    n = round((triangles / 5) ** 0.5)
    m = round(triangles / (2 * n))
    i, j = np.indices((m, n)).reshape(2, -1)
    u, v = 2 * np.pi * i / m, 2 * np.pi * j / n
    tube = 0.5 + 0.05 * np.sin(5 * u) * np.cos(3 * v)
    radius = 1 + tube * np.cos(v)
    a, b, c, d = ((i + p) % m * n + (j + q) % n for p, q in [(0, 0), (1, 0), (1, 1), (0, 1)])
    vertices = np.c_[radius * np.cos(u), radius * np.sin(u), tube * np.sin(v)]
    return vertices, np.r_[np.c_[a, b, c], np.c_[a, c, d]]


def steps(sizes=(1_000, 10_000, 100_000)):
    meshes, setup = {}, {}
    for size in sizes:
        vertices, faces = rippled_ring(size)
        soup = vertices[faces].reshape(-1, 3), np.arange(faces.size).reshape(-1, 3)
        built, meshes[size] = timed(lambda soup=soup: rf.Mesh(*soup))
        setup[size] = built + timed(meshes[size].geometry)[0]

    def walk(size, h, x0):
        options = {"t1": STEPS * h, "step_size": h, "num_paths": PATHS, "progress": False}
        return lambda: rf.simulate(KEY, BROWNIAN, meshes[size], x0, **options).final

    # Paths start spread through the solid, so that they meet the wall as often as they ever will.
    starts = {size: walk(size, 0.01, np.tile([1.0, 0, 0], (PATHS, 1)))() for size in sizes}
    columns = [race({n: walk(n, h, starts[n]) for n in sizes}, 3) for h in (1e-4, 1e-3)]
    rows = [
        [f"{size:,}", f"{setup[size]:.1f} s"]
        + [
            cell
            for times in columns
            for cell in (
                f"{PATHS * STEPS / times[size] / 1e6:.2f}",
                verdict(times[size] / times[sizes[0]], 5, at_most=True),
            )
        ]
        for size in sizes
    ]
    header = ["Triangles", "Set-up", "h = 0.0001", "Cost", "h = 0.001", "Cost"]
    table("Million steps per second in a mesh", header, rows)


def read_outline(path):
    """Return the loops of a file, the one that encloses the most first."""
    lines = [line.split() for line in Path(path).read_text().splitlines()]
    points = np.array([line[1:3] for line in lines if line[:1] == ["v"]], float)
    edges = np.array([line[1:3] for line in lines if line[:1] == ["l"]], int) - 1
    loops = shapely.line_merge(shapely.multilinestrings(points[edges]))
    loops = [shapely.get_coordinates(loop) for loop in shapely.get_parts(loops)]
    return sorted(loops, key=lambda loop: -shapely.Polygon(loop).area)


def cogwheel():
    """Return an outline of 600 vertices, and six holes of 40."""
    t = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    circle = np.c_[np.cos(t), np.sin(t)]
    outline = circle * (1 + np.clip(0.2 * np.sin(20 * t), -0.1, 0.1))[:, None]
    return [outline, *(0.55 * centre + 0.2 * circle[::15] for centre in circle[::100])]


def sample_outline(path):
    """Print the size, the first call's seconds, the least ESS, and the centroid's error."""
    outline, *holes = read_outline(path) if path else cogwheel()
    seconds, out = timed(
        lambda: rf.sample(KEY, None, rf.Polygon(outline, holes=holes), progress=False)
    )
    means = np.asarray(out.draws, float).mean(axis=1)
    error = means.mean(axis=0) - shapely.Polygon(outline, holes).centroid.coords[0]
    stderr = means.std(axis=0, ddof=1) / len(means) ** 0.5
    ess = np.asarray(out.draws).var(axis=(0, 1)) / stderr**2
    print(len(outline) + sum(map(len, holes)), seconds, ess.min(), np.abs(error / stderr).max())


def outlines(paths):
    rows = []
    for path in paths:
        code = f"from bench.meshes import sample_outline; sample_outline({path!r})"
        size, seconds, ess, error = in_fresh_process(code)
        time = f"{seconds:.1f} s" + (" (misses 10 s)" if seconds > 10 else "")
        name = Path(path).name if path else "Cogwheel"
        rows.append((name, f"{size:,.0f}", time, f"{ess:,.0f}", f"{error:.1f}"))
    header = ["Outline", "Vertices", "First call", "ESS", "Centroid's error, in standard errors"]
    table("Uniform draws in a new process, with compilation", header, rows)


def main(paths=()):
    steps()
    outlines([None, *paths])


if __name__ == "__main__":
    main(sys.argv[1:])
