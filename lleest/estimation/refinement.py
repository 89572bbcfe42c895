"""Fits that also settle their discretisation. Every level runs the same compiled code."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lleest.estimation.local import Optimizer, Solution, onto_bounds, solve
from lleest.estimation.objective import Objective, usable
from lleest.estimation.starts import Exploration, explore, past_corners
from lleest.methods.adaptive import AdaptiveLL
from lleest.methods.monte_carlo import MonteCarlo
from lleest.methods.stepped import SteppedMethod
from lleest.numerics.bounds import Points
from lleest.numerics.trees import put, take
from lleest.statement.status import Cause

# In standard errors. The promise is 0.05; the rest is room for the error of this estimate.
_TARGET = 0.04
# A level that is further off than this may have chosen the wrong optimum.
_TRUSTED = 1.0
_GRID_SETTLED = 0.003
_MAX_STEPS, _MAX_RETRY_STEPS, _MAX_ADAPTATIONS = 8192, 256, 8
# Over a whole series: at the first level, and beyond which a failure is not tried again.
_FIRST_TOTAL_STEPS, _RETRY_TOTAL_STEPS = 8192, 65_536
# A forced model is confirmed on a grid this fine, as far as a series can afford it.
_FINE_STEPS, _FINE_TOTAL_STEPS = 509, 2**17
_REPLICATES = 3
# Failures that shorter steps cannot mend.
_FINAL = (
    Cause.BAD_INITIAL_STATE,
    Cause.NO_STATIONARY_STATE,
    Cause.ITERATION_LIMIT,
    Cause.SINGULAR_INNOVATION,
    Cause.BAD_EVENT,
    Cause.NO_STEADY_STATE,
    Cause.TOO_MANY_SWITCHES,
    Cause.TOO_FAST,
)


class Plan(NamedTuple):
    starts: Float[np.ndarray, "s p"]
    optimizer: Optimizer
    exploring_iterations: int
    spare_starts: Float[np.ndarray, "s p"] | None = None  # for a search that gets nowhere
    scouts: Float[np.ndarray, "s p"] | None = None  # which choose the starts of a population

    def explore(self, objective: Objective, warm: Points | None = None) -> Exploration:
        return past_corners(objective, self._from_starts(objective, warm), self.optimizer)

    def _from_starts(self, objective: Objective, warm: Points | None) -> Exploration:
        starts = np.tile(self.starts, (len(objective.members), 1, 1))
        if warm is None:
            return explore(objective, starts, self.optimizer, self.exploring_iterations)
        starts = np.concatenate([warm[:, None], starts], 1)
        found = explore(objective, starts, self.optimizer, self.exploring_iterations)
        return found._replace(starts_at_best=found.starts_at_best - (found.starts_at_best > 1))


class Estimate(NamedTuple):
    """`steps` is 0, and `error` NaN, unless the fit chose the steps."""

    solution: Solution
    starts_at_best: Int[np.ndarray, " k"]
    steps: Int[np.ndarray, " k"]
    error: Float[np.ndarray, " k"]


def with_first_steps(objective: Objective) -> Objective:
    method = objective.method
    if isinstance(method, SteppedMethod) and method.automatic:
        return objective.using(method.with_steps(method.first_steps))
    return objective


def representative(objective: Objective, plan: Plan) -> Objective:
    """One that can be evaluated as it is, with the code that the search runs."""
    if objective.method.adaptive:
        return objective.anchored(np.tile(plan.starts[0], (len(objective.members), 1)))
    return with_first_steps(objective)


def estimate(objective: Objective, plan: Plan) -> Estimate:
    cones = objective.parameters.cones
    if not cones:
        return _with_spare_starts(objective, plan)
    inner = objective.within_cones()

    def searched(points: Any) -> Any:
        inside = inner.parameters.bounds.off_the_bounds
        return None if points is None else inside(cones.to_searched(points))

    plan = plan._replace(starts=searched(plan.starts), spare_starts=searched(plan.spare_starts))
    result = _with_spare_starts(inner, plan)
    theta, iterations, verdict = result.solution
    slopes = cones.slopes(inner.parameters.bounds.inside(theta))
    verdict = verdict._replace(
        evaluation=verdict.evaluation.along(np.linalg.pinv(slopes, 1e-300)),
        inverse_hessian=slopes @ verdict.inverse_hessian @ slopes.mT,
        inverse_fisher=slopes @ verdict.inverse_fisher @ slopes.mT,
    )
    return result._replace(solution=Solution(cones.to_entries(theta), iterations, verdict))


def _with_spare_starts(objective: Objective, plan: Plan) -> Estimate:
    result = _estimate(objective, plan)
    verdict = result.solution.verdict
    blew_up = np.isin(
        verdict.evaluation.status.code, (Cause.PREDICTION_FAILED, Cause.PRECISION_LOST)
    )
    stuck = np.flatnonzero(verdict.unidentified.any(1) | (blew_up & (len(plan.starts) > 1)))
    if plan.spare_starts is not None and stuck.size:
        second = _estimate(objective.select(stuck), plan._replace(starts=plan.spare_starts))
        gain = result.solution.cost[stuck] - second.solution.cost
        better = second.solution.converged & (gain > 1e-2)
        second.starts_at_best[:] = 1
        put(result, stuck[better], take(second, better))
    return result


def _estimate(objective: Objective, plan: Plan) -> Estimate:
    method = objective.method
    if isinstance(method, AdaptiveLL):
        return _on_frozen_grids(objective, method, plan)
    if isinstance(method, SteppedMethod) and method.automatic:
        return _with_refined_steps(objective, method, plan)
    result = _from(objective, plan, plan.explore(objective))
    onto_bounds(objective, result.solution)
    return result


def _from(objective: Objective, plan: Plan, start: Exploration) -> Estimate:
    solution, k = solve(objective, start.theta, plan.optimizer, start.iterations), len(start.theta)
    return Estimate(solution, start.starts_at_best, np.zeros(k, int), np.full(k, np.nan))


def newton_shift(objective: Objective, solution: Solution) -> Points:
    """How far one Newton step under another objective moves the estimates; NaN if it fails."""
    there, verdict = objective(solution.theta), solution.verdict
    change = np.where(usable(there)[:, None], there.gradient - verdict.evaluation.gradient, np.nan)
    return -(verdict.inverse_hessian @ change[..., None])[..., 0]


def in_standard_errors(shift: Points, solution: Solution) -> Float[np.ndarray, " k"]:
    """The largest shift over the estimates, by the smallest kind of standard error.

    Where some are not identified, it is the largest over every combination that is.
    """
    verdict = solution.verdict
    bread = verdict.inverse_hessian
    kinds = bread, verdict.inverse_fisher, bread @ verdict.evaluation.score_spread @ bread
    variance = np.min([cov.diagonal(axis1=1, axis2=2) for cov in kinds], 0)
    variance = np.maximum(variance, bread.diagonal(axis1=1, axis2=2) / 4)
    each = np.where(verdict.at_bound | verdict.unidentified, 0, np.abs(shift) / np.sqrt(variance))
    joint = np.sqrt(np.abs(np.einsum("ki,kij,kj->k", shift, verdict.evaluation.fisher, shift)))
    size = np.where(verdict.unidentified.any(1), joint, each.max(1))
    return np.where(np.isfinite(shift).all(1), size, np.inf)


def _with_refined_steps(objective: Objective, method: SteppedMethod, plan: Plan) -> Estimate:
    def at(steps: int, lanes: np.ndarray) -> Objective:
        return objective.select(lanes).using(method.with_steps(int(steps)))

    def remaining_error(
        steps: int, lanes: np.ndarray, solution: Solution, target: np.ndarray
    ) -> np.ndarray:
        # Richardson's estimate, confirmed at a second level: two terms can cancel at one.
        growth = 2**method.convergence_order
        first = newton_shift(at(2 * steps, lanes), solution)
        error = in_standard_errors(first * growth / (growth - 1), solution)
        hopeful = np.flatnonzero(error < target)
        if hopeful.size:
            chosen = take(solution, hopeful)
            second = np.zeros_like(chosen.theta)
            finer = _confirming_steps(objective, steps, rows[lanes[hopeful]])
            for count in np.unique(finer):
                part = np.flatnonzero(finer == count)
                second[part] = newton_shift(at(count, lanes[hopeful[part]]), take(chosen, part))
            further = (finer[:, None] / (2 * steps)) ** method.convergence_order
            limit = second + (second - first[hopeful]) / (further - 1)
            error[hopeful] = np.maximum(error[hopeful], in_standard_errors(limit, chosen))
        return error

    present = np.broadcast_to(objective.series.present, objective.series.values.shape[:-1])
    rows = present.sum(1)[objective.members].max(1)
    # A long series is dear to step through, and usually dense.
    affordable = 2 ** np.log2(np.maximum(_FIRST_TOTAL_STEPS / rows, 1)).astype(int)
    # Sampling noise could hide the error of so few steps.
    affordable = np.maximum(affordable, method.first_steps * bool(method.sampling_noise))
    wanted, result = np.minimum(method.first_steps, affordable), None
    while wanted.any():
        steps = wanted[wanted > 0].min()
        lanes = np.flatnonzero(wanted == steps)
        level = at(steps, lanes)
        start = (
            plan.explore(level) if result is None else _resumed(level, plan, take(result, lanes))
        )
        found = _from(level, plan, start)
        found.steps[:] = steps
        solution, code = found.solution, found.solution.verdict.evaluation.status.code
        good = np.flatnonzero(solution.converged)
        target = np.full(len(lanes), _TARGET)
        if good.size:
            converged = take(solution, good)
            target[good] += _sampling_allowance(level.select(good), converged)
            found.error[good] = remaining_error(steps, lanes[good], converged, target[good])
        coarse = found.error >= target
        doublings = np.ceil(np.log2(found.error / target) / method.convergence_order + 0.1)
        doublings = np.where(found.error < _TRUSTED, np.clip(doublings, 1, 4), 2)
        retry = ~solution.converged & ~np.isin(code, _FINAL) & (level.observations() > 0)
        patience = np.clip(_RETRY_TOTAL_STEPS / rows[lanes], 2, _MAX_RETRY_STEPS)
        # A start that is too stiff is soon tried again. A search that ran into stiffness is not.
        at_the_start = solution.verdict.evaluation.status.row >= 0
        affordable = at_the_start | (steps * rows[lanes] <= 2 * _RETRY_TOTAL_STEPS)
        retry &= (steps < patience) | ((code == Cause.STEP_TOO_LONG) & affordable)
        again = (coarse | retry) & (steps < _MAX_STEPS)
        wanted[lanes] = np.where(again, np.minimum(steps * 2**doublings, _MAX_STEPS), 0)
        code[coarse & ~again] = Cause.UNRESOLVED
        onto_bounds(level, solution, ~again)
        if result is None:
            result = found
        else:
            put(result, lanes, found)
    assert result is not None
    return result


def _confirming_steps(objective: Objective, steps: int, rows: np.ndarray) -> Int[np.ndarray, " k"]:
    """A cycle can look alike on grids that share a factor, and a pulse can miss them all."""
    if not objective.system.forced:
        return np.full(len(rows), 4 * steps)
    return np.maximum(4 * steps, np.minimum(_FINE_STEPS, _FINE_TOTAL_STEPS // rows)) | 1


def _sampling_allowance(objective: Objective, solution: Solution) -> Float[np.ndarray, " k"]:
    """How far other random numbers, as on another grid, may move the estimates."""
    method = objective.method
    if not isinstance(method, MonteCarlo):
        return np.zeros(len(solution.theta))
    others = (objective.using(method.replicate(number)) for number in range(_REPLICATES))
    sizes = [in_standard_errors(newton_shift(other, solution), solution) for other in others]
    return 3 * np.max(sizes, 0, where=np.isfinite(sizes), initial=0)


def _resumed(level: Objective, plan: Plan, before: Estimate) -> Exploration:
    """Go on from the last level's optimum, and also from the starts if that level was poor."""
    start = Exploration(before.solution.theta, before.solution.iterations, before.starts_at_best)
    doubtful = np.flatnonzero(~(before.error < _TRUSTED))
    if doubtful.size:
        put(start, doubtful, plan.explore(level.select(doubtful), start.theta[doubtful]))
    return start


def _on_frozen_grids(objective: Objective, method: AdaptiveLL, plan: Plan) -> Estimate:
    """Adapt, freeze the grid, optimise, and adapt again until the estimates stand still."""
    k = len(objective.members)
    rough = objective.using(method.loosened()).anchored(np.tile(plan.starts[0], (k, 1)))
    theta, iterations, starts_at_best = plan.explore(rough)
    search = plan.optimizer.search(rough.anchored(theta), theta, iterations, tolerance=1e-4)
    start = Exploration(search.theta, iterations + search.iterations, starts_at_best)
    result = _from(objective.anchored(start.theta), plan, start)
    solution, pending = result.solution, np.flatnonzero(result.solution.converged)
    for rounds_left in reversed(range(_MAX_ADAPTATIONS)):
        if not pending.size:
            break
        before = take(solution, pending)
        shift = newton_shift(objective.select(pending).anchored(before.theta), before)
        moved = in_standard_errors(shift, before)
        # A grid never stands quite still, since one step more or less is a jump.
        pending = pending[moved > (_GRID_SETTLED if rounds_left else _TARGET)]
        if pending.size and rounds_left:
            theta = solution.theta[pending]
            level = objective.select(pending).anchored(theta)
            put(
                solution, pending, solve(level, theta, plan.optimizer, solution.iterations[pending])
            )
            pending = pending[solution.converged[pending]]
    solution.verdict.evaluation.status.code[pending] = Cause.UNRESOLVED
    onto_bounds(objective.anchored(solution.theta), solution)
    solution.cost[:] = objective.anchored(solution.theta)(solution.theta).cost
    return result
