import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import BROWNIAN, UNIT_DISC, fitted_order
from tests.pde import manufactured


@pytest.mark.parametrize("direction", ["normal", "oblique"])
def test_a_robin_problem_converges_at_first_order(direction):
    sde, data = manufactured.parabolic(direction)
    x = np.r_[UNIT_DISC.interior_points(jax.random.key(0), 200), [[0.6, 0.8]]]
    truth = jax.vmap(manufactured.solution, (None, 0))(0.0, x)
    steps = [0.02, 0.01, 0.0025]
    errors = [
        np.abs(rf.solve_on_grid(sde, UNIT_DISC, step_size=h, **data)(x) - truth).mean()
        for h in steps
    ]
    assert 0.8 < fitted_order(steps, errors) < 1.2 and errors[-1] < 0.005


def test_a_semilinear_front_travels_at_its_speed():
    # An exact wave of Fisher's equation, u_t = u_xx + u(1 - u).
    wave = lambda t, x: (1 + jnp.exp(x[0] / 6**0.5 - 5 * t / 6)) ** -2
    flux = lambda t, z: -jnp.sign(z[0]) * jax.grad(wave, 1)(t, z)[0]
    solution = rf.solve_on_grid(
        rf.ReflectedSDE(0, 2**0.5), rf.Box(-4, 4), 2, initial=lambda x: wave(0, x), flux=flux,
        reaction=lambda t, x, u: u * (1 - u), step_size=0.005,
    )  # fmt: skip
    x = np.linspace(-4, 4, 17)
    np.testing.assert_allclose(solution(x), [wave(2, [v]) for v in x], atol=0.002)


def test_heat_decays_in_a_cube():
    mode = lambda x: jnp.cos(np.pi * x).prod()
    solution = rf.solve_on_grid(BROWNIAN, rf.Box([0, 0, 0], 1), 0.1, initial=mode, step_size=0.002)
    # Each step scales the mode by cos(π√h)³, which is 0.5% low over the run.
    corner = np.exp(-1.5 * np.pi**2 * 0.1)
    np.testing.assert_allclose(
        solution([[0, 0, 0], [0.25, 0, 1]]), [corner, -corner / 2**0.5], rtol=0.01
    )
    assert np.isnan(solution.values[0, 0, 0]) and solution.values.shape == tuple(
        map(len, solution.axes)
    )


@pytest.mark.parametrize(
    ("domain", "message"),
    [(rf.Ball([0] * 4, 1), "one to three"), (rf.Box(0, np.inf), "finite bounds")],
)
def test_domains_with_no_grid_are_refused(domain, message):
    with pytest.raises(rf.DomainError, match=message):
        rf.solve_on_grid(BROWNIAN, domain, terminal=1)
