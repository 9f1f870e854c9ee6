"""Flux polytopes of COBRApy models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.domains.polytopes.limits import check_size
from jaxreflect.domains.shapes.polytope import Polytope
from jaxreflect.errors import DomainError
from jaxreflect.sampling.result import Samples

if TYPE_CHECKING:
    from cobra import Model, Reaction
    from optlang.interface import Variable  # type: ignore[import-untyped]
    from pandas import DataFrame

__all__ = ["fluxes", "to_polytope"]


def _limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _range(variable: Variable) -> tuple[float, float]:
    if variable.type != "continuous":
        raise DomainError(f"variable {variable.name!r} is {variable.type}; remove it, or relax it")
    return _limits(variable.lb, variable.ub)


def _flux_range(reaction: Reaction) -> tuple[float, float]:
    """Return a flux's bounds as the solver has them. COBRApy splits it into two directions."""
    forward, reverse = _range(reaction.forward_variable), _range(reaction.reverse_variable)
    return forward[0] - reverse[1], forward[1] - reverse[0]


def _in_net_flux(
    reaction: Reaction, weights: Mapping[str, float], constraint: str
) -> tuple[float, float]:
    """Return a constraint's terms in a flux's two directions as a slope and a constant."""
    forward, reverse = reaction.forward_variable, reaction.reverse_variable
    ahead, back = weights.get(forward.name, 0.0), weights.get(reverse.name, 0.0)
    if ahead == -back:
        return ahead, 0.0
    for fixed, slope in ((reverse, ahead), (forward, -back)):
        if fixed.lb is not None and fixed.lb == fixed.ub:
            return slope, (ahead + back) * fixed.lb
    raise DomainError(
        f"constraint {constraint!r} treats the two directions of {reaction.id} differently, so it "
        "is not linear in the net flux; write it with flux_expression, or intersect with "
        "rf.LevelSet"
    )


def to_polytope(model: Model) -> Polytope:
    """Return the steady-state fluxes of a model, under any constraints that were added to it.

    The coordinates are the reactions' net fluxes, in the model's order, followed by any variables
    that were added. Bounds and constraints are read from the solver's problem, so they are those
    that `model.optimize()` obeys. The objective plays no part.

    Raises:
        DomainError: If a constraint is not linear in those, or a variable is an integer.
    """
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.sparse import dok_array

    if not isinstance(model, require("cobra", "cobra").Model):
        raise TypeError(f"model is {model!r:.80}; pass a cobra.Model")
    reactions = list(model.reactions)
    columns = {name: i for i, r in enumerate(reactions) for name in (r.id, r.reverse_id)}
    added = [v for v in model.variables if v.name not in columns]
    columns |= {v.name: len(reactions) + i for i, v in enumerate(added)}
    shape = (len(model.constraints), len(reactions) + len(added))
    check_size(*shape)
    lower, upper = np.array([*map(_flux_range, reactions), *map(_range, added)], float).T

    rows = dok_array(shape)
    limits = np.array([_limits(c.lb, c.ub) for c in model.constraints], float).reshape(-1, 2)
    for row, constraint in enumerate(model.constraints):
        if not constraint.is_Linear or constraint.indicator_variable is not None:
            raise DomainError(f"constraint {constraint.name!r} is not linear; remove it")
        terms = constraint.get_linear_coefficients(constraint.variables)
        weights = {variable.name: float(weight) for variable, weight in terms.items()}
        for i in sorted({columns[name] for name in weights}):
            if i < len(reactions):
                rows[row, i], constant = _in_net_flux(reactions[i], weights, constraint.name)
                limits[row] -= constant
            else:
                rows[row, i] = weights[added[i - len(reactions)].name]
    return Polytope([LinearConstraint(rows.tocsr(), *limits.T), Bounds(lower, upper)])


def fluxes(samples: Samples, model: Model) -> DataFrame:
    """Return draws from `to_polytope(model)` as a DataFrame, by chain and draw, and by reaction."""
    pandas = require("pandas", "cobra")
    draws, ids = np.asarray(samples._points), [reaction.id for reaction in model.reactions]
    if draws.shape[-1] != len(model.variables) - len(ids):
        raise ValueError(f"samples has {draws.shape[-1]} coordinates, so it is not from this model")
    index = pandas.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
    return pandas.DataFrame(draws[..., : len(ids)].reshape(-1, len(ids)), index, ids)
