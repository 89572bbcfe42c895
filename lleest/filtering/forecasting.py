"""Predictions of states and observations: into the future, or k rows ahead over the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from lleest.filtering.extension import check_shared_times, own_typical_gap, with_rows
from lleest.filtering.likelihood import each_series, for_each_member, series_filter
from lleest.filtering.passes import first_failure
from lleest.methods.base import Method, Moments, gaps_of
from lleest.numerics.loops import select
from lleest.numerics.matrices import all_finite, symmetrized
from lleest.numerics.precision import AnyArray, traceable
from lleest.statement.checks import normal_quantile, real_array, whole_number
from lleest.statement.data import Data
from lleest.statement.model import Model
from lleest.statement.series import Series
from lleest.statement.status import Cause, Status, first_cause
from lleest.statement.system import System


class Forecast(eqx.Module):
    """Predicted moments, given the parameters. The observations include their noise."""

    times: Float[AnyArray, "*n K"]
    state_mean: Float[AnyArray, "*n K d"]
    state_cov: Float[AnyArray, "*n K d d"]
    observation_mean: Float[AnyArray, "*n K r"]
    observation_cov: Float[AnyArray, "*n K r r"]
    status: Status

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of Gaussian intervals for the observations."""
        return gaussian_band(self.observation_mean, self.observation_cov, level)

    def state_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The same for the states."""
        return gaussian_band(self.state_mean, self.state_cov, level)


def gaussian_band(mean: Any, cov: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
    variances = np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0)  # a known state may round below
    half = normal_quantile(level) * np.sqrt(variances)
    return mean - half, mean + half


@traceable
def forecast(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    times: Any = None,
    *,
    ahead: int | None = None,
    inputs: Mapping[str, Any] | None = None,
    method: Method | None = None,
) -> Any:
    """A `Forecast`, or a list of them for a list of series. Give `times` or `ahead`.

    Args:
        times: increasing times after the last row.
        ahead: predict each row of the data from the rows up to this many before it.
        inputs: the model's inputs at `times`. They continue the data's, with its hold.
    """
    if (times is None) == (ahead is None) or (inputs is not None and times is None):
        raise ValueError("times, ahead: wanted exactly one of them, and inputs only with times")
    if isinstance(data, list | tuple):
        options = {"times": times, "ahead": ahead, "inputs": inputs}
        return for_each_member(forecast, model, data, params, method, **options)
    assert isinstance(data, Data)
    if ahead is not None:
        return each_series(
            _ahead, model, data, params, method, np.int32(min(whole_number("ahead", ahead), 2**30))
        )
    check_shared_times(data)
    times = np.atleast_1d(real_array("times", times))
    future = Data(times, np.zeros((*data.values.shape[:-2], *times.shape[-1:], 1)), inputs)
    if times.ndim != 1 or times[0] <= data.times[-1]:
        raise ValueError(
            f"times: wanted a list of times after the last row, at {data.times[-1]:.15g}; "
            "use smooth for earlier ones"
        )
    if set(future.inputs) != set(model.inputs):
        raise ValueError(
            f"inputs: got {list(future.inputs)}, wanted {list(model.inputs)} at these times"
        )
    extended, rows = with_rows(data, times, future.inputs)
    result = each_series(
        series_filter, model, extended, params, method, typical_gap=own_typical_gap(data)
    )
    index = (slice(None),) * data.is_batch + (rows,)
    moments = result.predicted_mean, result.predicted_cov
    parts = (*moments, result.predicted_observations, result.innovation_cov)
    return Forecast(times, *(np.asarray(part)[index] for part in parts), status=result.status)  # type: ignore[misc,arg-type]


def _ahead(system: System, series: Series, method: Method, rows: Int[Array, ""]) -> Forecast:
    system = system.with_params(series.own_params)
    result, gaps = series_filter(system, series, method), gaps_of(series)

    def cross(i: Array, carry: tuple[Moments, Array]) -> tuple[Moments, Array]:
        step = method.predict(system, jax.tree.map(lambda field: field[i], gaps), carry[0])
        return step.moments, first_cause((carry[1] > 0, carry[1]), (True, step.cause))

    def predict(target: Array) -> tuple[Any, ...]:
        # Each path sets out from the filter's own prediction for its first row.
        first = jnp.maximum(target - rows + 1, 0)
        start = Moments(result.predicted_mean[first], symmetrized(result.predicted_cov[first]))
        end, cause = jax.lax.fori_loop(first + 1, target + 1, cross, (start, first_cause()))
        now = jax.tree.map(lambda column: column[target], (series.times, series.inputs))
        seen = method.measure(system, now[0], now[1], end)
        parts = *end, seen.expected, seen.covariance(end.cov)
        cause = first_cause((cause > 0, cause), (~all_finite(parts), Cause.PREDICTION_FAILED))
        return [jnp.where(cause > 0, jnp.nan, part) for part in parts], cause

    parts, causes = jax.lax.map(predict, gaps.row)
    status = select(result.status.ok, first_failure(series, causes[0], causes), result.status)
    return Forecast(series.times, *parts, status=status)  # type: ignore[misc]
