"""What a step costs among walls that are not convex, and among many parts.

The first table uses released names alone. Run it with a release first on the path, to compare.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreflect as rf
from bench.timing import in_fresh_process, race, table, timed, verdict

KEY, BROWNIAN, STEPS = jax.random.key(0), rf.ReflectedSDE(0, 1), 128


def walk(domain, h, paths, count=STEPS):
    starts = np.resize(domain.interior_points(KEY, 2048), (paths, domain.dim))
    sizes = {"t1": count * h, "step_size": h, "progress": False}
    return lambda: rf.simulate(KEY, BROWNIAN, domain, starts, **sizes).final


def cost(domain, h, paths, rounds):
    """Return the nanoseconds of a step, less what a call costs anyway, and the compile time."""
    calls = {"long": walk(domain, h, paths, 2 + STEPS), "short": walk(domain, h, paths, 2)}
    first, times = timed(calls["long"])[0], race(calls, rounds)
    return 1e9 * (times["long"] - times["short"]) / (paths * STEPS), first - times["long"]


def shapes():
    ball, square = rf.Ball([0, 0, 0], 1), rf.Box([-1, -1], [1, 1])
    return {
        "Ball": ball,
        "Ball & Box": ball & rf.Box([-0.8] * 3, 0.8),
        "Torus": rf.Torus(2, 0.7),
        "(Ball & Box) - Ball": (ball & rf.Box([-0.8] * 3, 0.8)) - rf.Ball([0.5, 0, 0], 0.25),
        "Box - Box": square - rf.Box([0, 0], [2, 2]),
        "Union of two boxes": rf.Box([-1, -1], [1, 0]) | rf.Box([-1, -1], [0, 1]),
        "Union of two discs": rf.Ball([-0.7, 0], 1) | rf.Ball([0.7, 0], 1),
        "Ball as an SDF": rf.SDF(lambda x: jnp.linalg.norm(x) - 1, 3),
        "Ball as a LevelSet": rf.LevelSet(lambda x: x @ x - 1, 3),
        "Bent LevelSet": rf.LevelSet(lambda x: x[0] ** 4 + (x[1] - x[0] ** 2) ** 2 - 1, 2),
    }


def steps(names=None, rounds=3):
    for name, domain in shapes().items():
        if names is None or name in names:
            each, compiling = cost(domain, 0.0016, 2**15, rounds)
            yield name, f"{each:.1f}", f"{compiling:.1f} s"


def porous(count):
    """Return a unit cube less balls that do not touch, and take up a tenth of it."""
    side, rng = int(np.ceil(count ** (1 / 3) - 1e-9)), np.random.default_rng(0)
    radius = (0.1 * 3 / (4 * np.pi * count)) ** (1 / 3)
    cells = np.array(np.unravel_index(rng.permutation(side**3)[:count], (side,) * 3)).T
    play = 0.9 * (0.5 / side - radius)
    domain = rf.Box([0, 0, 0], 1)
    for center in (cells + 0.5) / side + rng.uniform(-play, play, (count, 3)):
        domain = domain - rf.Ball(center, radius)
    return domain, radius


def many_parts(counts=(10, 100, 1000), rounds=3):
    """Each step is a fifth of the balls' radius in each coordinate."""
    costs = []
    for count in counts:
        domain, radius = porous(count)
        each, compiling = cost(domain, (0.2 * radius) ** 2, 2**14, rounds)
        costs.append(each)
        yield f"{count:,}", f"{each:.0f}", verdict(each / costs[0], 10, True), f"{compiling:.1f} s"


def first_draws():
    (seconds,) = in_fresh_process(
        "import time; from bench.geometry import *; began = time.perf_counter(); "
        "next(rf.sample_chunks(KEY, None, porous(1000)[0], chunk_size=100, progress=False)); "
        "print(time.perf_counter() - began)"
    )
    return f"{seconds:.1f} s" + ("" if seconds <= 15 else " (misses 15 s)")


def main():
    table("A mirror step", ["Domain", "Nanoseconds", "Compilation"], steps())
    table("A box less balls", ["Balls", "Nanoseconds", "Cost", "Compilation"], many_parts())
    table("From a cold start", ["Domain", "First draws"], [("1,000 balls", first_draws())])
