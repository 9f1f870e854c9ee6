"""The one verdict on a run, which every way into the sampler ends with.

Each check passes only if a comparison is true, so that a NaN fails it.
"""

from collections.abc import Mapping

import numpy as np

from jaxreflect.core.types import Array
from jaxreflect.errors import warn
from jaxreflect.paths.problem import report_trouble
from jaxreflect.sampling import convergence
from jaxreflect.sampling.convergence import FAMILIES

_R_HAT = 1.01
_HEALTHY_MEMORY = 10
"""Draws. Chains with this autocorrelation time show an R-hat of 1 + 10 / their length."""

_SCREENED = 160
"""Draws of each chain in the quick look. Chains that are slow enough to matter lose nothing."""

_RANKED = 4
"""Of the coordinates that a quick look finds suspect, so many have their R-hat taken in full."""

_MOST_DIVERGENT, _MOST_NONFINITE, _MOST_CAPPED = 5e-3, 1e-3, 0.05
"""Shares of the transitions."""


def r_hat_limit(chains: int, draws: int) -> float:
    """Return the R-hat above which chains disagree. Short chains, or few, show more by chance."""
    return max(_R_HAT, 1 + (_HEALTHY_MEMORY + 40 * (draws < 1000) / chains) / draws)


def _rough_r_hat(draws: Array) -> Array:
    """Return about the R-hat of each coordinate, by a bounded map in place of a sort."""
    chains, length, dim = draws.shape
    half, block = length // 2, max(1, 2**17 // (length * dim))
    some = draws[:: -(-chains // 64), :: -(-length // 8)].reshape(-1, dim)
    centre = np.median(some, axis=0)
    width = 2 * np.median(np.abs(some - centre), axis=0) + np.finfo(draws.dtype).tiny
    ones, sums = np.ones(half, draws.dtype), np.zeros((3, chains, dim, 2))
    for first in range(0, chains, block):
        part = draws[first : first + block].swapaxes(1, 2)
        values = np.subtract(part[..., length - 2 * half :], centre[:, None], order="C")
        values /= np.abs(values) + width[:, None]
        values = values.reshape(-1, half)
        for total, terms in zip(sums, (values, np.abs(values), values * values), strict=True):
            total[first : first + block] = (terms @ ones).reshape(-1, dim, 2)
    means, squares = sums[:2] / half, sums[2] / half
    within = (squares - means**2).mean(axis=(1, 3)) * half / (half - 1)
    return np.sqrt(1 - 1 / half + means.var(axis=(1, 3), ddof=1) / within).max(axis=0)


def _disagreement(draws: Array, moving: Array, labels: list[str], stride: int) -> str | None:
    """Say how the chains disagree, if they do."""
    chains, length, _ = draws.shape
    if length >= 2 * convergence.LEAST_DRAWS:
        chance = 1 + (1 + 6 / chains**0.5) / length  # what independent draws may show
        limit = max(r_hat_limit(chains, length * stride), chance)
        rough = np.where(
            moving,
            np.nan_to_num(_rough_r_hat(draws[:, :: max(1, length // _SCREENED)]), nan=np.inf),
            0,
        )
        suspects = [i for i in np.argsort(-rough)[:_RANKED] if rough[i] > 1 + (limit - 1) / 2]
        found = [(np.nan_to_num(convergence.r_hat(draws[..., i]), nan=np.inf), i) for i in suspects]
        if found and (worst := max(found))[0] > limit:
            return f"chains disagree: R-hat is {worst[0]:.4g} for {labels[worst[1]]}"
    if chains >= 2 * FAMILIES and length < 100:
        values = draws.astype(float)
        groups = convergence.by_family(values.mean(axis=1), FAMILIES)
        expected = groups.var(axis=0, ddof=1).mean(axis=0) / len(groups)
        excess = (groups.mean(axis=0).var(axis=0, ddof=1) - 2.5 * expected) / values.var(
            axis=(0, 1)
        )
        if not (excess := np.where(moving, excess, 0)).max() <= 0.02:
            return (
                f"chains disagree on {labels[np.argmax(excess)]}, and still remember their starts"
            )
    return None


def judge_draws(draws: Array, labels: list[str], method: str, stride: int = 1) -> None:
    """Warn if draws of shape `(chains, draws, len(labels))` are not finite, or have not mixed.

    They may be one in every `stride` of the draws that the result was made from.
    """
    draws = np.asarray(draws)
    if not np.isfinite(draws[:, -1]).all():
        name = labels[np.argmin(np.isfinite(draws[:, -1]).all(axis=0))]
        warn(f"{name} is NaN or infinite in some draws; check what computes it")
        return
    ends = np.concatenate([draws[:, 0], draws[:, -1], draws[0]])
    moving = np.ptp(ends, axis=0) > 4 * np.finfo(draws.dtype).eps * np.abs(ends).max(axis=0)
    if not moving.any():
        if draws.shape[0] * draws.shape[1] > 4:
            warn("no chain moved by more than rounding; lower step_size, or enable float64")
        return
    with np.errstate(all="ignore"):
        fault = _disagreement(draws, moving, labels, stride)
    if fault is not None:
        modes = "If the density has separate modes or pieces, pass method='tempered'. Otherwise "
        warn(
            f"{fault}. {'' if method == 'tempered' else modes}leave num_warmup, step_size and "
            "metric to their defaults, and if they are, raise thin"
        )


def met_nan(counts: Mapping[str, Array], steps: int) -> bool:
    """Tell whether the density was NaN or +inf at enough proposals to matter."""
    return not np.mean(np.asarray(counts["nonfinite"], float)) <= _MOST_NONFINITE * steps


def judge_transitions(counts: Mapping[str, Array], steps: int, method: str) -> None:
    """Warn of infeasible draws, stuck chains, divergences, NaN densities and capped paths."""
    counts = {name: np.asarray(count) for name, count in counts.items()}
    total = steps * len(counts["nonfinite"])
    if method == "mirror":
        report_trouble(counts["failed"], counts["nonfinite"], np.asarray(total))
        return
    if failed := np.sum(counts.get("failed", 0), dtype=float):
        warn(
            f"{failed:,.0f} draws miss one of the polytope's rows by more than rounding explains; "
            "look for nearly parallel rows, write a missing bound as inf, and enable float64"
        )
    rates = counts["accepted"] / steps
    if steps >= 20 and (stuck := int(np.sum(~(rates >= min(0.05, 0.5 - 8 / steps))))):
        warn(
            f"{stuck} of {len(rates)} chains are stuck, accepting under 5% of their moves; leave "
            "step_size to its default, or reparametrise the narrow part of the target"
        )
    nonfinite, divergent, capped = (
        counts[name].sum(dtype=float) for name in ("nonfinite", "divergent", "capped")
    )
    if met_nan(counts, steps):
        warn(
            f"logdensity was NaN or +inf at {nonfinite:,.0f} of {total:,} proposals inside the "
            "domain, so the draws leave those places out; correct it there. If it overflows, "
            "is ill-conditioned or is singular at a wall, enable float64 and give it float64 data"
        )
    elif not divergent <= _MOST_DIVERGENT * total + 3:
        warn(
            f"{divergent:,.0f} of {total:,} transitions diverged, so the draws may leave out a "
            "narrow part of the target; leave step_size and num_warmup to their defaults, or "
            "write a hierarchical model in its non-centred form"
        )
    if not capped <= _MOST_CAPPED * total:
        warn(
            f"{capped / total:.0%} of paths hit the bounce cap, so narrow corners are explored "
            "slowly; raise num_warmup, or pass metric='dense'"
        )
