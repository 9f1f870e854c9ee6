"""Centring, rounding and pruning a polytope of full dimension, in float64 on the host."""

import numpy as np

_PRUNING_BUDGET = 2e10
"""Operations to spend on proving rows redundant. A redundant row costs time and does no harm."""


def centre_and_round(
    rows: np.ndarray, slack: np.ndarray, *, bounded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the analytic centre of `rows @ y <= slack`, and the axes of its Dikin ellipsoid.

    The origin must be strictly inside. An unbounded set is first cut by a box about it.
    """
    from scipy.linalg import solve_triangular

    dim = rows.shape[1]
    if not bounded:
        side = 2 * max(1.0, float(np.median(slack))) if len(slack) else 2.0
        rows, slack = np.r_[rows, np.eye(dim), -np.eye(dim)], np.r_[slack, np.full(2 * dim, side)]
    centre = np.zeros(dim)
    for _ in range(200):
        q, r = np.linalg.qr(rows / slack[:, None])
        pull = -q.sum(axis=0)
        if pull @ pull < 1e-6:
            break
        # Along the Newton direction, each slack changes by the factor 1 - length * rate.
        rates = q @ pull
        lengths = np.r_[0.9, 0.7, 0.5 ** np.arange(1, 40)] / max(rates.max(), 1e-6)
        lengths = np.r_[lengths, min(1.0, lengths[0])]
        length = lengths[np.argmax(np.log1p(-np.outer(lengths, rates)).sum(axis=1))]
        centre, slack = centre + length * solve_triangular(r, pull), slack * (1 - length * rates)
    return centre, solve_triangular(r, np.eye(dim))


def irredundant(rows: np.ndarray) -> np.ndarray:
    """Return which rows of `rows @ u <= 1` are needed.

    A row is redundant when it is a convex combination of the others and of zero.
    """
    from scipy.optimize import nnls

    count, dim = rows.shape
    keep, budget = np.ones(count, bool), _PRUNING_BUDGET
    points = np.column_stack([np.r_[rows, np.zeros((1, dim))], np.ones(count + 1)]).T
    for i in np.argsort(np.linalg.norm(rows, axis=1)):  # the furthest walls first
        keep[i] = False
        first_hit = (rows[keep] @ rows[i] < (1 - 1e-9) * rows[i] @ rows[i]).all()
        if first_hit or (budget := budget - keep.sum() * dim**2) < 0:
            keep[i] = True
            continue
        others = points[:, np.append(keep, True)]
        try:
            weights, _ = nnls(others, points[:, i])
            keep[i] = np.linalg.norm(others @ weights - points[:, i]) > 1e-11
        except RuntimeError:
            keep[i] = True
    return keep
