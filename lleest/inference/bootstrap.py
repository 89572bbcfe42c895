"""The parametric bootstrap: simulate from a fit, and refit the replicates as one batch."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from lleest.estimation.layout import Layout
from lleest.estimation.local import Optimizer
from lleest.estimation.objective import Objective
from lleest.estimation.refinement import Plan, estimate
from lleest.filtering.paths import draw
from lleest.inference.summary import Summary
from lleest.statement.checks import normal_quantile
from lleest.statement.series import Series, with_own_values
from lleest.statement.system import arrays_of


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """Statistics are over the replicates that `converged`, in the tree of the parameters."""

    converged: Bool[np.ndarray, " count"]
    _replicates: Float[np.ndarray, "count p"]
    _theta: Float[np.ndarray, " p"]
    _layout: Layout
    _names: tuple[str, ...]

    @property
    def estimates(self) -> PyTree:
        """Every replicate's estimates, along a leading axis."""
        return self._layout.results(self._replicates)

    @property
    def stderr(self) -> PyTree:
        return self._layout.results(self._good.std(0, ddof=1), np.zeros_like)

    @property
    def bias(self) -> PyTree:
        """The replicates' mean less the fit's estimate."""
        return self._layout.results(self._bias, np.zeros_like)

    @property
    def corrected(self) -> PyTree:
        """The fit's estimates less their bias. They may lie outside their bounds."""
        return self._layout.results(self._theta - self._bias)

    def conf_int(self, level: float = 0.95) -> PyTree:
        """Efron's bias-corrected percentile intervals, with a last axis (low, high)."""
        return self._layout.intervals(*self._interval(level))

    @property
    def _good(self) -> np.ndarray:
        return self._replicates[self.converged]

    @property
    def _bias(self) -> np.ndarray:
        return self._good.mean(0) - self._theta

    def _interval(self, level: float) -> np.ndarray:
        from scipy.special import ndtr, ndtri

        below = (self._good < self._theta).sum(0) + (self._good == self._theta).sum(0) / 2
        shift = 2 * ndtri((below + 0.5) / (len(self._good) + 1))
        tails = ndtr(shift[:, None] + np.array([-1, 1]) * normal_quantile(level))
        return np.array([np.quantile(x, q) for x, q in zip(self._good.T, tails, strict=True)]).T

    def __repr__(self) -> str:
        columns = self._theta, self._bias, self._good.std(0, ddof=1), *self._interval(0.95)
        rows = [
            [n, *(f"{x:.6g}" for x in row), ""]
            for n, *row in zip(self._names, *columns, strict=True)
        ]
        facts = [("converged", f"{self.converged.sum()} of {len(self.converged)} replicates")]
        titles = ["parameter", "estimate", "bias", "std err", "[0.025", "0.975]", ""]
        return str(Summary("lleest parametric bootstrap", facts, [[titles, *rows]], []))


def _censored_alike(frame: Series, drawn: np.ndarray) -> Series:
    """`frame` with the drawn values. A censored row keeps its limit, and the others get the
    outermost one of their series and channel, unless their own value lies beyond that."""
    if frame.censored is None:
        return dataclasses.replace(frame, values=drawn)
    values, sides = drawn, np.zeros_like(drawn)
    for side in (1, -1):
        own, seen = frame.censored == side, side * frame.values
        outermost = np.min(seen, 1, where=own, initial=np.inf, keepdims=True)
        limits = np.where(own, seen, np.where(seen >= outermost, outermost, -np.inf))
        beyond = side * drawn < limits
        values, sides = np.where(beyond, side * limits, values), np.where(beyond, side, sides)
    return dataclasses.replace(frame, values=values, censored=sides)


def bootstrap_at(objective: Objective, theta: np.ndarray, count: int, key: Any) -> Bootstrap:
    """Replicates keep the data's times, inputs, doses and missing values."""
    parameters, pooled = objective.parameters, objective.series.count
    original = np.tile(np.arange(pooled), count)
    frame = objective.series.take(original)
    layout = parameters.layout
    truth = with_own_values(objective.series, layout.tree(theta), layout.per_series).take(original)
    first = parameters.local.tree(parameters.local_points(theta[None], 1)[0])
    system = objective.system.with_params(arrays_of(first))
    values, _, status, _ = jax.device_get(draw(system, truth, key))
    frame = _censored_alike(frame, values)
    members = np.arange(len(original)).reshape(count, pooled)
    replicates = dataclasses.replace(objective, series=frame, members=members, anchor=None)
    start = parameters.bounds.off_the_bounds(theta)[None]
    solution = estimate(replicates, Plan(start, Optimizer.checked("bfgs", None), 0)).solution
    converged = solution.converged & status.ok.reshape(count, pooled).all(1)
    if converged.sum() < 2:
        cause = status if not status else solution.verdict.evaluation.status
        raise ValueError(f"the bootstrap's replicates failed: {cause}")
    return Bootstrap(converged, solution.theta, theta, layout, parameters.names)
