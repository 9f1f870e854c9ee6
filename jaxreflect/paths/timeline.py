"""What a job's coefficients do in time, and the grids whose steps follow that."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import cast, detach, is_traced, known, namespace, show
from jaxreflect.core.pytree import replace
from jaxreflect.core.types import Array, Scalar
from jaxreflect.domains.geometry import Geometry
from jaxreflect.domains.search.starts import overview
from jaxreflect.errors import warn
from jaxreflect.paths.grid import Grid, count_between, staged, through
from jaxreflect.paths.pulses import find_stages, shortest
from jaxreflect.paths.signals import signals_of
from jaxreflect.precision import too_coarse
from jaxreflect.tracing.functions import Function, reads_time

_POINTS = 8
"""At which a function is followed, if its dependence on time is mixed with the point."""

_BLUR = 3e-3
"""The share of a pulse that rounding may leave in doubt. It is an overestimate, by about three."""

SAMPLES = 64
"""The fewest times at which coefficients are tried. Their number is a multiple of this."""

_SAMPLES_IN_A_STAGE = 4
_GOLDEN = (5**0.5 - 1) / 2

_STEPS_IN_A_PIECE, _STEPS_IN_ALL_PIECES = 128, 4096
"""By default, between two jumps. A sum of 128 steps of ±1 has nearly the law of a normal."""

_TOO_LONG = 16
"""A given step is kept unless it is this many times too long: for a bell, one deviation."""

_PULSE = 4
"""A fast stage that needs fewer steps than this holds no pulse, as at the start of a root."""

_GROWTH, _STEPS_IN_A_GRADE, _MOST_GROWTHS = 3.0, 16, 16
"""Of graded steps. The root of the growth is irrational, so no two grades share a lattice."""

_SPARE_STEPS, _LEAST_SPARE = 512, 64
"""For pulses whose times are traced, beside a given step's own: in all, and between two stops."""


class Timeline(NamedTuple):
    """An interval in stages, within which coefficients are smooth and change at a like pace.

    Its numbers are detached. Traced ones end in empty stages, and a stage may be empty anyway.

    Attributes:
        edges: The rising times that bound the stages.
        rates: For each stage, the steps per unit of time that resolve it, or 0 if it is slow.
        jumps: Whether each ends at a jump.
        used: The stages before any padding.
        varies: Whether anything depends on time.
        lost: Whether a traced search ran out of room, so that no grid is right.
        singular: Whether a coefficient is infinite at an end, as the drift of a bridge is.
    """

    edges: Array
    rates: Array
    jumps: Array
    used: Array
    varies: bool = True
    lost: Array | bool = False
    singular: Array | bool = False

    @staticmethod
    def steady(t0: Scalar, t1: Scalar) -> "Timeline":
        """Return the timeline of coefficients that do not depend on time."""
        edges = namespace(ends := detach((t0, t1))).asarray(ends, float)
        return Timeline(edges, np.zeros(1), np.zeros(1, bool), np.ones((), int), varies=False)

    @property
    def lengths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def has_pulses(self) -> Array:
        """Whether anything jumps or is fast."""
        return namespace(self.rates).any(self.jumps | (self.rates > 0))

    @property
    def is_plain(self) -> bool:
        """Whether equal steps are known to serve."""
        return len(self.rates) == 1 and not self.has_pulses

    def _samples(self) -> tuple[Array, Array]:
        """Return the stage of each sample, and its place within the stage."""
        xp = namespace(self.used)
        wanted = -(-_SAMPLES_IN_A_STAGE * self.used // SAMPLES) * SAMPLES
        size = len(self.rates) if is_traced(wanted) else int(wanted)
        index = np.arange(size) % xp.asarray(wanted)
        return index % self.used, (0.5 + _GOLDEN * (index // self.used)) % 1

    @property
    def times(self) -> Array:
        """Times at which to try the coefficients, several in each stage."""
        if not self.varies:
            return np.zeros(1)
        stages, places = self._samples()
        return self.edges[stages] + places * self.lengths[stages]

    def around(self, steps: Array, times: Array) -> Array:
        """Return the step that is taken at some times, given the longest in each stage."""
        xp = namespace(steps, self.edges, times)
        steps = xp.minimum(steps, self.lengths)
        return steps[xp.searchsorted(self.edges[1:-1], times)] if len(steps) > 1 else steps

    def _pieces(self) -> Array:
        """Return, for each stage, the time from the jump before it to the jump after it."""
        xp, edges = namespace(self), self.edges
        starts = xp.where(xp.append(True, self.jumps[:-1]), edges[:-1], edges[0])
        ends = xp.where(self.jumps, edges[1:], edges[-1])
        return xp.minimum.accumulate(ends[::-1])[::-1] - xp.maximum.accumulate(starts)

    def default_steps(self, longest: Array, coarsening: int = 1) -> Array:
        """Return a step for each stage, given the longest that suits each of `times`."""
        if not self.varies:
            return longest.reshape(1)
        xp, stages = namespace(self, longest), self._samples()[0]
        steps = xp.full(len(self.rates), np.inf)
        if xp is np:
            np.fmin.at(steps, stages, longest)
        else:
            steps = steps.at[stages].min(jnp.where(jnp.isnan(longest), np.inf, longest))
        share = xp.clip(_STEPS_IN_ALL_PIECES // (self.jumps.sum() + 1), 1, _STEPS_IN_A_PIECE)
        pieces = self._pieces()
        rates = xp.where(
            self.jumps.any() & (pieces > 0), share / xp.where(pieces > 0, pieces, 1), 0
        )
        steps = _within(steps, xp.maximum(self.rates, rates) / coarsening)
        # The middle of a shorter step could round to the end.
        least = 4 * coarsening * shortest(self.edges[1:], self.edges[-1] - self.edges[0])
        return xp.where(self.singular, xp.maximum(steps, least), steps)

    def given_steps(self, h: Scalar) -> tuple["Timeline", Array]:
        """Return the stages that a user's step must follow, and the step in each.

        Those are its jumps alone, unless the step is too long for some pulse.
        """
        xp = namespace(self, h := detach(h))
        if not self.varies:
            return self, namespace(h).asarray(h)[None]
        fast = self.rates * xp.minimum(h, self._pieces()) > _TOO_LONG
        misses = (fast & (self.rates * self.lengths > _PULSE)).any()
        # A stage that need not be followed takes the next one's place, which is then empty.
        ends = xp.where(misses | self.jumps, self.edges[1:], self.edges[-1])
        edges = xp.append(self.edges[0], xp.minimum.accumulate(ends[::-1])[::-1])
        kept = self._replace(edges=edges, rates=xp.where(misses, self.rates, 0))
        if not is_traced(kept):
            ends, full = edges[1:], kept.lengths > 0
            jumps = np.isin(ends[full], ends[self.jumps])
            kept = Timeline(np.append(edges[0], ends[full]), kept.rates[full], jumps, full.sum())
        return kept, _within(h, kept.rates)

    def graded(self, steps: Array) -> tuple["Timeline", Array]:
        """Cut concrete stages, so that a step grows by degrees on leaving shorter ones."""
        if self.is_plain or is_traced(self, steps):
            return self, steps
        sizes, rows = np.minimum(steps, np.where(self.lengths > 0, self.lengths, np.inf)), []
        beside = np.pad(sizes, 1, "edge")
        for i, (start, end) in enumerate(itertools.pairwise(self.edges)):
            ladders = beside[[i, i + 2], None] * _GROWTH ** np.arange(1, _MOST_GROWTHS)
            left, right = (_STEPS_IN_A_GRADE * row[row < sizes[i]].cumsum() for row in ladders)
            cuts = np.unique(np.r_[start, start + left, end - right, end].clip(start, end))
            for a, b in itertools.pairwise(cuts):
                near = ladders[:, 0] + (_GROWTH - 1) * np.r_[a - start, end - b] / _STEPS_IN_A_GRADE
                rows.append((b, self.rates[i], self.jumps[i] and b == end, min(steps[i], *near)))
        ends, rates, jumps, steps = map(np.array, zip(*rows, strict=True))
        return Timeline(np.append(self.edges[0], ends), rates, jumps, np.asarray(len(ends))), steps

    def cut(self, t0: Array, times: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Cut the stages at rising `times`, the last of which is the end.

        Returns:
            The ends of the new stages, the step in each, and which of them are `times`.
        """
        xp = namespace(self, t0, times, steps)
        inner, marks = self.edges[1:-1], xp.append(t0, times)
        # A jump at one of the times is found a rounding beside it.
        fixed, slack = detach(marks), 4 * shortest(inner, self.edges[-1] - self.edges[0])
        nearest = namespace(fixed, inner).searchsorted(fixed, inner - slack).clip(0, len(times))
        ends = xp.append(
            times, xp.where(abs(fixed[nearest] - inner) <= slack, marks[nearest], inner)
        )
        fixed = detach(ends)
        order = namespace(fixed).argsort(fixed, stable=True)
        middles = (fixed[order] + namespace(fixed).append(self.edges[0], fixed[order][:-1])) / 2
        stages = namespace(middles, inner).searchsorted(inner, middles, side="right")
        places = namespace(order).argsort(order)[: len(times)]
        return ends[order], xp.asarray(steps)[stages.clip(0, self.used - 1)], places

    def reversed(self) -> "Timeline":
        """Return the timeline of minus the time. Only its edges and `has_pulses` keep a meaning."""
        return self._replace(edges=-self.edges[::-1], used=np.asarray(len(self.rates)))

    def grid(
        self, t0: Array, times: Array, steps: Array, given: Scalar | None, sense: float = 1.0
    ) -> tuple[Grid, Array]:
        """Return a grid from `t0` through the jumps and `times`, and its step counts at `times`.

        Args:
            t0: The first edge, or the last if `sense` is -1 and time runs backwards.
            times: In the order in which they are met, up to the other end.
            steps: The longest step in each stage.
            given: The user's step, if there is one.
            sense: 1 or -1.
        """
        if self.is_plain:
            return through(t0, times, steps[0], sense)
        line, steps = (self, steps) if sense > 0 else (self.reversed(), steps[::-1])
        values = known((t0, times, given)) if given is not None and is_traced(self) else None
        marks = times if values is None else namespace(times).repeat(times, 2)
        ends, steps, places = line.cut(sense * t0, sense * marks, steps)
        counts, lost = count_between(sense * t0, ends, steps), self.lost
        stops = counts.cumsum()[places]
        if values is not None:
            # A given step fixes the counts, as reverse mode needs. So there are spare steps, and
            # those that no pulse takes are of length zero, in an empty stage after each time.
            plain = count_between(*values)
            fixed = plain + plain // 2 + max(_SPARE_STEPS // len(times), _LEAST_SPARE)
            spare = fixed - jnp.diff(stops[::2], prepend=0)
            counts, stops = jnp.asarray(counts).at[places[1::2]].set(spare), fixed.cumsum()
            lost = lost | (spare < 0).any()
        grid = staged(t0, sense * ends, counts, sense, self.has_pulses)
        if is_traced(lost):
            grid = replace(grid, sizes=jnp.where(lost, jnp.nan, grid.sizes))
        return grid, stops


def _within(steps: Scalar, rates: Array) -> Array:
    """Shorten steps to these numbers per unit of time, where they are not zero."""
    xp = namespace(steps, rates)
    return xp.where(rates > 0, xp.minimum(steps, 1 / xp.where(rates > 0, rates, 1)), steps)


def survey(coefficients: Iterable[object], domain: Geometry, t0: Scalar, t1: Scalar) -> Timeline:
    """Find where captured functions of `(t, x)` jump or are fast, from `t0` to a later `t1`."""
    functions = detach([f for f in coefficients if isinstance(f, Function) and reads_time(f)])
    if not functions:
        return Timeline.steady(t0, t1)
    fixed = known(domain)
    points = np.zeros((1, domain.dim)) if fixed is None else overview(fixed).points[:_POINTS]
    # A reaction takes the solution as one more coordinate.
    signals = signals_of(functions, np.pad(points, ((0, 0), (0, 1)), constant_values=1))
    t0, t1 = detach((t0, t1))
    stages = find_stages(signals, *(cast(namespace(t).asarray(t, float)) for t in (t0, t1)))
    xp = namespace(stages, t0, t1)
    ends = xp.where(np.arange(len(stages.ends)) < stages.used - 1, stages.ends, t1).clip(t0, t1)
    line = Timeline(xp.append(t0, ends), stages.rates, stages.jumps, stages.used)
    line = line._replace(singular=stages.singular)
    if is_traced(stages):
        return line._replace(lost=stages.reached < t1)
    if stages.blur > _BLUR:
        too_coarse(
            f"rounding of the time blurs {min(stages.blur, 1):.1%} of a coefficient's pulses"
        )
    if stages.reached < cast(t1):
        warn(
            f"the coefficients jump or turn too often to be followed beyond t = "
            f"{show(stages.reached)}, so steps may miss their later pulses; split the interval "
            "into several calls"
        )
    return line
