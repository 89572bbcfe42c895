"""Estimates that are almost collinear and yet determined, as a level and a trend in Julian days.

Differences along the parameters' own axes cannot show so narrow a valley, so it is measured along
the axes of the Fisher matrix.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from lleest.estimation.descent import Matrices
from lleest.estimation.evaluation import Evaluation
from lleest.estimation.objective import Objective
from lleest.numerics.bounds import Points

# Eigenvalues of a matrix of unit diagonal: below the first is rounding, below the second a valley.
_ROUNDING, _NARROW = 3e-14, 1e-5
_DIFFERENCE = 3e-3


class Valleys(NamedTuple):
    """For the lanes that have one. The Hessian is in the `axes`, whose Fisher matrix is 1."""

    lanes: np.ndarray
    axes: Matrices
    hessian: Matrices
    unidentified: Bool[np.ndarray, "k p"]


def straight_valleys(
    objective: Objective, theta: Points, here: Evaluation, scale: Points
) -> Valleys | None:
    """`scale` is 0 for a parameter that does not move. A curved valley is left as it is."""
    values, vectors = np.linalg.eigh(
        np.nan_to_num(here.fisher * scale[:, :, None] * scale[:, None], posinf=0, neginf=0)
    )
    determined = values > _ROUNDING * len(scale.T)
    lanes = np.flatnonzero((determined & (values < _NARROW)).any(1))
    if not lanes.size:
        return None
    values, vectors, determined, p = (
        values[lanes],
        vectors[lanes],
        determined[lanes],
        theta.shape[1],
    )
    axes = scale[lanes, :, None] * vectors * np.where(determined, values, np.inf)[:, None] ** -0.5
    moves = np.array([1, -1, _DIFFERENCE, -_DIFFERENCE])[:, None, None, None] * axes.mT
    points = (theta[lanes, None] + moves).reshape(-1, p)
    inside = objective.parameters.bounds.inside(points)
    there = objective.select(np.tile(np.repeat(lanes, p), 4))(inside)
    costs = np.where((inside == points).all(1), there.cost, np.inf).reshape(4, len(lanes), p)
    rises = (costs[0] + costs[1]) / 2 - here.cost[lanes, None]
    gradients = there.gradient.reshape(4, len(lanes), p, p)
    hessian = (gradients[2] - gradients[3]) @ axes / (2 * _DIFFERENCE)
    hessian = (hessian + hessian.mT) / 2 + np.eye(p) * ~determined[:, None]
    quadratic = abs(2 * rises / hessian.diagonal(axis1=1, axis2=2) - 1) < 0.3
    straight = (quadratic | ~determined | (values >= _NARROW)).all(1) & np.isfinite(costs[2:]).all(
        (0, 2)
    )
    straight &= np.linalg.eigvalsh(np.nan_to_num(hessian, posinf=0, neginf=0))[:, 0] > 0.01
    unidentified = ((vectors * determined[:, None]) ** 2).sum(2) < 1 - 1e-5
    found = Valleys(lanes, axes, hessian, unidentified)
    return Valleys(*(field[straight] for field in found)) if straight.any() else None
