"""Each kind of domain, beside a membership test written without the library."""

import jax.numpy as jnp
import numpy as np

import jaxreflect as rf

norm = lambda x: np.linalg.norm(x, axis=-1)
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
in_ell = lambda x: (x >= 0).all(-1) & (x <= 2).all(-1) & (x <= 1).any(-1)


def textbook_box(x):
    q = jnp.abs(x) - jnp.array([1, 0.5])
    return jnp.linalg.norm(jnp.maximum(q, 0)) + jnp.minimum(q.max(), 0)


SHAPES = {
    "ball": (lambda: rf.Ball([1, 0, 0], 1.5), lambda x: norm(x - [1, 0, 0]) <= 1.5),
    "interval": (lambda: rf.Box(-1, 2), lambda x: (x[..., 0] >= -1) & (x[..., 0] <= 2)),
    "strip": (
        lambda: rf.Box([0, -np.inf], [1, 2]),
        lambda x: (x[..., 0] >= 0) & (x <= [1, 2]).all(-1),
    ),
    "ellipsoid": (
        lambda: rf.Ellipsoid([0, 0, 0], [2, 1, 0.5]),
        lambda x: norm(x / [2, 1, 0.5]) <= 1,
    ),
    "l1": (lambda: rf.L1Ball([0, 0, 0], 2), lambda x: np.abs(x).sum(-1) <= 2),
    "torus": (lambda: rf.Torus(2, 0.7), lambda x: np.hypot(norm(x[..., :2]) - 2, x[..., 2]) <= 0.7),
    "polygon": (lambda: rf.Polygon(ELL[::-1]), in_ell),
    "sdf": (lambda: rf.SDF(textbook_box, 2), lambda x: (np.abs(x) <= [1, 0.5]).all(-1)),
    "level set": (
        lambda: rf.LevelSet(lambda x: 1e-9 * (x[0] ** 4 + 4 * x[1] ** 2 - 2), 2),
        lambda x: x[..., 0] ** 4 + 4 * x[..., 1] ** 2 <= 2,
    ),
    "lens": (
        lambda: rf.Ball([-1, 0], 2) & rf.Ball([1, 0], 2),
        lambda x: (norm(x - [1, 0]) <= 2) & (norm(x + np.array([1, 0])) <= 2),
    ),
    "union": (lambda: rf.Box([0, 0], [2, 1]) | rf.Box([0, 0], [1, 2]), in_ell),
    "box less box": (lambda: rf.Box([0, 0], 2) - rf.Box([1, 1], 2), in_ell),
    "cylinder": (
        lambda: rf.Product(rf.Ball([0, 0], 1), rf.Box(0, 2)),
        lambda x: (norm(x[..., :2]) <= 1) & (np.abs(x[..., 2] - 1) <= 1),
    ),
    "moved": (
        lambda: rf.Box([0, 0], [1, 0.5]).rotate(TURN).scale(2).translate([-1, 0]),
        lambda x: (np.abs((x + np.array([1, 0])) / 2 @ TURN - [0.5, 0.25]) <= [0.5, 0.25]).all(-1),
    ),
    "polytope": (
        lambda: rf.Polytope([[1, 2, 1]], [2], lower=[0, 0, -1]),
        lambda x: (x >= [0, 0, -1]).all(-1) & (x @ [1, 2, 1] <= 2),
    ),
}
