"""One pass of the filter over one series."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lleest.filtering.update import linearized_measurement, update
from lleest.moments.base import Method, Moments, gaps_of
from lleest.moments.initial import initial_moments
from lleest.numerics.derivatives import gated
from lleest.numerics.unrolled import all_finite, as_floats, dense
from lleest.series import Series
from lleest.status import Cause, Status
from lleest.system import Scalar, System


class Innovations(NamedTuple):
    """Prediction errors made uncorrelated across channels: 0, with variance 1, where unscored."""

    errors: Float[Array, "M r"]
    variances: Float[Array, "M r"]
    scored: Bool[Array, "M r"]
    status: Status

    def loglik(self) -> Scalar:
        terms = self.errors**2 / self.variances + jnp.log(self.variances)
        total = -(terms.sum() + np.log(2 * np.pi) * self.scored.sum()) / 2
        # A product, so that the derivatives of a failure are NaN too.
        return total * jnp.where(self.status.ok, 1, jnp.nan)


def run_filter(
    system: System, series: Series, method: Method, record: bool = False
) -> tuple[Innovations, dict[str, Array]]:
    """The innovations and, with `record`, the moments of every row."""
    gaps = gaps_of(series)
    steps = jnp.where(gaps.active, method.schedule(system, jax.lax.stop_gradient(gaps.length)), 0)
    scored = jnp.arange(len(series.times)) >= system.burn_in

    def row(moments: Moments, fields: Any) -> tuple[Moments, Any]:
        gap, count, t, u, values, is_scored = fields
        predicted = method.advance(system, gap, count, moments)
        observer, mean = system, predicted.mean
        if system.reverse:  # observe may be undefined on a row that is never looked at
            observer, mean = gated(~jnp.all(jnp.isnan(values)), (observer, mean))
        measurement = linearized_measurement(observer, t, u, mean)
        result = update(predicted, measurement, values, is_scored)
        cause = jnp.where(all_finite(predicted), result.cause, Cause.PREDICTION_FAILED)
        recorded = {}
        if record:
            recorded = {
                "predicted_mean": dense(predicted.mean),
                "predicted_cov": dense(predicted.cov),
                "filtered_mean": dense(result.moments.mean),
                "filtered_cov": dense(result.moments.cov),
                "innovations": values - dense(measurement.expected),
                "innovation_cov": measurement.covariance(predicted.cov),
            }
        return as_floats(result.moments), (result.errors, result.variances, cause, recorded)

    first_inputs = {name: column[0] for name, column in series.inputs.items()}
    start, first_cause = initial_moments(system, series.times[0], first_inputs)
    rows = gaps, steps, series.times, series.inputs, series.values, scored
    _, (errors, variances, causes, recorded) = jax.lax.scan(row, start, rows)

    counted = scored[:, None] & ~jnp.isnan(series.values)
    status = first_failure(series, first_cause, causes)
    innovations = Innovations(
        jnp.where(counted, errors, 0), jnp.where(counted, variances, 1), counted, status
    )
    return innovations, recorded


def first_failure(series: Series, initial: Int[Array, ""], causes: Int[Array, " M"]) -> Status:
    causes = causes.at[0].set(jnp.where(initial > 0, initial, causes[0]))
    # Traced data escape the checks in `Data`.
    sound = (series.gaps > 0).at[0].set(True) & ~jnp.isinf(series.values).any(1)
    for column in series.inputs.values():
        sound &= jnp.isfinite(column)
    causes = jnp.where(series.present, jnp.where(sound, causes, Cause.BAD_DATA), 0)
    row = jnp.argmax(causes > 0)
    failed = causes[row] > 0
    time = jnp.where(failed, jax.lax.stop_gradient(series.times[row]), jnp.nan)
    return Status(causes[row], jnp.where(failed, row, -1), time, jnp.asarray(-1))
