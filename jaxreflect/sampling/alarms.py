"""Quick checks that run after every sampling, and warn with a remedy."""

import numpy as np

from jaxreflect.core.host import Array, is_traced, rounding, warn
from jaxreflect.sampling.convergence import by_family
from jaxreflect.sampling.warmup import FAMILIES, Warm

_LOOKED_AT = 64
"""Draws from each half of a chain, evenly spaced."""

_MORE = (
    "raise num_draws, thin or num_warmup. If the domain or the density has separate pieces, "
    "sample each alone and weigh them with rf.log_normalizer"
)


def _half_moments(draws: Array) -> tuple[Array, Array]:
    """Return the mean and variance of each half of each chain, of shape `(chains, 2, dim)`."""
    half = max(1, draws.shape[1] // 2)
    stride = -(-half // _LOOKED_AT)
    means, variances = [], []
    for part in (draws[:, :half:stride], draws[:, -half::stride]):
        first = part[:, 0]
        part = np.subtract(part.swapaxes(0, 1), first, order="C")
        part -= (shift := part.mean(axis=0))
        means.append(first + shift.astype(float))
        variances.append(np.einsum("ncd,ncd->cd", part, part) / len(part))
    return np.stack(means, axis=1), np.stack(variances, axis=1, dtype=float)


def check_agreement(draws: Array, labels: list[str]) -> None:
    """Warn if chains, or families of them, disagree. Moments are enough for that, and are cheap."""
    means, variances = _half_moments(draws := np.asarray(draws))
    half, within = np.clip(draws.shape[1] // 2, 1, _LOOKED_AT), variances.mean(axis=(0, 1))
    between = means.reshape(-1, len(labels)).var(axis=0, ddof=1)
    total = within + between
    moving = total > (4 * rounding() * np.abs(draws[0, 0].astype(float))) ** 2
    if not moving.any():
        if draws.shape[0] * draws.shape[1] > 4:
            warn("no chain moved by more than rounding; lower step_size, or enable float64")
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        if half >= 4:
            # Allow for the scatter of an R-hat from few or short chains.
            excess = np.where(moving, between / within, 0)
            if excess.max() > 0.1 + (4 + 30 / len(means)) / half:
                worst = np.argmax(excess)
                warn(
                    f"chains disagree: R-hat is {(1 + excess[worst]) ** 0.5:.3g} for "
                    f"{labels[worst]}; {_MORE}"
                )
                return
        if len(means) >= 2 * FAMILIES:
            groups = by_family(means.mean(axis=1), FAMILIES)
            expected = groups.var(axis=0, ddof=1).mean(axis=0) / len(groups)
            excess = np.where(
                moving, (groups.mean(axis=0).var(axis=0, ddof=1) - 2.5 * expected) / total, 0
            )
            if excess.max() > 0.02:
                warn(
                    f"chains disagree on {labels[np.argmax(excess)]}, and still remember their "
                    f"starts; {_MORE}"
                )


def check_transitions(counts: dict[str, Array], steps: int) -> None:
    """Warn of stuck chains, NaN densities and capped paths, from each chain's counts."""
    rates = counts["accepted"] / steps
    if steps >= 20 and (stuck := int(np.sum(rates < min(0.05, 0.5 - 8 / steps)))):
        warn(
            f"{stuck} of {len(rates)} chains are stuck, accepting under 5% of their moves; pass a "
            "smaller step_size, or reparametrise the narrow part of the target"
        )
    total = steps * len(rates)
    if (nonfinite := counts["nonfinite"].sum(dtype=float)) > 1e-3 * total:
        warn(
            f"logdensity was NaN or +inf at {nonfinite:,.0f} of {total:,} proposals inside the "
            "domain, so the draws leave those places out; correct it there, or enable float64 if "
            "it is singular at a wall"
        )
    if (capped := counts["capped"].sum(dtype=float)) > 0.05 * total:
        warn(
            f"{capped / total:.0%} of paths hit the bounce cap, so narrow corners are explored "
            "slowly; raise num_warmup, or pass metric='dense'"
        )


def check_warmup(warm: Warm, *, adaptive: bool) -> None:
    """Warn if warm-up never settled, or if rounding is large beside the target's width."""
    if is_traced(warm) or warm.windows == 0:
        return
    if adaptive and not warm.settled:
        warn(
            "the chains were still drifting when warm-up ended; check that the density has finite "
            "mass, pass an init near its bulk, or pass a large num_warmup"
        )
    centre, scale, level = warm.centre, warm.tuning.scale, warm.level
    width = np.abs(np.diag(scale) if scale.ndim == 2 else scale)
    remedy = "centre the problem, or call jax.config.update('jax_enable_x64', True)"
    if (rounding() * np.abs(centre) > 0.1 * width).any():
        warn(f"the target is only a few roundings wide for its distance from the origin; {remedy}")
    elif rounding() * abs(level) > 0.25:
        warn(f"logdensity is about {level:.3g}, so rounding blurs the Metropolis test; {remedy}")
