"""Draw the picture at the top of the README: `python scripts/overview.py docs/overview.png`."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

import jaxreflect as rf

KEY = jax.random.key(0)
INK, FILL, BLUE, RED = "#26323d", "#eef2f6", "#2f6db3", "#d1452f"


def ring(count: int) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[np.cos(angles), np.sin(angles)]


def outline(ax: Axes, polygon: rf.Polygon, fill: str = FILL) -> PathPatch:
    """Draw a polygon whose holes run the other way round."""
    loops = (Path([*loop, loop[0]], closed=True) for loop in (polygon.vertices, *polygon.holes))
    patch = PathPatch(Path.make_compound_path(*loops), facecolor=fill, edgecolor=INK, linewidth=1.3)
    ax.add_patch(patch)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    return patch


def density(ax: Axes) -> None:
    teeth = 1 + np.clip(0.2 * np.sin(np.linspace(0, 24 * np.pi, 360, endpoint=False)), -0.09, 0.09)
    holes = [0.53 * centre + 0.19 * ring(30)[::-1] for centre in ring(5)]
    wheel = rf.Polygon(teeth[:, None] * ring(360), holes=holes)
    out = rf.sample(KEY, lambda x: -1.7 * jnp.sum((x - 0.45) ** 2), wheel, num_draws=200)
    outline(ax, wheel)
    ax.scatter(*out.draws[:, ::8].reshape(-1, 2).T, s=1.6, color=BLUE, linewidths=0, zorder=2)
    ax.set_title("Sample a density in a shape")


def path(ax: Axes) -> None:
    floor = [[-1, -1], [-0.36, -1], [-0.36, 0.4], [-0.33, 0.4], [-0.33, -1], [1, -1]]
    ceiling = [[1, 1], [0.36, 1], [0.36, -0.4], [0.33, -0.4], [0.33, 1], [-1, 1]]
    maze, times = rf.Polygon(floor + ceiling), np.arange(1, 4001) * 0.0012
    options = {"t1": times[-1], "step_size": times[0], "save_at": times, "increments": "uniform"}
    paths = rf.simulate(KEY, rf.ReflectedSDE(0, 1), maze, [-0.7, -0.7], num_paths=64, **options)
    furthest = int(np.argmin(np.abs(np.mean(paths.saved[..., 0], axis=1)) - paths.final[:, 0]))
    points = np.asarray(paths.saved[furthest])
    touched = np.diff(paths.saved_local_time[furthest], prepend=0) > 0
    outline(ax, maze)
    ax.plot(*points.T, color=BLUE, linewidth=0.35)
    ax.scatter(*points[touched].T, s=5, color=RED, linewidths=0, zorder=3)
    ax.set_title("Reflect a diffusion off its walls")


def heat(ax: Axes) -> None:
    box = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    holes = [0.3 * ring(8)[::-1] + centre for centre in ([-0.35, 0.3], [0.3, -0.35])]
    plate = rf.Polygon(box, holes=holes)
    u = rf.solve_on_grid(
        rf.ReflectedSDE(0, 1),
        plate,
        t1=0.6,
        initial=lambda x: jnp.exp(-6 * jnp.sum((x + 0.55) ** 2)),
        robin=-1,
        step_size=0.002,
    )
    nodes = np.stack(np.meshgrid(*[np.linspace(-0.999, 0.999, 300)] * 2), axis=-1)
    inside = np.asarray(plate.contains(nodes))
    values = np.full(inside.shape, np.nan)
    values[inside] = u(nodes[inside])
    ax.contourf(*np.moveaxis(nodes, -1, 0), values, 14, cmap="YlOrRd")
    outline(ax, plate, fill="none").set_zorder(3)
    ax.set_title("Solve a PDE with Robin walls")


def trefoil(along: int = 120, around: int = 12) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 2 * np.pi, along, endpoint=False)
    curve = np.c_[np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
    tangent = np.roll(curve, -1, axis=0) - np.roll(curve, 1, axis=0)
    side = np.cross(tangent, [0, 0, 1])
    frame = np.stack([side, np.cross(tangent, side)], axis=1)
    frame /= np.linalg.norm(frame, axis=2, keepdims=True)
    vertices = (curve[:, None] + 0.5 * ring(around) @ frame).reshape(-1, 3) / 3.1
    i, j = np.indices((along, around)).reshape(2, -1)
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    a, b, c, d = ((i + p) % along * around + (j + q) % around for p, q in corners)
    return vertices, np.r_[np.c_[a, b, c], np.c_[a, c, d]]


def surface(ax: Axes) -> None:
    vertices, faces = trefoil()
    knot = rf.Mesh(vertices, faces)
    draws = np.asarray(rf.sample_boundary(KEY, lambda x: 1.8 * x[0], knot, num_draws=4000).draws)
    # Seen from above: paint the faces and the draws together, from the lowest up.
    corners = vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    shade = 0.68 + 0.3 * np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    for face, grey in zip(corners, shade, strict=True):
        colours = {"facecolor": (grey - 0.04, grey - 0.02, grey), "edgecolor": "0.55"}
        ax.fill(*face[:, :2].T, **colours, linewidth=0.15, zorder=face[:, 2].mean())
    for x, y, z in draws[np.asarray(knot.normal(draws))[:, 2] < 0]:
        ax.plot(x, y, ".", color=RED, markersize=2.6, markeredgewidth=0, zorder=z + 0.05)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.27, 1.03), title="Draw on the surface of a mesh")


def main(target: str) -> None:
    plt.rcParams |= {"axes.titlesize": 11, "axes.titlecolor": INK}
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
    for panel, ax in zip((density, path, heat, surface), axes, strict=True):
        panel(ax)
        ax.set_aspect("equal")
        ax.set_axis_off()
    figure.savefig(target, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
