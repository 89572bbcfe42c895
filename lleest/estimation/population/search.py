"""A population's optimum, with each series on its best mode, and the error of the integration."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lleest.estimation.objective import Objective
from lleest.estimation.population.objective import PopulationObjective
from lleest.estimation.refinement import (
    Estimate,
    Plan,
    estimate,
    in_standard_errors,
    newton_shift,
)
from lleest.filtering.effects.rules import Rule
from lleest.statement.status import Cause

_MAX_ROUNDS = 4
_EXPLORING_SERIES = 128  # are enough to tell the starts apart


class FoundEffects(NamedTuple):
    """For one lane, with a first axis of 1. The names are those of `Findings`."""

    effects: Float[np.ndarray, "1 n q"]
    effects_stderr: Float[np.ndarray, "1 n q"]
    integration_error: Float[np.ndarray, "1"]


def estimate_population(
    objective: PopulationObjective, plan: Plan, finer: Rule
) -> tuple[Estimate, FoundEffects]:
    result = _from_the_starts(objective, plan)
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        solution, final = result.solution, _with_final_steps(objective, result)
        followed = final.marginals(solution.theta)
        best = final.marginals(solution.theta, thorough=True)
        if not (abs(best.scores - followed.scores) > 1e-3).any():
            break
        if not rounds_left:
            solution.verdict.evaluation.status.code[solution.converged] = Cause.EFFECTS_NOT_FOUND
            break
        result = _continued(objective, plan, result)
    root = objective.parameters.population_at(solution.theta[0]).root
    ok = best.evaluation.status.ok[:, None]
    variances = ((root @ np.linalg.pinv(best.precision, hermitian=True)) * root).sum(2)
    effects, errors = (np.where(ok, x, np.nan) for x in (best.scores @ root.T, variances**0.5))
    error = np.full(1, np.nan)
    if solution.converged.all():
        shift = newton_shift(dataclasses.replace(final, rule=finer), solution)
        error = np.where(np.isfinite(shift).all(), in_standard_errors(shift, solution), np.nan)
    return result, FoundEffects(effects[None], errors[None], error)


def _from_the_starts(objective: Objective, plan: Plan) -> Estimate:
    count = objective.members.shape[1]
    if count <= _EXPLORING_SERIES or objective.parameters.columns is not None:
        return estimate(objective, plan)
    some = np.sort(np.random.default_rng(0).choice(count, _EXPLORING_SERIES, replace=False))
    sample = dataclasses.replace(objective, members=objective.members[:, some])
    rough = estimate(sample, plan)
    if not rough.solution.converged.all():
        return estimate(objective, plan)
    # What the sample leaves on a bound, the whole may not.
    inside = np.where(rough.solution.verdict.at_bound, plan.starts[:1], rough.solution.theta)
    result = _continued(
        objective, plan, rough._replace(solution=rough.solution._replace(theta=inside))
    )
    return result if result.solution.converged.all() else estimate(objective, plan)


def _continued(objective: Objective, plan: Plan, before: Estimate) -> Estimate:
    start = objective.parameters.bounds.off_the_bounds(before.solution.theta)
    result = estimate(objective, plan._replace(starts=start, spare_starts=None))
    result.solution.iterations[:] += before.solution.iterations
    return result._replace(starts_at_best=before.starts_at_best)


def _with_final_steps(objective: Any, result: Estimate) -> PopulationObjective:
    steps = int(result.steps[0])
    return objective.using(objective.method.with_steps(steps)) if steps else objective
