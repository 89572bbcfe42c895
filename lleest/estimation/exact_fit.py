"""A fit by particles: from a smooth approximation's optimum to that of the exact likelihood."""

import numpy as np

from lleest.estimation import refinement
from lleest.estimation.local import Solution
from lleest.estimation.objective import Objective
from lleest.estimation.particle_search import Peak, from_approximate, with_checked_steps
from lleest.estimation.refinement import Estimate, Plan
from lleest.estimation.sampling import run_surveys
from lleest.filtering.width import may_be_too_wide, start_is_too_wide
from lleest.methods.base import Method
from lleest.methods.laplace import Laplace
from lleest.methods.ll import LL
from lleest.methods.moment_ode import MomentODE
from lleest.methods.particles import Particles
from lleest.numerics.bounds import Points
from lleest.numerics.trees import put, take
from lleest.statement.status import Cause, Status


def estimate(objective: Objective, plan: Plan) -> tuple[Estimate, Points | None]:
    """By any method; with the Monte Carlo error, if it is by particles."""
    if not isinstance(objective.method, Particles):
        return refinement.estimate(objective, plan), None
    first, *others = _approximations(objective, plan)
    start = refinement.estimate(objective.using(first), plan)
    for method in others:
        if (failed := np.flatnonzero(~start.solution.converged)).size:
            again = refinement.estimate(objective.select(failed).using(method), plan)
            put(start, failed[again.solution.converged], take(again, again.solution.converged))
    exact, steps = with_checked_steps(objective, start.solution.theta)
    rounds = plan.optimizer.max_iterations
    solution, error = from_approximate(exact, start.solution, _reach(exact, start.solution), rounds)
    return Estimate(solution, start.starts_at_best, steps, np.full(len(steps), np.nan)), error


def moved_by_particles(
    objective: Objective, theta: Points, cov: np.ndarray
) -> tuple[Points, Status]:
    """From `theta` to the exact optimum; NaN where that is not found, and why."""
    exact = with_checked_steps(objective, theta)[0]
    covs = np.nan_to_num(cov).reshape(*theta.shape, -1)
    peaks = [Peak(*start, objective.parameters.bounds) for start in zip(theta, covs, strict=True)]
    run_surveys(exact, peaks)
    found = np.array([peak.theta for peak in peaks])
    status = exact(found).status
    status.code[status.ok & [not peak.settled for peak in peaks]] = Cause.NOISY_SURFACE
    return np.where(status.ok[:, None], found - theta, np.nan), status


def _approximations(objective: Objective, plan: Plan) -> list[Method]:
    """In the order in which to try them."""
    system, plain = objective.system, objective.using(LL(1))
    if may_be_too_wide(system, objective.series, LL()):
        theta = np.tile(plan.starts[0], (len(objective.members), 1))
        if plain.of_each_series(start_is_too_wide, theta).any():
            return [Laplace(), MomentODE()]
    return [LL(1)] if system.linear else [MomentODE(), LL(), Laplace()]


def _reach(objective: Objective, start: Solution) -> Points:
    """For a parameter on a bound, the distance over which the approximate cost rises by about 1."""
    evaluation, bounds = start.verdict.evaluation, objective.parameters.bounds
    by_curvature = evaluation.fisher.diagonal(axis1=1, axis2=2) ** -0.5
    size = np.fmax(abs(objective.parameters.start - start.theta), abs(start.theta)) / 2
    reach = np.fmin(
        np.fmin(1 / abs(evaluation.gradient), by_curvature), np.where(size > 0, size, 1)
    )
    return np.minimum(reach, (bounds.upper - bounds.lower) / 4)
