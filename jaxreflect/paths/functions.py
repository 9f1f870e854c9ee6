"""The checks that every job makes of the user's functions along a path."""

from collections.abc import Mapping

import numpy as np

from jaxreflect.core.host import known
from jaxreflect.core.types import Array
from jaxreflect.domains.search.starts import overview
from jaxreflect.indices import check_indices, takes_indices
from jaxreflect.paths.periodicity import ON_THE_WALL, check_periodic
from jaxreflect.paths.problem import Problem
from jaxreflect.tracing.functions import Function

_INWARD = 1e-3
"""Of the way from a start to the domain's centre. A table's index may be one too high on a wall."""


def check_functions(
    problem: Problem, functions: Mapping[str, object], times: Array, *, may_unwrap: bool = True
) -> None:
    """Check the equation and a job's captured functions, at the starts and at a timeline's times.

    An index out of range is an error. A function that does not repeat with a cell gets a warning.
    """
    own = problem.material | problem.coefficients
    own = {"logdensity": getattr(own["drift"], "logdensity", None)} | own
    for name, function in (own | dict(functions)).items():
        if name not in ON_THE_WALL and isinstance(function, Function) and takes_indices(function):
            _check_at_starts(function, name, problem, times)
    check_periodic(problem, functions, times, may_unwrap=may_unwrap)


def _check_at_starts(function: Function, name: str, problem: Problem, times: Array) -> None:
    if (values := known((problem.starts, problem.domain, times))) is None:
        return
    starts = np.reshape(values[0], (-1, problem.domain.dim))
    points = starts + _INWARD * (overview(values[1]).center - starts)
    timed = len(function.graph.jaxpr.invars) == 2
    middle = [np.full(len(points), np.median(values[2]))] if timed else []
    check_indices(function, name, *middle, points)
