"""From the particles' weights to replicates of the log mass, and a verdict on them."""

from typing import NamedTuple

import numpy as np

from jaxreflect.core.host import namespace, rounding
from jaxreflect.core.types import Array
from jaxreflect.errors import warn
from jaxreflect.integrals.annealing.population import GROUPS

_MOST_UNEVEN = 1.0
"""The groups' deviation over their mean, beyond which a 95% interval covers under 90%."""

_BY_CHANCE = (3, 8)
"""Of the pilot run's works that top all others: so many, plus this times the expected number."""


def _log_mean(logs: Array, axis: int) -> Array:
    """Return the log of the mean of `exp(logs)`."""
    xp = namespace(logs)
    top = xp.maximum(logs.max(axis=axis, keepdims=True), -1e30)
    with np.errstate(divide="ignore"):
        return xp.log(xp.exp(logs - top).mean(axis=axis)) + top.squeeze(axis)


class Tally(NamedTuple):
    """What some particles found.

    Attributes:
        particles: Their number.
        log_masses: One from each group. Their exponentials have no bias.
        top: The greatest work.
        level: The log of the mean of `exp(work)`.
    """

    particles: int
    log_masses: Array
    top: Array
    level: Array

    @staticmethod
    def of(log_masses: Array, works: Array) -> "Tally":
        """Take in the groups' masses under the reference, and their particles' works."""
        xp = namespace(log_masses, works)
        works = works.reshape(GROUPS, -1)
        works = xp.where((log_masses[:, None] > -np.inf) & (works < np.inf), works, -np.inf)
        means = _log_mean(works, 1)
        return Tally(works.size, log_masses + means, works.max(), _log_mean(means, 0))

    def merge(self, other: "Tally") -> "Tally":
        count = self.particles + other.particles

        def mean(a: Array, b: Array) -> Array:
            return np.logaddexp(
                a + np.log(self.particles / count), b + np.log(other.particles / count)
            )

        log_masses, level = mean(self.log_masses, other.log_masses), mean(self.level, other.level)
        return Tally(count, log_masses, np.maximum(self.top, other.top), level)

    def log_mass(self) -> Array:
        return _log_mean(self.log_masses, 0)

    def blur(self) -> Array:
        """Return how far rounding may move the log mass, which no more particles would mend."""
        return 0.5 * rounding() * namespace(self).abs(self.log_mass())

    def ratios(self) -> Array:
        """Return each group's mass over their mean."""
        with np.errstate(invalid="ignore"):
            return namespace(self).exp(self.log_masses - self.log_mass())

    def error(self) -> Array:
        """Return the standard error of the log mass."""
        return self.ratios().std(ddof=1) / GROUPS**0.5

    def unseen(self, pilot_works: Array) -> Array:
        """Return the share of the mass that no particle found, or 0 if that may be chance.

        Backward works follow the forward ones' law, weighted by `exp(work)` (Crooks, 1999). So
        those above every forward work stand for mass that the estimate leaves out.
        """
        xp = namespace(self, pilot_works)
        above = (pilot_works > self.top + 0.1 + 1e-6 * xp.abs(self.top)).sum()
        with np.errstate(invalid="ignore"):
            expected = len(pilot_works) * xp.exp(self.top - self.level) / self.particles
        sure = above > _BY_CHANCE[0] + _BY_CHANCE[1] * expected
        return xp.where(sure, above / (len(pilot_works) + 1), 0)

    def replicates(self, pilot_works: Array) -> Array:
        """Linearise the log of the mean mass. Their spread takes in rounding and unseen mass."""
        xp = namespace(self, pilot_works)
        lack = xp.hypot(xp.log1p(-self.unseen(pilot_works)), self.blur())
        widening = xp.hypot(1, lack / xp.maximum(self.error(), 1e-12))
        return self.log_mass() + widening * (self.ratios() - 1)


def judge(tally: Tally, pilot_works: Array) -> None:
    """Warn if the estimate may be low."""
    if not np.isfinite(tally.ratios()).all():
        warn(
            "no particle reached the mass, so the log mass is NaN; if logdensity is finite on only "
            "a small part of the domain, make that part the domain"
        )
    elif (unseen := tally.unseen(pilot_works)) > 0:
        warn(
            f"about {unseen:.0%} of the mass lies where no particle went, so the log mass is low, "
            "and its stderr has been widened; raise num_particles, or split the domain and add up "
            "the masses of its parts"
        )
    elif not tally.ratios().std() < _MOST_UNEVEN:
        warn(
            "the groups of particles disagree widely, so the log mass may be further off than its "
            "stderr says, and is likely low; raise num_particles, or pass a smaller tolerance"
        )
