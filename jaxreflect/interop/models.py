"""What the bridges to probabilistic programming languages share."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import show
from jaxreflect.core.types import Array, Key, Tree
from jaxreflect.domains.domain import Domain, prepare
from jaxreflect.domains.shapes.box import Box
from jaxreflect.engine.rows import over_rows
from jaxreflect.errors import warn
from jaxreflect.sampling import probe, verdict
from jaxreflect.sampling.names import Names, flatten
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sample import draw, judge
from jaxreflect.tracing.functions import Function, capture

Sites: TypeAlias = dict[str, Array]
"""Values by name."""

Constraint: TypeAlias = Callable[[Sites], Tree]

CHAINS = 64
_LOOKED_AT = 512
_FEWEST_VALUES = 1 / 8
"""The share of distinct values below which a continuous variable is on a lattice."""

_NAMED = 6
_REACH = (0.1, 4.0)
"""How far beyond a draw to look for a NaN, in distances between draws. Few paths go farther."""


class Model(NamedTuple):
    """A probabilistic program, as a density of parameters that each have a domain.

    Attributes:
        to_sites: Maps those parameters to the program's own latent and deterministic variables.
        latent: The names of the former.
        terms: Makes a function for each site's own log density. It is only needed to explain a NaN.
    """

    domains: dict[str, Domain]
    logdensity: Callable[[Sites], Array]
    to_sites: Callable[[Sites], Sites]
    latent: Sequence[str]
    terms: Callable[[], Callable[[Sites], Sites]]

    def prepare(self, constraint: Constraint | None) -> tuple[dict[str, Domain], Constraint | None]:
        """Return the domains, and a constraint on the program's variables as one on them."""
        if not self.domains:
            raise ValueError("model has no latent variable, so there is nothing to sample")
        if constraint is None:
            return self.domains, None
        if not callable(constraint):
            raise TypeError(f"constraint is {constraint!r:.80}; pass a function of a dict, or None")
        return self.domains, lambda parameters: constraint(self.to_sites(parameters))


def free(shape: tuple[int, ...]) -> Box:
    """Return all the arrays of one shape."""
    return Box(np.full(shape, -np.inf), np.inf)


def angles(shape: tuple[int, ...]) -> Box:
    """Return all the arrays of angles of one shape."""
    return Box(np.full(shape, -np.pi), np.pi, periodic=True)


@jax.jit
def _apply(function: Function, point: Array) -> Tree:
    return function(point)


def at_draws(function: Callable[[Sites], Sites], draws: Array, names: Names, what: str) -> Sites:
    """Evaluate a function of the parameters at each draw. Its values keep their types."""
    lead, dim = draws.shape[:-1], draws.shape[-1]
    captured = capture(function, what, dim, unpack=names.unpack, keep_types=True)
    floats = sum(x.size for x in jax.tree.leaves(captured.result))
    remedy = "lower num_chains or num_draws"
    checks.fits_in_memory(2 * floats * int(np.prod(lead)), f"the {what} of every draw", remedy)
    values = over_rows(_apply, captured, np.asarray(draws).reshape(-1, dim))
    return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), values)


def _judge_resolution(latent: Mapping[str, Array]) -> None:
    """Warn if a language's own transform rounds a variable to a few values."""
    for name, draws in latent.items():
        some = draws[:, :: -(-draws.shape[1] // 16)].reshape(-1, draws[0, 0].size)[:_LOOKED_AT]
        distinct = 1 + (np.diff(np.sort(some, axis=0), axis=0) != 0).sum(axis=0)
        if len(some) >= 256 and distinct.max() < _FEWEST_VALUES * len(some):
            warn(
                f"{name} takes only {distinct.max()} values in {len(some)} draws, because its "
                "bounds are far apart for its width; tighten them, or use float64"
            )


def describe(sites: Sites) -> str:
    """Return the values of a model's first few variables, for a message."""
    shown = [f"{name} = {show(value)}" for name, value in list(sites.items())[:_NAMED]]
    return ", ".join(shown + ["..."] * (len(sites) > _NAMED))


def _explain_nan(model: Model, result: Samples, constraint: Constraint | None) -> None:
    """Name the site whose density is NaN, if that is so anywhere near the draws."""
    draws = np.asarray(result._points, float).reshape(-1, result._points.shape[-1])
    pairs = draws[np.random.default_rng(0).integers(len(draws), size=(2, _LOOKED_AT))]
    points = pairs[0] + np.geomspace(*_REACH, _LOOKED_AT)[:, None] * (pairs[0] - pairs[1])
    domains, constraint = model.prepare(constraint)
    inside = probe.is_inside(prepare(flatten(domains, constraint)[0]), points)
    if not len(points := points[inside]):
        return
    terms = at_draws(model.terms(), points, result._names, "log density")
    for i, point in enumerate(points):
        if name := next((name for name, x in terms.items() if np.isnan(x[i]).any()), None):
            sites = at_draws(model.to_sites, point[None], result._names, "posterior")
            warn(
                f"it is the log density of {name!r} that is NaN, as at "
                f"{describe({n: sites[n][0] for n in model.latent})}. If that is an overflow, "
                "rewrite the formula; if such values are impossible, rule them out with the "
                "priors or with constraint="
            )
            return


def posterior(model: Model, result: Samples, constraint: Constraint | None) -> Sites:
    """Return the program's variables at each draw, and warn of anything doubtful in them."""
    sites = at_draws(model.to_sites, result._points, result._names, "posterior")
    latent = {name: sites[name] for name in model.latent}
    judge(result, latent)
    if verdict.met_nan(result.counts, result._points.shape[1] * int(result._resume["thin"])):
        _explain_nan(model, result, constraint)
    _judge_resolution(latent)
    return sites


def sample(
    key: Key,
    model: Model,
    constraint: Constraint | None,
    likelihood: Callable[[Sites], Sites] | None,
    options: Mapping[str, Tree],
) -> tuple[Samples, dict[str, Sites]]:
    """Sample a model, and return the result with the groups of its ArviZ data.

    Both languages reject a move to where the density is NaN, so that brings a warning and no error.
    """
    domains, walls = model.prepare(constraint)

    def shown(so_far: Samples) -> Sites:
        return at_draws(model.to_sites, so_far._points, so_far._names, "posterior")

    fixed: dict[str, Tree] = {"constraint": walls, "usual_chains": CHAINS, "shown": shown}
    out = draw(key, model.logdensity, domains, refuses_invalid=False, **fixed, **options)
    groups = {"posterior": posterior(model, out, constraint), "sample_stats": out._statistics()}
    if likelihood is not None:
        groups["log_likelihood"] = at_draws(likelihood, out._points, out._names, "log likelihood")
    return out, groups


def wants_likelihood(log_likelihood: bool, idata_kwargs: Mapping[str, Tree] | None) -> Tree:
    """Return `True`, `False` or the names of the variables, from either way of asking."""
    if unknown := set(idata_kwargs or ()) - {"log_likelihood", "coords", "dims"}:
        raise TypeError(f"idata_kwargs has {sorted(unknown)}; pass log_likelihood, coords or dims")
    return (idata_kwargs or {}).get("log_likelihood", log_likelihood)
