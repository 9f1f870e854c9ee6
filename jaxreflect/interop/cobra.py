"""Flux polytopes of COBRApy models."""

from typing import Any

import numpy as np

from jaxreflect.core.extras import require
from jaxreflect.domains.polytopes.presolve import check_size
from jaxreflect.domains.shapes.polytope import Polytope
from jaxreflect.errors import DomainError
from jaxreflect.sampling.result import Samples

__all__ = ["fluxes", "to_polytope"]


def _limits(item: Any) -> tuple[float, float]:
    return -np.inf if item.lb is None else item.lb, np.inf if item.ub is None else item.ub


def to_polytope(model: Any) -> Polytope:
    """Return the steady-state fluxes of a model, under any constraints that were added to it.

    The coordinates are the reactions' net fluxes, in the model's order, followed by any variables
    that were added. The objective plays no part.

    Raises:
        DomainError: If a constraint is not linear in those, or a variable is an integer.
    """
    from scipy.optimize import Bounds, LinearConstraint

    if not isinstance(model, require("cobra", "cobra").Model):
        raise TypeError(f"model is {model!r:.80}; pass a cobra.Model")
    reactions = list(model.reactions)
    forward = {r.forward_variable.name: i for i, r in enumerate(reactions)}
    reverse = {r.reverse_variable.name: i for i, r in enumerate(reactions)}
    added = [v for v in model.variables if v.name not in forward and v.name not in reverse]
    for variable in added:
        if variable.type != "continuous":
            raise DomainError(
                f"variable {variable.name!r} is {variable.type}; remove it, or relax it"
            )
    forward |= {v.name: len(reactions) + i for i, v in enumerate(added)}
    check_size(len(model.constraints), len(forward))
    lower, upper = np.array([r.bounds for r in reactions] + [_limits(v) for v in added], float).T

    rows = []
    for constraint in model.constraints:
        if not constraint.is_Linear or constraint.indicator_variable is not None:
            raise DomainError(f"constraint {constraint.name!r} is not linear; remove it")
        # COBRApy splits each flux into a forward and a reverse part.
        ahead, back = np.zeros((2, len(forward)))
        for variable, weight in constraint.get_linear_coefficients(constraint.variables).items():
            if variable.name in reverse:
                back[reverse[variable.name]] = -weight
            else:
                ahead[forward[variable.name]] = weight
        split = ((ahead != back) & (lower < 0) & (upper > 0))[: len(reactions)]
        if split.any():
            raise DomainError(
                f"constraint {constraint.name!r} treats the two directions of "
                f"{reactions[np.argmax(split)].id} differently, so it is not linear in the net "
                "flux; write it with flux_expression, or intersect with rf.LevelSet"
            )
        rows.append(np.where((upper <= 0) & (np.arange(len(ahead)) < len(reactions)), back, ahead))
    limits = np.array([_limits(constraint) for constraint in model.constraints], float).reshape(
        -1, 2
    )
    return Polytope(
        [LinearConstraint(np.reshape(rows, (-1, len(forward))), *limits.T), Bounds(lower, upper)]
    )


def fluxes(samples: Samples, model: Any) -> Any:
    """Return draws from `to_polytope(model)` as a DataFrame, by chain and draw, and by reaction."""
    pandas = require("pandas", "cobra")
    draws, ids = np.asarray(samples._points), [reaction.id for reaction in model.reactions]
    if draws.shape[-1] != len(model.variables) - len(ids):
        raise ValueError(f"samples has {draws.shape[-1]} coordinates, so it is not from this model")
    index = pandas.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
    return pandas.DataFrame(draws[..., : len(ids)].reshape(-1, len(ids)), index, ids)
