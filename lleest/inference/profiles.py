"""Profile likelihoods: every point of every parameter is a lane of one batch."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lleest.estimation.descent import descend
from lleest.estimation.objective import Objective
from lleest.statement.checks import normal_quantile

_POINTS_PER_SIDE = 10
_ADJUSTMENTS = 14


class Curve(NamedTuple):
    """The best log-likelihood (with any priors) at each value; NaN where the search failed."""

    values: Float[np.ndarray, " K"]
    loglik: Float[np.ndarray, " K"]
    estimate: float
    interval: tuple[float, float]


@dataclasses.dataclass(frozen=True, repr=False)
class Profile:
    """`profile[name]` is a `Curve`.

    An interval ends at a bound, or at infinity, where the likelihood never falls far enough.
    """

    curves: dict[str, Curve]
    maximum: float
    level: float

    def __getitem__(self, name: str) -> Curve:
        return self.curves[name]

    def conf_int(self) -> dict[str, np.ndarray]:
        return {name: np.array(curve.interval) for name, curve in self.curves.items()}

    def __repr__(self) -> str:
        lines = [f"Profile-likelihood intervals at {self.level:.4g}"]
        for name, (_, loglik, estimate, (low, high)) in self.curves.items():
            lines.append(f"{name}: {estimate:.6g} [{low:.6g}, {high:.6g}]")
            if np.nanmax(loglik) > self.maximum + 1e-3:
                lines[-1] += "  (a better optimum lies on this profile: refit with more starts)"
        return "\n".join(lines)


def profile_at(
    objective: Objective, theta: np.ndarray, cov: np.ndarray, names: Sequence[str], level: float
) -> Profile:
    parameters, cutoff = objective.parameters, normal_quantile(level)
    unknown = [name for name in names if name not in parameters.names]
    if unknown or not names:
        raise ValueError(f"names: got {list(names)}, wanted some of {list(parameters.names)}")
    entries = np.repeat([parameters.names.index(name) for name in names], 2)
    sides = np.tile([-1.0, 1.0], len(names))
    limits = np.where(sides < 0, *(bound[entries] for bound in parameters.bounds))
    room = np.abs(limits - theta[entries]) * (1 - 1e-6)
    lowest = objective(theta[None]).cost[0]

    def best_cost(entries: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Searched both from the quadratic model's guess and from the estimate itself."""
        held = np.tile(np.eye(len(theta), dtype=bool)[entries], (2, 1))
        path = np.nan_to_num(cov[entries] / cov[entries, entries][:, None]) * offsets[:, None]
        inner = parameters.bounds.off_the_bounds(theta)
        guess = parameters.bounds.move(inner, path / parameters.bounds.slope(inner))
        starts = np.concatenate([guess, np.tile(inner, (len(entries), 1))])
        starts[held] = np.tile(theta[entries] + offsets, 2)
        lanes = objective.select(np.zeros(len(starts), int)).holding(held)
        search = descend(
            lanes, parameters.bounds.inside(starts), np.full(len(starts), 200), 1e-8, True
        )
        return (
            np.where(search.exhausted | (search.blocked_by > 0), np.inf, search.cost)
            .reshape(2, -1)
            .min(0)
        )

    # Find how far each side must reach to pass the cutoff without going far beyond it.
    fallback = 0.1 * np.where(theta[entries] == 0, 1, np.abs(theta[entries]))
    error = np.sqrt(cov[entries, entries])
    reach = np.minimum(np.where(error > 0, 1.5 * cutoff * error, fallback), room)
    short, long = np.zeros_like(reach), np.full_like(reach, np.inf)
    pending = np.flatnonzero(room > 0)
    for _ in range(_ADJUSTMENTS):
        if not pending.size:
            break
        cost = best_cost(entries[pending], (sides * reach)[pending])
        depth = np.sqrt(2 * np.maximum(cost - lowest, 0)) / cutoff
        too_short, too_long = pending[depth < 1.15], pending[depth > 2.5]
        short[too_short], long[too_long] = reach[too_short], reach[too_long]
        pending = np.union1d(too_short[reach[too_short] < room[too_short]], too_long)
        reach[pending] = np.where(long < np.inf, (short + long) / 2, np.minimum(4 * short, room))[
            pending
        ]

    offsets = (sides * reach)[:, None] * np.arange(1, _POINTS_PER_SIDE + 1) / _POINTS_PER_SIDE
    costs = best_cost(np.repeat(entries, _POINTS_PER_SIDE), offsets.ravel()).reshape(offsets.shape)
    curves = {}
    for name, entry, pair in zip(
        names, entries[::2], np.arange(len(entries)).reshape(-1, 2), strict=True
    ):
        ends = [_crossing(offsets[i], costs[i] - lowest, cutoff) for i in pair]
        ends = np.clip(theta[entry] + np.array(ends), *limits[pair])
        values, first = np.unique(theta[entry] + np.append(0, offsets[pair]), return_index=True)
        cost = np.append(lowest, costs[pair])[first]
        curves[name] = Curve(
            values, np.where(np.isfinite(cost), -cost, np.nan), theta[entry], tuple(ends)
        )
    return Profile(curves, -lowest, level)


def _crossing(offsets: np.ndarray, rises: np.ndarray, cutoff: float) -> float:
    """Where the root of twice the rise, which is nearly straight, first passes the cutoff."""
    from scipy.interpolate import PchipInterpolator

    if offsets[-1] == 0:
        return 0.0
    usable = np.isfinite(rises)
    depth = np.sqrt(2 * np.maximum(np.append(0, rises[usable]), 0))
    if depth.max() < cutoff:  # open-ended, unless the searches failed before it could be seen
        return float(np.sign(offsets[-1]) * np.inf) if usable[-1] else np.nan
    curve = PchipInterpolator(np.abs(np.append(0, offsets[usable])), depth)
    return float(np.sign(offsets[-1]) * curve.solve(cutoff, extrapolate=False)[0])
