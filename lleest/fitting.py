"""`fit` and `fit_batch`."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lleest.checks import one_of, whole_number
from lleest.data import Data
from lleest.estimation.layout import free_parameters
from lleest.estimation.local import Optimizer, onto_bounds, solve
from lleest.estimation.objective import Objective, chunk_width, concatenated, structure_of
from lleest.estimation.progress import Progress
from lleest.inference import covariance as covariances
from lleest.inference.result import Fit
from lleest.model import Model
from lleest.moments.base import Method, traced_settings
from lleest.moments.ll import LL
from lleest.numerics.precision import under_transformation
from lleest.series import to_series
from lleest.status import Cause

# Series fitted together. More lanes keep the chunks full; fewer bound the host's memory.
_BLOCK = 2048
_BLOCK_FLOATS = 2**24


class FitWarning(UserWarning):
    """A single fit did not converge, or does not determine all its parameters."""


def fit(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    *,
    method: Method | None = None,
    optimizer: Any = "bfgs",
    max_iterations: int | None = None,
    covariance: str = "hessian",
) -> Fit:
    """Maximise the innovation likelihood. Several series share one set of parameters.

    Args:
        params: starting values. A number or an array is free and unbounded; see `Param`.
        method: how moments move between observations; `LL()` by default.
        optimizer: "bfgs", "scoring" (Fisher), or an optax transformation.
        max_iterations: the limit for each search: 500 by default, 5000 for optax.
        covariance: "hessian", "fisher" or "sandwich".

    A numerical failure is reported in the result's `status`, with a `FitWarning`.
    """
    search = Optimizer.checked(optimizer, max_iterations)
    result = _fit(model, data, params, method, search, covariance, True, None, False)[0]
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
    max_iterations: int | None = None,
    covariance: str = "hessian",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit each series of a batch or a list on its own, as `fit` would.

    A series that fails has a status of its own, and neither warns nor affects the others.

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
    width = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    return _fit(model, data, params, method, search, covariance, False, width, progress)


def _fit(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    method: Method | None,
    optimizer: Optimizer,
    covariance: str,
    pooled: bool,
    width: int | None,
    show_progress: bool | None,
) -> Fit:
    if under_transformation():
        raise ValueError("a fit cannot run under jit, grad or vmap; use fit_batch for many series")
    one_of("covariance", covariance, covariances.KINDS)
    method = LL() if method is None else method
    traced_settings(method)
    series, parameters = to_series(model, data).as_batch(), free_parameters(params)
    members = np.arange(series.count).reshape((1, -1) if pooled else (-1, 1))
    size = len(parameters.start)
    block = int(np.clip(_BLOCK_FLOATS // size**3, 1, _BLOCK))
    parts = []
    # Failed trials make infinities, which the searches expect.
    with (
        jax.enable_x64(True),
        np.errstate(all="ignore"),
        Progress(len(members), show_progress) as bar,
    ):
        template = parameters.layout.template
        structure = structure_of(model, template, series.channels, series.interpolated)
        width = width or chunk_width(series, size, structure.states, series.count)
        whole = Objective(model, series, parameters, method, members, width, bar.stage)
        if pooled and not whole.observations()[0]:
            raise ValueError(f"data: no value is left to score after burn_in={model.burn_in}")
        for start in range(0, len(members), block):
            objective = whole.select(slice(start, start + block))
            parts.append(_fit_block(objective, optimizer, covariance))
            bar.advance(len(objective.members))
    return Fit(
        **concatenated(parts),
        method=method,
        optimizer=optimizer.name,
        covariance=covariance,
        _parameters=parameters,
    )


def _fit_block(objective: Objective, optimizer: Optimizer, covariance: str) -> dict[str, Any]:
    parameters, observations = objective.parameters, objective.observations()
    start = np.tile(parameters.bounds.off_the_bounds(parameters.start), (len(observations), 1))
    solution = solve(objective, start, optimizer)
    onto_bounds(objective, solution)
    verdict, penalty = solution.verdict, np.zeros(len(start))
    if parameters.layout.has_priors:
        penalty = objective.prior_terms(solution.theta)[0]
    verdict.here.status.code[observations == 0] = Cause.NO_OBSERVATIONS
    return {
        "cov": covariances.covariance_of(verdict, covariance),
        "loglik": np.where(np.isfinite(solution.cost), penalty - solution.cost, np.nan),
        "log_prior": 0 - penalty,
        "nobs": observations,
        "iterations": solution.iterations,
        "status": verdict.here.status,
        "_theta": solution.theta,
        "_at_bound": verdict.at_bound,
        "_unidentified": verdict.unidentified,
    }
