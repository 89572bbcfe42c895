"""How much a fit's estimates owe to its method: LL's bias, and Monte Carlo error."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree

from lleest.estimation.bounds import Points
from lleest.estimation.local import Solution
from lleest.estimation.objective import Objective, put, usable
from lleest.estimation.refinement import newton_shift
from lleest.methods.moment_ode import MomentODE
from lleest.methods.monte_carlo import MonteCarlo
from lleest.statement.status import Cause

_REPLICATES = 12
# A bias of half a standard error lowers the coverage of a 95% interval to 92%.
_MATTERS = 0.5


def monte_carlo_error(objective: Objective, solution: Solution, steps: np.ndarray) -> Points:
    """The spread of the estimates over random numbers, from one Newton step for each new set."""
    method = objective.method
    if not isinstance(method, MonteCarlo):
        return np.zeros_like(solution.theta)
    if method.automatic:  # the steps that each series ended with
        each = np.ones(objective.series.count, int)
        each[objective.members] = steps[:, None]
        method = method.with_steps(each)
    others = (objective.using(method.replicate(number)) for number in range(_REPLICATES))
    shifts = [np.zeros_like(solution.theta), *(newton_shift(other, solution) for other in others)]
    # A set under which the filter fails says nothing of the spread.
    return np.ma.masked_invalid(shifts).std(0, ddof=1).filled(np.nan)


def gaussian_scoring_step(
    objective: Objective, theta: Points, free: Bool[np.ndarray, "k p"]
) -> Points:
    """One Fisher scoring step under the Gaussian closure; NaN where that closure fails."""

    def evaluated(steps: int, lanes: Any) -> Any:
        method = MomentODE("gaussian", steps, per="typical gap")
        return objective.select(lanes).using(method)(theta[lanes], fisher=True)

    here = evaluated(32, slice(None))
    for steps in (256, 2048):
        stiff = np.flatnonzero(here.status.code == Cause.STEP_TOO_LONG)
        if stiff.size:
            put(here, stiff, evaluated(steps, stiff))
    information = here.fisher.diagonal(axis1=1, axis2=2)
    unit = np.where(free & (information > 0), information**-0.5, 0)
    inverse = np.linalg.pinv(here.fisher * unit[:, :, None] * unit[:, None], 1e-10, hermitian=True)
    step = -unit * (inverse @ (unit * here.gradient)[..., None])[..., 0]
    return np.where(usable(here)[:, None], step, np.nan)


@dataclasses.dataclass(frozen=True, repr=False)
class BiasCheck:
    """How far the estimates would move under the Gaussian closure. A batch adds a leading axis.

    Attributes:
        shift: the move of each parameter in standard errors, in the tree of the parameters.
        largest: the largest move in size; NaN if the check could not be made.
    """

    shift: PyTree
    largest: Float[np.ndarray, "*n"]

    @property
    def matters(self) -> Bool[np.ndarray, "*n"]:
        """Whether an estimate would move by more than half a standard error."""
        return self.largest > _MATTERS

    def __repr__(self) -> str:
        advice = 'Refit with method=MomentODE("gaussian"), or with MonteCarlo() for the least bias.'
        if np.ndim(self.largest):
            return (
                f"Under the Gaussian closure, {self.matters.sum()} of {len(self.largest)} fits "
                f"would move by more than {_MATTERS} standard errors; "
                f"{np.isnan(self.largest).sum()} could not be checked."
            ) + (f" {advice}" if self.matters.any() else "")
        if np.isnan(self.largest):
            return "No check was possible: the fit has no standard errors, or the closure failed."
        verdict = advice if self.matters else "The method's bias matters little here."
        return (
            f"Under the Gaussian closure the estimates would move by up to {self.largest:.2f} "
            f"standard errors. {verdict}"
        )
