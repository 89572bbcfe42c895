"""How much the estimates of `MonteCarlo` owe to its random numbers."""

import numpy as np

from lleest.estimation.local import Solution
from lleest.estimation.objective import Objective
from lleest.estimation.refinement import newton_shift
from lleest.methods.monte_carlo import MonteCarlo
from lleest.numerics.bounds import Points

_REPLICATES = 12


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
