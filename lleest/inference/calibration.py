"""Intervals from the profile, with cutoffs set by refitting data simulated at the estimates.

The signed root of the likelihood ratio is nearly pivotal. Its simulated quantiles take the place of
the normal ones, which mends both the bias of an approximate likelihood and a wrong spread.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from lleest.estimation.descent import descend
from lleest.estimation.objective import Objective, put
from lleest.inference.bootstrap import ReplicatesFailedError, replicates_of, with_shorter_steps
from lleest.inference.profiles import Profiler
from lleest.statement.status import Status

_ITERATIONS, _TOLERANCE = 60, 1e-4


def calibrated_interval(
    objective: Objective, theta: np.ndarray, cov: np.ndarray, level: float, count: int, key: Any
) -> Float[np.ndarray, "2 p"]:
    p, (replicates, simulated) = len(theta), replicates_of(objective, theta, count, key)
    roots, status = _signed_roots(replicates, theta)
    for finer, stiff in with_shorter_steps(replicates, status):
        roots[stiff], again = _signed_roots(finer, theta)
        put(status, stiff, again)
    good = status.ok & simulated.ok.reshape(count, -1).all(1)
    if good.sum() < 0.8 * count:
        cause = status if simulated else simulated
        raise ReplicatesFailedError(
            f"kind: only {good.sum()} of {count} simulated fits succeeded: {cause}"
        )
    low, high = np.quantile(roots[good], [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
    # The root is positive where the parameter lies below its estimate.
    depths = np.concatenate([-high, -low])
    entries = np.tile(np.arange(p), 2)
    profiler = Profiler(objective, theta, cov, entries, np.where(depths < 0, -1.0, 1.0))
    return profiler.traced_out(np.maximum(abs(depths), 1e-2))[2].reshape(2, p)


def _signed_roots(
    replicates: Objective, truth: np.ndarray
) -> tuple[Float[np.ndarray, "count p"], Status]:
    """Each replicate is fitted freely, and then with each parameter held at its true value."""
    bounds, count, p = replicates.parameters.bounds, len(replicates.members), len(truth)
    held = np.tile(np.eye(p + 1, p, -1, dtype=bool), (count, 1))
    lanes = replicates.select(np.repeat(np.arange(count), p + 1)).holding(held)
    starts = np.tile(bounds.inside(bounds.off_the_bounds(truth)), (len(held), 1))
    lanes = lanes.anchored(starts) if lanes.method.adaptive else lanes
    search = descend(lanes, starts, np.full(len(held), _ITERATIONS), _TOLERANCE, True)
    status = (search.evaluation or lanes(search.theta)).status
    status.code[:] = np.where(status.ok, search.blocked_by, status.code)
    culprits = np.arange(count) * (p + 1) + status.code.reshape(count, -1).argmax(1)
    costs, free = search.cost.reshape(count, p + 1), search.theta[:: p + 1]
    rises = np.maximum(costs[:, 1:] - costs[:, :1], 0)
    return np.sign(free - truth) * np.sqrt(2 * rises), status[culprits]
