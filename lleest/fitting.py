"""`fit` and `fit_batch`."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lleest.checks import one_of, whole_number
from lleest.data import Data
from lleest.estimation.devices import over_hosts
from lleest.estimation.layout import FreeParameters, free_parameters
from lleest.estimation.local import Optimizer
from lleest.estimation.objective import (
    Objective,
    Structure,
    chunk_width,
    concatenated,
    structure_of,
)
from lleest.estimation.progress import Progress
from lleest.estimation.refinement import Plan, estimate
from lleest.estimation.starts import starting_points
from lleest.inference import covariance as covariances
from lleest.inference.approximation import monte_carlo_error
from lleest.inference.result import Fit
from lleest.model import Model
from lleest.moments.base import Method, traced_settings
from lleest.moments.ll import LL
from lleest.moments.stepped import SteppedMethod
from lleest.numerics.precision import under_transformation
from lleest.series import to_series
from lleest.status import Cause

# Lanes searched together. More keep the chunks full; fewer bound the host's memory.
_BLOCK, _BLOCK_FLOATS = 4096, 2**24
_DEFAULT_STARTS = 4


class FitWarning(UserWarning):
    """A single fit did not converge, or does not determine all its parameters."""


def fit(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    *,
    method: Method | None = None,
    optimizer: Any = "bfgs",
    starts: int | None = None,
    max_iterations: int | None = None,
    covariance: str = "hessian",
) -> Fit:
    """Maximise the innovation likelihood. Several series share one set of parameters.

    Args:
        params: starting values. A number or an array is free and unbounded; see `Param`.
        method: how moments move between observations; `LL()` by default.
        optimizer: "bfgs", "scoring" (Fisher), or an optax transformation.
        starts: how many starts to search from: the given one, and others that fill the space
            between the bounds. 1 is a plain local search. By default a small nonlinear model gets
            three more near the given one.
        max_iterations: the limit for each search: 500 by default, 5000 for optax.
        covariance: "hessian", "fisher" or "sandwich".

    A numerical failure is reported in the result's `status`, with a `FitWarning`.
    """
    settings = _Settings(method, Optimizer.checked(optimizer, max_iterations), starts, covariance)
    result = _fit(model, data, params, settings, pooled=True)[0]
    if not result.converged:
        warnings.warn(f"the fit did not converge: {result.status}", FitWarning, stacklevel=2)
    elif result.unidentified:
        warnings.warn(" ".join(result.notes), FitWarning, stacklevel=2)
    return result


def fit_batch(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    *,
    method: Method | None = None,
    optimizer: Any = "bfgs",
    starts: int | None = None,
    max_iterations: int | None = None,
    covariance: str = "hessian",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit each series of a batch or a list on its own, as `fit` would.

    A series that fails has a status of its own, and neither warns nor affects the others. The work
    is shared among all local devices. After `jax.distributed.initialize`, call it with the same
    arguments in every process: each fits a share, and all return the whole result.

    Args:
        chunk_size: how many series are evaluated at once. The default bounds memory.
        progress: whether to show a bar on stderr. By default it appears after a few seconds, in a
            terminal or a notebook.
    """
    if isinstance(data, Data) and not data.is_batch:
        raise ValueError(
            f"data: got one series with values of shape {data.values.shape}, wanted a batch "
            "(n, M, r) or a list of Data; use fit for one series"
        )
    search = Optimizer.checked(optimizer, max_iterations)
    settings = _Settings(method, search, starts, covariance, chunk_size, progress)
    return _fit(model, data, params, settings, pooled=False)


@dataclasses.dataclass(frozen=True)
class _Settings:
    method: Method | None
    optimizer: Optimizer
    starts: int | None
    covariance: str
    chunk_size: int | None = None
    progress: bool | None = False

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, covariances.KINDS)
        for name in ("starts", "chunk_size"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))

    def plan(self, parameters: FreeParameters, structure: Structure) -> Plan:
        if self.starts is not None:
            return Plan(starting_points(parameters, self.starts, False), self.optimizer, 100)
        small = structure.states <= 6 and len(parameters.start) <= 12
        cheap = small and self.optimizer.name != "optax" and not parameters.is_weight.any()
        count = _DEFAULT_STARTS if cheap and not structure.linear else 1
        return Plan(starting_points(parameters, count, True), self.optimizer, 25)


def _fit(
    model: Model, data: Data | Sequence[Data], params: PyTree, settings: _Settings, pooled: bool
) -> Fit:
    if under_transformation():
        raise ValueError("a fit cannot run under jit, grad or vmap; use fit_batch for many series")
    series = to_series(model, data).as_batch().noting_even_gaps()
    parameters = free_parameters(params)
    method = LL() if settings.method is None else settings.method
    traced_settings(method, series)
    members = np.arange(series.count).reshape((1, -1) if pooled else (-1, 1))
    size = len(parameters.start)
    # Failed trials make infinities, which the searches expect.
    with (
        jax.enable_x64(True),
        np.errstate(all="ignore"),
        Progress(len(members), settings.progress) as bar,
    ):
        template = parameters.layout.template
        structure = structure_of(model, template, series.channels, series.interpolated)
        plan = settings.plan(parameters, structure)
        automatic = isinstance(method, SteppedMethod) and method.automatic
        exact = isinstance(method, SteppedMethod) and method.is_exact_for(structure.linear)
        if isinstance(method, SteppedMethod) and automatic and exact:
            method = method.with_steps(1, per="gap")
        devices = min(jax.local_device_count(), series.count)
        lanes = -(-series.count * len(plan.starts) // devices)
        width = chunk_width(series, size, structure.states, lanes)
        width = devices * (-(-settings.chunk_size // devices) if settings.chunk_size else width)
        whole = Objective(
            model, series, parameters, method, members, width, devices, report=bar.stage
        )
        if pooled and not whole.observations()[0]:
            raise ValueError(f"data: no value is left to score after burn_in={model.burn_in}")
        block = max(min(_BLOCK_FLOATS // size**3, _BLOCK) // len(plan.starts), 1)

        def fit_blocks(problems: np.ndarray) -> dict[str, Any]:
            parts = []
            for start in range(0, len(problems), block):
                objective = whole.select(problems[start : start + block])
                parts.append(_fit_block(objective, plan))
                bar.advance(len(objective.members) * len(members) / len(problems))
            return concatenated(parts)

        fields = fit_blocks(np.arange(1)) if pooled else over_hosts(len(members), fit_blocks)
    steps = fields.pop("steps")
    if isinstance(method, SteppedMethod) and method.automatic:
        method = method.with_steps(steps.item() if pooled else steps)
    if automatic and exact:
        fields["discretization_error"][:] = 0
    return Fit(
        **fields,
        method=method,
        optimizer=plan.optimizer.name,
        starts=len(plan.starts),
        covariance=settings.covariance,
        _structure=structure,
        _objective=dataclasses.replace(whole, method=method, report=Objective.report),
    )


def _fit_block(objective: Objective, plan: Plan) -> dict[str, Any]:
    solution, reached, steps, error = estimate(objective, plan)
    verdict, observations = solution.verdict, objective.observations()
    penalty = np.zeros(len(observations))
    if objective.parameters.layout.has_priors:
        penalty = objective.prior_terms(solution.theta)[0]
    verdict.here.status.code[observations == 0] = Cause.NO_OBSERVATIONS
    return {
        "loglik": np.where(np.isfinite(solution.cost), penalty - solution.cost, np.nan),
        "log_prior": 0 - penalty,
        "nobs": observations,
        "iterations": solution.iterations,
        "status": verdict.here.status,
        "starts_at_best": reached,
        "steps": steps,
        "discretization_error": error,
        "_theta": solution.theta,
        "_covariances": np.stack(
            [covariances.covariance_of(verdict, k) for k in covariances.KINDS], 1
        ),
        "_monte_carlo_error": monte_carlo_error(objective, solution),
        "_at_bound": verdict.at_bound,
        "_unidentified": verdict.unidentified,
    }
