"""Labels of pandas objects are lined up, or refused."""

import jax
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.sampling.probe import is_inside
from jaxreflect.sampling.request import Request
from tests.helpers import BROWNIAN

pd = pytest.importorskip("pandas")


def series(**values):
    return pd.Series(values, dtype=float)


def box():
    return rf.Box(series(a=0, b=1), series(b=2, a=10))


def test_shapes_follow_their_first_labelled_argument():
    np.testing.assert_array_equal([box().lower, box().upper], [[0, 1], [10, 2]])
    angle = rf.Box(0, series(a=1, b=2), periodic=pd.Series({"b": True, "a": False}))
    assert angle.periodic.tolist() == [False, True]
    assert rf.Ellipsoid(series(a=0, b=0), series(b=2, a=1)).semi_axes.tolist() == [1, 2]
    table = pd.DataFrame([[1, 2], [3, 4]], ["p", "q"], ["a", "b"])
    assert rf.Box(table - 1, table.iloc[::-1, ::-1]).upper.tolist() == [1, 2, 3, 4]
    outline = pd.DataFrame({"x": [0, 9, 0], "y": [0, 0, 5]})
    hole = pd.DataFrame({"y": [1, 1, 2], "x": [3, 4, 3]})
    assert rf.Polygon(outline, [hole]).holes[0][0].tolist() == [3, 1]


def test_a_polytope_lines_up_its_rows_and_its_variables():
    A = pd.DataFrame([[1, 2, 0], [0, 1, 3]], ["cost", "fat"], ["a", "b", "c"])
    found = rf.Polytope(
        A, series(fat=7, cost=5), A_eq=[series(c=1, a=2, b=3)], b_eq=[4],
        lower=series(b=-1, c=-2, a=0), upper=series(c=9, b=8, a=7),
    )  # fmt: skip
    plain = rf.Polytope(
        A.values, [5, 7], A_eq=[2, 3, 1], b_eq=4, lower=[0, -1, -2], upper=[7, 8, 9]
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        np.testing.assert_array_equal(a, b)


def test_motions_and_compositions_keep_the_labels():
    swap = pd.DataFrame([[0, 1], [1, 0]], ["b", "a"], ["a", "b"])  # by label, the identity
    moved = box().scale(2).rotate(swap).translate(series(b=100, a=0))
    cut = (moved & rf.Box(series(b=103, a=0), np.inf)) - rf.Ball(series(b=104, a=20), 1)
    whole = rf.Product(rf.Box(0, 1), cut)
    points = {"b": [103.5, 102.5, 103.9], "a": [15, 15, 19.9], "other": [0.5] * 3}
    lined_up = jax.jit(lambda domain: domain.wrap(pd.DataFrame(points)))(whole)
    assert is_inside(whole.geometry(), lined_up).tolist() == [True, False, False]


def test_starts_are_lined_up(key):
    x0 = pd.DataFrame({"b": [1.5, 1.2], "a": [1.7, 9]})
    paths = rf.simulate(key, BROWNIAN, box(), x0, t1=1e-8, step_size=1e-8)
    np.testing.assert_allclose(paths.final, [[1.7, 1.5], [9, 1.2]], atol=1e-3)
    named = {"s": rf.Box(-1, 0), "v": box()}
    for init in (series(b=1.5, s=-0.5, a=9), {"s": -0.5, "v": series(b=1.5, a=9)}):
        np.testing.assert_array_equal(Request(key, None, named, init=init).init, [-0.5, 9, 1.5])


def test_default_labels_are_positions():
    assert rf.Box(pd.Series([0, 1]), series(b=2, a=10)).upper.tolist() == [2, 10]
    assert rf.Box(pd.Series([0, 1]), pd.Series([2, 10]).iloc[::-1]).upper.tolist() == [2, 10]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rf.Box(series(a=0, b=0), series(a=1, c=1)), "upper .* lacks 'b' and also has 'c'"),
        (lambda: box().sdf(series(a=1, b=1, c=1)), "x .* also has 'c'"),
        (lambda: box() | rf.Ball(series(x=0, y=0), 1), "second domain .* lacks 'a', 'b'"),
        (lambda: rf.Product(box(), box()).sdf(pd.Series(1.0, list("baab"))), "repeats"),
    ],
)
def test_other_labels_are_refused(build, message):
    with pytest.raises(rf.DomainError, match=message):
        build()
