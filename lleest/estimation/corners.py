"""Optima on a corner of the likelihood.

There is a corner wherever an event whose time is estimated meets a row, and an optimum often lies
on one. It has no gradient of zero and no Hessian, so both are replaced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lleest.estimation.descent import Matrices
from lleest.estimation.evaluation import Evaluation
from lleest.estimation.objective import Objective, usable
from lleest.numerics.bounds import Points

# A change of slope, per standard error, that curvature cannot explain over so short a step.
_SHARP = 0.02
_SWEEPS = 20


class Corners(NamedTuple):
    """Without a corner, `gradient` and `fisher` are the point's own."""

    parameters: Bool[np.ndarray, "k p"]  # that cross one within the step
    gradient: Points  # the mean of those on its sides whose Newton step stays on it, if any does
    fisher: Matrices  # that of the side which says least


def corners_near(
    objective: Objective, theta: Points, here: Evaluation, scale: Points, step: Points
) -> Corners:
    """`scale` is about a standard error, or 0 for a parameter that does not move."""
    entries = np.tile(np.flatnonzero(objective.timing), 2)
    k, count = len(theta), len(entries)
    moves = np.zeros((k, count, theta.shape[1]))
    moves[:, np.arange(count), entries] = step[:, entries] * np.repeat([-1, 1], count // 2)
    lanes = objective.select(np.repeat(np.arange(k), count))
    there = lanes((theta[:, None] + moves).reshape(k * count, -1), fisher=True)
    gradients, fishers = there.gradient.reshape(moves.shape), there.fisher.reshape(*moves.shape, -1)
    curved = moves @ here.fisher
    # Beyond a corner the cost gains depth + bend . (the step from theta), where that is positive.
    bends = (gradients - here.gradient[:, None] - curved) * scale[:, None]
    depths = there.cost.reshape(k, count) - here.cost[:, None]
    depths += np.vecdot(curved / 2 - gradients, moves)
    sharp = usable(there).reshape(k, count) & (np.vecdot(bends, np.sign(moves)) > _SHARP)
    crossing = np.zeros(theta.shape, bool)
    crossing[:, entries[: count // 2]] = sharp.reshape(k, 2, -1).any(1)

    outer = scale[:, :, None] * scale[:, None]
    sides = np.concatenate([here.fisher[:, None], fishers], 1)
    sizes = np.linalg.slogdet(sides * outer[:, None] + 1e-10 * np.eye(theta.shape[1]))[1]
    sizes[:, 1:][~sharp] = np.inf
    # Right on a corner, the point itself belongs to neither side.
    sizes[sharp.reshape(k, 2, -1).all(1).any(1), 0] = np.inf
    fisher = sides[np.arange(k), sizes.argmin(1)]
    bends, depths = np.where(sharp[..., None], bends, 0), np.where(sharp, np.minimum(depths, 0), 0)
    inverse = np.linalg.pinv(np.nan_to_num(fisher * outer), 1e-10, hermitian=True)
    shares = _shares(here.gradient * scale, inverse, bends, depths)
    change = (shares[:, None] @ bends)[:, 0] / np.where(scale > 0, scale, 1)
    return Corners(crossing, here.gradient + change, fisher)


def _shares(
    gradient: Points,
    inverse: Matrices,
    bends: Float[np.ndarray, "k c p"],
    depths: Float[np.ndarray, "k c"],
) -> Float[np.ndarray, "k c"]:
    """How much of each bend, from 0 to 1, minimises the quadratic model: its dual, term by term."""
    products, pull = bends @ inverse @ bends.mT, np.vecdot(bends @ inverse, gradient[:, None])
    sizes = products.diagonal(axis1=1, axis2=2)
    # Several parameters may cross the same corner.
    repeats = np.tril(products > 0.999 * np.sqrt(sizes[:, :, None] * sizes[:, None]), -1).any(2)
    counts, shares = (sizes > 0) & ~repeats, np.zeros_like(depths)
    for c in np.tile(np.flatnonzero(counts.any(0)), _SWEEPS):
        slope = depths[:, c] - pull[:, c] - np.vecdot(products[:, c], shares)
        shares[:, c] = np.where(counts[:, c], np.clip(shares[:, c] + slope / sizes[:, c], 0, 1), 0)
    return shares
