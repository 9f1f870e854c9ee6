"""A NaN density is counted by the BlackJAX bridge, and reaches the verdict."""

import blackjax
import jax.numpy as jnp
import pytest

import jaxreflect as rf

pytestmark = pytest.mark.versions


def logdensity(x):
    return 0.1 * jnp.log(x[0])  # NaN below zero, where its gradient is finite


@pytest.mark.parametrize("name", ["reflect", "mirror"])
def test_nan_is_counted_and_never_entered(key, name):
    algorithm = getattr(rf.interop.blackjax, name)(logdensity, rf.Box(-1, 1), 0.05)
    run = blackjax.util.run_inference_algorithm
    states, info = run(key, algorithm, 500, initial_position=jnp.array([0.5]))[1]
    assert states.position.min() > 0
    with pytest.warns(rf.SamplingWarning, match=f"NaN or .inf at {info.nonfinite.sum()} of 500"):
        rf.interop.blackjax.check(info)
    rf.interop.blackjax.check(type(info)(*(x[~info.nonfinite] for x in info)))
    with pytest.raises(ValueError, match=r"is nan at the position \[-0.5\]"):
        algorithm.init(jnp.array([-0.5]))
