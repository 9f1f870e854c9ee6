import cobra
import hopsy
import numpy as np
import pytest

import jaxreflect as rf
from tests.domains.networks import radial
from tests.helpers import assert_estimates, chain_mean

pytestmark = pytest.mark.versions


@pytest.fixture
def model():
    return cobra.io.load_model("textbook")  # ships with COBRApy


def test_the_core_model_agrees_with_hopsy(key, model):
    polytope = rf.interop.cobra.to_polytope(model)
    assert polytope.geometry().chart.dim == 24
    out = rf.sample(key, None, polytope, num_draws=300)
    frame = rf.interop.cobra.fluxes(out, model)
    stoichiometry = cobra.util.create_stoichiometric_matrix(model)
    lower, upper = np.array([reaction.bounds for reaction in model.reactions]).T
    assert list(frame.columns) == [reaction.id for reaction in model.reactions]
    assert np.abs(frame.to_numpy(float) @ stoichiometry.T).max() < 1e-10
    assert ((frame >= lower) & (frame <= upper)).all(axis=None)

    problem = hopsy.Problem(np.r_[np.eye(95), -np.eye(95)], np.r_[upper, -lower])
    problem = hopsy.round(hopsy.add_equality_constraints(problem, stoichiometry, np.zeros(72)))
    start = hopsy.compute_chebyshev_center(problem).ravel()
    chain = hopsy.MarkovChain(
        problem, hopsy.UniformCoordinateHitAndRunProposal, starting_point=start
    )
    _, peer = hopsy.sample(chain, hopsy.RandomNumberGenerator(0), 33_000, thinning=200)
    ours, theirs = chain_mean(out.draws), chain_mean(peer.reshape(33, 1000, -1)[1:])
    spread = np.maximum(frame.to_numpy(float).std(axis=0), 1e-3)
    gap = rf.Estimate(
        (ours.value - theirs.value) / spread, np.hypot(ours.stderr, theirs.stderr) / spread
    )
    assert_estimates(gap, 0, bias=1e-3, sharper_than=0.02)


def test_fluxes_near_the_optimum_are_valid_and_uniform(key, model):
    model.reactions.Biomass_Ecoli_core.lower_bound = 0.9999 * model.slim_optimize()
    polytope = rf.interop.cobra.to_polytope(model)
    out = rf.sample(key, None, polytope, num_draws=300)
    validator = cobra.sampling.ACHRSampler(model)
    assert set(validator.validate(rf.interop.cobra.fluxes(out, model).to_numpy())) == {"v"}
    shares = radial(polytope, out.draws)
    assert_estimates(chain_mean(np.dstack([shares, shares**2])), [1 / 2, 1 / 3], sharper_than=0.002)


def test_added_constraints_and_variables_are_kept(key, model):
    reactions = model.reactions
    gap = model.problem.Variable("gap", lb=1, ub=2)
    link = model.problem.Constraint(
        reactions.PGI.flux_expression - reactions.PYK.flux_expression - gap, lb=0, ub=0
    )
    model.add_cons_vars([gap, link])
    points = rf.interop.cobra.to_polytope(model).interior_points(key, 100)
    difference = points[:, reactions.index("PGI")] - points[:, reactions.index("PYK")]
    assert difference.min() > 0.999 and difference.max() < 2.001


def test_a_constraint_on_absolute_flux_is_refused_by_name(model):
    both = model.reactions.PGI.forward_variable + model.reactions.PGI.reverse_variable
    model.add_cons_vars(model.problem.Constraint(both, ub=3, name="effort"))
    with pytest.raises(rf.DomainError, match=r"'effort'.*PGI"):
        rf.interop.cobra.to_polytope(model)


def two_routes():
    """Whatever comes in leaves by `out`, in either direction."""
    network, water = cobra.Model(), cobra.Metabolite("water")
    network.add_reactions([cobra.Reaction(n, "", "", -10, 10) for n in ("a", "b", "out")])
    for reaction, weight in zip(network.reactions, (1, 1, -1), strict=True):
        reaction.add_metabolites({water: weight})
    return network


def cap_directions(network):
    network.reactions.a.forward_variable.ub = 2
    network.reactions.b.reverse_variable.set_bounds(1, 3)


def constrain_a_direction_whose_other_is_fixed(network):
    a = network.reactions.a
    a.reverse_variable.set_bounds(4, 4)
    network.add_cons_vars(network.problem.Constraint(2 * a.forward_variable, lb=2, ub=10))


def loosen_a_bound_and_a_balance(network):
    network.reactions.out.forward_variable.ub = None
    network.constraints["water"].lb = -3


@pytest.mark.parametrize(
    "change",
    [cap_directions, constrain_a_direction_whose_other_is_fixed, loosen_a_bound_and_a_balance],
)
def test_what_lives_only_in_the_solver_is_kept(key, change):
    change(network := two_routes())
    ranges = cobra.flux_analysis.flux_variability_analysis(network, processes=1).to_numpy()
    draws = rf.sample(key, None, rf.interop.cobra.to_polytope(network), num_draws=400).draws
    reached = np.stack([draws.min(axis=(0, 1)), draws.max(axis=(0, 1))], axis=1)
    assert (np.abs(reached - ranges) < 0.04 * np.ptp(ranges, axis=1, keepdims=True)).all()


def test_an_integer_flux_is_refused_by_name():
    (network := two_routes()).reactions.a.forward_variable.type = "integer"
    with pytest.raises(rf.DomainError, match="'a' is integer"):
        rf.interop.cobra.to_polytope(network)
