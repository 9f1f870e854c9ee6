"""The law that annealing starts from: easy to draw, of mass one, and fitted to a warm-up."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxreflect.core import bits
from jaxreflect.core.host import each, namespace
from jaxreflect.core.numerics import FAR, apply
from jaxreflect.core.pytree import pytree
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Chart, Identity, Intervals
from jaxreflect.domains.composition.covers import Cover
from jaxreflect.domains.composition.wrapping import Wrapped
from jaxreflect.domains.geometry import Cell
from jaxreflect.kernels.mcmc.jumping import Mixture
from jaxreflect.sampling.target import Target
from jaxreflect.sampling.warmup import metric

_STUDENT_WIDTH = 0.85
"""Times a target's deviation: about the Student t that is closest to a Gaussian."""

_EVEN_SHARE = 0.1
"""Of the particles, dealt evenly among the modes, whose weights warm-up knows only roughly."""


def spread(scale: Array, offsets: Array) -> Array:
    """Return a root of the covariance of the chains, which may spread further than the metric."""
    deviations = metric.centred(metric.whiten(scale, offsets))[1]
    # With few chains for the dimension, the metric is the better guess of the correlations.
    trust = max(1 - 8 * len(scale) / len(offsets), 0)
    proposal = metric.propose(deviations, None, np.asarray(0.98 * trust), scale.ndim == 2)
    return metric.blend(scale, proposal, np.ones(()))


class Reference(abc.ABC):
    """A probability law that is a pytree."""

    @property
    @abc.abstractmethod
    def words(self) -> int:
        """The random words that one draw takes."""

    @abc.abstractmethod
    def draw(self, noise: Array) -> Array:
        """Turn random words into a point."""

    @abc.abstractmethod
    def __call__(self, u: Array) -> Array:
        """Return the log density."""


def _student(word: Array) -> Array:
    """Invert the distribution function of Student's t with four degrees of freedom."""
    u = bits.uniform(word)
    root = 2 * jnp.sqrt(u * (1 - u))
    square = jnp.maximum(jnp.cos(jnp.arccos(root) / 3) / root - 1, 0)
    return 2 * jnp.sign(u - 0.5) * jnp.sqrt(square)


def _log_student(t: Array) -> Array:
    return jnp.sum(np.log(0.375) - 2.5 * jnp.log1p(t * t / 4))


def _log_normal(t: Array) -> Array:
    return -0.5 * jnp.sum(np.log(2 * np.pi) + t * t)


@pytree
class StudentReference(Reference):
    """Independent variates, stretched and placed.

    Attributes:
        heavy: Whether they are Student's, with four degrees of freedom, or else normal.
    """

    centre: Array
    scale: Array
    inverse: Array
    log_volume: Array
    heavy: Array

    @staticmethod
    def of(centre: Array, spread: Array, heavy: Array) -> "StudentReference":
        """Return the law to stand in for one of this mean and this root of its covariance."""
        xp = namespace(spread, heavy)
        scale = spread * xp.where(heavy, _STUDENT_WIDTH, 1)
        log_volume = xp.log(metric.diagonal(scale)).sum()
        return StudentReference(centre, scale, metric.inverse(scale), log_volume, heavy)

    @property
    def words(self) -> int:
        return int(self.centre.shape[-1])

    def draw(self, noise: Array) -> Array:
        variates = jax.lax.cond(self.heavy, _student, bits.normal, noise)
        return self.centre + apply(self.scale, variates)

    def __call__(self, u: Array) -> Array:
        variates = apply(self.inverse, u - self.centre)
        return jax.lax.cond(self.heavy, _log_student, _log_normal, variates) - self.log_volume


@pytree
class StudentMixture(Reference):
    """A Student's t for each of a density's modes."""

    modes: Mixture

    @staticmethod
    def of(modes: Mixture) -> "StudentMixture":
        xp, scales = namespace(modes), _STUDENT_WIDTH * modes.scales
        weights = (1 - _EVEN_SHARE) * modes.weights + _EVEN_SHARE / len(scales)
        heights = xp.log(weights) - xp.log(each(metric.diagonal, scales)).sum(axis=1)
        inverses = modes.inverses / _STUDENT_WIDTH
        return StudentMixture(Mixture(modes.means, scales, inverses, weights, heights, modes.jumps))

    @property
    def words(self) -> int:
        return int(self.modes.means.shape[-1]) + 1

    def draw(self, noise: Array) -> Array:
        ends = jnp.cumsum(self.modes.weights)
        mode = jnp.sum(ends < bits.uniform(noise[0]) * ends[-1])
        mean, scale = jnp.asarray(self.modes.means)[mode], jnp.asarray(self.modes.scales)[mode]
        return mean + apply(scale, _student(noise[1:]))

    def __call__(self, u: Array) -> Array:
        return logsumexp(self.modes.heights + jax.vmap(_log_student)(self.modes.standardise(u)))


@pytree
class InPieces(Reference):
    """The covers of a domain's pieces, mixed with a `usual` reference in case they are poor.

    Attributes:
        chart: From the reference's coordinates to the user's. It takes each coordinate by itself.
        rest: The law of the coordinates that no cover has, if there are any.
        share: Of the draws, that are from the covers.
    """

    usual: Reference
    covers: tuple[Cover, ...]
    chart: Chart
    box: Intervals | None
    cell: Cell | None
    rest: StudentReference | None
    share: Array

    @staticmethod
    def of(usual: Reference, target: Target, points: Array) -> Reference:
        """Return a reference for a target's pieces if its chart allows, given some draws."""
        outer = target.outer.base if isinstance(target.outer, Wrapped) else target.outer
        if (pieces := target.pieces) is None or not isinstance(outer, Identity):
            return usual
        xp, rest = namespace(target, points), None
        if (others := _uncovered(pieces.covers, target.dim)).size:
            centre, offsets = metric.centred(points[:, others])
            widths = offsets.std(axis=0)
            rest = StudentReference.of(centre, spread(xp.diag(widths), offsets), np.array(True))
        share = xp.clip(2 * pieces.efficiency, _EVEN_SHARE, 1 - _EVEN_SHARE / 2)
        cell = pieces.domain.cell
        return InPieces(usual, pieces.covers, target.chart, target.box, cell, rest, share)

    @property
    def words(self) -> int:
        own = self.chart.dim + sum(cover.words for cover in self.covers)
        return 1 + max(own, self.usual.words)

    def draw(self, noise: Array) -> Array:
        """Turn random words into a point, or into NaN if the draw is lost."""
        u, used, kept = jnp.zeros(self.chart.dim), 1, jnp.array(True)
        covered = ~np.isin(np.arange(len(u)), others := _uncovered(self.covers, len(u)))
        if self.rest is not None:
            u, used = u.at[others].set(self.rest.draw(noise[1 : 1 + len(others)])), 1 + len(others)
        x = self.chart.forward(u)[0]
        for cover in self.covers:
            x, held = cover.draw(noise[used : used + cover.words], x)
            used, kept = used + cover.words, kept & held
        if self.box is not None:
            kept &= (~covered | ((self.box.lower < x) & (x < self.box.upper))).all()
        if self.cell is not None:
            kept &= (~covered | (self.cell.turns(x) == 0)).all()
        u = jnp.where(kept, jnp.where(covered, self.chart.inverse(x), u), jnp.nan)
        usual = self.usual.draw(noise[1 : 1 + self.usual.words])
        return jnp.where(bits.uniform(noise[0]) < self.share, u, usual)

    def __call__(self, u: Array) -> Array:
        x, level = self.chart.forward(u)[0], jnp.log(self.share)
        for cover in self.covers:
            level += cover.log_density(jax.lax.stop_gradient(x))
            if self.box is not None:
                level += self.box.stretch(jax.lax.stop_gradient(u)).log_slope[cover.axes].sum()
        if self.rest is not None:
            level += self.rest(u[_uncovered(self.covers, len(u))])
        return jnp.logaddexp(jnp.maximum(level, -FAR), jnp.log1p(-self.share) + self.usual(u))


def _uncovered(covers: tuple[Cover, ...], dim: int) -> np.ndarray:
    return np.delete(np.arange(dim), np.r_[tuple(cover.axes for cover in covers)])
