import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreflect.tracing.functions import capture, jump_of
from jaxreflect.tracing.jumps import Jump

pytestmark = pytest.mark.versions


def structure(fn):
    return jax.tree.structure(capture(fn, "f", 2))


def test_equal_code_has_equal_structure_whatever_its_arrays():
    def weighted(w):
        return lambda x: jax.nn.softplus(w @ x)

    assert structure(weighted(np.ones(2))) == structure(weighted(np.zeros(2)))
    assert structure(lambda x: 2 * x) != structure(lambda x: 3 * x)
    assert structure(lambda x: x[0]) != structure(lambda x: x[1])


def test_a_changed_closure_is_seen():
    settings = {"shift": 1.0}

    def shifted(x):
        return x + settings["shift"]

    call = jax.jit(lambda f: f(jnp.zeros(2)))
    assert call(capture(shifted, "f", 2))[0] == 1
    settings["shift"] = 5.0
    assert call(capture(shifted, "f", 2))[0] == 5


def test_functions_that_differ_only_in_a_custom_rule_differ():
    def with_slope(slope):
        f = jax.custom_jvp(lambda x: x.sum())
        f.defjvp(lambda x, t: (x[0].sum(), slope * t[0].sum()))
        return capture(lambda x: f(x), "f", 2)

    gradient = jax.jit(lambda f: jax.grad(f)(jnp.zeros(2)))
    assert [gradient(with_slope(s))[0] for s in (1, 2)] == [1, 2]


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (lambda x: np.sin(x).sum(), TypeError, "cannot trace f.*jax.numpy"),
        (lambda x: math.exp(x[0]), TypeError, "cannot trace f"),
        (lambda x: 1.0 if x[0] > 0 else 0.0, TypeError, "jnp.where"),
        (lambda x: x, ValueError, r"f returns shape \(2,\).*a scalar"),
        (lambda x: x[2], ValueError, "entry 2 of a vector of length 2"),
        (lambda x: x @ jnp.ones(3), ValueError, r"f failed on a point of shape \(2,\)"),
        (lambda t, x: x[0], TypeError, r"called with \(x\)"),
        (3.0, TypeError, "pass a function"),
    ],
)
def test_bad_functions_are_explained(fn, error, message):
    with pytest.raises(error, match=message):
        capture(fn, "f", 2, shapes=[()])


@pytest.mark.parametrize(
    ("fn", "jumps"),
    [
        (lambda x: x[0] > 0, True),
        (lambda x: jnp.where(x @ x < 1, 2.0, 0.0), True),
        (lambda x: x[1] + jnp.floor(x[0]), True),
        (lambda x: x[1] * (x[0] > 0), True),
        (lambda x: jnp.where(x[0] > 0, x[0], 0), False),
        (lambda x: jnp.abs(x).max() + jax.nn.logsumexp(x) + jnp.sort(x)[0], False),
        (lambda x: jax.scipy.stats.norm.logcdf(x).sum() + jnp.interp(x[0], x + 1, x), False),
    ],
)
def test_jumps_are_found(fn, jumps):
    assert (jump_of(capture(fn, "f", 2)) == Jump.EVIDENT) == jumps
