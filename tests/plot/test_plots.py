import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxreflect as rf
from tests.helpers import BROWNIAN, UNIT_DISC

matplotlib.use("Agg")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_draws_lie_over_the_outline(ax):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (4, 10, 2))
    assert rf.plot.draws(points, UNIT_DISC, ax) is ax
    _, outline, dots = ax.collections
    np.testing.assert_allclose(
        np.linalg.norm(outline.get_paths()[0].vertices, axis=1), 1, atol=1e-3
    )
    np.testing.assert_allclose(dots.get_offsets(), points.reshape(-1, 2))


def test_a_wire_frame_lies_on_the_surface(ax):
    torus = rf.Torus(2, 1)
    lines = np.concatenate(
        [np.transpose(line.get_data_3d()) for line in rf.plot.domain(torus).lines]
    )
    np.testing.assert_allclose(torus.sdf(lines), 0, atol=0.01)
    with pytest.raises(ValueError, match="projection='3d'"):
        rf.plot.domain(torus, ax)


def test_a_path_marks_its_reflections(key, ax):
    paths = rf.simulate(
        key, BROWNIAN, UNIT_DISC, [0, 0], 0, 4, 0.01, 1, save_at=np.linspace(0, 4, 401)
    )
    _, marks, _ = rf.plot.path(paths, UNIT_DISC, ax).lines
    radii = np.linalg.norm(marks.get_xydata(), axis=1)
    assert len(radii) > 5 and radii.min() > 1 - 0.1 * 2**0.5


def test_a_solution_has_its_error_band(ax):
    estimate = rf.Estimate(np.array([1.0, 2.0]), np.array([0.1, 0.2]), np.array([0.05, 0.05]))
    rf.plot.solution(estimate, [[0, 3], [1, 3]], ax, exact=lambda x: 1 + x[0])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.75, 2.45)) and ax.get_xlabel() == "x[0]"


def test_convergence_states_the_order(ax):
    rf.plot.convergence([0.1, 0.2], [rf.Estimate(1.01, 0.001), rf.Estimate(1.04, 0.001)], 1, ax)
    assert ax.get_legend().get_texts()[0].get_text() == "order 2.00"


def test_a_history_shows_each_loss(ax):
    rf.plot.history(rf.Calibration(None, np.array([9.0, 0.1])), ax)
    assert ax.lines[0].get_ydata().tolist() == [9, 0.1] and ax.get_yscale() == "log"
