import jax.extend.random
import numpy as np
import pytest
from scipy import stats

from jaxreflect.core import bits

KEY = np.array([123, 456], np.uint32)


def test_the_generator_is_jaxs_threefry():
    counters = np.arange(64, dtype=np.uint32) * np.uint32(0x01234567)
    ours = np.concatenate(bits.threefry(KEY, counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(KEY, counters))


def test_chains_and_slots_never_share_words():
    chains = np.r_[0:64, 10**9 : 10**9 + 64, 2**32 - 64 : 2**32].astype(np.uint32)
    pairs = [tuple(p) for slot in range(32) for p in bits.words(KEY, chains, 2, slot).T]
    assert len(set(pairs)) == len(pairs)


@pytest.mark.parametrize(
    ("variate", "fourth"), [(bits.normal, 3), (bits.flat, 1.8), (bits.three_point, 3)]
)
def test_variates_have_their_moments(variate, fourth):
    x = np.asarray(variate(bits.words(KEY, np.arange(10**6, dtype=np.uint32), 1)), float).ravel()
    for power, moment in enumerate([0, 1, 0, fourth], 1):
        assert abs((x**power).mean() - moment) < 4 * stats.sem(x**power)
