"""The problems that the benchmarks and the tests share.

The five experiments are those of Leimkuhler, Sharma and Tretyakov, *Simplest random walk for
approximating Robin boundary value problems and ergodic limits of reflected diffusions*.
"""

import jax.numpy as jnp
import numpy as np

import jaxreflect as rf


def gaussian(x):
    return -0.5 * x @ x


def annulus():
    return rf.Ball([0, 0], 3) - rf.Ball([0, 0], 2)


def birkhoff(n):
    """The doubly stochastic n × n matrices."""
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    return rf.Polytope(A_eq=sums, b_eq=1, lower=0)


def diabetes_data():
    """Scikit-learn's copy of the data of Efron, Hastie, Johnstone and Tibshirani (2004)."""
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True)
    return x / x.std(axis=0), (y - y.mean()) / y.std()


def diabetes():
    x, y = diabetes_data()
    return (lambda beta: -jnp.sum((y - x @ beta) ** 2)), rf.L1Ball(np.zeros(10), 1.25)


# From 206,785 exact rejection draws.
DIABETES_MEAN = np.array([1, -1055, 3208, 1740, -452, -282, -1112, 395, 2947, 348]) / 1e4
DIABETES_SD = np.array([274, 327, 409, 384, 475, 419, 529, 507, 480, 339]) / 1e4

DISC = rf.Ball([0, 0], 2)


def experiment_1(key, **sizes):
    """A parabolic problem on a disc. The solution at the centre is 34.1970."""
    sde = rf.ReflectedSDE(lambda t, x: jnp.array([-x[1], x[0]]), [1, 2])
    return rf.solve_parabolic(
        key,
        sde,
        DISC,
        [0, 0],
        t1=1,
        terminal=lambda x: 2 * (25 - x @ x),
        source=lambda t, x: 5 * (1 + jnp.exp(t - 1)) - (25 - x @ x) * jnp.exp(t - 1),
        flux=lambda t, z: 4 * (1 + jnp.exp(t - 1)),
        **sizes,
    )


def swirl(direction=None):
    """The equation of experiments 2 and 5."""

    def diffusion(t, x):
        angles = x[0] + x[1] + jnp.array([0, np.pi / 3])
        return jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=1)

    return rf.ReflectedSDE(lambda t, x: -x / 2 - x[::-1] / 4, diffusion, direction)


def experiment_2(key, average=rf.time_average, direction=None, **sizes):
    """E‖x‖² on a disc: 1.3404 with normal reflection, and 1.3739 with conormal."""
    return average(key, swirl(direction), DISC, [0, 0], lambda x: x @ x, **sizes).interior


def experiment_3(key, average=rf.time_average, **sizes):
    """A Fisher distribution on the sphere: `boundary` tends to 0.53438, and `kappa` to 3."""
    mean = np.array([0.5, 0.5, 0.5**0.5])
    sde = rf.langevin(lambda x: mean @ x / jnp.linalg.norm(x))
    return average(key, sde, rf.Ball([0, 0, 0], 1), [-0.5] * 3, boundary=jnp.sum, **sizes)


def experiment_4(key, **sizes):
    """An elliptic problem on a torus. The solution at (1, 2, 0.5) is 5.125."""

    def source(x):
        a, b, c = x
        return 2 * c**3 - 3 * b * c**2 + 2 * b**2 - 2 * a * b + 2 * a - 5 * c - 5

    def flux(z):
        return (
            (4 / jnp.sqrt(z[0] ** 2 + z[1] ** 2) - 1) * (z[0] + 2 * z[1] ** 2) - 3 * z[2] ** 3
        ) / 2

    sigma = np.linalg.cholesky([[1, 1, 0], [1, 5, 2], [0, 2, 2]])
    sde = rf.ReflectedSDE(lambda t, x: jnp.array([-x[2], x[0], x[1]]), sigma)
    return rf.solve_elliptic(key, sde, rf.Torus(4, 2), [1, 2, 0.5], source, -2, flux=flux, **sizes)


def experiment_5(key, **sizes):
    """A Poisson problem on a disc. The centred solution at (√2, √2) is 2.6596."""
    rhs = lambda x: 2 - x @ x - x[0] * x[1]
    return rf.solve_poisson(key, swirl(), DISC, [2**0.5] * 2, rhs, -4, **sizes)
