"""`loglik` and `filter`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from lleest.compiler.jaxprs import under_transformation
from lleest.compiler.lanes import Call
from lleest.filtering.effects.cohort import Cohort, check_method_takes_effects
from lleest.filtering.effects.rules import checked_choice, default_choice, rule_for
from lleest.filtering.extension import Additions
from lleest.filtering.particles.pooling import with_islands
from lleest.filtering.passes import Wanted
from lleest.filtering.resolution import (
    Check,
    Outline,
    is_unchecked,
    resolved,
    warn_of_hidden_switches,
)
from lleest.filtering.running import run_filter
from lleest.filtering.vague import noting_vague_start
from lleest.filtering.width import TOO_WIDE, may_be_too_wide, start_is_too_wide
from lleest.methods.base import Method, check_method
from lleest.methods.ll import LL
from lleest.methods.particles import Particles
from lleest.numerics.loops import for_each, frozen
from lleest.numerics.matrices import diagonal
from lleest.numerics.precision import AnyArray, traceable
from lleest.statement.binding import bind
from lleest.statement.data import Data
from lleest.statement.estimates import handed_back
from lleest.statement.model import Model
from lleest.statement.parameters import (
    for_series_count,
    of_one_series,
    per_series_flags,
    plain_values,
    with_own_leaves,
)
from lleest.statement.population import Population, population_of
from lleest.statement.series import Series, distributed, to_series
from lleest.statement.status import Status
from lleest.statement.support import check_support
from lleest.statement.system import System

DEFAULT_METHOD = LL()
# Up to here a series is padded, so that those of a study share their compiled code.
_MAX_PADDED_ROWS = 1024


class FilterResult(eqx.Module):
    """The filter's moments, one row per time, with a leading axis for a batch.

    An innovation is NaN where its value is missing. After a failure, `loglik` and the later rows
    are NaN, and `status` says why. The step counts of a row are those of the gap that ends there.
    Standardised innovations are whitened by a Cholesky factor, and are NaN during the burn-in too.
    For a value that is censored or has a law, they are randomised quantile residuals.
    With `Particles`, `monte_carlo_error` is the standard deviation of `loglik`.
    """

    predicted_mean: Float[AnyArray, "*n M d"]
    predicted_cov: Float[AnyArray, "*n M d d"]
    filtered_mean: Float[AnyArray, "*n M d"]
    filtered_cov: Float[AnyArray, "*n M d d"]
    innovations: Float[AnyArray, "*n M r"]
    predicted_observations: Float[AnyArray, "*n M r"]
    standardized_innovations: Float[AnyArray, "*n M r"]
    innovation_cov: Float[AnyArray, "*n M r r"]
    accepted_steps: Int[AnyArray, "*n M"]
    failed_steps: Int[AnyArray, "*n M"]
    loglik: Float[AnyArray, "*n"]
    status: Status
    monte_carlo_error: Float[AnyArray, "*n"] | None = None


@traceable
def loglik(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    *,
    method: Method | None = None,
    effects: str | int | None = None,
) -> Float[Array, "*n"]:
    """The innovation log-likelihood; shape (n,) for a batch or a list of series.

    It works under `jit`, `grad`, `jacfwd`, `hessian` and `vmap`. It is NaN after a numerical
    failure, whose cause `filter` reports. `method` defaults to `LL()`. Random effects are
    integrated out of each series, as `effects` says; see `fit`.
    """
    params = handed_back(params)
    population = population_of(params)
    choice = checked_choice(effects, population)
    if population is None:
        return each_series(None, model, data, params, method)
    cohort, check = _cohort(model, data, params, method, population)
    choice = choice or default_choice(population, cohort.system, cohort.series)
    found = cohort.loglik(rule_for(choice, population.size))
    found = found if check is None else check.applied_to(found)
    return found[0] if isinstance(data, Data) and not data.is_batch else found


@traceable
def filter(
    model: Model, data: Data | Sequence[Data], params: PyTree, *, method: Method | None = None
) -> Any:
    """Run the filter, returning a `FilterResult`, or a list of them for a list of series.

    With random effects it runs at each series' most likely ones, as `smooth` and `forecast` do.
    """
    params = with_own_effects(model, data, params, method)
    result = each_series(_with_residuals, model, data, params, method)
    if isinstance(data, Data):
        return result

    leaves, structure = jax.tree.flatten(result)

    def member(i: int, rows: int) -> FilterResult:
        return jax.tree.unflatten(structure, [x[i, :rows] if x.ndim > 1 else x[i] for x in leaves])

    return [member(i, len(series.times)) for i, series in enumerate(data)]


def series_loglik(system: System, series: Series, method: Method) -> Float[Array, ""]:
    return run_filter(system, series, method)[0].loglik(system.student_t)


def _forward_loglik(system: System, series: Series, method: Method) -> Float[Array, "1"]:
    """Not a bare number, for which the compiler might choose reverse mode."""
    return series_loglik(system, series, method)[None]


def _with_residuals(system: System, series: Series, method: Method) -> FilterResult:
    return series_filter(system, series, method, Wanted.RESIDUALS)


def series_filter(
    system: System, series: Series, method: Method, wanted: Wanted = Wanted.RECORD
) -> FilterResult:
    innovations, record = run_filter(system, series, method, wanted)
    status, index = innovations.status, jnp.arange(len(series.times))
    first = series.first_values() if system.conditioned else 0

    def until(rows: Array, values: Array) -> Array:
        valid = (status.ok | (index < rows)) & (index >= first)
        valid = valid.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(valid, values, jnp.nan if values.dtype.kind == "f" else 0)

    # The prediction for the row that failed helps to see why, so it stays.
    predicted, filtered = partial(until, status.row + 1), partial(until, status.row)
    return FilterResult(
        predicted_mean=predicted(record.predicted.mean),
        predicted_cov=predicted(record.predicted.cov),
        filtered_mean=filtered(record.filtered.mean),
        filtered_cov=filtered(record.filtered.cov),
        innovations=predicted(series.values - record.observations.mean),
        predicted_observations=predicted(record.observations.mean),
        standardized_innovations=predicted(innovations.standardized()),
        innovation_cov=predicted(record.observations.cov),
        accepted_steps=predicted(record.accepted_steps),
        failed_steps=predicted(record.failed_steps),
        loglik=innovations.loglik(system.student_t),
        status=status,
        monte_carlo_error=innovations.sampling_error,
    )


def with_own_effects(model: Model, data: Any, params: PyTree, method: Method | None) -> PyTree:
    """`params`, with each series' most likely value in place of every random one."""
    params = handed_back(params)
    population = population_of(params)
    if population is None:
        return params
    own = _cohort(model, data, params, method, population)[0].individuals().own_params
    return with_own_leaves(params, {place: own[place] for place in population.places})


def _cohort(
    model: Model, data: Any, params: PyTree, method: Method | None, population: Population
) -> tuple[Cohort, Check | None]:
    """With steps that are checked at the series' own effects, if the method is to choose them."""
    system, series, method = prepared(model, to_series(model, data).as_batch(), params, method)
    check_method_takes_effects(method, system, series)
    cohort = Cohort(system, series, method, population)
    if not is_unchecked(method, system):
        return cohort, None
    still = frozen(cohort)
    own = still.population.applied(still.system, still.series, cohort.modes().scores)
    check = resolved(partial(in_lanes, outline, still.system, own), system, series, method)
    return cohort._replace(method=check.method), check


def for_each_member(
    function: Any,
    model: Model,
    data: Sequence[Data],
    params: PyTree,
    method: Method | None,
    **options: Any,
) -> list[Any]:
    """Call a public function on each series of a list, with its own parameters and steps."""
    method = DEFAULT_METHOD if method is None else method
    check_method(method, to_series(model, data))
    tree = for_series_count(params, len(data))
    own = partial(of_one_series, plain_values(tree), per_series_flags(tree))
    return [
        function(model, d, own(i), method=method.take(i), **options) for i, d in enumerate(data)
    ]


def each_series(
    function: Callable[..., Any] | None,
    model: Model,
    data: Any,
    params: PyTree,
    method: Method | None,
    *extras: Any,
    added: Additions | None = None,
) -> Any:
    """`function(system, series, method, *extras)`, compiled, differentiable, and for any batch.

    None stands for the log-likelihood. Steps left to the method are first checked on the filter.
    """
    series = to_series(model, data)
    rows = series.values.shape[-2]
    pads = function is not None and not series.is_batch and not under_transformation()
    pads &= rows <= _MAX_PADDED_ROWS and not getattr(method, "whole_path", False)
    system, series, method = prepared(model, series, params, method, added)
    series = series.with_rounded_length() if pads else series
    if (check := checked_steps(system, series, method)) is None:
        result = _run(function, system, series, method, extras)
    else:
        if function is None and check.loglik is not None and not isinstance(method, Particles):
            return check.applied_to(check.loglik)
        result = check.applied_to(_run(function, system, series, check.method, extras))
    return jax.tree.map(lambda x: x[:rows] if np.ndim(x) else x, result) if pads else result


def checked_steps(system: System, series: Series, method: Method) -> Check | None:
    """None if the steps are not left to the method."""
    if not is_unchecked(method, system):
        return None
    return resolved(partial(in_lanes, outline, *frozen((system, series))), system, series, method)


def prepared(
    model: Model,
    series: Series,
    params: PyTree,
    method: Method | None,
    added: Additions | None = None,
) -> tuple[System, Series, Method]:
    series, params = distributed(series, params)
    method = DEFAULT_METHOD if method is None else method
    check_method(method, series)
    system = bind(model, params, series.channels, series.interpolated)
    check_support(system, series)
    series = noting_vague_start(model, system, series)
    if added is not None and "jump" in system.parts:
        series = dataclasses.replace(series, added=added.rows)
    if method.needs_typical_gap(system):
        typical = None if added is None or series.resumption else added.typical_gap
        given = dataclasses.replace(series, typical_gap=typical)
        series = series.with_typical_gap() if typical is None else given
    method = method.for_model(system, series, params)
    if method.adaptive or is_unchecked(method, system):
        warn_of_hidden_switches(system)
        if (
            not under_transformation()
            and may_be_too_wide(system, series, method)
            and np.any(in_lanes(start_is_too_wide, system, series, DEFAULT_METHOD))
        ):
            warnings.warn(TOO_WIDE, RuntimeWarning, stacklevel=5)
    return system, series, method


def _run(function: Any, system: System, series: Series, method: Method, extras: Any) -> Any:
    if isinstance(method, Particles):
        wanted = Wanted.LIKELIHOOD if function is None else Wanted.RECORD
        method = with_islands(system, series, method, wanted)
    if function is None and method.whole_path:
        return in_lanes(_forward_loglik, system, series, method)[..., 0]
    return in_lanes(function or series_loglik, system, series, method, *extras)


def outline(system: System, series: Series, method: Method) -> Outline:
    result = series_filter(system, series, method)
    means = result.predicted_mean, result.predicted_observations
    variances = for_each(
        lambda covs: [*map(diagonal, covs)], (result.predicted_cov, result.innovation_cov)
    )
    return Outline.of(
        means, variances, result.innovations, series.present, result.loglik, result.status
    )


def in_lanes(
    function: Callable[..., Any], system: System, series: Series, method: Method, *extras: Any
) -> Any:
    if series.is_batch:
        series, method = series.across(), method.across()
    return Call(function, system, series, method, *extras, too_large=system.too_large).result()
