"""`loglik` and `filter`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from lleest.filtering.scan import run_filter
from lleest.methods.base import Method, traced_settings
from lleest.methods.ll import LL
from lleest.numerics.compilation import compiled
from lleest.numerics.derivatives import Mode, differentiable
from lleest.numerics.precision import AnyArray, traceable
from lleest.statement.binding import bind
from lleest.statement.data import Data
from lleest.statement.model import Model
from lleest.statement.parameters import (
    for_series_count,
    of_one_series,
    per_series_flags,
    plain_values,
)
from lleest.statement.series import Series, distributed, to_series
from lleest.statement.status import Status
from lleest.statement.system import System


class FilterResult(eqx.Module):
    """The filter's moments, one row per time, with a leading axis for a batch.

    An innovation is NaN where its value is missing. After a failure, `loglik` and the later rows
    are NaN, and `status` says why. The step counts of a row are those of the gap that ends there.
    Standardised innovations are whitened by a Cholesky factor, and are NaN during the burn-in too.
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


@traceable
def loglik(
    model: Model, data: Data | Sequence[Data], params: PyTree, *, method: Method | None = None
) -> Float[Array, "*n"]:
    """The innovation log-likelihood; shape (n,) for a batch or a list of series.

    It works under `jit`, `grad`, `jacfwd`, `hessian` and `vmap`. It is NaN after a numerical
    failure, whose cause `filter` reports. `method` defaults to `LL()`.
    """
    return each_series(_series_loglik, model, data, params, method)


@traceable
def filter(
    model: Model, data: Data | Sequence[Data], params: PyTree, *, method: Method | None = None
) -> Any:
    """Run the filter, returning a `FilterResult`, or a list of them for a list of series."""
    result = each_series(series_filter, model, data, params, method)
    if isinstance(data, Data):
        return result

    def member(i: int, rows: int) -> FilterResult:
        return jax.tree.map(lambda x: x[i, :rows] if x.ndim > 1 else x[i], result)

    return [member(i, len(series.times)) for i, series in enumerate(data)]


def batch_loglik(
    model: Model, series: Series, params: PyTree, method: Method
) -> Float[Array, " n"]:
    """`loglik` for arguments that are already prepared."""
    return _mapped(_series_loglik, model, series, params, method)


def _series_loglik(system: System, series: Series, method: Method) -> Float[Array, ""]:
    return run_filter(system, series, method)[0].loglik(system.student_t)


def series_filter(system: System, series: Series, method: Method) -> FilterResult:
    innovations, rows = run_filter(system, series, method, record=True)
    status = innovations.status
    index = jnp.arange(len(series.times))

    def until_failure(name: str, values: Array) -> Array:
        # The prediction for the row that failed helps to see why, so it stays.
        valid = status.ok | (index < status.row + (not name.startswith("filtered")))
        blank = 0 if name.endswith("steps") else jnp.nan
        return jnp.where(valid.reshape(-1, *[1] * (values.ndim - 1)), values, blank)

    rows["innovations"] = series.values - rows["predicted_observations"]
    rows["standardized_innovations"] = innovations.standardized()
    rows = {name: until_failure(name, values) for name, values in rows.items()}
    return FilterResult(**rows, loglik=innovations.loglik(system.student_t), status=status)


def for_each_member(
    function: Any,
    model: Model,
    data: Sequence[Data],
    params: PyTree,
    method: Method | None,
    **options: Any,
) -> list[Any]:
    """Call a public function on each series of a list, with its own parameters and steps."""
    method = LL() if method is None else method
    traced_settings(method, to_series(model, data))
    tree = for_series_count(params, len(data))
    own = partial(of_one_series, plain_values(tree), per_series_flags(tree))
    return [
        function(model, d, own(i), method=method.take(i), **options) for i, d in enumerate(data)
    ]


def each_series(
    function: Any,
    model: Model,
    data: Any,
    params: PyTree,
    method: Method | None,
    typical_gap: Any = None,
) -> Any:
    """`function(system, series, method)`, compiled, differentiable, and mapped over any batch."""
    series, params = distributed(to_series(model, data), params)
    series = dataclasses.replace(series, typical_gap=typical_gap)
    method = traced_settings(LL() if method is None else method, series)
    return _mapped(function, model, series, params, method)


@compiled
def _mapped(
    function: Callable[[System, Series, Method], Any],
    model: Model,
    series: Series,
    params: PyTree,
    method: Method,
) -> Any:
    series = jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, series)
    system = bind(model, params, series.channels, series.interpolated)

    def one(args: Any, mode: Mode) -> Any:
        return function(args[0].for_mode(mode), *args[1:])

    def over_batch(run: Callable[[Any], Any], args: Any) -> Any:
        axes = None, args[1].batch_axes(), args[2].batch_axes()
        return eqx.filter_vmap(run, in_axes=(axes,))(args)

    args = system, series, method
    alone = partial(differentiable, one, scalar=function is _series_loglik)
    if not series.is_batch:
        return alone(args)
    # Forward derivatives run faster around the batch than inside it; reverse ones must be inside.
    return differentiable(
        lambda args, mode: over_batch(partial(one, mode=mode), args),
        args,
        for_many_inputs=partial(over_batch, alone),
    )
