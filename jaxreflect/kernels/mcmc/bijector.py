"""Hamiltonian Monte Carlo in coordinates that send the walls of boxes and simplices to infinity.

It copes with densities that vanish or blow up at those walls. Any other walls stay, and are
handled by outside reflection.
"""

from typing import NamedTuple

from jaxreflect.core.settings import entry_point
from jaxreflect.core.types import Array, Key, Numbers
from jaxreflect.domains.charts import Chart
from jaxreflect.domains.composition.charting import without_walls
from jaxreflect.domains.composition.views import Pullback
from jaxreflect.domains.composition.wrapping import own_cell
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Geometry
from jaxreflect.errors import DomainError
from jaxreflect.kernels.mcmc import hamiltonian, reflect
from jaxreflect.kernels.mcmc.hamiltonian import Info, LogDensity

__all__ = ["init", "step"]


class State(NamedTuple):
    """A point and its free coordinates. The log density and its gradient refer to the latter."""

    position: Array
    logdensity: Array
    logdensity_grad: Array
    free: Array


def bijection(domain: Domain) -> tuple[Chart, Geometry | None]:
    """Return the map from free coordinates and the walls that remain, or say that there is none."""
    if (found := without_walls(domain)) is None:
        raise DomainError(
            "a bijector needs a Box or a Simplex, alone or as a part, but domain is "
            f"{domain!r:.80}; use method='reflect', or 'billiard' for a polytope"
        )
    return found


def _unconstrain(domain: Domain) -> tuple[Chart, Geometry | None]:
    chart, rest = bijection(domain)
    return chart, rest and Pullback(rest, chart)


def pull_back(logdensity: LogDensity | None, chart: Chart) -> LogDensity:
    """Return the log density of a chart's coordinates."""

    def pulled(u: Array) -> Array:
        x, log_volume = chart.forward(u)
        return log_volume if logdensity is None else logdensity(x) + log_volume

    return pulled


@entry_point
def init(position: Numbers, logdensity: LogDensity | None, domain: Domain) -> State:
    """Return the state at a point inside the domain. `logdensity=None` is uniform."""
    chart, _ = _unconstrain(domain)
    x = reflect.init(position, None, domain).position
    free, value, gradient = hamiltonian.at(chart.inverse(x), pull_back(logdensity, chart))
    return State(x, value, gradient, free)


@entry_point
def step(
    key: Key,
    state: State,
    logdensity: LogDensity | None,
    domain: Domain,
    *,
    step_size: Numbers,
    num_steps: Numbers = 8,
    metric: Numbers | None = None,
) -> tuple[State, Info]:
    """Take one transition that leaves the density, restricted to the domain, invariant.

    The arguments are those of `reflect.step`, but `metric` refers to the free coordinates.
    """
    chart, walls = _unconstrain(domain)
    move = hamiltonian.as_move(step_size, num_steps, hamiltonian.as_scale(metric, chart.dim), None)
    move = move._replace(cell=own_cell(chart))
    old = hamiltonian.State(state.free, state.logdensity, state.logdensity_grad)
    density = pull_back(logdensity, chart)
    new, info = hamiltonian.run_once(
        lambda noise: reflect.transition(noise, old, density, walls, move), key, move, domain
    )
    position = chart.forward(new.position)[0]
    return State(position, new.logdensity, new.logdensity_grad, new.position), info
