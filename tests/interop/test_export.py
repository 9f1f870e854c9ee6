"""Nothing is lost on the way to ArviZ, whatever it is called."""

import arviz
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.sampling.export import inference_data
from jaxreflect.sampling.names import Names

pytestmark = pytest.mark.versions
rng = np.random.default_rng(0)
ONE, TWO, ENERGY = rng.random((3, 5)), rng.random((3, 5, 2)), rng.random((3, 5))


def export(posterior, dims=None, coords=None, **others):
    groups = {"posterior": posterior, "sample_stats": {"energy": ENERGY}, **others}
    return inference_data(groups, dims, coords)


@pytest.mark.parametrize(
    ("name", "new"),
    [("draw", "draw__"), ("chain", "chain_"), ("w_dim_0", "w_dim_0_"), ("team", "team_")],
)
def test_a_variable_with_the_name_of_an_axis(name, new):
    with pytest.warns(rf.SamplingWarning, match=f"'{name}' as '{new}'"):
        data = export({name: ONE, "draw_": 2 * ONE, "w": TWO, "v": TWO}, {"v": "team"})
    assert set(data.posterior.data_vars) == {new, "draw_", "w", "v"}
    np.testing.assert_array_equal(data.posterior[new], ONE)


def test_an_observation_has_one_name_in_every_group():
    groups = {"log_likelihood": {"draw": TWO}, "observed_data": {"draw": np.array([1, 0])}}
    with pytest.warns(rf.SamplingWarning, match="'draw' as 'draw_'"):
        data = export({"p": ONE}, {"draw": ["match"]}, **groups)
    assert data.log_likelihood["draw_"].dims == ("chain", "draw", "match")
    assert data.observed_data["draw_"].dims == ("match",)


def test_an_axis_called_chain():
    with pytest.warns(rf.SamplingWarning, match="axis 'chain' as 'chain_'"):
        posterior = export({"w": TWO}, {"w": ["chain"]}, {"chain": ["heavy", "light"]}).posterior
    np.testing.assert_array_equal(posterior["w"].sel(chain_="light"), TWO[..., 1])
    assert list(posterior["chain"]) == [0, 1, 2]


def test_a_parameter_with_the_name_of_a_statistic():
    data = export({"energy": TWO}, {"energy": ["chain", "draw", "band"]})
    assert data.posterior["energy"].dims == ("chain", "draw", "band")
    np.testing.assert_array_equal(data.sample_stats["energy"], ENERGY)


def test_a_scoped_name():
    if arviz.__version__.startswith("0."):
        assert export({"a/w": TWO}, {"a/w": ["a/n"]}).posterior["a/w"].dims[2] == "a/n"
    else:
        with pytest.warns(rf.SamplingWarning, match="'a/[wn]' as 'a.[wn]'"):
            assert export({"a/w": TWO}, {"a/w": ["a/n"]}).posterior["a.w"].dims[2] == "a.n"


def test_nested_names_that_join_to_the_same_are_refused():
    with pytest.raises(ValueError, match=r"both 'a\.b'"):
        Names(((("a", "b"), ()), (("a.b",), ()))).unpack_flat(TWO)
