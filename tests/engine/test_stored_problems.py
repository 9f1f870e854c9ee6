"""A file is refused for another problem, and goes on for the same one however that is written."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.domains import identity as domains
from jaxreflect.storage import identity
from tests.helpers import BROWNIAN, assert_estimates, chain_mean

SIZES = {"num_chains": 64, "num_draws": 100}
RNG = np.random.default_rng(0)
ROWS, DATA = RNG.normal(size=(3, 8)), RNG.normal(1, 1, 5000)


def raised(i):
    return np.where(np.arange(50) == i, 100.0, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda upper: rf.Box(np.zeros(50), upper), r"Box.upper\[{}\] is 100, and was 1"),
        (lambda upper: rf.LevelSet(lambda x: jnp.max(jnp.abs(x) - upper), 50), "domain changed"),
    ],
)
def test_any_raised_bound_is_refused(key, tmp_path, build, message):
    call = lambda i: rf.sample(key, None, build(raised(i)), checkpoint=tmp_path / "run", **SIZES)
    first = call(None)
    for i in range(0, 50, 7):
        with pytest.raises(rf.StorageError, match=message.format(i)):
            call(i)
    np.testing.assert_array_equal(call(None).draws, first.draws)


def changes(before, after):
    points = np.random.default_rng(0).random((8, before.dim))
    saved, now = (
        identity.describe(points, {}, **domains.describe(d, points)) for d in (before, after)
    )
    try:
        identity.check_same(lambda _: now, saved, "it")
    except rf.StorageError as error:
        return str(error)


def test_every_number_of_a_domain_counts_but_no_order_or_scale():
    far, hole, eye = rf.Ball([50, 0], 1), rf.Ball([1, 1], 0.1), np.eye(2)
    cut = rf.Polytope([[1, 1e-4], [-1, 2]], [9, 9], lower=-9)
    assert changes(cut - far - hole, cut - hole - far) is None
    assert changes(cut, rf.Polytope([[-3, 6], [0.1, 1e-5]], [27, 0.9], lower=-9)) is None
    assert "Ball.radius is 1.001" in changes(cut - far, cut - rf.Ball([50, 0], 1.001))
    assert "rows of a Polytope" in changes(
        cut, rf.Polytope([[1, 1.01e-4], [-1, 2]], [9, 9], lower=-9)
    )
    assert "rows of a Polytope" in changes(rf.Polytope(eye, [1, 2]), rf.Polytope(eye, [2, 1]))
    assert "upper" in changes(rf.Box(0, 1_700_000_300), rf.Box(0, 1_700_000_301))
    assert "its parts" in changes(cut, cut - far)
    corners = np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)[2:]]
    faces = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
    assert "Mesh.faces" in changes(rf.Mesh(corners, faces), rf.Mesh(corners, faces + (faces == 3)))


def test_an_average_knows_a_wall_that_is_far_from_its_points(key, tmp_path):
    def call(i):
        sizes = {"t1": 0.1, "step_size": 0.001, "num_chains": 32, "checkpoint": tmp_path / "run"}
        rf.ensemble_average(key, BROWNIAN, rf.Box(-1, raised(i)), np.zeros(50), jnp.sum, **sizes)

    call(None)
    with pytest.raises(rf.StorageError, match=r"Box.upper\[31\]"):
        call(31)


def test_a_moved_prior_is_refused_and_reordered_data_are_not(key, tmp_path):
    def call(mean, data, **options):
        logdensity = lambda x: -0.5 * jnp.sum((data - x) ** 2) - 0.5 * ((x[0] - mean) / 10) ** 2
        return rf.sample(key, logdensity, rf.Box(-np.inf, np.inf), **SIZES, **options)

    first = call(np.zeros(()), DATA, checkpoint=tmp_path / "run")
    for earlier in ({"checkpoint": tmp_path / "run"}, {"extend": first}):
        with pytest.raises(rf.StorageError, match=r"logdensity changed \(at .* its slope"):
            call(np.full((), 2.0), DATA, **earlier)
    again = call(np.zeros(()), np.sort(DATA), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.draws, first.draws)


def slab(rows):
    """It is symmetric about the origin."""
    return rf.Polytope(A_eq=rows, b_eq=np.zeros(3), lower=-np.ones(8), upper=1)


@pytest.mark.parametrize("version", [1, 2])
def test_a_polytope_goes_on_with_its_rows_reversed(key, tmp_path, version):
    first = rf.sample(key, None, slab(ROWS), **SIZES)
    if version == 1:  # which had no chart
        for name in [name for name in first._resume if name.startswith("outer/")]:
            del first._resume[name]
    first.save(tmp_path / "draws")
    longer = rf.sample(key, None, slab(ROWS[::-1]), extend=rf.load(tmp_path / "draws"), **SIZES)
    np.testing.assert_array_equal(longer.draws[:, :100], first.draws)
    assert np.abs(longer.draws @ ROWS.T).max() < 1e-5 and np.abs(longer.draws).max() <= 1
    change = np.square(longer.draws[:, 100:]) - np.square(first.draws)
    assert_estimates(chain_mean(change), 0, sharper_than=0.012)
    if version == 2:
        same = rf.sample(key, None, slab(ROWS), extend=first, **SIZES)
        np.testing.assert_allclose(longer.draws[:, 100], same.draws[:, 100], atol=1e-3)
