"""Problems whose data are derived from a chosen solution."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreflect as rf

SIGMA = np.array([[1.0, 0.0], [0.5, 0.8]])
drift = lambda t, x: jnp.array([x[1], -t * x[0]])
solution = lambda t, x: jnp.exp(t / 2) * (1 + x[0] + x[0] * x[1] + x[1] ** 2)
potential = lambda t, x: -1 - t + x[0]
robin = lambda t, z: -1 + 0.5 * z[1] + 0.3 * t

DIRECTIONS = {
    "normal": (None, lambda z: -z),
    "conormal": ("conormal", lambda z: -SIGMA @ SIGMA.T @ z),
    "oblique": (lambda z: 3 * (-z + 0.6 * jnp.array([z[1], -z[0]])),) * 2,
}


def parabolic(direction="normal", sense=1):
    """The equation and the data on the unit disc. `sense` is -1 for the forward form."""
    argument, vector = DIRECTIONS[direction]

    def source(t, x):
        rate, gradient = jax.grad(solution, (0, 1))(t, x)
        bending = 0.5 * jnp.sum(SIGMA @ SIGMA.T * jax.hessian(solution, 1)(t, x))
        return -(sense * rate + drift(t, x) @ gradient + bending + potential(t, x) * solution(t, x))

    def flux(t, z):
        unit = vector(z) / jnp.linalg.norm(vector(z))
        return unit @ jax.grad(solution, 1)(t, z) + robin(t, z) * solution(t, z)

    end = (
        {"terminal": lambda x: solution(0.5, x)}
        if sense == 1
        else {"initial": lambda x: solution(0.0, x)}
    )
    data = {"t1": 0.5, "source": source, "potential": potential, "robin": robin, "flux": flux}
    return rf.ReflectedSDE(drift, SIGMA, argument), data | end
